"""The four built-in chains."""

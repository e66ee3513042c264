"""A checked chain, its sets of states, and the chains derived from it."""

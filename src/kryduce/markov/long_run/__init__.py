"""Questions about a chain with no time bound."""

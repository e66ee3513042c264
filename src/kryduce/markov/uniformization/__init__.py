"""The uniformised chain, Poisson weights, and plain stepping."""

"""The action of the matrix exponential."""

"""Stiff chains: scaling and squaring for small ones, and shift-and-invert Arnoldi for large."""

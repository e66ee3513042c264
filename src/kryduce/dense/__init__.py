"""Computations on the small projected matrices."""

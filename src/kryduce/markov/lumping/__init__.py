"""Aggregation by a partition of the states."""

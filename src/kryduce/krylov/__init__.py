"""Decompositions that grow one step at a time, and leave stopping to their caller."""

"""Arnoldi aggregation with a certified error bound."""

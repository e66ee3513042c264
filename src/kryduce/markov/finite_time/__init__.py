"""Transient distributions and time-bounded reachability."""

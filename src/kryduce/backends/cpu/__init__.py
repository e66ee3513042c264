"""The NumPy back end, and its tuned kernel."""

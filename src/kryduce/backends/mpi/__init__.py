"""The back end that spreads the states over MPI ranks."""

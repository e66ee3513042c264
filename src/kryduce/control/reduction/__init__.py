"""Model order reduction by rational Krylov subspaces."""

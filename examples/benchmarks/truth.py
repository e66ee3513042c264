"""Exact responses and Hankel singular values, computed without kryduce."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu


class Truth:
    """A system's response on a fine grid."""

    def __init__(self, A, B, C, E):
        size = A.shape[0]
        if size > 2000:
            mass = sp.eye_array(size) if E is None else E
            top = abs(A).sum(axis=1).max() / mass.diagonal().min()
            self.points = np.append(0, 1j * np.geomspace(1e-8 * top, 10 * top, 60))
            self.values = np.array(
                [C @ splu(sp.csc_array(z * mass - A), relax=1).solve(B + 0j) for z in self.points]
            )
        else:
            dense = sp.csr_array(A).toarray()
            if E is not None:
                dense, B = np.linalg.solve(E.toarray(), dense), np.linalg.solve(E.toarray(), B)
            poles, vectors = scipy.linalg.eig(dense)
            grid = np.geomspace(abs(poles).min() / 100, 100 * abs(poles).max(), 2000)
            self.points = 1j * np.unique(np.concatenate([[0], grid, abs(poles.imag)]))
            if np.linalg.cond(vectors, 1) < 1e8:
                left, right = C @ vectors, np.linalg.solve(vectors, B)
                self.values = np.array([left / (z - poles) @ right for z in self.points])
            else:
                self.values = np.array(
                    [C @ np.linalg.solve(z * np.eye(size) - dense, B) for z in self.points]
                )
        self.norm = np.linalg.norm(self.values, 2, axis=(1, 2)).max()

    def error(self, transfer):
        """Return the largest relative error of a function of points, over both signs."""
        gaps = [transfer(self.points) - self.values, transfer(-self.points) - self.values.conj()]
        return np.linalg.norm(np.concatenate(gaps), 2, axis=(1, 2)).max() / self.norm


def hankel_values(A, B, C, E):
    """Return a small system's Hankel singular values, good to about 1e-8 of the largest."""
    dense = sp.csr_array(A).toarray()
    if E is not None:
        dense, B = np.linalg.solve(E.toarray(), dense), np.linalg.solve(E.toarray(), B)
    factors = []
    for matrix, side in ((dense, B), (dense.T, C.T)):
        values, vectors = np.linalg.eigh(
            scipy.linalg.solve_continuous_lyapunov(matrix, -side @ side.T)
        )
        factors.append(vectors * np.sqrt(abs(values)))
    return scipy.linalg.svdvals(factors[1].T @ factors[0])

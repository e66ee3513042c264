"""Dense solutions from SciPy, refined in extended precision."""

import numpy as np
import scipy.linalg

WIDE = np.longdouble


def _refine(A, B, C, E, X, measure):
    """Run Newton's method on the Riccati equation. Return `measure` of the last two iterates."""
    inverse = np.eye(len(A)) if E is None else np.linalg.inv(E)
    flow, found = A @ inverse, []
    A, B, C, X = (matrix.astype(WIDE) for matrix in (A, B, C, X))
    for _ in range(8):
        weighted = X if E is None else X @ E.astype(WIDE)
        gain, product = B.T @ weighted, A.T @ weighted
        found.append(measure(X, gain))
        if found[1:] and spread(*found[-2:]) < 1e-13:
            break
        residual = (product + product.T - gain.T @ gain + C.T @ C).astype(float)
        closed = flow - (B @ gain).astype(float) @ inverse
        step = scipy.linalg.solve_continuous_lyapunov(closed.T, -inverse.T @ residual @ inverse)
        X = X + (step + step.T) / 2
    return found[-1], spread(*found[-2:])


def spread(first, second):
    """Return the largest relative difference between two lists of arrays."""
    pairs = zip(first, second, strict=True)
    return max(float(np.linalg.norm(a - b) / (np.linalg.norm(b) or 1e-300)) for a, b in pairs)


def h2_norm(A, B, C, E):
    """Return [the norm], and its own relative error."""
    zero = np.zeros(A.shape)
    return _refine(A, 0 * B, C, E, zero, lambda X, _: [np.sqrt(abs(np.trace(B.T @ X @ B)))])


def regulator(A, B, C, E, start, units=1.0):
    """Return [the gain in these units of the states, the cost], and their own relative error."""
    inverse = np.eye(len(A)) if E is None else np.linalg.inv(E)
    X = scipy.linalg.solve_continuous_are(
        A @ inverse, B, (C @ inverse).T @ (C @ inverse), np.eye(B.shape[1])
    )
    weighted = start if E is None else E.astype(WIDE) @ start
    return _refine(A, B, C, E, X, lambda X, gain: [gain / units, weighted @ X @ weighted])


def response(A, B, C, points):
    """Return the transfer function at each point, from the eigenvectors if they allow it."""
    poles, vectors = np.linalg.eig(A)
    if np.linalg.cond(vectors, 1) < 1e4:
        return (C @ vectors) / (points[:, None, None] - poles) @ np.linalg.solve(vectors, B)
    return np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) for s in points])

"""The probability of ever reaching a target, by a linear solve on the host."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import bicgstab, splu

from kryduce.markov.chains.absorbing import FAILURE, SUCCESS, leading_to
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.validation import row_sums, with_diagonal
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF

# Above this size the factors can fill in badly, so iteration is tried first.
_DIRECT_SIZE = 20_000
_ITERATIONS = 3000
_REFINEMENTS = 8


def eventually(chain: Chain, tol: float) -> tuple[float, float, int]:
    """Return an absorbed chain's chance of success, its estimated error, and the factorisations."""
    initial = chain.start(None)
    moves = with_diagonal(chain.matrix.copy(), np.zeros(chain.states))
    lost = np.zeros(chain.states)
    if chain.leaky:
        due = float(chain.kind == "dtmc")
        lost = due - row_sums(chain.matrix)
        lost[lost < 8 * UNIT_ROUNDOFF * (due or -chain.matrix.diagonal())] = 0
    failing = lost > 0
    failing[FAILURE] = True
    # Where failure is impossible, success is certain; no solve could tell that as well.
    doubtful = leading_to(moves, failing)
    certain = ~doubtful
    doubtful[[SUCCESS, FAILURE]] = False
    known = float(initial[certain].sum())
    if not doubtful.any():
        return known, 4 * UNIT_ROUNDOFF * known, 0

    rows, weights = moves[doubtful], initial[doubtful]
    exits = row_sums(rows) + lost[doubtful]
    jumps = sp.diags_array(1 / exits) @ rows
    system = (sp.eye_array(weights.size) - jumps[:, doubtful]).tocsc()
    sources = np.repeat(np.flatnonzero(doubtful), np.diff(rows.indptr))

    def residual(chances: np.ndarray) -> np.ndarray:
        """Sum rates times differences, which keeps tiny exits that 1 - p would lose."""
        flows = rows.data * (chances[rows.indices] - chances[sources])
        return (row_sums(rows, flows) - lost[doubtful] * chances[doubtful]) / exits

    def refine(solve: Callable[[np.ndarray], np.ndarray | None]) -> tuple[float, float]:
        chances, change = certain.astype(np.float64), 1.0
        for _ in range(_REFINEMENTS):
            correction = solve(residual(chances))
            if correction is None or not np.isfinite(correction).all():
                return known + float(weights @ chances[doubtful]), 1.0
            chances[doubtful] += correction
            value = known + float(weights @ chances[doubtful])
            change = float(weights @ abs(correction))
            if change <= 1e-3 * tol * value:
                break
        return value, change + 8 * UNIT_ROUNDOFF * abs(value)

    def iterate(right: np.ndarray) -> np.ndarray | None:
        scale = np.abs(right).max() or 1.0
        solution, failed = bicgstab(system, right / scale, rtol=1e-9, maxiter=_ITERATIONS)
        return None if failed else scale * solution

    value, error, factorizations = known, 1.0, 0
    if weights.size > _DIRECT_SIZE:
        value, error = refine(iterate)
    if error > tol:
        try:
            factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            (value, error), factorizations = refine(factors.solve), 1
        except RuntimeError:  # singular to working precision; the error of 1 stands
            pass
    return min(max(value, 0.0), 1.0), min(error, 1.0), factorizations

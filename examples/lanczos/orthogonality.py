"""The recurrence loses orthogonality once Ritz values converge, and its answers converge anyway."""

import numpy as np
import scipy.sparse as sp
from compare import compare

import kryduce as kd

SIZE, POLES = 900, [-0.1, -100.0]

# Strakos's spectrum: crowded at the low end, with outliers that converge early.
index = np.arange(SIZE)
values = 0.01 + index / (SIZE - 1) * (100 - 0.01) * 0.45 ** (SIZE - 1 - index)
matrix, vector = sp.diags_array(values), np.ones(SIZE) / SIZE**0.5

print("steps  |Q^T Q - I|: Lanczos  Arnoldi   error in v^T sqrt(A) v: Lanczos  Arnoldi")
for steps in (4, 8, 12, 16, 20):
    losses, errors = [], []
    for decompose in (kd.rational_lanczos, kd.rational_arnoldi):
        space = decompose(matrix, vector, POLES * (steps // 2))
        basis, (ritz, vectors) = space.combine(np.eye(len(space.J))), np.linalg.eigh(space.J)
        losses.append(abs(basis.T @ basis - np.eye(len(space.J))).max())
        errors.append(abs(vectors[0] ** 2 @ np.sqrt(ritz) - np.sqrt(values).mean()))
    print(f"{steps:5}  {losses[0]:20.0e}  {losses[1]:7.0e}   {errors[0]:31.0e}  {errors[1]:7.0e}")


def solve(method):
    result = kd.quadratic_form("sqrt", matrix, vector, poles=POLES, method=method)
    return float(result), result


print()
compare(solve)

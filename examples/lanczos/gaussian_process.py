"""The log-likelihood of a Gaussian field on random points, whose precision matrix is sparse."""

import numpy as np
import scipy.sparse as sp
from compare import compare
from scipy.spatial import KDTree

import kryduce as kd

POINTS, RADIUS, COUPLING = 10_000, 0.015, 20.0

generator = np.random.default_rng(0)
tree = KDTree(generator.random((POINTS, 2)))
weights = sp.csr_array(tree.sparse_distance_matrix(tree, RADIUS, output_type="coo_matrix"))
weights.data = 1 - weights.data / RADIUS
precision = sp.eye_array(POINTS) + COUPLING * (sp.diags_array(weights.sum(axis=1)) - weights)
field = kd.funm_multiply("invsqrt", precision, generator.standard_normal(POINTS)).value
probes = generator.choice([-1.0, 1.0], (POINTS, 8))
rest = field @ precision @ field + POINTS * np.log(2 * np.pi)


def solve(method):
    """Estimate the log-determinant from one block of probes, as the paper does."""
    result = kd.quadratic_form("log", precision, probes, tol=1e-6, poles=[-3, -40], method=method)
    return (result.value.diagonal().mean() - rest) / 2, result


compare(solve)
print(f"exact    {(float(kd.logdet(precision, method='exact')) - rest) / 2:.11g}")

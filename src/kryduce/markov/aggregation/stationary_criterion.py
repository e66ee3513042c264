"""The small model's own stationary vector, and Algorithm 2 of arXiv:2508.02078, which stops on it.

Its residual is a heuristic: in a chain with two wells, it can be tiny in the wrong one.
"""

import math

import numpy as np

from kryduce.dense.fixed_point import fixed_point
from kryduce.errors import InputError, warn
from kryduce.markov.aggregation import growth
from kryduce.markov.aggregation.growth import Check, Stop
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.aggregation.subspace import Subspace
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.progress import Progress
from kryduce.results import Array, Result

_STATIONARY_INTERVAL = 10


def grow_to_stationary(
    space: Subspace, tol: float, max_size: int | None, bar: Progress
) -> tuple[list[Check], Stop]:
    """Grow until the stationary vector's residual is within `tol`."""
    largest = min(max_size or growth.DEFAULT_MAX_SIZE, growth.rows_in_memory(space.stepper))
    history = []
    while True:
        space.grow()
        bar.advance(space.stride)
        last = space.arnoldi.invariant or space.size >= largest
        if last or space.size % _STATIONARY_INTERVAL == 0:
            error = _stationary_residual(space)
            history.append(Check(space.size, space.stride, space.stepper.products, error))
            if error <= tol:
                return history, Stop.CONVERGED
            if last:
                return history, Stop.ROUNDING if space.arnoldi.invariant else Stop.SIZE


def _stationary_residual(space: Subspace) -> float:
    backend, arnoldi = space.backend, space.arnoldi
    vector, real = fixed_point(backend, arnoldi.hessenberg(), backend.eye(space.size)[0, :])
    if not real:
        return math.inf
    last: Array = backend.xp.abs(vector[-1]) / backend.norm1(arnoldi.basis.combine(vector))
    return backend.scalar(last * backend.norm1(arnoldi.residual)) / space.stride


def estimate_stationary(uniformized: UniformizedChain, projection: Projection) -> Result:
    """Return the model's stationary vector with its residual, for a chain that has no graph."""
    if uniformized.chain.leaky:
        raise InputError("the steady state of a leaky chain needs its matrix, not an operator")
    backend, stepper, tol = uniformized.backend, projection.stepper, uniformized.tol
    basis, stride, before = projection.basis, projection.stride, stepper.products
    with stepper.scope():
        vector = basis.combine(
            fixed_point(backend, projection.powers.square(0), projection.start)[0]
        )
        vector = vector * backend.xp.sign(backend.total(vector))
        average = stepper.weighted_sum(vector, np.full(stride, 1 / stride))[0]
        value = uniformized.tidy(average, backend.xp.abs(basis.combine(projection.start)))
        residual = backend.scalar(backend.norm1(stepper.power(value, 1) - value))
    if not residual <= tol:
        warn(
            f"the stationary residual is {residual:.2g}, above tol={tol:g}: the model does not "
            "reach the long run; aggregate again with no horizon, or a larger size"
        )
    found = Result(value, residual, False, residual <= tol, stepper.products - before)
    return found.labelled(uniformized.chain)

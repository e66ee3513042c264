"""The certificate's terms, each against its definition in extended precision."""

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from kryduce.markov.aggregation.subspace import Subspace
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from tests.reference import FAMILIES, _extended, distance, exact, lazy_walk, random_chain


def project(matrix, start, size, stride, steps, columns=False):
    stepper = UniformizedChain(kd.Chain(matrix), None, "numpy", 1e-8, columns).forward
    with stepper.scope():
        space = Subspace(stepper, start, stride)
        while space.size < size and not space.arnoldi.invariant:
            space.grow()
        return space.project(steps), _extended(space.arnoldi.residual)


def last_coefficients(projection, count):
    """Return the running sums of ``|pi_i[j]|``, stepping the small model one stride at a time."""
    row, small = _extended(projection.start), _extended(projection.powers.square(0))
    sums = [0]
    for _ in range(count):
        sums.append(sums[-1] + abs(row[-1]))
        row = row @ small
    return sums


@pytest.mark.parametrize("stride", [1, 3])
def test_the_truncation_term_is_the_theorems(stride):
    projection, residual = project(lazy_walk(60), np.eye(60)[0], 12, stride, 200)
    norm, sums = abs(residual).sum() + abs(residual.sum()), last_coefficients(projection, 5000)
    for strides in (0, 11, 12, 13, 100, 256):
        found = projection.certificate.truncation(strides * stride + stride - 1)
        assert found == pytest.approx(float(norm * sums[strides]), rel=1e-11, abs=0)
    # Later terms are bounded in blocks, which may cost a little but must never fall short.
    for strides in (257, 300, 511, 512, 513, 5000):
        found, true = projection.certificate.truncation(strides * stride), norm * sums[strides]
        assert true * (1 - 1e-11) <= found <= 1.2 * true


def test_the_bound_is_attained():
    """Mass that moves down a line is missed entirely one step past the basis."""
    line = sp.eye_array(9, k=1).tolil()
    line[8, 8] = 1
    model = kd.aggregate(line, 0, size=4)
    raw_error = distance(model.distribution(3, raw=True), np.eye(9)[3])
    assert raw_error == 0 and model.error_bound(3) < 1e-14
    with pytest.warns(kd.AccuracyWarning):
        error = distance(model.distribution(4), np.eye(9)[4])
    assert error == 2 and model.error_bound(4, raw=True) == pytest.approx(2)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_rounding_term_alone_covers_an_invariant_subspace(family):
    matrix, start = random_chain(family, "dtmc", np.random.default_rng(1))
    projection, _ = project(matrix, start, len(matrix), 2, 10**7)
    for steps in (1, 1000, 10**7):
        found = _extended(projection.start) @ np.linalg.matrix_power(
            _extended(projection.powers.square(0)), steps // 2
        )
        found = found @ _extended(projection.basis.matrix())
        error = distance(found, exact(matrix, start, steps - steps % 2))
        assert error <= projection.certificate.bound(steps) <= 1e-12 * (steps + 4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("size", [3, 200])
def test_columns_are_bounded_in_the_maximum_norm(family, size):
    generator = np.random.default_rng(2)
    matrix, _ = random_chain(family, "dtmc", generator)
    reward, step = generator.uniform(-1, 1, len(matrix)), _extended(matrix)
    step /= step.sum(axis=1, keepdims=True)
    projection, _ = project(matrix, reward, size, 1, 500, columns=True)
    for steps in (2, 20, 500):
        found = projection.basis.combine(projection.powers.advance(projection.start, steps))
        true = np.linalg.matrix_power(step, steps) @ _extended(reward)
        assert abs(found - true).max() <= projection.certificate.bound(steps)

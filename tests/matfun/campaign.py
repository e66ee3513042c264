"""Holds the matrix functions against extended precision: ``python -m tests.matfun.campaign``.

The arguments are the number of problems and the first seed. It fails if a certified bound is
exceeded, if a converged result is over 10 times its tolerance, if valid input is refused, or if
over 2% of the results warn although they are within their tolerance.
"""

import sys
import warnings
from collections import Counter
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import kryduce as kd
from tests.matfun.families import FAMILIES

PER_MATRIX = 7


class Outcome(NamedTuple):
    """`error` is known to within `noise`, the reference's own; `allowed` is tol times the size."""

    label: str
    result: kd.Result
    error: float
    noise: float
    allowed: float

    @property
    def claimed(self):
        return norm(self.result.error)

    @property
    def faults(self):
        result = self.result
        found = {
            "bound exceeded": result.certified and self.error - self.noise > self.claimed,
            "silently wrong": result.converged and self.error - self.noise > 10 * self.allowed,
            "false alarm": not result.converged and self.error <= self.allowed,
        }
        return [name for name, holds in found.items() if holds]


def norm(array):
    return float(np.sqrt((np.abs(np.asarray(array, np.clongdouble)) ** 2).sum()))


@lru_cache(1)
def case_of(number):
    family = FAMILIES[number % len(FAMILIES)]
    return family.__name__, family(np.random.default_rng([0, number]))


def start(rng, case, width):
    """Return random, constant or unit columns, or ones that barely touch an extreme eigenvector."""
    size, kind = case.matrix.shape[0], rng.integers(5)
    block = rng.normal(size=(size, width))
    if kind == 0:
        block[:, 0] = 1
    elif kind == 1:
        block = np.eye(size)[:, rng.integers(size, size=width)]
    elif kind == 2 and case.eigenvectors is not None and size > 1:
        extreme = case.eigenvectors[:, [rng.choice([0, -1])]]
        block = block - extreme @ (extreme.conj().T @ block - 10 ** rng.uniform(-9, -2))
    return block * 10 ** rng.uniform(-3, 3)


def options_for(rng, case, f):
    """Mostly the defaults. A method is forced only where it has a chance."""
    matrix, kind = case.matrix, rng.integers(12)
    if case.spectrum is None:
        return matrix, {"method": "arnoldi"} if kind == 0 and f != "exp" else {}
    low, high = case.spectrum
    if kind == 0 and matrix.dtype.kind == "f":
        return matrix, {"method": "lanczos"}
    if kind == 1:
        return matrix, {"method": "arnoldi"}
    if kind == 2 and (low > 0 or f == "exp"):
        return matrix, {"spectrum": case.spectrum}
    if kind == 3 and (high - low < 1e3 if f == "exp" else high < 1e4 * abs(low)):
        return aslinearoperator(matrix), {}
    return matrix, {"poles": "adaptive"} if kind == 4 and low > 0 else {}


def pose(seed):
    """Return a label, the call, the true value, that value's own error, and tol times its size."""
    (family, case), rng = case_of(seed // PER_MATRIX), np.random.default_rng([1, seed])
    f = case.functions[rng.integers(len(case.functions))]
    tol = float(rng.choice([1e-3, 1e-6, 1e-8, 1e-8, 1e-10]))
    kinds = ["vector", "form", "bilinear"] + ["expv", "expv", "centrality"] * (f == "exp")
    kind, time = rng.choice(kinds), 1.0
    block = start(rng, case, 2 if kind == "bilinear" else rng.choice([1, 1, 1, 3]))
    matrix, options = options_for(rng, case, f)
    if kind == "expv":
        time, methods = rng.choice([0.37, 1.0]), ["auto", "auto", "rational"]
        stiffness = abs(sp.csr_array(case.matrix)).sum(axis=0).max()
        options = {"method": rng.choice(methods + ["polynomial"] * int(stiffness < 2e3))}
        call = partial(kd.expv, matrix, block, time)
    elif kind == "centrality":
        node = rng.choice([rng.integers(len(block)), len(block) - 1])
        block, call = np.eye(len(block))[:, [node]], partial(kd.centrality, matrix, node)
    elif kind == "bilinear":
        symmetric = case.spectrum is not None and block.dtype.kind == matrix.dtype.kind == "f"
        options["strategy"] = rng.choice(["block", "projection"] + ["polarization"] * symmetric)
        call = partial(kd.bilinear_form, f, matrix, *block.T)
    else:
        call = partial(
            kd.funm_multiply if kind == "vector" else kd.quadratic_form, f, matrix, block
        )
    truth, noise = case.apply(f, block, time)
    size = norm(truth)
    if kind not in ("vector", "expv"):
        images, truth, noise = truth, block.conj().T @ truth, np.abs(block).T @ noise
        size = norm(truth)
        if kind == "bilinear":
            natural = norm(block[:, 0]) * norm(images[:, 1])
            truth, noise, size = truth[0, 1], noise[0, 1], max(norm(truth[0, 1]), 1e-4 * natural)
    name = f if isinstance(f, str) else "callable"
    shown = {key: "given" if key == "spectrum" else str(value) for key, value in options.items()}
    label = f"{seed} {family} {type(matrix).__name__}{block.shape} {kind} {name} {tol:g} {shown}"
    return label, partial(call, tol=tol, **options), truth, norm(noise), tol * size


def run(seed):
    label, call, truth, noise, allowed = pose(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    assert [each.category for each in caught] == [kd.AccuracyWarning] * (not result.converged), (
        label
    )
    # Below the smallest double, zero is the right answer.
    return Outcome(label, result, norm(result.value - truth), noise + 1e-290, allowed)


def campaign(seeds, report=print):
    counts = Counter()
    for seed in seeds:
        try:
            outcome = run(seed)
        except kd.InputError as error:
            counts["refused"] += 1
            report(f"refused: {pose(seed)[0]}: {error}")
            continue
        counts.update(outcome.faults)
        counts["converged"] += outcome.result.converged
        counts["certified"] += outcome.result.certified
        for fault in outcome.faults:
            sizes = (
                f"{outcome.error:.1e}, claimed {outcome.claimed:.1e}, allowed {outcome.allowed:.1e}"
            )
            report(f"{fault}: {outcome.label}: error {sizes}")
    return counts


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], *("7000", "0")[len(sys.argv) - 1 :]])
    counts = campaign(range(first, first + count))
    print(f"{count} problems: {dict(counts)}")
    wrong = counts["bound exceeded"] + counts["silently wrong"] + counts["refused"]
    sys.exit(bool(wrong or counts["false alarm"] > 0.02 * count))

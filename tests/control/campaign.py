"""Seeded H2 norms, regulators and reductions, against dense references in extended precision.

Usage: python -m tests.control.campaign [COUNT [FIRST_SEED]]

It fails if a result marked converged is over 10 times its tolerance, if a problem is refused, or
if more than 2% warn although they are within it.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import kryduce as kd
from tests.control import problems, references


class Trial(NamedTuple):
    """What one problem gave. `doubt` is the reference's own error."""

    name: str
    tol: float
    converged: bool
    estimate: float
    error: float
    doubt: float = 0.0

    @property
    def verdict(self):
        if not self.doubt <= self.tol / 3:
            return "no reference"
        if self.converged:
            return (
                "met"
                if self.error <= self.tol
                else "near"
                if self.error <= 10 * self.tol
                else "WRONG"
            )
        return "false alarm" if self.error <= self.tol else "warned"


def _system(random, sizes):
    family = random.choice(problems.FAMILIES)
    A = family(random, int(random.choice(sizes)))
    return family.__name__, A, *problems.ports(random, family, len(A))


def _mass(random, A):
    """Return E for a share of the symmetric systems, which it leaves stable."""
    if random.random() < 0.75 or not np.array_equal(A, A.T):
        return None
    return np.diag(random.uniform(1, 3, len(A))) + problems.line(len(A)).toarray() / 6


def _disguised(random, A, B, C, E):
    """Return the system in other units of states and of time, which round nothing."""
    size = len(A)
    units = 2.0 ** random.integers(-20, 21, size) if random.random() < 0.25 else np.ones(size)
    rows = 1 / units if E is None else units
    A, B, C = rows[:, None] * A * units, rows[:, None] * B, C * units
    E = None if E is None else rows[:, None] * E * units
    return (sp.csr_array(A) if random.random() < 0.5 else A, B, C), E, units


def _method(random, A, units):
    if np.array_equal(A, A.T) and units.min() == units.max() and random.random() < 0.4:
        return "lanczos"
    return "arnoldi" if random.random() < 0.4 else "auto"


def h2_trial(random):
    name, A, B, C = _system(random, [1, 2, 3, 5, 8, 13, 20, 30, 45, 70, 70, 130])
    E, tol = _mass(random, A), random.choice([1e-2, 1e-5, 1e-8, 1e-8])
    system, mass, units = _disguised(random, A, B, C, E)
    method = _method(random, A, units)
    result = kd.h2_norm(*system, E=mass, tol=tol, method=method)
    (truth,), doubt = references.h2_norm(A, B, C, E)
    errors = (float(each / truth) for each in (result.error, abs(float(result) - truth)))
    return Trial(f"h2_norm {name} {len(A)} {method}", tol, result.converged, *errors, doubt)


def lqr_trial(random):
    name, A, B, C = _system(random, [1, 2, 3, 5, 8, 13, 20, 20, 30, 30, 45, 80])
    E, tol = _mass(random, A), random.choice([1e-2, 1e-5, 1e-8, 1e-8])
    if random.random() < 0.4:  # move the rightmost mode across the axis, but no other far
        mass = np.eye(len(A)) if E is None else E
        edges = np.unique(-scipy.linalg.eigvals(A, mass).real.round(12))
        shift = edges[0] + min([edges[0], *np.diff(edges[:2]) / 2])
        # A cluster or a wave has more modes side by side than a few inputs can move.
        if name in ("graded", "non_normal", "light_damping", "one_resonance"):
            A, name = A + shift * mass, f"unstable {name}"
    system, mass, units = _disguised(random, A, B, C, E)
    start, method = random.normal(size=len(A)) * (random.random() < 0.6), _method(random, A, units)
    try:
        truth, doubt = references.regulator(A, B, C, E, start, 1 / units)
    except (np.linalg.LinAlgError, ValueError):
        return Trial(f"lqr {name}", tol, False, np.inf, np.inf, np.inf)
    found = kd.lqr(
        *system, E=mass, x0=start / units if start.any() else None, tol=tol, method=method
    )
    error = references.spread([found.gain(), found.cost or 0.0], truth)
    if found.converged and scipy.linalg.eigvals(A - B @ (found.gain() / units), E).real.max() >= 0:
        error = np.inf
    return Trial(f"lqr {name} {len(A)} {method}", tol, found.converged, found.error, error, doubt)


def _undamped(random, frequency):
    """Return an integrator, a double one, an oscillator or nothing."""
    blocks = [[[0.0]], [[0, frequency], [0, 0]], [[0, frequency], [-frequency, 0]]]
    return np.array(blocks[random.integers(3)]) if random.random() < 0.35 else np.zeros((0, 0))


def reduce_trial(random):
    name, A, B, C = _system(random, [1, 2, 3, 5, 8, 13, 20, 20, 30, 30, 45, 45, 220])
    while len(A) > 200 and name in ("light_damping", "long_chain", "non_normal", "convection"):
        name, A, B, C = _system(random, [220])  # the others cost seconds
    tol, poles = random.choice([1e-2, 1e-4, 1e-4, 1e-6]), np.linalg.eigvals(A)
    slowest, extra = abs(poles).min(), _undamped(random, 1.37 * np.median(abs(poles)))
    frequencies = np.append(np.geomspace(slowest / 30, 30 * abs(poles).max(), 120), poles.imag)
    points = 1j * np.unique(frequencies[frequencies > 0])
    truth = references.response(A, B, C, points)
    norm = np.linalg.norm(truth, 2, axis=(1, 2)).max()
    if extra.size:
        b, c = (
            random.normal(size=(len(extra), B.shape[1])),
            random.normal(size=(len(C), len(extra))),
        )
        # Of about the stable part's size at its slowest mode, so that both count.
        b *= norm / np.linalg.norm(references.response(extra, b, c, 1j * slowest * np.ones(1)))
        truth = truth + references.response(extra, b, c, points)
        A, B, C = scipy.linalg.block_diag(A, extra), np.vstack([B, b]), np.hstack([C, c])
        name = f"{name} with {len(extra)} on the axis"
        if random.random() < 0.5 and abs(poles).max() < 1e3 * slowest:
            turn = np.linalg.qr(random.normal(size=A.shape))[0]
            A, B, C = turn @ A @ turn.T, turn @ B, C @ turn.T
    model = kd.reduce(*_disguised(random, A, B, C, None)[0], tol=tol)
    error = np.linalg.norm(model.transfer(points) - truth, 2, axis=(1, 2)).max() / norm
    return Trial(f"reduce {name} {len(A)}", tol, model.converged, model.error, error)


def trial(seed):
    """Run one problem."""
    kind = (h2_trial, lqr_trial, h2_trial, lqr_trial, reduce_trial)[seed % 5]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kd.AccuracyWarning)
        warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's, on the references
        return kind(np.random.default_rng(seed))


def main(count=3000, first=0):
    verdicts = Counter()
    for seed in range(first, first + count):
        try:
            found = trial(seed)
        except kd.InputError as refusal:
            verdicts["REFUSED"] += 1
            print(f"{seed}: REFUSED: {refusal}", flush=True)
            continue
        verdicts[found.verdict] += 1
        if found.verdict != "met":
            figures = f"tol {found.tol:.0e}, estimate {found.estimate:.1e}, error {found.error:.1e}"
            print(f"{seed}: {found.verdict}: {found.name}, {figures}", flush=True)
    print(dict(verdicts))
    return verdicts["WRONG"] or verdicts["REFUSED"] or verdicts["false alarm"] > 0.02 * count


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))

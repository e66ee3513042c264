"""Times H2 norms, LQR and traces beside pyMOR and imate ('bench' extra), and a stiff exponential.

Usage: python examples/benchmarks/matrix_functions.py [systems] [traces] [heat]
"""

import sys
from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.fft
import scipy.sparse as sp
from chains import heat_system
from timing import heading, row, timed

import kryduce as kd

SIDE = 200
SOLVERS = ["superlu", "cholmod"] if find_spec("cvxopt") else ["superlu"]
COLUMNS = "Work", "Solver", "Seconds", "Peer", "Peer, s", "Speed-up", "Our error", "Peer's error"
A, B, C = heat_system(SIDE)
_LINE = 4 * (SIDE + 1) ** 2 * np.sin(np.pi * np.arange(1, SIDE + 1) / (2 * SIDE + 2)) ** 2
EIGENVALUES = np.add.outer(_LINE, _LINE).ravel()  # of -A


def exact_h2():
    """Sum over the modes that both ports see; sine transforms diagonalise A."""
    b, c = (scipy.fft.dstn(port.reshape(SIDE, SIDE), 1, norm="ortho").ravel() for port in (B, C))
    seen = abs(b * c) > 1e-16 * abs(b * c).max()
    weights, rates = (b * c)[seen], EIGENVALUES[seen]
    return (
        sum(w * (weights / (r + rates)).sum() for w, r in zip(weights, rates, strict=True)) ** 0.5
    )


def compare(work, peer_name, peer, ours, truth):
    seconds, value = timed(peer, repeats=3)
    truth = value if truth is None else truth
    for solver in SOLVERS:
        own_seconds, own = timed(partial(ours, solver))
        errors = (f"{np.linalg.norm(x - truth) / np.linalg.norm(truth):.0e}" for x in (own, value))
        row(work, solver, own_seconds, peer_name, seconds, seconds / own_seconds, *errors)


def systems():
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel

    set_log_levels({"pymor": "ERROR"})
    heading(*COLUMNS)

    def pymor_model():
        return LTIModel.from_matrices(A.tocsc(), B, C)

    def pymor_gain():
        factor = pymor_model().gramian("lqg_o_lr").to_numpy()
        return B.T @ factor @ factor.T

    compare(
        "H2 norm",
        "pyMOR",
        lambda: pymor_model().h2_norm(),
        lambda s: float(kd.h2_norm(A, B, C, solver=s)),
        exact_h2(),
    )
    compare("LQR gain", "pyMOR", pymor_gain, lambda s: kd.lqr(A, B, C, solver=s).gain(), None)


def traces():
    import imate

    heading(*COLUMNS)
    # The least degrees, in steps of 5 and of 20, at which imate's quadrature is within 1%.
    positive, sampling = (
        sp.csr_matrix(-A),
        {"method": "slq", "error_rtol": 1e-2, "max_num_samples": 1000, "seed": 0},
    )
    compare(
        "log det",
        "imate",
        partial(imate.logdet, positive, lanczos_degree=5, **sampling),
        lambda s: float(kd.logdet(positive, solver=s)),
        np.log(EIGENVALUES).sum(),
    )
    compare(
        "trace of the inverse",
        "imate",
        partial(imate.traceinv, positive, lanczos_degree=120, **sampling),
        lambda s: float(kd.trace("inv", positive, solver=s)),
        (1 / EIGENVALUES).sum(),
    )


def heat(side=300):
    """Time `expv` on the heat equation. The polynomial method is too slow to wait for at 1e6."""
    heading("t times the norm", "Method", "Seconds", "Speed-up", "Error", "Its bound")
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = sp.kronsum(line, line, format="csr")
    rates = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2
    start = np.random.default_rng(0).standard_normal((side, side))
    kd.expv(matrix, start.ravel(), 10)  # compiles the kernel
    for stiffness, methods in ((1e5, ("polynomial", "auto")), (1e6, ("auto",))):
        time, slowest = stiffness / 8, None
        decay = np.exp(-time * np.add.outer(rates, rates))
        truth = scipy.fft.idstn(decay * scipy.fft.dstn(start, 1), 1).ravel()
        for method in methods:
            seconds, result = timed(partial(kd.expv, matrix, start.ravel(), time, method=method))
            errors = np.array([np.linalg.norm(result.value - truth), result.error])
            shown = (f"{error:.0e}" for error in errors / np.linalg.norm(truth))
            row(f"{stiffness:.0e}", method, seconds, slowest / seconds if slowest else "", *shown)
            slowest = seconds


if __name__ == "__main__":
    parts = {"systems": systems, "traces": traces, "heat": heat}
    for name in sys.argv[1:] or parts:
        parts[name]()

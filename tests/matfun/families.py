"""Random matrices whose functions are known in extended precision."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np
import scipy.sparse as sp

WIDE = np.longdouble
UNIT = float(np.finfo(WIDE).eps)
POSITIVE = ("log", "sqrt", "inv", "invsqrt")
SCALAR = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": lambda x: np.sqrt(np.maximum(x, 0)),
    "inv": lambda x: 1 / x,
    "invsqrt": lambda x: x**-0.5,
}


class Case(NamedTuple):
    """`apply(f, V, t)` returns ``f(t A) V``, and a bound on the error of each of its entries."""

    matrix: object
    functions: tuple
    apply: Callable
    spectrum: tuple | None = None
    eigenvectors: np.ndarray | None = None


def some_size(rng):
    return int(
        rng.choice([rng.integers(1, 5), rng.integers(5, 40), *rng.integers([65, 101], [80, 112])])
    )


def hermitian(matrix, functions):
    """Correct the eigendecomposition to first order, in extended precision."""
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    vectors = np.linalg.eigh(dense)[1]
    wide = vectors.astype(np.result_type(vectors, WIDE))
    wide -= vectors @ (wide.conj().T @ wide - np.eye(len(dense))).astype(vectors.dtype) / 2
    rest = wide.conj().T @ (dense @ wide)
    values = rest.diagonal().real.copy()
    np.fill_diagonal(rest, 0)
    gaps, norm = values[:, None] - values, np.abs(values).max()
    slack = 8 * UNIT * norm * bool(np.count_nonzero(dense) > len(dense))

    def apply(f, block, time=1):
        def g(x):
            return SCALAR.get(f, f)(time * x)

        heights, step = g(values), 1e-7 * np.minimum(np.abs(values), 1) + 1e-300
        slopes = (g(values + step) - g(values - step)) / (2 * step)
        close = np.abs(gaps) <= step + 1e-14 * norm * (f == "exp")
        divided = np.where(close, slopes, (heights[:, None] - heights) / np.where(close, 1, gaps))
        weights = wide.conj().T @ block
        result = wide @ (heights[:, None] * weights + (divided * rest) @ weights)
        moved = np.abs(g(values + slack) - heights)[:, None] * np.abs(weights)
        moved += (slack * np.abs(divided) + 4 * UNIT * np.abs(heights)[:, None]) @ np.abs(weights)
        return result, np.abs(wide) @ moved

    ends = float(values.min() - 1e-14 * norm), float(values.max() + 1e-14 * norm)
    return Case(matrix, functions, apply, ends, vectors)


def with_spectrum(rng, values, functions):
    size, kind = values.size, rng.integers(4)
    if kind == 0:
        return hermitian(sp.diags_array(rng.permutation(values), format="csr"), functions)
    random = rng.normal(size=(size, size)) + (
        1j * rng.normal(size=(size, size)) if kind == 1 else 0
    )
    rotation = np.linalg.qr(random)[0]
    matrix = rotation * values @ rotation.conj().T
    return hermitian((matrix + matrix.conj().T) / 2, functions)


def shaped(rng, spread):
    """Return clustered, outlying, graded or even eigenvalues from 1 to `spread`."""
    size, kind = some_size(rng), rng.integers(5)
    if kind == 0:
        centres = spread ** rng.random(rng.integers(1, 6))
        return rng.choice(centres, size) * (1 + 10 ** rng.uniform(-13, -2) * rng.random(size))
    if kind == 1:
        return np.append(1 + rng.random(size - 1), spread)
    if kind == 2:
        return np.append(spread * (1 + rng.random(size - 1)) / 2, 1)
    return np.geomspace(1, spread, size) if kind == 3 else np.linspace(1, spread, size)


def definite(rng):
    values = shaped(rng, 10 ** rng.uniform(0.3, 8)) * 10 ** rng.uniform(-6, 4)
    return with_spectrum(rng, values, (*POSITIVE, lambda x: x**0.3))


def decaying(rng):
    values = rng.uniform(-20, 20) - shaped(rng, 10 ** rng.uniform(0.3, 4))
    return with_spectrum(rng, values, ("exp",))


def indefinite(rng):
    size = some_size(rng)
    values = rng.choice([-1, 1], size) * rng.uniform(rng.uniform(0.3, 3), 6, size)
    centre, width = rng.uniform(-5, 5), 10 ** rng.uniform(-1, 0.5)
    functions = "exp", "inv", np.cos, np.tanh, lambda x: np.exp(-(((x - centre) / width) ** 2))
    return with_spectrum(rng, values, functions)


def metzler(matrix, symmetric=False):
    """Sum the positive series in extended precision."""
    shift = -matrix.diagonal().min()
    shifted = sp.csr_array(matrix).astype(WIDE) + WIDE(shift) * sp.eye_array(matrix.shape[0])

    def apply(f, block, time=1):
        term = total = np.hstack([block, np.abs(block)]).astype(WIDE)
        order = 0
        while order < time * shifted.sum(axis=1).max() or (abs(term) > 1e-60 * total.max()).any():
            for _ in range(20):
                order += 1
                term = shifted @ term * (WIDE(time) / order)
                total = total + term
        value, bound = np.hsplit(total * np.exp(-WIDE(shift) * time), 2)
        return value, order * UNIT * bound

    return Case(matrix, ("exp",), apply)


def graph(rng):
    """A dense core with a path attached, a random graph, or a directed one."""
    size, kind = some_size(rng), rng.integers(3)
    core = size if kind else max(size - rng.integers(1, 15), 0)
    edges = np.zeros((size, size))
    edges[:core, :core] = rng.random((core, core)) < (4 / size if kind else rng.uniform(0.2, 1))
    edges[np.arange(max(core, 1) - 1, size - 1), np.arange(max(core, 1), size)] = 1
    edges = edges if kind == 2 else np.triu(edges, 1) + np.triu(edges, 1).T
    return metzler(sp.csr_array(edges))


def laplacian(rng):
    """A weighted path: singular, or held at one end."""
    size, held = some_size(rng) + 1, rng.integers(2)
    weights = rng.integers(1, 9, size - 1).astype(float)
    diagonal = np.append(weights, 0) + np.append(held, weights)
    matrix = sp.diags_array([-weights, diagonal, -weights], offsets=[-1, 0, 1], format="csr")
    return hermitian(matrix, POSITIVE if held else ("sqrt",))


def transport(rng):
    """A long chain of cells with upwind flow, which loses its mass at the ends or keeps it."""
    size, scale = some_size(rng) + 1, 10 ** rng.uniform(-1, 2.3)
    forward, back = scale * rng.uniform(0.5, 1, size), scale * rng.random() * rng.random(size)
    if rng.integers(2):
        forward[-1] = back[0] = 0
    bands = [forward[:-1], -forward - back, back[1:]]
    return metzler(sp.diags_array(bands, offsets=[-1, 0, 1], format="csr"))


def similar(rng):
    """A diagonal similarity of a symmetric matrix: not normal, or badly balanced."""
    size, name = some_size(rng), rng.choice(["exp", "exp", "positive"])
    diagonal = 2 + 10 ** rng.uniform(-2, 1) * (1 + rng.random(size))
    matrix = np.diag(diagonal) - np.eye(size, k=1) - np.eye(size, k=-1)
    matrix *= -(2.0 ** rng.integers(-3, 3)) if name == "exp" else 1
    base = hermitian(matrix, ("exp",) if name == "exp" else POSITIVE)
    reach = rng.integers(1, 10)
    scales = 2.0 ** (
        rng.integers(reach + 1, size=size) if rng.integers(2) else reach * np.arange(size) // size
    )

    def apply(f, block, time=1):
        return tuple(scales[:, None] * x for x in base.apply(f, block / scales[:, None], time))

    return Case(scales[:, None] * matrix / scales, base.functions, apply)


def oscillators(rng):
    """A chain of lightly damped masses, in first-order form."""
    count = (some_size(rng) + 1) // 2
    stiffness, damping = 4.0 ** rng.integers(-1, 6), 10 ** rng.uniform(-4, -1.7) / count
    springs = stiffness * (2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1))
    matrix = np.block([[0 * springs, np.eye(count)], [-springs, -damping * np.eye(count)]])
    angles = 4 * np.arctan(WIDE(1)) * np.arange(1, count + 1) / (count + 1)
    modes = np.sin(np.outer(np.arange(1, count + 1), angles)) * np.sqrt(WIDE(2) / (count + 1))
    squares = (4 * stiffness * np.sin(angles / 2) ** 2)[:, None]
    speeds = np.sqrt(squares - WIDE(damping) ** 2 / 4)

    def apply(f, block, time=1):
        x, v = modes.T @ block[:count], modes.T @ block[count:]
        cos, sin = np.cos(speeds * time), np.sin(speeds * time) / speeds
        parts = (
            cos * x + sin * (v + damping * x / 2),
            cos * v - sin * (squares * x + damping * v / 2),
        )
        result = np.vstack([modes @ part for part in parts]) * np.exp(-WIDE(damping) * time / 2)
        return result, 0 * result + 200 * UNIT * (1 + stiffness) * np.abs(result).max(axis=0)

    return Case(matrix, ("exp",), apply)


def repeated(rng, block, functions, evaluate):
    """Return copies of a tiny matrix with their states shuffled. `evaluate` works in mpmath."""
    copies = max(some_size(rng) // len(block), 1)
    order = rng.permutation(copies * len(block))
    matrix = np.kron(np.eye(copies), block)[order][:, order]

    def apply(f, columns, time=1):
        with mpmath.workdps(60):
            exact = evaluate(f, mpmath.matrix(block) * time)
            small = np.array([[WIDE(mpmath.nstr(x, 25)) for x in row] for row in exact.tolist()])
        whole = np.kron(np.eye(copies), small)[order][:, order]
        return whole @ columns, 8 * UNIT * np.abs(whole) @ np.abs(columns)

    return Case(matrix, functions, apply)


def by_eigenvalues(f, matrix):
    values, vectors = mpmath.eigsy(matrix)
    g = {"log": mpmath.log, "sqrt": mpmath.sqrt, "inv": lambda x: 1 / x}.get(f, lambda x: x**-0.5)
    return vectors * mpmath.diag([g(x) for x in values]) * vectors.T


def covariance(rng):
    """Moderate correlations, and deviations that differ by up to twelve orders of magnitude."""
    size = rng.integers(2, 5)
    deviations = 10 ** (rng.uniform(1, 6) * rng.uniform(-1, 1, size))
    lags = np.abs(np.subtract.outer(range(size), range(size)))
    block = rng.uniform(-0.9, 0.9) ** lags * np.outer(deviations, deviations)
    return repeated(rng, block, POSITIVE, by_eigenvalues)


def stiff(rng):
    """A stiff generator, or a triangular matrix with a large hump."""
    size = rng.integers(2, 5)
    if rng.integers(2):
        block = 10 ** rng.uniform(-2, rng.uniform(0, 9), (size, size)) * (1 - np.eye(size))
        block -= np.diag(block.sum(axis=0))
    else:
        block = np.triu(rng.normal(size=(size, size)) * 10 ** rng.uniform(0, 4), 1)
        block -= np.diag(10 ** rng.uniform(-1, 1.3, size))
    return repeated(rng, block, ("exp",), lambda f, matrix: mpmath.expm(matrix))


FAMILIES = (
    definite,
    decaying,
    indefinite,
    graph,
    laplacian,
    definite,
    transport,
    similar,
    oscillators,
    covariance,
    stiff,
)

"""The action of a matrix function, and its quadratic and bilinear forms."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.backends.transfer import host_array
from kryduce.dense.norms import norms
from kryduce.errors import InputError
from kryduce.linalg import graphs
from kryduce.matfun.bilinear import bilinear
from kryduce.matfun.methods import answer
from kryduce.matfun.problem import Problem, Question
from kryduce.progress import Progress
from kryduce.results import Result

STRATEGIES = ("block", "projection", "polarization", "polarisation")


def funm_multiply(
    f: Any,
    A: Any,
    v: Any,
    *,
    tol: float = 1e-8,
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    stopping: str = "bound",
    spectrum: Any = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute ``f(A) @ v``. For a symmetric matrix, a second pass stands in for the basis.

    Parameters
    ----------
    f : {"exp", "log", "sqrt", "inv", "invsqrt"} or callable
        A callable takes an array of eigenvalues, on the device.
    A : array, sparse matrix or LinearOperator
    v : array
        A vector, or a block of columns.
    tol : float
        The error allowed, relative to the norm of the result.
    poles : "auto", "adaptive" or sequence
        "auto" reuses a few poles, or takes infinite ones where factorising would not pay.
        "adaptive" takes a new pole each step. A sequence is used in a cycle.
    solver : {"auto", "superlu", "cholmod", "cg"} or callable
        A callable ``solver(pole, B)`` returns X with ``(A - pole * I) @ X = B``.
    method : {"auto", "lanczos", "arnoldi"}
        "auto" takes Lanczos for a real symmetric matrix that is not tiny.
    stopping : {"bound", "difference", "residual", "sharp"}
        "bound" stops when the residual shows that the error is small. "difference" stops when
        iterates agree, which they may do far from the answer. The last two, for the exponential,
        add to that a bound on the residual of ``y' = A y``: (20) of arXiv:2103.04054, or a sharper.
    spectrum : (float, float), optional
        An interval that holds the eigenvalues of a symmetric A. It is taken on trust, unless a
        Ritz value contradicts it, and it makes the result certified even for an operator.
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        The error is in the 2-norm; for a block, in the Frobenius norm. For a symmetric A it is
        certified if an enclosure of the spectrum was given or could be proved.
    """
    backend = resolve(backend, A, v)
    with backend.scope(), Progress(progress, "funm_multiply", unit="steps") as bar:
        problem = Problem(backend, f, A, tol, solver, stopping, spectrum, bar)
        rows, is_vector = problem.start(method, poles, v=v)
        question, scales = Question.of(rows, is_form=False)
        found = answer(problem, question)
        value = found.value.T * backend.to_device(scales)
        error, relative = norms(found.errors * scales), question.relative(found.sizes, found.errors)
        value = value[:, 0] if is_vector else value
        return problem.result(value, float(error), relative, found.certified, float(scales.max()))


def quadratic_form(
    f: Any,
    A: Any,
    v: Any,
    *,
    tol: float = 1e-8,
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    stopping: str = "bound",
    spectrum: Any = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute ``v^T f(A) v``, or ``V^T f(A) V`` for a block. A complex v is conjugated.

    The parameters are those of `funm_multiply`.

    Examples
    --------
    >>> import kryduce as kd
    >>> round(float(kd.quadratic_form("inv", [[2, 1], [1, 2]], [1, 0])), 6)
    0.666667
    """
    backend = resolve(backend, A, v)
    with backend.scope(), Progress(progress, "quadratic_form", unit="steps") as bar:
        problem = Problem(backend, f, A, tol, solver, stopping, spectrum, bar)
        rows, is_vector = problem.start(method, poles, v=v)
        question, scales = Question.of(rows, is_form=True)
        found = answer(problem, question)
        value = found.value * backend.to_device(scales) * backend.to_device(scales[:, None])
        error = found.errors * scales * scales[:, None]
        relative = question.relative(found.sizes, found.errors)
        if is_vector:
            value, error = value[0, 0], float(error[0, 0])
        else:
            error = backend.to_device(error)
        scale = float(scales.max() ** 2)
        return problem.result(value, error, relative, found.certified, scale)


def bilinear_form(
    f: Any,
    A: Any,
    u: Any,
    v: Any,
    *,
    tol: float = 1e-8,
    strategy: str = "block",
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    stopping: str = "bound",
    spectrum: Any = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute ``u^T f(A) v`` for two vectors. A complex u is conjugated.

    Parameters
    ----------
    strategy : {"block", "projection", "polarization"}
        One run on the block [u, v]; one on v alone, with u projected on the way; or one each on
        u + v and u - v, which needs real symmetric data.
    tol : float
        Relative to the result, or to 1e-4 of the size that it would have without cancellation.

    The other parameters are those of `funm_multiply`.
    """
    checks.one_of("strategy", strategy, STRATEGIES)
    backend = resolve(backend, A, u, v)
    with backend.scope(), Progress(progress, "bilinear_form", unit="steps") as bar:
        problem = Problem(backend, f, A, tol, solver, stopping, spectrum, bar)
        rows, _ = problem.start(method, poles, u=u, v=v)
        if rows.shape[0] != 2:
            raise InputError("u and v must be vectors; quadratic_form takes a block")
        if not rows.any(axis=1).all():
            return problem.result(backend.zeros(1)[0], 0.0, 0.0, True)
        lengths = norms(rows, 1)
        value, error, relative, certified = bilinear(problem, rows / lengths[:, None], strategy)
        scale = float(lengths.prod())
        return problem.result(value * scale, float(error * scale), relative, certified, scale)


def centrality(
    A: Any,
    nodes: Any,
    *,
    weight: Hashable | None = "weight",
    tol: float = 1e-8,
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    stopping: str = "bound",
    spectrum: Any = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute the subgraph centrality of nodes: their diagonal entries of exp(A).

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or networkx graph
        The adjacency matrix.
    nodes : int or sequence
        Row numbers from 0, or a graph's own nodes.
    weight : str or None
        For a graph, the edge attribute that holds the weights. None counts each edge as 1, as
        networkx's ``subgraph_centrality`` does.

    The other parameters are those of `funm_multiply`.
    """
    if graphs.is_graph(A):
        A, known = graphs.adjacency(A, weight)
        nodes = graphs.rows_of(known, nodes)
    backend = resolve(backend, A)
    chosen = host_array("nodes", nodes)
    if chosen.ndim > 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise InputError("nodes must be an integer or a flat sequence of integers")
    with backend.scope(), Progress(progress, "centrality", chosen.size, "nodes") as bar:
        problem = Problem(backend, "exp", A, tol, solver, stopping, spectrum)
        problem.choose(method, poles)
        size = problem.pencil.size
        if (outside := (chosen < 0) | (chosen >= size)).any():
            raise InputError(
                f"nodes names node {chosen[outside].flat[0]}, but the nodes are 0 to {size - 1}"
            )
        values, errors = [backend.zeros(0, problem.choice.dtype)], []
        worst, certified = 0.0, True
        for node in chosen.ravel().tolist():
            question = Question.of(np.eye(1, size, node), is_form=True)[0]
            found = answer(problem, question)
            worst = max(worst, question.relative(found.sizes, found.errors))
            certified &= found.certified
            values.append(backend.xp.astype(found.value[0, :], problem.choice.dtype))
            errors.append(float(found.errors[0, 0]))
            bar.advance()
        value = backend.xp.concat(values)
        if chosen.ndim == 0:
            return problem.result(value[0], errors[0], worst, certified)
        return problem.result(value, backend.to_device(np.array(errors)), worst, certified)

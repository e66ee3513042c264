"""A function of a matrix, the questions that are put to it, and their answers."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from kryduce import checks
from kryduce.backends import Backend
from kryduce.dense.functions import ROUNDING, Function
from kryduce.dense.norms import binary_floor, norms
from kryduce.errors import InputError, warn
from kryduce.krylov.method_choice import MethodChoice
from kryduce.krylov.residual import sketch_probes
from kryduce.linalg.operator import Operator, host_rows
from kryduce.linalg.pencil import Pencil
from kryduce.matfun.enclosure import Enclosure, parse_spectrum
from kryduce.progress import SILENT, Progress
from kryduce.results import Array, Result

STOPPING = ("bound", "difference", "residual", "sharp")
SMALLEST_NORM = 1e-130
UNDERFLOW, _FAINT = 1e-320, 1e-270


def ratio(error: Any, size: Any) -> float:
    """Return a relative error. An answer that has underflowed is as exact as the type allows."""
    if error <= 1e-290:
        return 0.0
    return float(error / size) if size > 0 and math.isfinite(error + size) else math.inf


def attainable(tol: float) -> float:
    """Return the error at which to stop trying methods. None meets a tolerance below rounding."""
    return tol if tol >= ROUNDING else 1e-10


def whole_matrix(operator: Operator) -> np.ndarray:
    """Return a small matrix or operator as a dense host array."""
    backend, matrix = operator.backend, operator.matrix
    if matrix is None:
        identity = backend.eye(operator.size, backend.double(operator.is_complex))
        return backend.to_host(operator(identity)).T
    return matrix.toarray() if sp.issparse(matrix) else matrix


class Question(NamedTuple):
    """``f(A) V``, or the form ``V^H f(A) V``.

    Attributes
    ----------
    rows : ndarray
        The columns of V, each scaled to about unit size so that its squares are safe.
    is_form : bool
    relative : callable
        Turns an `Answer`'s sizes and errors into the one number that must meet the tolerance.
    """

    rows: np.ndarray
    is_form: bool
    relative: Callable[[np.ndarray, np.ndarray], float]

    @classmethod
    def of(cls, rows: np.ndarray, is_form: bool) -> tuple["Question", np.ndarray]:
        """Ask for the Frobenius norm, of V both as given and scaled. Return the scales too."""
        scales = binary_floor(np.abs(rows).max(axis=1))
        weights = scales / scales.max()
        weights = np.outer(weights, weights) if is_form else weights

        def relative(sizes: np.ndarray, errors: np.ndarray) -> float:
            return max(ratio(norms(w * errors), norms(w * sizes)) for w in (1, weights))

        return cls(rows / scales[:, None], is_form, relative), scales


class Answer(NamedTuple):
    """The rows of ``f(A) V`` or the form, on the device; and its sizes and errors, on the host.

    Those are the 2-norms of the rows, or the magnitudes of the form's entries.
    """

    value: Array
    sizes: np.ndarray
    errors: np.ndarray
    certified: bool


class Problem:
    """A function of one matrix, with what is learnt about it. It serves many questions."""

    def __init__(
        self,
        backend: Backend,
        f: Any,
        A: Any,
        tol: float,
        solver: Any = "auto",
        stopping: str = "bound",
        spectrum: Any = None,
        progress: Progress = SILENT,
    ) -> None:
        self.backend, self.tol = backend, checks.positive_number("tol", tol)
        self.function = Function(backend, f)
        self.stopping = checks.one_of("stopping", stopping, STOPPING)
        self.pencil = Pencil.of(backend, A, None, solver)
        if stopping in ("residual", "sharp") and self.function.name != "exp":
            raise InputError(
                f"stopping={stopping!r} needs a differential equation: f must be 'exp'"
            )
        if stopping == "residual" and self.pencil.A.norm is None:
            raise InputError("stopping='residual' needs the norm of A; use 'sharp' for an operator")
        self._given = None if spectrum is None else parse_spectrum(spectrum)
        if self._given and not self.pencil.is_hermitian:
            raise InputError("spectrum is an interval, which needs a symmetric or Hermitian A")
        self.progress = progress
        self.shared: dict[Any, Any] = {}
        """What a method keeps from one question to the next."""
        self._semidefinite = False
        self._definite: bool | None = None

    def start(self, method: str, poles: Any, **blocks: Any) -> tuple[np.ndarray, bool]:
        """Check named blocks and plan for them. Return all their rows, and if they are vectors."""
        checked = [host_rows(name, block, self.pencil.size) for name, block in blocks.items()]
        rows = np.concatenate([part for part, _ in checked])
        self.choose(method, poles, rows.dtype.kind == "c")
        return rows, all(is_vector for _, is_vector in checked)

    def choose(self, method: str, poles: Any, is_complex: bool = False) -> None:
        """Choose the method, once it is known whether the starting blocks are complex."""
        self.method, self.poles, self._is_complex = method, poles, is_complex
        self.choice = self.other_choice(method, poles)
        if self.function.name != "exp" and self.choice.spectrum.largest < SMALLEST_NORM:
            raise InputError("A is so small that the squares of its entries underflow; scale it")
        if self.pencil.is_hermitian and (self.function.needs_positive or self._given):
            # A start may miss the eigenvalues at which f is undefined; a random one does not.
            values = self.choice.survey
            self.admit(values, np.full(values.size, 16 * ROUNDING * np.abs(values).max()))

    def other_choice(self, method: str, poles: Any) -> MethodChoice:
        """Return a choice of method for this problem, without adopting it."""
        shape = "exp" if self.function.name == "exp" else "singular"
        return MethodChoice(self.pencil, method, poles, shape, self.tol, self._is_complex)

    @cached_property
    def enclosure(self) -> Enclosure:
        """What is proved of a Hermitian matrix's spectrum."""
        return Enclosure(self.pencil, self._given)

    @cached_property
    def norm(self) -> float:
        """The size of A that rounding in its products is relative to."""
        return max(self.choice.spectrum.largest, (self.pencil.A.norm or 0) / 4)

    @cached_property
    def sketch(self) -> Array:
        """The probes that measure the rounding in a basis-free recurrence."""
        return sketch_probes(self.pencil.A)

    @property
    def ends(self) -> tuple[float, float]:
        """The enclosure, less the negative part once A is known to be semidefinite."""
        low, high = self.enclosure.ends
        return max(low, 0.0) if self._semidefinite else low, high

    def admit(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return rising Ritz values with any that rounding put outside f's domain moved back in.

        Raise `InputError` if they show that f is undefined, or that the user's enclosure is wrong.
        """
        function, enclosure = self.function, self.enclosure
        enclosure.require_inside(values, 4 * noise)
        if function.needs_positive and values[0] <= noise[0] and self.ends[0] <= 0:
            self._judge_definiteness(float(values[0]), 4 * float(noise[0]))
        if function.name == "inv" and abs(values[0]) <= noise[0] and self.ends[0] <= 0:
            self._is_definite()  # if so, the enclosure gains a positive end
        values = np.clip(values, *self.ends)
        if function.name == "sqrt":
            return np.maximum(values, 0)
        if function.name is None:  # it may be defined on one side of zero only
            near = np.abs(values) <= 4 * noise
            return np.where(near, np.abs(values) * (self.choice.spectrum.side or 1), values)
        return values

    def _is_definite(self) -> bool:
        if self._definite is None:
            self._definite = bool(self.enclosure.can_factorize and self.enclosure.scaled_floor())
        return self._definite

    def _judge_definiteness(self, lowest: float, noise: float) -> None:
        """A Ritz value within rounding of zero proves nothing, so ask a factorisation."""
        enclosure, function = self.enclosure, self.function
        if lowest < -noise and not self._semidefinite:
            raise function.undefined(lowest)
        if function.name != "sqrt":
            if not self._is_definite():
                raise function.undefined(0)
        elif self.ends[0] < 0 and enclosure.can_factorize:
            if not enclosure.exceeds(1, -256 * ROUNDING * self.norm):
                raise InputError("sqrt is undefined on the spectrum of A, which is indefinite")
            self._semidefinite = True

    @cached_property
    def null_parts(self) -> np.ndarray | None:
        """The connected part of each node, if A is a graph's Laplacian with no rounding in it."""
        matrix = self.pencil.A.matrix
        if matrix is None or (matrix @ np.ones(self.pencil.size)).any():
            return None
        graph = sp.csr_array(matrix)
        multiples = graph.data * 2.0 ** (24 - math.frexp(self.pencil.A.largest_entry or 1)[1])
        if not self.pencil.is_hermitian or (multiples != multiples.round()).any():
            return None
        return connected_components(graph != 0, directed=False)[1]

    def upload(self, rows: np.ndarray) -> Array:
        """Return a host block on the device, in the method's type."""
        return self.backend.to_device(rows, self.choice.dtype)

    def result(
        self, value: Array, error: Any, relative: float, certified: bool, scale: float = 1.0
    ) -> Result:
        """Wrap an answer that was found `scale` times smaller, and warn if it misses `tol`."""
        xp, pencil = self.backend.xp, self.pencil
        if self.backend.scalar(xp.astype(xp.any(xp.isinf(value)), xp.float64)):
            raise InputError("the result overflows; scale the vectors, or A")
        if scale > 1 and (size := self.backend.scalar(xp.max(xp.abs(value)))) < _FAINT * scale:
            # What underflowed at unit size need not be negligible at the size of the vectors.
            error = error + UNDERFLOW * scale
            largest = error if isinstance(error, float) else self.backend.scalar(xp.max(error))
            # Beside a larger error, the zero comes from cancellation, and is already judged.
            if largest < _FAINT * scale:
                relative = max(relative, ratio(largest, size))
        if not (converged := bool(relative <= self.tol)):
            warn(
                f"the relative error may be {relative:.2g}, above tol={self.tol:g}: rounding, or "
                "the largest size of the space, was reached; raise tol, or choose other poles"
            )
        return pencil.result(value, error, converged, certified)

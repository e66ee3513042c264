"""An answer together with the evidence for it."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

from kryduce.errors import InputError

Array: TypeAlias = Any
"""An array of any library that follows the array API standard."""


class Marginal(NamedTuple):
    """A variable's values in rising order, and their probabilities along the last axis."""

    values: Any
    probabilities: Any


@dataclass(frozen=True, eq=False)
class Result:
    """A computed value, how wrong it can be, and what it cost.

    Attributes
    ----------
    value : array
        The answer, on the device that computed it. A sequence of times adds a leading axis.
    error : float or array
        The absolute error: one number per value, or per time for vectors.
    certified : bool
        True if `error` is a bound, False if it is an estimate.
    converged : bool
        Whether the tolerance was met. If not, an `AccuracyWarning` was issued.
    products, factorizations : int
        The products with the large matrix, and its factorisations, that the call made.
    norm : float
        The norm in which the error of a vector is measured: 1 for a distribution, otherwise 2, or
        infinity for values from every state.
    axes : object or None
        For a chain, the times and the states' names and variables.
    """

    value: Array
    error: Array
    certified: bool
    converged: bool
    products: int = 0
    factorizations: int = 0
    norm: float = 2
    axes: Any = None

    @property
    def absolute_error(self) -> Array:
        """The same as `error`."""
        return self.error

    @property
    def relative_error(self) -> Array:
        """`error` over the size of `value`. For a value of zero it is infinite, unless exact."""
        with _namespace(self.value) as xp:
            size = xp.abs(xp.asarray(self.value))
            size = xp.astype(size, xp.float64)
            if axes := tuple(range(len(_shape(self.error)), size.ndim)):
                # Scaled first, so that squares neither overflow nor vanish.
                scale = xp.max(size, axis=axes, keepdims=True) + sys.float_info.min
                size = xp.linalg.vector_norm(size / scale, axis=axes, ord=self.norm)
                size = size * xp.reshape(scale, size.shape)
            error = xp.zeros_like(size) + self.error
            ratio = xp.where(error == 0, error, error / size)
            return ratio if _shape(self.error) else float(ratio)

    def labelled(self, chain: Any, times: Any = None, *, by_start: bool = False) -> Self:
        """Return this answer with a Chain's names and variables, and the times that were asked.

        Without times, it is about the long run. If `by_start`, its last axis runs over the starts.
        """
        return replace(self, axes=chain.axes(times, by_start), norm=math.inf if by_start else 1)

    def to_pandas(self) -> Any:
        """Return an answer about a chain as a pandas frame, with a row for each time.

        The columns are the states, and ``attrs["error"]`` lists each row's error. A scalar answer
        has the columns "value" and "error". The long run is at an infinite time.
        """
        return self._labels().to_pandas(self)

    def marginal(self, name: str) -> Marginal:
        """Return the distribution of a variable, a label or an expression, as NumPy arrays.

        `error` holds for it too, in the 1-norm. A sequence of times adds a leading axis to the
        probabilities.
        """
        return self._labels().marginal(self, name)

    def _labels(self) -> Any:
        if self.axes is None:
            raise InputError("only an answer about a Markov chain has states; use its .value")
        return self.axes

    def __float__(self) -> float:
        if _shape(self.value):
            raise TypeError(f"this result has shape {_shape(self.value)}; use its .value")
        return float(self.value)

    def __repr__(self) -> str:
        shape = _shape(self.value)
        value = f"<array of shape {shape}>" if shape else f"{complex(self.value):.12g}"
        error = f"{'<=' if self.certified else '~'} {rounded_up(_largest(self.error))}"
        status = "" if self.converged else ", NOT converged"
        work = f", {self.factorizations} factorizations" if self.factorizations else ""
        value = value.removesuffix("+0j")
        return f"Result({value}, error {error}{status}, {self.products} products{work})"


def rounded_up(bound: float) -> str:
    """Write an error with two digits, so that a printed bound is still one."""
    if float(f"{bound:.1e}") < bound:
        bound += 10 ** math.floor(math.log10(bound)) / 20
    return f"{bound:.1e}"


def _shape(value: Array) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def _largest(error: Array) -> float:
    if not _shape(error):
        return float(error)
    with _namespace(error) as xp:
        return float(xp.max(error)) if math.prod(error.shape) else 0.0


@contextmanager
def _namespace(array: Array) -> Iterator[Any]:
    """Give the array's namespace. CuPy computes only on the current device, so it is made that."""
    import array_api_compat as compat
    import numpy as np

    device = array.device if compat.is_cupy_array(array) else nullcontext()
    with device, np.errstate(all="ignore"):
        yield compat.array_namespace(array) if compat.is_array_api_obj(array) else np

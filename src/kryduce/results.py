"""An answer together with the evidence for it."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

Array: TypeAlias = Any
"""An array of any library that follows the array API standard."""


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
    """

    value: Array
    error: Array
    certified: bool
    converged: bool
    products: int = 0
    factorizations: int = 0

    def __float__(self) -> float:
        if _shape(self.value):
            raise TypeError(f"this result has shape {_shape(self.value)}; use its .value")
        return float(self.value)

    def __repr__(self) -> str:
        shape = _shape(self.value)
        value = f"<array of shape {shape}>" if shape else f"{complex(self.value):.12g}"
        error = f"{'<=' if self.certified else '~'} {_largest(self.error):.1e}"
        status = "" if self.converged else ", NOT converged"
        work = f", {self.factorizations} factorizations" if self.factorizations else ""
        value = value.removesuffix("+0j")
        return f"Result({value}, error {error}{status}, {self.products} products{work})"


def _shape(value: Array) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def _largest(error: Array) -> float:
    if not _shape(error):
        return float(error)
    from array_api_compat import array_namespace

    return float(array_namespace(error).max(error)) if math.prod(error.shape) else 0.0

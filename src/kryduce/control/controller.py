"""The optimal feedback that `lqr` returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kryduce.backends import Backend
from kryduce.dense.norms import frobenius
from kryduce.dense.pade import expm
from kryduce.errors import InputError
from kryduce.linalg.operator import host_numbers
from kryduce.results import Array


class ClosedLoop(NamedTuple):
    """A small closed loop on the host: ``u = -gain z``, ``z' = flow z``, ``z(0) = start``."""

    gain: np.ndarray
    flow: np.ndarray
    start: np.ndarray


class Controller:
    """The optimal feedback of `lqr`.

    Attributes
    ----------
    cost : float or None
        The least cost from `x0`; None if none was given.
    error, relative_error : float
        The estimated relative error of the gain and of the cost.
    absolute_error : float
        That of the cost; without `x0`, that of the gain, in the Frobenius norm.
    converged : bool
        Whether the tolerance was met, and the closed loop was found stable.
    order : int
        The size of the projected problem.
    products, factorizations : int
    """

    def __init__(
        self,
        backend: Backend,
        loop: ClosedLoop,
        lift: Callable[[np.ndarray], Array],
        *,
        cost: float | None,
        error: float,
        converged: bool,
        products: int,
        factorizations: int,
    ) -> None:
        self._backend, self._loop, self._lift = backend, loop, lift
        self.cost, self.error, self.converged = cost, error, converged
        self.order, self.products, self.factorizations = len(loop.flow), products, factorizations
        self._gain: Array = None

    @property
    def relative_error(self) -> float:
        """The same as `error`."""
        return self.error

    @property
    def absolute_error(self) -> float:
        """`error` times the cost; without one, times the norm of the gain."""
        if self.cost is not None:
            return self.error * self.cost
        return self.error * frobenius(self._backend, self.gain())

    def __repr__(self) -> str:
        cost = "" if self.cost is None else f", cost {self.cost:.12g}"
        status = "" if self.converged else ", NOT converged"
        return f"<Controller: order {self.order}{cost}, relative error ~ {self.error:.1e}{status}>"

    def gain(self) -> Array:
        """Return K, of shape (inputs, states), with ``u = -K x``. Lanczos makes a second pass."""
        backend = self._backend
        with backend.scope():
            if self._gain is None:
                self._gain = self._lift(self._loop.gain)
            return backend.xp.asarray(self._gain, copy=True)

    def control(self, times: Any) -> Array:
        """Return the optimal input from `x0`: shape (inputs,), or (times, inputs)."""
        if self.cost is None:
            raise InputError("the control over time needs a start; pass x0 to lqr")
        when = host_numbers("times", times)
        if when.ndim > 1 or when.dtype.kind == "c" or np.any(when < 0):
            raise InputError("times must be a number of 0 or more, or a flat sequence of them")
        backend = self._backend
        with backend.scope():
            gain, flow, start = (backend.to_device(part) for part in self._loop)
            inputs = backend.zeros((when.size, gain.shape[0]))
            for index, time in enumerate(when.ravel().tolist() if self.order else []):
                inputs[index, :] = -gain @ (expm(backend, time * flow) @ start)
            return inputs if when.ndim else inputs[0, :]

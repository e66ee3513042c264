"""Stepping a chain that is known only through its products."""

from typing import Any, Self

import numpy as np

from kryduce.backends.base import Backend
from kryduce.backends.stepper import LONGEST_RUN, Costs, Stepper
from kryduce.errors import InputError
from kryduce.linalg.operator import require_same_place, user_product
from kryduce.results import Array

# An operator's rows cannot be repaired, so their sums must be right to rounding.
_MASS_SLACK = 1e-14
_NORM_SLACK = 1e-11


class OperatorStepper(Stepper):
    """Steps by a user's function. Its entries cannot be seen, so its results are watched."""

    def __init__(self, backend: Backend, operator: Any, method: str) -> None:
        states = operator.shape[0]
        costs = Costs(product=10_000 + 10.0 * states, row=1.0 * states)
        super().__init__(backend, states, LONGEST_RUN // 2, costs)
        self._multiply = user_product(backend, operator, method, "given as the chain")
        self._watched = False

    @classmethod
    def checked(cls, backend: Backend, operator: Any, leaky: bool) -> Self:
        """Return the forward stepper, after probing that the operator is stochastic."""
        require_same_place(backend, operator, "the chain")
        stepper = cls(backend, operator, "rmatvec")
        probe = np.random.default_rng(0).uniform(0.5, 1.5, stepper.length)
        with backend.scope():
            image = stepper._step(backend.to_device(probe / probe.sum()))
            excess = backend.scalar(backend.total(image)) - 1
        if not np.isfinite(excess):
            raise InputError("the chain's operator returned NaN or infinity; correct its rmatvec")
        if excess > _MASS_SLACK or (excess < -_MASS_SLACK and not leaky):
            raise InputError(
                f"the chain's operator changes the total probability by {excess:.3g}. Its rows "
                "must sum to 1 (a generator's to 0) in float64; are matvec and rmatvec transposed?"
            )
        stepper._watched = True
        return stepper

    @classmethod
    def reverse(cls, backend: Backend, operator: Any) -> Self | None:
        """Return the stepper of the transpose, or None if the operator has no ``matvec``."""
        try:
            stepper = cls(backend, operator, "matvec")
            stepper._step(backend.zeros(stepper.length))
        except (InputError, TypeError):
            return None
        return stepper

    def _step(self, vector: Array) -> Array:
        return self._multiply(vector)

    def _power(self, vector: Array, count: int) -> Array:
        return self._watch(vector, super()._power(vector, count))

    def _weighted_sum(self, vector: Array, weights: np.ndarray) -> tuple[Array, Array]:
        total, last = super()._weighted_sum(vector, weights)
        return total, self._watch(vector, last)

    def _watch(self, vector: Array, product: Array) -> Array:
        """Refuse a product that is longer than its vector: the bound rests on that."""
        if self._watched:
            before = self.backend.norm1(vector)
            grown = self.backend.norm1(product) - (1 + 1e-6) * before
            if not self.backend.scalar(grown) <= _NORM_SLACK and np.isfinite(float(before)):
                raise InputError(
                    "the chain's operator enlarged a 1-norm or returned NaN: it has a negative or "
                    "invalid entry, or its rate is below the largest exit rate"
                )
        return product

"""A chain made ready to step on a back end."""

from functools import cached_property
from typing import Any

from kryduce.backends import Backend, resolve
from kryduce.backends.stepper import Stepper
from kryduce.errors import InputError
from kryduce.linalg.operator_stepper import OperatorStepper
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.conversion import as_reward, as_start
from kryduce.markov.uniformization.poisson_weights import PoissonWeights
from kryduce.results import Array

WORST_ERROR = 2 + 1e-14
"""No two distributions are further apart in the 1-norm, even with their rounding."""

# A rate above the largest exit rate gives every state a self-loop, which damps oscillation.
_RATE_MARGIN = 1.02
# Aggregation seldom takes more products than this, however long the horizon.
_USUAL_PRODUCTS = 2000


class UniformizedChain:
    """The steps of a chain, uniformised if need be, and the Poisson weights of its times.

    With `columns`, a step takes a column vector x to ``P @ x``, and errors are in the maximum norm.
    """

    def __init__(
        self,
        chain: Chain,
        p0: Any,
        backend: str | Backend | None,
        tol: float,
        columns: bool = False,
    ) -> None:
        self.chain, self.columns = chain, columns
        self.backend = resolve(backend, chain.home, p0)
        self.tol = tol
        rate = None if chain.kind == "dtmc" else chain.rate or _RATE_MARGIN * chain.exit_rate
        self.poisson = PoissonWeights(rate and max(rate, chain.exit_rate), tol)
        self._expected_products: float = _USUAL_PRODUCTS

    def expect(self, steps: int, aggregated: bool = True) -> None:
        """Say how far the chain will be followed, which decides what set-up is worth its cost."""
        self._expected_products = min(steps, _USUAL_PRODUCTS) if aggregated else steps

    def upgrade(self, steps: float) -> None:
        """Replace `forward` by a faster stepper, if so many plain steps repay setting one up."""
        if steps >= (old := self.forward).costs.upgrade[0]:
            self._expected_products = steps
            del self.forward
            self.forward.products = old.products

    @cached_property
    def forward(self) -> Stepper:
        """Takes a distribution one step on."""
        matrix = self._transition_matrix()
        if self.columns:
            return self._column_stepper(matrix)
        if self.chain.is_operator:
            return OperatorStepper.checked(self.backend, matrix, self.chain.leaky)
        return self.backend.stepper(matrix, self._expected_products)

    @cached_property
    def backward(self) -> Stepper | None:
        """Takes a reward one step back. None for an operator that has no ``matvec``."""
        matrix = self._transition_matrix()
        if self.chain.is_operator:
            return OperatorStepper.reverse(self.backend, matrix)
        return self.backend.stepper(matrix.T, 1)

    @property
    def products(self) -> int:
        """The products made so far, in either direction."""
        steppers = (vars(self).get(direction) for direction in ("forward", "backward"))
        return sum(stepper.products for stepper in steppers if stepper)

    def start(self, p0: Any) -> Array:
        """Return the distribution that `p0` stands for, on the device."""
        with self.backend.scope():
            return self.backend.to_device(as_start(self.chain, p0, self.backend))

    def reward(self, reward: Any) -> Array:
        """Return the vector that `reward` stands for, on the device."""
        with self.backend.scope():
            return self.backend.to_device(as_reward(self.chain, reward, self.backend))

    def tidy(self, vector: Array, fallback: Array) -> Array:
        """Clip and rescale an approximate distribution, or give `fallback` if nothing is left."""
        xp, zero = self.backend.xp, self.backend.zeros(())
        clipped = xp.where(vector > 0, vector, zero)
        mass = self.backend.total(clipped)
        mass = xp.maximum(mass, zero + 1) if self.chain.leaky else mass
        clipped /= mass
        return xp.where(xp.isfinite(mass) & (mass > 0), clipped, fallback)

    def _column_stepper(self, matrix: Any) -> Stepper:
        stepper: Stepper | None
        if self.chain.is_operator:
            OperatorStepper.checked(self.backend, matrix, self.chain.leaky)
            if (stepper := OperatorStepper.reverse(self.backend, matrix)) is None:
                raise InputError("a question from every state needs the operator's matvec, P @ x")
        else:
            stepper = self.backend.stepper(matrix.T, self._expected_products)
        # A 1-norm averages rounding over the entries, but a maximum norm meets the worst of them.
        stepper.max_norm, stepper.depth = True, 3 * stepper.depth
        return stepper

    def _transition_matrix(self) -> Any:
        return self.chain.uniformized(self.poisson.rate or None).matrix_for(self.backend)

"""The small model that `aggregate` returns, and the questions that it answers."""

import math
import os
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from kryduce import archive, checks
from kryduce.archive import Archive
from kryduce.backends import Backend
from kryduce.backends.cpu.backend import NumpyBackend
from kryduce.errors import warn
from kryduce.markov.aggregation import storage
from kryduce.markov.aggregation.growth import Check
from kryduce.markov.aggregation.mixing import Mixing, bounds_at, find_mixing
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.aggregation.stationary_criterion import estimate_stationary
from kryduce.markov.long_run.effort import Effort
from kryduce.markov.long_run.questions import steady_state
from kryduce.markov.uniformization.poisson_weights import WeightBlock
from kryduce.markov.uniformization.rewards import Reward, gather_answers
from kryduce.markov.uniformization.uniformized_chain import WORST_ERROR, UniformizedChain
from kryduce.progress import Progress
from kryduce.results import Array, Result

_REWARDS_KEPT = 4


class Aggregation:
    """A small model of a Markov chain from one start, with a bound on its error at any time.

    Step ``a * stride + b`` is approximated by ``pi0 @ H**a @ Q @ P**b``. Make one with `aggregate`.

    Attributes
    ----------
    size, stride : int
        The rows of `Q`, and the power of P that `H` stands for.
    horizon : int or float
        The time that was asked for, or else the time up to which the bound is within `tol`. It is
        infinite for a model that is certified for all time.
    tol : float
        The tolerance. A query whose bound exceeds it warns.
    converged : bool
        Whether the stopping criterion was met.
    products : int
        The products with the chain's matrix that building took.
    history : list of Check
        The size, stride, products and error at each test of convergence.
    chain : Chain
        The chain itself.
    """

    def __init__(
        self,
        uniformized: UniformizedChain,
        projection: Projection,
        horizon: float,
        converged: bool,
        products: int,
        history: list[Check],
    ) -> None:
        self._uniformized, self._projection = uniformized, projection
        self._backend, self._poisson = uniformized.backend, uniformized.poisson
        self.chain, self.tol = uniformized.chain, uniformized.tol
        self.size, self.stride = projection.basis.size, projection.stride
        self.horizon, self.converged = horizon, converged
        self.products, self.history = products, history
        self._rewards: list[tuple[Array, Reward, Array]] = []
        self._mixing: Mixing | None = None

    def __repr__(self) -> str:
        status = "within" if self.converged else "NOT converged to"
        return (
            f"<Aggregation: {self.chain.states} states to {self.size}, stride {self.stride}, "
            f"{status} {self.tol:g} up to time {self.horizon:g}>"
        )

    @property
    def H(self) -> Array:
        """The step matrix of the small model, of shape (size, size), on the device."""
        return self._projection.powers.square(0)

    @property
    def Q(self) -> Array:
        """The orthonormal basis, of shape (size, states), on the device."""
        with self._backend.scope():
            return self._projection.basis.matrix()

    @property
    def pi0(self) -> Array:
        """The start of the small model, on the device."""
        return self._projection.start

    def distribution(self, times: Any, raw: bool = False) -> Array:
        """Return the distribution at each time.

        Parameters
        ----------
        times : number or sequence
            Step counts, or real times for a continuous-time chain, in any order.
        raw : bool
            Skip clipping negative entries and rescaling to mass 1.

        Returns
        -------
        array
            One entry per state, on the device. A sequence of times adds a leading axis.

        Warns
        -----
        AccuracyWarning
            If `error_bound` exceeds `tol` at any of the times.
        """
        times, single = self._poisson.parse(times)
        with self._projection.stepper.scope():
            self._backend.require_vectors(
                2 * len(times), self.chain.states, f"{len(times)} distributions", "ask for fewer"
            )
            bounds = self._bounds(times)
            found = (self._answer(time, False, self._projection.vector) for time in times)
            vectors = [
                vector if raw else self._uniformized.tidy(vector, self._start) for vector in found
            ]
            self._meets_tolerance(times, bounds)
            return gather_answers(self._backend, vectors, bounds, single, (self.chain.states,))[0]

    def error_bound(self, times: Any, raw: bool = False) -> Any:
        """Bound the 1-norm error of `distribution` at each time, at no cost of size n.

        Two distributions differ by at most 2, so the bound stops there unless `raw` is set.

        Returns
        -------
        float or array
            An array on the device for a sequence of times.
        """
        times, single = self._poisson.parse(times)
        with self._projection.stepper.scope():
            bounds = self._bounds(times, raw=raw)
            return bounds[0] if single else self._backend.to_device(np.array(bounds, np.float64))

    def expectation(self, reward: Any, times: Any) -> Result:
        """Return the expected reward at each time, with a bound on its error.

        The reward is projected once; after that a further time costs nothing of size n.

        Parameters
        ----------
        reward : array or str
            One value per state, or the name of a reward or of a label.
        times : number or sequence

        Returns
        -------
        Result
            It has converged if the distribution behind it is within `tol`.
        """
        return self._measure(reward, times, cumulative=False)

    def cumulative(self, reward: Any, times: Any) -> Result:
        """Return the expected reward gathered before each time, with a bound on its error.

        In discrete time that is the sum over steps 0 to k - 1; in continuous time, the integral.
        The tolerance is relative to the time times the largest reward. See `expectation`.
        """
        return self._measure(reward, times, cumulative=True)

    def stationary(self) -> Result:
        """Return the long-run distribution; for a periodic or reducible chain, its average from p0.

        Returns
        -------
        Result
            That of `steady_state`, with a bound in the 1-norm. An operator cannot give its graph,
            so for one the error is the residual ``|p P - p|_1``, which is no bound: on a slowly
            mixing chain the true error can be much larger.
        """
        if self.chain.is_operator:
            return estimate_stationary(self._uniformized, self._projection)
        with self._backend.scope():
            start = self._backend.to_host(self._start)
        return steady_state(self.chain, start, tol=self.tol, backend=self._backend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its chain to one ``.npz`` file, atomically, for `kryduce.load`."""
        archive.write(path, self._archive())

    @classmethod
    def from_archive(cls, stored: Archive, backend: Backend) -> Self:
        """Rebuild a model from what `save` wrote."""
        header = stored.header
        uniformized = UniformizedChain(
            storage.unpack_chain(stored),
            None,
            backend,
            checks.positive_number("tol", header["tol"]),
        )
        uniformized.poisson.rate = header["steps_per_time"]
        uniformized.expect(header["stride"])
        history = [Check(*check) for check in header["history"]]
        projection = storage.unpack_projection(stored, uniformized)
        model = cls(
            uniformized,
            projection,
            header["horizon"],
            header["converged"],
            header["products"],
            history,
        )
        model._mixing = storage.unpack_mixing(stored, backend)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return Aggregation.from_archive, (self._archive(), NumpyBackend())

    def _archive(self) -> Archive:
        self._backend.require_whole("saving")
        header = {
            name: getattr(self, name)
            for name in ("tol", "horizon", "converged", "products", "history")
        }
        with self._backend.scope():
            return storage.pack(
                self.chain,
                self._projection,
                self._mixing,
                {**header, "steps_per_time": self._poisson.rate},
            )

    @cached_property
    def _start(self) -> Array:
        return self._backend.xp.abs(self._projection.basis.combine(self.pi0))

    def _settle(self, start: Array, progress: Progress) -> bool:
        """Extend the model to all time by the steady state. Return whether that meets `tol`."""
        effort = Effort(self._backend, progress=progress)
        self._mixing, bound = find_mixing(
            self._uniformized, self._projection, start, self.horizon, effort
        )
        self.products = self._uniformized.products + effort.products
        if bound <= self.tol:
            self.horizon = math.inf
        return bound <= self.tol

    def _mixed_bound(self) -> float:
        return self._bounds([math.inf])[0]

    def _mixing_at(self, time: Any) -> Mixing | None:
        """Return the mixing, unless the small model answers for this time in any case."""
        return self._mixing if time > self.horizon or math.isinf(self.horizon) else None

    def _answer(
        self,
        time: Any,
        cumulative: bool,
        weigh: Callable[[list[WeightBlock]], Array],
        observe: Callable[[Array], Array] = lambda vector: vector,
    ) -> Array:
        """Return what is observed at a time, or on average up to it. `weigh` asks the model."""

        def early(time: Any) -> Array:
            return weigh(self._poisson.weights(time, cumulative).blocks)

        mixing = self._mixing_at(time)
        return mixing.answer(time, cumulative, early, observe) if mixing else early(time)

    def _bounds(self, times: list, raw: bool = False, measured: bool = False) -> list[float]:
        """Bound the errors of the distributions; if `measured`, as a reward sees them."""

        def measuring(last: int) -> int:
            return measured and self._projection.measuring_steps(last, self._uniformized.backward)

        mixings = [self._mixing_at(time) for time in times]
        bounds = bounds_at(times, mixings, self._poisson, self._projection, measuring)
        return bounds if raw else [min(bound, WORST_ERROR) for bound in bounds]

    def _meets_tolerance(self, times: list, bounds: list[float]) -> bool:
        if max(bounds, default=0) <= self.tol:
            return True
        bound, time = max(zip(bounds, times, strict=True))
        warn(
            f"the error bound at time {time:g} is {bound:.2g}, above tol={self.tol:g}; "
            f"aggregate again with horizon={time:g}, a larger size or a larger tol"
        )
        return False

    def _measure(self, reward: Any, asked: Any, cumulative: bool) -> Result:
        times, single = self._poisson.parse(asked)
        values, errors = [], []
        with self._projection.stepper.scope():
            before = self._uniformized.products
            reward, table = self._project_reward(self._uniformized.reward(reward))
            weigh = partial(self._projection.measure, table=table)
            converged = self._meets_tolerance(times, self._bounds(times))
            for time, bound in zip(times, self._bounds(times, measured=True), strict=True):
                measured = self._answer(time, cumulative, weigh, reward.measure)
                value, error = reward.value(measured, bound)
                values.append(value * float(time) if cumulative else value)
                errors.append(error * time if cumulative else error)
            value, error = gather_answers(self._backend, values, errors, single, ())
        products = self._uniformized.products - before
        return Result(value, error, True, converged, products).labelled(self.chain, asked)

    def _project_reward(self, per_state: Array) -> tuple[Reward, Array]:
        """Return a reward and its table. The last few are kept, as users ask of them again."""
        backend, kept = self._backend, self._rewards
        changes = backend.scalars([backend.norm1(known - per_state) for known, _, _ in kept])
        if 0 in changes:
            return kept[changes.index(0)][1:]
        reward = Reward(backend, per_state, self.chain.leaky)
        table = self._projection.reward_table(reward, self._uniformized.backward)
        self._rewards = [(per_state, reward, table), *kept[: _REWARDS_KEPT - 1]]
        return reward, table

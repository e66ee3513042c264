"""The two rational methods: which of them fit a problem, and what they cost."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kryduce.backends.memory import host_memory
from kryduce.markov.chains.chain import Chain
from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.rational.doubling import Observe, Sample
from kryduce.markov.finite_time.rational.entrywise import EntrywiseMarch
from kryduce.markov.finite_time.rational.march import FIRST_STEPS, RATIO, TIMES_AT_ONCE, March
from kryduce.markov.finite_time.rational.periods import Phases
from kryduce.markov.finite_time.rational.resolvent import Resolvent
from kryduce.markov.finite_time.rational.squaring import Squaring
from kryduce.markov.long_run.elimination import Elimination, Forecast
from kryduce.markov.long_run.rates import rates_of
from kryduce.markov.uniformization.plain_stepping import OUT_OF_PRODUCTS
from kryduce.markov.uniformization.question import Budget
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.progress import Progress
from kryduce.results import Array

# Solves in a usual window, and the most that are made unless max_products allows more.
_USUAL_SOLVES, _PATIENCE = 35, 40_000
# The long vectors beside a basis, and the fewest rows with which a window is tried.
_WORK_VECTORS, _LEAST_ROWS = 20, 12
# Squaring cannot fail, so it is preferred until it costs this many times as much.
_PREFERENCE = 2
# Windows with a relative error in each entry are usually this many times as many.
_ENTRYWISE = 4
_OSCILLATES = (
    "the chain oscillates or drifts for too long; allow more solves with max_products, "
    "or the memory to square its matrix"
)


def without_leak(problem: Problem) -> Problem:
    """Return the problem on the host, with lost mass sent to an added last state of reward 0."""
    chain, backend = problem.chain, problem.backend

    def padded(vector: Array) -> Array:
        if vector is not None and not isinstance(vector, np.ndarray):
            with backend.scope():
                vector = backend.to_host(vector)
        return None if vector is None else np.append(vector, [0.0] * chain.leaky)

    problem = replace(problem, initial=padded(problem.initial), reward=padded(problem.reward))
    if not chain.leaky:
        return problem
    rates, discrete = rates_of(chain), chain.kind == "dtmc"
    lost = sp.csr_array(rates.leak.astype(np.float64)[:, None])
    blocks = [[chain.matrix if discrete else rates.moves, lost], [None, sp.eye_array(1)]]
    return replace(problem, chain=Chain(sp.block_array(blocks, format="csr"), kind=chain.kind))


class Windows:
    """The plan for shift-and-invert windows on a chain that loses no mass.

    Attributes
    ----------
    products, factorizations : int
        The work so far. Solves count as products.
    cause : str
        Why the last time was not reached, if it was not.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._phases = Phases(problem.chain, problem.times[-1])
        self._rates = rates_of(self._phases.chain)
        self._plan = Elimination(self._rates.moves, min(options.memory, host_memory()))
        states, steps = problem.chain.states, problem.steps / self._phases.period
        vectors = min(options.memory, problem.backend.free_memory()) / (16 * states)
        held = 2 * min(len(problem.times), TIMES_AT_ONCE) + problem.vectors_returned
        self._rows = int((vectors - _WORK_VECTORS - held) / 2)
        self._count = math.ceil(math.log(min(max(steps / FIRST_STEPS, 1), 1e308), RATIO))
        self._count *= 1 if options.rtol is None else _ENTRYWISE
        self.products, self.factorizations, self.cause = 0, 0, ""
        self.most_solves: float = _PATIENCE

    def cost(self, limit: float, guess: bool = False) -> float:
        """Return nominal nanoseconds; infinity if they pass `limit`, or memory is too small."""
        if self._rows < _LEAST_ROWS:
            return math.inf
        forecast: Forecast | None = Forecast(0.0, 0.0)
        if self._count:
            forecast = self._plan.guess() if guess else self._plan.forecast(limit / self._count)
        if forecast is None:
            return math.inf
        self.solve_cost = 1.5e5 + 1.5 * forecast.entries + 60 * self._rates.states
        window = forecast.cost + _USUAL_SOLVES * self.solve_cost + 3e6
        return 2 * FIRST_STEPS * self._problem.step_cost + self._count * window

    def run(
        self, start: np.ndarray, observe: Observe, tol: float, depth: float = 0.0
    ) -> list[Sample]:
        """Return what is observed at each time, from a distribution or else from a column.

        With a `depth`, errors are relative, for entries down to exp(-depth) of the largest.
        """
        problem, backend = self._problem, self._problem.backend
        columns = problem.initial is None
        uniformized = UniformizedChain(self._phases.chain, None, backend, tol, columns)
        uniformized.expect(4 * FIRST_STEPS)
        resolvent = Resolvent(backend, self._rates, self._plan, columns)
        self.products += self._phases.products(problem)
        products, cause = max(self._options.products - self.products, 0), OUT_OF_PRODUCTS
        if products == math.inf:
            stepping = 8 * FIRST_STEPS * (2 + len(problem.times) // TIMES_AT_ONCE)
            products, cause = self.most_solves + stepping, _OSCILLATES
        progress = Progress(self._options.progress, "transient", unit="windows")
        with uniformized.forward.scope(), progress:
            budget = Budget(self._rows, products, progress)
            march = (EntrywiseMarch if depth else March)(uniformized, resolvent, budget)
            march.depth = depth
            samples = self._phases.samples(problem, march, backend.to_device(start))
            found = [
                Sample(observe(average if problem.cumulative else vector), None, error)
                for vector, average, error in samples
            ]
        self.products += march.products
        self.factorizations += resolvent.factorizations
        self.cause = cause if march.gave_up else ""
        return found


def rational_routes(problem: Problem, options: Options, limit: float) -> list[Squaring | Windows]:
    """Return the methods that fit the memory and cost at most `limit`, in the order to try them."""
    squaring = Squaring(problem, options)
    squares = squaring.cost < limit
    limit = squaring.cost / _PREFERENCE if squares else limit
    # No window costs less than its calls on small matrices.
    if limit > 2e7:
        windows = Windows(problem, options)
        if windows.cost(limit) < limit:
            if squares:
                windows.most_solves = min(squaring.cost / windows.solve_cost, _PATIENCE)
            return [windows, squaring] if squares else [windows]
    return [squaring] if squares else []

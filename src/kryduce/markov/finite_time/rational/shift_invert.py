"""Planning and running shift-and-invert windows for a problem."""

import math

import numpy as np

from kryduce.backends.memory import host_memory
from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.rational.doubling import Observe, Sample
from kryduce.markov.finite_time.rational.entrywise import EntrywiseMarch
from kryduce.markov.finite_time.rational.march import FIRST_STEPS, RATIO, TIMES_AT_ONCE, March
from kryduce.markov.finite_time.rational.periods import Phases
from kryduce.markov.finite_time.rational.resolvent import Resolvent, suits_lu
from kryduce.markov.long_run.elimination import Elimination, Forecast
from kryduce.markov.long_run.rates import rates_of
from kryduce.markov.uniformization.plain_stepping import OUT_OF_PRODUCTS
from kryduce.markov.uniformization.question import Budget
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.progress import Progress

# Solves in a usual window, and the most that are made unless max_products allows more.
_USUAL_SOLVES, _PATIENCE = 35, 40_000
# The long vectors beside a basis, and the fewest rows with which a window is tried.
_WORK_VECTORS, _LEAST_ROWS = 20, 12
# Windows with a relative error in each entry are usually this many times as many.
_ENTRYWISE = 4
# Nominal nanoseconds of an ordinary LU.
_LU_PER_ENTRY = 30
_OSCILLATES = (
    "the chain oscillates or drifts for too long; allow more solves with max_products, "
    "or the memory to square its matrix"
)


class Windows:
    """The plan for shift-and-invert windows on a chain that loses no mass.

    Attributes
    ----------
    products, factorizations : int
        The work of the last run, in which solves count as products; before one, the least.
    cause : str
        Why the last time was not reached, if it was not.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._phases = Phases(problem.chain, problem.times[-1])
        self._rates = rates_of(self._phases.chain)
        states, steps = problem.chain.states, problem.steps / self._phases.period
        vectors = min(options.memory, problem.backend.free_memory()) / (16 * states)
        held = 2 * min(len(problem.times), TIMES_AT_ONCE) + problem.vectors_returned
        self._rows = int((vectors - _WORK_VECTORS - held) / 2)
        self._count = math.ceil(math.log(min(max(steps / FIRST_STEPS, 1), 1e308), RATIO))
        self._count *= 1 if options.rtol is None else _ENTRYWISE
        memory = min(options.memory, host_memory())
        self._plan = Elimination(self._rates.moves, memory, uses=max(self._count, 1))
        self.products, self.factorizations, self.cause = self._phases.products(problem), 0, ""
        self._most_solves: float = _PATIENCE

    def cost(self, limit: float, guess: bool = False) -> float:
        """Return nominal nanoseconds; infinity if they pass `limit`, or memory is too small."""
        if self._rows < _LEAST_ROWS:
            return math.inf
        forecast: Forecast | None = Forecast(0.0, 0.0)
        tol = self._options.rtol or self._options.tol
        if self._count and suits_lu(self._rates, self._problem.steps, tol / 2):
            entries = min(self._plan.guess().entries, 50.0 * self._rates.moves.nnz)
            forecast = Forecast(entries, 1e6 + _LU_PER_ENTRY * entries)
        elif self._count:
            forecast = self._plan.guess() if guess else self._plan.forecast(limit / self._count)
        if forecast is None:
            return math.inf
        self._solve_cost = 1.5e5 + 1.5 * forecast.entries + 60 * self._rates.states
        window = forecast.cost + _USUAL_SOLVES * self._solve_cost + 3e6
        return 2 * FIRST_STEPS * self._problem.step_cost + self._count * window

    def give_up_after(self, cost: float) -> None:
        """Make no more solves than take this many nominal nanoseconds."""
        self._most_solves = min(cost // self._solve_cost, _PATIENCE)

    def run(
        self, start: np.ndarray, observe: Observe, goal: Options, depth: float = 0.0
    ) -> list[Sample]:
        """Return what is observed at each time, from a distribution or else from a column.

        `goal` gives the tolerance and the products. With a `depth`, errors are relative, for
        entries down to exp(-depth) of the largest.
        """
        problem, backend = self._problem, self._problem.backend
        columns = problem.initial is None
        uniformized = UniformizedChain(self._phases.chain, None, backend, goal.tol, columns)
        uniformized.expect(4 * FIRST_STEPS)
        resolvent = Resolvent(uniformized, self._rates, self._plan)
        phase_steps = self._phases.products(problem)
        products, cause = max(goal.products - phase_steps, 0), OUT_OF_PRODUCTS
        if products == math.inf:
            stepping = 8 * FIRST_STEPS * (2 + len(problem.times) // TIMES_AT_ONCE)
            products, cause = self._most_solves + stepping, _OSCILLATES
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
        self.products = march.products + phase_steps
        self.factorizations = resolvent.factorizations
        self.cause = cause if march.gave_up else ""
        return found

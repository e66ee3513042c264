"""Solving a problem on the uniformised chain: by aggregation, Krylov steps or plain steps."""

import math

from kryduce.errors import InputError
from kryduce.markov.aggregation.all_time import answer_after_mixing
from kryduce.markov.aggregation.growth import LEAST_ROWS, Stop, rows_in_memory
from kryduce.markov.finite_time.philippe_sidje import integrate
from kryduce.markov.finite_time.problem import Options, Problem, Solution
from kryduce.markov.finite_time.restarts import Restarts
from kryduce.markov.uniformization.plain_stepping import step_plainly
from kryduce.markov.uniformization.question import Answers, Budget, Checkpoint, Question
from kryduce.markov.uniformization.rewards import Reward
from kryduce.markov.uniformization.uniformized_chain import WORST_ERROR, UniformizedChain
from kryduce.progress import SILENT, Progress

# The long vectors that stepping holds, and that a subspace holds beside its basis.
_STEPPING_VECTORS, _WORK_VECTORS = 8, 14
# Past this many steps, stepping is no way out, so compression gets only so many products.
MOST_STEPPING, _PATIENCE = 2**32, 2**23
# The share of the truncation error that plain stepping aims to spend on dropping mass.
_DROPPING = 0.05


def pose(problem: Problem, tol: float) -> Question:
    """Return the question to the uniformised chain that answers a problem."""
    backend, columns = problem.backend, problem.initial is None
    # A reward's error is allowed half its range, and a scaled reward may span the whole.
    uniformized = UniformizedChain(problem.chain, None, backend, tol / (1 + columns), columns)
    with backend.scope():
        reward = None
        if problem.reward is not None:
            reward = Reward(backend, problem.reward, problem.chain.leaky)
        start = reward.probes[0, :] if reward and columns else backend.to_device(problem.initial)
    return Question(uniformized, start, problem.times, reward, problem.cumulative)


def solve_uniformized(problem: Problem, options: Options) -> Solution:
    """Solve a problem whose times are distinct and rising."""
    question, times, method = pose(problem, options.tol), problem.times, options.method
    uniformized, reward, share = question.uniformized, question.reward, options.truncation_share
    last, products = uniformized.poisson.right_truncation(times[-1])[0], options.products
    if last > MOST_STEPPING and products == math.inf:
        if method == "uniformization":
            raise too_many_steps(times[-1], last)
        products = max(_PATIENCE - options.spent, _PATIENCE // 2)
    uniformized.expect(int(min(last, products)), aggregated=method in ("auto", "aggregation"))
    if reward:
        # Where it costs little, the reward itself is held to the tolerance too.
        share /= max(reward.half_range * (times[-1] if problem.cumulative else 1), 1)
    with uniformized.forward.scope(), Progress(options.progress, "transient", last, "steps") as bar:
        rows = spare_rows(uniformized, options, problem.vectors_returned)
        budget = Budget(rows, products, bar, _DROPPING * share * options.tol)
        return finish(question, _run(question, budget, method, share))


def solve_after_mixing(problem: Problem, options: Options) -> Solution | None:
    """Answer late times from the steady state, if the chain is shown to have mixed by then."""
    if problem.initial is None:
        return None
    question = pose(problem, options.tol)
    uniformized = question.uniformized
    with uniformized.forward.scope():
        rows = spare_rows(uniformized, options, problem.vectors_returned)
        products = _PATIENCE // 2 if options.products == math.inf else options.products
        if answers := answer_after_mixing(question, Budget(rows, products, SILENT)):
            return finish(question, answers)
    return Solution([], [], "not mixed", products=uniformized.products, bound=math.nan)


def too_many_steps(time: float, steps: float) -> InputError:
    """Return the refusal of plain stepping."""
    return InputError(
        f"time {time:g} is {steps:.3g} steps away or more, too many to take one by "
        "one; use method='auto', or allow them with max_products"
    )


def finish(question: Question, answers: Answers) -> Solution:
    """Turn sums into the values and errors that the user gets."""
    uniformized, reward, values, errors = question.uniformized, question.reward, [], []
    for index, time in enumerate(question.times):
        total, bound = answers.sums.pop(index), answers.errors[index]
        if reward:
            value, error = (reward.value if question.measured else reward.from_every_state)(
                total, bound
            )
        else:
            value, error = uniformized.tidy(total, question.start), min(bound, WORST_ERROR)
        values.append(value * float(time) if question.cumulative else value)
        errors.append(error * time if question.cumulative else error)
    worst, index = max((error, index) for index, error in answers.errors.items())
    worst, tol = (size * (1 + uniformized.columns) for size in (worst, uniformized.tol))
    shortfall = (worst > tol) * (
        f"the error at time {question.times[index]:g} is up to {min(worst, WORST_ERROR):.2g}, "
        f"above tol={tol:g}: {answers.cause or Stop.ROUNDING.value}"
    )
    return Solution(values, errors, shortfall, answers.certified, uniformized.products, 0, worst)


def spare_rows(uniformized: UniformizedChain, options: Options, answers: int) -> int:
    """Return the long vectors that are left for a basis, or refuse a memory that is too small."""
    vector_bytes, memory = 8 * uniformized.forward.longest, options.memory
    can_step = options.method in ("auto", "uniformization")
    needed = (_STEPPING_VECTORS if can_step else _WORK_VECTORS + 2 * LEAST_ROWS) + answers
    available = uniformized.backend.free_memory()
    if needed * vector_bytes > min(memory, available):
        limit = "max_memory" if memory < available else "the memory at hand"
        raise InputError(
            f"this needs at least {needed * vector_bytes} bytes, but {limit} is "
            f"{min(memory, available):.0f}; allow more memory, or ask for fewer times or a reward"
        )
    rows = min(memory / vector_bytes - _WORK_VECTORS - answers, rows_in_memory(uniformized.forward))
    return max(int(rows), 0)


def _run(question: Question, budget: Budget, method: str, truncation_share: float) -> Answers:
    uniformized, reward = question.uniformized, question.reward
    if uniformized.columns and reward and reward.low == reward.high:
        answers = Answers()  # the scaled reward is zero, and spans no subspace
        for index in range(len(question.times)):
            answers.add(index, question.start, 0.0)
        return answers
    continuous = uniformized.chain.kind == "ctmc"
    least_products = 32 * len(question.times) if question.cumulative else LEAST_ROWS + 1
    if method == "krylov" and continuous and budget.products >= least_products:
        return integrate(question, budget)
    if method == "uniformization":
        return step_plainly(question, budget, Checkpoint(question.start))
    return Restarts(question, budget, method, truncation_share).run()

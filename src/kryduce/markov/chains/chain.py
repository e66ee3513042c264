"""A checked Markov chain, with its start, labels and rewards."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from kryduce import checks
from kryduce.backends.cpu.backend import NumpyBackend
from kryduce.backends.registry import follow
from kryduce.backends.transfer import host_array
from kryduce.errors import InputError
from kryduce.linalg.graphs import is_graph
from kryduce.markov.chains import frames, meaning, on_device, on_host, validation
from kryduce.markov.chains.axes import Axes
from kryduce.markov.chains.names import require_one_each
from kryduce.markov.chains.states import NameIndex, States
from kryduce.markov.chains.stormpy_model import read_stormpy
from kryduce.markov.chains.uniformized_operator import UniformizedOperator
from kryduce.markov.chains.validation import KINDS
from kryduce.markov.chains.vectors import reward_structure, state_vector

# A rate typed as 30.01 may lie a rounding error below the exit rate that it means.
_RATE_SLACK = 1e-12


class Chain:
    """A Markov chain in discrete or continuous time.

    The matrix is checked and copied once, here; routines that are given a Chain skip that work.

    Parameters
    ----------
    matrix : array, sparse matrix, LinearOperator, pandas frame or networkx graph
        Entry (i, j) is the probability or the rate of moving from state i to state j. Rows within
        1e-5 of their due sum are repaired. An operator needs ``rmatvec`` and `kind`. A frame is
        square and matched by its labels, or has columns of from, to and value.
    kind : {"dtmc", "ctmc"}, optional
        By default, rows that sum to 1 or 100 mean "dtmc", and rows that sum to 0 mean "ctmc".
        With "ctmc", a matrix that has no negative diagonal entry holds rates: its self-loops are
        ignored and its diagonal is rebuilt.
    initial : int, str, array, mapping or Series, optional
        The start: a state or a distribution. A mapping or a Series is matched by name.
    labels : mapping, optional
        Names for sets of states, each a boolean mask, a list of states or an expression.
    rewards : mapping, optional
        Names for vectors with one value per state, or for expressions.
    leaky : bool
        Accept rows that lose mass, as in a truncated master equation. Answers are not rescaled.
    rate : float, optional
        The uniformisation rate, at least the largest exit rate. A generator given as an operator
        needs it.
    names : sequence of str, optional
        A name for each state. A name can then stand for its state as a start or a target.
    variables : mapping, optional
        Names for the components of a state, each a vector with one value per state.
    normalize : bool
        Divide each row by its sum, as for counts or for probabilities that were rounded.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array or LinearOperator
        The transition matrix or the generator. One that came on a GPU stays there, and is
        downloaded when this is first read.
    states : int
        The number of states.
    self_loops : numpy.ndarray or None
        In continuous time, the rates of the self-loops that were given, if any. They do not move
        the chain, but they count as transitions when the next state is asked for.
    formulas : mapping
        The constants and formulas of the model that it was built from, for expressions to use.
    kind, initial, labels, rewards, leaky, rate, names, variables
        As above, with `initial` as a vector and `labels` as masks.

    Raises
    ------
    InputError
        If the matrix is not that of a Markov chain. The message names the row or the entry.
    """

    self_loops: np.ndarray | None = None
    formulas: Mapping[str, Any] = {}
    _resident: Any = None
    _keys: list[Hashable] | None = None
    _are_nodes = False
    _index: NameIndex | None = None
    _on_transitions: frozenset[str] = frozenset()

    def __init__(
        self,
        matrix: Any,
        *,
        kind: str | None = None,
        initial: Any = None,
        labels: Mapping[str, Any] | None = None,
        rewards: Mapping[str, Any] | None = None,
        leaky: bool = False,
        rate: float | None = None,
        names: Sequence[str] | None = None,
        variables: Mapping[str, Any] | None = None,
        normalize: bool = False,
    ) -> None:
        if isinstance(matrix, Chain):
            raise InputError("the matrix is already a Chain; pass its .matrix")
        if kind is not None:
            checks.one_of("kind", kind, KINDS)
        self.leaky = bool(leaky)
        self.rate = None if rate is None else checks.positive_number("rate", rate)
        # The back end that routines follow when none is named.
        self.home = follow(matrix, initial)
        if not isinstance(names, Iterable | None):
            raise InputError(f"names must list a name for each state, not {names!r}")
        self.names = None if names is None else [str(name) for name in names]
        if table := frames.read_labelled(matrix, normalize):
            self._are_nodes, matrix = is_graph(matrix), table.matrix
            if names is None and table.keys:
                self._keys, self.names = table.keys, list(map(frames.text_of, table.keys))
            if leaky:
                matrix = meaning.with_absorbing(matrix, kind, table.absorbing)
            elif len(self.names or ()) in (0, matrix.shape[0]):
                matrix, kind, normalize = meaning.as_meant(
                    matrix, kind, normalize, table.meaning, self.names, table.absorbing
                )
        self._check(matrix, kind, normalize)

        # Labels may be expressions over the variables, and rewards over both.
        self.variables: dict[str, np.ndarray] = {}
        self.labels: dict[str, np.ndarray] = {}
        self.rewards: dict[str, np.ndarray] = {}
        known = self._known()
        for title, given, read in (
            ("variables", variables, known.variable),
            ("labels", labels, known.mask),
            ("rewards", rewards, known.reward),
        ):
            if not (given is None or hasattr(given, "items")):
                raise InputError(f"{title} must be a dict by name, not a {type(given).__name__}")
            for name, value in () if given is None else given.items():
                getattr(self, title)[name] = read(f"{title}[{name!r}]", value)
        self.initial = None if initial is None else known.distribution("initial", initial)

    def __repr__(self) -> str:
        size = "an operator" if self.is_operator else f"{self.nnz} nonzeros"
        extras = "".join(
            f", {title}: {', '.join(map(str, table))}"
            for title, table in (("labels", self.labels), ("rewards", self.rewards))
            if table
        )
        return f"<Chain: {self.kind}, {self.states} states, {size}{extras}>"

    def __copy__(self) -> Self:
        chain = object.__new__(type(self))
        vars(chain).update(vars(self))
        return chain

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds host data, so that it opens on a machine without the device.
        return vars(self) | {"matrix": self.matrix, "_resident": None, "home": NumpyBackend()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"variables": {}} | state)

    @classmethod
    def from_stormpy(cls, model: Any) -> Self:
        """Take a sparse DTMC or CTMC that stormpy has built, with its start, labels and rewards.

        It has variables too, if it was built with state valuations.
        """
        matrix, options, rewards = read_stormpy(model)
        chain = cls(matrix, **options)
        for name, parts in rewards.items():
            chain.add_reward(name, *parts)
        return chain

    @cached_property
    def matrix(self) -> Any:
        """The transition matrix or the generator, on the host unless it is an operator."""
        return self._resident.get()

    def matrix_for(self, backend: Any) -> Any:
        """Return the matrix in the form that this back end's stepper takes most cheaply."""
        if self._is_resident and backend.holds(self._resident.diagonal) and backend.name == "cupy":
            return self._resident
        return self.matrix

    @property
    def _is_resident(self) -> bool:
        """Whether the matrix is on a GPU alone. A host copy, once there, may have been replaced."""
        return "matrix" not in vars(self)

    @property
    def nnz(self) -> int:
        """The entries of the matrix that are not zero; none can be counted in an operator."""
        return 0 if self.is_operator else (self._resident if self._is_resident else self.matrix).nnz

    @property
    def is_operator(self) -> bool:
        """Whether the matrix is known only through its products."""
        return not self._is_resident and not isinstance(self.matrix, sp.csr_array)

    @property
    def exit_rate(self) -> float:
        """The largest rate of leaving a state, in continuous time. For an operator, `rate`."""
        if self.is_operator:
            return self.rate or 0.0
        if self._is_resident:
            return self._exit_rate
        return abs(float(self.matrix.diagonal().min()))

    def uniformized(self, rate: float | None = None) -> Self:
        """Return the discrete-time chain ``I + G / rate``, with the same start, labels and rewards.

        Parameters
        ----------
        rate : float, optional
            At least the largest exit rate. The default is the chain's own `rate`, or else that
            exit rate. A discrete-time chain takes no rate, and returns itself.
        """
        if rate is not None:
            self._check_rate(checks.positive_number("rate", rate))
        if self.kind == "dtmc":
            return self
        rate = max(rate or self.rate or 0.0, self.exit_rate) or 1.0
        chain = copy.copy(self)
        chain.kind, chain.rate, chain.self_loops = "dtmc", None, None
        chain.labels, chain.rewards = dict(self.labels), dict(self.rewards)
        if self.is_operator:
            chain.matrix = UniformizedOperator(self.matrix, rate)
        elif self._is_resident:
            chain._resident = on_device.uniformized(self._resident, rate)
        else:
            scaled = self.matrix.copy()
            scaled.data /= rate
            chain.matrix = validation.with_diagonal(scaled, 1 + scaled.diagonal())
        return chain

    def start(self, p0: Any) -> np.ndarray:
        """Return the distribution that a routine's `p0` argument stands for."""
        if p0 is not None:
            return self._known().distribution("p0", p0)
        if self.initial is None:
            raise InputError(
                "the chain has no start of its own; pass p0, a state or a distribution"
            )
        return self.initial

    def reward(self, reward: Any) -> np.ndarray:
        """Return the vector that a `reward` argument stands for. A set counts as 1 or 0."""
        return self._known().reward("reward", reward)

    def add_reward(self, name: str, on_states: Any, on_transitions: Any) -> None:
        """Add a model checker's reward, given the rate at which each state's transitions earn.

        ``rewards[name]`` is the sum of both parts, which is what accumulates. Where both exist,
        the first is also kept as ``rewards[name + ":states"]``.
        """
        for key, values in reward_structure(name, on_states, on_transitions).items():
            self.rewards[key] = state_vector(f"rewards[{key!r}]", values, self.states)
        if np.any(on_transitions) and not np.any(on_states):
            self._on_transitions |= {name}
        else:
            self._on_transitions -= {name}

    def state_reward(self, name: str) -> np.ndarray:
        """Return a reward without its part on transitions, as an instantaneous reward counts it."""
        if name in self._on_transitions:
            return np.zeros(self.states)
        return self.reward(part if (part := f"{name}:states") in self.rewards else name)

    def mask(self, states: Any, name: str = "target") -> np.ndarray:
        """Return the mask for a mask, a label, a state, a list of those, or an expression."""
        return self._known().mask(name, states)

    def axes(self, times: Any = None, by_start: bool = False) -> Axes:
        """Return what a Result keeps of this chain and of the times; see `Result.labelled`."""
        when = np.array(np.inf if times is None else host_array("times", times))
        return Axes(self._known(), when, by_start, self.kind)

    def _known(self) -> States:
        tables = self.labels, self.rewards, self.variables
        if self._index is None or self._index.names is not self.names:
            self._index = NameIndex(self.names, self._keys)
        return States(self.states, self._index, *tables, self.formulas, self._are_nodes)

    def _check(self, matrix: Any, kind: str | None, normalize: bool) -> None:
        leaky, names = self.leaky, self.names
        if not normalize and (found := on_device.checked_matrix(self.home, matrix, kind, leaky)):
            self._resident, self.kind, self._exit_rate = found
            self.states = int(matrix.shape[0])
            require_one_each(names, self.states)
        else:
            checked = on_host.checked_matrix(matrix, kind, leaky, normalize, names)
            self.matrix, self.kind, self.self_loops = checked
            self.states = int(self.matrix.shape[0])
        if self.rate is not None:
            self._check_rate(self.rate)
        elif self.is_operator and self.kind == "ctmc":
            raise InputError(
                "a generator given as an operator needs a rate of at least its largest exit rate: "
                "pass Chain(operator, kind='ctmc', rate=...)"
            )

    def _check_rate(self, rate: float) -> None:
        if self.kind == "dtmc":
            raise InputError("rate applies to continuous time, but this chain is discrete")
        if rate < self.exit_rate * (1 - _RATE_SLACK):
            raise InputError(
                f"rate is {rate:.9g}, below the largest exit rate {self.exit_rate:.9g}"
            )

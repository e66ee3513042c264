"""An explored model: its chain, and what a chain does not hold."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.errors import warn
from kryduce.markov.chains.chain import Chain
from kryduce.markov.exploration.definition import UNBOUNDED, Definition
from kryduce.markov.exploration.observations import Observations, Reward
from kryduce.markov.exploration.packing import Packing

_VALUES_AT_ONCE = 2**19
_FAINT = 1e-13


class Found(NamedTuple):
    """The states' codes, their moves, the rates that are lost and earned, and two lists of them."""

    codes: np.ndarray
    matrix: sp.csr_array
    lost: np.ndarray
    earned: np.ndarray | None
    starts: np.ndarray
    deadlocks: np.ndarray


@dataclass(frozen=True)
class StateSpace:
    """What exploring a model gives.

    Attributes
    ----------
    chain : Chain
        With the variables, the rewards, and the labels, "init" and "deadlock" among them. It has
        a start only if there is just one initial state.
    rewards : list of Reward
        The reward structures in the model's order, with their two parts apart.
    lost : ndarray
        For each state, the rate or the probability of leaving the bounds.
    """

    chain: Chain
    rewards: list[Reward]
    lost: np.ndarray


def assemble(
    definition: Definition, packing: Packing, observations: Observations, found: Found
) -> StateSpace:
    """Make the chain of an explored model."""
    matrix, leaky = found.matrix, bool(found.lost.any())
    start = int(found.starts[0]) if found.starts.size == 1 else None
    if leaky and definition.kind == "ctmc":
        loops = matrix.diagonal()
        matrix = matrix - sp.diags_array(loops)
        matrix = matrix - sp.diags_array(matrix.sum(axis=1) + found.lost)
        chain = Chain(matrix, kind="ctmc", initial=start, leaky=True)
        chain.self_loops = loops if loops.any() else None
    else:
        chain = Chain(matrix, kind=definition.kind, initial=start, leaky=leaky)
    if leaky:
        _warn_of_faint_losses(found.lost, chain)
    chain.formulas = definition.names
    # These vectors are made here, and need neither the Chain's checks nor its copies.
    chain.variables, chain.labels, on_states = _observe(packing, observations, found.codes)
    for name, states in (("init", found.starts), ("deadlock", found.deadlocks)):
        chain.labels[name] = np.zeros(chain.states, bool)
        chain.labels[name][states] = True
    earned = np.zeros(on_states.shape) if found.earned is None else found.earned
    names = [structure.name for structure in definition.rewards]
    rewards = list(map(Reward, names, on_states, earned))
    for name, reward in zip(reward_names(names), rewards, strict=True):
        chain.add_reward(name, reward.on_states, reward.on_transitions)
    return StateSpace(chain, rewards, found.lost)


def _warn_of_faint_losses(lost: np.ndarray, chain: Chain) -> None:
    """A loss is stored as what its row lacks, so one far below the row's sum is rounded away."""
    whole = -chain.matrix.diagonal() if chain.kind == "ctmc" else 1.0
    if count := np.count_nonzero((lost > 0) & (lost < _FAINT * whole)):
        warn(
            f"in {count} state(s), what leaves the bounds is below {_FAINT:g} of all moves, so "
            "the chain keeps few or none of its digits; give it a state of its own"
        )


def reward_names(names: list[str]) -> list[str]:
    """Name the structures that have none: "reward" if it is the only one, or else by number."""
    given = []
    for number, name in enumerate(names, 1):
        if not name:
            name = "reward" if len(names) == 1 else f"reward{number}"
            while name in names:
                name += "_"
        given.append(name)
    return given


def _observe(
    packing: Packing, observations: Observations, codes: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], np.ndarray]:
    size = codes.shape[1]
    variables: dict[str, np.ndarray] = {}
    for each in packing.variables:
        wide = max(map(abs, each.limits)) > UNBOUNDED
        dtype = np.bool_ if each.type == "bool" else np.int64 if wide else np.int32
        variables[each.name] = np.empty(size, dtype)
    labels: dict[str, np.ndarray] = {}
    on_states = np.empty((observations.structures, size))
    step = _VALUES_AT_ONCE // (len(variables) + 8) + 1
    for first in range(0, size, step):
        block = slice(first, first + step)
        frame = packing.frame(packing.unpack(codes[:, block]))
        for name, values in variables.items():
            values[block] = frame.load(name)
        for name, mask in observations.labels(frame).items():
            if not first:
                labels[name] = np.empty(size, bool)
            labels[name][block] = mask
        on_states[:, block] = observations.on_states(frame)
    return variables, labels, on_states

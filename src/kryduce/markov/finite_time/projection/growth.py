"""Guessing the states that a set lacks, from the mass that it lost to its rim.

A layer of states costs as much to explore as thousands of guesses, so the set grows by leaps. Each
state of the rim has a level: the logarithm of its mass over the least that matters. Levels are
taken to fall linearly along the directions in which the model moves, and every state whose level
stays positive is a guess. A wrong guess costs time, and never changes the bound.
"""

import math

import numpy as np

from kryduce.markov.exploration.table import StateTable
from kryduce.markov.finite_time.projection.truncation import Truncation, Truncator

_MOST_STEPS = 48
# A direction is followed if the variables' ranges leave room for this many steps.
_LEAST_ROOM = 4
# Hashing with this tells the lines along a direction apart.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# A fence stands this many times as far out as the last state of the rim that matters.
_FENCE = 1.15
_SHRINKING = 0.7
# A tail's reach counts as at least this many steps, and this many standard deviations.
_LEAST_REACH, _DEVIATIONS = 6.0, 3
# A Gaussian tail needs 0.5 of its reach for a unit of height, and an exponential one needs 1.
# Where the rim is high, that is divided by up to 1 - _BEND.
_BOLDNESS, _BEND = 0.7, 0.65


class Growth:
    """Proposes states, and remembers the directions in which a model moves."""

    def __init__(self, truncator: Truncator) -> None:
        self._truncator, self._packing = truncator, truncator.packing
        self._steps: set[tuple[int, ...]] = set()
        self._axes = np.zeros((0, self._packing.low.size), np.int64)

    def guesses(
        self,
        truncation: Truncation,
        lost: np.ndarray,
        allowance: float,
        bulk: np.ndarray,
        most: int,
        layers: int,
    ) -> np.ndarray:
        """Return states around the rim, of which about `most` at most are new.

        Parameters
        ----------
        lost : ndarray
            The mass in each state of the rim.
        allowance : float
            What may be lost in all.
        bulk : ndarray
            The mass in the kept states, from which the tails are measured.
        layers : int
            How many moves to follow from the rim, which finds what no straight line does.
        """
        sharing = np.count_nonzero(lost > allowance / (4 * lost.size or 1))
        weights = lost * (4 * sharing / allowance)
        chosen = np.flatnonzero(weights > 1)
        if chosen.size > most:
            chosen = np.argsort(-weights)[:most]
        seeds, weights = truncation.rim[:, chosen], weights[chosen]
        if not chosen.size:
            return seeds
        self._learn(truncation.steps)
        followed, levels = (
            self._follow(truncation, seeds, weights, layers, most // 2),
            np.log(weights),
        )
        if self._axes.size:
            depth = -math.log(min(allowance / bulk.sum(), 1e-2))
            slopes, fences = self._extents(truncation.states, bulk, seeds, levels / depth)
            seeds = self._dilate(truncation, seeds, levels, slopes / depth, most)
            places = self._to_places @ seeds
            seeds = seeds[:, ((-places <= fences[:, :1]) & (places <= fences[:, 1:])).all(axis=0)]
        found = np.hstack([followed, seeds])
        return found[:, self._truncator.undecided(found)]

    def _extents(
        self, states: np.ndarray, bulk: np.ndarray, seeds: np.ndarray, heights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return for each axis, back and forth, the steps for a height of 1, and the last place.

        A tail that has fallen most of the way at the rim is extended in proportion. Where the bulk
        itself leaves, nothing tells how far it goes, so the distance is more than doubled. A side
        on which the set is wide enough already is fenced, since rates rise with the counts.
        """
        shares, slopes = bulk / bulk.sum(), np.empty((len(self._axes), 2))
        fences = np.full(slopes.shape, np.inf)
        for axis, weights in enumerate(self._to_places):
            kept = weights @ states
            centre = kept @ shares
            least = max(_DEVIATIONS * math.sqrt((kept - centre) ** 2 @ shares), _LEAST_REACH)
            for side, sign in enumerate((-1, 1)):
                places = sign * (weights @ seeds - centre)
                reach, extent = places.max(), (sign * (kept - centre)).max()
                height = min(heights[places >= reach - 0.15 * abs(reach)].max(), 1)
                slopes[axis, side] = max(reach, least) * _BOLDNESS / (1 - _BEND * height)
                if 0 < reach < extent - 0.5:
                    fences[axis, side] = sign * centre + _FENCE * reach + 1
        return slopes, fences

    def _learn(self, steps: np.ndarray) -> None:
        new = set(map(tuple, steps.T.tolist())) - self._steps
        if new and len(self._steps) < _MOST_STEPS:
            self._steps.update(sorted(new, key=lambda step: sum(map(abs, step)))[:_MOST_STEPS])
            widths = self._packing.high - self._packing.low
            axes = reduced_basis(np.array(sorted(self._steps)), 1 + 64 / (1.0 + widths))
            self._axes = axes[(_LEAST_ROOM * abs(axes) <= widths).all(axis=1)]
            self._to_places = np.linalg.pinv(self._axes.T)

    def _follow(
        self,
        truncation: Truncation,
        states: np.ndarray,
        weights: np.ndarray,
        layers: int,
        most: int,
    ) -> np.ndarray:
        """Carry the weights along the jump chain, as far as they matter."""
        if not layers:
            return states[:, :0]
        packing, table = self._packing, StateTable(self._packing)
        table.add(packing.pack(np.hstack([truncation.states, states])))
        codes, known = packing.pack(states), table.count
        for _ in range(layers):
            moves, before = self._truncator.lenient_rule.moves(codes), table.count
            with np.errstate(all="ignore"):
                flows = moves.rate * (weights / np.bincount(moves.source, moves.rate))[moves.source]
            matters = flows > 1 if moves.lost is None else (flows > 1) & ~moves.lost
            numbers, _ = table.add(moves.targets[:, matters])
            weights = np.bincount(numbers, flows[matters])[before:]
            going = self._truncator.undecided(packing.unpack(table.codes[:, before:]))
            codes, weights = table.codes[:, before:][:, going], weights[going]
            if not weights.size or table.count - known > most:
                break
        return packing.unpack(table.codes[:, known : known + most])

    def _dilate(
        self,
        truncation: Truncation,
        seeds: np.ndarray,
        levels: np.ndarray,
        slopes: np.ndarray,
        most: int,
    ) -> np.ndarray:
        """Spread the levels along one axis after another; less far if the states are too many."""
        known = None
        while slopes.max() * levels.max() >= 1:
            states, heights = seeds, levels
            for axis, (back, forth) in zip(self._axes, slopes, strict=True):
                found = _along(states, heights, axis, back, forth, 2 * (truncation.size + most))
                if found is None:
                    break
                inside = self._packing.holds(found[0])
                states, heights = found[0][:, inside], found[1][inside]
            else:
                if states.shape[1] <= most:
                    return states
                if known is None:
                    known = StateTable(self._packing)
                    known.add(self._packing.pack(truncation.states))
                states = states[:, known.find(self._packing.pack(states)) < 0]
                if states.shape[1] <= most:
                    return states
            slopes *= _SHRINKING
        return seeds


def reduced_basis(steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return short rows with the same integer combinations as `steps`, by pairwise reduction.

    Moving along them keeps every conservation law. Lengths count each variable by its weight.
    """
    rows, changed = steps.astype(np.int64), True
    while changed:
        changed, rows = False, rows[rows.any(axis=1)]
        for i in np.argsort(((rows * weights) ** 2).sum(axis=1), kind="stable"):
            scaled = rows * weights
            if length := scaled[i] @ scaled[i]:
                shares = scaled @ scaled[i] / length
                shares[i] = 0
                multiples = np.where(abs(shares) > 0.5 + 1e-9, np.rint(shares), 0).astype(np.int64)
                rows -= multiples[:, None] * rows[i]
                changed |= bool(multiples.any())
    return rows


def _along(
    states: np.ndarray, levels: np.ndarray, axis: np.ndarray, back: float, forth: float, most: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Spread levels along an axis, by `back` and `forth` steps for each unit that they fall.

    Returns the states that are reached with their levels, or None if there are more than `most`.
    """
    if max(back, forth) * levels.max() < 1:
        return states, levels
    if max(back, forth) * levels.max() > most:
        return None
    pivot = np.argmax(abs(axis))
    place = states[pivot] // axis[pivot]
    feet = states - axis[:, None] * place
    mixed = np.zeros(place.size, np.uint64)
    for row in feet.view(np.uint64):
        mixed = (mixed ^ row) * _MIXER
    low, high = place - (levels * back).astype(int), place + (levels * forth).astype(int)
    # All lines are laid end to end, so that one pass merges the intervals on each.
    offsets = np.unique(mixed, return_inverse=True)[1] * (high.max() - low.min() + 1)
    order = np.argsort(low + offsets)
    first, last = (low + offsets)[order], np.maximum.accumulate((high + offsets)[order])
    first[1:] = np.maximum(first[1:], last[:-1] + 1)
    counts = last - first + 1
    if (total := int(counts.sum())) > most:
        return None
    index = np.arange(total)
    points, owners = index + np.repeat(last + 1 - np.cumsum(counts), counts), order.repeat(counts)
    spread = np.full(total, -np.inf)
    np.maximum.at(spread, np.searchsorted(points, place + offsets), levels)
    ahead = np.maximum.accumulate(spread + index / forth) - index / forth
    behind = np.maximum.accumulate((spread - index / back)[::-1])[::-1] + index / back
    reached = feet.take(owners, axis=1) + axis[:, None] * (points - offsets[owners])
    return reached, np.maximum(np.maximum(ahead, behind), 0)

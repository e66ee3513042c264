"""A chain projected on a Krylov space: the small model, and the way back to the states."""

import math
from collections.abc import Iterator

import numpy as np

from kryduce.backends.basis import Basis
from kryduce.backends.stepper import Stepper, rounding_units
from kryduce.dense.powers import Powers
from kryduce.markov.aggregation.error_bound import Certificate
from kryduce.markov.uniformization.poisson_weights import WeightBlock
from kryduce.markov.uniformization.rewards import MEASURING_STEPS, Reward
from kryduce.results import Array

# Strides handled at once, which limits the memory for wide Poisson windows.
_CHUNK_LEVEL = 12
_PHASES_AT_ONCE = 16


class Projection:
    """Approximates step ``a * stride + b`` of the chain by ``(pi0 @ H**a @ Q) @ P**b``.

    The remainder b is called the phase.
    """

    def __init__(
        self,
        stepper: Stepper,
        basis: Basis,
        stride: int,
        powers: Powers,
        start: Array,
        certificate: Certificate,
    ) -> None:
        self.stepper, self.basis, self.stride = stepper, basis, stride
        self.backend = stepper.backend
        self.powers, self.start, self.certificate = powers, start, certificate

    def coefficients(self, blocks: list[WeightBlock]) -> tuple[np.ndarray, Array]:
        """Return the phases that `blocks` use, in order, and the weighted sum of pi for each."""
        if len(blocks) == 1 and blocks[0].stop - blocks[0].first == 1:
            strides, phase = divmod(blocks[0].first, self.stride)
            row = float(blocks[0].values[0]) * self.powers.advance(self.start, strides)
            return np.array([phase]), row[None, :]
        sums = self.backend.zeros((self.stride, self.start.shape[0]))
        used = np.zeros(self.stride, dtype=bool)
        for block in blocks:
            used[
                np.arange(block.first, min(block.stop, block.first + self.stride)) % self.stride
            ] = True
            for part in self._parts(block):
                sums += part
        phases = np.flatnonzero(used)
        return phases, self.pick(sums, phases)

    def pick(self, rows: Array, phases: np.ndarray) -> Array:
        """Return the rows of these phases, from an array with a row for every phase."""
        if phases[-1] - phases[0] + 1 == phases.size:
            return rows[int(phases[0]) : int(phases[-1]) + 1, ...]
        xp = self.backend.xp
        return xp.take(rows, self.backend.to_device(phases, xp.int64), axis=0)

    def vector(self, blocks: list[WeightBlock], spare: float = math.inf) -> Array:
        """Return the weighted sum of the approximate distributions, by Horner's rule on phases.

        Up to `spare` further long vectors are used to save passes over the basis.
        """
        phases, rows = self.coefficients(blocks)
        if phases.size == 1:
            return self.stepper.power(self.basis.combine(rows[0, :]), int(phases[0]))
        gaps = np.diff(phases, prepend=0).tolist()
        total = None
        group = int(max(min(_PHASES_AT_ONCE, spare / 4), 1))
        for stop in range(phases.size, 0, -group):
            first = max(stop - group, 0)
            vectors = self.basis.combine(rows[first:stop, :])
            for index in reversed(range(first, stop)):
                term = vectors[index - first, :]
                total = self.stepper.power(term if total is None else total + term, gaps[index])
        return total

    def reward_table(self, reward: Reward, backward: Stepper | None) -> Array:
        """Return the table whose entry ``[b, :, i]`` is ``reward.measure(Q[i] @ P**b)``."""
        xp, table = self.backend.xp, []
        if backward is None:
            vectors = [self.basis.matrix()[row, :] for row in range(self.basis.size)]
            for phase in range(self.stride):
                vectors = [self.stepper.power(vector, min(phase, 1)) for vector in vectors]
                table.append(xp.stack([reward.measure(vector) for vector in vectors], axis=1))
        else:
            vector, mass = reward.probes[0, :], self.basis.inner(reward.probes[1, :])[0, :]
            for phase in range(self.stride):
                vector = backward.power(vector, min(phase, 1))
                table.append(xp.stack([self.basis.inner(vector)[0, :], mass]))
        return xp.stack(table)

    def measure(self, blocks: list[WeightBlock], table: Array) -> Array:
        """Return what `Reward.measure` gives for ``vector(blocks)``, from the reward's table."""
        phases, rows = self.coefficients(blocks)
        return self.backend.xp.sum(rows[:, None, :] * self.pick(table, phases), axis=(0, 2))

    def measuring_steps(self, last: int, backward: Stepper | None) -> int:
        """Return the steps whose rounding stands for that of `measure`, up to step `last`."""
        ratio = backward and rounding_units(backward.depth) / rounding_units(self.stepper.depth)
        return MEASURING_STEPS + math.ceil((ratio or 0) * min(last, self.stride))

    def _parts(self, block: WeightBlock) -> Iterator[Array]:
        """Yield arrays with a row for every phase, whose sum is the block's contribution."""
        strides, rest = divmod(block.width, self.stride)
        if strides and block.values.size == 1:
            yield self._boxes(block, strides)
            if rest:
                yield from self._steps(WeightBlock(block.stop - rest, block.values, rest))
        elif strides.bit_count() == 1 and not rest and block.width > 1:
            yield self._boxes(block, strides)
        else:
            yield from self._steps(block)

    def _steps(self, block: WeightBlock) -> Iterator[Array]:
        """Weigh step by step."""
        first, stop = block.first // self.stride, (block.stop - 1) // self.stride + 1
        for start, rows in self._orbit(first, stop - first, 0):
            low = (first + start) * self.stride
            weights = block.dense(low, low + rows.shape[0] * self.stride)
            yield self.backend.to_device(weights.reshape(-1, self.stride).T) @ rows

    def _boxes(self, block: WeightBlock, strides: int) -> Array:
        """Weigh pieces that each last a whole number of strides, by a geometric sum."""
        first, phase = divmod(block.first, self.stride)
        level = strides.bit_length() - 1
        comb = sum(
            self.backend.to_device(block.values[start : start + rows.shape[0]]) @ rows
            for start, rows in self._orbit(first, block.values.size, level)
        )
        row = self.powers.geometric_sum(comb, strides)
        sums = self.backend.zeros((self.stride, row.shape[0]))
        sums[phase:, :] = row
        # The phases before the block's own are first met one stride later.
        sums[:phase, :] = row @ self.powers.square(0)
        return sums

    def _orbit(self, first: int, count: int, level: int) -> Iterator[tuple[int, Array]]:
        """Yield pi at `count` strides ``first + i * 2**level`` in chunks, each with its first i."""
        chunk = max(2**_CHUNK_LEVEL // max(self.stride // 64, 1), 1)
        for start in range(0, count, chunk):
            row = self.powers.advance(self.start, first + (start << level))
            yield start, self.powers.orbit(row, min(chunk, count - start), level)

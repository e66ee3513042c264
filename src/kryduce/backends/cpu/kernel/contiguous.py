"""Packing rows as contiguous blocks, for chains whose neighbours have neighbouring sources.

A block feeds the `LANES` rows of a slice from `LANES` consecutive states, so one load fetches them
all. It is one word: where it reads, and the place of its weights in a table. Models repeat their
rates, so many blocks share their weights, and the matrix shrinks to a few bytes for each entry.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding

from kryduce.backends.cpu.kernel.compile import aligned, compiled
from kryduce.backends.cpu.kernel.intrinsics import LANES, pointer, words_at
from kryduce.backends.stepper import LONGEST_RUN


def _block_work() -> float:
    """Return what a block costs on this processor, in gathered entries. Loads limit both."""
    features, name = binding.get_host_cpu_features(), binding.get_host_cpu_name()
    # The first Zen has the instructions for four lanes, but does them in halves.
    if not features.get("avx2") or name == "znver1":
        return 4.7
    # The latest Zen loads twice as many single numbers a cycle as vectors.
    return 2.1 if features.get("avx512f") and not name.startswith("znver") else 3.0


BLOCK_WORK = _block_work()
# With more weights than this for each entry of the matrix, gathering reads no more memory.
_MOST_WEIGHTS = 1.4
# Equal weights are looked for among this many earlier ones, so that the search stays in cache.
_MEMORY_BITS = 15
_SCRAMBLE = 0x5851F42D4C957F2D
_END, _QUEUE = 2**62, 2 * (LONGEST_RUN + 2)


class ContiguousBlocks(NamedTuple):
    """The table of weights, the blocks, and where each slice's blocks start."""

    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


def pack(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, lengths: np.ndarray
) -> ContiguousBlocks | None:
    """Pack the rows that have a length, without the diagonal, or give None if it won't pay."""
    entries = int(lengths.sum())
    most = 1 / BLOCK_WORK
    # The first states of a search are often the least regular, so they get a head start.
    head_start = entries // 32 + LANES * LONGEST_RUN
    table = np.empty(min(int(_MOST_WEIGHTS * entries) + head_start, 2**31))
    blocks = np.empty(int(most * (entries + head_start)) + LANES * LONGEST_RUN, np.int64)
    starts = np.zeros(-(-lengths.size // LANES) + 1, np.int64)
    memory = np.zeros(min(2**_MEMORY_BITS, 2 ** blocks.size.bit_length()), np.int32)
    scratch = np.empty(LANES * (_QUEUE + 1), np.int64)
    used = _merge(
        indptr, indices, data, lengths, most, head_start, memory, scratch, table, blocks, starts
    )
    if used < 0:
        return None
    values = aligned(used, np.float64)
    values[:] = table[:used]
    return ContiguousBlocks(values, blocks[: starts[-1]].copy(), starts)


@compiled()
def _share(bits: Any, newest: int, memory: Any, cells: int) -> int:
    """Return the place of weights equal to those at `newest`, which may be `newest` itself."""
    digest = 0
    for lane in range(LANES):
        digest += bits[newest + lane] >> lane
    cell = (digest * _SCRAMBLE) >> (64 - _MEMORY_BITS) & (cells - 1)
    earlier, difference = memory[cell], 0
    for lane in range(LANES):
        difference |= bits[earlier + lane] ^ bits[newest + lane]
    memory[cell] = place = newest if difference else earlier
    return place


@compiled(
    "i8(i8[::1], i4[::1], f8[::1], i4[::1], f8, i8, i4[::1], i8[::1], f8[::1], i8[::1], i8[::1])"
)
def _merge(
    indptr: Any,
    indices: Any,
    data: Any,
    lengths: Any,
    most: float,
    head_start: int,
    memory: Any,
    scratch: Any,
    table: Any,
    blocks: Any,
    starts: Any,
) -> int:
    """Merge each slice's rows, keeping their order. Return the weights used, or -1 to give up."""
    columns, entries = pointer(indices), words_at(np.int64(data.ctypes.data))
    # Each lane queues its row: where each entry reads, and the bits of its weight.
    queues, heads = pointer(scratch), words_at(np.int64(scratch.ctypes.data) + 8 * LANES * _QUEUE)
    bits = words_at(np.int64(table.ctypes.data))
    count = used = 0
    seen = head_start
    for piece in range(starts.size - 1):
        read = _END
        for lane in range(LANES):
            row = piece * LANES + lane
            heads[lane] = end = lane * _QUEUE
            if row < lengths.size and lengths[row]:
                seen += lengths[row]
                for entry in range(indptr[row], indptr[row + 1]):
                    # Counted from `LANES` before the vector, a block never begins below zero.
                    queues[end], queues[end + 1] = columns[entry] + LANES - lane, entries[entry]
                    end += 2 * (columns[entry] != row)
            queues[end] = _END
            read = min(read, queues[lane * _QUEUE])
        while read != _END:
            if used + LANES > table.size:
                return -1
            following = _END
            for lane in range(LANES):
                head = heads[lane]
                # All ones if this lane reads here, or else zero. A branch would be mispredicted.
                taken = (queues[head] - read - 1) >> 63
                bits[used + lane] = queues[head + 1] & taken
                heads[lane] = head = head + (2 & taken)
                following = min(following, queues[head])
            place = _share(bits, used, pointer(memory), memory.size)
            used += LANES * (place == used)
            blocks[count], read = place << 32 | read, following
            count += 1
        starts[piece + 1] = count
        if count > most * seen:
            return -1
    return used

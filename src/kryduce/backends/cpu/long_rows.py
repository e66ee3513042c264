"""The order in which a long row is summed, and SciPy's way to it.

The entries are dealt across the lanes. Each lane adds its own in runs, and then adds the runs; the
lanes are added in pairs. The kernel does the same, so up to `LONGEST_ALIKE` the digits agree.
"""

import numpy as np
import scipy.sparse as sp

from kryduce.backends.transfer import rows_of_entries

LANES = 8
RUN = 16 * LANES
LONGEST_ALIKE = 16 * RUN
"""Past this many entries, adding the runs one after another would round too much."""


class LongRows:
    """The product with a matrix that has no empty row."""

    def __init__(self, matrix: sp.csr_array) -> None:
        lengths, rows = np.diff(matrix.indptr), rows_of_entries(matrix)
        # The runs of one lane of one row are consecutive.
        starts = np.cumulative_sum(np.tile(-(-lengths // RUN), LANES), include_initial=True)
        places = np.arange(matrix.nnz) - matrix.indptr[rows]
        runs = starts[places % LANES * lengths.size + rows] + places // RUN
        count = int(starts[-1])
        self._runs = sp.csr_array((matrix.data, (runs, matrix.indices)), (count, matrix.shape[1]))
        self._starts, self._lanes = starts[:-1], None
        if lengths.max() <= LONGEST_ALIKE:
            self._lanes = sp.csr_array((np.ones(count), np.arange(count), starts))

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        runs = self._runs @ vector
        sums = np.add.reduceat(runs, self._starts) if self._lanes is None else self._lanes @ runs
        for _ in range(LANES.bit_length() - 1):
            sums = sums[: sums.size // 2] + sums[sums.size // 2 :]
        return sums

"""Small CUDA kernels, each of which does in one launch what array operations do in many."""

from functools import cache
from typing import Any

# By name: the inputs, the outputs, and what thread i does. No result depends on their order.
_ELEMENTWISE = {
    # Neumaier's compensated sum, so that a long row is as accurate as a short one.
    "segment_sums": (
        "raw float64 values, int64 first, int64 stop",
        "float64 total",
        """
        double sum = 0, lost = 0;
        for (long long k = first; k < stop; k++) {
            const double term = values[k], next = sum + term;
            lost += fabs(sum) >= fabs(term) ? (sum - next) + term : (term - next) + sum;
            sum = next;
        }
        total = sum + lost;
        """,
    ),
    "take_diagonal": (
        "int32 row, int32 column, float64 value",
        "float64 rest, raw float64 diagonal",
        "rest = row == column ? 0.0 : value; if (row == column) diagonal[row] = value;",
    ),
    "fill_slices": (
        "int64 first, int64 stop, raw int64 starts, raw int32 indices, raw float64 data",
        "int32 lowest, raw int32 columns, raw float64 values",
        """
        for (long long k = first, slot = starts[i / 32] + i % 32; k < stop; k++, slot += 32) {
            columns[slot] = indices[k];
            values[slot] = data[k];
            if (indices[k] < lowest) lowest = indices[k];
        }
        """,
    ),
    "find_front": (
        "float64 entry, float64 threshold, int64 block",
        "float64 kept, float64 dropped, raw int32 front",
        """
        const bool is_small = fabs(entry) < threshold;
        kept = is_small ? 0.0 : entry;
        dropped = is_small ? fabs(entry) : 0.0;
        if (!is_small && i / block > front[0]) atomicMax(&front[0], (int)(i / block));
        """,
    ),
    "append_unit": (
        "float64 entry, float64 norm, float64 tiny",
        "float64 stored, float64 unit",
        "const double scaled = entry * (1 / (norm + tiny)); stored = scaled; unit = scaled;",
    ),
    "corrected": (
        "float64 overlap, raw float64 products, raw float64 overlaps, int64 row, int64 room",
        "float64 coefficient, raw float64 defects",
        """
        const double defect = i == row ? overlap - 1 : overlap;
        double sum = products[row] * defect;
        for (long long k = 0; k < row; k++) {
            sum += products[k] * (i == row ? overlaps[k] : defects[k * room + i]);
        }
        defects[row * room + i] = defect;
        defects[i * room + row] = defect;
        coefficient = products[i] - sum;
        """,
    ),
    "residual_share": (
        "float64 left, raw float64 coefficients, int64 size, float64 tiny",
        "float64 stored, float64 norm, float64 share",
        """
        double sum = 0;
        for (long long k = 0; k < size; k++) sum += coefficients[k] * coefficients[k];
        stored = sqrt(left);
        norm = sqrt(left);
        share = left / (left + sum + tiny);
        """,
    ),
}


@cache
def elementwise(name: str) -> Any:
    """Return the named kernel. CuPy compiles it on its first call."""
    import cupy

    return cupy.ElementwiseKernel(*_ELEMENTWISE[name], f"kryduce_{name}")

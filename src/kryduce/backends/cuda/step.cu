// y = A x for a matrix in sliced ELL format, one thread a row.
//
// A slice is 32 rows, stored column by column, so that a warp reads consecutive addresses. Padding
// has value zero and points at column zero. If weight is not zero, weight * y is added to total.

#define SLICE 32

extern "C" __global__ void multiply(
    const long long rows,
    const long long* __restrict__ starts,
    const int* __restrict__ columns,
    const double* __restrict__ values,
    const double* __restrict__ x,
    double* __restrict__ y,
    const double weight,
    double* total)
{
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (row >= rows) return;
    const long long stop = starts[row / SLICE + 1];
    double sum = 0.0;
    for (long long entry = starts[row / SLICE] + row % SLICE; entry < stop; entry += SLICE) {
        sum += values[entry] * x[columns[entry]];
    }
    y[row] = sum;
    if (weight != 0.0) total[row] += weight * sum;
}

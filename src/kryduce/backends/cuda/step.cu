// y = A x for a matrix in sliced ELLPACK format, one thread a row.
//
// A slice is 32 rows, stored column by column, so that a warp reads consecutive addresses. Padding
// has value zero and points at column zero. If weight is not zero, weight * y is added to total.
//
// With a threshold above zero, smaller entries of y are dropped, and added up in dropped. Then
// *front is the last block of rows that has held mass, and a block sleeps while its first source
// lies beyond that. The front only rises, so a sleeping block of y still holds its first zeros.

#define SLICE 32

extern "C" __global__ void multiply(
    const long long rows,
    const long long* __restrict__ starts,
    const int* __restrict__ columns,
    const double* __restrict__ values,
    const int* __restrict__ first_sources,
    const double* __restrict__ x,
    double* __restrict__ y,
    const double weight,
    double* total,
    const double threshold,
    int* front,
    double* dropped)
{
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (row >= rows || (threshold > 0.0 && first_sources[blockIdx.x] > *front)) return;
    const long long stop = starts[row / SLICE + 1];
    double sum = 0.0;
    for (long long entry = starts[row / SLICE] + row % SLICE; entry < stop; entry += SLICE) {
        sum += values[entry] * x[columns[entry]];
    }
    if (threshold > 0.0 && sum != 0.0) {
        if (fabs(sum) < threshold) {
            dropped[row] += fabs(sum);
            sum = 0.0;
        } else if ((int)blockIdx.x > *front) {
            atomicMax(front, (int)blockIdx.x);
        }
    }
    y[row] = sum;
    if (weight != 0.0) total[row] += weight * sum;
}

"""A basis of doubles on a GPU, on which an Arnoldi step takes seven launches."""

from kryduce.backends.basis import Basis
from kryduce.backends.cuda.kernels import elementwise
from kryduce.results import Array


class CudaBasis(Basis):
    """Passes over the rows go to cuBLAS, and the arithmetic on coefficients is fused."""

    # Launches cost more than memory here, and each block costs some in every pass.
    _block_entries, _scratch_entries = 2**25, 2**24

    def append_unit(self, vector: Array, norm: Array) -> Array:
        block, row = self._new_row()
        unit = self.backend.xp.empty(self.length)
        return elementwise("append_unit")(vector, norm, self._tiny, block[row], unit)[1]

    def inner(self, *vectors: Array) -> Array:
        from cupy.cublas import gemv

        products = self.backend.xp.empty((len(vectors), self.size))
        for vector, found in zip(vectors, products, strict=True):
            vector = self.backend.xp.ascontiguousarray(vector, self.dtype)
            for start, rows in self._filled():
                gemv("N", 1.0, rows, vector, 0.0, found[start : start + len(rows)])
        return self.backend.reduce_sum(products)

    def subtract(self, vector: Array, coefficients: Array) -> Array:
        from cupy.cublas import gemv

        contiguous = self.backend.xp.ascontiguousarray
        vector, coefficients = contiguous(vector, self.dtype), contiguous(coefficients, self.dtype)
        for start, rows in self._filled():
            gemv("T", -1.0, rows, coefficients[start : start + len(rows)], 1.0, vector)
        return vector

    def _inner_pair(self, first: Array, second: Array) -> tuple[Array, Array]:
        overlaps, raw = self.inner(first, second)
        return overlaps, raw

    def _corrected(self, overlaps: Array, raw: Array, defects: Array, out: Array) -> Array:
        row = self.size - 1
        kernel, coefficients = elementwise("corrected"), out[row, : self.size]
        kernel(overlaps, raw, overlaps, row, defects.shape[1], coefficients, defects)
        return coefficients

    def _residual_share(self, left: Array, coefficients: Array, out: Array) -> tuple[Array, Array]:
        norm, share = self.backend.xp.empty(()), self.backend.xp.empty(())
        stored = out[self.size - 1, self.size]
        elementwise("residual_share")(
            left, coefficients, self.size, self._tiny, stored, norm, share
        )
        return norm, share

"""The Arnoldi decomposition."""

from collections.abc import Callable

from kryduce.backends.basis import Basis
from kryduce.results import Array

# A residual below this share of its vector has lost digits, and is orthogonalised again.
_SECOND_PASS = 1 / 32
# Below this many rounding units, it is noise.
_BREAKDOWN = 32
_FIRST_ROOM = 64


class Arnoldi:
    """Grows ``apply(Q) = H Q + e_j^T w``, with the orthonormal basis Q stored as rows.

    Classical Gram-Schmidt run twice reads the basis four times. Here the pass that finds the
    coefficients also measures how far the newest row is from orthogonal, and the coefficients are
    corrected by those defects. Errors then do not build up from row to row, and two reads suffice
    unless the vector all but cancels.

    Parameters
    ----------
    apply : callable
        The linear map. It returns a new array.
    start : array
        The first direction. It must not be zero.
    basis : Basis
        Empty storage for Q.
    dimension : int
        The dimension of the whole space.

    Attributes
    ----------
    residual : array
        w, not normalised.
    residual_norm, start_norm : array
        The 2-norms of w and of `start`, on the device.
    invariant : bool
        Whether the map keeps the subspace, up to rounding. Growing must then stop.
    """

    def __init__(
        self, apply: Callable[[Array], Array], start: Array, basis: Basis, dimension: int
    ) -> None:
        self.apply = apply
        self.basis = basis
        self.backend = backend = basis.backend
        self.residual = start
        self.residual_norm = self.start_norm = backend.xp.sqrt(backend.squared_norm(start))
        self.invariant = False
        self._dimension = dimension
        self._noise = _BREAKDOWN * float(backend.xp.finfo(basis.dtype).eps)
        self._tiny = float(backend.xp.finfo(basis.dtype).smallest_normal)
        self._coefficients = backend.zeros((0, 0), basis.dtype)
        self._defects = backend.zeros((0, 0), basis.dtype)

    @property
    def size(self) -> int:
        """The rows of Q."""
        return self.basis.size

    def hessenberg(self, size: int | None = None) -> Array:
        """Return a copy of H, padded with w's norm and with zeros to a larger `size`."""
        padded = self.backend.zeros((size or self.size,) * 2, self.basis.dtype)
        columns = min(padded.shape[0], self.size + 1)
        padded[: self.size, :columns] = self._coefficients[: self.size, :columns]
        return padded

    def hessenberg_row(self, row: int) -> tuple[Array, Array]:
        """Return a row of H up to the diagonal, and the norm of the residual that it left."""
        return self._coefficients[row, : row + 1], self._coefficients[row, row + 1]

    def next_vector(self) -> Array:
        """Return w normalised, or zero if w is zero."""
        return self.residual * (1 / (self.residual_norm + self._tiny))

    def grow(self) -> None:
        """Add one row to Q and H. This reads one scalar back from the device."""
        backend, basis, row = self.backend, self.basis, self.size
        self._make_room(row + 2)
        newest = basis.append_unit(self.residual, self.residual_norm)
        vector, norm, share = basis.orthogonalize(
            newest, self.apply(newest), self._defects, self._coefficients
        )
        share = backend.scalar(share) ** 0.5

        if share < _SECOND_PASS:
            correction = basis.inner(vector)[0, :]
            vector = basis.subtract(vector, correction)
            magnitudes = backend.xp.abs(correction)
            norm = backend.xp.sqrt(backend.xp.abs(norm * norm - magnitudes @ magnitudes))
            self._coefficients[row, : row + 1] += correction
            self._coefficients[row, row + 1] = norm
        self.residual, self.residual_norm = vector, norm
        self.invariant = not share > self._noise or self.size >= self._dimension

    def square(self, apply_twice: Callable[[Array], Array]) -> Array:
        """Become the decomposition of the squared map, of half the size, with no new product.

        The Krylov space of the square lies inside the present one, so it is found by Arnoldi on
        the small matrix.

        Returns
        -------
        array
            The new rows of Q as combinations of the old ones.
        """
        xp, size = self.backend.xp, self.size
        padded = self.hessenberg(size + 1)
        twice = padded @ padded
        # The small vectors are whole on every process, so their sums need no reduction.
        local = self.backend.local
        first = local.eye(size + 1, self.basis.dtype)[0, :]
        small = Arnoldi(lambda row: row @ twice, first, local.basis(size + 1, first.dtype), size)
        while small.size < size // 2 and not small.invariant:
            small.grow()

        change, rest = small.basis.matrix()[:, :size], small.residual
        self.residual = self.basis.combine(rest[:size]) + rest[size] * self.next_vector()
        self.residual_norm = small.residual_norm
        self.basis.transform(change)
        inherited = change @ self._defects[:size, :size] @ xp.conj(change).T
        self._coefficients, self._defects = small._coefficients, small._defects
        self._defects[: small.size, : small.size] += inherited
        self.invariant = small.invariant
        self.apply = apply_twice
        return change

    def _make_room(self, size: int) -> None:
        room = self._coefficients.shape[0]
        if size > room:
            shape = (max(2 * room, _FIRST_ROOM),) * 2
            old = self._coefficients, self._defects
            self._coefficients = self.backend.zeros(shape, self.basis.dtype)
            self._defects = self.backend.zeros(shape, self.basis.dtype)
            self._coefficients[:room, :room], self._defects[:room, :room] = old

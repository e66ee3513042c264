"""The Krylov space of a power of P, as it grows and as its stride doubles."""

from kryduce.backends.basis import Basis
from kryduce.backends.stepper import Stepper
from kryduce.dense.powers import Powers
from kryduce.krylov.arnoldi import Arnoldi
from kryduce.markov.aggregation.error_bound import Certificate
from kryduce.markov.aggregation.projection import Projection
from kryduce.results import Array


class Subspace:
    """Arnoldi on ``P**stride``, with the 1-norms that the certificate needs."""

    def __init__(
        self, stepper: Stepper, start: Array, stride: int, capacity: int | None = None
    ) -> None:
        self.stepper, self.stride = stepper, stride
        self.backend = stepper.backend
        self.arnoldi = Arnoldi(
            _Power(stepper, stride), start, stepper.basis(capacity), stepper.states
        )
        self._norms = _RowNorms(self.arnoldi.basis, stepper.max_norm)

    @property
    def size(self) -> int:
        """The rows of the basis."""
        return self.arnoldi.size

    def double_stride(self) -> None:
        """Move to twice the stride and half the size. No product is lost, and none is made."""
        xp = self.backend.xp
        old = self._norms()
        self.stride *= 2
        change = self.arnoldi.square(_Power(self.stepper, self.stride))
        # The new rows inherit the old rows' rounding errors, which are independent.
        inherited = xp.sqrt((change * change) @ (old * old))
        self._norms = _RowNorms(self.arnoldi.basis, self.stepper.max_norm)
        self._norms.known = xp.maximum(self._norms(), inherited)

    def project(self, steps: int) -> Projection:
        """Return the present model, with a certificate made for `steps`. Growing voids it."""
        backend, arnoldi, xp = self.backend, self.arnoldi, self.backend.xp
        powers = Powers(xp, arnoldi.hessenberg())
        start = backend.zeros(self.size)
        start[0] = arnoldi.start_norm
        if self.stepper.max_norm:
            residual_norm = backend.norm_max(arnoldi.residual)
        else:
            residual_norm = backend.norm1(arnoldi.residual) + xp.abs(
                backend.total(arnoldi.residual)
            )
        certificate = Certificate(
            backend,
            powers,
            start,
            residual_norm,
            self._norms,
            self.stride,
            self.stepper.depth,
            steps,
        )
        return Projection(self.stepper, arnoldi.basis, self.stride, powers, start, certificate)


class _Power:
    """The map ``x -> x @ P**stride``. A closure over the Subspace would delay freeing its basis."""

    def __init__(self, stepper: Stepper, stride: int) -> None:
        self._stepper, self._stride = stepper, stride

    def __call__(self, vector: Array) -> Array:
        return self._stepper.power(vector, self._stride)


class _RowNorms:
    """The 1-norms or maximum norms of the basis rows, each measured when it is first wanted."""

    def __init__(self, basis: Basis, max_norm: bool) -> None:
        self._basis, self._measure = basis, basis.norms_max if max_norm else basis.norms1
        self.known = basis.backend.zeros(0)

    def __call__(self) -> Array:
        if (count := self.known.shape[0]) < self._basis.size:
            self.known = self._basis.backend.xp.concat([self.known, self._measure(count)])
        return self.known

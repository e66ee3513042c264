"""The Krylov space of a power of P, as it grows and as its stride doubles."""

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
        self._norms = _RowNorms(self.arnoldi)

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
        self._norms = _RowNorms(self.arnoldi, xp.maximum(self.arnoldi.basis.norms1(), inherited))

    def project(self, steps: int) -> Projection:
        """Return the present model, with a certificate made for `steps`. Growing voids it."""
        backend, arnoldi, xp = self.backend, self.arnoldi, self.backend.xp
        powers = Powers(xp, arnoldi.hessenberg())
        start = backend.zeros(self.size)
        start[0] = arnoldi.start_norm
        residual_norm = backend.norm1(arnoldi.residual) + xp.abs(backend.total(arnoldi.residual))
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
    """The 1-norms of the basis rows, each measured when it is first wanted."""

    def __init__(self, arnoldi: Arnoldi, known: Array = None) -> None:
        self._basis = arnoldi.basis
        self._known = arnoldi.backend.zeros(0) if known is None else known

    def __call__(self) -> Array:
        if (count := self._known.shape[0]) < self._basis.size:
            self._known = self._basis.backend.xp.concat([self._known, self._basis.norms1(count)])
        return self._known

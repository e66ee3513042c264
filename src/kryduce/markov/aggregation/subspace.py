"""The Krylov space of a power of P, as it grows and as its stride doubles."""

import numpy as np

from kryduce.backends.basis import Basis
from kryduce.backends.stepper import Stepper
from kryduce.dense.powers import Powers
from kryduce.krylov.arnoldi import Arnoldi
from kryduce.markov.aggregation.error_bound import Certificate, Defects
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.uniformization.inexact_products import InexactProducts
from kryduce.results import Array


class Subspace:
    """Arnoldi on ``P**stride``, with the 1-norms that the certificate needs.

    Its products are exact until ``products.allowance`` is raised.
    """

    def __init__(
        self, stepper: Stepper, start: Array, stride: int, capacity: int | None = None
    ) -> None:
        self.stepper, self.stride = stepper, stride
        self.backend = stepper.backend
        self.products = InexactProducts(stepper)
        self._dropped: list[float] = []
        self.arnoldi = Arnoldi(
            _Power(self.products, stride), start, stepper.basis(capacity), stepper.states
        )
        self._norms = _RowNorms(self.arnoldi.basis, stepper.max_norm)

    @property
    def size(self) -> int:
        """The rows of the basis."""
        return self.arnoldi.basis.size

    @property
    def rows_held(self) -> float:
        """The rows of full length that would take as much memory, at most."""
        return self.size * self.arnoldi.basis.density

    def grow(self) -> None:
        """Add a row."""
        self.products.dropped = 0.0
        self.arnoldi.grow()
        self._dropped.append(self.products.dropped)

    def double_stride(self) -> None:
        """Move to twice the stride and half the size. No product is lost, and none is made."""
        xp = self.backend.xp
        old = self._norms()
        self.stride *= 2
        small = self.arnoldi.hessenberg()
        change = self.arnoldi.square(_Power(self.products, self.stride))
        dropped, self._dropped = self._dropped, [0.0] * self.size
        if any(dropped):
            # If Q M is short by F, then Q M M is short by H F + F M.
            weights = self.backend.to_host(xp.abs(change @ small) + xp.abs(change))
            self._dropped = (weights @ dropped).tolist()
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
        dropped = backend.to_device(np.array(self._dropped)) if any(self._dropped) else None
        defects = Defects(residual_norm, self._norms, dropped)
        certificate = Certificate(
            backend, powers, start, defects, self.stride, self.stepper.depth, steps
        )
        return Projection(self.stepper, arnoldi.basis, self.stride, powers, start, certificate)


class _Power:
    """The map ``x -> x @ P**stride``. A closure over the Subspace would delay freeing its basis."""

    def __init__(self, products: InexactProducts, stride: int) -> None:
        self._products, self._stride = products, stride

    def __call__(self, vector: Array) -> Array:
        return self._products.power(vector, self._stride)


class _RowNorms:
    """The 1-norms or maximum norms of the basis rows, each measured when it is first wanted."""

    def __init__(self, basis: Basis, max_norm: bool) -> None:
        self._basis, self._measure = basis, basis.norms_max if max_norm else basis.norms1
        self.known = basis.backend.zeros(0)

    def __call__(self) -> Array:
        if (count := self.known.shape[0]) < self._basis.size:
            self.known = self._basis.backend.xp.concat([self.known, self._measure(count)])
        return self.known

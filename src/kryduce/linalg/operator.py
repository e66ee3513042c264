"""A user's square matrix or operator, checked and ready to multiply on a back end."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from kryduce.backends.base import Backend
from kryduce.backends.transfer import (
    download,
    host_array,
    host_csr,
    is_cupy,
    is_operator,
    require_finite,
)
from kryduce.dense.norms import frobenius
from kryduce.errors import InputError, warn
from kryduce.results import Array

# A large dense matrix with a smaller share of nonzeros than this is treated as sparse.
_SPARSE_DENSITY, _SPARSE_ROWS = 0.05, 100
_SYMMETRY = 1e-13


def require_same_place(backend: Backend, operator: Any, name: str) -> None:
    """Refuse an operator of SciPy or CuPy that cannot take this back end's vectors."""
    operator = getattr(operator, "wrapped", operator)
    on_host, on_gpu = isinstance(operator, LinearOperator), is_cupy(operator)
    if (on_host and backend.xp is not np) or (on_gpu and backend.xp is np):
        raise InputError(
            f"{name} is an operator, which cannot be moved to {backend!r}; "
            "pass a matrix, or an operator that works there"
        )


def user_product(
    backend: Backend,
    operator: Any,
    method: str,
    name: str,
    is_complex: bool = False,
    on_single: Callable[[], None] = lambda: None,
) -> Callable[[Array], Array]:
    """Wrap the ``matvec`` or ``rmatvec`` of a user's operator, for vectors on this back end.

    `on_single` is called whenever a product comes back in single precision.
    """
    xp = backend.xp

    def multiply(vector: Array) -> Array:
        try:
            # Copies, because the user's function may write to its argument or reuse its result.
            image = xp.asarray(getattr(operator, method)(xp.asarray(vector, copy=True)))
        except (AttributeError, NotImplementedError) as error:
            raise InputError(f"the operator {name} needs {method} here") from error
        if not is_complex and xp.isdtype(image.dtype, "complex floating"):
            raise InputError(f"the operator {name} is declared real, but returned complex")
        if image.dtype in (xp.float32, xp.complex64):
            on_single()
        return xp.reshape(xp.astype(image, vector.dtype), vector.shape)

    return multiply


def host_numbers(name: str, value: Any) -> np.ndarray:
    """Return a private, finite, dense copy of `value` in float64 or complex128."""
    array = host_array(name, value)
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, order="C")
    require_finite(name, array)
    return array


def host_rows(name: str, value: Any, length: int) -> tuple[np.ndarray, bool]:
    """Return the columns of a vector or a block as rows, and whether it was a vector."""
    array = host_numbers(name, value)
    if array.ndim not in (1, 2) or array.shape[0] != length or 0 in array.shape[1:]:
        raise InputError(f"{name} has shape {array.shape}, but needs {length} rows to match A")
    return np.ascontiguousarray(np.atleast_2d(array.T)), array.ndim == 1


def by_parts(xp: Any, real_map: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a real linear map. Given complex rows, a library would convert the whole matrix."""
    if rows.dtype == xp.float64:
        return real_map(rows)
    real, imaginary = (real_map(xp.asarray(part(rows), copy=True)) for part in (xp.real, xp.imag))
    return xp.astype(real, xp.complex128) + 1j * xp.astype(imaginary, xp.complex128)


def _adjoint(matrix: Any) -> Any:
    adjoint = matrix.conj().T if matrix.dtype.kind == "c" else matrix.T
    return adjoint.tocsr() if sp.issparse(adjoint) else adjoint


class Operator:
    """Multiplies by a square matrix: ``operator(x)`` is ``A @ x``, for a vector or for each row.

    Attributes
    ----------
    matrix : ndarray, scipy.sparse.csr_array or None
        A private host copy in double precision; None if only products are known.
    size, length : int
        Its rows, and those that this process holds.
    is_complex : bool
    products : int
        The vectors multiplied so far.
    is_double : bool
        Whether all of them came back in double precision, as every error estimate assumes.
    """

    is_double = True

    def __init__(self, backend: Backend, name: str, value: Any) -> None:
        self.backend, self.name, self.products = backend, name, 0
        self.matrix: Any = None
        self._user = value if is_operator(value) else None
        if self._user is not None:
            require_same_place(backend, value, name)
        elif sp.issparse(value := download(value)):
            self.matrix = value = host_csr(name, value)
        else:
            self.matrix = value = host_numbers(name, value)
            if value.ndim == 0:
                self.matrix = value = value.reshape(1, 1)
            thin = np.count_nonzero(value) < _SPARSE_DENSITY * value.size
            if value.ndim == 2 and value.shape[0] >= _SPARSE_ROWS and thin:
                self.matrix = sp.csr_array(value)
        shape = tuple(value.shape)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise InputError(f"{name} must be a square matrix, but it has shape {shape}")
        self.size = self.length = int(shape[0])
        self.is_complex = "complex" in str(getattr(value, "dtype", ""))

    def __call__(self, vectors: Array) -> Array:
        return self._apply(self._forward, vectors)

    def adjoint(self, vectors: Array) -> Array:
        """Multiply by the conjugate transpose."""
        return self._apply(self._backward, vectors)

    def column_sums(self) -> tuple[Any, np.ndarray] | None:
        """Return this process's entries, and the sums of its columns; None if they are unknown."""
        return None if self.matrix is None else (self.matrix, self.matrix.sum(axis=0))

    def adjoint_operator(self) -> "Operator":
        """Return the conjugate transpose as an operator of its own."""
        other = Operator.__new__(Operator)
        other.backend, other.name, other.products = self.backend, self.name, 0
        other.size, other.is_complex, other._user = self.size, self.is_complex, self._user
        other.length = self.length
        other.matrix = None if self.matrix is None else _adjoint(self.matrix)
        if self.matrix is None:
            other._forward, other._backward = other._by_user("rmatvec"), other._by_user("matvec")
        return other

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether it equals its conjugate transpose up to rounding. An operator is probed."""
        if self.matrix is not None:
            gaps = sp.coo_array(self.matrix - _adjoint(self.matrix))
            if not gaps.data.any():
                return True
            # Entry by entry, so that one huge row does not hide the asymmetry of the others.
            roots = np.sqrt(abs(sp.csr_array(self.matrix)).max(axis=1).toarray().ravel())
            return bool(np.all(abs(gaps.data) <= _SYMMETRY * roots[gaps.row] * roots[gaps.col]))
        xp = self.backend.xp
        random = np.random.default_rng(0).standard_normal((2, self.size))
        probes = self.backend.to_device(random, self.backend.double(self.is_complex))
        images = self(probes)
        pairs = xp.conj(probes) @ images.T
        gap = self.backend.scalar(xp.max(xp.abs(pairs - xp.conj(pairs).T)))
        return gap <= 1e3 * _SYMMETRY * frobenius(self.backend, images)

    @cached_property
    def norm(self) -> float | None:
        """A bound on the 2-norm, or None if only products are known."""
        if self.matrix is None:
            return None
        rows, columns = self.magnitude_sums
        return float(rows.max() ** 0.5 * columns.max() ** 0.5)

    @cached_property
    def magnitude_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """The 1-norms of a matrix's rows, and of its columns."""
        matrix, ones = self.matrix, np.ones(self.size)
        if sp.issparse(matrix):  # unlike abs, this does not copy the indices
            magnitudes = sp.csr_array(
                (abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape
            )
        else:
            magnitudes = abs(matrix)
        return magnitudes @ ones, ones @ magnitudes

    @cached_property
    def largest_entry(self) -> float | None:
        """The largest magnitude of an entry, or None if only products are known."""
        if self.matrix is None:
            return None
        return float(
            np.abs(self.matrix.data if sp.issparse(self.matrix) else self.matrix).max(initial=0)
        )

    @cached_property
    def _forward(self) -> Callable[[Array], Array]:
        return self._by_user("matvec") if self.matrix is None else self.backend.product(self.matrix)

    @cached_property
    def _backward(self) -> Callable[[Array], Array]:
        if self.matrix is None:
            return self._by_user("rmatvec")
        return self.backend.product(_adjoint(self.matrix))

    def _apply(self, multiply: Callable[[Array], Array], vectors: Array) -> Array:
        xp = self.backend.xp
        self.products += 1 if vectors.ndim == 1 else vectors.shape[0]
        if self.is_complex:
            return multiply(xp.astype(vectors, xp.complex128, copy=False))
        return by_parts(xp, multiply, vectors)

    def _distrust(self) -> None:
        if self.is_double:
            self.is_double = False
            warn(
                f"the operator {self.name} returns single precision, so the true error may be far "
                "above the one reported; compute its products in float64"
            )

    def _by_user(self, method: str) -> Callable[[Array], Array]:
        xp = self.backend.xp
        product = user_product(
            self.backend, self._user, method, self.name, self.is_complex, self._distrust
        )

        def multiply(vectors: Array) -> Array:
            if vectors.ndim == 2:
                return xp.stack([multiply(vectors[row, :]) for row in range(vectors.shape[0])])
            image = product(vectors)
            if not self.backend.scalar(xp.min(xp.astype(xp.isfinite(image), xp.float64))):
                raise InputError(f"the operator {self.name} returned NaN or infinity")
            return image

        return multiply

"""Runs the CuPy back end against stand-ins that hold each call to the real signature.

CuPy and nvmath import without a GPU once the CUDA libraries are mocked. The stand-ins then compute
with NumPy and SciPy. This changes those packages for good, so it runs in a process of its own.
"""

import inspect
import sys
import warnings
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

libraries = import_module("cupy_backends.cuda.libs")
for name in ("cublas", "cusparse", "cusolver"):
    vars(libraries)[name] = sys.modules[f"{libraries.__name__}.{name}"] = mock.MagicMock()
sys.modules["cupyx.cusolver"] = mock.MagicMock()

import cupy  # noqa: E402
import cupyx.scipy.sparse.linalg  # noqa: E402
import nvmath.sparse.advanced as cudss  # noqa: E402

import kryduce as kd  # noqa: E402
from kryduce.backends.cuda import CupyBackend  # noqa: E402

called = set()


def bound(real, stand_in):
    signature = inspect.signature(real)

    def checked(*arguments, **options):
        signature.bind(*arguments, **options)
        called.add(real.__qualname__)
        return stand_in(*arguments, **options)

    return checked


Real, RealLU = cudss.DirectSolver, cupyx.scipy.sparse.linalg.SuperLU


class Solver:
    def _init(self, a, b, options):
        assert a.format == "csr" and a.dtype == b.dtype and a.indices.dtype == np.int32
        self.a, self.b = a, b
        self.factorization_info, self.solution_config = SimpleNamespace(info=0), SimpleNamespace()

    def _reset(self, b):
        assert (b.shape, b.dtype, b.strides) == (self.b.shape, self.b.dtype, self.b.strides)
        self.b = b

    __init__, reset_operands = bound(Real.__init__, _init), bound(Real.reset_operands, _reset)
    plan, free = bound(Real.plan, lambda self: None), bound(Real.free, lambda self: None)
    factorize = bound(Real.factorize, lambda self: setattr(self, "lu", splu(self.a.tocsc())))
    solve = bound(Real.solve, lambda self: self.lu.solve(self.b))


class LU:
    __init__ = bound(RealLU.__init__, lambda self, factors: setattr(self, "factors", factors))
    solve = bound(RealLU.solve, lambda self, rhs, trans: self.factors.solve(rhs, trans))


# Compiled classes have no signatures, so only their attributes can be checked.
assert hasattr(cupy.cuda.Device, "mem_info") and hasattr(cupy.cuda.MemoryPool, "free_bytes")
assert hasattr(cupy, "ascontiguousarray") and hasattr(cupy.RawKernel, "__call__")  # noqa: B004
assert hasattr(Real, "factorization_info") and hasattr(Real, "solution_config")
assert hasattr(cudss.DirectSolverFactorizationInfo, "info")
assert hasattr(cudss.DirectSolverSolutionConfig, "ir_num_steps")

cudss.DirectSolver, cupyx.scipy.sparse.linalg.SuperLU = Solver, LU
cupyx.scipy.sparse.csr_array = bound(cupyx.scipy.sparse.csr_array, sp.csr_array)
cupy.asarray = bound(cupy.asarray, np.asarray)
cupy.RawKernel = mock.Mock(side_effect=RuntimeError("no compiler"))
cupy.cuda.Device = lambda number: mock.MagicMock(
    id=number or 0, mem_info=(2**32, 2**32), __exit__=lambda *_: None
)
cupy.get_default_memory_pool = lambda: mock.Mock(spec=cupy.cuda.MemoryPool, free_bytes=lambda: 0)
cupy.cuda.runtime.getDeviceCount = lambda: 2
sys.modules["array_api_compat.cupy"] = __import__("array_api_compat").cupy = np
kd.backends.Backend.zeros = lambda self, shape, dtype=None: np.zeros(shape, dtype)

backend = CupyBackend(1)
backend.device = mock.MagicMock(id=1, mem_info=(2**32, 2**32))
kd.backends.Backend.eye = lambda self, size, dtype=None: np.eye(size, dtype=dtype)
with pytest.warns(RuntimeWarning, match="no compiler.*using cuSPARSE"):
    found = kd.transient([[-6, 6], [0, 0]], 0, 0.1, backend=backend)
assert found.value[0] == pytest.approx(np.exp(-0.6))
with pytest.raises(kd.BackendError, match="no GPU 2"):
    CupyBackend(2)
with pytest.raises(kd.BackendError, match=r"4,096 bytes.*max_size"), backend.scope():
    raise cupy.cuda.memory.OutOfMemoryError(4096, 1024)

warnings.simplefilter("error")
matrix = sp.diags_array([1.0, -4.0, 2.0], offsets=[-1, 0, 1], shape=(9, 9), format="csr")
for has_cudss in (True, False):
    backend._has_cudss = has_cudss
    for A, hermitian in ((matrix + matrix.T, True), (matrix * (1 + 1j), False)):
        factor, rows = backend.factorize(A, hermitian), np.eye(2, 9, dtype=A.dtype)
        assert np.allclose(A @ factor.solve(rows).T, rows.T)
        assert np.allclose(A.conj().T @ factor.solve(rows, True).T, rows.T)
    assert backend._has_cudss == has_cudss
assert {"DirectSolver.reset_operands", "DirectSolver.free", "SuperLU.solve", "asarray"} <= called

with pytest.raises(TypeError):  # a planted fault: the right-hand side is keyword-only
    Solver(sp.csr_array(np.eye(2)), np.ones(2), options=None).reset_operands(np.ones(2))

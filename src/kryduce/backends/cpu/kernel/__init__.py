"""The tuned CPU kernel, and the decision to use it.

Importing Numba takes most of a second, so small jobs start on SciPy's product. They move to the
kernel once it is loaded, which does not change their results: both add in the same order.
"""

import functools
import math
import os
from contextlib import AbstractContextManager
from importlib.util import find_spec
from types import ModuleType

import scipy.sparse as sp

from kryduce.backends.arrays import ArraySpace
from kryduce.backends.cpu.long_rows import LONGEST_ALIKE
from kryduce.backends.stepper import FLUSH_INTERVAL, Costs, Stepper, longest_row
from kryduce.errors import BackendError, warn

# Work is counted in matrix entries visited; SciPy visits about 10^9 a second.
_LARGE_JOB = 6e7
_WORTH_LOADING = 3e8
_CALL_OVERHEAD = 5000
_LONG_VECTOR = 50_000
_PRODUCTS_TO_REPAY_PACKING = 16

_scipy_work = 0.0


def installed() -> bool:
    """Whether the kernel may be used: the `fast` extra is there, and it is not switched off."""
    return _setting() != "scipy" and _has_extra()


def warm_up() -> bool:
    """Load the tuned CPU kernel now, compiling it if need be, so that no later call waits.

    Returns
    -------
    bool
        Whether the kernel is in use. It needs the ``fast`` extra.
    """
    return installed() and _load() is not None


def note_scipy_work(entries: int) -> None:
    """Count one flush interval of SciPy products; enough of them make the kernel worth loading."""
    global _scipy_work
    _scipy_work += FLUSH_INTERVAL * (entries + _CALL_OVERHEAD)


def stepper(
    backend: ArraySpace, matrix: sp.csr_array, inflows: sp.csc_array, products: float, costs: Costs
) -> Stepper | None:
    """Return a tuned stepper for a matrix, given by rows and by columns, or None to use SciPy."""
    forced = _setting() == "numba"
    if forced and not _has_extra():
        raise BackendError("KRYDUCE_KERNEL=numba needs kryduce installed with the 'fast' extra")
    states = inflows.shape[0]
    if not installed() or states >= 2**31 - 64:
        return None
    large = products >= large_job(inflows)
    at_hand = _load.cache_info().currsize or _scipy_work >= _WORTH_LOADING
    if not (
        large or (at_hand and products >= _PRODUCTS_TO_REPAY_PACKING and suits(inflows, products))
    ):
        return None
    module = _load()
    return module.KernelStepper(backend, inflows, matrix.tocsr(), costs, large) if module else None


def suits(inflows: sp.csc_array, products: float) -> bool:
    """Whether the kernel takes this job once it is loaded."""
    # The longest rows are summed in another order, so there the choice must not depend on history.
    is_short = installed() and longest_row(inflows) <= LONGEST_ALIKE
    return is_short or products >= large_job(inflows)


def large_job(inflows: sp.csc_array) -> float:
    """Return the products from which a job loads the kernel, with its threads and its dropping."""
    if not installed():
        return math.inf
    if _setting() == "numba":
        return 0
    return max(_LARGE_JOB / max(inflows.nnz + inflows.shape[0], 1), _PRODUCTS_TO_REPAY_PACKING)


def workspace(backend: ArraySpace, length: int) -> AbstractContextManager | None:
    """Return a context that gives a tuned basis, or None if the vectors are too short to gain."""
    module = _load() if length >= _LONG_VECTOR and installed() else None
    return module.workspace(backend, length) if module else None


def _setting() -> str:
    setting = os.environ.get("KRYDUCE_KERNEL", "").lower() or "auto"
    if setting not in ("auto", "scipy", "numba"):
        raise BackendError(f"KRYDUCE_KERNEL must be auto, scipy or numba, not {setting!r}")
    return setting


@functools.cache
def _has_extra() -> bool:
    return find_spec("numba") is not None and find_spec("threadpoolctl") is not None


@functools.cache
def _load() -> ModuleType | None:
    try:
        from kryduce.backends.cpu.kernel import tuned
    except ImportError as error:
        warn(f"the tuned kernel cannot be loaded ({error}); using SciPy's product", RuntimeWarning)
        return None
    return tuned

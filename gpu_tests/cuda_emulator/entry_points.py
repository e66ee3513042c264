"""The table of CUDA functions that Python answers, and their wrapping as C callbacks."""

import ctypes
import inspect
import threading
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from gpu_tests.cuda_emulator.errors import failure

# The C types of parameters, used as annotations. A handler receives each as a Python int.
Int = Annotated[int, ctypes.c_int32]  # int and enumerations
Long = Annotated[int, ctypes.c_int64]  # int64_t and size_t
Pointer = Annotated[int, ctypes.c_uint64]  # addresses and opaque handles; null is 0

SUCCESS = 0
# No CUDA library uses this status. It tells `raise_failures_through` that the fault is ours.
_EMULATOR_FAILED = 9999

Handler = Callable[..., int | None]

handlers: dict[str, Handler] = {}

_callbacks: list[Any] = []  # C holds only their addresses, so they must be kept alive here
_pending = threading.local()


def entry_point(*names: str) -> Callable[[Handler], Handler]:
    """Register a function as the handler of these CUDA functions.

    It takes the C parameters in order, each annotated `Int`, `Long` or `Pointer`, and may leave
    out trailing ones. It returns a status, or None for success.
    """

    def register(handler: Handler) -> Handler:
        for name in names:
            if name in handlers:
                raise ValueError(f"{name} has two handlers")
            handlers[name] = handler
        return handler

    return register


def no_effect(*names: str) -> None:
    """Register functions that have nothing to do on the emulator."""
    entry_point(*names)(lambda: SUCCESS)


def creates_handle(*names: str) -> None:
    """Register functions that return, by their first parameter, a handle we never look at."""

    @entry_point(*names)
    def create(handle: Pointer) -> None:
        ctypes.c_uint64.from_address(handle).value = 8  # anything but null


def callback_address(name: str) -> int:
    """The address of a C function that runs the handler of `name`, or fails if it has none."""
    handler = handlers.get(name)
    parameters = inspect.signature(handler).parameters.values() if handler else ()

    def call(*arguments: int) -> int:
        if handler is None:
            return _fail(failure(f"the CUDA entry point {name} is not implemented"))
        try:
            with np.errstate(all="ignore"):  # a GPU overflows and divides by zero in silence
                return handler(*arguments) or SUCCESS
        except Exception as cause:
            error = failure(f"{name} failed: {cause!r}")
            error.__cause__ = cause
            return _fail(error)
        except BaseException as interruption:
            return _fail(interruption)

    # The result is 64 bits wide because a few entry points return a string.
    signature = ctypes.CFUNCTYPE(
        ctypes.c_int64, *(p.annotation.__metadata__[0] for p in parameters)
    )
    callback = signature(call)
    _callbacks.append(callback)
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


def _fail(error: BaseException) -> int:
    _pending.error = error
    return _EMULATOR_FAILED


def raise_failures_through(error_class: Any) -> None:
    """Make CuPy raise a handler's failure where it would raise `error_class`.

    An exception cannot cross C frames. It waits in `_pending` until CuPy has seen the status and
    starts to build an error of its own from it.
    """
    original = error_class.__init__

    def initialize(self: Exception, status: int) -> None:
        if status == _EMULATOR_FAILED:
            raise _pending.error
        original(self, status)

    error_class.__init__ = initialize

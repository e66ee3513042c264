"""The table of named back ends, and the choice of one for a call."""

from collections.abc import Callable
from typing import Any

import array_api_compat as compat

from kryduce.backends.base import Backend
from kryduce.backends.cpu.backend import NumpyBackend
from kryduce.backends.cuda import CupyBackend
from kryduce.backends.torch.backend import TorchBackend
from kryduce.backends.transfer import is_cupy, is_foreign_array, is_operator
from kryduce.errors import BackendError, InputError

_factories: dict[str, Callable[..., Backend]] = {
    "numpy": NumpyBackend,
    "cupy": CupyBackend,
    "torch": TorchBackend,
}


def register(name: str, factory: Callable[..., Backend]) -> None:
    """Make a back end available as ``backend=name``.

    Parameters
    ----------
    name : str
        A new name, without a colon.
    factory : callable
        Returns a `Backend`, or raises `BackendError` if it cannot run here. For
        ``backend="name:1"`` it is called with the device number, otherwise with no argument.
    """
    if not isinstance(name, str) or not name or ":" in name or name == "auto":
        raise InputError(f"name must be a word without a colon, other than 'auto', not {name!r}")
    if not callable(factory):
        raise InputError(f"factory must be a callable that returns a Backend, not {factory!r}")
    # Programs that brought a PyTorch back end of their own keep it.
    if _factories.get(name) is TorchBackend:
        del _factories[name]
    if _factories.setdefault(name, factory) is not factory:
        raise InputError(f"a back end named {name!r} is already registered; choose another name")


def names() -> list[str]:
    """Return the names of all registered back ends, usable or not."""
    return list(_factories)


def available() -> list[str]:
    """Return the names of the back ends that can run on this machine."""
    return [name for name in names() if _try(name) is not None]


def resolve(backend: str | Backend | None, *inputs: Any) -> Backend:
    """Turn the `backend` argument of a routine into a `Backend`.

    None follows `inputs`, "auto" takes a GPU if one works, and any other name either runs or
    raises `BackendError`.
    """
    chosen = _choose(backend, inputs)
    chosen.local.require_doubles()
    return chosen


def _choose(backend: str | Backend | None, inputs: tuple[Any, ...]) -> Backend:
    if isinstance(backend, Backend):
        return backend
    if backend is None:
        return follow(*inputs)
    if backend == "auto":
        return _try("cupy") or NumpyBackend()
    name, colon, number = backend.partition(":") if isinstance(backend, str) else ("", "", "")
    if name not in _factories or (colon and not number.isdecimal()):
        known = ", ".join(map(repr, [*_factories, "auto"]))
        raise BackendError(f"unknown back end {backend!r}; the known ones are {known}")
    made = _factories[name](int(number)) if colon else _factories[name]()
    if not isinstance(made, Backend):
        raise BackendError(f"the factory of {name!r} returned {made!r}, which is no Backend")
    if type(made) is TorchBackend and not colon:
        return next((home for home in map(_home, inputs) if type(home) is TorchBackend), made)
    return made


def _try(name: str) -> Backend | None:
    try:
        return _factories[name]()
    except (BackendError, ImportError):
        return None


def follow(*inputs: Any) -> Backend:
    """Take the one device among the inputs. Host inputs go along to it."""
    homes = [home for home in map(_home, inputs) if home is not None]
    for other in homes[1:]:
        if (other.xp, other.device) != (homes[0].xp, homes[0].device):
            raise InputError(
                f"the inputs are in different places ({homes[0]!r} and {other!r}); "
                "move them together, or name one with backend="
            )
    return homes[0] if homes else NumpyBackend()


def _home(value: Any) -> Backend | None:
    if isinstance(value, Backend):
        return None if type(value) is NumpyBackend else value
    if is_cupy(value):
        if is_operator(value):  # it shows no device
            return CupyBackend()
        # A sparse matrix shows its device only on its data.
        return CupyBackend((value if compat.is_cupy_array(value) else value.data).device.id)
    if compat.is_torch_array(value):
        return TorchBackend(value.device)
    if is_foreign_array(value):
        return Backend(compat.array_namespace(value), compat.device(value))
    return None

"""The CuPy back end. CuPy is imported only when one is made."""

from kryduce.backends.cuda.backend import CupyBackend

__all__ = ["CupyBackend"]

"""Where the arrays live, and all that the array API lacks: products, sums and transfers."""

import sys

from kryduce.backends.base import Backend
from kryduce.backends.cpu.kernel import warm_up
from kryduce.backends.mpi.backend import distributed
from kryduce.backends.registry import available, register, resolve

__all__ = ["Backend", "available", "distributed", "register", "resolve", "warm_up"]

# Pickles of version 0.1.0 look for the NumPy back end here.
sys.modules["kryduce.backends.host"] = sys.modules["kryduce.backends.cpu.backend"]

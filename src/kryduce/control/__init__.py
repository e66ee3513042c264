"""Linear systems ``E x' = A x + B u``, ``y = C x + D u``."""

from kryduce.control.interpolant import InterpolatingModel, interpolate
from kryduce.control.model import ReducedModel
from kryduce.control.norms import h2_norm
from kryduce.control.reduction import reduce
from kryduce.control.regulator import Controller, lqr

__all__ = [
    "Controller",
    "InterpolatingModel",
    "ReducedModel",
    "h2_norm",
    "interpolate",
    "lqr",
    "reduce",
]

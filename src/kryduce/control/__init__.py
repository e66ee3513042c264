"""Linear systems ``E x' = A x + B u``, ``y = C x + D u``."""

from kryduce.control.controller import Controller
from kryduce.control.h2_by_rational_lanczos import h2_norm
from kryduce.control.lqr_by_rational_lanczos import lqr
from kryduce.control.model import ReducedModel
from kryduce.control.reduction.methods import reduce
from kryduce.control.reduction.remainder_formula import InterpolatingModel, interpolate

__all__ = [
    "Controller",
    "InterpolatingModel",
    "ReducedModel",
    "h2_norm",
    "interpolate",
    "lqr",
    "reduce",
]

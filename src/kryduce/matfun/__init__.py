"""Functions of matrices. Vectors are columns."""

from kryduce.matfun.decompositions import rational_arnoldi, rational_lanczos
from kryduce.matfun.exponential.expv import expv
from kryduce.matfun.forms import bilinear_form, centrality, funm_multiply, quadratic_form
from kryduce.matfun.traces import logdet, trace

__all__ = [
    "bilinear_form",
    "centrality",
    "expv",
    "funm_multiply",
    "logdet",
    "quadratic_form",
    "rational_arnoldi",
    "rational_lanczos",
    "trace",
]

"""Functions of matrices. Vectors are columns."""

from kryduce.matfun.exponential import expv

__all__ = ["expv"]

"""The choice of method for the exponential, and the second tries when the first falls short."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from kryduce.dense.extended_exponential import extended_exponential
from kryduce.dense.functions import ROUNDING
from kryduce.dense.norms import norms
from kryduce.errors import InputError
from kryduce.krylov.blocks import row_norms
from kryduce.krylov.method_choice import MethodChoice
from kryduce.linalg.operator import Operator
from kryduce.linalg.pencil import PoleError
from kryduce.matfun.exponential.positive_series import PositiveSeries
from kryduce.matfun.exponential.shift_and_invert import WINDOW
from kryduce.matfun.exponential.stepping import Scheme, Solution, Stepping
from kryduce.matfun.problem import attainable, ratio, whole_matrix

METHODS = ("auto", "polynomial", "rational")

# A matrix is solved whole up to the first size, and up to the second if nothing else will do.
_SMALL, _DENSE = 100, 600
_STIFF = 2000.0
_SECOND_TRY_SECONDS = 20.0

Attempt = Callable[[np.ndarray, list[float], float], Iterator[list[Solution]]]


class Exponential:
    """Computes ``exp(sign * t * A) V`` at positive times t."""

    def __init__(self, operator: Operator, sign: float, dtype: Any, scheme: Scheme) -> None:
        self._operator, self._backend, self._dtype = operator, operator.backend, dtype
        self._sign, self._scheme = sign, scheme
        self._stepping = Stepping(operator, sign, dtype, scheme)

    @property
    def factorizations(self) -> int:
        """Those made so far."""
        return self._stepping.factorizations

    def solve(
        self,
        rows: np.ndarray,
        spans: list[float],
        tol: float,
        relative: Callable[[Solution], float] = lambda solution: solution.relative,
    ) -> list[Solution]:
        """Return the first solutions whose `relative` errors meet the tolerance, or else the best.

        The rows are the columns of V, of about unit size, and the times rise.
        """
        best: list[Solution] = []
        failure = "the exponential overflows"
        for attempt in self._attempts(len(rows), spans):
            try:
                for found in attempt(rows, spans, tol):
                    if all(np.isfinite(each.sizes).all() for each in found):
                        # Each time keeps its own best, since methods fail at different ones.
                        pairs = zip(best or found, found, strict=True)
                        best = [
                            min(pair, key=lambda x: (relative(x), x.errors.max())) for pair in pairs
                        ]
                    if best and max(map(relative, best)) <= attainable(tol):
                        return best
            except OverflowError:
                continue
            except PoleError:  # the pole lies about 1 / t from the spectrum
                failure = "t times the norm of A is too large for double precision"
        if not best:
            raise InputError(f"{failure} by time {self._sign * spans[-1]:g}")
        return best

    def _attempts(self, width: int, spans: list[float]) -> Iterator[Attempt]:
        operator, scheme, stepping = self._operator, self._scheme, self._stepping
        is_whole = not self._backend.is_distributed
        is_open = scheme.method == "auto" and scheme.deflation is None
        # A basis that can hold the whole space would only add rounding.
        if is_whole and operator.size <= max(_SMALL * is_open, min(scheme.size, _SMALL)):
            yield self._whole
            if self._series and self._affords(self._series.products(spans) * width):
                yield self._by_series
            return
        stiffness = (operator.norm or 0) * spans[-1] if is_whole else 0
        products = width * (100 + stiffness / 3)
        if scheme.method == "rational" or (is_open and self._factorizing_pays(stiffness, width)):
            self._backend.require_whole("method='rational'")
            yield stepping.rational
            if is_open and stepping.truncated and self._affords(4 * products):
                yield stepping.polynomial
        else:
            yield stepping.polynomial
        if is_open and is_whole:
            if self._series and self._affords(self._series.products(spans) * width):
                yield self._by_series
            if operator.size <= _DENSE // (1 + (self._dtype != self._backend.xp.float64)):
                yield self._whole

    @property
    def _product_seconds(self) -> float:
        matrix = self._operator.matrix
        return 2e-5 + 1e-9 * getattr(matrix, "nnz", self._operator.size**2 / 4)

    def _affords(self, products: float) -> bool:
        return products * self._product_seconds <= _SECOND_TRY_SECONDS

    def _factorizing_pays(self, stiffness: float, width: int) -> bool:
        """Compare predicted times. Deciding costs nothing unless the matrix is stiff."""
        if stiffness < _STIFF:
            return False
        pencil, size = self._stepping.pencil, self._operator.size
        windows = 1 if pencil.is_hermitian else 1 + math.log(stiffness / 100, WINDOW)
        # A polynomial step also orthogonalises, and covers about three units of stiffness.
        polynomial = width * stiffness / 3 * (self._product_seconds + 4e-5 + 1e-8 * size)
        if windows * (pencil.factorization_seconds * (1 + width / 2) + 0.01) > polynomial / 2:
            return False
        if pencil.is_hermitian:
            return True
        # No real pole helps with fast oscillation.
        spectrum = MethodChoice(pencil, "auto", "auto", "exp", 1.0).spectrum
        return spectrum.largest < 2 * max(-spectrum.low, spectrum.high)

    @cached_property
    def _series(self) -> PositiveSeries | None:
        if self._operator.matrix is None or self._operator.is_complex:
            return None
        series = PositiveSeries(self._operator, self._sign)
        return series if series.applies else None

    def _by_series(
        self, rows: np.ndarray, spans: list[float], tol: float
    ) -> Iterator[list[Solution]]:
        assert self._series is not None
        backend = self._backend
        yield [
            Solution(value, row_norms(backend, value), row_norms(backend, errors), True, errors)
            for value, errors in self._series.follow(backend.to_device(rows, self._dtype), spans)
        ]

    def _whole(self, rows: np.ndarray, spans: list[float], tol: float) -> Iterator[list[Solution]]:
        backend, matrix = self._backend, self._sign * whole_matrix(self._operator)
        arguments = matrix, np.tile(rows.T, len(spans)), np.repeat(spans, len(rows))

        def solutions(values: np.ndarray, errors: np.ndarray, certified: bool) -> list[Solution]:
            parts = zip(*(np.split(x.T.copy(), len(spans)) for x in (values, errors)), strict=True)
            return [
                Solution(
                    backend.to_device(value, self._dtype),
                    norms(value, 1),
                    norms(error, 1),
                    certified,
                    backend.to_device(error),
                )
                for value, error in parts
            ]

        values, errors = extended_exponential(*arguments)
        if self._stepping.keeps_mass(rows).all():
            values = np.maximum(values, 0)
        yield solutions(values, errors := np.where(np.isnan(errors), np.inf, errors), True)
        if ratio(norms(errors), norms(values)) > 100 * ROUNDING:
            # The bound is far too large where the solution grows much and then falls.
            other = extended_exponential(*arguments, halvings=8)[0]
            yield solutions(values, 10 * np.abs(values - other) + ROUNDING * np.abs(values), False)

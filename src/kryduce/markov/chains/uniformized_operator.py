"""Uniformising a generator that is known only through its products."""

from typing import Any


class UniformizedOperator:
    """``I + G / rate`` for a generator G that is an operator."""

    def __init__(self, generator: Any, rate: float) -> None:
        self.wrapped, self.shape, self._rate = generator, generator.shape, rate

    def matvec(self, vector: Any) -> Any:
        return vector + self.wrapped.matvec(vector) / self._rate

    def rmatvec(self, vector: Any) -> Any:
        return vector + self.wrapped.rmatvec(vector) / self._rate

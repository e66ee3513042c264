"""Stand-ins for the functions of cupy.cuda.thrust, which is precompiled device code."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from gpu_tests.cuda_emulator.counters import count_launch
from gpu_tests.cuda_emulator.views import vector


def _array(address: int, shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    return vector(address, math.prod(shape), dtype).reshape(shape)


def sort(dtype: DTypeLike, data: int, workspace: int, shape: Sequence[int]) -> None:
    count_launch()
    _array(data, shape, dtype).sort(kind="stable")


def argsort(dtype: DTypeLike, order: int, data: int, workspace: int, shape: Sequence[int]) -> None:
    count_launch()
    _array(order, shape, np.intp)[...] = _array(data, shape, dtype).argsort(kind="stable")


def lexsort(dtype: DTypeLike, order: int, keys: int, key_count: int, length: int) -> None:
    count_launch()
    vector(order, length, np.intp)[:] = np.lexsort(_array(keys, (key_count, length), dtype))

"""Reaching many times at once by their binary digits, from leaps that double in length."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kryduce.backends import Backend
from kryduce.results import Array

Observe = Callable[[Array], Array]
"""Takes what is wanted of a long vector, which then need not be kept."""


class Sample(NamedTuple):
    """The vector at a time, its average up to then if that is wanted, and the error of both."""

    vector: Array
    average: Array | None = None
    error: float = 0.0


def follow_digits(
    backend: Backend,
    leaps: Iterator[Callable[[Array], Array]],
    counts: list[int],
    rests: np.ndarray,
    first: Sample,
) -> Sample:
    """Return a row for each time ``counts[i] + rests[i]``, in units of the first leap.

    Parameters
    ----------
    leaps : iterator
        The maps that take rows on by 1, 2, 4, .. units. Each is used before the next is made.
    first : Sample
        A row for each rest. Its averages have one more row, for a whole unit.
    """
    xp, vectors, integrals = backend.xp, first.vector, None
    # Each time is count + rest, here in units of its own leading digit so that nothing overflows.
    digits = np.array([count.bit_length() for count in counts])
    spans = np.array([count / 2 ** count.bit_length() for count in counts])
    spans += np.ldexp(rests, -digits)
    if first.average is not None:
        shares = np.ldexp(rests, -digits) / np.where(spans > 0, spans, 1) + (spans == 0)
        integrals = backend.to_device(shares[:, None]) * first.average[:-1, :]
        whole = first.average[-1:, :]
    for level, leap in zip(range(digits.max()), leaps, strict=False):
        chosen = np.array([count >> level & 1 for count in counts], dtype=bool)
        if chosen.all():
            vectors = leap(vectors)
        elif chosen.any():
            vectors = xp.where(backend.to_device(chosen[:, None], xp.bool), leap(vectors), vectors)
        if integrals is None:
            continue
        if chosen.any():
            shares = np.ldexp(chosen / np.maximum(spans, 0.5), np.minimum(level - digits, 0))
            moved = backend.to_device(shares[:, None]) * whole + leap(integrals)
            integrals = xp.where(backend.to_device(chosen[:, None], xp.bool), moved, integrals)
        whole = (whole + leap(whole)) / 2
    return Sample(vectors, integrals)

"""Long-run answers by plain Gaussian elimination in decimal arithmetic of many digits.

This shares nothing with the solvers: it subtracts freely, and pays for it in digits.
"""

import decimal
from decimal import Decimal

import numpy as np

INFINITY = Decimal("inf")


def digits(count):
    """Return a context with this precision and a nearly boundless range."""
    return decimal.localcontext(prec=count, Emin=-(10**8), Emax=10**8)


def exact(values):
    return np.array([Decimal(value) for value in np.ravel(values).tolist()]).reshape(
        np.shape(values)
    )


def solve(matrix, right):
    """Solve with a nonsingular M-matrix, which needs no pivoting. Zeros are skipped."""
    table = np.column_stack([matrix, right])
    size = len(matrix)
    for step in range(size):
        columns = step + np.flatnonzero(table[step, step:])
        table[step, columns] /= table[step, step]
        for row in step + 1 + np.flatnonzero(table[step + 1 :, step]):
            table[row, columns] -= table[row, step] * table[step, columns]
    for step in reversed(range(size)):
        for row in np.flatnonzero(table[:step, step]):
            table[row, size:] -= table[row, step] * table[step, size:]
    return table[:, size:].reshape(np.shape(right))


def closure(links):
    """Return which state can reach which."""
    paths = links | np.eye(len(links), dtype=bool)
    while not np.array_equal(paths, longer := (paths * 1.0) @ paths > 0):
        paths = longer
    return paths


class Reference:
    """Answers for off-diagonal rates and a leak. Use it within `digits`."""

    def __init__(self, rates, leak):
        self.links, self.leaks, self.rates = rates > 0, leak > 0, exact(rates)
        self.system = np.diag(self.rates.sum(axis=1) + leak) - self.rates
        paths = closure(self.links)
        closed = np.all(paths.T | ~paths, axis=1) & ~(paths @ self.leaks)
        self.classes = sorted({tuple(np.flatnonzero(row)) for row in paths[closed]})
        self.passing = ~closed

    def _complete(self, values, unknown, source):
        if unknown.any():
            values[unknown] = solve(self.system[unknown][:, unknown], source[unknown])
        return values

    def _certainties(self, target, avoid):
        paths = closure(self.links & ~(target | avoid)[:, None])
        never = ~(paths @ target)
        return never, ~(paths @ (never | (self.leaks & ~target)))

    def until(self, target, avoid):
        never, surely = self._certainties(target, avoid)
        known = exact(surely * 1.0)
        return self._complete(known, ~(never | surely), self.rates @ known)

    def reward_until(self, target, reward):
        surely = self._certainties(target, target)[1]
        known = exact(np.where(surely, 0, np.inf))
        return self._complete(known, surely & ~target, exact(reward))

    def limits(self):
        """Return the long-run distribution from each state, as the rows of a matrix."""
        size = len(self.rates)
        members, shares = exact(np.zeros((2, len(self.classes), size)))
        for index, (first, *rest) in enumerate(self.classes):
            members[index, [first, *rest]] = shares[index, first] = Decimal(1)
            if rest:
                shares[index, rest] = solve(self.system[rest][:, rest].T, self.rates[first, rest])
            shares[index] /= shares[index].sum()
        if not self.classes:
            return exact(np.zeros((size, size)))
        return self._complete(members.T.copy(), self.passing, self.rates @ members.T) @ shares

"""Stiff chains and rare events with known answers. Nothing here uses kryduce."""

import mpmath
import numpy as np
import scipy.sparse as sp

from tests.reference import _extended as extended
from tests.reference import _normalised as normalised


def generator_of(rates):
    """Return the sparse generator with these rates off its diagonal."""
    rates = sp.csr_array(rates)
    rates = rates - sp.diags_array(rates.diagonal())
    return sp.csr_array(rates - sp.diags_array(rates.sum(axis=1)))


def units(count=4, failure=1e-5, repair=0.5):
    """Return the generator for the number of units that are down, with one repairer."""
    failures = failure * np.arange(count, 0, -1)
    return generator_of(sp.diags_array([failures, np.full(count, repair)], offsets=[1, -1]))


def two_queues(places=60, arrival=1.0, first=4.0, second=3.0):
    """Return the generator of two queues in a row, and the number of jobs in each state."""
    side = places + 1
    up, same = sp.eye_array(side, k=1), sp.eye_array(side)
    rates = arrival * sp.kron(up, same) + first * sp.kron(up.T, up) + second * sp.kron(same, up.T)
    return generator_of(rates), np.add.outer(np.arange(side), np.arange(side)).ravel()


def side_by_side(*generators):
    """Return the generator of independent chains. Its distribution is the product of theirs."""
    whole = generators[0]
    for part in generators[1:]:
        whole = sp.kronsum(part, whole)
    return generator_of(whole)


def high_precision(matrix, time, cumulative=False, digits=400):
    """Return exp(time G), or a DTMC's power, or their integral or sum, from mpmath."""
    matrix = matrix.toarray() if sp.issparse(matrix) else np.array(matrix, dtype=float)
    states, discrete = len(matrix), abs(matrix[0].sum() - 1) < 1e-4
    with mpmath.workdps(digits):
        step = mpmath.zeros(states * (1 + cumulative))
        for row in range(states):
            entries = [mpmath.mpf(x) * (discrete or j != row) for j, x in enumerate(matrix[row])]
            for column, entry in enumerate(entries):
                step[row, column] = entry / sum(entries) if discrete else entry
            step[row, row] -= 0 if discrete else sum(entries)
            if cumulative:
                step[row, states + row], step[states + row, states + row] = 1, int(discrete)
        whole = step ** int(time) if discrete else mpmath.expm(step * time)
        return np.array(whole[:states, step.cols - states :].tolist(), dtype=float)


def extended_precision(matrix, kind, time, cumulative=False):
    """Do as `high_precision` much faster, in long doubles, by sums of positive terms alone."""
    matrix = extended(matrix)
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    if kind == "dtmc":
        step, spent, count = normalised(matrix), identity, int(time)
    else:
        np.fill_diagonal(matrix, 0)
        exits = matrix.sum(axis=1)
        rate = 2 * exits.max() or 1
        count = 2 ** int(np.log2(64 * (rate * time + 100)))
        mean = rate * time / count
        jumps = matrix / rate + np.diag(1 - exits / rate)
        chances = np.exp(-mean) * np.cumprod([1, *(mean / np.arange(1, 18))])
        tails = np.cumsum(chances[::-1])[::-1]
        power, step, spent = identity, 0, 0
        for order in range(16):
            step, spent = step + chances[order] * power, spent + tails[order + 1] / rate * power
            power = power @ jumps
    total, whole = 0 * identity, identity
    while count:
        if count & 1:
            total, whole = total + whole @ spent if cumulative else total, whole @ step
        if count := count >> 1:
            spent = spent + step @ spent if cumulative else spent
            step = normalised(step @ step)
    return total if cumulative else whole

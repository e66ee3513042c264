"""The Discrete Stochastic Model Test Suite of Evans, Gillespie and Wilkinson.

Usage: python -m tests.models.networks.suite FOLDER [CASE ...]

FOLDER holds NNNNN-sbml-*.xml and NNNNN-results.csv, as the SBML Test Suite names them.
"""

import csv
import sys
import time
from decimal import Decimal
from pathlib import Path

import numpy as np

import kryduce as kd

WITH_EVENTS = (28, 29, 32, 33)


def misfit(path):
    """Return the worst distance from a published mean or deviation, over the distance allowed.

    That is 1e-5 of the figure, or half a unit of its last printed digit. A figure with no decimal
    point counts as exact.
    """
    with path.with_name(f"{path.name[:5]}-results.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    result = kd.transient(kd.read_model(path), None, [float(row["time"]) for row in rows], tol=1e-9)
    worst = 0.0
    for column in list(rows[0])[1:]:
        name, _, statistic = column.rpartition("-")
        counts, chances = result.marginal(name)
        ours = chances @ counts
        if statistic == "sd":
            ours = np.sqrt(np.sum(chances * (counts - ours[:, None]) ** 2, axis=1))
        for value, row in zip(ours, rows, strict=True):
            figure = Decimal(row[column])
            digit = 10.0 ** figure.as_tuple().exponent if "." in row[column] else 1e-9
            allowed = max(1e-5 * float(figure), digit / 2)
            worst = max(worst, abs(value - float(figure)) / allowed)
    return worst, result


def main(folder, *cases):
    failures = 0
    for path in sorted(Path(folder).glob("*-sbml-*.xml")):
        case, began = int(path.name[:5]), time.process_time()
        if cases and case not in map(int, cases):
            continue
        try:
            worst, result = misfit(path)
            passed = worst <= 1 and result.converged and case not in WITH_EVENTS
            outcome = f"{worst:.2f} of the distance allowed, on {result.value.shape[1]} states"
        except kd.InputError as error:
            passed, outcome = case in WITH_EVENTS and "events" in str(error), "refused"
        failures += not passed
        verdict, seconds = "ok" if passed else "FAILED", time.process_time() - began
        print(f"{path.name} {verdict}: {outcome}, {seconds:.1f} s", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

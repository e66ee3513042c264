"""Reproduce the published results of the Quantitative Verification Benchmark Set.

Usage: KRYDUCE_DATA=FOLDER python -m tests.logic.published [WORD ...] [--states LEAST MOST]

FOLDER/prism holds the programs and published.csv. A row is chosen if its line has every WORD.
"""

import argparse
import math
import os
import time
from pathlib import Path

import kryduce as kd
from examples.benchmarks.qvbs import published
from kryduce.logic import check_all

# The programs' decimal rates are rounded to doubles, and so are the published exact values.
_ROUNDING = 1e-12


def verdict(row, outcome):
    """Return what is wrong with an outcome, or nothing."""
    if outcome.result is None or not outcome.result.converged:
        return outcome.message
    if outcome.states != int(row["states"]):
        return f"{outcome.states} states, not {row['states']}"
    value, error = outcome.result.value, float(outcome.result.error)
    if row["lower"] == "true":
        return "" if value is True else "not true"
    if not outcome.result.certified or error > 1e-6 * value:
        return "no certified relative error of 1e-6"
    slack = error + _ROUNDING * value
    inside = float(row["lower"]) - slack <= value <= float(row["upper"]) + slack
    return "" if inside else f"outside {row['lower']} to {row['upper']}"


def reproduce(folder, instance, rows):
    """Yield each row of an instance with its outcome."""
    properties = kd.read_properties(folder / instance.properties)
    asked = [properties[row["property"]] for row in rows]
    outcomes = check_all(folder / instance.model, asked, constants=instance.values)
    return zip(rows, outcomes, strict=True)


def chosen(folder, words=(), least=0, most=math.inf):
    """Yield the instances that have chosen rows, with those rows."""
    for instance, rows in published(folder).items():
        rows = [
            row
            for row in rows
            if least <= int(row["states"]) <= most
            and all(word in f"{instance} {row['property']}" for word in words)
        ]
        if rows:
            yield instance, rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--states", nargs=2, type=float, default=(0, math.inf))
    arguments = parser.parse_args()
    if "KRYDUCE_DATA" not in os.environ:
        parser.error("KRYDUCE_DATA must name the folder that holds prism/published.csv")
    folder, faults = Path(os.environ["KRYDUCE_DATA"]) / "prism", []
    for instance, rows in chosen(folder, arguments.words, *arguments.states):
        began = time.process_time()
        for row, outcome in reproduce(folder, instance, rows):
            faults.append(verdict(row, outcome))
            result, now = outcome.result, time.process_time()
            answer = f"{result.value:<18.12g} +- {result.error:<8.1e}" if result else ""
            print(
                f"{instance!s:28} {row['property']:19} {row['states']:>8} states  {answer}"
                f"{now - began:7.2f} s  {'FAILED: ' + faults[-1] if faults[-1] else 'ok'}",
                flush=True,
            )
            began = now
    print(f"{faults.count('')} of {len(faults)} rows reproduced")
    return int(any(faults) or not faults)


if __name__ == "__main__":
    raise SystemExit(main())

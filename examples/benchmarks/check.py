"""From a PRISM program's file and a property to the answer, beside Storm.

Usage: python examples/benchmarks/check.py FOLDER [--patience SECONDS] [--all] [--only TABLE]

FOLDER holds the programs of the Quantitative Verification Benchmark Set, and published.csv. Storm
is stopped after `patience` seconds on a published row, which is then left out. In the table of time
bounds it gets four times as long, and a ratio is then a lower bound. Both tools have read a program
before they are timed. --all adds the published models of over 200,000 states.
"""

import argparse
import math
import statistics
from pathlib import Path
from time import perf_counter

from qvbs import Instance, published, storm
from timing import heading, row

import kryduce as kd
from kryduce.logic import check_all

# In each, the largest exit rate times the time bound is 10,000 or more.
TIME_BOUNDED = [
    (Instance("cluster.prism", "cluster.props", "N=64,T=2000,t=20"), "below_min"),
    (Instance("cluster.prism", "cluster.props", "N=64,T=2000,t=20"), "qos1"),
    (Instance("cluster.prism", "cluster.props", "N=32,T=2000,t=20"), "repairs"),
    (Instance("embedded.prism", "embedded.props", "MAX_COUNT=8,T=720"), "failure_T"),
    (Instance("majority.prism", "majority.props", "T=2100"), "change_state"),
    (Instance("polling.12.prism", "polling.props", "T=160"), "served"),
    (Instance("tandem.prism", "tandem.props", "c=255,T=1000,t=0.2"), "network"),
    (Instance("tandem.prism", "tandem.props", "c=255,T=1000,t=20"), "customers_T"),
]
LARGE = 200_000


def ours(folder, instance, names):
    """Return the seconds from the files to all answers, and the outcomes."""
    began = perf_counter()
    properties = kd.read_properties(folder / instance.properties)
    asked = [properties[name] for name in names]
    outcomes = list(check_all(folder / instance.model, asked, constants=instance.values))
    for each in outcomes:
        if each.message:
            raise SystemExit(f"{instance}, {each.property.name}: {each.message}")
    return perf_counter() - began, outcomes


def time_bounded(folder, patience):
    heading("Model", "Property", "States", "kryduce (s)", "Storm (s)", "Times faster", "Difference")
    ratios, cut = [], ""
    for instance, name in TIME_BOUNDED:
        own, (outcome,) = ours(folder, instance, [name])
        building, answers = storm(folder, instance, [name], sound=False, patience=patience)
        value, checking = answers.get(name, (None, patience))
        peer, over = (building or 0) + checking, "over " * (value is None)
        ratios.append(peer / own)
        cut = cut or over
        gap = "" if over else f"{abs(value / outcome.result.value - 1):.0e}"
        times = own, f"{over}{peer:.3g}", f"{over}{ratios[-1]:.3g}"
        row(instance, name, f"{outcome.states:,}", *times, gap)
    print(f"\nGeometric mean: {cut}{statistics.geometric_mean(ratios):.3g} times faster")


def published_results(folder, patience, most_states):
    """Sum the times by program, over the rows that Storm's sound mode finishes."""
    heading("Model", "Rows", "Storm finished", "kryduce (s)", "Storm, sound (s)", "Times faster")
    totals = {}
    for instance, rows in published(folder).items():
        if int(rows[0]["states"]) > most_states:
            continue
        names = [each["property"] for each in rows]
        building, answers = storm(folder, instance, names, sound=True, patience=patience)
        own = peer = 0.0
        if answers:
            own = ours(folder, instance, answers)[0]
            peer = building + sum(seconds for _, seconds in answers.values())
        totals.setdefault(instance.model.partition(".")[0], []).append(
            (len(rows), len(answers), own, peer)
        )
    totals["all"] = [figures for family in totals.values() for figures in family]
    for model, figures in totals.items():
        rows, finished, own, peer = map(sum, zip(*figures, strict=True))
        row(model, rows, finished, own, peer, peer / own if finished else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--patience", type=float, default=6)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--only", choices=["time-bounded", "published"])
    arguments = parser.parse_args()
    folder = arguments.folder
    # Load the compiled kernels and Storm's library, neither of which is timed.
    import stormpy  # noqa: F401

    ours(folder, Instance("cluster.prism", "cluster.props", "N=32,T=200,t=20"), ["qos1"])
    ours(folder, Instance("polling.12.prism", "polling.props", "T=1"), ["s1"])
    ours(folder, Instance("tandem.prism", "tandem.props", "c=127,T=1,t=1"), ["customers"])
    if arguments.only != "published":
        time_bounded(folder, 4 * arguments.patience)
    if arguments.only != "time-bounded":
        published_results(folder, arguments.patience, math.inf if arguments.all else LARGE)


if __name__ == "__main__":
    main()

"""Compare every property of the benchmark set's finite models with Storm's sound mode.

Usage: KRYDUCE_DATA=FOLDER python -m tests.logic.storm [WORD ...]
"""

import os
import sys
from pathlib import Path

import kryduce as kd
from examples.benchmarks.qvbs import Instance, storm
from kryduce.logic import check_all

INSTANCES = [
    Instance("brp.prism", "brp.props", "N=20,MAX=3"),
    Instance("cluster.prism", "cluster.props", "N=8,T=2000,t=20"),
    Instance("egl.prism", "egl.props", "N=4,L=3"),
    Instance("embedded.prism", "embedded.props", "MAX_COUNT=2,T=12"),
    Instance("fms.prism", "fms.props", "n=3"),
    Instance("haddad-monmege.pm", "haddad-monmege.prctl", "N=10,p=0.6"),
    Instance("herman.7.prism", "herman.props"),
    Instance("kanban.prism", "kanban.props", "t=2"),
    Instance("leader_sync.4-3.prism", "leader_sync.props"),
    Instance("majority.prism", "majority.props", "T=100"),
    Instance("polling.6.prism", "polling.props", "T=16"),
    Instance("tandem.prism", "tandem.props", "c=15,T=1000,t=0.2"),
    Instance("toggle-switch.prism", "toggle-switch.props", "T=2100"),
]
# Storm's sound mode has this relative error. With a time bound, it is absolute in the distribution.
_PRECISION = 1e-6


def compare(folder, instance, patience=30):
    """Yield each property's name, our result, Storm's value or None, and whether they agree."""
    properties = kd.read_properties(folder / instance.properties)
    _, answers = storm(folder, instance, properties, sound=True, patience=patience)
    for outcome in check_all(folder / instance.model, properties, constants=instance.values):
        name, result = outcome.property.name, outcome.result
        theirs = answers[name][0] if name in answers else None
        agrees = result is not None and result.converged
        if agrees and theirs is not None:
            agrees = abs(float(result) - theirs) <= result.error + _PRECISION * abs(theirs)
        yield name, result, theirs, agrees


def main(*words):
    folder, verdicts = Path(os.environ["KRYDUCE_DATA"]) / "prism", []
    for instance in INSTANCES:
        if not words or any(word in str(instance) for word in words):
            for name, result, theirs, agrees in compare(folder, instance):
                verdicts.append("DIFFERS" if not agrees else "no peer" if theirs is None else "ok")
                print(f"{instance!s:30} {name:19} {result!s:68} {theirs!s:24}", verdicts[-1])
    print(f"{verdicts.count('ok')} of {len(verdicts)} agree, {verdicts.count('DIFFERS')} differ")
    return int("DIFFERS" in verdicts or not verdicts)


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]))

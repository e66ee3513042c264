"""From a PRISM program's file to its chain, beside Storm.

Usage: python examples/benchmarks/building.py [FOLDER]

FOLDER holds the PRISM programs of the Quantitative Verification Benchmark Set. Without it, only the
programs below are built. Storm builds all labels and rewards, and leaves the matrix in its own
memory. Both tools have read a program before they are timed.
"""

import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

import stormpy
from stormpy.developer import LogLevel, set_log_level
from timing import heading, row, timed

import kryduce as kd

NARROW = {
    "queue": """ctmc module m n : [0..1000000];
        [] n < 1000000 -> 1 : (n'=n+1);
        [] n > 0 -> 1.5 : (n'=n-1); endmodule""",
    "queue with phases": """ctmc
        module queue n : [0..20000];
        [arrive] n < 20000 -> (n'=n+1);
        [serve] n > 0 -> (n'=n-1); endmodule
        module source a : [1..4];
        [] a < 4 -> 4 : (a'=a+1);
        [arrive] a = 4 -> 4 : (a'=1); endmodule
        module server s : [1..3];
        [] s < 3 & n > 0 -> 5 : (s'=s+1);
        [serve] s = 3 -> 5 : (s'=1); endmodule""",
    "clock": """dtmc module m day : [0..3]; hour : [0..23]; minute : [0..59]; second : [0..59];
        [] second < 59 -> 0.9 : (second'=second+1) + 0.1 : true;
        [] second = 59 & minute < 59 -> (second'=0) & (minute'=minute+1);
        [] second = 59 & minute = 59 & hour < 23 -> (second'=0) & (minute'=0) & (hour'=hour+1);
        [] second = 59 & minute = 59 & hour = 23
            -> (second'=0) & (minute'=0) & (hour'=0) & (day'=mod(day+1, 4)); endmodule""",
    "conserved tokens": """ctmc module m a : [0..200000] init 200000; b : [0..200000];
        [] a > 0 -> a : (a'=a-1) & (b'=b+1);
        [] b > 0 -> b : (a'=a+1) & (b'=b-1); endmodule""",
    "nested loops": """dtmc module m i : [0..500]; j : [0..500]; phase : [0..9]; spare : [0..999];
        [] phase = 0 & j < i -> 0.5 : (phase'=1) + 0.5 : true;
        [] phase = 1 -> (phase'=0) & (j'=j+1);
        [] phase = 0 & j = i & i < 500 -> (i'=i+1) & (j'=0); endmodule""",
    "scrambled cycle": """dtmc module m x : [0..262143];
        [] true -> 0.5 : (x'=mod(1021 * x + 7, 262144)) + 0.5 : true; endmodule""",
}
PUBLISHED = [
    ("brp", {"N": 2000, "MAX": 5}),
    ("cluster", {"N": 64}),
    ("egl", {"N": 5, "L": 8}),
    ("fms", {"n": 5}),
    ("haddad-monmege", {"N": 100000, "p": 0.7}),
    ("kanban", {"t": 4}),
    ("majority", {}),
    ("polling.15", {}),
    ("tandem", {"c": 255}),
]


def ours(path, constants):
    return kd.read_model(path, constants=constants).build().states


def storms(path, constants):
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    return stormpy.build_model(stormpy.instantiate_constants(program, constants)[0]).nr_states


def cases(scratch, folder):
    for name, text in NARROW.items():
        (scratch / "model.prism").write_text(text)
        yield name, scratch / "model.prism", {}
    for name, constants in PUBLISHED if folder else ():
        path = next(p for s in ("prism", "pm") for p in Path(folder).glob(f"{name}.{s}"))
        yield " ".join([name, *(f"{k}={v}" for k, v in constants.items())]), path, constants


def main(folder=None):
    set_log_level(LogLevel.OFF)
    for build in (ours, storms):
        build(Path(__file__).parents[1] / "prism" / "servers.prism", {"N": 2})
    heading("Model", "States", "kryduce (s)", "Storm (s)", "Times faster")
    ratios = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, path, constants in cases(Path(scratch), folder):
            own, states = timed(partial(ours, path, constants), 3, 1.0)
            peer, expected = timed(partial(storms, path, constants), 3, 1.0)
            if states != expected:
                raise SystemExit(f"{name}: {states} states, but Storm has {expected}")
            ratios.append(peer / own)
            row(name, f"{states:,}", own, peer, ratios[-1])
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])

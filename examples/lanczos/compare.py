"""Sets basis-free Lanczos beside rational Arnoldi in steps, time and memory."""

import tracemalloc
from time import perf_counter


def compare(solve):
    """Run ``solve(method)``, which returns a number and its Result or Controller, both ways."""
    print("method   value             steps (products)  factorisations  seconds  peak MB")
    for method in ("lanczos", "arnoldi"):
        tracemalloc.start()
        solve(method)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        began = perf_counter()
        value, result = solve(method)
        seconds = perf_counter() - began
        work = f"{result.products:16}  {result.factorizations:14}"
        print(f"{method:8} {value:<17.11g} {work}  {seconds:7.3f}  {peak:7.1f}")

"""The Quantitative Verification Benchmark Set's published results, and Storm as a peer on it."""

import csv
import multiprocessing
import signal
from pathlib import Path
from time import perf_counter
from typing import NamedTuple


class Instance(NamedTuple):
    """A program, a property file, and their constants as text such as "N=2,T=10"."""

    model: str
    properties: str
    constants: str = ""

    def __str__(self):
        return f"{Path(self.model).stem} {self.constants}".strip()

    @property
    def values(self):
        return dict(pair.split("=") for pair in self.constants.split(",") if pair)


def published(folder):
    """Return the rows of published.csv, grouped by their instance."""
    groups = {}
    with (Path(folder) / "published.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            instance = Instance(row["model"], row["properties"], row["constants"])
            groups.setdefault(instance, []).append(row)
    return groups


def storm(folder, instance, names, *, sound, patience):
    """Return Storm's seconds to build, and its value and seconds for each property it finishes.

    It runs in a process of its own, which ends when the build or a property has taken `patience`
    seconds of processor time. If that was the build, its seconds are None.
    """
    building, answers, waiting = None, {}, list(names)
    context = multiprocessing.get_context("fork")
    while waiting:
        receiver, sender = context.Pipe(duplex=False)
        task = sender, Path(folder), instance, waiting, sound, patience
        process = context.Process(target=_work, args=task)
        process.start()
        sender.close()
        built = None
        try:
            built = receiver.recv()
            building = building or built
            while waiting:
                answers[waiting[0]] = receiver.recv()
                waiting.pop(0)
        except EOFError:
            waiting = waiting[1:] if built else []
        process.join()
        receiver.close()
        if process.exitcode > 0:
            raise RuntimeError(f"Storm failed on {instance}")
    return building, answers


def _work(sender, folder, instance, names, sound, patience):
    import stormpy
    from stormpy.developer import LogLevel, set_log_level

    set_log_level(LogLevel.OFF)
    signal.setitimer(signal.ITIMER_PROF, patience)
    began = perf_counter()
    program = stormpy.parse_prism_program(str(folder / instance.model), prism_compatibility=True)
    text = (folder / instance.properties).read_text(encoding="utf-8")
    properties = stormpy.parse_properties(text, program, property_filter=names)
    program, properties = stormpy.instantiate_constants(program, instance.constants, properties)
    model = stormpy.build_model(program, properties)
    sender.send(perf_counter() - began)
    environment = stormpy.environments.sound() if sound else None
    for name in names:
        signal.setitimer(signal.ITIMER_PROF, patience)
        began = perf_counter()
        asked = next(each for each in properties if each.get_name() == name)
        result = stormpy.model_checking(
            model, asked, only_initial_states=True, environment=environment
        )
        # The only filter in these files takes the greatest value over the initial states.
        read = getattr(result, "get_value", result.__getitem__)
        value = max(map(read, model.initial_states))
        sender.send((value, perf_counter() - began))

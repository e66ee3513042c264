"""Lists the public interface. ``python -m tests.interface`` writes the record and docs/api.md."""

import inspect
from pathlib import Path

import numpy as np

import kryduce as kd
from kryduce.cli.parser import build_parser

ROOT = Path(__file__).parent.parent
RECORD, REFERENCE = ROOT / "tests" / "fixtures" / "interface.txt", ROOT / "docs" / "api.md"
OVERRIDABLE = ("__init__", "stepper", "product", "factorize", "free_memory", "scope")


def public():
    """Yield the name and the object of every public function, class, method and property."""
    plots = [
        name
        for name, value in vars(kd.plot).items()
        if inspect.isfunction(value)
        and name[0] != "_"
        and value.__module__.startswith("kryduce.plot")
    ]
    for prefix, module, names in (
        ("", kd, kd.__all__),
        ("models.", kd.models, kd.models.__all__),
        ("backends.", kd.backends, [name for name in kd.backends.__all__ if name != "Backend"]),
        ("plot.", kd.plot, plots),
    ):
        for name in names:
            if not inspect.ismodule(value := getattr(module, name)):
                yield prefix + name, value
                for key in vars(value) if inspect.isclass(value) else ():
                    member = getattr(value, key)
                    if (
                        key[0] != "_"
                        and key not in ("from_archive", "matrix_for")
                        and (callable(member) or isinstance(member, property))
                    ):
                        yield f"{name}.{key}", member


def parameters(value):
    if inspect.isroutine(value) or value in (kd.Chain, kd.Result):
        listed = inspect.signature(value).parameters.values()
        return [each.replace(annotation=each.empty) for each in listed if each.name != "self"]
    return None


def attributes():
    """Yield the public attributes of one object of each kind that users are given."""
    chain, one = kd.Chain([[-1, 1], [2, -2]], initial=0), np.ones(2)
    system = np.diag([-1.0, -2.0]), one, one
    for made in (
        chain,
        kd.aggregate(chain, horizon=1),
        kd.exlump(chain),
        kd.transient(chain, 0, 1),
        kd.lqr(*system, x0=one),
        kd.reduce(*system, order=2),
        kd.interpolate(*system, [1.0]),
    ):
        names = [name for name in dir(made) if name[0] != "_" and name != "from_archive"]
        yield from (f"{type(made).__name__}().{name}" for name in names if name != "matrix_for")
    for routine in (kd.rational_lanczos, kd.rational_arnoldi):
        made = routine(-system[0], one, [-1.0])
        yield from (f"{routine.__name__}().{name}" for name in dir(made) if name[0] != "_")


def record():
    """Return one line for each name, parameter and option that a program may rely on."""
    lines = list(attributes())
    overridable = [(f"Backend.{name}", getattr(kd.backends.Backend, name)) for name in OVERRIDABLE]
    for name, value in [*public(), *overridable]:
        lines.append(name)
        for place, each in enumerate(parameters(value) or []):
            lines.append(f"{name}({'*' if each.kind == each.KEYWORD_ONLY else place}, {each})")
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        lines += [
            f"kryduce {command} {flag}"
            for action in parser._actions
            for flag in action.option_strings
        ]
    return lines


def reference():
    """Return the API reference, made from the docstrings."""
    page = "# API reference\n\n`python -m tests.interface` makes this page from the docstrings.\n"
    for name, value in public():
        listed = parameters(value)
        call = name if listed is None else f"{name}{inspect.Signature(listed)}"
        level = "###" if name[0].isupper() and "." in name else "##"
        page += f"\n{level} {name}\n\n```text\n{call}\n\n{inspect.getdoc(value)}\n```\n"
    return page


if __name__ == "__main__":
    old = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*old, *record()})) + "\n")
    REFERENCE.write_text(reference(), encoding="utf-8")

"""Lists the public interface. ``python -m tests.interface`` writes the record and docs/api.md."""

import inspect
from pathlib import Path

import kryduce as kd
from kryduce.cli.parser import build_parser

ROOT = Path(__file__).parent.parent
RECORD, REFERENCE = ROOT / "tests" / "fixtures" / "interface.txt", ROOT / "docs" / "api.md"


def public():
    """Yield the name and the object of every public function, class, method and property."""
    plots = ("over_time", "convergence", "bode", "reduction_error")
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
                        and key != "from_archive"
                        and (callable(member) or isinstance(member, property))
                    ):
                        yield f"{name}.{key}", member


def parameters(value):
    if inspect.isroutine(value) or value in (kd.Chain, kd.Result):
        listed = inspect.signature(value).parameters.values()
        return [each.replace(annotation=each.empty) for each in listed if each.name != "self"]
    return None


def record():
    """Return one line for each name, parameter and option that a program may rely on."""
    lines = []
    for name, value in public():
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

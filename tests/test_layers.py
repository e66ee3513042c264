"""Imports point down the layers, and heavy libraries stay behind the back ends."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import kryduce

ROOT = Path(kryduce.__file__).parent
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"plot"},
    {"logic"},
    {"io"},
    {"models"},
    {"markov", "matfun", "control"},
    {"krylov"},
    {"linalg"},
    {"dense", "expressions"},
    {"backends"},
    {"results", "errors", "progress", "archive", "checks"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
MARKOV = [
    "lumping",
    "finite_time",
    "aggregation",
    "long_run",
    "uniformization",
    "exploration",
    "chains",
]
ACCELERATORS = {"cupy", "cupyx", "nvmath", "numba", "llvmlite", "mpi4py", "torch"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize(
    "own", sorted({p.relative_to(ROOT).parts[0].removesuffix(".py") for p in ROOT.rglob("*.py")})
)
def test_imports_point_down(own):
    for path in [*ROOT.glob(f"{own}.py"), *ROOT.glob(f"{own}/**/*.py")]:
        for parts in imports(path):
            assert own == "backends" or parts[0] not in ACCELERATORS, path
            if parts[0] == "kryduce":
                other = parts[1] if parts[1:] and parts[1] in DEPTH else "__init__"
                last_row = DEPTH[own] == DEPTH[other] == len(LAYERS) - 1
                assert other == own or DEPTH[other] > DEPTH[own] or last_row, (path, parts)


@pytest.mark.parametrize("own", sorted(p.parent.name for p in ROOT.glob("markov/*/__init__.py")))
def test_imports_point_down_among_the_markov_folders(own):
    for path in ROOT.glob(f"markov/{own}/**/*.py"):
        for parts in imports(path):
            if parts[:2] == ["kryduce", "markov"]:
                assert parts[2] in MARKOV[MARKOV.index(own) :], (path, parts)


def test_no_imports_form_a_circle():
    """Lazy imports count, and so do those made only for type checking."""
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in ROOT.rglob("*.py")
    }

    def module(parts):
        return ".".join(parts) if ".".join(parts) in paths else ".".join(parts[:-1])

    graph = {name: set(map(module, imports(path))) - {name} for name, path in paths.items()}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(paths)


def test_every_public_name_resolves_without_an_accelerator():
    program = (
        "import sys, kryduce\n"
        "[getattr(kryduce, name) for name in kryduce.__all__]\n"
        f"assert not {ACCELERATORS | {'matplotlib'}} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)

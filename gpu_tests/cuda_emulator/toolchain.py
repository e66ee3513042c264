"""Find the tools, the headers and the CuPy wheel, and build files into the cache."""

import functools
import hashlib
import importlib.metadata
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from gpu_tests.cuda_emulator.errors import SetupError

PACKAGE = Path(__file__).resolve().parent
NATIVE = PACKAGE / "native"

# The emulator relies on this wheel's private functions and on its unstripped symbols.
WHEEL, WHEEL_SERIES = "cupy-cuda13x", "14.2"
# The first lists the driver's functions; CuPy compiles nothing until it has found the second.
_CUDA_HEADERS = ("cuda.h", "cuda_runtime.h")


class BuildError(SetupError):
    """g++ or nm failed."""


@dataclass(frozen=True)
class Toolchain:
    site_packages: Path
    cuda_root: Path
    cache: Path

    @property
    def cupy_headers(self) -> Path:
        return self.site_packages / "cupy/_core/include"

    @property
    def cuda_headers(self) -> Path:
        return self.cuda_root / "include"

    def extension(self, name: str) -> Path:
        """The file of one of CuPy's bindings, such as "libs/cublas"."""
        folder = self.site_packages / "cupy_backends/cuda"
        for path in folder.glob(f"{name}.*.so"):
            return path
        raise SetupError(f"the CuPy wheel is incomplete: {folder} has no {name} extension")

    def cached(self, name: str) -> Path | None:
        path = self.cache / name
        return path if path.exists() else None

    def build(
        self, name: str, arguments: Sequence[str | Path], inputs: Mapping[str, str] | None = None
    ) -> Path:
        """Make a file with g++, unless the cache has it. `inputs` maps file names to text.

        Each build has a folder of its own and ends with an atomic rename. Two processes may do
        the same work, but neither can see half a file.
        """
        if not self.cached(name):
            with tempfile.TemporaryDirectory(prefix="building-", dir=self.cache) as folder:
                for file_name, text in (inputs or {}).items():
                    Path(folder, file_name).write_text(text, encoding="utf-8")
                run("g++", *arguments, "-o", name, folder=folder)
                os.replace(Path(folder, name), self.cache / name)
        return self.cache / name


def run(*command: str | Path, folder: str | None = None) -> str:
    """Run a tool and return its output."""
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if result.returncode != 0:
        raise BuildError(f"{command[0]} failed:\n{result.stderr[:4000]}")
    return result.stdout


@functools.cache
def find_toolchain() -> Toolchain:
    """Locate everything, or raise a SetupError that lists all that is missing."""
    missing = []
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        missing.append(f"Linux on x86-64 (this is {platform.system()} on {platform.machine()})")
    for tool, package in (("g++", "g++"), ("nm", "binutils")):
        if shutil.which(tool) is None:
            missing.append(f"{tool}, which is not on PATH (install the system package {package})")

    cuda_root = Path(os.environ.get("CUDA_PATH") or "/usr/local/cuda").absolute()
    absent = [name for name in _CUDA_HEADERS if not (cuda_root / "include" / name).is_file()]
    if absent:
        missing.append(
            f"the CUDA 13 headers: {cuda_root}/include lacks {' and '.join(absent)} "
            "(set CUDA_PATH to the folder that holds include/)"
        )

    try:
        wheel = importlib.metadata.distribution(WHEEL)
    except importlib.metadata.PackageNotFoundError:
        wheel = None
    if wheel is None or not wheel.version.startswith(f"{WHEEL_SERIES}."):
        found = f"found {wheel.version}" if wheel else "not installed"
        missing.append(
            f"the wheel {WHEEL} {WHEEL_SERIES} ({found}; pip install '{WHEEL}=={WHEEL_SERIES}.*')"
        )

    if missing or wheel is None:
        raise SetupError("cannot start without" + "".join(f"\n  - {item}" for item in missing))
    site_packages = Path(str(wheel.locate_file(""))).absolute()
    return Toolchain(site_packages, cuda_root, _make_cache(wheel.version))


def _make_cache(cupy_version: str) -> Path:
    # The compiler is part of the key because a precompiled header suits only the g++ that made it.
    digest = hashlib.sha256(run("g++", "--version").encode())
    for path in sorted([*PACKAGE.glob("*.py"), *NATIVE.rglob("*")]):
        if path.is_file():
            digest.update(bytes(path.relative_to(PACKAGE)) + b"\0" + path.read_bytes())
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    cache = root / "cuda_emulator" / f"cupy-{cupy_version}-{digest.hexdigest()[:16]}"
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(f"cannot make the cache folder ({error}); set XDG_CACHE_HOME") from error
    return cache

"""Install the emulator, then run a script or a module as ``python`` would."""

import runpy
import sys
from pathlib import Path

from gpu_tests.cuda_emulator.errors import SetupError
from gpu_tests.cuda_emulator.installation import install

USAGE = "usage: python -m gpu_tests.cuda_emulator (script.py | -m module) [argument ...]"


def main() -> None:
    is_module = sys.argv[1:2] == ["-m"]
    command = sys.argv[2:] if is_module else sys.argv[1:]
    if not command or command[0].startswith("-"):
        sys.exit(USAGE)
    try:
        install()
    except SetupError as error:
        sys.exit(f"cuda_emulator: {error}")

    target = command[0]
    sys.argv = command
    if is_module:
        runpy.run_module(target, run_name="__main__", alter_sys=True)
    else:
        if not getattr(sys.flags, "safe_path", False):
            sys.path[0] = str(Path(target).resolve().parent)
        runpy.run_path(target, run_name="__main__")


if __name__ == "__main__":
    main()

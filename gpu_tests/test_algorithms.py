"""Every test under `tests` that takes a `place`, with its arrays on the GPU."""

import inspect
import re
from importlib import import_module
from pathlib import Path

_ROOT = Path(__file__).parent.parent

for _path in sorted(_ROOT.glob("tests/**/test_*.py")):
    # Other modules may skip themselves on import, which would skip everything here.
    if re.search(r"def test_\w+\([^)]*\bplace\b", _path.read_text(encoding="utf-8")):
        _module = import_module(".".join(_path.relative_to(_ROOT).with_suffix("").parts))
        for _name, _test in vars(_module).items():
            if _name.startswith("test_") and "place" in inspect.signature(_test).parameters:
                globals()[f"{_path.stem}_{_name.removeprefix('test_')}"] = _test

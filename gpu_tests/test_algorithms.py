"""Every test in `tests.algorithms`, with its arrays on the GPU."""

import pkgutil
from importlib import import_module

import tests.algorithms

for _module in pkgutil.iter_modules(tests.algorithms.__path__):
    for _name, _test in vars(import_module(f"tests.algorithms.{_module.name}")).items():
        if _name.startswith("test_"):
            globals()[f"{_module.name}_{_name.removeprefix('test_')}"] = _test

"""The `Result` of a property, which may be a truth value, or swept over constants."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kryduce.backends.transfer import download
from kryduce.errors import BackendError
from kryduce.results import Result


@dataclass(frozen=True, eq=False, repr=False)
class PropertyResult(Result):
    """What `check` returns. In an ``if``, a comparison counts as its value.

    Attributes
    ----------
    sweep : dict
        The values of the swept constants, in the order of the leading axes.
    """

    sweep: dict[str, list[Any]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        if not isinstance(self.value, bool):
            raise TypeError("this result is not one truth value; use its .value")
        return self.value

    def __repr__(self) -> str:
        if not isinstance(self.value, bool):
            return super().__repr__()
        doubt = "" if self.converged else " (a guess), NOT converged"
        return f"Result({self.value}{doubt}, {self.products} products)"

    def to_pandas(self) -> Any:
        """Return a frame with the columns "value" and "error", indexed by the swept constants.

        A range or a list adds the level "entry" to the index.
        """
        try:
            import pandas as pd
        except ImportError:
            raise BackendError("to_pandas needs the 'pandas' extra") from None
        value, error = (np.asarray(download(each)) for each in (self.value, self.error))
        levels = list(self.sweep.items())
        levels += [("entry", list(range(size))) for size in value.shape[len(levels) :]]
        frame = pd.DataFrame({"value": value.ravel(), "error": error.ravel()})
        if levels:
            names, values = zip(*levels, strict=True)
            index = pd.MultiIndex.from_product(values, names=names)
            frame.index = index if len(levels) > 1 else index.get_level_values(0)
        return frame

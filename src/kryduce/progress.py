"""Progress bars on standard error."""

from types import TracebackType
from typing import Any, Self


class Progress:
    """A progress bar that costs nothing when it is switched off."""

    def __init__(
        self, enabled: bool, title: str = "", total: float | None = None, unit: str = "products"
    ) -> None:
        self._bar: Any = None
        if enabled:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc=title, total=total, unit=f" {unit}", unit_scale=True, leave=False)

    def advance(self, amount: float = 1) -> None:
        """Record work done."""
        if self._bar is not None:
            self._bar.update(amount)

    def note(self, **figures: float) -> None:
        """Show figures, such as the current error, beside the bar."""
        if self._bar is not None:
            self._bar.set_postfix(figures, refresh=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._bar is not None:
            self._bar.close()


SILENT = Progress(False)

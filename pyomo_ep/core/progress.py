"""The progress bar of a long run."""

import sys
from typing import Any


class Progress:
    """Appears on standard error after a second, by default only if that is a terminal."""

    def __init__(self, label: str, unit: str, total: int | None, show: bool | None) -> None:
        self._bar: Any = None
        if show or (show is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            delay = 0 if show else 1
            self._bar = tqdm(desc=label, unit=f" {unit}", total=total, delay=delay, leave=False)

    def advance_to(self, count: int, note: str = "") -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

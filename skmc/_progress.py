"""A progress bar that appears on a terminal or in a notebook, and never in a log."""

import sys
import time
from typing import Any

from skmc._validation import check_choice

_DELAY_SECONDS = 1.5


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Counts work, and shows a bar at once (True), never (False) or after a delay ("auto")."""

    def __init__(self, mode: bool | str = False, total: int | None = None, unit: str = "eval"):
        check_choice("progress", mode, ("auto", True, False))
        self.enabled = _is_watched() if mode == "auto" else bool(mode)
        self._due = time.monotonic() + (_DELAY_SECONDS if mode == "auto" else 0.0)
        self._total, self._unit = total, unit
        self._done, self._text = 0, ""
        self._bar: Any = None

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.set_postfix_str(self._text, refresh=False)
            self._bar.update(count)
        elif self.enabled and time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(
                total=self._total,
                initial=self._done,
                unit=self._unit,
                unit_scale=self._unit == "eval",
                postfix=self._text,
                leave=False,
            )

    def show(self, state: object) -> None:
        """Put the running estimate beside the bar."""
        if self.enabled:
            self._text = str(state)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

"""A progress bar for `integrate`."""

import sys
from typing import Any

from torchstrat.estimate import Estimate

_PATIENCE = 2.0  # seconds before a bar appears unasked


class ProgressBar:
    """Shows the share of the work done and the estimate so far, on standard error.

    Args:
        show: None shows it on a terminal only, and only once the run has lasted a while.
    """

    def __init__(self, show: bool | None) -> None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._after = 0.0 if show else _PATIENCE if show is None and terminal else float("inf")
        self._bar: Any = None

    def update(self, estimate: Estimate, done: float, seconds: float) -> None:
        """Show `estimate`, with the fraction `done` of the expected work."""
        if seconds < self._after:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=100, bar_format="{percentage:3.0f}%|{bar:20}| {elapsed} {desc}")
        self._bar.set_description_str(str(estimate), refresh=False)
        self._bar.update(min(100 * done, 100) - self._bar.n)

    def close(self) -> None:
        """Finish the line."""
        if self._bar is not None:
            self._bar.close()

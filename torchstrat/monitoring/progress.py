"""Progress on standard error: a bar on a terminal, and an occasional plain line in a log."""

import math
import sys
import time
from typing import Any

from torchstrat.estimate import Estimate

_PATIENCE = 2.0  # seconds before a bar appears unasked
_LINE_EVERY = 10.0  # seconds between the lines of a log, at least
_LINE_SHARE = 0.1  # and as a share of the time so far, so that a long run writes few


class Progress:
    """Shows the share of the work done and the estimate so far.

    Args:
        show: None shows it on a terminal only, and only once the run has lasted a while.

    Attributes:
        runs: Those that it spans, one after the other.
    """

    def __init__(self, show: bool | None) -> None:
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._next = 0.0 if show else _PATIENCE if show is None and self._terminal else math.inf
        self._bar: Any = None
        self._unwritten: tuple[Estimate, float, float] | None = None
        self.runs, self._finished, self._start = 1, 0, time.perf_counter()

    def update(self, estimate: Estimate, done: float, seconds: float) -> None:
        """Show `estimate`, with the fraction `done` of its run's expected work."""
        if self.runs > 1:
            done, seconds = (
                (self._finished + min(done, 1)) / self.runs,
                time.perf_counter() - self._start,
            )
        if not self._terminal and self._next < math.inf:
            self._unwritten = estimate, min(done, 1), seconds
        if seconds < self._next:
            return
        if not self._terminal:
            self._next = seconds + max(_LINE_EVERY, _LINE_SHARE * seconds)
            self._write_line()
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=100, bar_format="{percentage:3.0f}%|{bar:20}| {elapsed} {desc}")
        self._bar.set_description_str(str(estimate), refresh=False)
        self._bar.update(min(100 * done, 100) - self._bar.n)

    def finish_run(self) -> None:
        """Count one more run as done, and `close` after the last."""
        self._finished += 1
        if self._finished >= self.runs:
            self.close()

    def close(self) -> None:
        """Finish the bar, or write the last line."""
        self._write_line()
        if self._bar is not None:
            self._bar.close()

    def _write_line(self) -> None:
        if self._unwritten is not None:
            (estimate, done, seconds), self._unwritten = self._unwritten, None
            print(f"{done:4.0%} after {seconds:.1f} s: {estimate}", file=sys.stderr, flush=True)

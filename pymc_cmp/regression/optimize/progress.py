"""Report on a fit that takes long, and say nothing of one that does not."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Seconds before the first report, and between reports.
_PATIENCE, _INTERVAL = 3.0, 0.5


class _Line:
    """One line of standard error, written over and over."""

    def __init__(self) -> None:
        self.start, self.steps, self.is_shown, self._due = 0.0, 0, False, 0.0

    def step(self, value: float) -> None:
        if not self.steps:  # Not before, as the first step may have waited for the compiler.
            self.start = time.monotonic()
            self._due = self.start + _PATIENCE
        self.steps += 1
        if (now := time.monotonic()) >= self._due:
            self._due, self.is_shown = now + _INTERVAL, True
            text = (
                f"Fitting: step {self.steps}, log-likelihood {value:.3f}, {now - self.start:.0f} s"
            )
            print(f"\r{text:70}", end="", file=sys.stderr, flush=True)


_LINE: ContextVar[_Line | None] = ContextVar("progress", default=None)


@contextmanager
def showing(is_wanted: bool) -> Iterator[None]:
    """Show the progress of the searches made inside, if they take long."""
    token = _LINE.set(line := _Line() if is_wanted else None)
    try:
        yield
    finally:
        _LINE.reset(token)
        if line and line.is_shown:
            print(file=sys.stderr)


def report(value: float) -> None:
    """Count a step, at which the log-likelihood has this value."""
    if line := _LINE.get():
        line.step(value)

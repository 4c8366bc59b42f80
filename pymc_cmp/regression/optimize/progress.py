"""Report on a search that takes long, and say nothing of one that does not."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

# Seconds from the first step, which may have waited for the compiler, to the first report.
_PATIENCE = 3.0


class _Reporter:
    """Counts a search's steps, and opens a progress bar once they have taken long."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._n_steps = 0
        self._first_step_time = 0.0
        self._bar: Progress | None = None

    def step(self, activity: str, state: str) -> None:
        now = time.monotonic()
        if self._n_steps == 0:
            self._first_step_time = now
        self._n_steps += 1
        if self._bar is None and now - self._first_step_time >= _PATIENCE:
            bar = Progress("{task.description}", TimeElapsedColumn(), console=Console(stderr=True))
            self._bar = self._cleanup.enter_context(bar)
            self._bar.add_task("")
        if self._bar is not None:
            text = f"{activity}: step {self._n_steps}, {state}"
            self._bar.update(self._bar.task_ids[0], description=text)


_REPORTER: ContextVar[_Reporter | None] = ContextVar("progress", default=None)


@contextmanager
def showing(is_wanted: bool) -> Iterator[None]:
    """Show the progress of the searches that run inside this block, if they take long."""
    with ExitStack() as cleanup:
        token = _REPORTER.set(_Reporter(cleanup) if is_wanted else None)
        cleanup.callback(_REPORTER.reset, token)
        yield


def report(log_likelihood: float) -> None:
    """Count a step of a search for a maximum, if its progress is being shown."""
    report_step("Fitting", f"log-likelihood {log_likelihood:.3f}")


def report_step(activity: str, state: str) -> None:
    """Count a step of any work, if its progress is being shown."""
    reporter = _REPORTER.get()
    if reporter is not None:
        reporter.step(activity, state)

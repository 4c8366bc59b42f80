"""Report on a fit that takes long, and say nothing of one that does not."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

# Seconds from the first step, which may have waited for the compiler, to the first report.
_PATIENCE = 3.0
_REPORT: ContextVar[Callable[[float], None] | None] = ContextVar("progress", default=None)


@contextmanager
def showing(is_wanted: bool) -> Iterator[None]:
    """Show the progress of the searches made inside, if they take long."""
    times, bars = list[float](), list[Progress]()

    def step(value: float) -> None:
        times.append(time.monotonic())
        if not bars and times[-1] - times[0] >= _PATIENCE:
            bar = Progress("{task.description}", TimeElapsedColumn(), console=Console(stderr=True))
            bars.append(stack.enter_context(bar))
            bar.add_task("")
        for bar in bars:
            text = f"Fitting: step {len(times)}, log-likelihood {value:.3f}"
            bar.update(bar.task_ids[0], description=text)

    with ExitStack() as stack:
        stack.callback(_REPORT.reset, _REPORT.set(step if is_wanted else None))
        yield


def report(value: float) -> None:
    """Count a step, at which the log-likelihood has this value."""
    if step := _REPORT.get():
        step(value)

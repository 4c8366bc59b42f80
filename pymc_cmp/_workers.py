"""Share batches of fits among joblib's workers, and show how they are getting on."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import TypeAlias, TypeVar

import joblib
from rich.progress import MofNCompleteColumn, Progress

Result = TypeVar("Result")

Batch: TypeAlias = tuple[Callable[[range], Result], range]
"""A function, and the numbers of the fits to call it with."""


def run_batches(
    batches: Sequence[Batch[Result]],
    count_failures: Callable[[Result], int],
    n_jobs: int | None,
    progressbar: bool,
    patience: float = 0.0,
) -> list[Result]:
    """Run each batch, and return the results in order.

    Parameters
    ----------
    batches : sequence of Batch
        The work. A worker takes one batch at a time.
    count_failures : callable
        Returns how many fits failed in the result of one batch, for the progress bar.
    n_jobs : int or None
        The number of workers, as joblib reads it.
    progressbar : bool
        Whether to show a progress bar.
    patience : float
        The seconds to wait before showing it, so that quick work shows none.
    """
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend gives all its results at the end.
        parallel = joblib.Parallel(n_jobs)
    # The Dask backend hashes each function, and waits for ever if it cannot. Any partial hashes.
    calls = (joblib.delayed(partial(function))(fits) for function, fits in batches)

    batch_sizes = [len(fits) for _, fits in batches]
    progress = Progress(*Progress.get_default_columns(), MofNCompleteColumn())
    task = progress.add_task("Fitting", total=sum(batch_sizes))
    show_at = time.monotonic() + patience
    is_waiting_to_show = progressbar

    results = []
    n_failed = 0
    with ExitStack() as stack:
        for position, result in enumerate(parallel(calls)):
            if is_waiting_to_show and time.monotonic() >= show_at:
                stack.enter_context(progress)
                is_waiting_to_show = False
            n_failed += count_failures(result)
            description = f"Fitting, {n_failed} failed"
            progress.update(task, advance=batch_sizes[position], description=description)
            results.append(result)
    return results

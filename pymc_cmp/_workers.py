"""Share batches of fits among joblib's workers, and show how they are getting on."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import joblib
from rich.progress import MofNCompleteColumn, Progress

Batch = tuple[Callable[[range], Any], range]
"""A function, and the numbers of the fits to call it with."""


def run_batches(
    batches: Sequence[Batch],
    count_failures: Callable[[Any], int],
    n_jobs: int | None,
    progressbar: bool,
    patience: float = 0.0,
) -> list[Any]:
    """Return each batch's result, in order. Progress shows once ``patience`` seconds have gone."""
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend gives all its results at the end.
        parallel = joblib.Parallel(n_jobs)
    progress = Progress(*Progress.get_default_columns(), MofNCompleteColumn())
    task = progress.add_task("Fitting", total=sum(len(numbers) for _, numbers in batches))
    due = time.monotonic() + patience if progressbar else float("inf")
    done, failed = list[Any](), 0
    # The Dask backend hashes each function, and waits for ever if it cannot. Any partial hashes.
    calls = (joblib.delayed(partial(function))(numbers) for function, numbers in batches)
    with ExitStack() as stack:
        for result in parallel(calls):
            if time.monotonic() >= due:
                due = float("inf")
                stack.enter_context(progress)
            failed += count_failures(result)
            size = len(batches[len(done)][1])
            progress.update(task, advance=size, description=f"Fitting, {failed} failed")
            done.append(result)
    return done

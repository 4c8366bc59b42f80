"""Side-by-side timing, and the report."""

import gc
import time
from statistics import median


def best_times(*functions, seconds=0.6, rounds=3):
    """The least time of a call to each, taking turns so that they share the machine's moods."""
    batches = []
    for function in functions:
        function()
        start = time.perf_counter()
        function()
        batches.append(max(1, int(0.004 / (time.perf_counter() - start))))
    best, stop = [float("inf")] * len(functions), time.perf_counter() + seconds
    gc.collect()
    gc.disable()  # as timeit does, so that neither pays for the other's garbage
    while rounds > 0 or time.perf_counter() < stop:
        rounds -= 1
        for i, (function, batch) in enumerate(zip(functions, batches, strict=True)):
            start = time.perf_counter()
            for _ in range(batch):
                function()
            best[i] = min(best[i], (time.perf_counter() - start) / batch)
    gc.enable()
    return best


def ratio(ours, theirs, **options):
    first, second = best_times(ours, theirs, **options)
    return first / second


def report(work, cells, at_most=None, at_least=None, unit="x"):
    """Print the worst of the cells, a dict from a description to a figure."""
    where = (min if at_least else max)(cells, key=cells.get)
    worst, best = cells[where], (max if at_least else min)(cells.values())
    target = f">= {at_least}" if at_least else f"<= {at_most}" if at_most else ""
    met = worst >= at_least if at_least else worst <= (at_most or worst)
    others = f"median {median(cells.values()):.3g}; best {best:.3g}"
    detail = f"worst at {where}; {others}" if len(cells) > 1 else where
    status = "" if met else "MISSED"
    print(f"{work:58}{worst:9.4g} {unit:6}{target:8}{status:7}{detail}", flush=True)

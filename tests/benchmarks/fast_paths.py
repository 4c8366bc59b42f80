"""Each fast path of the kernel, beside a copy of the package in which one edit turns it off."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import pymc_cmp
from pymc_cmp import kernel
from tests.benchmarks.timing import best_times, report


def rows(form, n=10_000, means=(3, 27), phi=-0.7, phis=1, repeats=1):
    rng = np.random.default_rng(0)
    eta = rng.uniform(*np.log(means), n // repeats).repeat(repeats)
    if phis > 1:
        phi = phi + np.linspace(-0.2, 0.2, phis)[rng.integers(phis, size=n // repeats)]
        phi = phi.repeat(repeats)
    y = rng.poisson(np.exp(eta)).astype(float)
    return kernel.Parametrisation[form], y, eta * np.exp(phi) if form == "CMP" else eta, phi


def pmf(*arguments, **options):
    return partial(kernel.log_pmf, *rows(*arguments, **options), log_factorial=0)


def tail(lower, *arguments, order=1, **options):
    form, y, eta, phi = rows(*arguments, **options)
    return partial(kernel.log_mass, form, y if lower is None else lower, np.inf, eta, phi, order)


def draws(*arguments, **options):
    form, _, eta, phi = rows(*arguments, **options)
    return partial(kernel.draw, np.random.default_rng(0), form, eta, phi)


def factorials():
    return partial(kernel.arrays.call, "log_factorials", (0, 0), rows("CMP")[1])


def gradient(n):
    from tests.benchmarks.gradients import compiled, simulate

    return compiled("CMPmu", *simulate(n, (3, 27), -0.7), -0.7)


def wrapped(wrapper, n):
    from tests.benchmarks.wrappers import compiled, simulate

    return compiled(wrapper, "CMPmu", *simulate(wrapper, n, (3, 27), -0.7))


OWN, LARGE = {"phis": 10_000}, {"means": (100, 250)}
# A file, the text that is replaced in it, its replacement, and the work that the path is for.
PATHS = {
    "Panels fitted in the call": (
        "kernel/panels", "_MOST_PANELS = 96", "_MOST_PANELS = 0", partial(pmf, "CMP"),
    ),
    "Kept panels": (
        "kernel/chebyshev_cache", "if form == _CMP or", "if True or", partial(pmf, "CMPmu", 125),
    ),
    "Kept panels, for a phi in each row": (
        "kernel/chebyshev_cache", "if holds(", "if False and holds(", partial(pmf, "CMPmu", **OWN),
    ),
    "Groups of phi": (
        "kernel/groups", "GROUPS = 2048", "GROUPS = 0", partial(pmf, "CMPmu", phis=5),
    ),
    "One grid for large groups": (
        "kernel/panels", "GROUP = 500", "GROUP = 10**9", partial(pmf, "CMPmu", phis=5),
    ),
    "Four rows side by side": (
        "kernel/panels", "four_polynomials(powers, starts, (x[a], x[b], x[c], x[d]))",
        ", ".join(f"polynomial(powers, starts[{k}], x[{r}])" for k, r in enumerate("abcd")),
        partial(pmf, "CMPmu"),
    ),
    "Repeated rows, in the log-pmf": (
        "kernel/pmf", "if row_eta != last_eta or", "if True or",
        partial(pmf, "CMPmu", repeats=5, **OWN),
    ),
    "Repeated rows, in tails": (
        "kernel/tails", "elif row != last", "elif True", partial(tail, 1, "CMPmu", repeats=5),
    ),
    "Repeated rows, in draws": (
        "kernel/draws", "if row != last", "if True", partial(draws, "CMPmu", repeats=5),
    ),
    "The table of log-factorials, in sums": (
        "kernel/cumulants", "if fits_table(", "if False and fits_table(",
        partial(pmf, "CMP", phi=0.5, **OWN),
    ),
    "The table, for the counts": (
        "kernel/terms", "if 0 <= y < TABLE_SIZE and", "if False and", factorials,
    ),
    "The Gauss rule for smooth terms": (
        "kernel/cumulants", "if whole and nu", "if False and nu",
        partial(pmf, "CMP", phi=-1.6, **OWN),
    ),
    "The expansion": (
        "kernel/cumulants", "if expansion_holds(", "if False and expansion_holds(",
        partial(pmf, "CMP", **OWN, **LARGE),
    ),
    "The expansion, for a range that holds all the mass": (
        "kernel/cumulants", "if not lower < a < upper", "if True",
        partial(tail, 1, "CMPmu", order=0, means=(500, 2000)),
    ),
    "No higher cumulants unless needed": (
        "kernel/count_free", "order == 2 or beyond", "True or beyond", partial(pmf, "CMP", **OWN),
    ),
    "Tails as shares of log Z": (
        "kernel/tails", "ROWS = 50", "ROWS = 10**9", partial(tail, 1, "CMPmu"),
    ),
    "No test of a row that has a panel": (
        "kernel/tails", "if is_placed and is_whole", "if False", partial(tail, 0, "CMPmu"),
    ),
    "Panels for draws": (
        "kernel/draws", "if form == _CMPMEAN else", "if False else", partial(draws, "CMPmean"),
    ),
    "An envelope without logarithms": (
        "kernel/draws", "if _WIDE <= width", "if False and _WIDE <= width",
        partial(draws, "CMPmu", **LARGE),
    ),
    "Acceptance without an exp": (
        "kernel/draws", "if (1 + fall - v)", "if False and (1 + fall - v)",
        partial(draws, "CMPmu", means=(1e4, 1e5)),
    ),
    "Huge pages": (
        "kernel/jit", "if _HUGE_PAGES and", "if False and", partial(wrapped, "hurdle", 10**6),
    ),
    "Summing inside the Op": (
        "ops/summing", "if higher or", "if True or", partial(gradient, 10**6),
    ),
    "No tails for uncensored rows": (
        "ops/masking", "if hasattr(", "if True or hasattr(", partial(wrapped, "censored", 10**4),
    ),
}  # fmt: skip


def start(name, first_on_path):
    path = os.pathsep.join([str(first_on_path), str(Path(__file__).parents[2])])
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __spec__.name, name],
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    )


def without_over_with(name, folder):
    (file, old, new, _), source = PATHS[name], Path(pymc_cmp.__file__).parent
    copy = shutil.copytree(source, Path(folder, source.name), ignore=lambda *_: ["__pycache__"])
    text = (copy / f"{file}.py").read_text()
    assert text.count(old) == 1, f"{file}.py has changed: update {name!r}."
    (copy / f"{file}.py").write_text(text.replace(old, new))
    with start(name, folder) as without, start(name, source.parent) as usual:
        for worker, place in [(without, folder), (usual, source.parent)]:
            assert worker.stdout.readline().startswith(str(place))
        seconds = []
        for worker in [without, usual] * 5:
            print(file=worker.stdin, flush=True)
            seconds.append(float(worker.stdout.readline()))
    return min(seconds[::2]) / min(seconds[1::2])


def gains(names=PATHS):
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            report(name, {"without / with": without_over_with(name, folder)}, at_least=1.1)


if __name__ == "__main__":  # A worker, which times its work whenever it reads a line.
    work = PATHS[sys.argv[1]][-1]()
    work()
    print(pymc_cmp.__file__, flush=True)
    for _ in sys.stdin:
        print(*best_times(work, seconds=0.15), flush=True)

"""Fits with group effects, from formula to standard errors, beside glmmTMB."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

from pymc_cmp import CMPRegression, stats
from tests.benchmarks.gradients import peak_bytes
from tests.benchmarks.others import has_glmmtmb
from tests.benchmarks.timing import best_times, ratio, report
from tests.data import MIXED_FITS, broods, from_r

# A small fit is repeated, so that loading glmmTMB's code is not counted against it.
SCRIPT = """
suppressMessages(library(glmmTMB)); a <- commandArgs(TRUE); data <- read.csv(a[1])
once <- function() system.time(fit <<- suppressWarnings(glmmTMB(
    as.formula(a[2]), data, family = get(a[3]),
    dispformula = as.formula(a[4]), ziformula = as.formula(a[5]))))[["elapsed"]]
seconds <- once(); if (seconds < 2) seconds <- min(replicate(3, once()))
cat(seconds, -fit$fit$objective)
"""


def glmmtmb(data, formula, family, dispersion="~ 1", zero_inflation=None, hurdle=None):
    """Its seconds and its log-likelihood."""
    family = f"truncated_{family}" if hurdle else family
    dispersion = dispersion if "compois" in family else "~ 1"
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"))
        arguments = [path, formula, family, dispersion, zero_inflation or hurdle or "~ 0"]
        return map(float, subprocess.check_output(["Rscript", "-e", SCRIPT, *arguments]).split())


def fit(data, formula, **options):
    result = CMPRegression(formula, data, **options).fit(progressbar=False)
    assert result.converged
    return result


def references(families=("poisson", "compois")):
    if not has_glmmtmb():
        return
    cells = {family: {} for family in families}
    for name, case in MIXED_FITS.items():
        if not case["mu_groups"]:
            continue
        data = broods() if case["data"] == "broods" else from_r(case["data"])
        options = {key: case[key] for key in ("dispersion", "zero_inflation", "hurdle")}
        ours = partial(fit, data, case["formula"], **options)
        for family in families:
            seconds, llf = glmmtmb(data, case["formula"], family, **options)
            assert family == "poisson" or abs(ours().llf - llf) < 1e-3
            [best] = best_times(ours)
            cells[family][f"{name}, {1e3 * best:.0f} ms"] = seconds / best
    print({family: {k: round(v, 1) for k, v in row.items()} for family, row in cells.items()})
    report("Grouped references, glmmTMB's Poisson / fit()", cells["poisson"], at_least=3)
    if "compois" in cells:
        figure = gmean(list(cells["compois"].values()))
        report("Grouped references, compois / fit()", {"geometric mean": figure}, at_least=500)


def simulate(n, *levels):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n)})
    eta = 1.5 + 0.3 * data.x
    for name, size in zip("ab", levels, strict=False):
        data[name] = rng.integers(size, size=n)
        eta += rng.normal(0, 0.4, size)[data[name]]
    formula = "y ~ x" + "".join(f" + (1|{name})" for name in "ab"[: len(levels)])
    return data.assign(y=stats.cmpmean.rvs(np.exp(eta), -0.5, random_state=rng)), formula


def large():
    for size in [(45_000, 500), (100_000, 5000, 200)] if has_glmmtmb() else []:
        case = simulate(*size)
        (seconds, _), [best] = glmmtmb(*case, "poisson"), best_times(partial(fit, *case))
        cell = {f"rows and levels {size}, {best:.2f} s": seconds / best}
        report("Large, glmmTMB's Poisson / fit()", cell, at_least=10)


def scaling():
    small, big = (partial(fit, *simulate(n, n // 20)) for n in (10**5, 10**6))
    report("Grouped fit()'s time, 1,000,000 rows / 100,000", {"": ratio(big, small, rounds=1)}, 12)
    peak = peak_bytes(big)
    report("Its memory, 1,000,000 rows / 100,000", {"": peak / peak_bytes(small)}, 12)
    report("Its memory, 1,000,000 rows", {"": peak / 1e6}, 1000, unit="MB")

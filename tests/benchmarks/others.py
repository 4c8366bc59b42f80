"""Draws, maximum likelihood, the dearest parameters and the GIL."""

import itertools
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import statsmodels.api as sm

from pymc_cmp import CMPmean, CMPmu, CMPRegression, kernel
from tests.benchmarks.gradients import CELLS, LOW_CELLS, label, peak_bytes, simulate
from tests.benchmarks.timing import best_times, ratio, report


def draws():
    rng, n = np.random.default_rng(0), 1_000_000
    mu, phi = pytensor.shared(np.ones(n)), pytensor.shared(np.array(0.0))
    for family in (CMPmu, CMPmean):
        draw, cells = pm.compile([], family.dist(mu, phi)), {}
        for means, value in CELLS + LOW_CELLS * (family is CMPmean):
            values = np.exp(rng.uniform(*np.log(means), n))
            mu.set_value(values)
            phi.set_value(float(value))
            cells[label(n, means, value)] = ratio(draw, partial(rng.poisson, values), rounds=3)
        report(f"Draws, {family.__name__} / Generator.poisson", cells, 3 if family is CMPmu else 4)


def frame(n, means, phi):
    x, y, _ = simulate(n, means, phi)
    return pd.DataFrame({"x": x, "y": y})


def fit(data, family="CMPmu"):
    result = CMPRegression("y ~ x", data, family=family).fit()
    assert result.converged
    return result


def poisson_fit(data):
    return sm.GLM.from_formula("y ~ x", data, family=sm.families.Poisson()).fit()


def fits():
    cells = {}
    for n, (means, phi) in itertools.product([125, 1000, 10_000, 100_000, 1_000_000], CELLS):
        data, rounds = frame(n, means, phi), 1 if n > 100_000 else 3
        pair = partial(fit, data), partial(poisson_fit, data)
        cells[label(n, means, phi)] = ratio(*pair, seconds=0.2, rounds=rounds)
    report("fit() / statsmodels' Poisson GLM", cells, 1.5)
    small, large = (partial(fit, frame(n, (3, 27), -1)) for n in (10**5, 10**6))
    report("fit()'s time, 1,000,000 rows / 100,000", {"": ratio(large, small)})
    report("fit()'s memory, 1,000,000 rows / 100,000", {"": peak_bytes(large) / peak_bytes(small)})


def inflated_fits():
    def inflated(n, means, phi):
        data = frame(n, means, phi)
        return data.assign(y=data.y * (np.random.default_rng(1).random(n) < 0.7))

    def ours(data, family):
        assert CMPRegression("y ~ x", data, family=family, zero_inflation="~ 1").fit().converged

    def theirs(data):
        return sm.ZeroInflatedPoisson.from_formula("y ~ x", data).fit(disp=0)

    for family in ("CMPmu", "CMPmean"):
        cells = {}
        for means, phi in itertools.product([(0.8, 15), (100, 250)], [-0.5, 0, 1]):
            data = inflated(10_000, means, phi)
            pair = partial(ours, data, family), partial(theirs, data)
            cells[label(10_000, means, phi)] = ratio(*pair, seconds=0.2)
        report(f"Zero-inflated fit(), {family} / statsmodels' Poisson", cells, 1)
    small, large = (partial(ours, inflated(n, (0.8, 15), 1), "CMPmean") for n in (10**5, 10**6))
    report("Its time, 1,000,000 rows / 100,000", {"": ratio(large, small, rounds=1)})
    report("Its memory, 1,000,000 rows / 100,000", {"": peak_bytes(large) / peak_bytes(small)})


GLMMTMB = """
suppressMessages(library(glmmTMB)); data <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- glmmTMB(y ~ x, data, family = compois))[["elapsed"]]
cat(seconds, logLik(fit))
"""


def has_glmmtmb():
    probe = ["Rscript", "-e", "library(glmmTMB)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("Skipped: glmmTMB needs R and its glmmTMB package.")
        return False
    return True


def glmmtmb():
    if not has_glmmtmb():
        return
    data = frame(10_000, (3, 27), -1)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"))
        printed = subprocess.check_output(["Rscript", "-e", GLMMTMB, path])
    seconds, llf = map(float, printed.split())
    assert abs(fit(data, "CMPmean").llf - llf) < 0.1  # the same maximum
    [ours] = best_times(partial(fit, data, "CMPmean"))
    report("glmmTMB / fit(), CMPmean", {label(10_000, (3, 27), -1): seconds / ours}, at_least=500)


def dearest():
    rows = 16  # too few to share work
    grid = itertools.product(
        kernel.Parametrisation, np.linspace(-10, 6, 17), np.logspace(-8, 9, 52)
    )
    cells = {"logp": {}, "logcdf": {}}
    for family, phi, mean in grid:
        eta = np.log(mean) + 1e-6 * np.arange(rows)
        if family == kernel.Parametrisation.CMP:
            eta = kernel.describe(kernel.Parametrisation.CMPmean, eta, phi).log_lam
        calls = (
            partial(kernel.log_pmf, family, 1, eta, phi, log_factorial=0),
            partial(kernel.log_mass, family, 0, mean, eta, phi),
        )
        for name, call in zip(cells, calls, strict=True):
            seconds = min(timed(call) for _ in range(4))
            cells[name][f"{family.name}, mean {mean:.2g}, phi={phi:g}"] = 1e6 * seconds / rows
    for name, figures in cells.items():
        report(f"Dearest parameters, {name} and gradient, a row", figures, 50, unit="µs")


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def threads():
    eta, phi = np.linspace(1, 3, 200_000), np.linspace(-1, 1, 200_000)

    def work(_):
        kernel.log_pmf(kernel.Parametrisation.CMPmu, 1, eta, phi, log_factorial=0)

    with ThreadPoolExecutor(2) as pool:
        figure = ratio(lambda: list(map(work, [0, 1])), lambda: list(pool.map(work, [0, 1])))
    report("Two kernel calls, in turn / in two threads", {"": figure})

"""Posteriors of large models beside their fits, in CPU time for 4,000 draws."""

import time
import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
from scipy import signal

from pymc_cmp import CMPRegression
from pymc_cmp.stats import cmpmean
from tests.benchmarks.timing import report
from tests.data import LATENT_FITS, MIXED_FITS, from_r, latent_data, reference_model
from tests.sampling import worst_errors

QUIET = {"log_likelihood": False, "progressbar": False, "random_seed": 1}


def with_counts(formula, data, log_mean, rng):
    y = cmpmean.rvs(np.exp(log_mean), 0.5, random_state=rng)
    return CMPRegression(formula, data.assign(y=y), family="CMPmean")


def groups(n_rows=40_000, n_groups=2500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "g": np.arange(n_rows) % n_groups})
    log_mean = 1.5 + 0.2 * data["x"] + rng.normal(0, 0.4, n_groups)[data["g"]]
    return with_counts("y ~ x + (1 | g)", data, log_mean, rng)


def series(size=6000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=size), "t": range(size)})
    field = signal.lfilter([0.3], [1, -0.8], rng.normal(size=size))
    return with_counts("y ~ x + ar1(t)", data, 1.5 + 0.2 * data["x"] + field, rng)


def smooths(size=25_000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((size, 2)), columns=["a", "b"])
    log_mean = 1 + np.sin(6 * data["a"]) / 2 + data["b"] ** 2
    return with_counts("y ~ s(a) + s(b)", data, log_mean, rng)


def places():
    quakes = from_r("datasets/quakes", "rownames <= 300")
    formula = "stations ~ mag + matern(long, lat, smoothness=0.5)"
    return CMPRegression(formula, quakes, family="CMPmean")


MODELS = {"groups": groups, "ar1": series, "smooths": smooths, "matern": places}


def cpu_seconds(function, *args, **options):
    start = time.process_time()
    result = function(*args, **options)
    return time.process_time() - start, result


def peak_bytes(function, *args, **options):
    tracemalloc.start()
    result = function(*args, **options)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak, result


def fit_seconds(model):
    return min(cpu_seconds(model.fit, progressbar=False)[0] for _ in range(4))


def laplace():
    groups(200, 20).sample(10, method="laplace", **QUIET)
    for name, make in MODELS.items():
        model = make()
        of_fit = fit_seconds(model)
        seconds, idata = cpu_seconds(model.sample, method="laplace", **QUIET)
        error = idata.posterior.attrs["approximation_error"]
        detail = f"{seconds:.1f} s; estimated error {error:.2f}"
        report(f"Laplace / fit(), {name}", {detail: seconds / of_fit}, 30)


def memory():
    cells = {}
    for name, make in MODELS.items():
        model = make()
        of_fit, _ = peak_bytes(model.fit, progressbar=False)
        peak, idata = peak_bytes(model.sample, method="laplace", **QUIET)
        of_draws = sum(variable.nbytes for variable in idata.posterior.data_vars.values())
        sizes = ", ".join(f"{size / 1e6:.0f}" for size in (peak, of_draws, of_fit))
        cells[f"{name} ({sizes} MB)"] = peak / (2 * of_draws + of_fit)
    print(cells)
    report("Laplace's memory / (twice the draws' + the fit's)", cells, 1)


def a_million_rows():
    model = groups(1_000_000, 50_000)
    seconds, _ = cpu_seconds(model.sample, 250, method="laplace", **QUIET)
    report("Laplace, 1,000 draws of a million rows", {"50,000 groups": seconds}, 300, unit="s")


def nuts(names=("groups", "ar1", "smooths")):
    """To compare two releases, run this file with each on the path."""
    groups(200, 20).sample(10, tune=10, cores=1, **QUIET)
    for name in names:
        seconds, idata = cpu_seconds(MODELS[name]().sample, cores=1, chains=4, **QUIET)
        least = min(float(ess.min()) for ess in az.ess(idata.posterior).data_vars.values())
        detail = f"{seconds:.0f} s, {least:.0f} effective"
        report(f"NUTS, least ESS a second, {name}", {detail: least / seconds}, unit="")


def references():
    for name in MIXED_FITS:
        yield name, reference_model(name, family="CMPmean")
    for name, case in LATENT_FITS.items():
        yield name, CMPRegression(case["formula"], latent_data(case), family=case["family"])


def accuracy():
    """The worst error of any variable's 5%, 50% or 95% point, beside 10,000 draws of NUTS."""
    trusted = {}
    doubted = {}
    for name, model in references():
        approximate = model.sample(method="laplace", **QUIET)
        error = max(worst_errors(model.sample(2500, chains=4, **QUIET), approximate).values())
        (trusted if model.posterior(approximate).converged else doubted)[name] = error
    report("Laplace's error where it does not warn", trusted, 0.3, unit="sd")
    print("It warns of", {name: round(error, 2) for name, error in doubted.items()})

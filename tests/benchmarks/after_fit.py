"""The memory of checks and influence, and the cost of a bootstrap's replicates."""

from functools import partial

import numpy as np

from pymc_cmp import CMPRegression
from tests.benchmarks.gradients import peak_bytes
from tests.benchmarks.others import frame
from tests.benchmarks.timing import ratio, report

MODELS = {
    "plain": {"formula": "y ~ x"},
    "zero-inflated": {"formula": "y ~ x", "zero_inflation": "~ x"},
    "groups": {"formula": "y ~ x + (1|g)"},
}


def fit(name, data):
    return CMPRegression(data=data, family="CMPmean", **MODELS[name]).fit(progressbar=False)


def counts(name, n):
    rng, data = np.random.default_rng(1), frame(n, (0.8, 15), 0.5)
    data["g"] = np.arange(n) % (n // 20)
    if name == "groups":
        data["y"] = rng.poisson(np.exp(1 + data.x + rng.normal(0, 0.5, n)[data.g]))
    return data.assign(y=data.y * (rng.random(n) < (0.7 if name == "zero-inflated" else 1)))


def memory():
    fits = {name: fit(name, counts(name, 100_000)) for name in MODELS}
    for method, options in [("check", {"progressbar": False}), ("get_influence", {})]:
        calls = {name: partial(getattr(found, method), **options) for name, found in fits.items()}
        cells = {name: peak_bytes(call) / 1e6 for name, call in calls.items()}
        report(f"{method}()'s peak memory, 100,000 rows", cells, 1000, unit="MB")


def replicates(size=20):
    cells = {}
    for name, n in ((name, n) for name in MODELS for n in (200, 10_000)):
        data = counts(name, n)
        for method in ("parametric", "cluster" if name == "groups" else "rows"):
            ours = partial(fit(name, data).bootstrap, size, method, progressbar=False)
            cells[f"{name}, n={n}, {method}"] = ratio(ours, partial(fit, name, data)) / size
    report("A bootstrap's replicate / a fresh fit()", cells, 1)

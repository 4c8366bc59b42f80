"""What a user meets with no settings: BLAS's threads, a loop in a model, and awkward inputs."""

import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import signal
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_cmp import CMPmean, CMPmu, CMPRegression
from tests.benchmarks import mixed, posteriors
from tests.benchmarks.timing import best_times, ratio, report


def fit_and_summarise(model):
    return str(model.update().fit(progressbar=False).summary())


def on_one_thread(function):
    with threadpool_limits(1):
        start = time.perf_counter()
        function()
        return time.perf_counter() - start


def threads():
    print("BLAS's threads:", [x["num_threads"] for x in threadpool_info()])
    crossed, formula = mixed.simulate(20_000, 1000, 200)
    models = {
        "smooths": posteriors.smooths(5000),
        "matern": posteriors.places(),
        "crossed": CMPRegression(formula, crossed, family="CMPmean"),
    }

    def ratios():
        cells = {}
        for name, model in models.items():
            work = partial(fit_and_summarise, model)
            rounds = [
                (best_times(work, seconds=0, rounds=1), on_one_thread(work)) for _ in range(3)
            ]
            cells[name] = min(default for [default], _ in rounds) / min(one for _, one in rounds)
        return cells

    report("Default threads / one, idle", ratios(), 1.15)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            report("Default threads / one, beside a busy process", ratios(), 1.15)
        finally:
            busy.kill()


COUNTS = {
    "CMPmu": lambda mu, phi: CMPmu.dist(mu, phi),
    "CMPmean": lambda mu, phi: CMPmean.dist(mu, phi),
    "NB": lambda mu, phi: pm.NegativeBinomial.dist(mu=mu, alpha=pt.exp(phi + 2)),
}


def autoregression(name, y, has_feedback):
    """The function that NUTS calls. With feedback, each mean follows the last mean too."""

    def step(count, mean, beta, phi):
        eta = beta[0] + beta[1] * pt.log1p(count)
        mean = pt.exp(eta + beta[2] * pt.log(mean) if has_feedback else eta)
        count = COUNTS[name](mean, phi)
        updates = pm.pytensorf.collect_default_updates(inputs=[beta, phi], outputs=[count])
        return [count, mean], updates

    def series(beta, phi, size):
        first = [pt.constant(5, dtype="int64"), pt.constant(5.0, dtype="float64")]
        (counts, _), _ = pytensor.scan(step, [], first, [beta, phi], n_steps=len(y), strict=True)
        return counts

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("beta", shape=3), pm.Normal("phi"), dist=series, observed=y)
    wrapper = model.logp_dlogp_function(ravel_inputs=True)
    wrapper.set_extra_values({})
    return partial(wrapper._pytensor_function, np.array([1.0, 0.3, 0.1, -0.2]))


def loops():
    cells = {}
    for size, has_feedback in [(200, False), (2000, False), (200, True), (2000, True)]:
        y = np.random.default_rng(0).poisson(6, size)
        *ours, theirs = best_times(*(autoregression(name, y, has_feedback) for name in COUNTS))
        cells[f"{size} steps, feedback {has_feedback}"] = max(ours) / theirs
    print({name: round(figure, 2) for name, figure in cells.items()})
    report("Gradient of an autoregression in a scan / NB", cells, 2)


def forecasts(n_rows):
    rng = np.random.default_rng(0)
    group, step = np.divmod(np.arange(n_rows), 100)
    field = signal.lfilter([0.2], [1, -0.8], rng.normal(size=(n_rows // 100, 100))).ravel()
    data = pd.DataFrame({"g": group, "t": step, "y": rng.poisson(np.exp(1.5 + field))})
    fit = CMPRegression("y ~ ar1(t | g)", data, family="CMPmean").fit(progressbar=False)
    return lambda: fit.get_prediction(data.assign(t=step + 100)).summary_frame()


def new_places(n_rows):
    rng = np.random.default_rng(0)
    data, new = (pd.DataFrame(rng.random((n, 2)), columns=["e", "n"]) for n in (500, n_rows))
    data["y"] = rng.poisson(np.exp(1.5 + np.sin(5 * data["e"]) * np.cos(4 * data["n"]) / 2))
    fit = CMPRegression("y ~ matern(e, n)", data, family="CMPmean").fit(progressbar=False)
    return lambda: fit.get_prediction(new).summary_frame()


def map_in_parts(n_parts):
    rng = np.random.default_rng(0)
    areas = np.arange(5 * n_parts).reshape(n_parts, 5)
    pairs = np.column_stack([areas[:, :-1].ravel(), areas[:, 1:].ravel()])
    walks = rng.normal(0, 0.3, areas.shape).cumsum(axis=1)
    effects = walks - walks.mean(axis=1, keepdims=True) + rng.normal(0, 0.2, areas.shape)
    data = pd.DataFrame({"a": areas.ravel(), "y": rng.poisson(np.exp(2.5 + effects.ravel()))})

    def fit(W):
        return CMPRegression("y ~ bym2(a, W)", data, family="CMPmean").fit(progressbar=False)

    return partial(fit, pairs)


def censored_groups():
    rng = np.random.default_rng(0)
    group = np.arange(250) // 10
    data = pd.DataFrame({"g": group, "x": rng.normal(size=250), "f": np.arange(250) % 3})
    mean = np.exp(4 + 0.3 * data["x"] + rng.normal(0, 0.7, 25)[group])
    alpha = np.exp(rng.normal(0.5, 1, 25))[group]
    return data.assign(y=rng.negative_binomial(alpha, alpha / (alpha + mean)).clip(max=150))


def once():
    """The inputs that have no size to vary."""
    data = censored_groups()
    model = partial(CMPRegression, data=data, censored=(None, 150))
    grouped = model("y ~ x + (1|g)", dispersion="~ (1|g)", family="NegativeBinomial").fit()
    absorbed = model("y ~ x + C(f)", absorb="g", family="NegativeBinomial1").fit()
    smooth = CMPRegression("y ~ s(x)", data.assign(x=(data["x"] + 3) * 17)).fit()
    means = smooth.marginal_means("x", at={"x": np.arange(103)})
    works = {
        "new groups": lambda: grouped.get_prediction(data[:7], groups="new").summary_frame(),
        "drop1": absorbed.drop1,
        "pairs": partial(means.pairs, control=20),
    }
    cells = {name: best_times(work, seconds=0, rounds=1)[0] for name, work in works.items()}
    print({name: round(seconds, 2) for name, seconds in cells.items()})
    report("A censored negative binomial; many means", cells, 2, unit="s")


def awkward():
    for name, make, size in [
        ("Forecasts of ar1(t | g), rows", forecasts, 20_000),
        ("A matern of 500 places at new ones", new_places, 20_000),
        ("bym2, separate parts", map_in_parts, 400),
    ]:
        whole, quarter = make(size), make(size // 4)
        [seconds] = best_times(whole, seconds=0, rounds=1)
        report(name, {f"{size:,}": seconds}, 2, unit="s")
        report("Over a quarter as many", {"": ratio(whole, quarter, seconds=0, rounds=1)}, 5)

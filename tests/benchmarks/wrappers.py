"""Zeros and bounds: gradients beside PyMC's Poisson forms, and the kernel's tails."""

import itertools
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cmp import CMPmean, CMPmu, Hurdle, ZeroInflated, kernel
from tests.benchmarks.gradients import label, peak_bytes
from tests.benchmarks.timing import best_times, ratio, report

FORMS = {"CMPmu": CMPmu, "CMPmean": CMPmean}
MEANS = [(0.8, 15), (100, 250)]
PHIS = [-0.8, 0, 1.8]  # CMPmu's edge, for a mean of 0.8, is at -0.96
WRAPPERS = ["hurdle", "truncated", "censored", "zero-inflated"]
PSI, CENSORED = 0.7, 0.1


def simulate(wrapper, n, means, phi):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=n)
    beta = np.array([np.log(means[0]), np.log(means[1] / means[0])])
    lower = wrapper in ("hurdle", "truncated")
    psi = PSI if wrapper in ("hurdle", "zero-inflated") else 1
    form = kernel.Parametrisation.CMPmean
    y = kernel.draw(rng, form, beta[0] + beta[1] * x, phi, lower=lower, psi=psi)
    if wrapper == "censored":
        y = np.minimum(y, np.quantile(y, 1 - CENSORED, method="higher"))
    return x, y, beta, phi


def compiled(wrapper, name, x, y, beta, phi):
    """The function that NUTS calls, at the true parameters."""
    point, is_poisson = [*beta], name == "Poisson"
    with pm.Model() as model:
        b = pm.Normal("beta", 0, 10, shape=2)
        mu = pt.exp(b[0] + b[1] * x)
        dist = pm.Poisson.dist(mu) if is_poisson else FORMS[name].dist(mu, pm.Normal("phi", 0, 2))
        point += [] if is_poisson else [phi]
        if wrapper == "truncated":
            pm.Truncated("y", dist, lower=1, observed=y)
        elif wrapper == "censored":
            pm.Censored("y", dist, None, y.max(), observed=y)
        else:
            psi = pm.math.sigmoid(pm.Normal("logit_psi", 0, 2))
            point.append(np.log(PSI / (1 - PSI)))
            if is_poisson:
                theirs = pm.HurdlePoisson if wrapper == "hurdle" else pm.ZeroInflatedPoisson
                theirs("y", psi, mu, observed=y)
            else:
                (Hurdle if wrapper == "hurdle" else ZeroInflated)("y", psi, dist, observed=y)
    wrapped = model.logp_dlogp_function(ravel_inputs=True)
    wrapped.set_extra_values({})
    call = partial(wrapped._pytensor_function, np.array(point))
    assert call()[0] > -30 * len(y)  # time real work, not the barrier
    return call


def gradients():
    for wrapper in WRAPPERS:
        cells = {name: {} for name in FORMS}
        for means, phi in itertools.product(MEANS, PHIS):
            data = simulate(wrapper, 10_000, means, phi)
            poisson = compiled(wrapper, "Poisson", *data)
            for name in FORMS:
                figure = ratio(compiled(wrapper, name, *data), poisson)
                cells[name][label(10_000, means, phi)] = figure
        for name in FORMS:
            report(f"Gradient, {wrapper} {name} / Poisson", cells[name], 1)


def scaling():
    times, memory, growth = {}, {}, {}
    for wrapper, name in itertools.product(WRAPPERS, FORMS):
        where = f"{wrapper} {name}"
        data = [simulate(wrapper, n, MEANS[0], PHIS[0]) for n in (10**5, 10**6)]
        small, large = (compiled(wrapper, name, *each) for each in data)
        memory[where] = peak_bytes(large) / 10**6
        growth[where] = peak_bytes(large) / peak_bytes(small)
        seconds = best_times(small, large)
        times[where] = seconds[1] / seconds[0]
    report("Wrapped gradient's time, 1,000,000 rows / 100,000", times, 12)
    report("Wrapped gradient's memory, 1,000,000 rows / 100,000", growth)
    report("Wrapped gradient's peak memory, a row", memory, 200, unit="bytes")


def tails():
    """The kernel with second derivatives, as the regression calls it."""
    cells = {}
    for name, means, phi in itertools.product(FORMS, MEANS, PHIS):
        x, y, beta, _ = simulate("plain", 10_000, means, phi)
        form, parameters = kernel.Parametrisation[name], (beta[0] + beta[1] * x, phi, 2)
        plain = partial(kernel.log_pmf, form, y, *parameters, log_factorial=0)
        ranges = {"Y >= 1": (1, np.inf), "Y < y": (0, y - 1), "Y > y": (y + 1, np.inf)}
        for event, bounds in ranges.items():
            figure = ratio(partial(kernel.log_mass, form, *bounds, *parameters), plain, seconds=0.2)
            cells.setdefault(event, {})[f"{name}, {label(10_000, means, phi)}"] = figure
    for event, figures in cells.items():
        report(f"Kernel, log P({event}) / log P(Y = y)", figures)

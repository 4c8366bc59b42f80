"""Small posteriors by brute force, on grids, with SciPy's distributions alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

from pymc_cmp import CMPRegression
from tests.laws.written_out import cmpmu

PRIORS = {"Intercept": stats.norm(1, 1), "phi": stats.norm(0, 0.5), "sd": stats.halfnorm(0, 1)}


def model(formula, data, family="Poisson", **options):
    """A regression with the `PRIORS`."""
    priors = {"Intercept": pm.Normal.dist(1, 1)}
    if family != "Poisson":
        priors["phi"] = pm.Normal.dist(0, 0.5)
    if "|" in formula:
        priors["sd"] = pm.HalfNormal.dist(1)
    return CMPRegression(formula, data, family=family, priors=priors, **options)


class Grid(NamedTuple):
    """The log of the joint density, over one evenly spaced axis for each parameter."""

    axes: list
    log_density: np.ndarray

    @property
    def log_evidence(self):
        return special.logsumexp(self.log_density) + sum(np.log(x[1] - x[0]) for x in self.axes)

    def margin(self, j):
        others = tuple(k for k in range(len(self.axes)) if k != j)
        return special.softmax(self.log_density).sum(axis=others)

    def errors(self, j, draws):
        """How far the 5%, 50% and 95% points of some draws are off, in posterior sds."""
        values, shares = self.axes[j], self.margin(j)
        levels = [0.05, 0.5, 0.95]
        expected = np.interp(levels, shares.cumsum() - shares / 2, values)
        sd = np.sqrt(shares @ (values - shares @ values) ** 2)
        return np.abs(np.quantile(np.asarray(draws), levels) - expected) / sd


def poisson(counts, exposures=1.0):
    intercepts = np.linspace(-6, 5, 6000)
    means = np.exp(intercepts)[:, None] * exposures
    log_likelihood = stats.poisson.logpmf(counts, means).sum(axis=1)
    return Grid([intercepts], log_likelihood + PRIORS["Intercept"].logpdf(intercepts))


def com_poisson(counts):
    intercepts, phis = (
        np.log(np.mean(counts)) + np.linspace(-0.7, 0.7, 41),
        np.linspace(-1.3, 2, 41),
    )
    log_likelihood = [
        [cmpmu(np.arange(300), b, phi)[counts].sum() for phi in phis] for b in intercepts
    ]
    log_prior = PRIORS["Intercept"].logpdf(intercepts)[:, None] + PRIORS["phi"].logpdf(phis)
    return Grid([intercepts, phis], log_likelihood + log_prior)


def grouped_counts(n_groups, size, log_mean, sd):
    rng = np.random.default_rng(0)
    g = np.arange(n_groups).repeat(size)
    return pd.DataFrame({"g": g, "y": rng.poisson(np.exp(rng.normal(log_mean, sd, n_groups))[g])})


def poisson_with_groups(data, intercepts, sds):
    """The groups are of one size, so each one's total says all that it can."""
    totals, repeats = np.unique(data.groupby("g")["y"].sum(), return_counts=True)
    size = len(data) / repeats.sum()
    z = np.linspace(-8, 8, 641)
    log_weights = stats.norm.logpdf(z) + np.log(z[1] - z[0])
    eta = intercepts[:, None, None] + sds[:, None] * z
    log_density = PRIORS["Intercept"].logpdf(intercepts)[:, None] + PRIORS["sd"].logpdf(sds)
    log_density -= special.gammaln(data["y"] + 1).sum()
    for total, n_groups in zip(totals, repeats, strict=True):
        by_effect = total * eta - size * np.exp(eta) + log_weights
        log_density += n_groups * special.logsumexp(by_effect, axis=-1)
    return Grid([intercepts, sds], log_density)


def midpoints(low, high, size=50):
    return low + (high - low) * (np.arange(size) + 0.5) / size

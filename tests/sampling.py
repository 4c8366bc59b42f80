"""Helpers for tests that sample."""

import warnings
from contextlib import contextmanager
from unittest import mock

import arviz as az
import numpy as np

from pymc_cmp import _compat
from pymc_cmp.regression.bayes.nested import errors, exploration

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}


@contextmanager
def whatever_the_doubt():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These approximate draws")
        yield


@contextmanager
def few_nodes():
    """Make method="laplace" quick and rough, for a test that holds whatever the draws."""
    with (
        whatever_the_doubt(),
        mock.patch.multiple(exploration, _CHEAP_ROUND=32, _DEAR_ROUND=32, _MOST_ROUNDS=2),
        mock.patch.multiple(errors, _LEAST_TILT_NODES=2, _MOST_TILT_NODES=2),
    ):
        yield


def assert_clean(idata, r_hat=1.01):
    assert idata.sample_stats["diverging"].sum() == 0
    found = az.rhat(idata)
    assert max(float(found[name].max()) for name in found.data_vars) <= r_hat


def assert_same_posterior(one, other):
    """Arrays of (chain, draw) agree in mean and spread, within 4 Monte Carlo errors."""
    one, other = np.asarray(one), np.asarray(other)
    for a, b in [(one, other), ((one - one.mean()) ** 2, (other - other.mean()) ** 2)]:
        assert abs(a.mean() - b.mean()) < 4 * np.hypot(az.mcse(a), az.mcse(b))


def worst_errors(exact, approximate):
    """The worst error of each variable's 5%, 50% and 95% points, in posterior sds."""
    over = ("chain", "draw")
    exact, approximate = (_compat.groups(idata)["posterior"] for idata in (exact, approximate))
    gaps = approximate.quantile([0.05, 0.5, 0.95], over) - exact.quantile([0.05, 0.5, 0.95], over)
    return {name: float(x.max()) for name, x in (np.abs(gaps) / exact.std(over)).items()}


def as_idata(posterior, **labels):
    """Wrap arrays of (chain, draw, ...) as a sampler would."""
    posterior = {name: np.asarray(draws) for name, draws in posterior.items()}
    if az.__version__.startswith("0."):
        return az.from_dict(posterior=posterior, **labels)
    return az.from_dict({"posterior": posterior}, **labels)

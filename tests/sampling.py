"""Helpers for tests that sample."""

import arviz as az
import numpy as np

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}


def assert_clean(idata, r_hat=1.01):
    assert idata.sample_stats["diverging"].sum() == 0
    found = az.rhat(idata)
    assert max(float(found[name].max()) for name in found.data_vars) <= r_hat


def assert_same_posterior(one, other):
    """Arrays of (chain, draw) agree in mean and spread, within 4 Monte Carlo errors."""
    one, other = np.asarray(one), np.asarray(other)
    for method, statistic in [("mean", np.mean), ("sd", np.std)]:
        error = np.hypot(az.mcse(one, method=method), az.mcse(other, method=method))
        assert abs(statistic(one) - statistic(other)) < 4 * error


def as_idata(posterior, **labels):
    """Wrap arrays of (chain, draw, ...) as a sampler would."""
    posterior = {name: np.asarray(draws) for name, draws in posterior.items()}
    if az.__version__.startswith("0."):
        return az.from_dict(posterior=posterior, **labels)
    return az.from_dict({"posterior": posterior}, **labels)

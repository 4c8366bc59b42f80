"""The draws of a ``matern`` and of a ``known`` field, against importance sampling in NumPy."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

from pymc_cmp import CMPRegression
from tests.regression.terms.fields import FIELDS, LEVELS, A
from tests.sampling import QUIET, assert_clean

pytestmark = pytest.mark.slow

PLACES = LEVELS[:12].sort_values("east")
COUNTS = np.array([9, 14, 12, 25, 31, 18, 7, 11, 22, 40, 16, 10])
SIZE, PROPOSALS = len(COUNTS), 20_000


def weighted_draws(correlations, rng):
    """Return draws of the sd, the intercept and the effects, and their importance weights.

    The sd is from its prior, as any range in the correlations is. Given those, x = (intercept,
    effects) has a normal prior with covariance K, and the log counts are about N(Z x, 1 / y). The
    proposal is the posterior of x under that approximation; the weights correct it.
    """
    sd = np.abs(rng.normal(size=PROPOSALS))
    k = np.zeros((PROPOSALS, SIZE + 1, SIZE + 1))
    k[:, 0, 0] = 3**2
    k[:, 1:, 1:] = sd[:, None, None] ** 2 * correlations
    z = np.c_[np.ones(SIZE), np.eye(SIZE)]
    logs = np.log(COUNTS)

    marginal = z @ k @ z.T + np.diag(1 / COUNTS)
    precision = np.linalg.inv(marginal)
    from_prior = np.matmul(np.linalg.cholesky(k), rng.normal(size=(PROPOSALS, SIZE + 1, 1)))[..., 0]
    gaps = logs - from_prior @ z.T - rng.normal(size=(PROPOSALS, SIZE)) / np.sqrt(COUNTS)
    x = from_prior + (k @ z.T @ precision @ gaps[..., None])[..., 0]

    eta = x @ z.T
    exact = (COUNTS * eta - np.exp(eta)).sum(axis=1)
    approximate = -(COUNTS * (eta - logs) ** 2).sum(axis=1) / 2
    evidence = -(logs @ precision @ logs + np.linalg.slogdet(marginal)[1]) / 2
    log_weights = exact - approximate + evidence
    weights = np.exp(log_weights - log_weights.max())
    return sd, x, weights / weights.sum()


def assert_same_moments(chains, proposals, weights):
    """The mean and the variance agree within 4 Monte Carlo errors."""
    chains, centre = np.squeeze(chains.to_numpy()), weights @ proposals
    for power in 1, 2:
        drawn, proposed = (chains - centre) ** power, (proposals - centre) ** power
        expected = weights @ proposed
        error = np.hypot(az.mcse(drawn), np.linalg.norm(weights * (proposed - expected)))
        assert abs(drawn.mean() - expected) < 4 * error


@pytest.mark.parametrize("term", ["matern(east, north)", "known(area, A)"])
def test_the_draws_are_of_the_posterior(term, A=A.loc[PLACES["area"], PLACES["area"]]):
    rng = np.random.default_rng(0)
    priors = {"Intercept": pm.Normal.dist(0, 3), "sd": pm.HalfNormal.dist(1)}
    correlations = A.to_numpy()
    if "matern" in term:
        priors["range"] = pm.LogNormal.dist(-1.5, 0.7)
        ranges = rng.lognormal(-1.5, 0.7, PROPOSALS)
        correlations = FIELDS[term][0](PLACES, ranges[:, None, None]) + 1e-9 * np.eye(SIZE)
    sd, x, weights = weighted_draws(correlations, rng)
    assert 1 / (weights @ weights) > 1000

    reg = CMPRegression(f"y ~ {term}", PLACES.assign(y=COUNTS), family="Poisson", priors=priors)
    idata = reg.sample(1000, tune=400, chains=2, target_accept=0.95, **QUIET)
    assert_clean(idata)
    posterior = idata.posterior
    assert_same_moments(posterior["sd"], sd, weights)
    assert_same_moments(posterior["beta"], x[:, 0], weights)
    if "matern" in term:
        assert_same_moments(np.log(posterior["range"]), np.log(ranges), weights)
    log_means = np.log(reg.posterior_predict(idata, which="mu"))
    for j in range(SIZE):
        assert_same_moments(log_means.isel(obs=j), x[:, 0] + x[:, 1 + j], weights)

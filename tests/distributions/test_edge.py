"""CMPmu where mu <= (1 - nu) / (2 nu)."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError

from pymc_cmp import CMPmu, Hurdle, ZeroInflated

pytestmark = pytest.mark.usefixtures("no_compiler")


@pytest.mark.parametrize("function", [pm.logp, pm.logcdf, pm.logccdf, pm.icdf])
@pytest.mark.parametrize(("mu", "nu"), [(4, 0.1), (0.5, 0.5)])
def test_direct_evaluation_raises(function, mu, nu):
    with pytest.raises(ParameterValueError, match=r"mu > \(1 - nu\) / \(2 nu\).*CMPmean"):
        function(CMPmu.dist([50, mu], nu=nu), 0).eval()


@pytest.mark.parametrize("mode", [None, "FAST_COMPILE"])
@pytest.mark.parametrize("check_bounds", [True, False])
def test_a_model_meets_the_barrier(check_bounds, mode):
    with pm.Model(check_bounds=check_bounds) as model:
        CMPmu("y", pm.Flat("mu"), nu=0.1, observed=2)
        logp, slope = model.compile_fn([model.logp(), model.dlogp()], mode=mode)({"mu": 3.0})
    assert logp == pytest.approx(-1000 * 3 * (1 + np.log1p(1.5)))
    assert slope == pytest.approx(1000 * 3 / 2.5)


def custom(dist):
    """The same distribution, in a form that PyMC truncates by its own algebra."""
    return pm.CustomDist.dist(
        *dist.owner.inputs[2:], dist=lambda mu, phi, size: CMPmu.dist(mu, phi, size=size)
    )


def mixed(*components):
    return pm.Mixture.dist([0.25, 0.75], components)


WRAPPERS = {
    "truncated below": lambda d, **k: pm.Truncated("y", d, lower=1, **k),
    "truncated above": lambda d, **k: pm.Truncated("y", d, upper=5, **k),
    "truncated": lambda d, **k: pm.Truncated("y", d, 0, 5, **k),
    "censored": lambda d, **k: pm.Censored("y", d, 0, 5, **k),
    "zero-inflated": lambda d, **k: ZeroInflated("y", 0.5, d, **k),
    "hurdle": lambda d, **k: Hurdle("y", 0.5, d, **k),
    "truncated zero-inflated": lambda d, **k: pm.Truncated(
        "y", ZeroInflated.dist(0.5, d), 0, 5, **k
    ),
    "truncated hurdle": lambda d, **k: pm.Truncated("y", Hurdle.dist(0.5, d), 1, 5, **k),
    "censored hurdle": lambda d, **k: pm.Censored("y", Hurdle.dist(0.5, d), 0, 5, **k),
    "custom, truncated above": lambda d, **k: pm.Truncated("y", custom(d), upper=5, **k),
    "custom, truncated below": lambda d, **k: pm.Truncated("y", custom(d), lower=1, **k),
    "custom, truncated": lambda d, **k: pm.Truncated("y", custom(d), 0, 5, **k),
    "censored mixture": lambda d, **k: pm.Censored("y", mixed(d, d), 0, 5, **k),
    "censored mixture of mixtures": lambda d, **k: pm.Censored(
        "y", mixed(mixed(d, custom(d)), Hurdle.dist(0.5, d)), None, 5, **k
    ),
}
DEAR = "custom, truncated below", "custom, truncated", "censored mixture of mixtures"


@pytest.mark.parametrize(
    "wrapper",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in DEAR)) for name in WRAPPERS],
)
def test_no_wrapper_cancels_the_barrier(wrapper):
    observed = [1, 5] if wrapper.endswith(("below", "truncated hurdle")) else [0, 1, 5]
    with pm.Model() as model:
        dist = CMPmu.dist(pt.exp(pm.Flat("eta")), pm.Flat("phi"))
        y = WRAPPERS[wrapper](dist, observed=observed)
    function = model.compile_fn([model.logp(y, sum=False)[0], model.dlogp()])
    logp, slope = function({"eta": np.log(4.49), "phi": np.log(0.1)})
    assert np.isfinite(logp).all()
    assert (logp < -1000).all()
    assert (slope > 0).all()


def test_prior_predictive_survives_with_one_warning():
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        CMPmu("y", pm.LogNormal("mu", 0, 1), pm.Normal("phi", 0, 2), shape=3)
        prior = pm.sample_prior_predictive(200, random_seed=1).prior
    past = (prior["mu"] <= np.expm1(-prior["phi"]) / 2).to_numpy()
    assert 20 < past.sum() < 180
    assert (prior["y"].to_numpy()[past] == 0).all()
    assert sum("edge of CMPmu" in str(warning.message) for warning in caught) == 1

"""A mean of exactly 0 is a certain zero."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import stats

from pymc_cmp import CMP, CMPmean, CMPmu, Hurdle, ZeroInflated
from tests.backends import MODES, function

both_forms = pytest.mark.parametrize("form", [CMPmean, CMP])
slow = pytest.mark.slow

# Each wrapper, and the probabilities of 0 to 3 that it tends to as the mean goes to 0.
WRAPPERS = {
    "plain": (lambda d: d, [1, 0, 0, 0]),
    "zero-inflated": (lambda d: ZeroInflated.dist(0.75, d), [1, 0, 0, 0]),
    "hurdle": (lambda d: Hurdle.dist(0.75, d), [0.25, 0.75, 0, 0]),
    "capped": (lambda d: pm.Truncated.dist(d, upper=2), [1, 0, 0, 0]),
    "truncated": (lambda d: pm.Truncated.dist(d, 1.5, 9), [0, 0, 1, 0]),
    "hurdle, capped": (lambda d: pm.Truncated.dist(Hurdle.dist(0.75, d), 0, 2), [0.25, 0.75, 0, 0]),
    "censored": (lambda d: pm.Censored.dist(d, 0, 2), [1, 0, 0, 0]),
    "mixed": (lambda d: pm.Mixture.dist([0.5, 0.5], [d, pm.DiracDelta.dist(3)]), [0.5, 0, 0, 0.5]),
}


@pytest.mark.usefixtures("no_compiler")
@pytest.mark.parametrize("form", [CMPmean, pytest.param(CMP, marks=slow)])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_probabilities_and_draws_are_the_limits(form, wrapper):
    (wrap, p), y = WRAPPERS[wrapper], np.arange(4)
    dist = wrap(form.dist(0, phi=-0.7))
    actual = pt.stack([f(dist, y) for f in (pm.logp, pm.logcdf, pm.logccdf)]).exp().eval()
    np.testing.assert_allclose(actual, [p, np.cumsum(p), 1 - np.cumsum(p)], atol=1e-15)
    draws = pm.draw(wrap(form.dist(0, phi=-0.7, size=99)), random_seed=1)
    assert set(draws) == set(np.flatnonzero(p))


@slow
@pytest.mark.usefixtures("no_compiler")
@both_forms
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("link", [lambda t, b: t * pt.exp(b), lambda t, b: pt.exp(pt.log(t) + b)])
def test_a_row_with_no_exposure_leaves_the_gradient_alone(form, wrapper, link):
    def gradient(exposure, y):
        with pm.Model() as model:
            dist = wrap(form.dist(link(np.array(exposure), pm.Flat("b")), phi=pm.Flat("phi")))
            model.register_rv(dist, "y", observed=y)
        return model.compile_dlogp()({"b": 0.3, "phi": -0.4})

    wrap, p = WRAPPERS[wrapper]
    with_row = gradient([0.0, 1.0, 2.0], [np.argmax(p), 2, 2])
    np.testing.assert_allclose(with_row, gradient([1.0, 2.0], [2, 2]), equal_nan=False)


@pytest.mark.parametrize("backend", [pytest.param(name, marks=slow) for name in MODES])
@both_forms
def test_every_backend(form, backend):
    mu, y = pt.vector(shape=(3,)), np.array([0, 1, 3])
    dist = form.dist(mu, phi=0)
    logp = pm.logp(dist, y).sum()
    slope = pt.grad(logp, mu)
    outputs = [logp, slope, pt.grad(slope.sum(), mu), pm.icdf(dist, 0.9)]
    value, slope, curvature, quantile = function([mu], outputs, backend)(np.arange(3.0))
    assert value == pytest.approx(-2.712318)
    np.testing.assert_allclose([slope, curvature], [[0, 0, 0.5], [0, -1, -0.75]], atol=1e-12)
    np.testing.assert_array_equal(quantile, [0, *stats.poisson.ppf(0.9, [1, 2])])
    draws = pm.draw(form.dist([0, 50], phi=0), 3, mode=MODES[backend], random_seed=1)
    assert (draws > 0).tolist() == [[False, True]] * 3


@pytest.mark.usefixtures("no_compiler")
def test_cmpmu_and_negative_means_are_refused():
    with pytest.raises(ParameterValueError, match="CMPmean"):
        pm.logp(CMPmu.dist(0, 1), 0).eval()
    with pytest.raises(ParameterValueError, match="mu >= 0"), np.errstate(invalid="ignore"):
        pm.logp(CMPmean.dist(-1e-300, 1), 0).eval()

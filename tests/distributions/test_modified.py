"""Zero inflation, hurdles, truncation, censoring and mixtures."""

import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_cmp
from pymc_cmp import CMPmean, CMPmu, Hurdle, ZeroInflated
from pymc_cmp.ops.rows import LogMass, LogMassWithin
from tests.backends import PYTHON
from tests.data import load
from tests.oracle import Oracle, precise_log_mass

pytestmark = pytest.mark.usefixtures("no_compiler")
Y = np.arange(60)


def confined(p, lower, upper=np.inf):
    p = p * ((lower <= Y) & (upper >= Y))
    return p / p.sum()


WRAPPERS = {
    "zero-inflated": (lambda d: ZeroInflated.dist(0.7, d), lambda p: 0.3 * (Y == 0) + 0.7 * p),
    "hurdle": (lambda d: Hurdle.dist(0.7, d), lambda p: 0.3 * (Y == 0) + 0.7 * confined(p, 1)),
    "truncated": (lambda d: pm.Truncated.dist(d, 2, 6), lambda p: confined(p, 2, 6)),
    "truncated twice": (
        lambda d: pm.Truncated.dist(pm.Truncated.dist(d, upper=6), 1.5, 9),
        lambda p: confined(p, 2, 6),
    ),
    "zero-inflated, capped": (
        lambda d: pm.Truncated.dist(ZeroInflated.dist(0.7, d), upper=3),
        lambda p: confined(0.3 * (Y == 0) + 0.7 * p, 0, 3),
    ),
    "hurdle, capped": (
        lambda d: pm.Truncated.dist(Hurdle.dist(0.7, d), -1, 3),
        lambda p: confined(0.3 * (Y == 0) + 0.7 * confined(p, 1), 0, 3),
    ),
    "hurdle, far tail": (
        lambda d: pm.Truncated.dist(Hurdle.dist(0.7, d), 30, 50),
        lambda p: confined(p, 30, 50),
    ),
    "far tail": (lambda d: pm.Truncated.dist(d, lower=30), lambda p: confined(p, 30)),
}


@pytest.mark.parametrize("name", ["CMPmu", "CMPmean", "CMP"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_density_tails_and_draws(name, wrapper):
    wrap, transform = WRAPPERS[wrapper]
    p = transform(np.exp(Oracle(name, 3.0, 0.4, depth=400).logp(Y)))
    dist = wrap(getattr(pymc_cmp, name).dist(3.0, phi=0.4))
    for function, expected in [
        (pm.logp, p),
        (pm.logcdf, np.cumsum(p)),
        (pm.logccdf, np.cumsum(p[::-1])[::-1][1:]),
    ]:
        actual = np.exp(function(dist, np.arange(40)).eval())
        np.testing.assert_allclose(actual, expected[:40], rtol=1e-10)
    draws = pm.draw(wrap(getattr(pymc_cmp, name).dist(3.0, phi=0.4, size=50_000)), random_seed=1)
    frequencies = np.bincount(draws, minlength=60) / 50_000
    assert (np.abs(frequencies - p) <= 4.5 * np.sqrt(p / 50_000) + (p > 0) * 4e-5).all()
    assert p[int(pm.distributions.distribution.support_point(dist).eval())] > 0


def test_they_match_pymc_at_phi_zero():
    for ours, theirs in [(ZeroInflated, pm.ZeroInflatedPoisson), (Hurdle, pm.HurdlePoisson)]:
        actual = pm.logp(ours.dist(0.25, CMPmu.dist(2.0, 0)), Y[:9]).eval()
        np.testing.assert_allclose(actual, pm.logp(theirs.dist(0.25, 2.0), Y[:9]).eval(), rtol=1e-6)


def test_hurdle_matches_glmmtmb():
    data = load("takeoverbids.csv")
    mu = np.exp(-1.102695 + 1.272362 * data["whtknght"] + 0.071469 * data["size"])
    with pm.Model() as model:
        Hurdle("y", psi=117 / 126, dist=CMPmean.dist(mu, -1.894015), observed=data["numbids"])
    assert model.compile_logp()({}) == pytest.approx(-173.6389, abs=1e-4)


def test_hurdle_with_a_tiny_mean():
    dist = Hurdle.dist(0.5, CMPmu.dist(1e-6, nu=1), size=2000)
    assert np.bincount(pm.draw(dist, random_seed=1)) == pytest.approx([1000, 1000], abs=100)
    expected = np.log(0.5) + np.log(1e-6 / np.expm1(1e-6))
    np.testing.assert_allclose(pm.logp(dist, 1).eval(), expected, rtol=1e-13)


@pytest.mark.parametrize("wrapper", [ZeroInflated, Hurdle])
def test_psi_at_its_ends_and_beyond(wrapper):
    dist = CMPmean.dist(3, 0)
    assert pm.logp(wrapper.dist(0, dist), [0, 1]).eval().tolist() == [0, -np.inf]
    zero = pm.logp(wrapper.dist(1, dist), 0).eval()
    assert zero == pytest.approx(-3 if wrapper is ZeroInflated else -np.inf)
    with pytest.raises(ParameterValueError, match="psi"):
        pm.logp(wrapper.dist(1.1, dist), 1).eval()


@pytest.mark.parametrize("wrapper", [ZeroInflated, Hurdle])
def test_a_saturated_logit_keeps_its_gradient(wrapper):
    with pm.Model() as model:
        wrapper("y", pm.math.sigmoid(pm.Flat("s") * np.ones(2)), CMPmu.dist(90, 0), observed=[1, 0])
    assert model.compile_dlogp()({"s": 40.0}) == pytest.approx(-1)


def test_a_fraction_set_later_is_not_a_zero():
    with pm.Model() as model:
        y = Hurdle("y", 0.5, CMPmu.dist(3, 0), observed=pm.Data("counts", [1.0, 2.0]))
        pm.set_data({"counts": [0.5, -0.5]})
    assert model.compile_logp(y, sum=False)({})[0].tolist() == [-np.inf] * 2


def test_bad_arguments():
    with pm.Model():
        with pytest.raises(TypeError, match=r"must come from CMPmu\.dist"):
            Hurdle("a", 0.5, pm.Poisson.dist(3))
        with pytest.raises(ValueError, match="already registered"):
            Hurdle("b", 0.5, CMPmu("c", 3, 0))
        with pytest.raises(ValueError, match="row 1"):
            ZeroInflated("d", 0.5, CMPmu.dist(3, 0), observed=[0, 0.5])


def test_shapes_follow_psi_bounds_and_dims():
    dist = CMPmu.dist([3, 4], 0)
    assert pm.draw(Hurdle.dist([[0.1], [0.5], [0.9]], dist)).shape == (3, 2)
    assert pm.draw(pm.Truncated.dist(dist, lower=[[1], [2], [3]])).shape == (3, 2)
    with pm.Model(coords={"a": range(5), "b": range(2)}):
        assert pm.draw(ZeroInflated("z", 0.5, dist, dims=("a", "b"))).shape == (5, 2)
        assert pm.draw(pm.Truncated("t", dist, upper=9, dims=("a", "b"))).shape == (5, 2)


@pytest.mark.parametrize("upper", [np.array([5, 5]), 5.0])
def test_censoring_with_integer_or_float_bounds(upper):
    with pm.Model() as model:
        y = pm.Censored("y", CMPmu.dist(4, 0), lower=None, upper=upper, observed=[3, 5])
    expected = [stats.poisson.logpmf(3, 4), stats.poisson.logsf(4, 4)]
    np.testing.assert_allclose(model.compile_logp(y, sum=False)({})[0], expected)


@pytest.mark.parametrize("wrap", [lambda d: d, lambda d: Hurdle.dist(0.5, d)])
def test_only_censored_rows_ask_for_a_tail(wrap):
    mu, y = np.array([2.0, 3, 4, 5]), np.array([1, 2, 3, 6])
    with pm.Model() as model:
        dist = wrap(CMPmean.dist(pt.exp(pm.Flat("b") + np.log(mu)), 0))
        pm.Censored("y", dist, 1, 6, observed=y)
    graph = model.compile_dlogp().f.maker.fgraph
    ranges = [
        node.inputs[:2]
        for node in graph.apply_nodes
        if isinstance(node.op, LogMass | LogMassWithin)
    ]
    tails = [(a.data, b.data) for a, b in ranges if a.data.size > 1 and (a.data != b.data).any()]
    summed = [(a > 0) | (b < np.inf) for a, b in tails]
    assert sorted(np.flatnonzero(rows).tolist() for rows in summed) == [[0], [3]]


def test_a_tail_that_is_used_elsewhere_keeps_every_row():
    mu = pt.scalar()
    tail = pm.logcdf(CMPmean.dist(mu, 0), Y[:3])
    actual = (pt.switch(Y[:3] == 1, tail, 0) + tail.sum()).eval({mu: 2.0})
    expected = stats.poisson.logcdf(Y[:3], 2)
    np.testing.assert_allclose(actual, expected * [0, 1, 0] + expected.sum())


def test_a_censored_mixture_keeps_its_far_tail():
    expected = np.log(stats.poisson.sf(59, [2, 3]) @ [0.25, 0.75])
    for components in (CMPmean.dist([2, 3], 0), [CMPmu.dist(2, 0), CMPmean.dist(3, 0)]):
        dist = pm.Censored.dist(pm.Mixture.dist([0.25, 0.75], components), None, 60)
        assert pm.logp(dist, 60).eval() == pytest.approx(expected)


def test_gradients_through_truncation_censoring_and_mixtures():
    with pm.Model() as model:
        eta, phi = pm.Flat("eta"), pm.Flat("phi")
        dist = CMPmean.dist(pt.exp(eta), phi)
        pm.Truncated("t", dist, 1, 7, observed=2)
        pm.Censored("c", dist, 1, 7, observed=[1, 7])
        pm.Mixture("m", [0.5, 0.5], [dist, pm.Poisson.dist(1.0)], observed=0)

    def expected(*x):
        def mass(lower, upper):
            return precise_log_mass("CMPmean", lower, upper, *x, 60)

        mixed = mpmath.log(mpmath.exp(mass(0, 0)) + mpmath.exp(-1))
        return mass(2, 2) - mass(1, 7) + mass(0, 1) + mass(7, 60) + mixed

    gradient = [float(mpmath.diff(expected, (1.0, -0.3), n)) for n in [(1, 0), (0, 1)]]
    np.testing.assert_allclose(
        model.compile_dlogp()({"eta": 1.0, "phi": -0.3}), gradient, rtol=1e-8
    )


def test_a_hurdle_confined_to_zero_is_zero():
    dist = pm.Truncated.dist(Hurdle.dist(0.9, CMPmu.dist([3.0, 3.0], 0.0)), upper=[0, 1])
    draws = pm.draw(dist, 50, random_seed=1, mode=PYTHON)
    assert draws.max(axis=0).tolist() == [0, 1]
    assert pm.logp(dist, [[0], [1]]).eval(mode=PYTHON)[:, 0].tolist() == [0, -np.inf]

"""Posteriors with group effects."""

import pickle
import runpy
from pathlib import Path

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

from pymc_cmp import CMPmean, CMPRegression, check_edge, problems
from tests.backends import PYTHON
from tests.data import MIXED_FITS, reference_model
from tests.sampling import QUIET, as_idata, assert_same_posterior

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
slow = pytest.mark.slow


def counts(rows=90):
    rng = np.random.default_rng(0)
    g, x = np.arange(rows) % 9, rng.normal(1, 1, rows)
    y = rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.6, 9)[g]))
    others = {"h": rng.choice(list("abc"), rows), "z": rng.normal(size=rows), "w": 1 + g % 2}
    return pd.DataFrame({"y": y, "x": x, "g": g, **others})


DATA = counts()


def poisson(formula, data=DATA, **options):
    return CMPRegression(formula, data, family="Poisson", **options)


def density(model, variable, **point):
    """The log density of one variable, on the user's scale."""
    value = pm.logp(model[variable], point[variable])
    given = {model[name]: x for name, x in point.items() if name != variable}
    return value.eval(given, mode=PYTHON, on_unused_input="ignore").sum()


def test_find_map_integrates_out_the_effects():
    y, x, g = (DATA[name].to_numpy() for name in "yxg")

    def cost(params):
        *beta, sd = params
        rate, effects = np.exp(beta[0] + beta[1] * x), np.zeros(9)
        for _ in range(30):
            total = np.bincount(g, rate) * np.exp(effects)
            precision = total + sd**-2
            effects += np.clip((np.bincount(g, y) - total - effects / sd**2) / precision, -1, 1)
        joint = stats.poisson.logpmf(y, rate * np.exp(effects[g])).sum()
        joint += stats.norm.logpdf(effects, 0, sd).sum()
        prior = stats.norm.logpdf(beta, 0, 0.3).sum() + stats.gamma.logpdf(sd, 2, scale=0.1)
        return np.log(precision).sum() / 2 - joint - prior

    expected = optimize.minimize(cost, [1, 0, 0.5], method="Nelder-Mead", tol=1e-7).x
    priors = {"beta": pm.Normal.dist(0, 0.3), "sd[g]": pm.Gamma.dist(2, 10)}
    found = poisson("y ~ x + (1|g)", priors=priors).find_map()
    np.testing.assert_allclose(found, expected[:2], atol=1e-4)


def test_find_map_under_flat_priors_is_glmmtmbs_fit():
    case, reg = MIXED_FITS["seizure slopes"], reference_model("seizure slopes", priors="flat")
    estimates, errors = (case["mu"][key] + case["phi"][key] for key in ("estimates", "errors"))
    found = reg.find_map()
    np.testing.assert_allclose((found - estimates) / errors, 0, atol=0.02)
    pd.testing.assert_series_equal(found, reg.fit().params, check_names=False)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sd": pm.Normal.dist()}, r"'sd\[Intercept\|g\]' must not allow negative"),
        ({"corr": 0}, "shape eta of an LKJ"),
        ({"corr[g]": pm.Uniform.dist(-1, 1)}, "shape eta of an LKJ"),
        ({"sd[x|G]": "flat"}, r"Did you mean 'sd\[x\|g\]'"),
        ({"sd": pm.HalfNormal.dist([1, 2, 3])}, r"an element for each of 'sd\[Intercept\|g\]'"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(ValueError, match=message):
        poisson("y ~ x + (x|g)", priors=priors)


class TestPrediction:
    SD, CORR, EFFECTS = np.array([0.5, 0.2]), -0.6, np.arange(18).reshape(9, 2) / 20
    NEW = pd.DataFrame({"g": [3, 3, 40, 40], "x": [0.0, 2, 0, 2]})

    def draws(self, size=1, levels=range(9)):
        values = {"beta": [4, 0.1], "sd": self.SD, "corr": [self.CORR], "effect_g": self.EFFECTS}
        terms = ["Intercept", "x"]
        return as_idata(
            {k: np.broadcast_to(x, (1, size, *np.shape(x))) for k, x in values.items()},
            coords={
                "term": terms,
                "term_g": terms,
                "level_g": list(levels),
                "group_term": ["Intercept|g", "x|g"],
                "group_pair": ["Intercept,x|g"],
            },
            dims={
                "beta": ["term"],
                "sd": ["group_term"],
                "corr": ["group_pair"],
                "effect_g": ["level_g", "term_g"],
            },
        )

    def predict(self, idata, rows, which, **options):
        return poisson("y ~ x + (x|g)").posterior_predict(idata, rows, which, **options).values[0]

    def test_each_view(self):
        z = np.column_stack([np.ones(4), self.NEW.x])
        typical = np.exp(z @ [4, 0.1])
        covariance = z @ (np.outer(self.SD, self.SD) * [[1, self.CORR], [self.CORR, 1]]) @ z.T
        mean = typical * np.exp(covariance.diagonal() / 2)
        variance = mean + mean**2 * np.expm1(covariance.diagonal())
        for which, groups, expected in [
            ("mean", "typical", typical),
            ("mean", "new", mean),
            ("var", "new", variance),
        ]:
            found = self.predict(self.draws(), self.NEW, which, groups=groups)
            np.testing.assert_allclose(found[0], expected, rtol=1e-6)
        # Levels are matched by label, whatever their order in the draws.
        found = self.predict(self.draws(levels=range(8, -1, -1)), self.NEW[:2], "mean")
        np.testing.assert_allclose(found[0], (typical * np.exp(z @ self.EFFECTS[5]))[:2])

        drawn = self.predict(self.draws(20_000), self.NEW, "count", groups="new", random_seed=1)
        is_shared = np.equal.outer(*[self.NEW.g.to_numpy()] * 2)
        expected = np.outer(mean, mean) * np.expm1(covariance * is_shared) + np.diag(mean)
        np.testing.assert_allclose(drawn.mean(axis=0), mean, rtol=0.015)
        np.testing.assert_allclose(np.cov(drawn.T), expected, atol=0.07 * variance.max())

    def test_what_does_not_match(self):
        with pytest.raises(ValueError, match="groups='new'"):
            self.predict(self.draws(), self.NEW, "mean")
        with pytest.raises(ValueError, match="'effect_g' and this model's differ in '0', '9'"):
            self.predict(self.draws(levels=range(1, 10)), None, "mean")
        with pytest.raises(ValueError, match="this one has no 'corr'"):
            poisson("y ~ x + (x||g)").posterior_predict(self.draws())
        with pytest.raises(ValueError, match="this one has no 'sd'"):
            poisson("y ~ x").posterior_predict(self.draws())


@pytest.fixture(scope="module")
def crossed():
    """A model with every kind of coordinate, after a round trip through a pickle."""
    reg = CMPRegression(
        "y ~ x + (1|g) + (x + z|h)", DATA, "~ (1|h)", "CMP", weights="w", priors={"corr": 3}
    )
    return cloudpickle.loads(cloudpickle.dumps(reg.to_pymc()))


@slow
def test_the_names(crossed):
    assert {x.name: crossed.named_vars_to_dims.get(x.name) for x in crossed.basic_RVs} == {
        "phi": None,
        "beta": ("term",),
        "sd": ("group_term",),
        "corr": ("group_pair",),
        "effect_g": ("level_g", "term_g"),
        "effect_h": ("level_h", "term_h"),
        "effect_phi[h]": ("level_h", "term_phi[h]"),
        "y": ("obs",),
    }
    sds = ("Intercept|g", "Intercept|h", "x|h", "z|h", "Intercept|phi[h]")
    assert crossed.coords["group_term"] == sds
    assert crossed.coords["group_pair"] == ("Intercept,x|h", "Intercept,z|h", "x,z|h")
    assert crossed.coords["level_h"] == ("a", "b", "c")


@slow
def test_the_priors(crossed):
    sd, corr, phi = np.array([0.3, 0.5, 0.2, 0.1, 0.7]), np.array([0.5, -0.3, 0.2]), 0.4
    matrix = np.eye(3)
    matrix[np.tril_indices(3, -1)] = matrix[np.triu_indices(3, 1)] = corr
    effects = np.arange(9).reshape(3, 3) / 10
    expected = stats.multivariate_normal(cov=matrix * np.outer(sd[1:4], sd[1:4])).logpdf(effects)
    point = {"sd": sd, "corr": corr, "effect_h": effects, "phi": phi, "beta": np.zeros(2)}
    assert density(crossed, "effect_h", **point) == pytest.approx(expected.sum())

    cube = stats.qmc.Sobol(3, seed=1).random_base2(16) * 2 - 1
    volume = 8 * np.mean((1 + 2 * cube.prod(axis=1) - (cube**2).sum(axis=1)).clip(0) ** 2)
    expected = np.log(np.linalg.det(matrix) ** 2 / volume)
    assert density(crossed, "corr", **point) == pytest.approx(expected, abs=1e-3)
    assert density(crossed, "corr", **point | {"corr": np.array([0.9, -0.9, 0.9])}) == -np.inf

    rows = DATA.loc[DATA.index.repeat(DATA.w)]
    z = np.column_stack([np.ones(len(rows)), rows.x, rows.z])
    units = np.sqrt(np.linalg.inv(z.T @ z / len(z)).diagonal()) / [1, 2, 2]
    scales = [*(2.5 * np.exp(phi) * np.array([1, *units])), 2]
    expected = stats.halfnorm.logpdf(sd, scale=scales).sum()
    assert density(crossed, "sd", **point) == pytest.approx(expected)

    drawn = pm.draw([crossed[x] for x in ("sd", "corr", "effect_h")], 1000, 1, mode=PYTHON)
    for column in drawn[1].T:  # Each correlation of a 3 by 3 LKJ is a beta of eta + 1 / 2.
        assert stats.kstest(column, stats.beta(3.5, 3.5, -1, 2).cdf).pvalue > 0.001
    one, other = (drawn[2][:, 0, :2] / drawn[0][:, 1:3]).T
    rest = (other - drawn[1][:, 0] * one) / np.sqrt(1 - drawn[1][:, 0] ** 2)
    assert stats.kstest(rest, "norm").pvalue > 0.001


@slow
def test_the_coordinates_invert_and_have_their_jacobian(crossed):
    model, rng = crossed, np.random.default_rng(1)
    point = {x.name: rng.normal(size=x.type.shape) for x in model.value_vars}
    free, transforms = model.free_RVs, model.rvs_to_transforms
    values = model.replace_rvs_by_values(free)
    again = model.replace_rvs_by_values([transforms[x].forward(x, *x.owner.inputs) for x in free])
    volume = model.logp(free) - model.logp(free, jacobian=False)
    flat = [pt.concatenate([x.flatten() for x in xs]) for xs in (values, again)]
    function = pm.compile(model.value_vars, [*flat, volume], mode="FAST_COMPILE")
    shapes, z = [x.shape for x in point.values()], np.hstack([x.ravel() for x in point.values()])

    def at(z):
        parts = np.split(z, np.cumsum([np.prod(shape, dtype=int) for shape in shapes]))
        return function(*(x.reshape(shape) for x, shape in zip(parts, shapes, strict=False)))

    jacobian = [(at(z + step)[0] - at(z - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(z))]
    np.testing.assert_allclose(at(z)[1], z, atol=1e-8)
    assert at(z)[2] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


@slow
def test_nested_effects_are_near_standard_normals():
    """With this many levels, the links between the two factors are held sparse."""
    rng, plot = np.random.default_rng(2), np.arange(600) // 2
    effects = rng.normal(0, 0.5, 300)[plot] + rng.normal(0, 0.5, 100)[plot // 3]
    data = {"y": rng.poisson(np.exp(5 + effects)), "plot": plot, "site": plot // 3}
    model = poisson("y ~ (1|site/plot)", data).to_pymc()
    own = model.value_vars[-2:]
    slopes = pm.compile(model.value_vars, pt.grad(model.logp(), own), mode="FAST_COMPILE")
    point = [rng.normal(size=x.type.shape) for x in model.value_vars]
    for slope, z in zip(slopes(*point), point[-2:], strict=True):
        assert np.sqrt(np.mean((slope + z) ** 2)) < 0.25


@slow
def test_flat_sds_need_enough_levels():
    poisson("y ~ x + (1|h)", priors="flat").to_pymc()
    with pytest.warns(problems.ImproperPosteriorWarning, match=r"sd\[Intercept\|w\]"):
        poisson("y ~ x + (1|w)", priors="flat").to_pymc()
    with pytest.warns(problems.ImproperPosteriorWarning, match=r"sd\[Intercept\|phi\[g\]\]"):
        CMPRegression("y ~ x", DATA, "~ (1|g)", priors={"sd": "flat"}).to_pymc()


@slow
def test_slopes_on_a_far_covariate_warn():
    data = DATA.assign(year=2000 + DATA.x)
    with pytest.warns(UserWarning, match=r"center\(year\) \| g"):
        poisson("y ~ year + (year|g)", data).find_map()
    found = poisson("y ~ year + (1 + center(year) | g)", data).find_map()
    assert found["year"] == pytest.approx(poisson("y ~ x + (center(x)|g)").find_map()["x"], 1e-3)


@slow
def test_effects_at_the_edge_are_named():
    y = np.random.default_rng(1).negative_binomial(1, 1 / (1 + np.exp(DATA.g / 2 - 2)))
    reg = CMPRegression("y ~ (1|g)", DATA.assign(y=y), family="CMPmu")
    with pytest.warns(problems.FitWarning, match="edge of CMPmu"):
        reg.find_map()
    model = reg.to_pymc()
    start = {x.name: np.zeros(x.type.shape) for x in model.value_vars}
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(start))


@pytest.fixture(scope="module")
def sampled():
    """The response has a name of the posterior's, and the levels are dates."""
    data = DATA.assign(sd=DATA.y, day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.g, "D"))
    priors = {"beta": pm.Normal.dist(0, 2), "sd": pm.Exponential.dist(1)}
    reg = CMPRegression("sd ~ x + (1|day)", data, priors=priors)
    return reg, reg.sample(tune=400, **QUIET)


@slow
def test_the_posterior_is_that_of_a_plain_model(sampled):
    posterior = sampled[1].posterior
    assert sampled[1].sample_stats["diverging"].mean() < 0.005
    assert sampled[1].sample_stats["n_steps"].mean() < 10
    assert max(float(x.max()) for x in az.rhat(sampled[1]).data_vars.values()) <= 1.01
    with pm.Model():
        beta, sd = pm.Normal("beta", 0, 2, shape=2), pm.Exponential("sd", 1)
        level = pm.Normal("level", beta[0], sd, shape=9)
        mu = pt.exp(level[DATA.g.to_numpy()] + beta[1] * DATA.x.to_numpy())
        CMPmean("y", mu=mu, phi=pm.Normal("phi", 0, 2), observed=DATA.y)
        plain = pm.sample(1500, tune=500, chains=2, **QUIET).posterior
    assert_same_posterior(posterior["sd"][..., 0], plain["sd"])
    assert_same_posterior(posterior["phi"], plain["phi"])
    for j in range(2):
        assert_same_posterior(posterior["beta"][..., j], plain["beta"][..., j])
    effect = plain["level"].values[..., 4] - plain["beta"].values[..., 0]
    assert_same_posterior(posterior["effect_day"][..., 4, 0], effect)


@slow
def test_the_draws_are_stored_and_used(sampled, tmp_path):
    reg, idata = sampled
    assert set(idata.posterior.data_vars) == {"beta", "phi", "sd", "effect_day"}
    assert {"sd[Intercept|day]", "effect_day[2020-01-09, Intercept]"} < {*az.summary(idata).index}
    idata.to_netcdf(str(tmp_path / "draws.nc"))
    loaded = az.from_netcdf(str(tmp_path / "draws.nc"))
    mu = pickle.loads(pickle.dumps(reg)).posterior_predict(loaded, which="mu")
    first = idata.posterior.isel(chain=0, draw=0)
    eta = first["beta"].values @ [np.ones(90), DATA.x] + first["effect_day"].values[DATA.g, 0]
    np.testing.assert_allclose(mu[0, 0], np.exp(eta))
    expected = pm.logp(CMPmean.dist(np.exp(eta), float(first["phi"])), DATA.y).eval(mode=PYTHON)
    np.testing.assert_allclose(loaded.log_likelihood["sd_observed"][0, 0], expected)
    loo = az.loo(loaded)
    assert 6 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 14  # 9 levels, a slope and phi
    assert check_edge(loaded, reg.to_pymc()).loc["sd_observed", "distribution"] == "CMPmean"


@slow
@pytest.mark.parametrize("term", ["slopes"])
def test_ranks_are_uniform(term):
    script = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "calibration_mixed.py"))
    assert script["uniformity"](script["ranks"](32, term), bins=4).min() > 0.001

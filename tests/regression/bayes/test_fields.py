"""Posteriors with smooths and fields."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_cmp import CMPRegression, plots
from tests.backends import PYTHON
from tests.data import LATENT_FITS, latent_data
from tests.regression.bayes.test_group_variants import normals
from tests.regression.bayes.test_open_model import one_draw
from tests.regression.terms.fields import FIELDS, LEVELS, A, W, counts, root
from tests.sampling import QUIET

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")


def regression(formula, data, family="Poisson", W=W, A=A, **options):
    return CMPRegression(formula, data, family=family, **options)


@pytest.mark.parametrize("term", ["ar1(t)", "matern(east, north)", "known(area, A)"])
def test_the_prior_of_a_field(term):
    model = regression(f"y ~ x + {term}", counts(term)).to_pymc()
    *shapes, effects = (x for x in model.free_RVs if x.name != "beta")
    values = [0.6, *FIELDS[term][1]]
    fixed = {x: np.array([value]) for x, value in zip(shapes, values, strict=True)}
    rows = LEVELS.sort_values("east") if "matern" in term else LEVELS
    factor = root(term, rows, *values)
    point = factor @ np.random.default_rng(0).normal(size=len(rows))
    found = pm.logp(effects, point[:, None]).eval(fixed, mode=PYTHON)
    assert found == pytest.approx(
        stats.multivariate_normal.logpdf(point, cov=factor @ factor.T), abs=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("term", ["ou(when | g)", "bym2(area, W)"])
def test_prior_draws_have_the_fields_covariance(term):
    values = dict(
        zip(["sd", "share" if "bym2" in term else "range"], [0.6, *FIELDS[term][1]], strict=True)
    )
    priors = {k: pm.Uniform.dist(x, x + 1e-3) for k, x in values.items()}
    reg = regression(f"y ~ 0 + {term}", counts(term), priors=priors)
    drawn = np.log(reg.prior_predict(LEVELS, "mu", draws=1000, random_seed=1)[0])
    factor = root(term, LEVELS, *values.values())
    covariance = factor @ factor.T
    # The standard error of a normal sample's covariance; 4.5 of them allow for some 500 cells.
    variances = covariance.diagonal()
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / len(drawn))
    assert (abs(np.cov(drawn.T) - covariance) < 4.5 * errors).all()
    # A wrong scale would move them all together, so their average is held more tightly.
    white = np.linalg.lstsq(factor, drawn.values.T)[0]
    degrees = np.linalg.matrix_rank(factor) * len(drawn)
    assert abs((white**2).sum() / degrees - 1) < 4 * np.sqrt(2 / degrees)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["bym2(area, W)", "matern(east, north)"])
def test_the_coordinates_are_a_bijection_with_the_right_volume(term):
    reg = regression(f"y ~ s(x, k=4) + {term} + (1|g)", counts(term), "CMP")
    model = cloudpickle.loads(cloudpickle.dumps(reg.to_pymc()))
    point, values = normals(model, 1), model.replace_rvs_by_values(model.free_RVs)
    at = pm.compile(model.value_vars, values, mode=PYTHON)
    found = dict(zip(model.free_RVs, at(*point.values()), strict=True))
    for (rv, value), z in zip(found.items(), point.values(), strict=True):
        back = model.rvs_to_transforms[rv].forward(pt.constant(value), *rv.owner.inputs)
        assert_allclose(back.eval(found, mode=PYTHON, on_unused_input="ignore"), z, atol=1e-5)
    sizes = np.cumsum([x.size for x in point.values()])

    def flat(z):
        parts = zip(np.split(z, sizes), point.values(), strict=False)
        return np.hstack([x.ravel() for x in at(*(x.reshape(y.shape) for x, y in parts))])

    z = np.hstack([x.ravel() for x in point.values()])
    slopes = [(flat(z + h) - flat(z - h)) / 2e-5 for h in 1e-5 * np.eye(len(z))]
    point = {x.name: z for x, z in zip(model.value_vars, point.values(), strict=True)}
    with_it, without = (model.compile_logp(jacobian=x, mode=PYTHON)(point) for x in (True, False))
    assert with_it - without == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-3)


def test_a_pymc_model_and_the_regression_read_the_same_draws():
    reg = regression("y ~ s(x, k=5) + ar1(t)", data := counts("ar1(t)"))
    with pm.Model() as model:
        reg.to_pymc(model, add={"mu": pm.Normal("a") * data["east"].to_numpy()})
    draws = one_draw(model)
    found = pm.compute_log_likelihood(
        draws, model=model, progressbar=False, compile_kwargs={"mode": PYTHON}
    )
    assert_allclose(
        reg.compute_log_likelihood(draws).log_likelihood["y"], found.log_likelihood["y"]
    )
    with pytest.raises(ValueError, match="posterior_predict"):
        reg.set_data(data.assign(t=99), model)


def test_a_later_time_is_scored_given_the_last_one():
    reg = regression("y ~ ar1(t)", counts("ar1(t)"))
    draws, new = one_draw(reg.to_pymc()), pd.DataFrame({"t": [LEVELS["t"].max() + 2], "y": [6]})
    b, sd, rho, last = (
        draws.posterior[x].values.ravel()[-1] for x in ("beta", "sd", "rho", "effect_ar1(t)")
    )
    ahead = stats.norm(b + rho**2 * last, sd * np.sqrt(1 - rho**4))
    expected = ahead.expect(lambda eta: stats.poisson.pmf(6, np.exp(min(eta, 20))))
    found = reg.compute_log_likelihood(draws, data=new).log_likelihood["y"]
    assert_allclose(np.exp(found), expected, rtol=1e-5)


def test_the_names_of_the_effects():
    model = regression("y ~ s(east, north, k=6) + ar1(t | g)", counts("ar1(t)")).to_pymc()
    assert {x.name: model.named_vars_to_dims[x.name] for x in model.free_RVs} == {
        "sd": ("group_term",),
        "rho": ("rho_term",),
        "beta": ("term",),
        "effect_s(east_north)": ("level_s(east_north)", "term_s(east_north)"),
        "effect_ar1(t | g)": ("level_ar1(t | g)", "term_ar1(t | g)"),
    }


def test_the_priors_are_stated_and_can_be_set():
    priors = {"sd[s(x)]": pm.Exponential.dist(2), "rho": pm.Beta.dist(3, 1)}
    reg = regression("y ~ s(x) + ar1(t) + ou(when)", data := counts("ar1(t)"), priors=priors)
    assert reg.prior_summary()["source"][2:].to_dict() == {
        "sd[s(x)]": "given",
        "sd[ar1(t)]": "default",
        "sd[ou(when)]": "default",
        "rho[ar1(t)]": "given",
        "range[ou(when)]": "default",
    }
    with pytest.raises(ValueError, match="from -1 to 1"):
        regression("y ~ ar1(t)", data, priors={"rho": pm.Normal.dist()}).to_pymc()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["strikes, with gaps", "children, smooth"])
def test_a_posterior_is_near_the_fit(name):
    case = LATENT_FITS[name]
    reg = regression(case["formula"], data := latent_data(case), case["family"])
    summary = reg.summary(idata := reg.sample(**QUIET))
    assert float(summary.facts["Largest R-hat"].split(",")[0]) <= 1.01
    assert idata.sample_stats["diverging"].mean() < 0.005
    eta = np.log(reg.posterior_predict(idata, data.iloc[case["rows"]], "mu"))
    assert np.abs((eta.mean(["chain", "draw"]) - case["eta"]) / case["eta_se"]).max() < 0.5
    assert plots.terms(reg, idata).axes[0].has_data()
    if "time" in data:
        ahead = pd.DataFrame({"time": data["time"].max() + np.array([1, 30]), "output": 0})
        near, far = reg.posterior_predict(idata, ahead, random_seed=1).std(["chain", "draw"])
        assert near < far
        assert reg.check(idata, time="time").table["pvalue"]["time"] > 0.05

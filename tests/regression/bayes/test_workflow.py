"""Scores, priors, summaries and checks of a posterior."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_cmp import CMPRegression, problems
from tests.backends import PYTHON
from tests.data import from_r
from tests.regression.bayes.test_open_model import DATA, one_draw, poisson
from tests.regression.families.brute_force import PMFS, modified
from tests.sampling import QUIET

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
slow = pytest.mark.slow
SMALL = DATA[:48].assign(site=lambda d: d.g % 4, row=range(48))
Z = np.linspace(-7, 7, 701)
LOG_WEIGHTS = stats.norm.logpdf(Z) + np.log(Z[1] - Z[0])


def draw_of(reg):
    idata = one_draw(reg.to_pymc())
    return idata, {name: x.values[0, 0] for name, x in idata.posterior.data_vars.items()}


def scores(reg, idata, *arguments, **options):
    [found] = reg.compute_log_likelihood(idata, *arguments, **options).log_likelihood.values()
    return found[0, 0]


def terms(rows, eta):
    """The Poisson log-likelihood of some rows, which are along the last axis."""
    return stats.poisson.logpmf(rows.y, np.exp(eta)).sum(axis=-1)


def test_an_intercept_is_integrated_out_with_zeros_and_weights():
    options = {"family": "NegativeBinomial", "zero_inflation": "~ 1", "weights": "w"}
    reg = CMPRegression("some ~ x + (1|g)", SMALL, **options)
    idata, draw = draw_of(reg)
    found = scores(reg, idata, "g")
    for level, rows in SMALL.query("g < 2").groupby("g"):
        total = LOG_WEIGHTS[::5] + np.log(5)
        for row in rows.itertuples():
            etas = draw["beta"] @ [1, row.x] + draw["sd"] * Z[::5]
            pmfs = (PMFS["NegativeBinomial"](eta, draw["log_alpha"]) for eta in etas)
            total += row.w * np.log([modified(p, draw["psi"], False)[row.some] for p in pmfs])
        assert found.sel(level_g=level) == pytest.approx(special.logsumexp(total), abs=1e-5)
    assert "log_likelihood" not in idata


def test_correlated_slopes_are():
    reg = poisson("y ~ x + (x|g)", SMALL)
    idata, draw = draw_of(reg)
    rows, (a, b), [r] = SMALL.query("g == 5"), draw["sd"], draw["corr"]
    slopes = b * (r * Z[:, None] + np.sqrt(1 - r**2) * Z)[..., None]
    eta = draw["beta"][0] + a * Z[:, None, None] + (draw["beta"][1] + slopes) * rows.x.values
    expected = special.logsumexp(terms(rows, eta) + LOG_WEIGHTS[:, None] + LOG_WEIGHTS)
    assert scores(reg, idata, "g")[5] == pytest.approx(expected, abs=1e-6)


def test_nested_factors_are_and_an_outer_one_stays():
    reg = poisson("y ~ x + (1|site) + (1|g)", SMALL)
    idata, draw = draw_of(reg)
    (of_site, of_g), total = draw["sd"], LOG_WEIGHTS.copy()
    for _, rows in SMALL.query("site == 1").groupby("g"):
        eta = draw["beta"] @ [np.ones(4), rows.x] + of_g * Z[:, None]
        total += special.logsumexp(terms(rows, eta + of_site * Z[:, None, None]) + LOG_WEIGHTS, 1)
    assert scores(reg, idata, "site")[1] == pytest.approx(special.logsumexp(total), abs=1e-6)
    with pytest.warns(problems.FitWarning, match="'site' are not integrated out"):
        found = scores(reg, idata, "g")
    expected = special.logsumexp(terms(rows, eta + draw["effect_site"][1]) + LOG_WEIGHTS)
    assert found[9] == pytest.approx(expected, abs=1e-6)
    assert found.attrs == {"integrated": "g", "conditional": "site"}


def test_factors_that_cross_within_a_cluster_are_refused():
    reg = poisson("y ~ (1|g) + (1|site:days)", SMALL.assign(days=np.arange(48) // 24))
    with pytest.raises(ValueError, match="cross within"):
        scores(reg, draw_of(reg)[0], "site")


def test_new_rows_keep_known_effects_and_average_over_the_others():
    reg = poisson("y ~ x + (1|g)", SMALL, exposure="days")
    idata, draw = draw_of(reg)
    new = pd.DataFrame(
        {"y": [4, 9, 0, np.nan], "x": 0.5, "g": [2, 99, 99, 1], "days": [1, 2, 1, 1]}
    )
    eta = draw["beta"] @ [1, 0.5] + np.log(new.days.values[:3])
    each = stats.poisson.logpmf(new.y[1:3], np.exp(eta[1:] + draw["sd"] * Z[:, None]))
    known = stats.poisson.logpmf(4, np.exp(eta[0] + draw["effect_g"][2, 0]))
    expected = [known, *special.logsumexp(each + LOG_WEIGHTS[:, None], axis=0)]
    assert_allclose(scores(reg, idata, data=new), expected, atol=1e-6)
    together = special.logsumexp(each.sum(axis=1) + LOG_WEIGHTS)
    assert scores(reg, idata, "g", new).sel(level_g=99) == pytest.approx(together, abs=1e-6)


def test_an_effect_for_each_row_is_integrated_out():
    reg = poisson("y ~ 1 + (1|row)", SMALL)
    idata, draw = draw_of(reg)
    each = stats.poisson.logpmf(SMALL.y, np.exp(draw["beta"] + draw["sd"] * Z[:, None]))
    expected = special.logsumexp(each + LOG_WEIGHTS[:, None], axis=0)
    assert_allclose(scores(reg, idata), expected, atol=1e-5)


@slow
def test_leaving_out_a_subject_against_refits():
    data = from_r("MASS/epil")
    reg = CMPRegression("y ~ lbase * trt + lage + V4 + (1|subject)", data)
    loo = az.loo(reg.compute_log_likelihood(reg.sample(**QUIET), "subject"), pointwise=True)
    each = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    assert float(each.sum()) == pytest.approx(-639.3, abs=1.5)
    assert int((loo.pareto_k > 0.7).sum()) <= 2
    for subject in (3, 49):
        other = reg.update(data=data[data.subject != subject])
        held = data[data.subject == subject]
        found = other.compute_log_likelihood(other.sample(chains=2, **QUIET), "subject", held)
        exact = special.logsumexp(found.log_likelihood["y"].values) - np.log(2000)
        assert each.sel(level_subject=subject) == pytest.approx(exact, abs=0.15)


@pytest.fixture(scope="module")
def sampled():
    priors = {"x": pm.StudentT.dist(4), "sd[x|g]": pm.Exponential.dist(2), "corr": 3}
    reg = CMPRegression("y ~ x + (x|g)", DATA, family="CMP", priors=priors)
    return reg, reg.sample(200, tune=200, chains=2, **QUIET)


@pytest.mark.slow
def test_the_log_prior_is_pymcs_without_the_effects(sampled):
    reg, idata = sampled
    model, draw = reg.to_pymc(), idata.posterior.isel(chain=1, draw=7)
    assert set(idata.log_prior.data_vars) == {"beta", "phi", "sd", "corr"}
    for name, found in idata.log_prior.data_vars.items():
        others = {x: draw[x.name].values for x in model.free_RVs if x.name != name}
        density = pm.logp(model[name], draw[name].values)
        assert found[1, 7] == pytest.approx(
            density.eval(others, mode=PYTHON, on_unused_input="ignore")
        )


def test_the_summary(sampled):
    reg, idata = sampled
    summary = pickle.loads(pickle.dumps(reg.summary(idata, alpha=0.1)))
    draws, row = idata.posterior["corr"], summary.variance_components.iloc[-1]
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])]
    assert_allclose(row[:-2].astype(float), [*expected, az.ess(idata)["corr"].item()])
    # Two draws are equally far from the median, and rounding ranks them. A shift changes no more.
    r_hats = [az.rhat((draws + x).to_dataset())["corr"].item() for x in np.linspace(0, 1, 30)]
    assert np.isclose(r_hats, row["r_hat"], rtol=1e-7, atol=0).any()
    assert summary.coefficients.index.tolist() == reg.fit().params.index.tolist()
    for words in ("StudentT(nu=4", "LKJ(eta=3)", "240", "400, in 2 chains", "Divergences", "mixed"):
        assert words in str(summary) and words in summary._repr_html_()


def test_the_check_passes_a_true_model_and_finds_missing_zeros(sampled):
    assert (sampled[0].check(sampled[1], 99).table["pvalue"] > 0.05).all()
    reg = poisson("some ~ x + (1|g)")
    table = reg.check(one_draw(reg.to_pymc(), 40), 40).table
    assert table.loc["zeros", "observed"] == (DATA.some == 0).sum()
    assert "zero_inflation" in table.loc["zeros", "advice"]


def test_prior_predictions():
    priors = {"beta": pm.Normal.dist([1, 0.5], 0.2), "sd": pm.Uniform.dist(0.299, 0.301)}
    reg, new = poisson("y ~ x + (1|g)", priors=priors), {"x": [2.0], "g": [3]}
    logs = np.log(reg.prior_predict(new, "mean", draws=400, random_seed=1)).values.ravel()
    assert stats.kstest(logs, stats.norm(2, np.sqrt(0.04 * 5 + 0.09)).cdf).pvalue > 0.01
    counts = CMPRegression("y ~ x + (x|g)", DATA).prior_predict(draws=200, random_seed=1)
    assert counts.dims == ("chain", "draw", "obs") and counts.dtype.kind == "i"
    with pytest.raises(ValueError, match="'beta' is flat"):
        poisson(priors="flat").prior_predict()


@slow
def test_weak_priors_are_not_flagged_as_sensitive():
    idata = CMPRegression("y ~ lbase * trt + lage + V4 + (1|subject)", from_r("MASS/epil")).sample(
        **QUIET
    )
    if hasattr(az, "psense_summary"):
        found = az.psense_summary(idata, var_names=["beta", "phi", "sd"])["prior"].astype(float)
    else:
        found = az.psens(idata, component="prior", var_names=["beta", "phi", "sd"]).to_array()
    assert float(found.max()) < 0.05

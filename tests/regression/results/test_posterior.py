"""A posterior's object, against arithmetic on its own draws."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_cmp import CMPRegression, plots
from pymc_cmp.regression import CMPResults
from pymc_cmp.regression.results import distribution, prediction
from tests.regression.bayes.test_groups import DATA
from tests.regression.terms.fields import counts
from tests.sampling import QUIET, as_idata, few_nodes

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
NEW = pd.DataFrame({"x": [0.0, np.nan, 2.0], "g": [1, 1, 4]}, index=list("abc"))


def posterior(model, **options):
    with few_nodes():
        return model.posterior(model.sample(50, method="laplace", **QUIET | options))


@pytest.fixture(scope="module")
def post():
    return posterior(CMPRegression("y ~ x + (x | g)", DATA, family="Poisson"))


def flat(post, name):
    values = post.idata.posterior[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def means_by_draw(post, rows):
    coefficients = flat(post, "beta")[:, None] + flat(post, "effect_g")[:, rows["g"]]
    return np.exp(coefficients[..., 0] + coefficients[..., 1] * rows["x"].to_numpy())


def test_its_tables_are_a_fits_with_the_draws_own_numbers(post):
    fit = post.model.fit()
    beta, sd, corr, effects = (flat(post, name) for name in ("beta", "sd", "corr", "effect_g"))
    variances = np.column_stack([sd, corr])
    covariance = (corr[:, 0] * sd.prod(axis=1)).mean()
    expected = {
        "params": beta.mean(axis=0),
        "bse": beta.std(axis=0),
        "conf_int": np.quantile(beta, [0.025, 0.975], axis=0).T,
        "cov_params": np.cov(beta.T, ddof=0),
        "corr_params": np.corrcoef(beta.T),
        "random_effects": effects.mean(axis=0),
        "random_effects_sd": effects.std(axis=0),
        "cov_re": np.where(np.eye(2), (sd**2).mean(axis=0), covariance),
        "variance_components": np.column_stack(
            [
                variances.mean(0),
                variances.std(0),
                *np.quantile(variances, [0.025, 0.975], 0),
                3 * [0],
            ]
        ),
        "fittedvalues": means_by_draw(post, DATA).mean(axis=0),
    }

    def table(subject, name):
        answer = getattr(subject, name)
        answer = answer() if callable(answer) else answer
        return answer["g"] if isinstance(answer, dict) else answer

    for name, values in expected.items():
        assert_allclose(table(post, name).astype(float), values, err_msg=name)
        for ours, of_fit in zip(table(post, name).axes, table(fit, name).axes, strict=True):
            pd.testing.assert_index_equal(ours, of_fit)


def test_every_name_of_a_fit_answers_or_says_what_to_use(post):
    names = {*dir(CMPResults), *vars(post.model.fit())}
    for name in (name for name in names if not name.startswith("_") and not hasattr(post, name)):
        with pytest.raises(AttributeError, match=f"A posterior has no {name}"):
            getattr(post, name)


def test_the_table_of_predictions(post):
    table = post.get_prediction(NEW).summary_frame(alpha=0.2)
    assert table.columns.equals(post.model.fit().get_prediction(NEW).summary_frame().columns)
    assert table.loc["b"].isna().all()
    means = means_by_draw(post, NEW.dropna())
    cdf = stats.poisson.cdf(np.arange(60)[:, None, None], means).mean(axis=1)
    expected = [
        *(means.mean(axis=0), means.std(axis=0, ddof=1), *np.quantile(means, [0.1, 0.9], axis=0)),
        *(means.mean(axis=0), (cdf < 0.1).sum(axis=0), (cdf < 0.9).sum(axis=0)),
    ]
    assert_allclose(table.dropna().T, expected)


def test_probabilities_are_averaged_and_a_distribution_has_each_draws(post):
    means = means_by_draw(post, NEW)
    by_draw = stats.poisson.pmf(np.arange(4)[:, None, None], means)
    assert_allclose(post.predict(NEW, "prob", y_values=range(4)).T, by_draw.mean(axis=1))
    frozen = pickle.loads(pickle.dumps(post.get_distribution(NEW)))
    assert_allclose(frozen.pmf(np.arange(4)[:, None, None]), by_draw)
    assert_allclose(frozen.mean(), means)


def test_tables_that_are_too_large_are_refused_at_once(post, monkeypatch):
    monkeypatch.setattr(distribution, "_MAX_PLACES", 1000)
    monkeypatch.setattr(prediction, "_MAX_EVALUATIONS", 1000)
    for ask in (post.get_distribution, lambda: post.predict(which="prob")):
        with pytest.raises(ValueError, match="fewer draws"):
            ask()


def test_simulated_counts_have_the_uncertainty_of_the_draws():
    model = CMPRegression("y ~ 1", DATA, family="Poisson")
    log_means = np.log([[[1.0], [1000.0]]])
    two_draws = as_idata(
        {"beta": log_means}, dims={"beta": ["term"]}, coords={"term": ["Intercept"]}
    )
    is_high = model.posterior(two_draws).simulate(200, random_seed=0) > 100
    assert (is_high.all() | ~is_high.any()).all()
    assert 70 < is_high.all().sum() < 130


def test_a_linear_combination(post):
    combination = flat(post, "beta") @ [1, 2]
    row = post.t_test("Intercept + 2 * x = 1.5").iloc[0]
    assert row["estimate"] == pytest.approx(combination.mean())
    assert row["prob_above"] == (combination > 1.5).mean()


def test_a_forecasts_interval_has_the_field_to_come():
    data = counts("ar1(t)")
    post = posterior(CMPRegression("y ~ ar1(t)", data, family="Poisson"))
    far_ahead = pd.DataFrame({"t": [10_000]})
    noise = np.random.default_rng(0).normal(size=500)
    log_means = flat(post, "beta") + flat(post, "sd") * noise
    for is_band in (False, True):
        row = post.get_prediction(far_ahead).summary_frame(0.2, simultaneous=is_band).iloc[0]
        limits = np.log(row[["mean_ci_lower", "mean_ci_upper"]].to_numpy())
        assert_allclose(limits, np.quantile(log_means, [0.1, 0.9]), atol=log_means.std() / 3)


def test_a_draw_past_the_edge_gives_nan_with_its_reason():
    model = CMPRegression("y ~ x", DATA, family="CMPmu")
    draws = {"beta": [[[1.0, 1.0], [1.0, 1.0]]], "phi": [[0.0, -1.0]]}
    post = model.posterior(
        as_idata(draws, dims={"beta": ["term"]}, coords={"term": ["Intercept", "x"]})
    )
    with pytest.warns(UserWarning) as caught:
        table = post.get_prediction(pd.DataFrame({"x": [3, -3]})).summary_frame()
    assert any(
        "Some draws' distribution does not exist in rows 1" in str(w.message) for w in caught
    )
    assert table.notna().all(axis=1).tolist() == [True, False]
    assert table.loc[1].isna().all()


def test_the_models_methods_and_the_plots_are_the_objects(post):
    model, idata = post.model, post.idata
    assert str(model.summary(idata)) == str(post.summary())
    assert model.r2(idata).equals(post.r2())
    lines = [plots.fitted(*given, x="x").lines[0].get_ydata() for given in ([post], [model, idata])]
    plt.close("all")
    assert_allclose(*lines)


def test_the_groups_of_the_priors():
    priors = {"Intercept": pm.Normal.dist(2, 0.1), "x": pm.Normal.dist(0, 1e-9)}
    model = CMPRegression("y ~ x", DATA, family="Poisson", priors=priors)
    idata = model.sample(method="laplace", prior=True, **QUIET)
    assert idata.prior["beta"].dims == idata.posterior["beta"].dims
    assert idata.prior["beta"].sel(term="Intercept").std() == pytest.approx(0.1, rel=0.1)
    assert idata.prior_predictive["y"].dims == ("chain", "draw", "obs")
    assert idata.prior_predictive["y"].mean() == pytest.approx(np.exp(2.005), rel=0.02)
    without = model.sample(method="laplace", **QUIET)
    assert idata.posterior["beta"].equals(without.posterior["beta"])
    assert not hasattr(without, "prior")
    with pytest.raises(ValueError, match="flat"):
        model.update(priors="flat").sample(prior=True)


@pytest.mark.parametrize("family", ["CMPmean", "CMP", "NegativeBinomial"])
def test_wide_priors_still_give_counts(family):
    model = CMPRegression("y ~ x", DATA, family=family, priors={"beta": pm.Normal.dist(0, 100)})
    simulated = posterior(model, prior=True).idata.prior_predictive["y"]
    assert simulated.min() == 0
    assert 1e8 < simulated.max() < 1e15

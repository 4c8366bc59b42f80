"""Fractional weights, and a survey's. The figures from R are by sandwich 3.1.3 and mgcv 1.9.4."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from pymc_cmp import CMPRegression, problems
from pymc_cmp.regression import anova, compare
from tests.data import from_r
from tests.regression.support import clustered_frame

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
DATA = clustered_frame()
DECAYED = DATA.assign(w=0.995 ** np.arange(len(DATA)))
BY_CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


def survey(formula="y ~ trt + x", data=DATA, family="Poisson", **options):
    return CMPRegression(formula, data, family=family, survey_weights="w", **options)


def decayed(formula="y ~ trt + x", data=DECAYED, **options):
    return CMPRegression(formula, data, family="Poisson", weights="w", **options)


def test_fractions_multiply_each_rows_log_likelihood():
    fit = decayed().fit()
    theirs = smf.glm(
        "y ~ trt + x", DATA, family=sm.families.Poisson(), freq_weights=DECAYED.w
    ).fit()
    assert_allclose(fit.params, theirs.params, rtol=1e-8)
    assert_allclose(fit.bse, theirs.bse, rtol=1e-6)
    assert fit.llf == pytest.approx(theirs.llf, rel=1e-10)
    assert fit.nobs == pytest.approx(DECAYED.w.sum())
    assert anova(decayed("y ~ x").fit(), fit)["n_params"].tolist() == [2, 3]


def test_fractions_that_add_up_to_little_still_give_the_estimates():
    small = decayed(data=DECAYED.assign(w=DECAYED.w / DECAYED.w.sum()))
    assert_allclose(small.fit().params, decayed().fit().params, rtol=1e-6)
    assert "1, in 600 weighted rows" in str(small.fit().summary())
    with pytest.raises(ValueError, match="add up to only 1 observations"):
        small.fit(reml=True)


def test_a_quantile_of_fractions_does_not_depend_on_their_scale():
    halves = DATA.assign(w=np.resize([0.25, 0.5, 0.75], len(DATA)))
    whole = halves.assign(w=4 * halves.w)
    one, other = (decayed("y ~ ns(x, 4)", data).fit().params for data in (halves, whole))
    assert_allclose(one, other, rtol=1e-7)


def test_a_row_with_a_fraction_is_dealt_and_drawn_whole():
    table = decayed().cross_validate(3)
    assert_allclose(table["weight"], DECAYED.w)
    fit = decayed().fit()
    assert len(fit.check(40, progressbar=False).table) == 5
    # Rows that keep their weights vary as a survey's do.
    drawn = fit.bootstrap(300, "rows", random_seed=0, progressbar=False)
    assert_allclose(drawn.bse, survey(data=DECAYED).fit().bse, rtol=0.13)


@pytest.mark.slow
def test_a_posterior_has_the_weighted_likelihood():
    model = decayed(priors="flat")
    idata = model.sample(500, chains=2, cores=1, random_seed=0, progressbar=False)
    fit = model.fit()
    draws = idata.posterior["beta"].to_numpy().reshape(-1, 3)
    assert_allclose((draws.mean(axis=0) - fit.params) / fit.bse, 0, atol=0.15)
    assert_allclose(draws.std(axis=0), fit.bse, rtol=0.1)
    mean = np.exp(draws[0] @ [np.ones(len(DATA)), DATA.trt, DATA.x])
    expected = DECAYED.w * stats.poisson.logpmf(DATA.y, mean)
    assert_allclose(idata.log_likelihood["y"][0, 0], expected, rtol=1e-9)
    with pytest.raises(ValueError, match="Only whole weights"):
        model.expand_weights(idata)


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_a_surveys_errors_are_rs(scale):
    model = survey(data=DATA.assign(w=scale * DATA.w))
    fit = model.fit()
    assert fit.nobs == 600
    assert_allclose(fit.params, [1.6830927081, 0.2292053562, -0.1445809688], rtol=1e-8)
    assert_allclose(fit.bse, [0.06040302974, 0.05875572674, 0.01769772406], rtol=1e-7)
    clustered = model.fit(**BY_CLUSTER)
    assert_allclose(clustered.bse, [0.07980509254, 0.10925140431, 0.01592519320], rtol=1e-7)
    assert_allclose(model.baseline().bse, fit.bse)


@pytest.mark.parametrize(
    ("options", "of_trt", "of_curve"),
    [
        ({}, 0.05674130671, [0.07193414, 0.06450987, 0.06228479, 0.07908689]),
        (BY_CLUSTER, 0.11214371803, [0.09181743, 0.09825120, 0.08058532, 0.09802139]),
    ],
)
def test_they_hold_beside_a_smooth(options, of_trt, of_curve):
    """R's is Vp meat Vp + Vp - Ve. Ours adds a little, for the error in the smoothing parameter."""
    fit = pickle.loads(pickle.dumps(survey("y ~ trt + s(x, bs='cr')").fit(reml=True, **options)))
    assert fit.params["trt"] == pytest.approx(0.2117139428, rel=1e-5)
    assert fit.bse["trt"] == pytest.approx(of_trt, rel=1e-4)
    table = fit.get_prediction({"trt": [0] * 4, "x": [0.5, 2, 3.5, 5]}).summary_frame()
    assert_allclose(table["mean_se"] / table["mean"], of_curve, rtol=0.015)


def test_family_size_in_a_health_survey():
    people = from_r("stevedata/mm_nhis")
    model = CMPRegression(
        "famsize ~ hi + ns(age, 3) + yedu + nwhite", people, family="Poisson", weights="perweight"
    )
    with pytest.warns(problems.FitWarning, match="survey_weights="):
        model.fit()
    fit = model.update(survey_weights="perweight").fit()
    assert fit.bse["hi"] == pytest.approx(0.009957, abs=5e-7)


def test_a_surveys_total_is_its_populations():
    total = survey().fit().marginal_means(None, over="data", total=True).summary_frame()
    assert total["mean"].item() == pytest.approx(DATA.w @ DATA.y)


def test_a_survey_is_kept_through_updates_folds_and_replicates():
    model = survey(family="CMPmean").update(". ~ . - trt")
    assert model.fit().cov_type == "HC0"
    assert np.isfinite(model.cross_validate(2)["log_score"]).all()
    options = {"random_seed": 0, "progressbar": False}
    assert model.fit().bootstrap(3, **options).method == "rows"
    assert model.fit(**BY_CLUSTER).bootstrap(3, **options).method == "cluster"


@pytest.mark.parametrize(
    "question",
    [
        lambda fit: fit.drop1(),
        lambda fit: fit.poisson_test(),
        lambda fit: fit.conf_int(method="profile"),
        lambda fit: anova(fit.model.update("y ~ x").fit(), fit),
        lambda fit: compare(fit, fit.model.update(family="Poisson")),
        lambda fit: fit.model.sample(),
        lambda fit: fit.model.to_pymc(),
        lambda fit: fit.model.update("y ~ x + (1 | g)"),
    ],
)
def test_what_needs_a_likelihood_is_refused(question):
    with pytest.raises(ValueError, match="needs a likelihood, and with survey_weights="):
        question(survey(family="CMPmean").fit())


def test_a_survey_has_no_criteria():
    fit = survey(family="CMPmean").fit()
    with pytest.warns(problems.FitWarning, match="no AIC"):
        assert np.isnan(fit.aic)
    assert "likelihood" not in str(fit.summary())
    with pytest.raises(ValueError, match="cannot be combined"):
        survey(weights="w")


def test_frequency_tables_draw_no_warning():
    rng = np.random.default_rng(0)
    cells = rng.integers(20, size=400_000)
    people = pd.DataFrame({"cell": cells, "y": rng.binomial(4, 0.4 + cells / 100)})
    tables = [
        ("nMales ~ 1", from_r("vcd/Saxony")),
        ("boys ~ size", from_r("vcdExtra/Geissler")),
        ("y ~ cell", people.value_counts().rename("Freq").reset_index()),
    ]
    for formula, table in tables:
        assert CMPRegression(formula, table, family="Poisson", weights="Freq").fit().converged


def test_a_table_that_has_more_factors_than_the_model_draws_none():
    housing = from_r("MASS/housing").assign(y=lambda rows: pd.factorize(rows["Sat"])[0])
    assert CMPRegression("y ~ Infl", housing, family="Poisson", weights="Freq").fit().converged


@pytest.mark.parametrize("options", [{}, BY_CLUSTER])
@pytest.mark.parametrize("is_total", [False, True])
def test_a_populations_mean_and_total_have_the_errors_of_the_plain_weighted_ones(options, is_total):
    """A Poisson regression reproduces the weighted sum within each level of its factors."""
    fit = survey("y ~ trt * x").fit(**options)
    table = fit.marginal_means(None, by="trt", over="data", total=is_total).summary_frame()
    for level, row in table.iterrows():
        weights = DATA.w * (DATA.trt == level)
        terms = weights * DATA.y
        if not is_total:
            terms = (terms - weights * terms.sum() / weights.sum()) / weights.sum()
        by_unit = terms.groupby(DATA.g).sum() if options else terms
        variance = len(by_unit) * by_unit.var(ddof=1 if options else 0)
        assert row["mean_se"] == pytest.approx(np.sqrt(variance), rel=1e-6)


def test_given_rows_have_weights_only_where_those_mean_something():
    later = DECAYED[:10].assign(w=1.5)
    fit = decayed().fit()
    total = fit.marginal_means(None, over=later, total=True).summary_frame()
    assert total["mean"].item() == pytest.approx(fit.predict(later).sum())
    with pytest.warns(problems.FitWarning, match="each of its rows counts once"):
        survey().fit().marginal_means(None, over=later.drop(columns="w"), total=True)
    with pytest.warns(problems.FitWarning, match="errors are not a survey's"):
        survey().fit().bootstrap(2, "parametric", progressbar=False)


def test_the_share_of_some_counts():
    fit = CMPRegression("y ~ 1", DATA, family="Poisson").fit()
    row = fit.marginal_means(None, which="prob", y_values=[0, 1, 4]).summary_frame().iloc[0]
    mean = DATA.y.mean()
    counts = np.array([0, 1, 4])
    probabilities = stats.poisson.pmf(counts, mean)
    assert row["mean"] == pytest.approx(probabilities.sum())
    slope = probabilities @ (counts - mean)
    assert row["mean_se"] == pytest.approx(abs(slope) / np.sqrt(DATA.y.sum()), rel=1e-6)

"""Robust standard errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, problems
from tests.regression import covariances, variants
from tests.regression.likelihood.support import dense_laplace
from tests.regression.support import FEW_CLUSTERS

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning", FEW_CLUSTERS)
DATA = variants.frame("groups")
MODEL = CMPRegression("y ~ g + x", DATA, family="Poisson")
BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


def glm(**options):
    model = sm.GLM.from_formula("y ~ g + x", DATA, family=sm.families.Poisson())
    return model.fit(tol=1e-13, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": DATA.site}},
        {"cov_type": "cluster", "cov_kwds": {"groups": DATA.site, "use_correction": False}},
    ],
)
def test_a_poisson_matches_statsmodels_all_the_way(options):
    ours, theirs = MODEL.fit(**options), glm(**options)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-7)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-7)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-5)
    assert_allclose(*(f.wald_test_terms(scalar=True).table.statistic for f in (ours, theirs)), 1e-6)
    new = pd.DataFrame({"g": list("abc"), "x": DATA.x.mean()})
    expected = theirs.get_prediction(new).summary_frame()
    assert_allclose(ours.get_prediction(new).summary_frame().iloc[:, :4], expected, rtol=1e-7)
    assert_allclose(ours.marginal_means("g").summary_frame(), expected, rtol=1e-7)
    assert f"robust ({options['cov_type']}" in str(ours.summary())
    assert f"{theirs.bse['x']:.4f}" in str(ours.summary())


def test_hc1_is_hc0_scaled():
    expected = glm(cov_type="HC0").cov_params() * 150 / 146
    assert_allclose(MODEL.fit(cov_type="HC1").cov_params(), expected, rtol=1e-7)


@pytest.mark.slow
@variants.without_groups
def test_every_family_has_the_sandwich_of_its_scores(name):
    fit, data = variants.fitted(name), variants.frame(name)

    def log_p(params):
        return np.log(variants.row_pmfs(name, data, params)[np.arange(len(data)), data.y])

    scores, bread = variants.jacobian(log_p, fit.params), covariances.stored(name)
    weights = data[["w"]].to_numpy() ** ("weights" in name)
    found = fit.model.fit(cov_type="HC0").cov_params()
    assert_allclose(found, bread @ scores.T @ (weights * scores) @ bread, rtol=1e-4, atol=1e-8)
    sums = pd.DataFrame(weights * scores).groupby(data.site.to_numpy()).sum().to_numpy()
    factor = 15 / 14 * (fit.nobs - 1) / fit.df_resid
    found = fit.model.fit(**BY_SITE).cov_params()
    assert_allclose(found, factor * bread @ sums.T @ sums @ bread, rtol=1e-4, atol=1e-8)


def test_groups_have_the_sandwich_of_their_marginal_scores():
    fit = CMPRegression("y ~ x + (1|site)", DATA, family="Poisson").fit(**BY_SITE)
    sites = [(rows.y.to_numpy(), rows.x.to_numpy()) for _, rows in DATA.groupby("site")]

    def log_p(p):
        ones, root = np.ones((10, 1)), p[2:, None]
        return np.array([dense_laplace(y, p[0] + p[1] * x, ones, root)[0] for y, x in sites])

    at = np.append(fit.params, np.sqrt(fit.cov_re["site"].iloc[0, 0]))
    scores = variants.jacobian(log_p, at)
    bend = variants.jacobian(lambda p: variants.jacobian(log_p, p, 1e-3).sum(axis=0), at, 1e-3)
    pulls = np.linalg.solve(bend, scores.T)
    expected = np.sqrt((pulls**2).sum(axis=1) * 15 / 14 * 149 / 147)
    assert_allclose([*fit.bse, fit.variance_components()["se"].item()], expected, rtol=2e-3)


def test_clusters_follow_their_rows_and_are_stored():
    expected = MODEL.fit(**BY_SITE)
    shuffled = DATA.site.sample(frac=1, random_state=0).astype(str)
    found = MODEL.fit(cov_type="cluster", cov_kwds={"groups": shuffled})
    assert_allclose(pickle.loads(pickle.dumps(found)).cov_params(), expected.cov_params())

    holed = DATA.assign(x=DATA.x.where(DATA.w > 1))
    model = MODEL.update(data=holed)
    found = model.fit(cov_type="cluster", cov_kwds={"groups": holed.site.to_numpy()})
    assert_allclose(found.bse, MODEL.update(data=holed.dropna()).fit(**BY_SITE).bse)
    assert MODEL.fit().cov_type == "nonrobust"


@pytest.mark.parametrize(
    ("formula", "kind", "options", "message"),
    [
        ("y ~ x", "HC3", None, "Choose from nonrobust, HC0, HC1, cluster"),
        ("y ~ x", "cluster", None, "Name the clusters"),
        ("y ~ x", "HC0", {"groups": "site"}, "Use cov_type='cluster'"),
        ("y ~ x", "cluster", {"groups": "sight"}, "Did you mean 'site'"),
        ("y ~ x", "cluster", {"groups": [1, 2]}, "150"),
        ("y ~ x", "cluster", {"groups": np.ones(150)}, "at least two clusters"),
        ("y ~ x", "cluster", {"groups": DATA.site.where(DATA.w > 1)}, "Every row needs"),
        ("y ~ x + (1|site)", "HC0", None, "'groups': 'site'"),
        ("y ~ x + (1|site)", "cluster", {"groups": "g"}, "lie in several clusters"),
    ],
)
def test_bad_input(formula, kind, options, message):
    with pytest.raises(ValueError, match=message):
        MODEL.update(formula).fit(cov_type=kind, cov_kwds=options)


def test_few_clusters():
    with (
        pytest.warns(problems.FitWarning, match="only 2 clusters"),
        pytest.warns(problems.FewClustersWarning, match="'x' rest on one or two clusters"),
    ):
        fit = MODEL.fit(cov_type="cluster", cov_kwds={"groups": "h"})
    with pytest.raises(ValueError, match="Test fewer at once"):
        fit.wald_test(np.eye(4))

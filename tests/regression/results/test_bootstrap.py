"""The bootstrap."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, problems
from tests.cluster import on_dask
from tests.regression import variants
from tests.regression.support import FEW_CLUSTERS

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning", FEW_CLUSTERS)
QUIET = {"random_seed": 1, "progressbar": False}
DATA = variants.frame("groups")
MODEL = CMPRegression("y ~ h + x", DATA, family="Poisson")


def assert_like(found, fit, replicates):
    """The replicates have a fit's centre and errors, within their own noise and a small bias."""
    assert found.failed == 0
    assert_allclose(found.bse, fit.bse, rtol=0.1 + 3 / np.sqrt(2 * replicates))
    assert_allclose((found.params.median() - fit.params) / fit.bse, 0, atol=0.9)


@variants.every_variant
def test_the_parametric_bootstrap_has_the_models_errors(name):
    fit = variants.fitted(name)
    assert_like(fit.bootstrap(60, **QUIET), fit, 60)


@pytest.mark.parametrize("weights", [None, "w"])
def test_resampling_has_the_robust_errors(weights):
    model = MODEL.update(weights=weights)
    assert_like(model.fit().bootstrap(400, "rows", **QUIET), model.fit(cov_type="HC0"), 400)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    assert_like(model.fit().bootstrap(400, groups="site", **QUIET), clustered, 400)
    assert clustered.bse["Intercept"] > 1.5 * model.fit().bse["Intercept"]


def test_each_copy_of_a_group_has_its_own_effect():
    fit = MODEL.update(". ~ . + (1|site)").fit(cov_type="cluster", cov_kwds={"groups": "site"})
    found = fit.bootstrap(100, "cluster", **QUIET)
    assert_like(found, fit, 100)
    ours, wald = (x.variance_components().iloc[0] for x in (found, fit))
    assert ours["se"] == pytest.approx(wald["se"], rel=0.3)
    assert ours["ci_lower"] < wald["estimate"] < ours["ci_upper"]
    with pytest.raises(ValueError, match="effects of its own"):
        found.get_prediction(groups="fitted")


def test_intervals_are_percentiles_of_the_replicates():
    found = pickle.loads(pickle.dumps(MODEL.fit().bootstrap(50, **QUIET)))
    draws, ends = found.params.to_numpy(), [0.05, 0.95]
    assert_allclose(found.conf_int(0.1), np.quantile(draws, ends, axis=0).T)
    means, limits = np.exp(draws @ [1, 1, 2]), ["mean_ci_lower", "mean_ci_upper"]
    table = found.get_prediction(pd.DataFrame({"h": ["yes"], "x": 2})).summary_frame(0.1)
    assert_allclose(table.loc[0, limits], np.quantile(means, ends))
    assert table.loc[0, "mean"] == pytest.approx(np.exp(MODEL.fit().params @ [1, 1, 2]))
    margins = found.marginal_means("h", at={"x": 2})
    assert_allclose(margins.summary_frame(0.1).loc["yes", limits], np.quantile(means, ends))
    pair = margins.pairs(control="no", alpha=0.1).iloc[0]
    assert_allclose(pair.iloc[2:4], np.quantile(np.exp(draws[:, 1]), ends))


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_the_workers_do_not_change_the_result(backend):
    fit = MODEL.update(". ~ . + (1|site)", family="CMPmean").fit()
    with joblib.parallel_config(backend):
        shared = fit.bootstrap(30, n_jobs=2, **QUIET).params
    pd.testing.assert_frame_equal(shared, fit.bootstrap(30, **QUIET).params, check_exact=True)
    assert not shared.duplicated().any()


@pytest.mark.slow
def test_a_dask_cluster_takes_over():
    fit = MODEL.fit()
    with on_dask():
        found = fit.bootstrap(60, **QUIET)
    pd.testing.assert_frame_equal(found.params, fit.bootstrap(60, **QUIET).params)


def test_failures_are_counted_and_shown(capsys):
    rare = DATA.assign(h=np.where(np.arange(150) < 2, "<rare>", "<common>"))
    with (
        pytest.warns(problems.ConvergenceWarning, match="of 200 refits failed"),
        pytest.warns(problems.FewClustersWarning, match="<rare>"),
    ):
        found = MODEL.update(data=rare).fit().bootstrap(200, "rows", random_seed=1)
    assert found.failed + len(found.params) == 200
    assert found.failed == pytest.approx(200 * (148 / 150) ** 150, abs=15)
    assert f"{found.failed} failed" in capsys.readouterr().out
    assert "&lt;rare&gt;" in found._repr_html_()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"replicates": 1}, "replicates"),
        ("y ~ x", {"method": "row"}, "Did you mean 'rows'"),
        ("y ~ x", {"method": "cluster"}, "needs the clusters"),
        ("y ~ x", {"method": "rows", "groups": "site"}, "Drop one of the two"),
        ("y ~ (1|site)", {"method": "rows"}, "not independent"),
        ("y ~ (1|site) + (1|w)", {"method": "cluster"}, "crossed"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(ValueError, match=message):
        MODEL.update(formula).fit().bootstrap(**options)

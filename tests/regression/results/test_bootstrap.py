"""The bootstrap."""

import pickle
from itertools import combinations_with_replacement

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
# A Monte Carlo estimate may be this many of its standard errors off, as one in 16,000 is by chance.
SIGMAS = 4
# Each row is repeated this often, so that the estimates are close to their large-sample normal.
COPIES = 8


def noise_in_sd(size, kurtosis=3):
    """The relative standard error of the sd of a sample."""
    return np.sqrt((kurtosis - 1) / (4 * size))


def fit_and_covariance(name):
    """A variant's fit, and the covariance that its estimates have if the fitted model is true.

    That is the inverse of Fisher's information, here summed over the pmfs by brute force. With
    groups there is no such sum, and the fit's own covariance serves.
    """
    if "groups" in name:
        return variants.fitted(name), variants.fitted(name).cov_params().to_numpy()
    data = variants.frame(name)
    fit = variants.model(name, pd.concat([data] * COPIES, ignore_index=True)).fit()
    pmfs = variants.row_pmfs(name, data, fit.params)
    slopes = variants.jacobian(lambda params: variants.row_pmfs(name, data, params), fit.params)
    scores = slopes / np.where(pmfs > 0, pmfs, 1)[..., None]
    weights = data.w.to_numpy() if "weights" in name else np.ones(len(data))
    return fit, np.linalg.inv(COPIES * np.einsum("n,nyi,nyj->ij", weights, scores, slopes))


def assert_centred(found, fit):
    """The bias of maximum likelihood is at most that of a dispersion: p / sqrt(2 n) of an error."""
    assert found.failed == 0
    bias = len(fit.params) / np.sqrt(2 * fit.nobs)
    noise = 1 / np.sqrt(found.replicates)
    assert_allclose((found.params.mean() - fit.params) / found.bse, 0, atol=bias + SIGMAS * noise)


@pytest.mark.slow
@variants.every_variant
def test_the_parametric_bootstrap_has_the_models_covariance(name):
    """Whitened by it, all the replicates' parameters are one sample of standard normals."""
    fit, covariance = fit_and_covariance(name)
    found = fit.bootstrap(50 if "groups" in name else 150, **QUIET)
    assert_centred(found, fit)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), found.params.to_numpy().T)
    pooled_sd = np.sqrt(whitened.var(axis=1, ddof=1).mean())
    assert pooled_sd == pytest.approx(1, abs=SIGMAS * noise_in_sd(whitened.size))  # 9%, or 16%


@pytest.mark.slow
@variants.every_variant
def test_the_parametric_bootstrap_has_each_of_the_models_errors(name):
    fit, covariance = fit_and_covariance(name)
    found = fit.bootstrap(1000, **QUIET)
    assert_centred(found, fit)
    assert_allclose(
        found.bse, np.sqrt(covariance.diagonal()), rtol=SIGMAS * noise_in_sd(1000)
    )  # 9%


def poisson_refits(weights):
    """The estimates of MODEL under each row of weights, by Newton's method."""
    x = np.column_stack([np.ones(len(DATA)), DATA.h == "yes", DATA.x])
    products = np.einsum("ni,nj->nij", x, x)
    params = np.tile([np.log(DATA.y.mean()), 0, 0], (len(weights), 1))
    for _ in range(8):
        means = np.exp(params @ x.T)
        score = (weights * (DATA.y.to_numpy() - means)) @ x
        information = np.tensordot(weights * means, products, 1)
        params += np.linalg.solve(information, score[..., None])[..., 0]
    return pd.DataFrame(params)


@pytest.mark.parametrize("replicates", [400, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("method", ["rows", "cluster"])
def test_resampling_has_the_robust_errors(method, weights, replicates):
    """The expected values are those of a much larger bootstrap, written out here."""
    model = MODEL.update(weights=weights)
    repeats = DATA.w.to_numpy() if weights else np.ones(len(DATA), int)
    rng, size = np.random.default_rng(0), 10_000
    if method == "rows":
        found = model.fit().bootstrap(replicates, "rows", **QUIET)
        robust = model.fit(cov_type="HC0")
        expected = poisson_refits(rng.multinomial(repeats.sum(), repeats / repeats.sum(), size))
    else:
        found = model.fit().bootstrap(replicates, groups="site", **QUIET)
        robust = model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
        copies = rng.multinomial(15, np.full(15, 1 / 15), size)
        expected = poisson_refits(copies[:, DATA.site] * repeats)
        assert robust.bse["Intercept"] > 1.5 * model.fit().bse["Intercept"]

    assert found.failed == 0
    sds = expected.std().to_numpy()
    both = 1 / (1 / replicates + 1 / size)  # A sample of this size is as noisy as their difference.
    noise = noise_in_sd(both, 3 + expected.kurt().max())
    assert_allclose(found.bse, sds, rtol=SIGMAS * noise)  # 15%, or 7%
    gaps = found.params.mean().to_numpy() - expected.mean().to_numpy()
    assert_allclose(gaps / sds, 0, atol=SIGMAS / np.sqrt(both))
    # A sandwich is a linear approximation to this, and differs by the order of 1 / 15 clusters.
    assert_allclose(robust.bse, sds, rtol=0.1)


def test_each_copy_of_a_group_has_its_own_effect():
    """Three sites can be drawn in ten ways, so each replicate must be one of ten known fits."""
    sites = [DATA[DATA.site == site] for site in range(3)]
    model = MODEL.update("y ~ x + (1|site)", data=pd.concat(sites))
    possible = []
    for drawn in combinations_with_replacement(sites, 3):
        copies = [rows.assign(site=number) for number, rows in enumerate(drawn)]
        refit = model.update(data=pd.concat(copies, ignore_index=True)).fit()
        possible.append([*refit.params, np.sqrt(refit.cov_re["site"].iloc[0, 0])])
    possible = np.array(possible)

    fit = model.fit()
    found = fit.bootstrap(40, "cluster", **QUIET)
    assert found.failed == 0
    distances = np.abs(found.params.to_numpy()[:, None] - possible[:, :2]).max(axis=2)
    nearest = distances.argmin(axis=1)
    assert len(set(nearest)) >= 7  # Those with two or three different sites have 8/9 of the chance.
    # There is no Monte Carlo error, only that of the searches.
    assert_allclose(found.params, possible[nearest, :2], atol=1e-4)
    assert_allclose(found.bse, possible[nearest, :2].std(axis=0, ddof=1), rtol=1e-3)
    sds, ours = possible[nearest, 2], found.variance_components().iloc[0]
    assert ours["se"] == pytest.approx(sds.std(ddof=1), rel=1e-3)
    limits = [ours["ci_lower"], ours["ci_upper"]]
    assert_allclose(limits, np.quantile(sds, [0.025, 0.975]), atol=1e-3)
    with pytest.raises(ValueError, match="effects of its own"):
        found.get_prediction(groups="fitted")


@pytest.mark.slow
def test_resampling_groups_has_the_clustered_errors():
    fit = MODEL.update(". ~ . + (1|site)").fit(cov_type="cluster", cov_kwds={"groups": "site"})
    found = fit.bootstrap(1000, "cluster", **QUIET)
    assert_centred(found, fit)
    # As above, a sandwich differs by the order of 1 / 15 clusters.
    tolerance = 1 / 15 + SIGMAS * noise_in_sd(1000)  # 16%
    assert_allclose(found.bse, fit.bse, rtol=tolerance)
    ours, wald = (x.variance_components().iloc[0] for x in (found, fit))
    assert ours["se"] == pytest.approx(wald["se"], rel=tolerance)
    assert ours["ci_lower"] < wald["estimate"] < ours["ci_upper"]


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

"""The evidence and leave-one-out refits, against integrals on grids."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_cmp import CMPRegression, problems
from pymc_cmp.regression.results import posterior_scores
from tests.regression.bayes import integrals
from tests.sampling import QUIET, whatever_the_doubt

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
METHODS = ["laplace", pytest.param("nuts", marks=pytest.mark.slow)]
UNDERDISPERSED = pd.DataFrame({"y": np.random.default_rng(0).binomial(14, 0.5, 30)})


def posterior(model, method="laplace", **options):
    return model.posterior(model.sample(method=method, chains=4, **QUIET | options))


def assert_evidence(post, expected):
    evidence = post.log_evidence(progressbar=False)
    assert evidence.index.tolist() == ["estimate", "mcse"]
    assert 0 < evidence["mcse"] < 0.0125  # So the promise of 0.05 in a difference is kept.
    assert abs(evidence["estimate"] - expected) < 3 * evidence["mcse"]
    return evidence["estimate"]


@pytest.mark.parametrize("method", METHODS)
def test_the_bayes_factor_against_the_poisson(method):
    y = UNDERDISPERSED["y"].to_numpy()
    expected = integrals.com_poisson(y).log_evidence, integrals.poisson(y).log_evidence
    got = [
        assert_evidence(
            posterior(integrals.model("y ~ 1", UNDERDISPERSED, family), method, draws=2000), value
        )
        for family, value in zip(["CMPmu", "Poisson"], expected, strict=True)
    ]
    assert got[0] - got[1] == pytest.approx(expected[0] - expected[1], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_evidence_with_group_effects(method):
    data = integrals.grouped_counts(10, 4, 1.0, 0.6)
    grid = integrals.poisson_with_groups(
        data, integrals.midpoints(-1, 3), integrals.midpoints(0, 2.5)
    )
    assert_evidence(posterior(integrals.model("y ~ (1 | g)", data), method), grid.log_evidence)


@pytest.mark.slow
@whatever_the_doubt()
def test_where_importance_sampling_fails_it_names_nuts_whose_bridge_holds():
    data = integrals.grouped_counts(250, 2, -0.5, 1.0)
    grid = integrals.poisson_with_groups(
        data, integrals.midpoints(-1.2, 0.1), integrals.midpoints(0.5, 1.6)
    )
    model = integrals.model("y ~ (1 | g)", data)
    with pytest.raises(ValueError, match=r"Pareto k.*NUTS"):
        posterior(model).log_evidence(progressbar=False)
    estimate, mcse = posterior(model, "nuts").log_evidence(progressbar=False)
    assert abs(estimate - grid.log_evidence) < 3 * mcse < 0.3


@pytest.fixture(scope="module")
def plain():
    return posterior(integrals.model("y ~ 1", UNDERDISPERSED))


def test_approximate_evidence_gives_its_pareto_k(plain):
    evidence = plain.log_evidence()
    assert evidence.attrs["pareto_k"] < 0.5
    assert f"Pareto k = {evidence.attrs['pareto_k']:.2f}" in repr(evidence)


@pytest.mark.parametrize("question", ["log_evidence", "loo"])
def test_draws_of_another_posterior_are_refused(plain, question):
    def ask(post):
        return post.log_evidence() if question == "log_evidence" else post.loo(refit=True)

    model, idata = plain.model, plain.idata
    with pytest.raises(ValueError, match="other priors"):
        ask(model.update(priors={"Intercept": pm.Normal.dist(0, 9)}).posterior(idata))
    with pytest.warns(problems.FitWarning, match="other data"):
        of_other_rows = model.update(data=UNDERDISPERSED + 1).posterior(idata)
    with pytest.raises(ValueError, match="other rows"):
        ask(of_other_rows)
    by_hand = idata.copy()
    del by_hand.posterior.attrs["family"]  # As from pm.sample, on a model that anyone may change.
    with pytest.raises(ValueError, match=r"not from its sample\(\)"):
        ask(model.posterior(by_hand))
    with pytest.raises((TypeError, ValueError), match=r"what sample\(\) returned|single group"):
        ask(model.posterior(idata.posterior))


def test_a_flat_prior_or_a_few_draws_give_no_evidence(plain):
    with pytest.raises(ValueError, match="'beta' is flat"):
        posterior(plain.model.update(priors="flat")).log_evidence()
    with pytest.raises(ValueError, match="at least 200 draws"):
        plain.model.posterior(plain.idata.isel(draw=slice(10))).log_evidence()


def pointwise(result):
    return np.asarray(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)


def test_loo_without_refits_is_arvizs(plain):
    expected = az.loo(plain.idata, pointwise=True)
    np.testing.assert_allclose(pointwise(plain.loo()), pointwise(expected))
    np.testing.assert_allclose(pointwise(plain.loo(refit=True)), pointwise(expected))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_refit_gives_the_exact_score_of_a_row_that_outweighs_the_rest(
    method, is_weighted, monkeypatch
):
    y = np.array([3, 3, 3, 3, 3, 4, 4, 2300, 2])
    days = np.array([1, 1, 1, 1, 1, 1, 1, 600, 1])
    data = pd.DataFrame({"y": y, "days": days}, index=list("abcdefghi"))
    options = {"exposure": "days"}
    if is_weighted:
        data = data.drop_duplicates().assign(w=[5, 2, 1, 1])
        options["weights"] = "w"
    post = posterior(integrals.model("y ~ 1", data, **options), method)
    without = integrals.poisson(np.delete(y, 7), np.delete(days, 7))
    expected = integrals.poisson(y, days).log_evidence - without.log_evidence
    with pytest.warns(UserWarning, match="shape parameter"):
        quick = post.loo()
    assert np.flatnonzero(quick.pareto_k > 0.7).tolist() == [7]

    refitted = post.loo(refit=True, progressbar=False)
    assert pointwise(refitted)[7] == pytest.approx(expected, abs=0.15)
    assert abs(pointwise(quick)[7] - expected) > 0.5
    np.testing.assert_allclose(np.delete(pointwise(refitted) - pointwise(quick), 7), 0)
    assert not refitted.warning
    assert len(az.compare({"refitted": refitted, "quick": quick})) == 2
    monkeypatch.setattr(posterior_scores, "_MOST_REFITS", 0)
    with pytest.raises(ValueError, match="cross_validate"):
        post.loo(refit=True)


@pytest.mark.slow
def test_a_refit_that_is_far_from_the_whole_posterior_says_so():
    data = pd.DataFrame(
        {"g": np.repeat(list("abcdefghij"), 4), "y": [5, 6, 4, 5] * 9 + [0, 0, 0, 25]}
    )
    post = posterior(CMPRegression("y ~ g", data, family="Poisson"))
    with pytest.warns(problems.FitWarning, match="Even after a refit.*39"):
        post.loo(refit=True, progressbar=False)


def test_draws_that_are_not_in_chains_have_no_loo(plain):
    with pytest.raises(ValueError, match="over their chains"):
        plain.model.posterior(plain.idata.sel(chain=0)).loo()


@pytest.mark.slow
def test_a_refit_draws_the_effect_of_a_lone_row_from_its_prior():
    data = integrals.grouped_counts(8, 1, 3.0, 0.6)
    axes = integrals.midpoints(1, 4.5), integrals.midpoints(0, 2.5)
    whole = integrals.poisson_with_groups(data, *axes).log_evidence
    expected = [
        whole - integrals.poisson_with_groups(data.drop(row), *axes).log_evidence
        for row in data.index
    ]
    post = posterior(integrals.model("y ~ (1 | g)", data), "nuts")
    refitted = post.loo(refit=True, progressbar=False)
    was_refitted = np.asarray(refitted.pareto_k == 0)
    assert was_refitted.any()
    np.testing.assert_allclose(
        pointwise(refitted)[was_refitted], np.array(expected)[was_refitted], atol=0.2
    )

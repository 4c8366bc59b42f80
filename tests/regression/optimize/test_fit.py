import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pymc_cmp import kernel
from pymc_cmp.linalg import newton
from pymc_cmp.regression import CMPRegression
from pymc_cmp.regression.optimize import maximize
from tests.data import FITS, from_r, load
from tests.regression.support import assert_same_fit, log_likelihood, make_frame

pytestmark = pytest.mark.filterwarnings("error")
FAMILIES = ["CMPmu", "CMPmean", "CMP"]


@pytest.mark.parametrize("case", FITS, ids=lambda case: f"{case['file']}-{case['family']}")
def test_reference_fits(case):
    data = load(case["file"])
    if "stage" in data:  # The reference has the stages in alphabetical order.
        data["stage"] = data["stage"].astype(str)
    has_low_counts = (case["file"], case["family"]) == ("takeoverbids.csv", "CMPmu")
    with pytest.warns(UserWarning, match="more than 5%") if has_low_counts else nullcontext():
        fit = CMPRegression(case["formula"], data, case["dispersion"], case["family"]).fit()
    params, bse = pd.Series(case["params"]), pd.Series(case["bse"])
    assert fit.converged
    assert fit.params.index.tolist() == params.index.tolist()
    assert fit.llf == pytest.approx(case["llf"], abs=1e-6)
    np.testing.assert_allclose((fit.params - params) / bse, 0, atol=1e-4)
    np.testing.assert_allclose(fit.bse, bse, rtol=1e-4)


def test_offsets_weights_and_dispersion_terms_match_a_general_optimiser():
    data = make_frame()
    fit = CMPRegression(
        "y ~ x", data, "~ flag + offset(x)", "CMPmu", exposure="t", weights="w"
    ).fit()
    long = data.loc[data.index.repeat(data.w)]

    def loss(p):
        mu = long.t * np.exp(p[0] + p[1] * long.x)
        return -log_likelihood(long.y, mu, p[2] + p[3] * long.flag + long.x)

    best = optimize.minimize(loss, [2.4, 0.4, 0, 0], method="BFGS", jac="3-point")
    assert fit.params.index.tolist() == ["Intercept", "x", "phi[Intercept]", "phi[flag]"]
    assert fit.llf == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(fit.params, best.x, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_stand_for_repeated_rows(family):
    data = make_frame()
    data.loc[0, ["w", "g"]] = 0, "only in a row of no weight"
    fit = CMPRegression("y ~ x + g", data, family=family, weights="w").fit()
    long = CMPRegression("y ~ x + g", data.loc[data.index.repeat(data.w)], family=family).fit()
    assert_same_fit(fit, long)
    assert fit.bic == pytest.approx(long.bic)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("scale", "shift"), [(1, 1e4), (1e4, 0), (1e-12, 0), (1e100, 0), (1e3, 2e9)]
)
def test_units_do_not_matter(family, scale, shift):
    data = make_frame()
    moved = data.assign(x=data.x * scale + shift)
    plain, fit = (CMPRegression("y ~ x", d, "~ x", family).fit() for d in (data, moved))
    slopes = ["x", "phi[x]"]
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params[slopes] * scale, plain.params[slopes], rtol=1e-6)
    np.testing.assert_allclose(fit.bse[slopes] * scale, plain.bse[slopes], rtol=1e-6)
    errors = [f.get_prediction().summary_frame().mean_se for f in (fit, plain)]
    np.testing.assert_allclose(*errors, rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("rows", "mean", "phi"), [(45_000, 200, np.log(0.2)), (500, 1e5, 1.8)])
def test_large_counts_recover_the_truth(family, rows, mean, phi):
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, rows)
    y = kernel.draw(rng, kernel.Parametrisation.CMPmu, np.log(mean) + 0.1 * x, phi)
    fit = CMPRegression("y ~ x", {"y": y, "x": x}, family=family).fit()
    assert fit.converged
    assert abs(fit.params["phi"] - phi) < 4 * fit.bse["phi"]
    # Such counts are all but normal, and a log variance has this standard error.
    assert fit.bse["phi"] == pytest.approx(np.sqrt(2 / rows), rel=0.02)


def test_penalty_is_added_in_the_users_coefficients():
    data = make_frame().assign(x=lambda d: 10 * d.x + 3)
    precision = np.array([1.0, 1e4, 30.0])

    def penalty(p):
        return -precision @ p**2 / 2, -precision * p, -np.diag(precision)

    def loss(p):
        return -log_likelihood(data.y, np.exp(p[0] + p[1] * data.x), p[2]) - penalty(p)[0]

    spec = CMPRegression("y ~ x", data).__specification__()
    found = maximize(spec.design, spec.family, penalty=penalty)
    best = optimize.minimize(loss, [2.6, 0.03, 0], method="Nelder-Mead", tol=1e-9)
    assert found.status == "converged"
    assert found.value == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(found.params, best.x, atol=1e-5)


@pytest.mark.parametrize("family", ["CMPmean", "CMP"])
def test_counts_wider_than_a_geometric_end_on_the_boundary(family):
    y = np.random.default_rng(0).negative_binomial(0.4, 0.1, 300)
    with pytest.warns(UserWarning, match="'y' is more dispersed than a geometric") as caught:
        fit = CMPRegression("y ~ 1", {"y": y}, family=family).fit()
    assert caught[0].filename == __file__
    assert not fit.converged
    assert fit.llf == pytest.approx(stats.nbinom.logpmf(y, 1, 1 / (1 + y.mean())).sum(), abs=1e-8)
    assert fit.params["phi"] == -np.inf
    assert fit.bse.isna().tolist() == [False, True]
    row = fit.get_prediction().summary_frame().iloc[0]
    assert row["var"] == pytest.approx(y.mean() * (1 + y.mean()))
    assert row["mean_se"] == pytest.approx(np.sqrt(row["var"] / len(y)))
    assert "geometric" in str(fit.summary())
    with pytest.raises(ValueError, match="method='wald'"):
        fit.conf_int(method="profile")


def test_couple():
    model = CMPRegression("UPB ~ EDUCATION + ANXIETY", load("couple.csv"), family="CMPmean")
    with pytest.warns(UserWarning, match="geometric.*negative binomial.*zero inflation"):
        fit = model.fit()
    assert fit.llf == pytest.approx(-753.415, abs=5e-4)
    assert np.isnan(fit.bse["phi"])


def test_attendance_leans_on_the_edge():
    model = CMPRegression("daysabs ~ gender + math + prog", load("attendance.csv"), family="CMPmu")
    with pytest.warns(UserWarning, match="edge of CMPmu.*CMPmean"):
        fit = model.fit()
    assert not fit.converged
    assert fit.bse.isna().all()


def test_mu_far_from_the_mean_warns():
    y = np.repeat([0, 1, 2], [340, 58, 2])
    with pytest.warns(UserWarning, match="more than 5% from the true mean.*CMPmean"):
        fit = CMPRegression("y ~ 1", {"y": y}, family="CMPmu").fit()
    with pytest.warns(UserWarning, match="more than 5% from the true mean in rows 0, 1"):
        assert fit.predict().iloc[0] == pytest.approx(y.mean())


@pytest.mark.parametrize("family", FAMILIES)
def test_two_adjacent_counts_have_no_finite_nu(family):
    with pytest.warns(UserWarning, match="nu grows without limit"):
        fit = CMPRegression("y ~ 1", {"y": [4, 5, 5] * 10}, family=family).fit()
    assert not fit.converged
    assert np.isnan(fit.bse["phi"])


def test_one_group_on_the_boundary_is_named_and_spares_the_others():
    data = make_frame(300)
    wide = np.random.default_rng(0).negative_binomial(0.3, 0.05, 100)
    data.loc[data.g == "c", "y"] = wide
    with pytest.warns(UserWarning, match="geometric distribution where 'g' is 'c'"):
        fit = CMPRegression("y ~ g", data, "~ g", "CMPmean").fit()
    assert not fit.converged
    assert fit.bse.index[fit.bse.isna()].tolist() == ["phi[g[T.c]]"]
    rest = CMPRegression("y ~ g", data[data.g != "c"], "~ g", "CMPmean").fit()
    np.testing.assert_allclose(fit.bse[rest.bse.index], rest.bse, rtol=1e-5)


def test_a_search_cut_short_is_not_converged(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_STEPS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        fit = CMPRegression("y ~ x", make_frame(), family="CMPmu").fit()
    assert not fit.converged
    assert fit.bse.isna().all()
    assert "not converged" in repr(fit)


def test_an_exposure_passed_as_an_offset_is_suspected():
    data = make_frame()
    with pytest.warns(UserWarning, match="did not converge.*exposure="):
        assert not CMPRegression("y ~ x", data, "~ 1", "CMPmu", 1000 * data.t).fit().converged


def test_a_group_of_zeros_is_named():
    data = make_frame()
    data.loc[data.g == "a", "y"] = 0
    with pytest.raises(ValueError, match="all zeros where 'g' is 'a'"):
        CMPRegression("y ~ x + g", data).fit()


def test_a_cell_of_zeros_matters_only_if_the_terms_isolate_it():
    data = make_frame()
    data.loc[(data.g == "b") & (data.flag == 1), "y"] = 0
    with pytest.raises(ValueError, match=r"all zeros in rows .*'g\[T.b\]:flag'"):
        CMPRegression("y ~ g * flag", data).fit()
    assert CMPRegression("y ~ g + flag", data, family="CMPmean").fit().converged


def test_zeros_on_both_sides_leave_a_finite_slope():
    data = {"y": [0, 0, 3, 1, 5, 2, 0, 0], "x": [-1, -1, 0, 0, 0, 0, 1, 1]}
    fit = CMPRegression("y ~ x", data, family="CMP").baseline()
    assert fit.params["x"] == pytest.approx(0, abs=1e-8)


def double(x):
    return 2 * x


def test_models_and_fits_pickle():
    data = make_frame()
    formula = "y ~ bs(x, df=4) + factor(k) + double(t) + stats.norm.cdf(w)"
    model = CMPRegression(formula, data, "~ g", "CMPmu", exposure="t")
    fit = model.fit()
    assert_same_fit(pickle.loads(pickle.dumps(model)).fit(), fit)
    for result in (fit, model.baseline("quasi-Poisson")):
        copy = pickle.loads(pickle.dumps(result))
        np.testing.assert_allclose(copy.predict(data[:5]), result.predict()[:5], rtol=1e-12)
        assert str(copy.summary()) == str(result.summary())


@pytest.mark.parametrize("term", ["log(BaseDam2014)", "I(-1000 * log(BaseDam2014))"])
def test_a_maximum_beyond_a_false_boundary_is_found(term):
    formula = "deaths ~ log(BaseDam2014) + mf"
    fit = CMPRegression(formula, from_r("DAAG/hurricNamed"), f"~ {term}", "CMPmean").fit()
    assert fit.converged
    assert fit.llf == pytest.approx(-345.1451, abs=1e-4)  # The geometric has -345.1765.

import pickle
import warnings

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, optimize, stats

from pymc_cmp import CMPRegression, check_edge, datasets
from pymc_cmp.regression import bayes
from tests.data import FITS, load
from tests.regression.support import COUNTS, log_likelihood, log_table
from tests.sampling import QUIET, as_idata, assert_clean

DATA = datasets.load("nitrofen").assign(dose=lambda d: d["conc"] / 100, days=np.tile([1, 1.2], 25))
DATA.index = [f"animal {i}" for i in range(50)]
FORMULA, TERMS = "total ~ dose + I(dose^2)", ["Intercept", "dose", "I(dose ** 2)"]


def draws_at(beta, phi, terms=TERMS, draws=1):
    posterior = {"beta": np.tile(beta, (1, draws, 1)), "phi": np.full((1, draws), phi)}
    return as_idata(posterior, coords={"term": terms}, dims={"beta": ["term"]})


@pytest.fixture(scope="module")
def reg():
    return CMPRegression(FORMULA, DATA, family="CMPmu", exposure="days")


@pytest.fixture(scope="module")
def idata(reg):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="pymc_cmp|tests")
        return reg.sample(chains=2, **QUIET)


def test_the_posteriors_names(reg, idata):
    assert {k: v.dims for k, v in idata.posterior.data_vars.items()} == {
        "beta": ("chain", "draw", "term"),
        "phi": ("chain", "draw"),
    }
    assert idata.posterior["term"].to_numpy().tolist() == TERMS
    assert idata.log_likelihood["total"].dims == ("chain", "draw", "obs")
    assert idata.observed_data["total"].to_series().equals(DATA["total"])
    assert (idata.log_likelihood["obs"] == DATA.index.to_numpy()).all()
    model = CMPRegression(FORMULA, DATA, "~ dose").to_pymc()
    assert model.named_vars_to_dims["phi"] == ("dispersion_term",)
    assert model.coords["dispersion_term"] == ("Intercept", "dose")


def test_the_posterior_is_near_the_fit_and_cheap(reg, idata):
    assert_clean(idata)
    fit = reg.fit()
    draws = np.dstack([idata.posterior["beta"], idata.posterior["phi"]]).reshape(-1, 4)
    assert (abs(draws.mean(axis=0) - fit.params) < 0.6 * fit.bse).all()
    np.testing.assert_allclose(draws.std(axis=0), fit.bse, rtol=0.15)
    assert idata.sample_stats["n_steps"].mean() < 6  # The coefficients' own scale takes over 20.


def test_the_log_likelihood(idata):
    beta, phi = idata.posterior["beta"][1, 7].to_numpy(), idata.posterior["phi"][1, 7].to_numpy()
    mu = DATA["days"] * np.exp(np.polyval(beta[::-1], DATA["dose"]))
    expected = log_table(mu, phi)[np.arange(50), DATA["total"]]
    np.testing.assert_allclose(idata.log_likelihood["total"][1, 7], expected, rtol=1e-10)
    loo = az.loo(idata)
    assert 2.5 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 8


def test_a_saved_posterior_and_a_pickled_model_still_predict(reg, idata, tmp_path):
    expected = reg.posterior_predict(idata, random_seed=1, extend_inferencedata=True)
    reg.posterior_predict(idata, DATA[:2], extend_inferencedata=True)
    idata.to_netcdf(str(tmp_path / "draws.nc"))
    loaded = az.from_netcdf(str(tmp_path / "draws.nc"))
    assert loaded.predictions["total"].shape == (2, 1000, 2)
    assert (loaded.posterior_predictive["total"] == expected).all()
    found = pickle.loads(pickle.dumps(reg)).posterior_predict(loaded, random_seed=1)
    assert found.dims == ("chain", "draw", "obs") and (found == expected).all()
    with pytest.raises(ValueError, match="for CMPmu, but the model is CMP"):
        CMPRegression(FORMULA, DATA, family="CMP").posterior_predict(loaded)


def test_predictions_on_new_rows(reg):
    new = pd.DataFrame({"dose": [1.0, np.nan, 1.0], "days": [1, 1, 2]}, index=[7, 8, 9])
    idata = draws_at([1.0, 0.5, -0.2], 0.8, draws=4000)
    p = np.exp(log_table(np.exp(1.3) * np.array([1, 2]), np.array(0.8)))
    mean, variance = p @ COUNTS, p @ COUNTS**2 - (p @ COUNTS) ** 2
    for which, value in {"mean": mean, "var": variance, "mu": np.exp(1.3) * np.r_[1, 2]}.items():
        found = reg.posterior_predict(idata, new, which)
        np.testing.assert_allclose(found[0, 0], [value[0], np.nan, value[1]], rtol=1e-9)
    counts = reg.posterior_predict(idata, new, random_seed=1).sel(obs=9).to_numpy().astype(int)
    # A variance-stabilised count has an sd of about 1/2; half a count allows for the rare ones.
    frequencies = np.bincount(counts[0], minlength=400)
    assert np.abs(np.sqrt(frequencies + 0.5) - np.sqrt(4000 * p[1] + 0.5)).max() < 4 / 2
    doubled = reg.posterior_predict(idata, new[["dose"]][:1], "mu", exposure=2)
    np.testing.assert_allclose(doubled, 2 * np.exp(1.3))
    assert reg.posterior_predict(az.extract(idata), new).dims == ("sample", "obs")


def test_predictions_past_the_edge_warn(reg):
    new = pd.DataFrame({"dose": [0.0, 9.0], "days": 1})
    with pytest.warns(UserWarning, match="rows 1, .* count of 0.*CMPmean"):
        counts = reg.posterior_predict(draws_at([3.0, -1.0, 0.0], -1.0), new)
    assert counts[0, 0, 1] == 0


def test_draws_of_another_model_are_refused(reg):
    with pytest.raises(ValueError, match=r"another model.*'conc'"):
        reg.posterior_predict(draws_at([1.0, 2.0, 3.0], 0.0, ["Intercept", "conc", "x"]))
    with pytest.raises(ValueError, match="another model"):
        CMPRegression(FORMULA, DATA, "~ dose").posterior_predict(draws_at([1.0, 0, 0], 0.0))
    with pytest.raises(TypeError, match="what sample"):
        reg.posterior_predict(DATA)
    with pytest.raises(ValueError, match="Did you mean 'mean'"):
        reg.posterior_predict(draws_at([1.0, 0, 0], 0.0), which="means")


def test_the_model_can_be_extended_and_pickled(reg):
    with pm.Model() as outer:
        model = reg.to_pymc()
    assert not outer.named_vars
    with model:
        pm.Deterministic("nu", pm.math.exp(model["phi"]))
    fixed = pm.do(cloudpickle.loads(cloudpickle.dumps(model)), {"phi": 0.0, "beta": [3.0, 0, 0]})
    found = fixed.compile_logp(mode="FAST_COMPILE")({})
    assert found == pytest.approx(
        stats.poisson(DATA["days"] * np.exp(3)).logpmf(DATA["total"]).sum()
    )


@pytest.mark.parametrize(
    "prior", [pm.Normal.dist(0, 1), pm.Uniform.dist(-0.9, -0.7), pm.HalfNormal.dist(1)]
)
def test_the_transform_keeps_the_priors_mass(prior):
    model = CMPRegression("total ~ dose", DATA, priors={"phi": prior}).to_pymc()
    density = model.compile_fn(model.logp([model["phi"]]), mode="FAST_COMPILE")
    name = model.rvs_to_values[model["phi"]].name
    z = np.sinh(np.linspace(-7, 7, 301))
    mass = integrate.simpson([np.exp(density({name: value})) for value in z], x=z)
    assert mass == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("family", ["CMPmu", "CMP"])
def test_chains_start_at_the_mode_of_a_round_posterior(family):
    reg = CMPRegression(FORMULA, DATA, "~ dose", family, priors={"dose": pm.StudentT.dist(3)})
    model = reg.to_pymc()
    gradient = model.compile_dlogp(mode="FAST_COMPILE")

    def slope(z):
        return gradient({"phi_white__": z[:2], "beta_white__": z[2:]})

    assert abs(slope(np.zeros(5))).max() < 1e-3
    curvatures = np.linalg.eigvalsh([(slope(-h) - slope(h)) / 2e-4 for h in 1e-4 * np.eye(5)])
    assert curvatures.min() > 0.7 and curvatures.max() < 1.4


def test_find_map_against_a_direct_search():
    priors = {"Intercept": pm.Gamma.dist(30, 10), "dose": pm.Cauchy.dist(0, 0.1), "phi": "flat"}

    def cost(p):
        prior = stats.gamma(30, 0, 0.1).logpdf(p[0]) + stats.cauchy(0, 0.1).logpdf(p[1])
        return -prior - log_likelihood(DATA["total"], np.exp(p[0] + p[1] * DATA["dose"]), p[2])

    expected = optimize.minimize(cost, [3.5, -0.3, -0.8], method="Nelder-Mead", tol=1e-8).x
    found = CMPRegression("total ~ dose", DATA, priors=priors).find_map()
    assert found.index.tolist() == ["Intercept", "dose", "phi"]
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.filterwarnings("error::UserWarning:tests")
def test_a_mode_on_a_priors_bound():
    found = CMPRegression("total ~ dose", DATA, priors={"dose": pm.HalfNormal.dist(1)}).find_map()
    assert 0 <= found["dose"] < 1e-6
    assert found["Intercept"] == pytest.approx(np.log(DATA["total"].mean()), abs=0.02)


@pytest.mark.filterwarnings("ignore:CMPmu's mu")
@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] if i % 5 else []) for i, c in enumerate(FITS)],
    ids=[f"{i}-{c['file']}-{c['family']}" for i, c in enumerate(FITS)],
)
def test_flat_find_map_gives_the_reference_fit(case):
    options = {key: case[key] for key in ("dispersion", "family", "exposure")}
    data = load(case["file"])
    if "stage" in data:  # The reference has the stages in alphabetical order.
        data["stage"] = data["stage"].astype(str)
    reg = CMPRegression(case["formula"], data, priors="flat", **options)
    errors = (reg.find_map() - pd.Series(case["params"])) / pd.Series(case["bse"])
    assert (errors.abs() < 1e-4).all()
    model = reg.to_pymc()
    mode = {v.name: np.zeros(v.type.shape) for v in model.value_vars}
    found = model.compile_logp(jacobian=False, mode="FAST_COMPILE")(mode)
    assert found == pytest.approx(case["llf"], abs=1e-6)


def test_weights_equal_repeated_rows(monkeypatch):
    weights = np.arange(50) % 4
    weighted = CMPRegression(FORMULA, DATA, "~ dose", weights=weights)
    repeated = CMPRegression(FORMULA, DATA.loc[DATA.index.repeat(weights)], "~ dose")
    np.testing.assert_allclose(weighted.find_map(), repeated.find_map(), atol=1e-6)

    labels = {"term": TERMS, "dispersion_term": ["Intercept", "dose"]}
    posterior = {"beta": [[[3.4, 0.3, -0.2]]], "phi": [[[0.5, -0.1]]]}
    dims = {"beta": ["term"], "phi": ["dispersion_term"]}
    monkeypatch.setattr(
        bayes.samplers.nuts,
        "sample",
        lambda *_, **__: as_idata(posterior, coords=labels, dims=dims),
    )
    found = weighted.sample().log_likelihood["total"]
    assert found.dims == ("chain", "draw", "observation")
    np.testing.assert_allclose(found, repeated.sample().log_likelihood["total"])
    assert not hasattr(weighted.sample(log_likelihood=False), "log_likelihood")
    monkeypatch.setattr("pymc_cmp.regression.estimates.posterior._MAX_CELLS", 10)
    with pytest.warns(UserWarning, match="left out"):
        assert not hasattr(weighted.sample(), "log_likelihood")


def test_arviz_reads_a_weighted_posterior_once_it_is_expanded(idata):
    weights = np.where(np.arange(50) == 7, 2, 1)
    model = CMPRegression(FORMULA, DATA, family="CMPmu", exposure="days", weights=weights)
    with pytest.warns(UserWarning, match="expand_weights"):
        model.posterior_predict(idata.copy(), extend_inferencedata=True)
    expanded, rows = model.expand_weights(idata, random_seed=1), np.repeat(np.arange(50), weights)
    assert idata.observed_data["total"].dims == ("obs",)
    np.testing.assert_array_equal(expanded.observed_data["total"], DATA["total"].iloc[rows])
    if az.__version__ < "1":  # It would blend each integer with its neighbours in the data.
        floats = expanded.map(lambda group: group.astype(float), "observed_vars")
        found = az.loo_pit(floats, y="total")
    else:
        found = az.loo_pit(expanded)["total"]
    # Leaving a row out weights each draw by the reciprocal of that row's likelihood.
    ratios = np.exp(-idata.log_likelihood["total"].to_numpy()[..., rows]).reshape(-1, 51)
    draws = np.dstack([idata.posterior["beta"], idata.posterior["phi"]]).reshape(-1, 4)
    for j in (0, 7, 8, 30):
        dose, days, y = DATA[["dose", "days", "total"]].iloc[rows[j]]
        p = np.exp(log_table(days * np.exp(draws[:, :3] @ [1, dose, dose**2]), draws[:, 3]))
        low, high = (np.average(p[:, : int(y) + k].sum(1), weights=ratios[:, j]) for k in (0, 1))
        assert low - 0.05 < found[j] < high + 0.05


def test_dropped_rows_are_counted():
    model = CMPRegression(FORMULA, DATA.assign(dose=DATA.dose.mask(np.arange(50) % 5 == 0)))
    for method in model.to_pymc, model.find_map, lambda: model.sample(20, tune=20, **QUIET):
        with pytest.warns(
            UserWarning, match=r"of 50, the 10 with missing values \(dose: 10"
        ) as said:
            found = method()
        assert sum("missing values" in str(warning.message) for warning in said) == 1
    assert found.posterior.attrs["rows_dropped"] == 10
    assert found.posterior.attrs["family_choice"].startswith("CMPmu by default")


@pytest.mark.parametrize(
    ("formula", "dispersion", "variable"),
    [("total ~ dose", "~ 0", "beta"), ("total ~ 0 + offset(3 + 0 * dose)", "~ 1", "phi")],
)
def test_a_predictor_with_no_coefficients(formula, dispersion, variable):
    reg = CMPRegression(formula, DATA, dispersion, "CMPmu", priors="flat")
    assert [rv.name for rv in reg.to_pymc().free_RVs] == [variable]
    if variable == "beta":  # a Poisson
        expected = smf.poisson(formula, DATA).fit(disp=False).params
    else:
        mu = np.full(len(DATA), np.exp(3))
        expected = optimize.minimize_scalar(
            lambda phi: -log_likelihood(DATA.total, mu, phi), [-2, -1.5], tol=1e-10
        ).x
    for found in reg.find_map(), reg.fit().params:
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(("name", "held"), [("beta", "beta_observed"), ("n/day", "n_day")])
def test_awkward_responses_and_indexes(name, held):
    data = DATA.rename(columns={"total": name}).set_index("conc")
    data.iloc[1, data.columns.get_loc("dose")] = np.nan
    model = CMPRegression(f"`{name}` ~ dose", data).to_pymc()
    assert model.observed_RVs[0].name == held
    assert model.coords["obs"][:3] == (0, 2, 3)


@pytest.mark.parametrize(
    ("phi", "message"), [([-0.5] * 95 + [-1.59] * 5, "leans on the edge"), ([-1.5] * 100, "5%")]
)
def test_a_posterior_near_the_edge_warns(phi, message, monkeypatch):
    posterior = {"beta": np.full((1, 100, 1), np.log(2)), "phi": [phi]}
    idata = as_idata(posterior, coords={"term": ["Intercept"]}, dims={"beta": ["term"]})
    monkeypatch.setattr(bayes.samplers.nuts, "sample", lambda *_, **__: idata)
    with pytest.warns(UserWarning, match=f"{message}.*CMPmean"):
        CMPRegression("total ~ 1", DATA).sample()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "formula", "family"),
    [
        ("cotton.txt", "bolls ~ stage:(defol + I(defol**2))", "CMPmu"),
        ("soybean.txt", "seeds ~ block + C(water)*K + I(K**2)", "CMPmu"),
        ("soybean.txt", "seeds ~ block + C(water)*K + I(K**2)", "CMP"),
        ("nitrofen.txt", "noffs ~ dose + I(dose**2) + I(dose**3)", "CMPmu"),
        ("attendance.csv", "daysabs ~ gender + math + prog", "CMPmean"),
    ],
)
def test_the_defaults_sample_cleanly(file, formula, family, capsys):
    reg = CMPRegression(formula, load(file), family=family)
    idata = reg.sample(**QUIET)
    assert_clean(idata)
    if family == "CMPmu":  # The paper's cases are clear of the edge.
        capsys.readouterr()
        with warnings.catch_warnings(action="error", category=UserWarning):
            report = check_edge(idata, reg.to_pymc())
        assert capsys.readouterr() == ("", "")
        assert report["draws"].tolist() == [idata.posterior["phi"].size]


@pytest.mark.slow
def test_cmpmu_on_attendance_names_cmpmean():
    reg = CMPRegression("daysabs ~ gender + math + prog", load("attendance.csv"), family="CMPmu")
    with pytest.warns(UserWarning, match="CMPmean"):
        reg.find_map()
    with pytest.warns(UserWarning, match="edge.*CMPmean"):
        reg.sample(50, tune=50, chains=1, compute_convergence_checks=False, **QUIET)


@pytest.mark.slow
def test_pymcs_own_predictive_sampling(reg, idata):
    model = reg.to_pymc()
    with pytest.warns(UserWarning, match="past the edge"):
        prior = pm.sample_prior_predictive(500, model=model, random_seed=1)
    assert reg.posterior_predict(prior.prior, which="mu").shape == (1, 500, 50)
    theirs = pm.sample_posterior_predictive(idata, model=model, progressbar=False, random_seed=1)
    expected = reg.posterior_predict(idata, which="mean").mean(["chain", "draw"])
    found = theirs.posterior_predictive["total"].mean(["chain", "draw"])
    np.testing.assert_allclose(found, expected, rtol=0.05)

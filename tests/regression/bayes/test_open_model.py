"""A regression inside the user's own model, and under PyMC's own functions."""

import pickle
import warnings

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors
from scipy import stats

from pymc_cmp import CMPRegression, plots, problems
from tests.backends import PYTHON
from tests.regression.bayes.test_group_variants import DATA, normals
from tests.sampling import QUIET, as_idata, assert_same_posterior

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
slow = pytest.mark.slow
DATA = DATA.assign(days=1 + DATA.index % 3, cap=12 + DATA.g, t=np.linspace(0, 1, len(DATA)))
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False, "random_seed": 1}


def poisson(formula="y ~ x", data=DATA, **options):
    return CMPRegression(formula, data, family="Poisson", **options)


def one_draw(model, copies=1):
    """The variables at some point near the mode, as a posterior."""
    kept = model.free_RVs + model.deterministics
    function = pm.compile(
        model.value_vars, model.replace_rvs_by_values(kept), mode=PYTHON, on_unused_input="ignore"
    )
    values = function(*normals(model, 1).values())
    return as_idata(
        {
            x.name: np.broadcast_to(v, (1, copies, *v.shape))
            for x, v in zip(kept, values, strict=True)
        },
        coords={k: list(x) for k, x in model.coords.items()},
        dims={x.name: list(model.named_vars_to_dims.get(x.name, [])) for x in kept},
    )


def log_density(model, variables=None):
    return model.compile_logp(variables, mode="FAST_COMPILE", on_unused_input="ignore")(
        {model.rvs_to_values[model[k]].name: x for k, x in normals(model, 1).items()}
    )


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("CMPmean", {"exposure": "days", "zero_inflation": "~ x", "weights": "w"}),
        pytest.param("CMP", {"hurdle": "~ (1|g)", "censored": (None, "cap")}, marks=slow),
        pytest.param("NegativeBinomial", {"hurdle": "~ 1", "truncated": (0, "cap")}, marks=slow),
    ],
)
def test_new_rows_agree_with_posterior_predict_and_move_no_prior(family, options):
    data = DATA.assign(some=np.minimum(DATA.some, DATA.cap))
    reg = CMPRegression("some ~ scale(x) + (x|g)", data, family=family, **options)
    new = pd.DataFrame({"x": [-1, 0, 2.0], "g": [3, 3, 7], "days": [1, 4, 2], "cap": [3, 9, 40]})
    with reg.to_pymc() as model:
        idata, before = one_draw(model, 1500), log_density(model, model.free_RVs)
        reg.set_data(new.set_axis(list("abc")))
        found = pm.sample_posterior_predictive(idata, predictions=True, **UNCOMPILED).predictions
    assert log_density(model, model.free_RVs) == before
    assert found["obs"].to_numpy().tolist() == list("abc")
    mean, variance = (reg.posterior_predict(idata, new, x)[0, 0].values for x in ("mean", "var"))
    assert (abs(found["some"].values[0].mean(axis=0) - mean) < 4 * np.sqrt(variance / 1500)).all()
    squares = (found["some"].values[0] - mean) ** 2
    assert (abs(squares.mean(axis=0) - variance) < 4 * squares.std(axis=0) / np.sqrt(1500)).all()


def test_the_predictors_and_the_counts_of_new_rows():
    reg, new = poisson("y ~ x + offset(t) + (1|g)"), DATA[5:9].assign(y=[0, 3, 1, 8])
    with reg.to_pymc() as model:
        idata = one_draw(model)
        reg.set_data(new, groups="typical")
        eta = pm.sample_posterior_predictive(
            idata, var_names=["eta_mu"], predictions=True, **UNCOMPILED
        ).predictions["eta_mu"]
    expected = idata.posterior["beta"].values[0, 0] @ [np.ones(4), new.x] + new.t
    assert_allclose(eta[0, 0], expected)
    assert "eta_mu" not in [x.name for x in model.unobserved_RVs]
    total = stats.poisson.logpmf(new.y, np.exp(expected)).sum()
    assert log_density(model, model["y"]) == pytest.approx(total)
    with pytest.warns(problems.FitWarning, match="1 of the 4 new rows"):
        reg.set_data(new.drop(columns="y").assign(x=[1, np.nan, 2, 3]), model)
    assert model.coords["obs"] == (5, 7, 8)
    assert log_density(model, model["y"]) < -1e15  # No counts, so nothing can be scored.
    with pytest.raises(ValueError, match="posterior_predict"):
        reg.set_data(new, model, groups="new")


def test_weights_follow_observe_and_count_in_the_log_likelihood():
    data = pd.DataFrame({"y": [2, 3, 4, 3], "w": [5, 1, 2, 9]})
    model, counts = poisson("y ~ 1", data, weights="w").to_pymc(), np.array([11, 12, 13, 14])
    idata = one_draw(model)
    rate = np.exp(idata.posterior["beta"].item())
    observed = pm.observe(cloudpickle.loads(cloudpickle.dumps(model)), {"y": counts})
    both = log_density(observed) - log_density(model, model.free_RVs)
    assert both == pytest.approx(data.w @ stats.poisson.logpmf(counts, rate))
    found = pm.compute_log_likelihood(idata, model=model, progressbar=False).log_likelihood["y"]
    assert_allclose(found[0, 0], data.w * stats.poisson.logpmf(data.y, rate))
    bars = plots.rootogram(model, idata).patches
    assert max(abs(bar.get_height()) for bar in bars) == pytest.approx(np.sqrt(10))


def test_find_map_is_refused_where_it_has_no_maximum():
    model = poisson("y ~ x + (1|g)").to_pymc()
    with pytest.raises(ValueError, match=r"own find_map\(\)"):
        pm.find_MAP(model=model, progressbar=False)


def test_the_graph_does_not_grow_with_the_slopes():
    def nodes(formula):
        return len({x.owner for x in ancestors([poisson(formula).to_pymc().dlogp()])})

    assert nodes("y ~ x + (x|g)") == nodes("y ~ x + t + (x + t + days|g)")


def test_an_added_term_is_included_or_refused():
    reg = CMPRegression("y ~ x", DATA, family="CMPmean")
    with pm.Model() as model:
        f = pm.Normal("slope") * pm.Data("t", DATA.t.to_numpy())
        reg.to_pymc(model, add={"mu": f, "phi": pm.Normal("shift")})
    idata = one_draw(model)
    draw = {k: x.values[0, 0] for k, x in idata.posterior.data_vars.items()}
    mu = np.exp(draw["beta"] @ [np.ones(240), DATA.x] + draw["slope"] * DATA.t)
    for own in (reg, pickle.loads(pickle.dumps(reg)), reg.update()):
        assert_allclose(own.posterior_predict(idata, which="mean")[0, 0], mu)
        assert_allclose(own.posterior_predict(idata, which="phi"), draw["phi"] + draw["shift"])
        scores = own.compute_log_likelihood(idata).log_likelihood["y"]
        assert float(scores.sum()) == pytest.approx(log_density(model, model["y"]))
        for call in (
            lambda r: r.posterior_predict(idata, DATA),
            lambda r: r.marginal_means(idata, "x", at={"x": [0, 1]}),
            lambda r: r.compute_log_likelihood(idata, data=DATA),
            lambda r: plots.fitted(r, idata),
        ):
            with pytest.raises(ValueError, match="set_data"):
                call(own)
    with pytest.raises(ValueError, match="hold no 'added_mu'"):
        reg.posterior_predict(az.extract(idata, combined=False).drop_vars("added_mu"))


@pytest.mark.parametrize(
    ("add", "message"),
    [
        ({"psi": 1.0}, "no predictor 'psi'"),
        ({"mu": np.ones(7)}, r"shape \(7,\).*each of the 240 rows"),
        ({"mu": np.ones((240, 1))}, "shape"),
        ({"mu": pm.Normal.dist()}, "not of this model"),
    ],
)
def test_a_bad_term_leaves_the_model_as_it_was(add, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        poisson().to_pymc(model, add=add)
    assert not model.named_vars


def test_two_regressions_share_a_latent_variable():
    one, other = poisson("y ~ x + (1|g)"), poisson("some ~ t", DATA[:50])
    with pm.Model() as model:
        shared = pm.Normal("shared")
        one.to_pymc(model, add={"mu": shared * DATA.t.to_numpy()})
        with pytest.raises(ValueError, match=r"already has 'beta'.*name="):
            other.to_pymc(model)
        other.to_pymc(model, add={"mu": 2 * shared}, name="b")
    idata = one_draw(model)
    assert idata.posterior["b_beta"].dims[-1] == "b_term"
    beta, shared = (idata.posterior[k].values[0, 0] for k in ("b_beta", "shared"))
    found = other.posterior_predict(idata, which="mean")
    assert_allclose(found[0, 0], np.exp(beta[0] + beta[1] * DATA.t[:50] + 2 * shared))
    assert one.posterior_predict(idata).shape == (1, 1, 240)
    other.set_data(DATA[:3], model)
    assert (len(model.coords["obs"]), len(model.coords["b_obs"])) == (240, 3)
    assert "b_added_mu" in pm.model_to_graphviz(model).source


@slow
def test_a_competing_term_samples_as_the_formula_would_and_forecasts():
    """The user's line and effects all but repeat the intercept, the slope and the groups."""
    reg = poisson("y ~ x + (1|g)")
    with pm.Model() as model:
        x, g = pm.Data("x", DATA.x.to_numpy()), pm.Data("g", DATA.g.to_numpy())
        f = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x + pm.Normal("u", 0, 0.2, shape=12)[g]
        reg.to_pymc(model, add={"mu": f})
        idata = pm.sample(chains=2, tune=400, **QUIET)
        reg.set_data(DATA[:2])
        pm.set_data({"x": DATA.x[:2], "g": DATA.g[:2]})
        ahead = pm.sample_posterior_predictive(idata, predictions=True, **UNCOMPILED).predictions
    assert idata.sample_stats["n_steps"].mean() < 20  # Side by side, they take hundreds.
    assert min(float(x.min()) for x in az.ess(idata).data_vars.values()) > 400
    fitted = reg.posterior_predict(idata, which="mean").mean(["chain", "draw"])
    assert_allclose(ahead["y"].mean(["chain", "draw"]), fitted[:2], rtol=0.04)
    slope = idata.posterior["b"] + idata.posterior["beta"][..., 1].drop_vars("term")
    assert_same_posterior(slope, reg.sample(chains=2, **QUIET).posterior["beta"][..., 1])


def horseshoe(name, dims):
    scale = pm.HalfCauchy(f"{name}_global", 0.1) * pm.HalfCauchy(f"{name}_local", 1, dims=dims)
    return scale * pm.Normal(f"{name}_z", dims=dims)


def test_a_function_as_a_prior_leaves_the_other_defaults():
    def normal(name, shape):
        return pm.Normal(name, 1, 0.3, shape=shape)

    made, given = (poisson("y ~ x + t", priors={"t": x}) for x in (normal, pm.Normal.dist(1, 0.3)))
    beta, models = np.array([1.5, 0.2, 0.8]), (made.to_pymc(), given.to_pymc())
    own = models[0]["other_beta"]
    rest = pm.logp(own, beta[:2]).eval({models[0]["prior_t"]: beta[2:]}, mode=PYTHON)
    whole = pm.logp(models[1]["beta"], beta).eval(mode=PYTHON)
    assert rest + stats.norm.logpdf(0.8, 1, 0.3) == pytest.approx(whole)
    assert made.prior_summary().loc["t", "prior"] == "normal(...)"
    with pytest.raises(ValueError, match="Use sample"):
        made.find_map()
    with pytest.raises(ValueError, match="needs 11 elements"):
        poisson("y ~ C(g)", priors={"C(g)": lambda name: pm.Normal(name)}).to_pymc()


def test_pymc_extras_priors():
    prior = pytest.importorskip("pymc_extras.prior").Prior
    priors = {
        "C(days)": prior("Normal", sigma=prior("HalfNormal")),
        "sd": prior("Exponential", lam=9),
    }
    reg = poisson("y ~ C(days) + (1|g)", priors=priors)
    model = reg.to_pymc()
    assert model["prior_C(days)_sigma"].ndim == 0
    draws = one_draw(model).posterior
    assert_allclose(draws["beta"][..., 1:], draws["prior_C(days)"])
    assert reg.prior_predict(which="mu", draws=3).shape == (1, 3, 240)


@slow
def test_a_horseshoe_finds_the_one_covariate_that_matters():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(240, 8))).add_prefix("n")
    priors = {"beta": horseshoe, "Intercept": "default"}
    reg = poisson("y ~ . + (1|g)", DATA[["y", "g", "x"]].join(noise), priors=priors)
    idata = reg.sample(500, tune=500, chains=2, target_accept=0.95, **QUIET)
    means, fit = reg.summary(idata).coefficients["mean"], reg.fit()
    assert means["x"] == pytest.approx(fit.params["x"], abs=fit.bse["x"] / 2)
    assert means[2:].abs().sum() < 0.7 * fit.params[2:].abs().sum()
    assert "prior_beta_global" in idata.log_prior


@slow
def test_pymcs_other_functions():
    reg = CMPRegression("y ~ x + (x|g)", DATA)
    model, fit = reg.to_pymc(), reg.fit()
    drawn = [pm.fit(3000, model=model, **UNCOMPILED | {"compile_kwargs": {}}).sample(200)]
    fixed = pm.do(model, {"sd": np.sqrt(np.diag(fit.cov_re["g"])), "corr": [0.0]})
    found = pm.find_MAP(model=fixed, progressbar=False)
    assert_allclose(getattr(found, "posterior", found)["beta"].squeeze(), fit.params[:2], atol=0.03)
    try:
        from pymc_extras import fit_pathfinder
    except ImportError:
        pass
    else:
        drawn.append(fit_pathfinder(model, num_paths=1, progressbar=False, random_seed=1))
    for idata in drawn:
        means = idata.posterior["beta"].mean(["chain", "draw"]).values
        assert (abs(means - fit.params[:2]) < fit.bse[:2]).all()


def prior_counts(model):
    return pm.draw(model["y"], 20, random_seed=1, mode="FAST_COMPILE").mean()


def test_an_intervention_on_a_deterministic_reaches_the_counts():
    priors = {"beta": lambda name, dims: pm.Normal(name, 0, 0.01, dims=dims)}
    model = poisson(priors=priors).to_pymc(add={"mu": np.ones(240)})
    fixed = {"beta": np.array([3.0, 0])}
    assert prior_counts(pm.do(model, fixed)) == pytest.approx(np.exp(4), rel=0.02)
    fixed["added_mu"] = np.zeros(240)
    assert prior_counts(pm.do(model, fixed)) == pytest.approx(np.exp(3), rel=0.02)


@pytest.mark.skipif(pm.__version__[0] != "5", reason="PyMC 6 keeps the posterior")
def test_an_intervention_does_not_discard_the_posterior_in_silence():
    model = CMPRegression("y ~ x + (1|g)", DATA, family="NegativeBinomial").to_pymc()
    draws, fixed = one_draw(model), {"log_alpha": 5.0}
    with pytest.warns(problems.FitWarning, match="make_interventions_shared"):
        pm.sample_posterior_predictive(draws, pm.do(model, fixed), **UNCOMPILED)
    model = pm.do(model, fixed, make_interventions_shared=False)
    found = pm.sample_posterior_predictive(draws, model, **UNCOMPILED).posterior_predictive
    # With that dispersion the total is all but a Poisson count about the draw's own means.
    point = draws.posterior.isel(chain=0, draw=0)
    eta = point["beta"].values @ [np.ones(len(DATA)), DATA.x] + point["effect_g"].values[DATA.g, 0]
    variance = (np.exp(eta) + np.exp(2 * eta - 5)).sum()
    assert abs(found["y"][0, 0].sum() - np.exp(eta).sum()) < 4 * np.sqrt(variance)


def test_drawing_an_added_term_afresh_does_not_discard_the_posterior_in_silence():
    with pm.Model() as model:
        poisson().to_pymc(model, add={"mu": pm.Normal("a", 0, 0.1) * DATA.t.to_numpy()})
    draws = as_idata({"beta": np.full((1, 5, 2), [6.0, 0])})
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = pm.sample_posterior_predictive(draws, model, **UNCOMPILED).posterior_predictive
    is_kept = np.allclose(np.log(found["y"].mean("obs")), 6, atol=0.3)
    assert is_kept != any("second variable" in str(x.message) for x in said)


def test_set_data_keeps_the_counts_that_it_has_and_refuses_bad_ones():
    model = (reg := poisson()).to_pymc()
    with pytest.warns(problems.FitWarning, match="Rows 1 have no count"):
        reg.set_data(DATA[:3].assign(y=[1, np.nan, 3]), model)
    assert model["data_counts"].get_value()[[0, 2]].tolist() == [1, 3]
    with pytest.raises(ValueError, match="Counts"):
        reg.set_data(DATA[:3].assign(y=[1, 2.5, 3]), model)
    with pytest.raises(ValueError, match="not in that model"):
        reg.set_data(DATA[:3], pm.Model())


def test_a_regression_that_was_not_added_does_not_take_anothers_variables():
    first, second = poisson(), poisson(data=DATA.assign(y=10 * DATA.y))
    second.to_pymc()
    draws = one_draw(second.to_pymc(first.to_pymc(pm.Model()), name="b"))
    assert second.posterior_predict(draws, which="mean").mean() > 5 * DATA.y.mean()
    with pytest.raises(ValueError, match="has not been added"):
        (rebuilt := poisson(data=DATA.assign(y=10 * DATA.y))).posterior_predict(draws)
    rebuilt.to_pymc(pm.Model(), name="b")
    assert rebuilt.posterior_predict(draws, which="mean").mean() > 5 * DATA.y.mean()


def test_a_function_cannot_give_an_sd_negative_values():
    priors = {"sd": lambda name, dims: pm.Normal(name, dims=dims)}
    with pytest.raises(ValueError, match="must not allow negative"):
        poisson("y ~ (1|g)", priors=priors).to_pymc()


def test_a_stored_model_asks_for_a_column_that_it_needs_to_tell_nesting():
    data = DATA.assign(region=DATA.g % 2)
    draws = one_draw((reg := poisson("y ~ x + (1|g)", data)).to_pymc())
    expected = reg.compute_log_likelihood(draws, "region").log_likelihood["y"]
    with pytest.raises(ValueError, match="keeps only the columns"):
        (stored := pickle.loads(pickle.dumps(reg))).compute_log_likelihood(draws, "region", data)
    found = stored.update(data=data).compute_log_likelihood(draws, "region", data)
    assert_allclose(found.log_likelihood["y"], expected)


def test_a_column_named_intercept_is_a_covariate():
    values = np.linspace(0.5, 2, 8)
    counts = np.array([0, 1, 3, 1, 2, 5, 4, 6])
    data = {"y": counts, "Intercept": values}
    model = CMPRegression("y ~ 0 + Intercept", data, family="Poisson").to_pymc()
    got = pm.logp(model["y"], counts).eval({model["beta"]: [0.7]}, mode=PYTHON)
    assert_allclose(got, stats.poisson.logpmf(counts, np.exp(0.7 * values)))

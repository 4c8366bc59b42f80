"""The paper's models in plain PyMC, and the rest of PyMC's workflow."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from formulaic import model_matrix

from pymc_cmp import CMPmean, CMPmu, Hurdle, ZeroInflated, stats
from tests.data import FITS, load

pytestmark = pytest.mark.filterwarnings("ignore:`find_MAP` will", "error:.*object mode")
slow = pytest.mark.slow

PAPER = {
    "cotton": (1.5817, -208.398),
    "soybean": (-0.7821, -325.233),
    "nitrofen": (0.047, -144.064),
}
QUIET = {"progressbar": False, "random_seed": 1}


def paper_model(name, flat):
    fits = [f for f in FITS if (f["file"], f["family"]) == (f"{name}.txt", "CMPmu")]
    fit = [f for f in fits if f["dispersion"] == "~ 1"][-1]
    data = load(fit["file"])
    if name == "nitrofen" and not flat:
        # Raw powers of the dose are so collinear that one chain in five of PyMC's NUTS diverges
        # 1% of the time, with any implementation of the likelihood. This is the same cubic.
        data["dose"] -= data["dose"].mean()
    y, x = model_matrix(fit["formula"], data)
    with pm.Model() as model:
        shape = x.shape[1]
        beta = pm.Flat("beta", shape=shape) if flat else pm.Normal("beta", 0, 10, shape=shape)
        phi = pm.Flat("phi") if flat else pm.Normal("phi", 0, 10)
        CMPmu("y", pt.exp(pt.dot(x.to_numpy(float), beta)), phi, observed=y.iloc[:, 0])
    return model, fit, [*x.columns, "phi"]


@slow
@pytest.mark.parametrize("name", PAPER)
def test_find_map_reproduces_the_paper(name):
    model, fit, names = paper_model(name, flat=True)
    point = pm.find_MAP(model=model, progressbar=False)
    assert point["phi"] == pytest.approx(PAPER[name][0], abs=6e-4)
    assert model.compile_logp()(point) == pytest.approx(PAPER[name][1], abs=6e-4)
    hessian = pm.find_hessian(point, model=model, negate_output=False)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(errors, [fit["bse"][name] for name in names], rtol=1e-3)


@slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.parametrize("name", PAPER)
def test_nuts_from_the_default_start(name, sampler):
    model, fit, _ = paper_model(name, flat=False)
    with model:
        idata = pm.sample(chains=4, cores=2, nuts_sampler=sampler, **QUIET)
        pm.compute_log_likelihood(idata, progressbar=False)
        replicated = pm.sample_posterior_predictive(idata, **QUIET).posterior_predictive["y"]
    rhat = az.rhat(idata)
    assert max(float(rhat[variable].max()) for variable in ("beta", "phi")) <= 1.01
    assert idata.sample_stats["diverging"].mean() < 0.005
    assert abs(idata.posterior["phi"].mean() - fit["params"]["phi"]) < 1.5 * fit["bse"]["phi"]
    assert replicated.mean() == pytest.approx(idata.observed_data["y"].mean().item(), rel=0.01)
    loo = az.loo(idata)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(fit["llf"] - len(fit["params"]), abs=4)  # as AIC would have it


MU, PHI = 6.0, 0.8


def counts(n=300):
    return stats.cmpmean.rvs(MU, PHI, size=n, random_state=np.random.default_rng(5))


def priors():
    return pm.LogNormal("mu", 2, 0.5), pm.Normal("phi", 0.5, 0.5)


def assert_recovers(idata):
    assert idata.posterior["mu"].mean() == pytest.approx(MU, abs=0.3)
    assert idata.posterior["phi"].mean() == pytest.approx(PHI, abs=0.25)


@slow
def test_wrapped_likelihoods_sample_under_nuts():
    y = counts().reshape(5, 60)
    kept = np.arange(60) % 3 > 0
    with pm.Model():
        dist, psi = CMPmu.dist(*priors()), pm.Beta("psi", 2, 2)
        pm.Truncated("t", dist, 4, 8, observed=y[0][(y[0] >= 4) & (y[0] <= 8)])
        pm.Censored("c", dist, 4, 8, observed=y[1].clip(4, 8))
        ZeroInflated("z", psi, dist, observed=y[2] * kept)
        Hurdle("h", psi, dist, observed=y[3] * kept)
        pm.Mixture("m", [psi, 1 - psi], [dist, pm.Poisson.dist(0.01)], observed=y[4] * kept)
        idata = pm.sample(300, tune=300, chains=1, nuts_sampler="pymc", **QUIET)
    assert idata.sample_stats["diverging"].sum() == 0
    assert "accepted" not in idata.sample_stats  # no variable fell back to Metropolis
    assert_recovers(idata)
    assert idata.posterior["psi"].mean() == pytest.approx(2 / 3, abs=0.05)


@slow
def test_numpyro():
    pytest.importorskip("numpyro")
    y = counts()
    with pm.Model():
        pm.Truncated("y", CMPmu.dist(*priors()), lower=3, observed=y[y >= 3])
        assert_recovers(pm.sample(200, tune=200, chains=1, nuts_sampler="numpyro", **QUIET))


@slow
def test_chains_under_spawn():
    with pm.Model():
        CMPmean("y", *priors(), observed=counts())
        options = {"chains": 2, "cores": 2, "mp_ctx": "spawn", "nuts_sampler": "pymc"}
        assert_recovers(pm.sample(200, tune=200, **options, **QUIET))


@slow
def test_imputation():
    y = counts().astype(float)
    y[:2] = np.nan
    with pm.Model():
        with pytest.warns(pm.exceptions.ImputationWarning):
            CMPmean("y", *priors(), observed=y)
        idata = pm.sample(1000, tune=300, chains=1, **QUIET)
    assert np.isnan(y[:2]).all()
    assert_recovers(idata)
    assert idata.posterior["y_unobserved"].mean() == pytest.approx(MU, abs=0.5)


@slow
def test_minibatch_advi():
    y = counts(5000)
    with pm.Model():
        CMPmu("y", *priors(), observed=pm.Minibatch(np.int32(y), batch_size=200), total_size=len(y))
        approximation = pm.fit(15_000, obj_optimizer=pm.adam(learning_rate=0.01), **QUIET)
        assert_recovers(approximation.sample(500, random_seed=1))


@slow
def test_smc():
    with pm.Model():
        CMPmean("y", *priors(), observed=counts())
        assert_recovers(pm.sample_smc(300, chains=1, cores=1, **QUIET))


@pytest.mark.usefixtures("no_compiler")
def test_do_observe_and_printing():
    with pm.Model() as model:
        mu, phi = priors()
        CMPmu("y", mu, phi, shape=2)
        Hurdle("h", 0.5, CMPmean.dist(mu, phi))
    fixed = pm.do(model, {"mu": 3.0, "phi": 0.0})
    observed = pm.observe(fixed, {"y": [0, 1], "h": 0})
    assert observed.compile_logp()({}) == pytest.approx(-6 + np.log(3) + np.log(0.5))
    assert "y ~ CMPmu(mu, phi)" in model.str_repr()
    assert "HurdleCMPmean" in pm.model_to_graphviz(model).source

"""Posteriors with zeros, bounds and rival families."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_cmp import CMPRegression, problems
from tests.backends import PYTHON
from tests.data import from_r
from tests.regression.families.brute_force import PMFS, modified
from tests.regression.optimize.test_zeros_and_bounds import low_counts
from tests.regression.variants import jacobian
from tests.sampling import QUIET, assert_clean

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
DATA = low_counts(200)


def test_the_names_and_the_default_priors():
    data = DATA.rename(columns={"y": "psi"})
    model = CMPRegression("psi ~ x", data, "~ 1", "NegativeBinomial", hurdle="~ flag").to_pymc()
    assert {x.name: model.named_vars_to_dims.get(x.name) for x in model.basic_RVs} == {
        "log_alpha": None,
        "beta": ("term",),
        "psi": ("zero_term",),
        "psi_observed": ("obs",),
    }
    psi, log_alpha = pm.draw([model["psi"], model["log_alpha"]], 2000, 1, mode=PYTHON)
    average = psi @ [1, data.flag.mean()]
    assert stats.kstest(average, stats.norm(0, 2.5).cdf).pvalue > 0.01
    assert stats.kstest(psi[:, 1], stats.norm(0, 1.25 / data.flag.std()).cdf).pvalue > 0.01
    assert stats.kstest(log_alpha, stats.norm(np.log(DATA.y.mean()) / 2, 3).cdf).pvalue > 0.01


def test_a_flat_psi_is_improper_only_under_inflation():
    CMPRegression("y ~ x", DATA, hurdle="~ flag", priors={"psi": "flat"}).to_pymc()
    with pytest.warns(problems.ImproperPosteriorWarning, match="psi goes to inf"):
        CMPRegression("y ~ x", DATA, zero_inflation="~ flag", priors={"psi": "flat"}).to_pymc()
    with pytest.warns(problems.ImproperPosteriorWarning, match="log_alpha goes to inf"):
        CMPRegression("y ~ x", DATA, family="NegativeBinomial", priors="flat").to_pymc()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["CMPmu", "CMP", "Poisson", "NegativeBinomial"])
@pytest.mark.parametrize(
    ("options", "query"),
    [
        ({"zero_inflation": "~ flag", "censored": (None, "cap")}, "y >= 0"),
        ({"hurdle": "~ 1", "truncated": (None, "cap")}, "y <= cap"),
        ({"truncated": ("flag", "cap")}, "flag <= y <= cap"),
    ],
)
def test_the_flat_mode_is_the_fit(family, options, query):
    data = low_counts(600).query(query).assign(y=lambda d: np.minimum(d.y, d.cap))
    data = data[(data.y > 0) | ("truncated" not in options) | ("hurdle" in options)]
    model = CMPRegression("y ~ x", data, family=family, weights="w", priors="flat", **options)
    fit = model.fit()
    found = model.find_map()
    np.testing.assert_allclose((found - fit.params) / fit.bse, 0, atol=1e-4)

    def log_likelihood(p):
        each, dispersion = [], p[2:3] if family != "Poisson" else []
        psi = p[2 + len(dispersion) :]
        for row in data.itertuples():
            bounds = {
                key: [end and getattr(row, end) for end in options[key]]
                for key in {"truncated", "censored"} & set(options)
            }
            logit = psi @ [1, row.flag][: len(psi)] if len(psi) else None
            plain = PMFS[family](p[0] + p[1] * row.x, *dispersion)
            each.append(modified(plain, logit, "hurdle" in options, **bounds)[int(row.y)])
        return data.w @ np.log(each)

    assert log_likelihood(found.to_numpy()) == pytest.approx(fit.llf, abs=1e-6)
    np.testing.assert_allclose(jacobian(log_likelihood, found) * fit.bse, 0, atol=1e-4)
    with warnings.catch_warnings(action="ignore", category=problems.ImproperPosteriorWarning):
        built = model.to_pymc()
    mode = {value.name: np.zeros(value.type.shape) for value in built.value_vars}
    logp = built.compile_logp(jacobian=False, mode=PYTHON)(mode)
    assert logp == pytest.approx(fit.llf, abs=1e-6)


@pytest.mark.slow
def test_posteriors_of_rival_families_can_be_compared():
    base = CMPRegression("art ~ fem + kid5 + ment", from_r("pscl/bioChemists"), family="Poisson")
    models = {
        "Poisson": base,
        "inflated": base.update(family="CMPmean", zero_inflation="~ ment"),
        "hurdle": base.update(family="NegativeBinomial", hurdle="~ ment"),
    }
    # The inflated model's psi has a long tail to the left, where ordinary steps can diverge.
    steps = {"inflated": {"target_accept": 0.99}}
    posteriors = {k: x.sample(chains=2, **steps.get(k, {}), **QUIET) for k, x in models.items()}
    for name, idata in posteriors.items():
        assert_clean(idata)
        fit = models[name].fit()
        beta = idata.posterior["beta"].mean(["chain", "draw"]).to_numpy()
        # The data say little of an inflated psi, so its prior moves beta too.
        assert (abs(beta - fit.params[:4]) < fit.bse[:4]).all()
        loo = az.loo(idata)
        assert -2 * (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(
            fit.aic, abs=15
        )
    assert az.compare(posteriors).index[-1] == "Poisson"

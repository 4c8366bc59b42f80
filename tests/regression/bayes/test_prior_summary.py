"""What the table says, against SciPy and against draws from the PyMC model's own priors."""

import numpy as np
import pymc as pm
import pytest

from pymc_cmp import CMPRegression
from tests.regression.bayes.test_priors import DATA, LOG_MEAN


def normal(text, **values):
    return eval(text, {"Normal": lambda mu, sigma: (mu, sigma), **values})


def test_the_defaults_are_in_the_units_of_the_columns():
    table = CMPRegression("total ~ conc", DATA).prior_summary()
    slope = 2.5 / (2 * DATA.conc.std(ddof=0))
    expected = [(LOG_MEAN, np.hypot(2.5, slope * DATA.conc.mean())), (0, slope), (0, 2)]
    assert table.index.tolist() == ["Intercept", "conc", "phi"]
    np.testing.assert_allclose([normal(text) for text in table["prior"]], expected, rtol=5e-3)
    assert set(table["source"]) == {"default"}


@pytest.mark.parametrize(
    "options",
    [
        {"family": "CMPmean", "zero_inflation": "~ 1"},
        {"family": "CMP", "exposure": np.full(50, 9.0)},
        {"family": "NegativeBinomial", "priors": {"g": pm.Laplace.dist(1, 2)}},
    ],
)
def test_each_default_is_what_the_model_draws(options):
    reg = CMPRegression("total ~ dose + I(dose^2) + g", DATA, **options)
    model, table = reg.to_pymc(), reg.prior_summary()
    beta, phi = pm.draw([model["beta"], model.free_RVs[-2]], 4000, 1, mode="FAST_COMPILE")
    given = {"nu": np.exp(phi), "b": beta[:, 3], "c": beta[:, 4]}
    for j, (text, source) in enumerate(table.to_numpy()[:5]):
        if source == "default":
            mean, sd = normal(text.replace("g[T.b]", "b").replace("g[T.c]", "c"), **given)
            standard = (beta[:, j] - mean) / sd
            assert [standard.mean(), standard.std()] == pytest.approx([0, 1], abs=0.06)


@pytest.mark.parametrize(
    ("prior", "written"),
    [
        ("flat", ["Flat()"] * 2),
        (pm.Normal.dist([1, 2], tau=4), ["Normal(mu=1, sigma=0.5)", "Normal(mu=2, sigma=0.5)"]),
        (pm.Exponential.dist(lam=4), ["Exponential(mu=0.25)"] * 2),
        (pm.StudentT.dist(3, mu=0, sigma=2), ["StudentT(nu=3, mu=0, sigma=2)"] * 2),
        (
            pm.Truncated.dist(pm.Laplace.dist(0, 2), upper=1),
            ["Truncated(dist=Laplace(mu=0, b=2), lower=-inf, upper=1)"] * 2,
        ),
        (pm.MvNormal.dist([0, 1], np.eye(2)), ["MvNormal(mu=[0, 1], cov=[[1, 0], [0, 1]])"] * 2),
    ],
)
def test_a_given_prior_is_written_with_its_parameters(prior, written):
    table = CMPRegression("total ~ g", DATA, priors={"g": prior}).prior_summary()
    assert table["prior"].tolist()[1:3] == written
    assert table["source"].tolist() == ["default", "given", "given", "default"]


def test_the_priors_of_groups():
    priors = {"sd[Intercept|g]": pm.HalfCauchy.dist(3), "corr": 4}
    table = CMPRegression("total ~ (1 + dose|g)", DATA, priors=priors).prior_summary()
    assert table.iloc[2:].reset_index().to_numpy().tolist() == [
        ["sd[Intercept|g]", "HalfCauchy(beta=3)", "given"],
        ["sd[dose|g]", f"HalfNormal(sigma={2.5 / 2 / DATA.dose.std(ddof=0):.3g})", "default"],
        ["corr[Intercept,dose|g]", "LKJ(eta=4)", "given"],
    ]
    tied = CMPRegression("total ~ (1|g)", DATA, family="CMP").prior_summary()
    assert tied.loc["sd[Intercept|g]", "prior"] == "HalfNormal(sigma=2.5 * nu)"

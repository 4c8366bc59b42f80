"""A summary, for a reader who has nothing else."""

import numpy as np
import pytest

from pymc_cmp import CMPRegression, problems
from tests.regression import variants
from tests.regression.support import SITES

pytestmark = pytest.mark.filterwarnings("error")


def line(summary, start):
    *_, found = (x for x in str(summary).splitlines() if x.startswith(f"{start}  "))
    return found.removeprefix(start).split()


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({"family": "CMPmean"}, {"phi": "nu", "Intercept": "Intercept (baseline mu)"}),
        ({"family": "CMP"}, {"Intercept": "Intercept (baseline lam)"}),
        ({"family": "NegativeBinomial"}, {"log_alpha": "alpha"}),
        (
            {"dispersion": "~ x", "hurdle": "~ 1"},
            {
                "phi[Intercept]": "nu[Intercept] (baseline)",
                "phi[x]": "nu[x] (ratio)",
                "psi": "odds of psi",
            },
        ),
    ],
)
def test_each_exponential_is_labelled_with_what_it_is(options, labels):
    fit = CMPRegression("y ~ x", variants.frame("hurdle" * ("hurdle" in options)), **options).fit()
    summary = fit.summary(exponentiate=True)
    for name, label in labels.items():
        assert float(line(summary, label)[0]) == pytest.approx(np.exp(fit.params[name]), abs=1e-4)
        assert label in summary._repr_html_()
    assert summary.coefficients.index.equals(fit.params.index)


def test_a_long_factor_is_folded():
    data = variants.frame().assign(unit=np.arange(150) % 50)
    fit = CMPRegression("y ~ C(unit) + x", data, family="Poisson").fit()
    summary = fit.summary()
    for shown in str(summary), summary._repr_html_():
        assert "C(unit)[T.3]" in shown
        assert "C(unit)[T.4]" not in shown
        assert "46 more of C(unit)" in shown
        assert "coefficients.to_string()" in shown
    assert float(line(summary, "x")[0]) == pytest.approx(fit.params["x"], abs=1e-4)
    assert "C(unit)[T.49]" in summary.coefficients.to_string()


@pytest.mark.parametrize(
    ("formula", "sd"),
    [
        ("y ~ site + (1 | site)", ("site", "sd(Intercept)")),
        ("y ~ site + (1 | trt)", ("trt", "sd(Intercept)")),
        ("y ~ x:site + (0 + x | site)", ("site", "sd(x)")),
    ],
)
def test_a_factor_that_is_fixed_and_random(formula, sd):
    model = CMPRegression(formula, SITES.assign(x=[1, 2, 3, 4] * 4), family="Poisson")
    for method in model.to_pymc, model.fit:
        with pytest.warns(problems.AliasWarning, match=f"'{sd[0]}' is both fixed and random"):
            found = method()
    assert found.variance_components().loc[sd, "ci_upper"] == np.inf
    assert "both fixed and random" in found.summary().notes[0]


def test_a_fixed_factor_may_hold_a_random_one():
    fit = CMPRegression("y ~ trt + (1 | site)", SITES, family="Poisson").fit()
    assert np.isfinite(fit.variance_components()["ci_upper"]).all()

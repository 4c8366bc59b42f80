"""The law of one posterior can fail: each of these faults breaks it."""

import numpy as np
import pytest

from pymc_cmp import CMPRegression
from pymc_cmp.regression import terms
from pymc_cmp.regression.bayes import bayesian_model, coordinates, dense, joint, model_data
from tests.laws import written_out
from tests.laws.posterior import there_is_one_posterior
from tests.regression.terms.fields import A, W, counts

pytestmark = pytest.mark.slow


def check(term, compiled=False, A=A, W=W, **options):
    data = counts("ar1(t)").assign(w=np.arange(90) % 3 + 1)
    model = CMPRegression(f"y ~ x + {term}", data, weights="w", **{"family": "Poisson"} | options)
    for seed in 0, 1:  # They take the two routes of pm.sample.
        there_is_one_posterior(model, np.random.default_rng(seed), compiled)


def plant(monkeypatch, owner, name, change):
    """Make a function return a change of its result."""
    function = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: change(function(*args)))


def test_it_holds_in_machine_code():
    check("ou(when) + (1 + x | g)", compiled=True, family="CMPmean")


@pytest.mark.parametrize(
    ("owner", "name", "change", "message"),
    [
        (coordinates.Bounds, "to_value", lambda x: (x[0], 0 * x[1]), r"sample\(\)"),
        (joint.Joint, "_predictor", lambda x: x + 0.01, r"sample\(\)"),
        (model_data, "arrays", lambda x: x | {"weights": x["weights"] ** 2}, "to_pymc"),
        (dense, "log_density", lambda x: 1.01 * x, "SciPy"),
        (bayesian_model.BayesianModel, "default_prior", lambda x: (x[0], 1.1 * x[1]), "Not equal"),
    ],
    ids=["Jacobian", "sampler", "weights", "effects", "prior"],
)
def test_a_planted_fault_is_found(monkeypatch, owner, name, change, message):
    plant(monkeypatch, owner, name, change)
    with pytest.raises(AssertionError, match=message):
        check("known(area, A)")


def test_a_kind_of_term_that_it_does_not_know_is_not_passed(monkeypatch):
    monkeypatch.delitem(written_out.COVARIANCES, terms.Known)
    with pytest.raises(AssertionError, match="covariance of Known"):
        check("known(area, A)")

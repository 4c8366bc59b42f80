"""The law of one posterior can fail: each of these faults breaks it."""

import numpy as np
import pytest

from pymc_cmp import CMPRegression
from pymc_cmp.regression import terms
from pymc_cmp.regression.bayes import BayesianModel, coordinates
from pymc_cmp.regression.bayes.model import data as model_data
from pymc_cmp.regression.bayes.model import effects as model_effects
from pymc_cmp.regression.bayes.priors import effects
from pymc_cmp.regression.bayes.samplers import target
from tests.laws import written_out
from tests.laws.posterior import there_is_one_posterior
from tests.regression.terms.fields import A, W, counts

pytestmark = pytest.mark.slow


def check(term, compiled=False, A=A, W=W, **options):
    data = counts("ar1(t)").assign(w=np.arange(90) % 3 + 1)
    model = CMPRegression(f"y ~ x + {term}", data, weights="w", **{"family": "Poisson"} | options)
    for seed in 0, 1:  # They take the two routes of pm.sample.
        there_is_one_posterior(model, np.random.default_rng(seed), compiled)


def plant(monkeypatch, owners, name, change):
    """Make a function return a change of its result, under each of its owners."""
    function = getattr(owners[0], name)
    for owner in owners:
        monkeypatch.setattr(owner, name, lambda *args: change(function(*args)))


def test_it_holds_in_machine_code():
    check("ou(when) + (1 + x | g)", compiled=True, family="CMPmean")


@pytest.mark.parametrize(
    ("owners", "name", "change", "message"),
    [
        ([coordinates.Bounds], "to_value", lambda x: x._replace(log_jacobian=0.0), r"sample\(\)"),
        ([target], "linear_predictor", lambda x: x + 0.01, r"sample\(\)"),
        ([model_data], "row_arrays", lambda x: x | {"weights": x["weights"] ** 2}, "to_pymc"),
        ([effects, model_effects], "dense_log_density", lambda x: 1.01 * x, "SciPy"),
        ([BayesianModel], "default_prior", lambda x: (x[0], 1.1 * x[1]), "Not equal"),
    ],
    ids=["Jacobian", "sampler", "weights", "effects", "prior"],
)
def test_a_planted_fault_is_found(monkeypatch, owners, name, change, message):
    plant(monkeypatch, owners, name, change)
    with pytest.raises(AssertionError, match=message):
        check("known(area, A)")


def test_a_kind_of_term_that_it_does_not_know_is_not_passed(monkeypatch):
    monkeypatch.delitem(written_out.COVARIANCES, terms.Known)
    with pytest.raises(AssertionError, match="covariance of Known"):
        check("known(area, A)")

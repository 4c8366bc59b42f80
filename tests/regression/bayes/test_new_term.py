"""A new kind of term has a fit and a posterior, though nothing else knows of it."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_cmp import CMPRegression
from pymc_cmp.regression import terms
from pymc_cmp.regression.formula import calls
from pymc_cmp.regression.terms.base import Hyperparameter, Precision
from pymc_cmp.regression.terms.field import Field
from tests.backends import PYTHON
from tests.regression.bayes.test_group_variants import DATA
from tests.sampling import QUIET, assert_same_posterior


@dataclass(frozen=True, eq=False)
class Independent(Field):
    """``iid(g)``, which is ``(1 | g)`` written as a field."""

    spelling = "iid"

    @classmethod
    def of(cls, call, inputs):
        levels, codes = inputs.code(call.label, call.columns)
        ones = np.ones((inputs.table.size, 1))
        return cls("mu", call.label, ones, ["Intercept"], levels, codes)

    @property
    def hyperparameters(self):
        return [Hyperparameter("sd", "sd")]

    def realise(self, theta, normals):
        return theta[0] * normals

    def precision(self, theta):
        """This is the default, but as a vector, which must serve too."""
        return Precision(np.ones(len(self.levels)))

    def effects_precision(self, theta):
        diagonal = np.ones(self.shape) / theta[0] ** 2
        return Precision(diagonal, log_det=np.log(diagonal).sum())


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    """Give it its syntax, and have it built in the place that ``known`` has among the kinds."""
    monkeypatch.setitem(calls.FIELDS, "iid", calls.FieldSyntax("iid(g)"))
    monkeypatch.setattr(terms.Known, "build", Independent.build)


def poisson(term):
    return CMPRegression(f"y ~ x + {term}", DATA, family="Poisson")


def test_it_fits_as_the_grouping_does():
    new, grouped = (poisson(term).fit() for term in ("iid(g)", "(1|g)"))
    assert_allclose(new.llf, grouped.llf)
    assert_allclose(new.predict(DATA[:5]), grouped.predict(DATA[:5]), rtol=1e-5)


def test_its_variable_has_its_density():
    model = poisson("iid(g)").to_pymc()
    effects = np.linspace(-1, 1, 12)[:, None]
    logp = pm.logp(model["effect_iid(g)"], effects).eval({model["sd"]: [0.7]}, mode=PYTHON)
    assert_allclose(logp, stats.norm.logpdf(effects, 0, 0.7).sum())


@pytest.mark.slow
def test_it_samples_as_the_grouping_does():
    new, grouped = (poisson(term).sample(**QUIET).posterior for term in ("iid(g)", "(1|g)"))
    assert_same_posterior(new["sd"][..., 0], grouped["sd"][..., 0])
    assert_same_posterior(new["effect_iid(g)"][..., 3, 0], grouped["effect_g"][..., 3, 0])

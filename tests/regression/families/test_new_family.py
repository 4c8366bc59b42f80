"""A family whose PyMC variable is not one of ours can still have extra zeros."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_cmp import CMPRegression
from pymc_cmp.regression.families import Family, Poisson
from tests.backends import PYTHON
from tests.regression.support import make_frame


@pytest.fixture(autouse=True)
def with_pymcs_own_poisson(monkeypatch):
    monkeypatch.setattr(Poisson, "unnamed_variable", Family.unnamed_variable)


def counts_with_zeros():
    return make_frame().assign(y=lambda d: d["y"] * (d.index % 3 > 0))


@pytest.mark.parametrize("option", ["zero_inflation", "hurdle"])
def test_the_density_of_its_zeros(option):
    data = counts_with_zeros()
    model = CMPRegression("y ~ 1", data, family="Poisson", **{option: "~ 1"}).to_pymc()
    log_p = pm.logp(model["y"], data["y"].to_numpy())
    got = log_p.eval({model["beta"]: [0.8], model["psi"]: 0.4}, mode=PYTHON)

    count = stats.poisson(np.exp(0.8))
    is_zero = data["y"].to_numpy() == 0
    p = count.pmf(data["y"])
    if option == "hurdle":
        p = np.where(is_zero, 0, p / count.sf(0))
    psi = special.expit(0.4)
    assert_allclose(got, np.log(psi * p + (1 - psi) * is_zero))


@pytest.mark.slow
@pytest.mark.parametrize("option", ["zero_inflation", "hurdle"])
def test_its_posterior_is_near_its_fit(option):
    model = CMPRegression("y ~ x", counts_with_zeros(), family="Poisson", **{option: "~ 1"})
    fit = model.fit()
    draws = model.sample(500, chains=2, cores=1, random_seed=1, progressbar=False).posterior["beta"]
    gaps = (draws.mean(["chain", "draw"]).to_numpy() - fit.params[:2]) / fit.bse[:2]
    assert np.abs(gaps).max() < 0.25

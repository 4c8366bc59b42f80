"""Posteriors that go wrong, and inputs on which sampling once failed."""

import warnings

import pymc as pm
import pytensor
import pytest
from pymc.distributions.shape_utils import change_dist_size

from pymc_cmp import CMPRegression, problems
from tests.backends import PYTHON
from tests.data import corpus_model
from tests.regression.support import make_frame
from tests.sampling import QUIET, assert_clean

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")


@pytest.mark.parametrize(
    ("family", "dispersion", "priors", "is_improper"),
    [
        ("CMPmean", "~ 1", "flat", True),
        ("CMPmean", "~ 1", {"phi": pm.Flat.dist()}, True),
        ("CMP", "~ x", "flat", True),
        ("CMPmean", "~ g", {"phi[Intercept]": pm.Normal.dist(), "phi[g]": "flat"}, True),
        ("CMPmean", "~ t", {"phi[Intercept]": pm.Normal.dist(), "phi[t]": "flat"}, True),
        ("CMPmean", "~ x", {"phi[Intercept]": pm.Normal.dist(), "phi[x]": "flat"}, False),
        ("CMPmean", "~ g", {"phi[g]": "flat"}, False),  # The average phi is held.
        ("CMPmean", "~ 1", {"phi": pm.HalfFlat.dist()}, False),
        ("CMPmean", "~ 1", {"beta": "flat"}, False),
        ("CMPmu", "~ 1", "flat", False),
    ],
)
def test_flat_priors(family, dispersion, priors, is_improper):
    model = CMPRegression("y ~ x", make_frame(), dispersion, family, priors=priors)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", problems.FitWarning)
        model.to_pymc()
    kinds = [w.category for w in caught if issubclass(w.category, problems.FitWarning)]
    assert kinds == [problems.ImproperPosteriorWarning] * is_improper


@pytest.mark.parametrize("name", ["beta", "phi"])
def test_coefficients_can_be_resized(name):
    priors = {"x": pm.Normal.dist(5, 0.1), "phi": pm.Normal.dist(5, 0.1)}
    variable = CMPRegression("y ~ x", make_frame(), priors=priors).to_pymc()[name]
    many = change_dist_size(change_dist_size(variable, (200,)), (3,), expand=True)
    draws = pm.draw(many, random_seed=1, mode=PYTHON)
    assert draws.shape == (3, 200, *variable.type.shape)
    last = draws.reshape(600, -1)[:, -1]
    assert (last.mean(), last.std()) == pytest.approx((5, 0.1), abs=0.015)
    together = pm.logp(many, draws).eval(mode=PYTHON)
    assert together[2, 7] == pytest.approx(pm.logp(variable, draws[2, 7]).eval(mode=PYTHON))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["CMPmu", "CMP"])
def test_float32(family):
    data = make_frame().assign(y=lambda d: d.y + 70_000 + 20 * (d.index % 37))
    with pytensor.config.change_flags(floatX="float32"):
        model = CMPRegression("y ~ x", data, family=family, priors={"x": pm.StudentT.dist(4)})
        idata = model.sample(300, tune=300, chains=1, **QUIET)
        mode = model.find_map()
    assert (idata.observed_data["y"] == data.y.to_numpy()).all()
    assert abs(idata.posterior["phi"].mean() - mode["phi"]) < 0.1


@pytest.mark.slow
def test_divergences_near_the_edge_are_explained():
    with pytest.warns(problems.EdgeWarning, match="CMPmean"):
        corpus_model("boot/breslow").update(family="CMPmu").sample(400, tune=400, chains=2, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pscl/bioChemists", "carData/Mroz", "lme4/grouseticks"])
def test_the_default_samples_low_counts(name):
    model = corpus_model(name)
    assert model.family == "CMPmean"
    assert_clean(model.sample(**QUIET))

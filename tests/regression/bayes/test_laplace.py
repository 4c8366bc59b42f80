"""sample(method="laplace"), against integrals on grids and against NUTS."""

import logging
import re
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.link.basic import JITLinker
from pytensor.link.c.basic import CLinker

from pymc_cmp import CMPRegression, _compat, problems
from pymc_cmp._messages import muted
from pymc_cmp.regression.bayes.nested import marginal
from pymc_cmp.regression.bayes.samplers import nuts
from tests.benchmarks import posteriors
from tests.data import reference_model
from tests.regression.bayes import integrals
from tests.regression.bayes.test_groups import DATA
from tests.regression.terms.fields import W, counts  # noqa: F401
from tests.sampling import QUIET, few_nodes, whatever_the_doubt, worst_errors

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
slow = pytest.mark.slow
LAPLACE = {"method": "laplace", "log_likelihood": False, **QUIET}
# The promise, in posterior sds.
WITHIN = 0.3


def test_a_skewed_posterior_without_effects_is_exact():
    y = [0, 0, 1, 0]
    drawn = integrals.model("y ~ 1", pd.DataFrame({"y": y})).sample(**LAPLACE).posterior
    assert integrals.poisson(y).errors(0, drawn["beta"]).max() < 0.06


def test_a_few_groups_match_the_integral():
    data = integrals.grouped_counts(8, 4, 1.0, 0.5)
    grid = integrals.poisson_with_groups(
        data, integrals.midpoints(0, 2.2, 100), integrals.midpoints(0, 2.5)
    )
    drawn = integrals.model("y ~ (1 | g)", data).sample(4000, **LAPLACE).posterior
    assert grid.errors(0, drawn["beta"]).max() < 0.15
    assert grid.errors(1, drawn["sd"]).max() < 0.15


@whatever_the_doubt()
@pytest.mark.slow
def test_the_tilt_mends_the_bias_that_many_effects_add_up_to(monkeypatch):
    data = integrals.grouped_counts(12_000, 2, 1.0, 0.5)
    grid = integrals.poisson_with_groups(
        data, integrals.midpoints(0.96, 1.04, 30), integrals.midpoints(0.46, 0.54, 30)
    )
    model = integrals.model("y ~ (1 | g)", data)
    assert grid.errors(1, model.sample(100, **LAPLACE).posterior["sd"])[1] < 0.15
    monkeypatch.setattr(marginal, "_LEAST_TILT", np.inf)
    untilted = model.sample(100, **LAPLACE).posterior
    error = grid.errors(1, untilted["sd"])[1]
    assert WITHIN < error < untilted.attrs["approximation_error"]


@pytest.mark.slow
def test_it_warns_where_each_effect_has_a_count_or_none():
    data = integrals.grouped_counts(1000, 1, -3.0, 2.0)
    grid = integrals.poisson_with_groups(
        data, integrals.midpoints(-4.5, -2), integrals.midpoints(1.2, 3.2)
    )
    model = integrals.model("y ~ (1 | g)", data)
    with pytest.warns(problems.FitWarning, match="in doubt.*NUTS"):
        idata = model.sample(**LAPLACE)
    assert grid.errors(1, idata.posterior["sd"]).max() > WITHIN
    post = model.posterior(idata)
    assert not post.converged
    assert "NUTS" in post.summary().notes[0]


def test_it_warns_of_a_coefficient_that_only_its_prior_bounds():
    data = DATA.assign(y=DATA["y"] * (DATA["h"] != "c"))
    with pytest.warns(problems.FitWarning, match="far from normal.*NUTS"):
        CMPRegression("y ~ h + (1 | g)", data, family="Poisson").sample(10, **LAPLACE)


def near_the_edge(seed, log_mean):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=120), "g": np.arange(120) // 4})
    mean = np.exp(log_mean + 0.3 * data["x"] + 0.5 * rng.normal(size=30)[data["g"]])
    y = rng.negative_binomial(12, 12 / (12 + mean))
    return CMPRegression("y ~ x + (1 | g)", data.assign(y=y), family="CMPmu")


def test_no_draw_is_past_the_edge():
    model = near_the_edge(2, 1.2)
    with few_nodes():
        post = model.posterior(model.sample(**LAPLACE))
    with muted(problems.ApproximationWarning):
        assert post.fittedvalues.notna().all()


@slow
def test_a_posterior_that_leans_on_the_edge_is_in_doubt():
    with pytest.warns(problems.FitWarning) as caught:
        near_the_edge(4, 0.3).sample(**LAPLACE)
    assert re.search("in doubt.*NUTS.*CMPmean", str(caught[0].message))


_BOUNDED = {"x": pm.TruncatedNormal.dist(0, 1, upper=0.25), "z": pm.StudentT.dist(3, sigma=0.05)}
_MODELS = {
    "a formula for phi": lambda: reference_model("broods"),
    "the canonical form": lambda: reference_model("seizures", family="CMP"),
    "bounded and heavy priors": lambda: CMPRegression("y ~ x + z + (1|g)", DATA, priors=_BOUNDED),
    "normal and flat priors": lambda: CMPRegression(
        "y ~ x * h + (1|g)", DATA, priors={"x": pm.Normal.dist(0, 0.05), "h": "flat"}
    ),
    "a map, in constraints": lambda: CMPRegression(
        "y ~ x + bym2(area, W)", counts("bym2(area, W)"), family="Poisson"
    ),
}


@slow
@pytest.mark.parametrize("name", _MODELS)
def test_it_matches_nuts_in_the_same_layout(name):
    model = _MODELS[name]()
    exact = model.sample(2500, **QUIET)
    approximate = model.sample(2500, method="laplace", **QUIET)
    errors = worst_errors(exact, approximate)
    assert max(errors.values()) < WITHIN, errors
    for group, expected in _compat.groups(exact).items():
        if group != "sample_stats":
            got = _compat.groups(approximate)[group]
            assert got.data_vars.keys() == expected.data_vars.keys()
            for variable, values in expected.items():
                assert got[variable].dims == values.dims
                assert got[variable].coords.equals(values.coords)


@pytest.fixture(scope="module")
def grouped():
    return CMPRegression("y ~ x + (1 | g)", DATA, priors={"sd": pm.Exponential.dist(1)})


def test_the_draws_are_independent_and_say_that_they_are_approximate(grouped, tmp_path):
    idata = grouped.sample(500, method="laplace", **QUIET)
    assert min(float(ess.min()) for ess in az.ess(idata).data_vars.values()) > 1400
    idata.to_netcdf(tmp_path / "draws.nc")
    stored = az.from_netcdf(tmp_path / "draws.nc")
    assert "approximate" in stored.posterior.attrs["approximation"]
    text = str(grouped.posterior(stored).summary())
    assert "approximate posterior" in text
    assert f"{stored.posterior.attrs['approximation_error']:.2f} posterior sds" in text
    assert "r_hat" not in text
    assert "R-hat" not in text


def test_a_seed_repeats_its_draws_and_no_graph_becomes_machine_code(grouped):
    refusal = mock.Mock(side_effect=AssertionError("A graph was compiled."))
    with (
        few_nodes(),
        mock.patch.object(JITLinker, "make_all", refusal),
        mock.patch.object(CLinker, "make_thunk", refusal),
    ):
        first, again, other = (
            grouped.sample(5, chains=3, prior=True, **LAPLACE | {"random_seed": seed}).posterior
            for seed in (1, 1, np.random.RandomState(2))
        )
    assert first["effect_g"].shape == (3, 5, 9, 1)
    assert first["effect_g"].equals(again["effect_g"])
    assert not first["effect_g"].equals(other["effect_g"])


def test_what_it_cannot_take_is_refused_by_naming_nuts(grouped):
    shrunk = grouped.update(priors={"x": lambda name, dims: pm.Normal(name, dims=dims)})
    with pytest.raises(ValueError, match=r"a function.*NUTS"):
        shrunk.sample(**LAPLACE)
    with pytest.raises(TypeError, match=r"does not take 'tune'.*NUTS"):
        grouped.sample(tune=10, **LAPLACE)
    with pytest.raises(ValueError, match="chains"):
        grouped.sample(chains=0, **LAPLACE)
    with pytest.raises(ValueError, match="'laplace'"):
        grouped.sample(method="Laplace")


def test_a_slow_run_of_nuts_names_the_other_method(grouped, caplog):
    with mock.patch.object(nuts, "sample", side_effect=KeyboardInterrupt):
        for model, is_named in [(grouped, False), (posteriors.series(), True)]:
            with caplog.at_level(logging.WARNING), pytest.raises(KeyboardInterrupt):
                model.sample()
            assert ("method='laplace'" in caplog.text) == is_named

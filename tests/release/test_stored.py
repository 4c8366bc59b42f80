"""Whatever a release stored opens whole, gives the same numbers, and still works.

A pickle belongs to its versions of pandas and PyTensor, so the released code writes them here.
"""

import functools
import pickle

import arviz as az
import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

from pymc_cmp import plots
from pymc_cmp.problems import FamilyChoiceWarning
from tests.release import compare, released, sampling, uses, write
from tests.release.compare import assert_same

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
CATALOGUES = {commit: write.catalogue(commit) for commit in released.CATALOGUES}
FIRST, SECOND = CATALOGUES


@pytest.fixture(scope="session")
def results(store):
    return functools.cache(lambda commit: pickle.loads((store(commit) / "results").read_bytes()))


@pytest.fixture
def load(store):
    def load(commit, name, writer=cloudpickle):
        return pickle.loads(write.path(store(commit), name, writer).read_bytes())

    yield load
    plt.close("all")


def draws(folder, name):
    return az.from_netcdf(folder / f"posterior, {name}.nc")


def each(names):
    """Run a test for each release, and each of the names that a function finds in its catalogue."""
    cases = [(commit, name) for commit, found in CATALOGUES.items() for name in names(found)]
    return pytest.mark.parametrize(("commit", "name"), cases)


@each(lambda catalogue: catalogue.OBJECTS)
def test_gives_the_same_numbers_and_can_be_stored_again(load, results, commit, name):
    use, expected = CATALOGUES[commit].OBJECTS[name][1], results(commit)[name]
    first, *others = write.writers(name)
    with uses.backend(name):
        again = pickle.loads(first.dumps(load(commit, name, first)))
        assert_same(compare.with_searches(use(again)), expected, f"{name}, stored again")
        for writer in others:
            found = use(load(commit, name, writer))
            assert_same(*map(compare.without_searches, (found, expected)), name)


def assert_drawn(ax):
    assert ax.has_data()
    assert np.isfinite(ax.dataLim.get_points()).all()


@each(lambda catalogue: catalogue.PLOTTED)
def test_fits_plot(load, commit, name):
    fit = load(commit, name)
    assert_drawn(plots.fitted(fit, x="x"))
    for plot in (plots.rootogram, plots.residuals, plots.pit, plots.dispersion):
        assert_drawn(plot(fit))


@pytest.mark.parametrize("commit", CATALOGUES)
def test_studies_plot(load, commit):
    study = load(commit, "study, dispersion")
    for plot in (
        study.plot_scenarios,
        study.plot_bias,
        study.plot_coverage,
        study.plot_correlation,
    ):
        assert any(ax.has_data() for ax in plot().axes)


@each(lambda catalogue: catalogue.SAMPLED)
def test_a_posterior_in_netcdf_serves_a_stored_model_and_a_new_one(
    store, load, results, commit, name
):
    catalogue, idata, key = CATALOGUES[commit], draws(store(commit), name), f"posterior, {name}"
    stored = load(commit, f"fit, {name}").model
    with uses.backend(name):
        for model in (stored, catalogue.REGRESSIONS[name]()):
            assert_same(catalogue.OBJECTS[key][1]((model, idata)), results(commit)[key], name)
    assert_drawn(plots.fitted(stored, idata, x="x"))
    assert_drawn(plots.pit(stored, idata))


@each(lambda catalogue: catalogue.SAMPLED)
def test_models_sample_under_the_same_names_and_priors(store, load, results, commit, name):
    model, old = load(commit, f"fit, {name}").model, draws(store(commit), name)
    with uses.backend(name):
        idata = sampling.sample(model)
        today = uses.log_prior(model, old)
    assert uses.layout(idata) == results(commit)[f"posterior, {name}"]["layout"]
    assert all(np.isfinite(x).all() for x in idata.log_likelihood.data_vars.values())
    assert_same(today, results(commit)[f"log prior, {name}"], name)


@pytest.mark.parametrize(
    ("commit", "name"),
    [(FIRST, "latent counts"), (FIRST, "to_pymc, gaps"), (SECOND, "to_pymc, censored CMPmean")],
)
def test_pymc_models_sample_and_predict(load, commit, name):
    with uses.backend(name), load(commit, f"PyMC, {name}") as model:
        idata = pm.sample(**sampling.SHORT_RUN, nuts={"max_treedepth": 1, "early_max_treedepth": 1})
        counts = pm.sample_posterior_predictive(idata, progressbar=False).posterior_predictive
    assert {rv.name for rv in model.free_RVs} <= set(idata.posterior.data_vars)
    assert all((counts[rv.name] >= 0).all() for rv in model.observed_RVs)


@pytest.mark.parametrize(("commit", "name"), [(FIRST, "gaps"), (SECOND, "former default")])
def test_what_was_stored_keeps_a_family_that_is_no_longer_the_default(store, load, commit, name):
    assert CATALOGUES[commit].REGRESSIONS[name]().family == "CMPmean"
    assert draws(store(commit), name).posterior.attrs["family"] == "CMPmu"
    model = load(commit, f"model, {name}")
    assert model.family == model.fit().family == "CMPmu"


def test_an_update_changes_a_stored_family_only_with_a_warning(load):
    assert load(FIRST, "model, gaps").update(". ~ . - g").family == "CMPmu"
    # As in its own release, a default model's update is a new default model.
    smaller = load(SECOND, "model, former default").update(". ~ . - g")
    with pytest.warns(FamilyChoiceWarning):
        assert smaller.family == "CMPmean"

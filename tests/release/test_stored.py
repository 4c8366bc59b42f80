"""Whatever a release stored opens whole, gives the same numbers, and still works.

A pickle belongs to its versions of pandas and PyTensor, so the released code writes them here.
"""

import fnmatch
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
from tests.release import compare, excusing, pymc_models, released, sampling, uses, write
from tests.release.compare import assert_same
from tests.release.corrections import EXCEPTIONS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
CATALOGUES = {commit: write.catalogue(commit) for commit in released.CATALOGUES}
FIRST, SECOND, THIRD = CATALOGUES


@pytest.fixture(scope="session")
def results(store):
    return functools.cache(lambda commit: pickle.loads((store(commit) / "results").read_bytes()))


@pytest.fixture(scope="session")
def load(store):
    def load(commit, name, writer=cloudpickle):
        return pickle.loads(write.path(store(commit), name, writer).read_bytes())

    return load


@pytest.fixture(scope="session")
def today(load):
    """What an object's use gives today, after it has been opened, stored again and opened again."""

    @functools.cache
    def today(commit, name):
        use = CATALOGUES[commit].OBJECTS[name][1]
        with uses.backend(name):
            again = pickle.loads(cloudpickle.dumps(load(commit, name)))
            return compare.with_searches(use(again))

    return today


@pytest.fixture(scope="session")
def assert_as_released(load, results):
    """Compare some results of an object with the release's, but for the listed corrections."""

    def assert_as_released(new, commit, name, has_searches=True):
        old = results(commit)[name]
        if not has_searches:
            new = compare.without_searches(new)
            old = compare.without_searches(old)
        expected = excusing.corrected(name, new, old, EXCEPTIONS, lambda: load(commit, name))
        assert_same(new, expected, f"{name}: ")

    return assert_as_released


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def draws(folder, name):
    return az.from_netcdf(folder / f"posterior, {name}.nc")


def each(names):
    """Run a test for each release, and each of the names that a function finds in its catalogue."""
    cases = [(commit, name) for commit, found in CATALOGUES.items() for name in names(found)]
    return pytest.mark.parametrize(("commit", "name"), cases)


@each(lambda catalogue: catalogue.OBJECTS)
def test_gives_the_same_numbers_and_can_be_stored_again(
    load, today, assert_as_released, commit, name
):
    use = CATALOGUES[commit].OBJECTS[name][1]
    with uses.backend(name):
        assert_as_released(today(commit, name), commit, name)
        if pickle in write.writers(name):
            assert_as_released(use(load(commit, name, pickle)), commit, name, has_searches=False)


def test_every_exception_is_still_needed(today, results):
    def results_of(commit, name):
        return today(commit, name), results(commit)[name]

    names = [(commit, name) for commit in CATALOGUES for name in CATALOGUES[commit].OBJECTS]
    posteriors = [name for _, name in names if name.startswith("posterior")]
    idle = {}
    for entry in EXCEPTIONS:
        assert entry.reason
        if isinstance(entry, excusing.Correction):
            parts = excusing.idle_parts(entry, names, results_of)
        else:  # Each posterior that it names must be refused, in the test of that posterior.
            parts = [
                pattern for pattern in entry.objects if not fnmatch.filter(posteriors, pattern)
            ]
        if parts:
            idle[entry.reason] = parts
    assert not idle, "These excuse no difference. Take them out of corrections.py."


def assert_drawn(ax):
    assert ax.has_data()
    assert np.isfinite(ax.dataLim.get_points()).all()


@each(lambda catalogue: catalogue.PLOTTED)
def test_fits_plot(load, commit, name):
    fit = load(commit, name)
    assert_drawn(plots.fitted(fit, x="x"))
    for plot in (plots.rootogram, plots.residuals, plots.pit, plots.dispersion):
        assert_drawn(plot(fit))


@pytest.mark.parametrize("name", ["tensor", "ordered by", "ar1 of zoned_hour", "matern"])
def test_terms_plot(load, name):
    assert any(ax.has_data() for ax in plots.terms(load(THIRD, f"fit, {name}")).axes)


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
    store, load, assert_as_released, commit, name
):
    key = f"posterior, {name}"
    use = CATALOGUES[commit].OBJECTS[key][1]
    build = CATALOGUES[commit].REGRESSIONS[name]
    stored = load(commit, f"fit, {name}").model
    idata = draws(store(commit), name)
    with uses.backend(name):
        assert_as_released(use((stored, idata)), commit, key)
        afresh = excusing.read_afresh(key, use, build, stored, idata, EXCEPTIONS)
        assert_as_released(afresh, commit, key)


@each(lambda catalogue: catalogue.SAMPLED_AGAIN)
def test_posteriors_plot(store, load, commit, name):
    stored = load(commit, f"fit, {name}").model
    idata = draws(store(commit), name)
    assert_drawn(plots.fitted(stored, idata, x="x"))
    assert_drawn(plots.pit(stored, idata))


@each(lambda catalogue: catalogue.SAMPLED_AGAIN)
def test_models_sample_under_the_same_names_and_priors(store, load, results, commit, name):
    model, old = load(commit, f"fit, {name}").model, draws(store(commit), name)
    with uses.backend(name):
        idata = sampling.sample(model)
        today = uses.log_prior(model, old)
    assert uses.layout(idata) == results(commit)[f"posterior, {name}"]["layout"]
    assert all(np.isfinite(x).all() for x in idata.log_likelihood.data_vars.values())
    assert_same(today, results(commit)[f"log prior, {name}"], name)


@each(lambda catalogue: [name for name in catalogue.OBJECTS if name.startswith("PyMC, to_pymc")])
def test_the_coordinates_of_a_pymc_model_have_their_own_jacobian(load, commit, name):
    """Whichever they are, a sampler then draws from the density that was compared."""
    with uses.backend(name):
        added, by_differences = pymc_models.jacobians(load(commit, name))
    assert added == pytest.approx(by_differences, abs=1e-5)


@pytest.mark.parametrize(
    ("commit", "name"),
    [
        (FIRST, "latent counts"),
        (FIRST, "to_pymc, gaps"),
        (SECOND, "to_pymc, censored CMPmean"),
        (THIRD, "to_pymc, smooth and series"),
    ],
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

"""Whatever the release stored opens whole, gives the same numbers, and still works.

A pickle belongs to its versions of pandas and PyTensor, so the released code writes them here.
"""

import hashlib
import importlib.metadata
import os
import pickle
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_cmp import plots
from tests.release import catalogue, released, uses
from tests.release.catalogue import OBJECTS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
HERE = Path(__file__).parent
# The kernel's tolerance for a moment; and how far two searches for one maximum may end apart.
COMPUTED, SEARCHED = {"rtol": 1e-9, "atol": 1e-12}, {"rtol": 1e-5, "atol": 1e-6}


@pytest.fixture(scope="session")
def store(cache, released_code):
    """The folder that the release wrote. It is kept until the scripts or a library change."""
    libraries = sorted(f"{d.name} {d.version}" for d in importlib.metadata.distributions())
    scripts = [(HERE / name).read_text() for name in ["catalogue.py", "uses.py"]]
    key = hashlib.sha256(repr([sys.version, libraries, scripts]).encode()).hexdigest()[:12]
    return released.cached(cache / key, lambda to: released.run(released_code, "catalogue", to))


@pytest.fixture(scope="session")
def results(store):
    return pickle.loads((store / "results").read_bytes())


@pytest.fixture
def load(store):
    def load(name):
        with (store / f"{name}.pickle").open("rb") as stream:
            return pickle.load(stream)

    yield load
    plt.close("all")


def assert_same(found, expected, where, tolerance=COMPUTED):
    if isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key, value in expected.items():
            inner = SEARCHED if key == uses.SEARCHED else tolerance
            assert_same(found[key], value, f"{where}: {key}", inner)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, obj=where, **tolerance)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, obj=where, **tolerance)
    elif isinstance(expected, float | np.ndarray):
        assert np.shape(found) == np.shape(expected), where
        np.testing.assert_allclose(found, expected, err_msg=where, **tolerance)
    else:
        assert found == expected, where


def named(*prefixes):
    return [name for name in OBJECTS if name.startswith(prefixes)]


@pytest.mark.parametrize("name", OBJECTS)
def test_gives_the_same_numbers_and_can_be_stored_again(load, results, name):
    with uses.backend(name):
        thing, use = load(name), OBJECTS[name][1]
        again = pickle.loads(catalogue.dumps(name, thing))
        if use not in (uses.pymc_model, uses.mode):  # Slow; and the copy is made from the original.
            assert_same(use(thing), results[name], name)
        assert_same(use(again), results[name], f"{name}, stored again")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_opens_with_nothing_imported(store, load, tmp_path):
    # One of each kind: the order of imports is at stake, and not the contents.
    names = ["model, borrowed", "fit, priors", "Poisson, gaps", "quasi-Poisson, gaps", "study"]
    names += ["prediction", "summary", "likelihood ratio", "frozen cmp", "unfrozen cmpmean"]
    names += ["PyMC, CMPmu", "PyMC, to_pymc, CMP priors", "compiled function"]
    for name in names:
        (tmp_path / f"{name}.pickle").write_bytes(catalogue.dumps(name, load(name)))
    files = [folder / f"{name}.pickle" for folder in (store, tmp_path) for name in names]
    done = subprocess.run(
        [sys.executable, "-m", "tests.release.open_cold", *files],
        cwd=released.ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def assert_drawn(ax):
    assert ax.has_data()
    assert np.isfinite(ax.dataLim.get_points()).all()


@pytest.mark.parametrize("name", named("fit", "Poisson"))
def test_fits_plot(load, name):
    fit = load(name)
    assert_drawn(plots.fitted(fit, x="x"))
    for plot in (plots.rootogram, plots.residuals, plots.pit, plots.dispersion):
        assert_drawn(plot(fit))


@pytest.mark.parametrize("name", named("study"))
def test_studies_plot(load, name):
    study = load(name)
    for plot in (
        study.plot_scenarios,
        study.plot_bias,
        study.plot_coverage,
        study.plot_correlation,
    ):
        assert any(ax.has_data() for ax in plot().axes)


@pytest.mark.parametrize("name", catalogue.SAMPLED)
def test_a_posterior_in_netcdf_predicts_and_plots(store, load, results, name):
    model, idata = load(f"model, {name}"), az.from_netcdf(store / f"{name}.nc")
    assert_same(uses.posterior(model, idata), results[f"posterior, {name}"], name)
    assert_drawn(plots.fitted(model, idata, x="x"))
    assert_drawn(plots.pit(model, idata))


@pytest.mark.parametrize("name", catalogue.SAMPLED)
def test_models_sample_under_the_same_names_and_priors(store, load, results, name):
    model, old = load(f"fit, {name}").model, az.from_netcdf(store / f"{name}.nc")
    with uses.backend(name):
        idata = model.sample(**uses.SHORT_RUN)
        # The density of the old draws, less the Jacobian, which is the sampler's own affair.
        today, before = (
            pm.stats.compute_log_prior(old, model=m, extend_inferencedata=False, progressbar=False)
            for m in (model.to_pymc(), load(f"PyMC, to_pymc, {name}"))
        )
    assert uses.layout(idata) == results[f"posterior, {name}"]["layout"]
    assert np.isfinite(idata.sample_stats["lp"]).all()
    for variable in ("beta", "phi"):
        np.testing.assert_allclose(today[variable], before[variable], **COMPUTED)


@pytest.mark.parametrize("name", ["CMPmean", "latent counts", "to_pymc, CMP priors"])
def test_pymc_models_sample_and_predict(load, name):
    with uses.backend(name), load(f"PyMC, {name}") as model:
        idata = pm.sample(**uses.SHORT_RUN | {"draws": 3, "tune": 3})
        counts = pm.sample_posterior_predictive(idata, progressbar=False).posterior_predictive
    assert {rv.name for rv in model.free_RVs} <= set(idata.posterior.data_vars)
    assert all((counts[rv.name] >= 0).all() for rv in model.observed_RVs)

"""Runs of the sampler that are interrupted, share a process, or have unusual arguments."""

import _thread
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytest

from pymc_cmp import CMPRegression, check_edge, datasets, plots
from pymc_cmp._private import nutpie as internals
from pymc_cmp.regression import compare
from pymc_cmp.regression.bayes.samplers import nuts
from tests.laws.posterior import there_is_one_posterior
from tests.regression.terms.fields import counts
from tests.sampling import QUIET

pytestmark = pytest.mark.slow

FLEAS = datasets.load("nitrofen")
by_nutpie = pytest.mark.skipif(not internals.is_known(), reason="It needs nutpie.")


def regression():
    return CMPRegression("total ~ conc", FLEAS, family="Poisson")


def interrupting(first_chain, first_draw):
    """A callback that is Ctrl-C in each chain from one on. PyMC would go on to the next chain."""

    def callback(trace, draw):
        if draw.chain >= first_chain and draw.draw_idx >= first_draw:
            raise KeyboardInterrupt

    return callback


def assert_counted_rightly(reg, idata):
    sizes = idata.posterior.sizes
    for group in "posterior", "sample_stats", "log_likelihood", "log_prior":
        assert idata[group].sizes["chain"] == sizes["chain"]
        assert idata[group].sizes["draw"] == sizes["draw"]
    assert np.isfinite(idata.log_likelihood["total"]).all()
    summary = reg.summary(idata)
    assert summary.facts["Draws"].startswith(f"{sizes['chain'] * sizes['draw']:,}, in")


def test_pymc_is_interrupted():
    reg = regression()
    options = QUIET | {"tune": 20, "chains": 3}
    with pytest.warns(UserWarning, match="interrupted.*1 chain of 30"):
        idata = reg.sample(30, callback=interrupting(1, 5), **options)
    assert_counted_rightly(reg, idata)
    for keeps_warmup in False, True:
        with pytest.raises(RuntimeError, match="before any chain had finished its warm-up"):
            reg.sample(
                30, callback=interrupting(0, 5), discard_tuned_samples=not keeps_warmup, **options
            )


@pytest.fixture
def heeding_ctrl_c():
    """A shell starts its background jobs deaf to Ctrl-C, and there these runs would never end."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


def interrupt_nutpie(monkeypatch, after):
    """Press Ctrl-C once the first chain has made some draws, of which the warm-up's count too."""
    import nutpie

    is_pressed = threading.Event()

    def watch(chains):
        if chains[0].finished_draws > after and not is_pressed.is_set():
            is_pressed.set()
            _thread.interrupt_main()

    monkeypatch.setattr(nutpie, "sample", partial(nutpie.sample, progress_callback=watch))


@by_nutpie
def test_nutpie_is_interrupted_after_its_warm_up(monkeypatch, heeding_ctrl_c):
    interrupt_nutpie(monkeypatch, after=200)
    reg = regression()
    with pytest.warns(UserWarning, match="interrupted.*1 chain"):
        idata = reg.sample(10**7, tune=100, chains=3, **QUIET)
    assert_counted_rightly(reg, idata)


@by_nutpie
def test_nutpie_is_interrupted_in_its_warm_up(monkeypatch, heeding_ctrl_c):
    interrupt_nutpie(monkeypatch, after=0)
    with pytest.raises(RuntimeError, match="before any chain had finished its warm-up"):
        regression().sample(tune=10**7, chains=3, **QUIET)


def test_an_interrupted_second_run_leaves_the_first(monkeypatch):
    run = nuts._run

    def first_only(target, draws, options):
        if "target_accept" in options:
            raise nuts.Interrupted
        return run(target, draws, options)

    monkeypatch.setattr(nuts, "_run", first_only)
    monkeypatch.setattr(nuts, "_MOST_DIVERGENT", 0)
    with pytest.warns(UserWarning, match="The result is the first"):
        assert regression().sample(30, tune=50, **QUIET).posterior.sizes["draw"] == 30


def test_a_pymc_models_checks_leave_out_chains_of_nan():
    reg = CMPRegression("total ~ conc", FLEAS, family="CMPmu")
    idata = reg.sample(20, tune=50, **QUIET)
    first = idata.isel(chain=[0])
    for name in "beta", "phi":
        idata.posterior[name].values[1] = np.nan
    model = reg.to_pymc()
    with pytest.warns(UserWarning, match="Only 20 of the 40"):
        assert check_edge(idata, model).equals(check_edge(first, model))
    with pytest.warns(UserWarning, match="Only 20 of the 40"):
        plots.rootogram(model, idata)


def test_threads_leave_the_settings_and_the_draws_as_they_were():
    def work(job):
        reg = CMPRegression("total ~ poly(conc, 2)", FLEAS, family="Poisson")
        reg.find_map()
        reg.cross_validate(2)
        compare("total ~ conc", FLEAS, short=True)
        idata = reg.sample(20, tune=20, **QUIET)
        reg.summary(idata)
        return idata.posterior["beta"].to_numpy()

    def settings():
        names = "mode", "cxx", "floatX", "optdb__max_use_ratio", "traceback__limit"
        return [getattr(pytensor.config, name) for name in names], list(warnings.filters)

    alone = work(0)
    before = settings()
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(work, range(3)))
    assert settings() == before
    np.testing.assert_array_equal(together, [alone] * 3)


@pytest.mark.parametrize("options", [{}, {"nuts_sampler": "pymc"}])
def test_there_need_be_no_warm_up(options):
    idata = regression().sample(20, tune=0, **QUIET, **options)
    assert idata.posterior.sizes["draw"] == 20


def test_a_step_is_refused_with_a_remedy_that_works():
    reg = regression()
    with reg.to_pymc():
        step = pm.Metropolis()
        idata = pm.sample(20, tune=20, step=step, compute_convergence_checks=False, **QUIET)
    assert reg.summary(idata).facts["Draws"] == "40, in 2 chains"
    with pytest.raises(ValueError, match=r"with reg\.to_pymc\(\)"):
        reg.sample(step=step)


def test_a_mode_at_the_bound_of_a_prior_leaves_the_coordinates_usable():
    """All the gaps are even, so the likelihood is level at a rho of 0, where the prior ends."""
    data = counts("ar1(t)")[:60]
    data = data.assign(t=2 * data["t"], y=np.where(data["level"] % 2, 3, 15) + data.index % 3)
    priors = {"rho": pm.Beta.dist(2, 2)}
    reg = CMPRegression("y ~ x + ar1(t)", data, family="Poisson", priors=priors)
    there_is_one_posterior(reg, np.random.default_rng(0))


@by_nutpie
@pytest.mark.parametrize("keywords", [{}, {"compute_convergence_checks": False}])
def test_each_sampler_gives_the_statistics_that_pymcs_own_does(keywords):
    by_pymc, ours = (
        regression().sample(200, tune=200, **QUIET, **options).sample_stats
        for options in ({"nuts_sampler": "pymc"}, keywords)
    )
    assert set(by_pymc.data_vars) <= set(ours.data_vars)
    for name in "lp", "tree_depth", "acceptance_rate", "divergences", "reached_max_treedepth":
        assert float(ours[name].mean()) == pytest.approx(float(by_pymc[name].mean()), abs=0.6), name


@by_nutpie
def test_chains_that_have_not_mixed_are_logged(caplog):
    regression().sample(1000, **QUIET)
    assert "trouble" not in caplog.text
    regression().sample(100, tune=1, target_accept=0.01, **QUIET)
    assert "NUTS had trouble" in caplog.text

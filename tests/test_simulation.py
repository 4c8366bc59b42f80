import pickle
import subprocess
import sys

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from pymc_cmp import CMPRegression, simulation
from tests.cluster import on_dask

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
GROUPS = pd.DataFrame({"g": ["a", "b"] * 5, "t": np.linspace(1, 2, 10)})


def small(**options):
    settings = {"phi": [1.8, -1.0], "sizes": [30, 60], "replicates": 110, "random_seed": 1}
    return simulation.paper(**settings | options, progressbar=False)


def run(formula="~ g", covariates=GROUPS, beta=(2, 0.5), phi=0.5, **options):
    settings = {"replicates": 5, "random_seed": 1, "progressbar": False}
    return simulation.run(formula, covariates, beta, phi, **settings | options)


@pytest.fixture(scope="module")
def study():
    return small()


def test_a_replicate_is_the_public_fit_of_its_data(study):
    data = study.data(-1.0, 60, 105)
    assert "".join(data["x2"][:4]) == "abca"
    np.testing.assert_allclose(data["x1"], np.arange(60) / 59)
    fit = CMPRegression("simulated_count ~ x1 + x2", data, family="CMPmu").fit()
    np.testing.assert_allclose(study.params.loc[-1.0, 60, 105], fit.params)
    np.testing.assert_allclose(study.bse.loc[-1.0, 60, 105], fit.bse)
    assert not study.params.dropna().duplicated().any()


def test_tables_agree_with_fits_made_one_by_one():
    study = run(replicates=12, sizes=20)
    fits = [CMPRegression("simulated_count ~ g", study.data(0.5, 20, i)).fit() for i in range(12)]
    truth, params = np.array([2, 0.5, 0.5]), np.array([fit.params for fit in fits])
    limits = np.array([fit.conf_int(0.4) for fit in fits])
    table = study.summary(0.4).loc[0.5, 20]
    np.testing.assert_allclose(table["bias"], params.mean(axis=0) - truth)
    covered = (limits[..., 0] < truth) & (truth < limits[..., 1])
    np.testing.assert_allclose(table["coverage"], covered.mean(axis=0))
    table = study.correlations()
    np.testing.assert_allclose(table["empirical"], np.corrcoef(params.T)[2, :2])
    reported = np.mean([fit.corr_params()["phi"][:2] for fit in fits], axis=0)
    np.testing.assert_allclose(table["asymptotic"], reported)


def test_large_samples_match_poisson_theory():
    table = run("~ 1", beta=np.log(20), phi=0, sizes=400, replicates=400).summary()
    # The information is n mu for log mu, and about n / 2 for phi.
    errors = np.sqrt([1 / (400 * 20), 2 / 400])
    np.testing.assert_allclose(table["se"], errors, rtol=0.02)
    np.testing.assert_allclose(table["sd"], errors, rtol=0.12)
    assert (abs(table["coverage"] - 0.95) < norm.ppf(0.999) * np.sqrt(0.95 * 0.05 / 400)).all()


def test_any_design():
    study = run(
        "y ~ g + offset(log(t))",
        beta={"g[T.b]": -1, "Intercept": 1},
        phi=[[1, -1.5]],
        dispersion="~ g",
        family="CMPmean",
        sizes=2000,
    )
    np.testing.assert_allclose(study.params.mean(), [1, -1, 1, -1.5], atol=0.15)
    assert len(study.correlations().loc["1, -1.5", 2000]) == 4


def test_seeds(study):
    with joblib.parallel_config("threading"):
        pd.testing.assert_frame_equal(small(n_jobs=3).params, study.params)
    fewer = small(replicates=3, sizes=60).params
    pd.testing.assert_frame_equal(fewer, study.params.loc[fewer.index])
    assert not small(replicates=3, sizes=60, random_seed=2).params.equals(fewer)
    assert pickle.loads(pickle.dumps(study)).summary().equals(study.summary())


@pytest.mark.slow
def test_processes_give_the_same_study(study):
    pd.testing.assert_frame_equal(small(n_jobs=2).params, study.params)


@pytest.mark.slow
def test_a_dask_cluster_takes_over(study):
    with on_dask():
        result = small()
    pd.testing.assert_frame_equal(result.params, study.params)


def test_failures_are_counted(capsys):
    study = run(beta=[-1.5, 2], phi=0, family="CMPmean", replicates=30, progressbar=True)
    frames = [study.data(0.0, 10, i) for i in range(30)]
    empty = [(f.groupby("g", observed=True)["simulated_count"].sum() == 0).any() for f in frames]
    assert (study.status == "rejected").tolist() == empty
    failed = study.params.isna().all(axis=1).sum()
    assert 0 < sum(empty) <= failed < 30
    counts = study.counts().iloc[0]
    assert (counts.sum(), counts["converged"]) == (30, 30 - failed)
    assert (study.summary()["failed"] == failed).all()
    assert f"{failed} failed" in repr(study)
    assert f"{failed} failed" in capsys.readouterr().out
    assert f"{failed} failed" in study.plot_bias().axes[0].get_title()
    plt.close("all")


@pytest.mark.parametrize("beta", [(2, 0.5), (-30, 0)], ids=["ordinary", "all failed"])
def test_figures_keep_names_as_text(beta):
    frame = pd.DataFrame({"g": ["$", r"$\oops$"] * 10})
    study = run(covariates=frame, beta=beta, family="CMPmean")
    for plot in (study.plot_scenarios, study.plot_bias, study.plot_correlation):
        plot().canvas.draw()
    figure = study.plot_coverage()
    figure.canvas.draw()
    drawn = [line.get_ydata()[0] for line in figure.axes[0].lines[1:]]
    np.testing.assert_array_equal(drawn, study.summary()["coverage"])
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": [1]}, "one finite number for each of 'Intercept', 'g"),
        ({"beta": {"Intercept": 1, "g": 1}}, "but the terms are"),
        ({"phi": np.nan}, "finite"),
        ({"phi": -4}, "CMPmean"),
        ({"phi": [1, 1]}, "none twice"),
        ({"phi": []}, "at least one"),
        ({"sizes": 15}, "not a multiple"),
        ({"replicates": 0}, "positive whole number"),
        ({"covariates": lambda n: GROUPS}, "sizes="),
        ({"covariates": lambda n: GROUPS, "sizes": 20}, "must return 20 rows"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.slow
def test_the_multiprocessing_backend_gives_the_same_study():
    # In a process of its own, as that backend forks, which JAX's threads in this one do not allow.
    script = """
import joblib
from pymc_cmp import simulation
options = {"sizes": [50], "phi": 0.0, "replicates": 4, "random_seed": 1, "progressbar": False}
with joblib.parallel_config("multiprocessing", n_jobs=2):
    study = simulation.paper(**options)
print(study.params.equals(simulation.paper(**options).params))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "True"


def test_rival_families():
    options = {"formula": "~ x", "covariates": {"x": np.linspace(0, 1, 400)}, "beta": [2, 0.5]}
    options |= {"replicates": 5, "random_seed": 1, "progressbar": False}
    study = simulation.run(phi=1.0, family="NegativeBinomial", **options)
    assert study.params["log_alpha"].mean() == pytest.approx(1, abs=0.15)
    assert simulation.run(phi=0, family="Poisson", **options).params.shape == (5, 2)
    with pytest.raises(ValueError, match="no dispersion"):
        simulation.run(phi=1.0, family="Poisson", **options)

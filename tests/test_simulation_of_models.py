"""Studies of models with groups, smooths, series, fields, zeros and bounds."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_cmp import CMPRegression, problems, simulation

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FewClustersWarning")
ROWS = np.arange(120)
PLAN = pd.DataFrame(
    {
        "clinic": ROWS // 10,
        "trt": ROWS // 60,
        "t": ROWS % 10,
        "x": np.random.default_rng(0).uniform(0, 6, 120),
        "w": 1 + ROWS % 3,
        "cap": 6 + ROWS % 2,
    }
)
RING = {j: [(j - 1) % 12, (j + 1) % 12] for j in range(12)}
BY_CLINIC = {"cov_kwds": {"groups": "clinic"}}


def run(formula, plan=PLAN, beta=(1.5, 0.3), phi=0.5, replicates=3, **options):
    options = {"family": "CMPmean", "random_seed": 1, "progressbar": False} | options
    return simulation.run(formula, plan, beta, phi, replicates=replicates, **options)


def log_counts(formula, plan, draws=500, **options):
    """Return the logs of many data sets of huge counts, which are their predictors."""
    study = run(formula, plan, [14], 0, 1, family="Poisson", **options)
    [cell] = study._cells.values()
    return np.log([cell.scenario.draw(cell.seed, j).response for j in range(draws)]) - 14


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning")
@pytest.mark.parametrize(
    ("terms", "truth", "of_model", "of_fit"),
    [
        ("(1 | clinic)", {"sd": {"clinic": 0.3}}, {}, {"reml": True}),
        ("(1 | clinic)", {"sd": 0.3}, {}, {"quadrature": 5}),
        ("s(x, k=5)", {"curves": {"s(x)": np.sin}}, {}, {"cov_type": "CR2"} | BY_CLINIC),
        ("ar1(t | clinic)", {"sd": 0.3, "rho": {"ar1(t|clinic)": 0.6}}, {}, {"reml": True}),
        ("1", {"psi": [1, 0]}, {"hurdle": "~ x", "censored": (None, "cap")}, {"cov_type": "HC1"}),
        ("1", {}, {"truncated": (3, 9), "weights": "w"}, {"cov_type": "cluster"} | BY_CLINIC),
        ("1", {"sd": {"t": 0.3}}, {"absorb": "t"}, {"reml": True}),
    ],
)
def test_each_replicate_is_what_fit_gives(terms, truth, of_model, of_fit):
    study = run(f"~ trt + {terms}", **truth, **of_model, **of_fit)
    study = pickle.loads(pickle.dumps(study))
    if "weights" in of_model:
        of_model = of_model | {"weights": "simulated_weight"}
    limits = []
    for label in study.status.index:
        data = study.data(*label)
        assert len(data) >= len(PLAN)
        fit = CMPRegression(f"simulated_count ~ trt + {terms}", data, family="CMPmean", **of_model)
        fit = fit.fit(**of_fit)
        assert_allclose(study.params.loc[label], fit.params[study.params.columns], atol=1e-4)
        assert_allclose(study.bse.loc[label], fit.bse[study.params.columns], rtol=1e-3)
        limits.append(fit.pvalues["trt"])
    # Power turns at each fit's own p-value, so it has that fit's degrees of freedom.
    for rank, pvalue in enumerate(np.sort(limits)):
        powers = [
            study.summary(pvalue * x)["power"].xs("trt", level=2).item() for x in (0.97, 1.03)
        ]
        assert_allclose(powers, np.array([rank, rank + 1]) / 3)


@pytest.mark.slow
def test_effects_and_fields_have_the_covariance_that_was_asked_for():
    plan = pd.DataFrame({"g": [0] * 4 + [1] * 4, "t": [0, 1, 2, 4] * 2, "n": [0] * 4 + [3] * 4})
    same = np.equal.outer(*[plan.g.to_numpy()] * 2)
    gaps = np.abs(np.subtract.outer(*[plan.t.to_numpy()] * 2))
    columns = np.c_[np.ones(8), plan.t]
    distances = np.sqrt(3) * np.hypot(gaps, 3 * ~same) / 2
    cases = [
        ("(t | g)", {"sd": [0.3, 0.1], "corr": -0.5}, [[0.09, -0.015], [-0.015, 0.01]]),
        ("ar1(t | g)", {"sd": 0.3, "rho": -0.7}, 0.09 * same * (-0.7) ** gaps),
        ("ou(t)", {"sd": 0.3, "range": 3}, 0.09 * np.exp(-gaps / 3)),
        ("matern(t, n)", {"sd": 0.3, "range": 2}, 0.09 * (1 + distances) * np.exp(-distances)),
    ]
    for term, truth, expected in cases:
        if "corr" in truth:
            expected = same * (columns @ expected @ columns.T)
        assert_allclose(
            np.cov(log_counts(f"~ {term}", plan, 1500, **truth).T), expected, atol=0.012
        )
    on_map = log_counts("~ bym2(clinic, RING)", PLAN, sd=0.3, share=0.0)[:, ::10]
    assert_allclose(np.cov(on_map.T), 0.09 * np.eye(12), atol=0.02)


def test_a_curve_is_added_as_given_and_its_average_joins_the_intercept():
    curves = {"s(x, k=5)": lambda x: 1 + np.sin(x)}
    assert_allclose(
        log_counts("~ s(x, k=5)", PLAN, 1, curves=curves)[0], 1 + np.sin(PLAN.x), atol=5e-3
    )
    true = run("~ trt + s(x, k=5)", curves=curves).summary()["true"].droplevel([0, 1])
    assert true.to_dict() == pytest.approx(
        {"Intercept": 2.5 + np.sin(PLAN.x).mean(), "trt": 0.3, "phi": 0.5}
    )


@pytest.mark.slow
def test_the_power_of_a_cluster_trial_is_that_of_a_t_test_of_its_clinics():
    """A clinic's log mean is about normal, with the effect's variance plus 1 / its total."""
    study = run("~ trt + (1 | clinic)", beta=[4, 0.3], phi=0, replicates=400, sd=0.2, reml=True)
    row = study.summary().xs("trt", level=2).iloc[0]
    shift = 0.3 / np.sqrt((0.2**2 + 1 / 640) * 2 / 6)
    assert row["power"] == pytest.approx(stats.nct.sf(stats.t.isf(0.025, 10), 10, shift), abs=0.06)
    assert row["coverage"] == pytest.approx(0.95, abs=0.03)


@pytest.mark.slow
def test_workers_give_the_same_study():
    options = {"curves": np.sin, "sd": 0.3, "cov_type": "cluster"} | BY_CLINIC
    one, other = (run("~ trt + s(x) + (1 | clinic)", n_jobs=n, **options) for n in (1, 2))
    assert_allclose(one.bse, other.bse, rtol=1e-6)


def test_repeating_a_grouped_frame_does_not_add_clusters():
    with pytest.warns(problems.FitWarning, match="same levels of 'clinic'.*a function"):
        run("~ trt + (1 | clinic)", sd=0.3, sizes=[120, 240], replicates=1)


@pytest.mark.slow
def test_effects_that_pass_the_edge_are_announced():
    with pytest.warns(problems.EdgeWarning, match="past the edge"):
        run("~ trt + (1 | clinic)", phi=-1, sd=0.8, family="CMPmu", replicates=1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("(1 | clinic)", {}, r"needs a true value for 'clinic', as in sd=\{'clinic'"),
        ("(1 | clinic)", {"sd": {"clinc": 1}}, "Did you mean 'clinic'"),
        ("(1 | clinic)", {"sd": -1}, "must be 0 or more"),
        ("(1 | clinic)", {"sd": 1, "rho": 0.5}, "No term of this model takes rho="),
        ("(x | clinic)", {"sd": 1}, "one finite number for each of 'Intercept', 'x'"),
        ("(x | clinic)", {"sd": [1, 1], "corr": 1}, "positive definite"),
        ("(1 | clinic) + ar1(t)", {"sd": 1, "rho": 0}, "sd must be a dict"),
        ("ar1(t)", {"sd": 1, "rho": 1}, "between -1 and 1"),
        ("s(x)", {}, r"curves=\{'s\(x\)'"),
        ("s(x)", {"curves": lambda x: x[:3]}, "a finite number for each row"),
        ("1", {"hurdle": "~ 1"}, "Give both, or neither"),
        ("1", {"cov_type": "cluster"}, "Name the clusters"),
        ("1", {"rmel": True}, "Did you mean 'reml'"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(f"~ trt + {formula}", **options)

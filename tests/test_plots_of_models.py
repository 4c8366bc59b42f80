"""The checks of models built in PyMC or Bambi, against SciPy and against the regression's own."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

from pymc_cmp import CMP, CMPmean, CMPmu, CMPRegression, Hurdle, ZeroInflated, plots
from pymc_cmp.plots.model_counts import ModelCounts
from tests.regression.support import COUNTS, log_table
from tests.sampling import QUIET, as_idata
from tests.test_plots import CHECKS, new_axes, points

pytestmark = pytest.mark.filterwarnings("ignore:.*contains missing values")

Y = np.array([1, 2, 5, 3, 6, 1, 4, 2, 6, 3, 1, 2])
X = np.linspace(-1, 1, 12)
A = np.array([0.9, 1.3])
IDATA = as_idata({"a": [A]})
MU = np.exp(A[:, None] + 0.3 * X).reshape(-1, 1)
K = np.asarray(COUNTS)
POISSON, BINOMIAL = stats.poisson.pmf(K, MU), stats.binom.pmf(K, 9, MU / 9)
NEGATIVE = stats.nbinom.pmf(K, 4, 4 / (4 + MU))
COM = np.exp(log_table(MU[:, 0], 0.5))
CLASSICAL = special.softmax(K * np.log(MU) - 1.3 * special.gammaln(K + 1), axis=1)


def truncated_pmf(table, lower, upper=np.inf):
    table = table * ((lower <= K) & (upper >= K))
    return table / table.sum(axis=1, keepdims=True)


def censored_pmf(table, lower, upper):
    return table @ (K.clip(lower, upper)[:, None] == K)


def zeros(table):
    return 0.8 * table + 0.2 * (K == 0)


def com(mu):
    return CMPmu.dist(mu, 0.5)


def hand_built(kind, arguments, y=Y, **options):
    with pm.Model() as model:
        mu = pm.math.exp(pm.Normal("a") + 0.3 * pm.Data("x", X))
        kind("y", *arguments(mu), observed=y, **options)
    return model


def poisson(y=Y):
    return hand_built(pm.Poisson, lambda mu: [mu], y)


def drawn(ax):
    """Every number that a plot shows."""
    parts = [(bar.get_y(), bar.get_height()) for bars in ax.containers for bar in bars]
    parts += [line.get_ydata() for line in ax.lines] + [c.get_offsets() for c in ax.collections]
    parts += [path.vertices for c in ax.collections for path in c.get_paths()]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


def assert_same_plots(one, other, **options):
    for plot in CHECKS:
        own = options if plot in (plots.residuals, plots.dispersion) else {}
        found = [drawn(plot(*subject, ax=new_axes(), **own)) for subject in (one, other)]
        np.testing.assert_allclose(*found, rtol=1e-7, atol=1e-7)


def assert_distribution(counts, table, rows=slice(None), tolerance=1e-6):
    table, y = table.reshape(2, 12, -1)[:, rows], Y[rows]
    for lower, upper in [(0, 0), (2, 4), (0, y - 1), (y, y), (y + 1, np.inf)]:
        inside = (np.reshape(lower, (-1, 1)) <= K) & (np.reshape(upper, (-1, 1)) >= K)
        expected = (table * inside).sum(axis=-1).mean(axis=0)
        np.testing.assert_allclose(np.exp(counts.log_mass(lower, upper)), expected, atol=tolerance)
    np.testing.assert_allclose(counts.mean(), (table @ K).mean(axis=0), rtol=tolerance)
    return table


CASES = {
    "CMPmu": (CMPmu, lambda mu: [mu, 0.5], COM),
    "CMPmean": (CMPmean, lambda mu: [mu, 0.0], POISSON),
    "CMP": (CMP, lambda mu: [mu, 1.3], CLASSICAL),
    "zero-inflated": (ZeroInflated, lambda mu: [0.8, com(mu)], zeros(COM)),
    "hurdle": (Hurdle, lambda mu: [0.8, com(mu)], zeros(truncated_pmf(COM, 1))),
    "truncated": (pm.Truncated, lambda mu: [com(mu), 1, 7], truncated_pmf(COM, 1, 7)),
    "censored": (pm.Censored, lambda mu: [com(mu), 1, 6], censored_pmf(COM, 1, 6)),
    "truncated zeros": (
        pm.Truncated,
        lambda mu: [ZeroInflated.dist(0.8, com(mu)), None, 7],
        truncated_pmf(zeros(COM), 0, 7),
    ),
    "censored hurdle": (
        pm.Censored,
        lambda mu: [Hurdle.dist(0.8, com(mu)), None, 6],
        censored_pmf(zeros(truncated_pmf(COM, 1)), 0, 6),
    ),
    "Poisson": (pm.Poisson, lambda mu: [mu], POISSON),
    "negative binomial": (pm.NegativeBinomial, lambda mu: [mu, 4], NEGATIVE),
    "PyMC's zeros": (pm.ZeroInflatedNegativeBinomial, lambda mu: [0.8, mu, 4], zeros(NEGATIVE)),
    "PyMC's hurdle": (pm.HurdlePoisson, lambda mu: [0.8, mu], zeros(truncated_pmf(POISSON, 1))),
    "truncated Poisson": (
        pm.Truncated,
        lambda mu: [pm.Poisson.dist(mu), 1],
        truncated_pmf(POISSON, 1),
    ),
    "binomial": (pm.Binomial, lambda mu: [9, mu / 9], BINOMIAL),
    "geometric": (pm.Geometric, lambda mu: [1 / mu], stats.geom.pmf(K, 1 / MU)),
    "censored binomial": (
        pm.Censored,
        lambda mu: [pm.Binomial.dist(9, mu / 9), None, 6],
        censored_pmf(BINOMIAL, 0, 6),
    ),
    "mixture": (
        pm.Mixture,
        lambda mu: [[0.3, 0.7], [com(mu), pm.Poisson.dist(mu)]],
        0.3 * COM + 0.7 * POISSON,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_probabilities_and_moments_are_exact(case):
    *model, table = CASES[case]
    counts = ModelCounts(hand_built(*model), IDATA, None)
    table, found = assert_distribution(counts, table), counts.moments()
    gaps = K - (table @ K)[..., None]
    variance, fourth = ((table * gaps**k).sum(axis=-1) for k in (2, 4))
    np.testing.assert_allclose(found.variance, variance, rtol=1e-5)
    np.testing.assert_allclose(found.fourth + 3 * found.variance**2, fourth, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["CMPmu", "censored", "PyMC's zeros", "mixture"])
def test_missing_counts_are_left_out(case):
    *model, table = CASES[case]
    kept = np.arange(12) % 5 != 1
    model = hand_built(*model, np.where(kept, Y, np.nan))
    idata = as_idata({"a": [A], "y_unobserved": np.ones((1, 2, 3), int)})
    assert_distribution(ModelCounts(model, idata, "y"), table, kept)
    for x in ("x", X, X[kept]):
        found = points(plots.residuals(model, idata, x=x, ax=new_axes()))[0]
        np.testing.assert_allclose(found, X[kept])


def test_a_custom_distribution_is_simulated_only_without_a_logp():
    def custom(**parts):
        return hand_built(pm.CustomDist, lambda mu: [mu], dtype="int64", **parts)

    for parts in [
        {"logp": lambda y, mu: pm.logp(pm.Poisson.dist(mu), y)},
        {"dist": lambda mu, size: pm.Poisson.dist(mu, size=size)},
    ]:
        assert_distribution(ModelCounts(custom(**parts), IDATA, None), POISSON)
    counts = ModelCounts(custom(random=lambda mu, rng, size: rng.poisson(mu, size)), IDATA, None)
    assert_distribution(counts, POISSON, tolerance=0.04)  # Five standard errors.
    assert "simulation" in counts.title
    with pytest.raises(TypeError, match="sums to 1"):
        plots.pit(custom(logp=lambda y, mu: 0.0 * y - mu), IDATA)


@pytest.mark.parametrize(
    ("kind", "arguments", "dist"),
    [
        (pm.Poisson, lambda mu: [3.0], stats.poisson(3)),
        (pm.Binomial, lambda mu: [1000, 0.003], stats.binom(1000, 0.003)),
    ],
)
def test_a_far_outlier_has_its_exact_residual(kind, arguments, dist):
    model = hand_built(kind, arguments, np.r_[Y[:-1], 90])
    largest = points(plots.residuals(model, IDATA, ax=new_axes()))[1].max()
    assert stats.norm.isf(dist.sf(89)) < largest < stats.norm.isf(dist.sf(90))


def frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=60), "g": np.repeat(list("abcdef"), 10)})
    return data.assign(y=rng.poisson(np.exp(1 + 0.4 * data["x"])).clip(max=7))


@pytest.mark.slow
def test_a_regression_and_its_pymc_model_give_the_same_plots():
    reg = CMPRegression("y ~ x + (1|g)", frame(), hurdle="~ 1", censored=(None, 7))
    rng = np.random.default_rng(1)
    posterior = {
        "beta": rng.normal([1, 0.4], 0.1, (2, 300, 2)),
        "phi": rng.normal(0, 0.2, (2, 300)),
        "psi": rng.normal(2, 0.2, (2, 300)),
        "sd": np.ones((2, 300, 1)),
        "effect_g": rng.normal(0, 0.1, (2, 300, 6, 1)),
    }
    model = reg.to_pymc()
    dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items()}
    idata = as_idata(posterior, coords={k: list(v) for k, v in model.coords.items()}, dims=dims)
    assert_same_plots((reg, idata), (model, idata))
    assert_same_plots((reg, idata), (model, idata.posterior.isel(term=[1, 0])), x=frame()["g"])


def grid():
    coords = {"site": list("abc"), "year": [2001, 2002, 2003, 2004]}
    with pm.Model(coords=coords) as model:
        x = pm.Data("x", X.reshape(3, 4).T, dims=("year", "site"))
        pm.Data("height", [5.0, 6, 7], dims="site")
        y = pm.Data("counts", Y.reshape(3, 4), dims=("site", "year"))
        mu = pm.Deterministic("mu", pm.math.exp(pm.Normal("a") + 0.3 * x.T), dims=("site", "year"))
        pm.Poisson("y", mu, observed=y, dims=("site", "year"))
        pm.Normal("z", observed=[0.5])
    return model


def test_a_table_of_counts_with_dims():
    model = grid()
    assert_distribution(ModelCounts(model, IDATA, "y"), POISSON)
    for x, expected in [
        ("x", X),
        (X.reshape(3, 4), X),
        ("height", np.repeat([5, 6, 7], 4)),
        ("year", np.tile([2001, 2002, 2003, 2004], 3)),
    ]:
        ax = plots.residuals(model, IDATA, x=x, var_name="y", ax=new_axes())
        np.testing.assert_allclose(points(ax)[0], expected)
    ax = plots.dispersion(model, IDATA, x="site", var_name="y", ax=new_axes())
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list("abc")


def test_new_data_are_checked_and_not_the_stored_means():
    model, idata = grid(), as_idata({"a": [A], "mu": np.ones((1, 2, 3, 4))})
    pm.set_data({"x": np.zeros((4, 3))}, model)
    np.testing.assert_allclose(ModelCounts(model, idata, "y").mean(), np.exp(A).mean())


def other_counts():
    idata = as_idata({"a": [A]})
    return type("Draws", (), {"posterior": idata.posterior, "observed_data": {"y": Y + 1}})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.pit(poisson()), "needs its posterior"),
        (lambda: plots.pit(poisson(), "x"), "x='x'"),
        (lambda: plots.pit(grid(), IDATA), "observes 'y', 'z'"),
        (lambda: plots.pit(grid(), IDATA, var_name="Y"), "Did you mean 'y'"),
        (lambda: plots.pit(grid(), IDATA, var_name="z"), "continuous"),
        (lambda: plots.pit(poisson(), as_idata({"a": [A], "phi": [A]})), "has no 'phi'"),
        (lambda: plots.pit(poisson(), as_idata({"a": np.ones((1, 2, 12))})), r"shape \(12,\)"),
        (lambda: plots.pit(grid(), as_idata({"z": [A]}), var_name="y"), "no values for 'a'"),
        (lambda: plots.pit(poisson(), other_counts()), "other counts"),
        (lambda: plots.pit(poisson(-Y), IDATA), "must be counts"),
        (lambda: plots.pit(hand_built(*CASES["truncated"][:2], Y + 5), IDATA), "no probability"),
        (lambda: plots.residuals(poisson(), IDATA, x="X"), "Did you mean 'x'"),
        (lambda: plots.residuals(poisson(), IDATA, x=X[1:]), "each of the 12"),
        (lambda: plots.residuals(poisson(), IDATA, x=X * np.nan), "missing"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_a_sampled_posterior_read_from_a_file(sampler, tmp_path):
    pytest.importorskip(sampler)
    with pm.Model(coords={"g": list("abc")}) as model:
        effects = pm.Normal("u", 1, pm.HalfNormal("sd"), dims="g")
        pm.Poisson("y", pm.math.exp(effects[np.arange(12) % 3]), observed=Y)
        idata = pm.sample(50, tune=50, chains=2, nuts_sampler=sampler, **QUIET)
    idata.to_netcdf(tmp_path / "draws.nc")
    before, names = idata.posterior.copy(deep=True), list(model.named_vars)
    expected = np.exp(idata.posterior["u"]).mean(["chain", "draw"])[np.arange(12) % 3]
    for draws in (idata, az.from_netcdf(tmp_path / "draws.nc")):
        np.testing.assert_allclose(ModelCounts(model, draws, None).mean(), expected)
    assert idata.posterior.identical(before)
    assert list(model.named_vars) == names


def bambi_draws(**more):
    """Draws as Bambi returns them, whose intercept is not that of its own PyMC model."""
    rng = np.random.default_rng(2)
    draws = {"Intercept": rng.normal(0.2, 0.05, (2, 20)), "x": rng.normal(0.4, 0.02, (2, 20))}
    draws |= {name: rng.normal(value, 0.1, (2, 20)) for name, value in more.items()}
    own = {"beta": np.stack([draws["Intercept"], draws["x"]], -1)} | {k: draws[k] for k in more}
    labels = {"coords": {"term": ["Intercept", "x"]}, "dims": {"beta": ["term"]}}
    return as_idata(draws), as_idata(own, **labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("y", "CMPmean", {}),
        ("y", "Poisson", {}),
        ("truncated(y, ub=7)", "CMPmean", {"truncated": (None, 7)}),
        ("censored(y, status)", "CMPmean", {"censored": (None, 7)}),
        ("weighted(y, w)", "CMPmean", {"weights": "w"}),
    ],
)
def test_bambi_and_the_regression_give_the_same_plots(response, family, options):
    bmb, ours = pytest.importorskip("bambi"), pytest.importorskip("pymc_cmp.bambi")
    data = frame().assign(x=lambda d: d["x"] + 2, w=[1, 2, 3] * 20)
    data["status"] = np.where(data["y"] == 7, "right", "none")
    data.loc[3, "x"] = np.nan if response == "y" else 2
    theirs = "poisson" if family == "Poisson" else ours.family(family)
    model = bmb.Model(f"{response} ~ x", data, family=theirs, dropna=True)
    idata, own = bambi_draws(**({} if family == "Poisson" else {"phi": 0.2}))
    reg, names = CMPRegression("y ~ x", data, family=family, **options), list(idata.posterior)
    assert_same_plots((model, idata), (reg, own), x="x")
    assert model.backend is None and list(idata.posterior) == names


def test_bambi_refuses_the_draws_of_a_rival():
    bmb = pytest.importorskip("bambi")
    with pytest.raises(ValueError, match="has no 'alpha'"):
        plots.pit(bmb.Model("y ~ x", frame(), family="poisson"), bambi_draws(alpha=3)[0])
    with pytest.raises(ValueError, match="hold no 'alpha'"):
        plots.pit(bmb.Model("y ~ x", frame(), family="negativebinomial"), bambi_draws()[0])


def test_the_panel_holds_the_single_plots():
    model = poisson()
    figure = plots.check(model, IDATA, random_seed=3, figure=Figure((9, 7)))
    singles = [
        plots.dispersion(model, IDATA, ax=new_axes()),
        plots.rootogram(model, IDATA, ax=new_axes()),
        plots.residuals(model, IDATA, random_seed=3, ax=new_axes()),
        plots.residuals(model, IDATA, x="fitted", random_seed=3, ax=new_axes()),
    ]
    for panel, single in zip(figure.axes, singles, strict=True):
        np.testing.assert_allclose(drawn(panel), drawn(single))
    assert [ax.get_title() for ax in figure.axes] == [
        "Dispersion",
        f"Zeros: 0 observed, {POISSON[:, 0].sum() / 2:.1f} expected",
        "Uniformity and outliers",
        "Trend",
    ]

"""The designs. Each draws its truth and its counts in NumPy, apart from the model that it fits."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import signal, special
from scipy.spatial.distance import cdist

from examples.coverage_study.answers import Answers, Fit, each, every, held
from pymc_cmp import CMPRegression
from pymc_cmp.regression import CMPResults
from pymc_cmp.stats import cmpmean

Shares = dict[str, float]
PHI = 0.5


def counts(rng: np.random.Generator, log_mean: ArrayLike, phi: float = PHI) -> np.ndarray:
    """Draw a count for each row."""
    return cmpmean.rvs(np.exp(np.asarray(log_mean)), phi, random_state=rng)


def model(formula: str, data: pd.DataFrame, **options: object) -> CMPRegression:
    """Build a regression in the true family."""
    return CMPRegression(formula, data, family="CMPmean", **options)


def autoregression(rng: np.random.Generator, shape: tuple[int, ...], rho: float) -> np.ndarray:
    """Draw stationary series with an sd of 1, along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def experiment(rng: np.random.Generator, kind: type[Answers]) -> Shares:
    """Three treatments of 8 plots, with a covariate."""
    levels = np.array([2.0, 2.3, 1.8])
    data = pd.DataFrame({"f": np.repeat(list("abc"), 8), "x": np.tile(np.linspace(-1, 1, 8), 3)})
    log_mean = levels.repeat(8) + 0.2 * data["x"]
    answers = kind(model("y ~ f + x", data.assign(y=counts(rng, log_mean))), rng)
    coefficient, phi = answers.parameters({"x": 0.2, "phi": PHI})
    means = answers.ask("marginal_means", "f")
    ratios = np.exp(levels[[0, 0, 1]] - levels[[1, 2, 2]])
    slopes = answers.ask("marginal_slopes", "x", over="data", scale="response")
    rows = answers.rows()
    shares = {
        "A coefficient": coefficient,
        "`phi`": phi,
        "A marginal mean": each(means.summary_frame(), np.exp(levels)),
        "A ratio of means": each(means.pairs("none"), ratios),
        "A difference of means": each(
            means.pairs("none", control="a", scale="difference"),
            np.exp(levels[1:]) - np.exp(levels[0]),
        ),
        "An average slope": each(slopes.summary_frame(), 0.2 * np.exp(log_mean).mean()),
        "`derive`": each(answers.ask("derive", lambda b: b["x"] + b["f[T.b]"]), 0.5),
        "A row's mean": each(rows, np.exp(log_mean), "mean"),
        "A new count": each(rows, counts(rng, log_mean), "obs"),
    }
    if kind is Fit:
        shares["All pairs at once, by Tukey"] = every(means.pairs(), ratios)
    return shares


def zeros(rng: np.random.Generator, kind: type[Answers]) -> Shares:
    """Extra zeros in about 30% of 200 rows, censored at 12."""
    data = pd.DataFrame({"x": np.linspace(-1, 1, 200)})
    log_mean = 1.8 + 0.4 * data["x"].to_numpy()
    psi = special.expit(0.8 + 0.6 * data["x"].to_numpy())

    def draw() -> np.ndarray:
        return np.minimum(counts(rng, log_mean) * (rng.uniform(size=200) < psi), 12)

    options = {"zero_inflation": "~ x", "censored": (None, 12)}
    answers = kind(model("y ~ x", data.assign(y=draw()), **options), rng)
    of_mean, of_psi = answers.parameters({"x": 0.4, "psi[x]": 0.6})
    some = slice(10, None, 20)
    means = psi[some] * cmpmean.sf(np.arange(12)[:, None], np.exp(log_mean[some]), PHI).sum(axis=0)
    rows = answers.rows(data[some])
    return {
        "A coefficient of the mean": of_mean,
        "A coefficient of `psi`": of_psi,
        "A row's `psi`": each(answers.rows(data[some], which="psi"), psi[some], "mean"),
        "A row's mean": each(rows, means, "mean"),
        "A new count": each(rows, draw()[some], "obs"),
    }


def groups(rng: np.random.Generator, kind: type[Answers]) -> Shares:
    """Twenty groups of 8 rows, with correlated intercepts and slopes."""
    data = pd.DataFrame({"g": np.arange(160) // 8, "x": np.tile(np.linspace(-1, 1, 8), 20)})
    data["trt"] = data["g"] % 2
    sds = np.array([0.4, 0.25])
    covariance = np.array([[1, 0.3], [0.3, 1]]) * np.outer(sds, sds)
    columns = np.c_[np.ones(160), data["x"]]
    fixed = (2 + 0.3 * data["trt"] + 0.2 * data["x"]).to_numpy()
    effects, later = rng.multivariate_normal([0, 0], covariance, (2, 20))
    log_mean, of_new_groups = (fixed + (columns * x[data["g"]]).sum(1) for x in (effects, later))
    answers = kind(model("y ~ trt + x + (1 + x | g)", data.assign(y=counts(rng, log_mean))), rng)

    truth = {"trt": 0.3, ("g", "sd(Intercept)"): 0.4, ("g", "corr(Intercept, x)"): 0.3}
    between, sd, correlation = answers.parameters(truth)
    variances = (columns @ covariance * columns).sum(axis=1)
    new_means = np.exp(fixed + variances / 2)
    noise = np.log1p(cmpmean.var(new_means.mean(), PHI) / new_means.mean() ** 2)
    explained = fixed.var(ddof=1) + np.array([0, variances.mean()])
    some = slice(None, None, 21)
    new = answers.rows(data[some], groups="new")
    return {
        "A coefficient between groups": between,
        "An sd": sd,
        "A correlation": correlation,
        "`group_coefficients`": each(answers.ask("group_coefficients"), np.add(effects, [2, 0.2])),
        "A row's mean": each(answers.rows(data[some]), np.exp(log_mean[some]), "mean"),
        "The mean over new groups": each(new, new_means[some], "mean"),
        "A count in a new group": each(new, counts(rng, of_new_groups[some]), "obs"),
        "`icc`": each(
            answers.ask("icc", alpha=0.05)[:1], variances.mean() / (variances.mean() + noise)
        ),
        "`r2`": each(answers.ask("r2", alpha=0.05), explained / (explained[1] + noise)),
    }


def smooth(rng: np.random.Generator, kind: type[Answers]) -> Shares:
    """One period of a sine with a random phase, and a straight line, as smooths of 200 rows."""
    data = pd.DataFrame({"x": np.linspace(0, 1, 200), "z": rng.uniform(-1, 1, 200)})
    phase = rng.uniform(0, 2 * np.pi)

    def curve(x: np.ndarray) -> np.ndarray:
        return 2 + 0.6 * np.sin(2 * np.pi * x + phase)

    data["y"] = counts(rng, curve(data["x"]) + 0.2 * data["z"])
    answers = kind(model("y ~ s(x) + s(z)", data), rng)
    grid = np.linspace(0.02, 0.98, 40)
    at = {"x": grid, "z": 0}
    means = answers.ask("marginal_means", "x", at=at)
    slopes = answers.ask("marginal_slopes", "x", by="x", at=at)
    true_means = np.exp(curve(grid))
    true_slopes = 1.2 * np.pi * np.cos(2 * np.pi * grid + phase)
    ratios = means.pairs("dunnett", control=grid[20])
    line = answers.ask("marginal_slopes", "z", at={"z": 0})
    return {
        "The curve, point by point": each(means.summary_frame(), true_means),
        "The whole curve": every(means.summary_frame(simultaneous=True), true_means),
        "Its slope, point by point": each(slopes.summary_frame(), true_slopes),
        "Its whole slope": every(slopes.summary_frame(simultaneous=True), true_slopes),
        "Its whole ratio to one point": every(ratios, np.delete(true_means, 20) / true_means[20]),
        "The slope of the straight one": each(line.summary_frame(), 0.2),
    }


def series(rng: np.random.Generator, kind: type[Answers]) -> Shares:
    """Four series of 30 times with two counts at each, and a forecast of the next six."""
    times = pd.DataFrame({"g": np.arange(144) // 36, "t": np.arange(144) % 36})
    log_mean = 2.5 + 0.4 * autoregression(rng, (4, 36), 0.7).ravel()
    is_past = times["t"] < 30
    data = times[is_past].loc[lambda rows: rows.index.repeat(2)]
    answers = kind(model("y ~ ar1(t | g)", data.assign(y=counts(rng, log_mean[data.index]))), rng)
    truth = {"Intercept": 2.5, ("ar1(t | g)", "sd"): 0.4, ("ar1(t | g)", "rho"): 0.7}
    level, sd, rho = answers.parameters(truth)
    future = times[~is_past]
    future_means = np.exp(log_mean[~is_past])
    forecasts = answers.ask("marginal_means", None, by=["g", "t"], over=future)
    total = answers.ask("marginal_means", None, over=future, total=True)
    return {
        "The intercept": level,
        "The sd": sd,
        "`rho`": rho,
        "A row's mean": each(answers.rows(times[is_past]), np.exp(log_mean[is_past]), "mean"),
        "A forecast mean": each(forecasts.summary_frame(), future_means),
        "A forecast count": each(answers.rows(future), counts(rng, np.log(future_means)), "obs"),
        "The forecast total": each(total.summary_frame(), future_means.sum()),
    }


GRID = pd.DataFrame(np.indices((12, 12)).reshape(2, -1).T, columns=["e", "n"], dtype=float)
# The same cells are surveyed each time, so the sampler is compiled once.
SURVEYED = np.sort(np.random.default_rng(0).choice(len(GRID), 40, replace=False))
_SCALED = np.sqrt(3) * cdist(GRID, GRID) / 3
FIELD_ROOT = np.linalg.cholesky((1 + _SCALED) * np.exp(-_SCALED))


def field(rng: np.random.Generator, kind: type[Answers]) -> Shares:
    """Forty of the 144 cells of a Matérn field, with two counts each."""
    log_mean = 2.5 + 0.7 * FIELD_ROOT @ rng.normal(size=len(GRID))
    data = GRID.loc[SURVEYED.repeat(2)]
    answers = kind(model("y ~ matern(e, n)", data.assign(y=counts(rng, log_mean[data.index]))), rng)
    sd, reach = answers.parameters({("matern(e, n)", "sd"): 0.7, ("matern(e, n)", "range"): 3})
    # The first sum is of one cell that was not surveyed, and the second of all the others.
    cell = rng.choice(GRID.index.difference(SURVEYED))
    rows = GRID.assign(is_other=GRID.index != cell)
    totals = answers.ask("marginal_means", None, by="is_other", over=rows, total=True)
    means = np.exp(log_mean)
    table = totals.summary_frame()
    return {
        "The sd": sd,
        "The range": reach,
        "The mean at a new place": each(table[:1], means[cell]),
        "The total over the grid": each(table[1:], means.sum() - means[cell]),
    }


_CELLS = np.indices((7, 7)).reshape(2, -1).T
NEIGHBOURS = pd.DataFrame(1 * (cdist(_CELLS, _CELLS) == 1))
_INTRINSIC = np.linalg.pinv(np.diag(NEIGHBOURS.sum()) - NEIGHBOURS.to_numpy(), rcond=1e-9)
SPATIAL = _INTRINSIC / np.exp(np.log(_INTRINSIC.diagonal()).mean())


def areas(rng: np.random.Generator, kind: type[Answers]) -> Shares:
    """Forty-nine areas with two counts each, and half of the variance spatial."""
    covariance = 0.5**2 * (0.5 * SPATIAL + 0.5 * np.eye(49))
    log_mean = 2.5 + np.linalg.cholesky(covariance) @ rng.normal(size=49)
    data = pd.DataFrame({"area": np.arange(98) // 2, "y": counts(rng, log_mean.repeat(2))})
    answers = kind(model("y ~ bym2(area, NEIGHBOURS)", data), rng)
    sd, share = answers.parameters(
        {("bym2(area)", "sd"): 0.5, ("bym2(area)", "spatial share"): 0.5}
    )
    means = each(answers.rows(data[::2]), np.exp(log_mean), "mean")
    return {"The sd": sd, "The spatial share": share, "An area's mean": means}


def robust(rng: np.random.Generator, kind: type[Answers]) -> Shares:
    """Poisson fits to 400 overdispersed counts, in 40 clusters, in a series, or from a survey."""
    data = pd.DataFrame({"g": np.arange(400) // 10, "x": rng.uniform(-1, 1, 400)})
    data["trt"] = data["g"] % 2
    line = 1.5 + 0.3 * data["x"]

    def fit(formula: str, log_mean: ArrayLike, size: int = 400, **options: object) -> CMPResults:
        frame = data.assign(y=counts(rng, log_mean, -0.7))[:size]
        return CMPRegression(formula, frame, family="Poisson").fit(reml=True, **options)

    def holds(fit: CMPResults, name: str, truth: float) -> float:
        return held(fit.conf_int().loc[name], truth).item()

    of_clusters = rng.normal(-0.045, 0.3, 40)[data["g"]]
    by_cluster = {"cov_kwds": {"groups": "g"}}
    wave = 1.5 + 0.5 * np.sin(3 * data["x"]) + of_clusters
    curved = fit("y ~ trt + s(x)", wave, cov_type="cluster", **by_cluster)
    grid = np.linspace(-0.95, 0.95, 20)
    curve = curved.get_prediction({"trt": [0] * 20, "x": grid}).summary_frame()
    few = fit("y ~ trt + x", line + of_clusters, 120, cov_type="CR2", **by_cluster)
    shares = {
        "HC1": holds(fit("y ~ x", line, cov_type="HC1"), "x", 0.3),
        "40 clusters, beside a smooth": holds(curved, "trt", 0),
        "That smooth, point by point": each(curve, np.exp(1.5 + 0.5 * np.sin(3 * grid)), "mean"),
        "CR2, 12 clusters": holds(few, "trt", 0),
    }

    data["drift"] = autoregression(rng, (400,), 0.5)
    in_series = 1.5 + 0.3 * autoregression(rng, (400,), 0.5)
    shares["HAC"] = holds(fit("y ~ drift", in_series, cov_type="HAC"), "drift", 0)

    # Large counts are twice as likely to be sampled, which biases a fit without the weights.
    people = pd.DataFrame({"x": rng.uniform(-1, 1, 1200)})
    people["y"] = counts(rng, 1.5 + 0.3 * people["x"], -0.7)
    people["w"] = np.where(people["y"] > 4, 2, 4)
    sample = people[rng.uniform(size=1200) < 1 / people["w"]]
    survey = CMPRegression("y ~ x", sample, family="Poisson", survey_weights="w").fit(reml=True)
    shares["Survey weights"] = holds(survey, "Intercept", 1.5)
    return shares


def refits(rng: np.random.Generator, kind: type[Answers]) -> Shares:
    """Fits by maximum likelihood to 120 rows, which need refitting for their intervals."""
    data = pd.DataFrame({"x": np.linspace(-1, 1, 120)})
    fit = model("y ~ x", data.assign(y=counts(rng, 2 + 0.3 * data["x"]))).fit()
    shares = {"Profile": held(fit.conf_int(method="profile"), [2, 0.3, PHI]).mean()}
    for method in ("parametric", "rows"):
        replicates = fit.bootstrap(100, method, random_seed=rng, progressbar=False)
        shares[f"Bootstrap, {method}"] = held(replicates.conf_int()[:2], [2, 0.3]).mean()
    return shares


DESIGNS = {
    design.__name__: design
    for design in (experiment, zeros, groups, smooth, series, field, areas, robust, refits)
}
FIT_ONLY = {"robust", "refits"}

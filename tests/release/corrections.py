"""The one list of what today's code answers otherwise than a release did, on purpose.

Everything else must be exact, and an entry that excuses no difference fails. `excusing` describes
the fields. A corrected number looks like this::

    def _sums_the_allowed_counts(change):
        counts = np.arange(8)
        terms = 2.0**counts / special.factorial(counts) ** 0.015
        np.testing.assert_allclose(change.new, terms / terms.sum(), rtol=1e-10)

    Correction(
        objects=["wrong, frozen above its bound"],
        uses=["pmf"],
        reason="A huge log Z cancelled, and left each count a probability of 1.",
        check=_sums_the_allowed_counts,
    )

and an old posterior that only its own model may read, like this::

    Refusal(
        objects=["posterior, ordered by"],
        message="the model that was stored",
        reason="Its first level had a curve.",
        remedy=lambda build, stored, idata: (stored, idata),
    )
"""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from scipy.spatial import distance

from pymc_cmp import CMPRegression
from pymc_cmp.stats import cmpmu
from tests.release import data_3
from tests.release.excusing import Correction, Refusal
from tests.release.uses import new_rows


def _sums_the_allowed_counts(change):
    counts = np.arange(8)
    terms = 2.0**counts / special.factorial(counts) ** 0.015
    np.testing.assert_allclose(change.new, terms / terms.sum(), rtol=1e-10)


def _has_the_bounded_terms(change):
    """So far above its bound, CMPmean has log lam = nu log mu."""
    eta, phi = change.stored.params
    counts = np.arange(8)
    terms = special.softmax(np.exp(phi) * (counts * eta - special.gammaln(counts + 1)))
    np.testing.assert_allclose(change.new, [terms] * len(change.new), rtol=1e-9)


def _reaches_the_geometric_limit(change):
    """At nu = 0 the terms are lam^y."""
    days = data_3.frame()["days"].to_numpy().astype(int)
    best = optimize.minimize_scalar(lambda x: -special.log_softmax(x * np.arange(8))[days].sum())
    np.testing.assert_allclose(change.new, -best.fun, atol=1e-6)


def _averages_within_the_edge(change):
    """Integrate the exact mean over the effect, as far down as the edge."""
    rows = new_rows()[change.new.notna()]
    mu, phi = (change.stored.predict(rows, x, groups="typical").to_numpy() for x in ("mu", "phi"))
    sd = np.sqrt(next(iter(change.stored.cov_re.values())).iloc[0, 0])
    z = np.linspace(-9, 9, 721)
    means = np.nan_to_num(cmpmu(np.outer(np.exp(sd * z), mu), phi).mean())
    expected = stats.norm.pdf(z) @ means * (z[1] - z[0])
    np.testing.assert_allclose(change.new.dropna(), expected, rtol=1e-6)


def _is_the_slope_of_a_power(change):
    """With its exposure the mean is exp(a) t^(b + 1), whose slope is (b + 1) exp(a) t^b."""
    a, b = change.stored.params
    t = data_3.frame()["t"].to_numpy()
    rates = np.exp(a) * t**b
    slope = np.mean((b + 1) * rates)
    gradient = np.array([slope, np.mean(rates * (1 + (b + 1) * np.log(t)))])
    error = np.sqrt(gradient @ change.stored.cov_params().to_numpy() @ gradient)
    limits = stats.norm.interval(0.95, slope, error)
    pvalue = 2 * stats.norm.sf(slope / error)
    row = change.new[change.old.columns].iloc[0]
    np.testing.assert_allclose(row, [slope, error, *limits, pvalue], rtol=1e-5)


def _averages_the_rows_as_set(change):
    """Each level's row is that of data in which the variable has been set by hand."""
    fit = change.stored
    for level, row in change.new.iterrows():
        rows = data_3.frame().assign(**{change.new.index.name: level})
        np.testing.assert_allclose(row["mean"], fit.predict(rows).mean(), rtol=1e-9)
        by_hand = fit.marginal_means(None, over=rows).summary_frame().iloc[0]
        pd.testing.assert_series_equal(row, by_hand, check_names=False, rtol=1e-7)


def _is_the_fitted_row(change):
    np.testing.assert_allclose(change.new, change.stored.fittedvalues.iloc[[15]], rtol=1e-9)


def _has_the_effects_of_its_instants(change):
    """The first, second and fourth new rows are at fitted times, whose effects are stored."""
    rows = data_3.new_rows().iloc[[0, 1, 3]]
    steps = rows["step"].to_numpy()
    if isinstance(change.stored, tuple):
        draws = change.stored[1].posterior
        a, b = np.moveaxis(draws["beta"].to_numpy()[..., None], -2, 0)
        effects = draws["effect_ar1(zoned_day)"].to_numpy()[..., steps, 0]
        means = change.new.to_numpy().reshape(*effects.shape[:2], -1)[..., [0, 1, 3]]
    else:
        a, b = change.stored.params
        effects = change.stored.random_effects["ar1(zoned_day)"].to_numpy()[steps, 0]
        means = (change.new["mean"] if change.new.ndim == 2 else change.new)[rows.index]
    np.testing.assert_allclose(means, np.exp(a + b * rows["x"].to_numpy() + effects), rtol=1e-5)


def _scores_the_fitted_rows(change):
    rows = data_3.frame()[::9]
    draws = change.stored[1].posterior
    a, b = np.moveaxis(draws["beta"].to_numpy()[..., None], -2, 0)
    effects = draws["effect_ar1(zoned_day)"].to_numpy()[..., rows["step"].to_numpy(), 0]
    means = np.exp(a + b * rows["x"].to_numpy() + effects)
    expected = stats.poisson.logpmf(rows["drifting"].to_numpy(), means)
    np.testing.assert_allclose(change.new, expected.ravel(), rtol=1e-9)


def _widens_the_fitted_quantiles(change):
    """The old limits were the plug-in quantiles. tests/regression/intervals has the new values."""
    old, new = change.old, change.new
    assert (new["obs_ci_upper"].isna() == old["obs_ci_upper"].isna()).all()
    assert not (new["obs_ci_lower"] > old["obs_ci_lower"] + 1).any()
    assert not (new["obs_ci_upper"] < old["obs_ci_upper"]).any()
    # A count's spread and its mean's error add in squares, within a factor for skew and for t.
    spread = np.sqrt(old["var"] + np.nan_to_num(old["mean_se"]) ** 2)
    is_modest = old["mean_se"] < old["mean"] / 3
    assert not (new["obs_ci_upper"] > old["mean"] + 6 * spread + 1)[is_modest].any()


def _adds_the_variance_of_kriging(change):
    """The old variance lacked that of the field at the new places, given the fitted ones."""
    fit = change.stored
    rows = data_3.new_rows().dropna()
    sd, reach = fit.variance_components()["estimate"]
    fitted = data_3.frame()[["east", "north"]].drop_duplicates()
    x = np.sqrt(3) * distance.squareform(distance.pdist(pd.concat([fitted, rows[list(fitted)]])))
    x /= reach
    whole = sd**2 * (1 + x) * np.exp(-x)
    old, new = slice(len(fitted)), slice(len(fitted), None)
    left = whole[new, new] - whole[new, old] @ np.linalg.solve(whole[old, old], whole[old, new])
    means = fit.predict(rows).to_numpy()
    variance = change.old["mean_se"] ** 2 + means @ left @ means
    np.testing.assert_allclose(change.new["mean_se"] ** 2, variance, rtol=1e-3)


def _with_the_key(build, stored, idata):
    W = data_3.LACKING_A_KEY | {99: []}  # noqa: F841
    return CMPRegression("areal ~ x + bym2(area, W)", data_3.frame(), family="Poisson"), idata


EXCEPTIONS: list[Correction | Refusal] = [
    Correction(
        objects=["fit, *", "Poisson, *", "prediction*", "bootstrap*"],
        uses=["fitted/table", "new/table", "new", "table"],
        reason="The limits for a new count took the estimates as known.",
        check=_widens_the_fitted_quantiles,
        columns=["obs_ci_lower", "obs_ci_upper"],
    ),
    Correction(
        objects=["wrong, matern"],
        uses=["total"],
        reason="A total over new places left out the field's own variation.",
        check=_adds_the_variance_of_kriging,
        columns=["mean_se", "mean_ci_lower", "mean_ci_upper"],
    ),
    Correction(
        objects=["wrong, ar1 of zoned_hour"],
        uses=["mean"],
        reason="One zoned hour was read by its wall clock, and many hours in UTC.",
        check=_is_the_fitted_row,
    ),
    Correction(
        objects=["fit, ar1 from polars", "posterior, ar1 from polars"],
        uses=["new", "searched/refit/new", "new mean"],
        reason="New zoned days were read by their wall clock, though the fitted ones were in UTC.",
        check=_has_the_effects_of_its_instants,
    ),
    Correction(
        objects=["posterior, ar1 from polars"],
        uses=["log-likelihood"],
        reason="Zoned days were scored by their wall clock, though the fitted ones were in UTC.",
        check=_scores_the_fitted_rows,
    ),
    Refusal(
        objects=["posterior, map that lacks a key"],
        message="give it a key",
        reason="A neighbour that was not a key became an area without a word.",
        remedy=_with_the_key,
    ),
    Correction(
        objects=["wrong, frozen above its bound"],
        uses=["pmf"],
        reason="A huge log Z cancelled, and left each count a probability of 1.",
        check=_sums_the_allowed_counts,
    ),
    Correction(
        objects=["wrong, far above its bound"],
        uses=["probabilities"],
        reason="A huge log Z cancelled in each probability.",
        check=_has_the_bounded_terms,
    ),
    Correction(
        objects=["wrong, far above its bound"],
        uses=["searched/llf"],
        reason="The search climbed the rounding errors of that log Z.",
        check=_reaches_the_geometric_limit,
    ),
    Correction(
        objects=["fit, grouped CMPmu"],
        uses=["views/1"],
        reason="A new group's mean was NaN if any node lay past the edge, however light.",
        check=_averages_within_the_edge,
    ),
    Correction(
        objects=["wrong, exposure as a covariate"],
        uses=["slopes"],
        reason="A slope along a variable held that variable fixed as the exposure.",
        check=_is_the_slope_of_a_power,
    ),
    Correction(
        objects=["wrong, covariate as a group", "analysis, ar1 within groups"],
        uses=["means", "means over the data"],
        reason="A row that was given another level kept the effect of its own group or series.",
        check=_averages_the_rows_as_set,
        columns=["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"],
    ),
]

"""A row's answer is its own, every summary agrees with its rows, and so does a stored object."""

import pickle
import re

import cloudpickle
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from tests.laws.answers import Refused, listening

# The same sums in another order, or from the kernel's panels in place of its series.
ROUNDING = 1e-6
# A count that is all but certain has the square of its mean's rounding for a variance.
NOTHING = 1e-18
# The end of the stated domain.
LARGEST_MEAN = 1e9


def _later_rows(case):
    """Return rows at times and places that were not fitted."""
    rows = case.frame.iloc[:4]
    rows = rows.assign(t=case.frame["t"].max() + np.array([1, 2, 2, 5]), north=rows["north"] + 0.2)
    return rows.assign(step=rows["t"])


def a_rows_answer_is_its_own(case):
    """It is the same as a fitted row, among other rows, and alone."""
    rng, answers = case.rng(), case.answers
    views = ["fitted", "fitted", "fitted", "typical"]
    # An average over new effects on several predictors takes too long for all the rows.
    if not (case.has("absorb") or "|" in case.recipe.dispersion + case.recipe.zeros):
        views.append("new")
    view = {"groups": rng.choice(views)}
    as_fitted = answers.table(**view)
    if as_fitted["mean"].max() > LARGEST_MEAN:  # As it may be after a search that failed.
        return
    some = rng.choice(as_fitted.index, 12, replace=False)
    rows = pd.concat([case.frame.loc[some], _later_rows(case)])
    together = answers.table(case.spelt(rows), unseen="average", **view)
    assert_allclose(together[:12], as_fitted.loc[some], rtol=ROUNDING, atol=NOTHING)
    for place in (0, 1, len(rows) - 1):
        alone = answers.table(case.spelt(rows.iloc[[place]]), unseen="average", **view)
        assert_allclose(alone.iloc[0], together.iloc[place], rtol=ROUNDING, atol=NOTHING)


def _fitted_rows(case):
    """Return the rows that were fitted, and their weights."""
    places = case.answers.table().index
    return case.frame.loc[places], case.weights[places]


def _numbers_in_terms(case):
    """Name the numbers that some term of the mean reads as a covariate."""
    terms = [text for text in case.terms if not re.match(r"(ar1|ou|matern|\(1)", text)]
    words = re.findall(r"\w+", " ".join([case.recipe.fixed, *terms]))
    return [name for name in ("t", "days", "east", "z", "x") if name in words]


def means_and_totals_agree_with_predict(case):
    """A variable that is set is set in every term."""
    rows, weights = _fitted_rows(case)
    name = [*_numbers_in_terms(case), "f"][0]
    values = np.sort(case.rng().choice(rows[name].unique(), 2, replace=False))
    predicted = [case.answers.means(case.spelt(rows.assign(**{name: x}))) for x in values]
    totals = np.array(predicted) @ weights
    at = {name: case.labelled(rows[:2].assign(**{name: values}))[name].tolist()}
    for is_total, expected in [(False, totals / weights.sum()), (True, totals)]:
        means = case.answers.ask("marginal_means", name, at=at, over="data", total=is_total)
        assert_allclose(means.summary_frame()["mean"], expected, rtol=ROUNDING)


def _has_stepped_mean(case):
    """Tell whether nu is infinite where mu is not the mean, which then moves by whole numbers.

    In a draw, nu is as good as infinite once a count's variance, about mu / nu, is below 0.01.
    """
    if case.answers.model.family not in ("CMP", "CMPmu"):
        return False
    if not case.recipe.is_sampled:
        return case.answers.said("nu grows without limit")
    mean, phi = (case.answers.ask("posterior_predict", None, which) for which in ("mean", "phi"))
    return bool((np.exp(phi) > 100 * np.maximum(mean, 1)).any())


def slopes_agree_with_predict(case):
    """One exception is a step, as between the bands of `cut` or the times of an `ar1`.

    The other is a mean past any count that a float holds, as CMP's lam ** (1 / nu) can be in a row
    that a hurdle kept from the count part. It is too steep for a difference. So, in a draw, is the
    fall to 0 as a count part passes an upper bound and leaves only the extra zeros.
    """
    has_any_time = case.recipe.time in ("numbers", "years") and not case.has("ar1(", "(1 | t)")
    names = [name for name in _numbers_in_terms(case) if name != "t" or has_any_time]
    if case.has("cut("):
        names.remove("x")
    if not names or _has_stepped_mean(case):
        return
    if case.recipe.is_sampled and case.recipe.zeros and "truncated" in case.recipe.bounds:
        fitted = case.as_fit
        if not fitted.refusal and fitted.answers.said("have several modes"):
            return
    name, step = names[0], 1e-5
    rows, weights = _fitted_rows(case)
    above, below = (
        case.answers.means(case.spelt(rows.assign(**{name: rows[name] + change})))
        for change in (step, -step)
    )
    if above.max() > 2.0**53:
        return
    expected = np.average((above - below) / (2 * step), weights=weights)
    slopes = case.answers.ask("marginal_slopes", name, over="data", scale="response")
    got = slopes.summary_frame()["slope"]
    assert_allclose(got, expected, rtol=1e-3, atol=1e-4 * np.average(above, weights=weights))


def a_slope_on_the_grid_is_that_of_the_means(case):
    name = case.covariate
    if case.has("cut(") or _has_stepped_mean(case):
        return
    centre, step = case.frame[name].mean(), 1e-5
    at = {name: [centre - step, centre + step]}
    means = case.answers.ask("marginal_means", name, at=at).summary_frame()["mean"].to_numpy()
    slopes = case.answers.ask("marginal_slopes", name, at={name: centre}, scale="response")
    expected = (means[1] - means[0]) / (2 * step)
    assert_allclose(slopes.summary_frame()["slope"], expected, rtol=1e-3, atol=1e-4 * means[0])


def a_total_of_one_row_has_that_rows_error(case):
    """That holds at a time or a place that was not fitted too, with the field's own variation."""
    if case.recipe.is_sampled or not case.answers.is_regular or case.has("(1 | t)"):
        return
    row = case.spelt(_later_rows(case)[-1:].assign(w=1))
    total = case.answers.ask("marginal_means", None, over=row, total=True).summary_frame()
    alone = case.answers.table(row)
    assert_allclose(total, alone[total.columns], rtol=1e-4)


def allowing_for_more_only_widens_an_interval(case):
    """A band holds the pointwise intervals, and a new count's those of the fitted distribution.

    The exception is one count, as an uncertain mean can move a median.
    """
    if case.recipe.is_sampled or not case.answers.is_regular:
        return
    rows = case.spelt(case.frame.loc[case.answers.table().index[:8]])
    prediction = case.answers.result.get_prediction(rows)
    single = prediction.summary_frame()
    band = prediction.summary_frame(simultaneous=True)
    assert not (band["mean_ci_lower"] > single["mean_ci_lower"] * (1 + ROUNDING)).any()
    assert not (band["mean_ci_upper"] < single["mean_ci_upper"] * (1 - ROUNDING)).any()
    bonferroni = prediction.summary_frame(0.05 / 8)
    assert not (band["mean_ci_upper"] > bonferroni["mean_ci_upper"] * (1 + 1e-4)).any()
    lower, upper = case.answers.result.get_distribution(rows).interval(0.95)
    assert (single["obs_ci_lower"] <= lower + 1).all(), f"{single}\n{lower}"
    assert (single["obs_ci_upper"] >= upper - 1).all(), f"{single}\n{upper}"


def a_fits_probabilities_agree_with_its_means(case):
    """They sum to 1, and without latent terms their logs sum to the log-likelihood."""
    if case.recipe.is_sampled or not case.answers.is_regular:
        return
    fit = case.answers.result
    rows, weights = _fitted_rows(case)
    distribution = fit.get_distribution()
    counts = np.arange(distribution.isf(1e-13).max() + 1)
    probabilities = fit.predict(which="prob", y_values=counts).to_numpy()
    assert_allclose(probabilities.sum(axis=1), 1, rtol=1e-8)
    assert_allclose(probabilities @ counts, fit.predict(), rtol=ROUNDING)
    is_plain = not (case.terms or fit.reml or re.search(r"\||s\(", str(case.arguments())))
    if is_plain:
        weights = weights / weights.mean() if case.recipe.weights == "survey" else weights
        assert_allclose(weights @ distribution.logpmf(rows["y"]), fit.llf, rtol=1e-9)


def a_posteriors_answers_are_those_of_its_draws(case):
    """Its table, its probabilities and its distributions agree with its means under each draw."""
    if not case.recipe.is_sampled:
        return
    post = case.answers.result
    rows = case.spelt(case.frame.loc[case.answers.table().index[:4]])
    by_draw = post.posterior_predict(rows, "mean").to_numpy().reshape(-1, 4)
    if not by_draw.max() < LARGEST_MEAN:  # Such short chains may be anywhere.
        return
    table = case.answers.table(rows)
    assert_allclose(table["mean"], by_draw.mean(axis=0), rtol=ROUNDING)
    assert_allclose(table["mean_ci_upper"], np.quantile(by_draw, 0.975, axis=0), rtol=ROUNDING)

    distribution = post.get_distribution(rows)
    assert_allclose(distribution.mean(), by_draw, rtol=ROUNDING)
    counts = np.unique(case.frame["y"][:5])
    averaged = distribution.pmf(counts[:, None, None]).mean(axis=1).T
    assert_allclose(post.predict(rows, "prob", y_values=counts), averaged, ROUNDING, 1e-12)
    upper = table["obs_ci_upper"].to_numpy()
    assert (distribution.cdf(upper).mean(axis=0) > 0.975 - ROUNDING).all()
    assert (distribution.cdf(upper - 1).mean(axis=0) < 0.975 + ROUNDING).all()


def a_printed_total_is_that_of_its_column(case):
    """Cross-validation scores every row, unless the other rows lack one of its levels."""
    if case.recipe.way != "ML" or not case.answers.is_regular:
        return
    try:
        with listening():
            table = case.answers.model.cross_validate(2)
    except Refused:
        return
    scored = table[table["log_score"].notna()]
    total = (scored["log_score"] * scored.get("weight", 1)).sum()
    assert f"{total:.2f} in all" in str(table), f"its column sums to {total:.2f}:\n{table}"
    reason = table.attrs["facts"].get("Not scored", "")
    assert "unseen level" not in reason, reason


def a_stored_object_answers_as_the_live_one(case):
    live = case.answers
    dumps = (pickle.dumps, cloudpickle.dumps)[case.recipe.seed % 2]
    model, result = pickle.loads(dumps((live.model, live.result)))
    stored = type(live)(model, result, live.warnings)
    rows = case.spelt(pd.concat([case.frame[:5], _later_rows(case)]))
    tables = [each.table(rows, unseen="average") for each in (stored, live)]
    assert_allclose(*tables, rtol=1e-10)
    assert str(stored.ask("summary")) == str(live.ask("summary"))
    means = live.ask("marginal_means", "f")
    assert str(pickle.loads(dumps(means)).pairs()) == str(means.pairs())

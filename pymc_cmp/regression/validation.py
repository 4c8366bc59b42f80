"""Cross-validation: refit without some rows, and score the counts that were left out."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp._messages import check_positive_integer, counted, listing, muted, warn
from pymc_cmp.problems import FitWarning, FormulaWarning
from pymc_cmp.regression.data import columns, times
from pymc_cmp.regression.design import Designer, TrainingDesign, sd_of
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.estimates.fitted_counts import Seed
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.families import Family, Marginal
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.reports import captioned


class Split(NamedTuple):
    """Each row's weight among those that are fitted, and among those that are scored.

    Forward in time, ``horizons`` counts the distinct times from the last fitted one to each row's.
    """

    fitted: np.ndarray
    scored: np.ndarray
    horizons: np.ndarray | None = None


# The columns that a fold gives its rows, and the share of counts that their limits should miss.
_PREDICTED = ["mean", "log_score", "obs_ci_lower", "obs_ci_upper"]
_ALPHA = 0.05
# The caption gives the score at this many horizons at most, or for as many runs of them.
_MOST_HORIZONS = 12
# A posterior's predictions are averaged over this many draws.
_DRAWS = 1000
# The most observations that frequency weights may stand for, as each is dealt to a fold.
_MOST_OBSERVATIONS = 10**9 - 1


def _column(designer: Designer, name: Any, option: str) -> pd.Series:
    table = designer.training.table
    if isinstance(name, str):
        column = designer.find(name)
    else:
        column = pd.Series(columns.on_rows(name, option, table.given_index, table.kept))
    if column.isna().any():
        raise ValueError(f"{option}= is missing in some rows. Fill it in, or drop those rows.")
    return column


def _check(folds: int, most: int, what: str) -> None:
    if folds > most:
        raise ValueError(f"There can be at most {most:,} folds, as there are {what}.")


def _splits(designer: Designer, folds: Any, groups: Any, time: Any, seed: Seed) -> Iterator[Split]:
    rng = np.random.default_rng(seed)
    design = designer.training
    weights = design.weights
    if groups is not None and time is not None:
        raise ValueError("Leave out whole groups= or later times=, not both.")
    check_positive_integer(folds, "folds", least=2 if time is None else 1)
    if time is not None:
        values = times.as_numbers(_column(designer, time, "time"), "time=")
        distinct, ranks = np.unique(values, return_inverse=True)
        later = np.arange((len(distinct) + 1) // 2, len(distinct))
        _check(folds, len(later), f"{len(later):,} times in the later half")
        for block in np.array_split(later, folds):
            horizons = ranks - block[0] + 1
            yield Split(weights * (horizons < 1), weights * np.isin(ranks, block), horizons)
    elif groups is not None:
        codes, levels = pd.factorize(_column(designer, groups, "groups"), sort=True)
        _check(folds, len(levels), f"{len(levels):,} groups")
        owners = (rng.permutation(len(levels)) % folds)[codes]
        yield from (Split(weights * (owners != j), weights * (owners == j)) for j in range(folds))
    else:
        _check(folds, design.n_counts, f"{design.n_counts:,} observations")
        if design.n_counts > _MOST_OBSERVATIONS:
            raise ValueError("The weights stand for too many observations. Use groups= or time=.")
        undealt = design.repeats
        for remaining in range(folds, 0, -1):
            dealt = rng.multivariate_hypergeometric(undealt, undealt.sum() // remaining)
            undealt = undealt - dealt
            scored = dealt * (weights / design.repeats)
            yield Split(weights - scored, scored)


def _scores(estimates: Estimates, design: TrainingDesign) -> np.ndarray:
    """Return each row's predictive mean and log-probability, allowing for uncertain effects."""
    family, found = Marginal(estimates.family), []
    draws = estimates.spaced(_DRAWS)
    for some in np.array_split(draws, min(len(draws), 1 + len(draws) * design.table.size // 10**5)):
        at = design.at(some)
        if isinstance(estimates, PointEstimate) and design.by_level:
            for (name, other), x in estimates.fitted_effects.covariances(design).items():
                if name == other:
                    at[sd_of(name)] = np.sqrt(at.get(sd_of(name), 0) ** 2 + x.clip(0))
        found.append([family.moments(at).mean, family.log_pmf(design.response, at).value])
    means, logs = np.concatenate(found, axis=1)
    return np.array([means.mean(axis=0), special.logsumexp(logs, axis=0) - np.log(len(logs))])


def _fold(model: Any, spec: Specification, split: Split, options: Any) -> tuple[np.ndarray, str]:
    """Return the predicted columns of one fold, and the reason for any values that are NaN."""
    designer = spec.designer
    fitted = np.flatnonzero(split.fitted)
    scored = np.flatnonzero(split.scored)
    rows = designer.rows()
    found = np.full((len(_PREDICTED), len(rows)), np.nan)
    reason = ""
    arrays = {k: x for k, x in designer.given(False).items() if np.ndim(x) and k != "weights"}
    factors = {term.factor: term.codes for term in spec.design.absorbed.values()}
    for name in designer.formulas.covariates:
        if columns.is_categorical(column := designer.covariate(name)):
            factors[name] = column.cat.codes.to_numpy()
    for name, codes in factors.items():
        if not (is_seen := np.isin(codes[scored], codes[fitted])).all():
            scored, reason = scored[is_seen], f"a level of {name!r} is in no fitted row"
    if not len(scored):
        return found, reason
    own = {role: x[fitted] for role, x in arrays.items()}
    if spec.design.is_survey:
        own["survey_weights"] = split.fitted[fitted]
    else:
        own["weights"] = split.fitted[fitted] if spec.design.is_weighted else None
    try:
        other = model.update(
            data=rows.iloc[fitted], family=spec.family.name, collinear="drop", **own
        )
        if "sample" in options:
            estimates = other.__draws__(other.sample(log_likelihood=False, **options["sample"]))
        else:
            estimates = other.fit(progressbar=False, **options).__estimates__()
            estimates.require_maximum("cross_validate")
        # A fold's bands span its own rows, and the most extreme value may be among those left out.
        formulas = estimates.spec.designer.formulas
        formulas.open_bands()
        for terms in formulas.sides:
            held_out = spec.design.table.frame.iloc[scored].reset_index(drop=True)
            unseen = terms.unseen_levels(held_out)
            if lacking := [code for code, is_unseen in unseen.items() if is_unseen.any()]:
                scored = scored[~np.any(list(unseen.values()), axis=0)]
                reason = f"a level of {lacking[0]!r} is in no fitted row"
            if not len(scored):
                return found, reason
        given = {role: x[scored] for role, x in arrays.items()}
        new = rows.iloc[scored].drop(columns=[x for x in [designer.sources.get("weights")] if x])
        design = estimates.spec.designer.observed(new, "fitted", True, **given)
    except ValueError as error:
        return found, str(error).rstrip(".")
    design = design.keeping(spec.family.labels)
    limits = estimates.count_limits(design, _ALPHA)
    found[:, scored[design.table.kept]] = [*_scores(estimates, design), *limits]
    return (
        found,
        reason or "the fitted rows lack a column that they need, or give them no distribution",
    )


def cross_validate(
    model: Any, folds: int, groups: Any, time: Any, reml: bool, sample: Any, seed: Seed
) -> pd.DataFrame:
    """Return the table of ``CMPRegression.cross_validate``."""
    spec, parts, reasons = model.__specification__(), [], []
    design, options = spec.design, dict[str, Any](reml=reml)
    if isinstance(sample, Mapping) or sample:
        quiet = {"progressbar": False, "random_seed": np.random.default_rng(seed)}
        options = {"sample": quiet | (dict(sample) if isinstance(sample, Mapping) else {})}
    for fold, split in enumerate(_splits(spec.designer, folds, groups, time, seed)):
        with muted(FitWarning, FormulaWarning):  # The whole fit has its own say.
            predicted, reason = _fold(model, spec, split, options)
        parts.append(_fold_table(design, fold, split, predicted))
        reasons += [reason] * bool(parts[-1]["log_score"].isna().any())
    table = pd.concat(parts).sort_index(kind="stable")
    table = table.set_axis(design.table.index[table.index])
    if table["log_score"].isna().all():
        raise ValueError(f"No row could be scored: {reasons[0]}.")
    how = "by row" if groups is None else "by group"
    facts = {"Model": spec.family.title + " posterior" * ("sample" in options)}
    facts["Folds"] = f"{folds}, {how if time is None else 'forward in time, over the later half'}"
    facts |= _totals(table, spec.family) | _coverage(table)
    if time is not None:
        facts["By horizon"] = _by_horizon(table)
    if reasons:
        unscored = table.index[table["log_score"].isna()]
        facts["Not scored"] = f"{len(unscored):,} rows, as {reasons[0]}"
        text = f"Rows {listing(unscored, 5)} get NaN, and are left out of the total: {reasons[0]}."
        warn(FitWarning(text))
    table = table if design.is_weighted else table.drop(columns="weight")
    return captioned(table, "Cross-validation", facts)


def _fold_table(
    design: TrainingDesign, fold: int, split: Split, predicted: np.ndarray
) -> pd.DataFrame:
    """Return the rows that one fold scores, indexed by their places."""
    table = pd.DataFrame(predicted.T, columns=_PREDICTED)
    table.insert(0, "fold", fold)
    table.insert(1, "count", design.response.astype(np.int64))
    weights = split.scored.astype(np.int64) if design.is_repeated else split.scored
    table.insert(table.columns.get_loc("log_score") + 1, "weight", weights)
    if split.horizons is not None:
        table["horizon"] = split.horizons
    return table[split.scored > 0]


def _coverage(table: pd.DataFrame) -> dict[str, str]:
    """Return the caption's line on the counts that their intervals held."""
    rows = table.dropna(subset=["obs_ci_lower", "obs_ci_upper"])
    if not len(rows):
        return {}
    below = np.average(rows["count"] < rows["obs_ci_lower"], weights=rows["weight"])
    above = np.average(rows["count"] > rows["obs_ci_upper"], weights=rows["weight"])
    return {
        "Coverage": (
            f"{1 - below - above:.1%} of the counts are within their {1 - _ALPHA:.0%} intervals; "
            f"{below:.1%} are below, and {above:.1%} above"
        )
    }


def _by_horizon(table: pd.DataFrame) -> str:
    """Return the caption's line on the average score so many times ahead."""
    scored = table[table["log_score"].notna()]
    horizons = np.unique(scored["horizon"])
    entries = []
    for run in np.array_split(horizons, min(len(horizons), _MOST_HORIZONS)):
        rows = scored[scored["horizon"].isin(run)]
        label = f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}"
        entries.append(f"{label}: {np.average(rows['log_score'], weights=rows['weight']):.3f}")
    return f"the average log score, so many times ahead: {'; '.join(entries)}"


def _totals(table: pd.DataFrame, family: Family) -> dict[str, str]:
    """Return the caption's lines on all the rows that have a score, and warn if any has no mean."""
    scored = table[table["log_score"].notna()]
    n_observations = scored["weight"].sum()
    total = scored["weight"] @ scored["log_score"]
    facts = {
        "Log score": (
            f"{total:.2f} in all, and {total / n_observations:.4f} for each of "
            f"{counted(round(n_observations), 'observation')}; higher is better"
        )
    }
    squares = (scored["count"] - scored["mean"]) ** 2
    mean_square = scored["weight"] @ squares / n_observations
    facts["Root mean squared error"] = f"{np.sqrt(mean_square):.4g}"
    without_mean = scored.index[scored["mean"].isna()]
    if len(without_mean):
        facts["Root mean squared error"] = f"none, as {len(without_mean):,} rows have no mean"
        text = (
            f"Rows {listing(without_mean, 5)} have a score but no mean, as some of the "
            f"distributions that they average over do not exist. {family.domain}"
        )
        warn(FitWarning(text))
    return facts

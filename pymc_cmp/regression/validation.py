"""Cross-validation: refit without some rows, and score the counts that were left out."""

from collections.abc import Iterator, Mapping
from typing import Any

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

Split = tuple[np.ndarray, np.ndarray]
"""The observations of each row that are fitted, and those that are scored."""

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
    rng, weights = np.random.default_rng(seed), designer.training.weights
    if groups is not None and time is not None:
        raise ValueError("Leave out whole groups= or later times=, not both.")
    check_positive_integer(folds, "folds", least=2 if time is None else 1)
    if time is not None:
        values = times.as_numbers(_column(designer, time, "time"), "time=")
        later = (distinct := np.unique(values))[(len(distinct) + 1) // 2 :]
        _check(folds, len(later), f"{len(later):,} times in the later half")
        for block in np.array_split(later, folds):
            yield weights * (values < block[0]), weights * np.isin(values, block)
    elif groups is not None:
        codes, levels = pd.factorize(_column(designer, groups, "groups"), sort=True)
        _check(folds, len(levels), f"{len(levels):,} groups")
        owners = (rng.permutation(len(levels)) % folds)[codes]
        yield from ((weights * (owners != j), weights * (owners == j)) for j in range(folds))
    else:
        left: Any = weights.astype(np.int64)
        _check(folds, left.sum(), f"{left.sum():,} observations")
        if left.sum() > _MOST_OBSERVATIONS:
            raise ValueError("The weights stand for too many observations. Use groups= or time=.")
        for remaining in range(folds, 0, -1):
            left = left - (out := rng.multivariate_hypergeometric(left, left.sum() // remaining))
            yield weights - out, 1.0 * out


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
    """Return the means and the scores of one fold, and the reason for any that are NaN."""
    designer, (fitted, scored) = spec.designer, (np.flatnonzero(x) for x in split)
    rows, found, reason = designer.rows(), np.full((2, len(split[0])), np.nan), ""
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
    own |= {"weights": split[0][fitted] if spec.design.is_weighted else None}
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
    found[:, scored[design.table.kept]] = _scores(estimates, design.keeping(spec.family.labels))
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
            (mean, score), reason = _fold(model, spec, split, options)
        own = {"fold": fold, "count": design.response.astype(np.int64), "mean": mean}
        own |= {"log_score": score, "weight": split[1].astype(np.int64)}
        parts.append(pd.DataFrame(own)[split[1] > 0])
        reasons += [reason] * bool(parts[-1]["log_score"].isna().any())
    table = pd.concat(parts).sort_index(kind="stable")
    table = table.set_axis(design.table.index[table.index])
    if table["log_score"].isna().all():
        raise ValueError(f"No row could be scored: {reasons[0]}.")
    how = "by row" if groups is None else "by group"
    facts = {"Model": spec.family.title + " posterior" * ("sample" in options)}
    facts["Folds"] = f"{folds}, {how if time is None else 'forward in time, over the later half'}"
    facts |= _totals(table, spec.family)
    if reasons:
        unscored = table.index[table["log_score"].isna()]
        facts["Not scored"] = f"{len(unscored):,} rows, as {reasons[0]}"
        text = f"Rows {listing(unscored, 5)} get NaN, and are left out of the total: {reasons[0]}."
        warn(FitWarning(text))
    table = table if design.is_weighted else table.drop(columns="weight")
    return captioned(table, "Cross-validation", facts)


def _totals(table: pd.DataFrame, family: Family) -> dict[str, str]:
    """Return the caption's lines on all the rows that have a score, and warn if any has no mean."""
    scored = table[table["log_score"].notna()]
    n_observations = scored["weight"].sum()
    total = scored["weight"] @ scored["log_score"]
    facts = {
        "Log score": (
            f"{total:.2f} in all, and {total / n_observations:.4f} for each of "
            f"{counted(n_observations, 'observation')}; higher is better"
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

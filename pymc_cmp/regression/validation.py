"""Cross-validation: refit without some rows, and score the counts that were left out.

A count's score is the log of its predictive probability (the logarithmic score; Czado, Gneiting and
Held 2009). Under a posterior the probability is averaged over the draws. Under a fit it is taken at
the estimates, and is averaged over what remains unknown of the row's random effects.

1. `_splits` divides the rows' weights, for each fold, into those fitted and those scored.
2. `_predict_fold` refits the model, and predicts each scored row that the refit can.
3. `cross_validate` joins the folds' tables, and sums them up in a caption.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pymc_cmp._messages import check_positive_integer, counted, listing, muted, warn
from pymc_cmp._typing import InferenceResult, Seed
from pymc_cmp.problems import FitWarning, FormulaWarning
from pymc_cmp.regression.data import columns, times
from pymc_cmp.regression.design import Designer, TrainingDesign, sd_of
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.families import Family, Marginal
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.reports import captioned
from pymc_cmp.regression.results import CMPResults

# The columns that a fold gives its rows.
_PREDICTED = ["mean", "log_score", "obs_ci_lower", "obs_ci_upper"]
# The share of the counts that their limits should miss.
_ALPHA = 0.05
# The caption gives the score at this many horizons at most, or for as many runs of them.
_MOST_HORIZONS = 12
# A posterior's predictions are averaged over this many draws.
_DRAWS = 1000
# Draws are taken in blocks, in which the draws times the rows are about this many.
_BLOCK_CELLS = 10**5
# The most observations that frequency weights may stand for: NumPy's limit for dealing them.
_MOST_OBSERVATIONS = 10**9 - 1


class Refittable(Protocol):
    """What cross-validation needs of ``CMPRegression``, which is in a higher layer."""

    def __specification__(self) -> Specification: ...

    def __draws__(self, idata: InferenceResult) -> Estimates: ...

    def update(self, **changes: Any) -> Self:
        """Return a new model, with some arguments changed."""

    def fit(self, *, reml: bool, progressbar: bool) -> CMPResults:
        """Fit by maximum likelihood or by REML."""

    def sample(self, *, log_likelihood: bool) -> InferenceResult:
        """Draw from the posterior. The user's own arguments are handed on too."""


class Split(NamedTuple):
    """One fold's division of the rows. Each field has an entry for each training row.

    Attributes
    ----------
    fitted, scored : ndarray
        The row's weight among those that are fitted, and among those that are scored.
    horizons : ndarray, optional
        Forward in time, the number of distinct times from the last fitted one to the row's.
    """

    fitted: np.ndarray
    scored: np.ndarray
    horizons: np.ndarray | None = None


class _Fitting(NamedTuple):
    """How each fold is fitted: by ``sample``, given its arguments, or else by ``fit``."""

    reml: bool
    sample_arguments: dict[str, Any] | None


def cross_validate(
    model: Refittable,
    folds: int,
    groups: str | ArrayLike | None,
    time: str | ArrayLike | None,
    reml: bool,
    sample: bool | Mapping[str, Any],
    seed: Seed,
) -> pd.DataFrame:
    """Return the table of ``CMPRegression.cross_validate``, whose arguments these are."""
    spec = model.__specification__()
    design = spec.design
    fitting = _Fitting(reml, _sample_arguments(sample, seed))
    fold_tables = []
    reasons = []  # One for each fold that left some row without a score.
    for fold, split in enumerate(_splits(spec.designer, folds, groups, time, seed)):
        with muted(FitWarning, FormulaWarning):  # The fit to all the rows gives these once.
            predicted, reason = _predict_fold(model, spec, split, fitting)
        fold_table = _fold_table(design, fold, split, predicted)
        fold_tables.append(fold_table)
        if fold_table["log_score"].isna().any():
            reasons.append(reason)
    table = pd.concat(fold_tables).sort_index(kind="stable")
    table = table.set_axis(design.table.index[table.index])
    if table["log_score"].isna().all():
        raise ValueError(f"No row could be scored: {reasons[0]}.")

    facts = {"Model": spec.family.title}
    if fitting.sample_arguments is not None:
        facts["Model"] += " posterior"
    if time is not None:
        facts["Folds"] = f"{folds}, forward in time, over the later half"
    else:
        facts["Folds"] = f"{folds}, by row" if groups is None else f"{folds}, by group"
    facts |= _totals(table, spec.family)
    facts |= _coverage(table)
    if time is not None:
        facts["By horizon"] = _by_horizon(table)
    if reasons:
        unscored = table.index[table["log_score"].isna()]
        facts["Not scored"] = f"{len(unscored):,} rows, as {reasons[0]}"
        text = f"Rows {listing(unscored, 5)} get NaN, and are left out of the total: {reasons[0]}."
        warn(FitWarning(text))
    if not design.is_weighted:
        table = table.drop(columns="weight")
    return captioned(table, "Cross-validation", facts)


def _sample_arguments(sample: bool | Mapping[str, Any], seed: Seed) -> dict[str, Any] | None:
    """Return the arguments with which to sample each fold, or None if the folds are not sampled."""
    if not isinstance(sample, Mapping) and not sample:
        return None
    arguments = {"progressbar": False, "random_seed": np.random.default_rng(seed)}
    if isinstance(sample, Mapping):
        arguments.update(sample)
    return arguments


# Dividing the rows


def _splits(
    designer: Designer,
    folds: int,
    groups: str | ArrayLike | None,
    time: str | ArrayLike | None,
    seed: Seed,
) -> Iterator[Split]:
    """Check the options, and return each fold's split in turn."""
    rng = np.random.default_rng(seed)
    design = designer.training
    if groups is not None and time is not None:
        raise ValueError("Leave out whole groups= or later times=, not both.")
    check_positive_integer(folds, "folds", least=2 if time is None else 1)
    if time is not None:
        return _splits_in_time(design.weights, _read_column(designer, time, "time"), folds)
    if groups is not None:
        labels = _read_column(designer, groups, "groups")
        return _splits_by_group(design.weights, labels, folds, rng)
    return _splits_by_observation(design, folds, rng)


def _splits_in_time(weights: np.ndarray, time: pd.Series, folds: int) -> Iterator[Split]:
    """Cut the later half of the times into blocks, each to be forecast from all that is earlier."""
    distinct_times, rank_of_row = np.unique(times.as_numbers(time, "time="), return_inverse=True)
    later_ranks = np.arange((len(distinct_times) + 1) // 2, len(distinct_times))
    _check_folds(folds, len(later_ranks), "times in the later half")
    for block in np.array_split(later_ranks, folds):
        horizons = rank_of_row - block[0] + 1
        yield Split(weights * (horizons < 1), weights * np.isin(rank_of_row, block), horizons)


def _splits_by_group(
    weights: np.ndarray, labels: pd.Series, folds: int, rng: np.random.Generator
) -> Iterator[Split]:
    """Deal whole groups to the folds at random."""
    codes, levels = pd.factorize(labels, sort=True)
    _check_folds(folds, len(levels), "groups")
    fold_of_level = rng.permutation(len(levels)) % folds
    fold_of_row = fold_of_level[codes]
    for fold in range(folds):
        yield Split(weights * (fold_of_row != fold), weights * (fold_of_row == fold))


def _splits_by_observation(
    design: TrainingDesign, folds: int, rng: np.random.Generator
) -> Iterator[Split]:
    """Deal observations to the folds at random. A row that stands for several may be divided."""
    _check_folds(folds, design.n_counts, "observations")
    if design.n_counts > _MOST_OBSERVATIONS:
        raise ValueError("The weights stand for too many observations. Use groups= or time=.")
    undealt = design.repeats
    for remaining_folds in range(folds, 0, -1):
        dealt = rng.multivariate_hypergeometric(undealt, undealt.sum() // remaining_folds)
        undealt = undealt - dealt
        # A count weighs 1 if the weights are repeats, and otherwise as much as its row.
        scored = dealt * (design.weights / design.repeats)
        yield Split(design.weights - scored, scored)


def _read_column(designer: Designer, given: str | ArrayLike, option: str) -> pd.Series:
    """Return an option's value in each training row, from a column's name or from the values."""
    table = designer.training.table
    if isinstance(given, str):
        column = designer.find(given)
    else:
        column = pd.Series(columns.on_rows(given, option, table.given_index, table.kept))
    if column.isna().any():
        raise ValueError(f"{option}= is missing in some rows. Fill it in, or drop those rows.")
    return column


def _check_folds(folds: int, n_units: int, units: str) -> None:
    if folds > n_units:
        raise ValueError(
            f"There can be at most {n_units:,} folds, as there are {n_units:,} {units}."
        )


# One fold


def _predict_fold(
    model: Refittable, spec: Specification, split: Split, fitting: _Fitting
) -> tuple[np.ndarray, str]:
    """Refit the model to one fold's fitted rows, and predict its scored rows.

    Return the `_PREDICTED` columns by all the training rows, with NaN wherever nothing was
    predicted; and the reason to give if a scored row is among those.
    """
    designer = spec.designer
    rows = designer.rows()
    predicted = np.full((len(_PREDICTED), len(rows)), np.nan)
    scored, lacking = _with_fitted_levels(spec, split)
    if not len(scored):
        return predicted, _reason_for_nan(lacking)
    try:
        estimates = _refit(model, spec, rows, split, fitting)
        # The bands of a cut() span the fold's fitted rows, and a scored value may lie beyond them.
        estimates.spec.designer.formulas.open_bands()
        scored, lacking_in_formula = _with_levels_of_refit(spec, estimates.spec, scored)
        lacking = lacking_in_formula or lacking
        if not len(scored):
            return predicted, _reason_for_nan(lacking)
        held_out = rows.iloc[scored]
        weights_column = designer.sources.get("weights")
        if weights_column:  # The split has the weights of the scored rows.
            held_out = held_out.drop(columns=[weights_column])
        arrays = _array_arguments(designer, scored)
        # With unseen=True, the effects of a level that the fold did not fit are averaged over.
        design = estimates.spec.designer.observed(held_out, "fitted", True, **arrays)
    except ValueError as error:
        return predicted, str(error).rstrip(".")

    design = design.keeping(spec.family.labels)
    lower, upper = estimates.count_limits(design, _ALPHA)
    means, log_scores = _means_and_log_scores(estimates, design)
    predicted[:, scored[design.table.kept]] = [means, log_scores, lower, upper]
    return predicted, _reason_for_nan(lacking)


def _reason_for_nan(lacking: str | None) -> str:
    """Say why some rows have no score, given any factor of which a level was not fitted."""
    if lacking is None:
        return "the fitted rows lack a column that they need, or give them no distribution"
    return f"a level of {lacking!r} is in no fitted row"


def _with_fitted_levels(spec: Specification, split: Split) -> tuple[np.ndarray, str | None]:
    """Return the positions of the scored rows whose levels of the data's factors are all fitted.

    Also return the name of a factor that cost some rows, if any did.
    """
    designer = spec.designer
    factors = {term.factor: term.codes for term in spec.design.maximised.values()}
    for name in designer.formulas.covariates:
        column = designer.covariate(name)
        if columns.is_categorical(column):
            factors[name] = column.cat.codes.to_numpy()

    fitted = np.flatnonzero(split.fitted)
    scored = np.flatnonzero(split.scored)
    lacking = None
    for name, codes in factors.items():
        is_seen = np.isin(codes[scored], codes[fitted])
        if not is_seen.all():
            scored = scored[is_seen]
            lacking = name
    return scored, lacking


def _with_levels_of_refit(
    spec: Specification, refit: Specification, scored: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """Keep the scored rows whose levels a refit knows, in the factors that a formula makes.

    Such a factor, as ``C(x)``, has levels only once it is fitted. The results are like those of
    `_with_fitted_levels`.
    """
    lacking = None
    for terms in refit.designer.formulas.sides:
        held_out = spec.design.table.frame.iloc[scored].reset_index(drop=True)
        unseen = terms.unseen_levels(held_out)
        factors = [factor for factor, is_unseen in unseen.items() if is_unseen.any()]
        if factors:
            scored = scored[~np.any(list(unseen.values()), axis=0)]
            lacking = factors[0]
        if not len(scored):
            break
    return scored, lacking


def _array_arguments(designer: Designer, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return, for some rows, each argument but the weights that was given as a value for each."""
    return {
        role: values[rows]
        for role, values in designer.extras_as_given(False).items()
        if np.ndim(values) and role != "weights"
    }


def _refit(
    model: Refittable, spec: Specification, rows: pd.DataFrame, split: Split, fitting: _Fitting
) -> Estimates:
    """Return the estimates from a fold's fitted rows. ``rows`` has all the training rows."""
    fitted = np.flatnonzero(split.fitted)
    changes: dict[str, np.ndarray | None] = dict(_array_arguments(spec.designer, fitted))
    if spec.design.is_survey:
        changes["survey_weights"] = split.fitted[fitted]
    else:
        changes["weights"] = split.fitted[fitted] if spec.design.is_weighted else None
    smaller = model.update(
        data=rows.iloc[fitted], family=spec.family.name, collinear="drop", **changes
    )
    if fitting.sample_arguments is not None:
        return smaller.__draws__(smaller.sample(log_likelihood=False, **fitting.sample_arguments))
    estimates = smaller.fit(reml=fitting.reml, progressbar=False).__estimates__()
    estimates.require_maximum("cross_validate")
    return estimates


def _means_and_log_scores(
    estimates: Estimates, design: TrainingDesign
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's predictive mean and log-probability, allowing for uncertain effects."""
    family = Marginal(estimates.family)
    draws = estimates.spaced(_DRAWS)
    n_blocks = min(len(draws), 1 + len(draws) * design.table.size // _BLOCK_CELLS)
    mean_blocks = []
    log_pmf_blocks = []
    for block in np.array_split(draws, n_blocks):
        predictors = design.at(block)
        if isinstance(estimates, PointEstimate) and design.by_level:
            # A fit has no draws of its effects, so their uncertainty joins the integrated sd.
            for (name, other), variance in estimates.fitted_effects.covariances(design).items():
                if name == other:
                    sd = predictors.get(sd_of(name), 0)
                    predictors[sd_of(name)] = np.sqrt(sd**2 + variance.clip(0))
        mean_blocks.append(family.moments(predictors).mean)
        log_pmf_blocks.append(family.log_pmf(design.response, predictors).value)
    means = np.concatenate(mean_blocks)  # Both are draws by rows.
    log_pmfs = np.concatenate(log_pmf_blocks)
    return means.mean(axis=0), special.logsumexp(log_pmfs, axis=0) - np.log(len(log_pmfs))


# The table and its caption


def _fold_table(
    design: TrainingDesign, fold: int, split: Split, predicted: np.ndarray
) -> pd.DataFrame:
    """Return the rows that one fold scores, indexed by their positions among the training rows."""
    table = pd.DataFrame(predicted.T, columns=_PREDICTED)
    table.insert(0, "fold", fold)
    table.insert(1, "count", design.response.astype(np.int64))
    weights = split.scored.astype(np.int64) if design.is_repeated else split.scored
    table.insert(table.columns.get_loc("log_score") + 1, "weight", weights)
    if split.horizons is not None:
        table["horizon"] = split.horizons
    return table[split.scored > 0]


def _coverage(table: pd.DataFrame) -> dict[str, str]:
    """Return the caption's line on the share of the counts that their intervals held."""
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
    """Return the caption's line on the average score at each horizon, or run of horizons."""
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

"""The rows and the columns that absorbed factors leave with nothing to say."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from pymc_cmp._messages import counted, listing, warn
from pymc_cmp.problems import AliasWarning, FitWarning, FormulaWarning
from pymc_cmp.regression.data import Table, is_categorical
from pymc_cmp.regression.data.levels import code_levels, match_levels
from pymc_cmp.regression.design.aliasing import Aliasing
from pymc_cmp.regression.design.layout import TrainingDesign
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.formula.formulas import Formulas
from pymc_cmp.regression.terms.absorbed import limits

# A factor with more levels than this fits far sooner if it is absorbed.
_MANY_LEVELS = 500


def suggest_absorbing(formulas: Formulas, table: Table) -> None:
    """Warn of a term that is a factor with very many levels."""
    terms = formulas.terms["mu"]
    for label, reads in terms.reads.items() if table.size > _MANY_LEVELS else ():
        for name in reads if len(reads) == 1 else ():
            is_factor = terms.variables[name] or is_categorical(table.frame[name])
            if is_factor and _MANY_LEVELS < (count := table.frame[name].nunique()) < table.size:
                text = f"Drop the term and pass absorb={name!r} for the same fit, far sooner."
                warn(FormulaWarning(f"{label} has a column for each of {count:,} levels. {text}"))


def is_uninformative(
    codes: np.ndarray, table: Table, counts: np.ndarray, zeros: str | None
) -> np.ndarray:
    """Tell which levels have a likelihood that tends to 1 as their effect goes to an infinity.

    A hurdle's zeros, and the other counts under inflation, still say something of psi.
    """
    side = limits(codes, *table.extremes(counts, False))[:, 0]
    return ((side < 0) & (zeros != "hurdle")) | ((side > 0) & (zeros is None))


def informative(
    formulas: Formulas, table: Table, counts: np.ndarray, zeros: str | None
) -> tuple[Table, np.ndarray]:
    """Drop the rows of such levels, and say so."""
    for names in formulas.absorbed:
        levels, codes = code_levels([table.frame[name] for name in names])
        if (is_lost := is_uninformative(codes, table, counts, zeros)).all():
            raise ValueError(
                f"Every level of {':'.join(names)!r} has only zeros, or only counts at a bound, so "
                "absorbing it leaves nothing to fit. Absorb a coarser factor."
            )
        if is_lost.any():
            lost = {names: pd.Series(np.bincount(codes), levels)[is_lost]}
            table = replace(
                table.subset(rows := ~is_lost[codes]), uninformative=table.uninformative | lost
            )
            counts = counts[rows]
            text = "as such a level has no finite effect, and says nothing of the other terms"
            warn(FitWarning(f"Dropped {dropped_levels(table, names)}, {text}."))
    return table, counts


def still_dropped(formulas: Formulas, design: TrainingDesign, has_edge: bool) -> None:
    """Warn if an updated model lacks levels that it would have had a use for."""
    for names in design.table.uninformative:
        if names not in formulas.absorbed or design.zeros == "hurdle" or has_edge:
            text = (
                f"The model that this one updates dropped {dropped_levels(design.table, names)}. "
                "They stay out, so that the fits can be compared, but here that selects on the "
                "response. For estimates from all the rows, pass data= as well."
            )
            warn(FitWarning(text))


def dropped_levels(table: Table, names: tuple[str, ...]) -> str:
    """Count the levels of one factor that were dropped."""
    rows, what = table.uninformative[names], "zeros" + " or counts at a bound" * bool(table.bounds)
    levels, factor = counted(len(rows), "level"), ":".join(names)
    return f"{levels} of {factor!r} with only {what} ({counted(int(rows.sum()), 'row')})"


def without_dropped_levels(table: Table, training: Table) -> Table:
    """Leave out the new rows of levels that were dropped, with a warning."""
    for names, lost in training.uninformative.items():
        if set(names) <= set(table.frame):
            is_lost = match_levels(lost.index, [table.frame[x] for x in names]) < len(lost)
            if is_lost.any():
                rows, table = listing(table.index[is_lost], 5), table.subset(~is_lost)
                text = f"Rows {rows} get NaN, as the fit dropped {dropped_levels(training, names)}."
                warn(AliasWarning(text))
    return table


def refuse_absorbed_columns(predictor: Predictor, aliasing: Aliasing, formulas: Formulas) -> None:
    """Raise, naming the columns that the factors absorb."""
    _ = predictor.basis  # It has its own error for columns that are collinear in any case.
    raise ValueError(
        f"The absorbed factors, {listing(map(':'.join, formulas.absorbed))}, already give all that "
        f"{listing(compress(predictor.columns, ~aliasing.kept))} could: it does not vary within "
        "their levels, or only as the other terms do. Drop it from the formula, pass "
        "collinear='drop', or use a group effect such as (1 | id), which leaves room for it."
    )

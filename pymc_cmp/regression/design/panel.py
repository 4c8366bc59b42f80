"""The rows and the columns that absorbed factors leave with nothing to say.

An absorbed factor gives each level a free effect. If a level has only zeros, its likelihood tends
to 1 as that effect goes to -inf, whatever the other parameters are. Such a level is
*uninformative*, and its rows are dropped. A column that does not vary within the levels has no
coefficient to estimate, and is refused or dropped.
"""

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
from pymc_cmp.regression.terms.absorbed import infinite_signs

# A factor with more levels than this fits far sooner if it is absorbed.
_MANY_LEVELS = 500


def suggest_absorbing(formulas: Formulas, table: Table) -> None:
    """Warn of each term of the mean that is one factor with very many levels."""
    if table.size <= _MANY_LEVELS:
        return
    terms = formulas.terms["mu"]
    for label, variables in terms.reads.items():
        if len(variables) != 1:
            continue
        [name] = variables
        is_factor = terms.variables[name] or is_categorical(table.frame[name])
        if not is_factor:
            continue
        n_levels = table.frame[name].nunique()
        if _MANY_LEVELS < n_levels < table.size:
            advice = f"Drop the term and pass absorb={name!r} for the same fit, far sooner."
            warn(FormulaWarning(f"{label} has a column for each of {n_levels:,} levels. {advice}"))


def is_uninformative(
    codes: np.ndarray, table: Table, counts: np.ndarray, zeros: str | None
) -> np.ndarray:
    """Tell which levels have a likelihood that tends to 1 as their effect goes to an infinity.

    ``codes`` has each row's level, and ``zeros`` names the argument that gave psi a formula. A
    hurdle's zeros still say something of psi, as do counts at an upper bound if psi has a formula.
    """
    is_least, is_greatest = table.extremes(counts, has_hurdle=False)
    limit = infinite_signs(codes, is_least, is_greatest)[:, 0]
    falls_for_ever = (limit < 0) & (zeros != "hurdle")
    rises_for_ever = (limit > 0) & (zeros is None)
    return falls_for_ever | rises_for_ever


def informative(
    formulas: Formulas, table: Table, counts: np.ndarray, zeros: str | None
) -> tuple[Table, np.ndarray]:
    """Return the table and the counts without the rows of uninformative levels, and warn of any."""
    for names in formulas.absorbed:
        levels, codes = code_levels([table.frame[name] for name in names])
        is_dropped = is_uninformative(codes, table, counts, zeros)
        if is_dropped.all():
            raise ValueError(
                f"Every level of {':'.join(names)!r} has only zeros, or only counts at a bound, so "
                "absorbing it leaves nothing to fit. Absorb a coarser factor."
            )
        if is_dropped.any():
            rows_per_level = pd.Series(np.bincount(codes), levels)
            uninformative = table.uninformative | {names: rows_per_level[is_dropped]}
            is_row_kept = ~is_dropped[codes]
            table = replace(table.subset(is_row_kept), uninformative=uninformative)
            counts = counts[is_row_kept]
            reason = "as such a level has no finite effect, and says nothing of the other terms"
            warn(FitWarning(f"Dropped {dropped_levels(table, names)}, {reason}."))
    return table, counts


def warn_of_dropped_levels(formulas: Formulas, design: TrainingDesign, has_edge: bool) -> None:
    """Warn if an updated model lacks dropped levels that it would have had a use for.

    ``has_edge`` says that the family's chance of a zero need not tend to 1 as mu goes to 0.
    """
    for names in design.table.uninformative:
        if names not in formulas.absorbed or design.zeros == "hurdle" or has_edge:
            text = (
                f"The model that this one updates dropped {dropped_levels(design.table, names)}. "
                "They stay out, so that the fits can be compared, but here that selects on the "
                "response. For estimates from all the rows, pass data= as well."
            )
            warn(FitWarning(text))


def dropped_levels(table: Table, names: tuple[str, ...]) -> str:
    """Describe the dropped levels of one factor: "2 levels of 'g' with only zeros (9 rows)"."""
    rows_per_level = table.uninformative[names]
    levels = counted(len(rows_per_level), "level")
    rows = counted(int(rows_per_level.sum()), "row")
    contents = "zeros or counts at a bound" if table.bounds else "zeros"
    return f"{levels} of {':'.join(names)!r} with only {contents} ({rows})"


def without_dropped_levels(table: Table, training: Table) -> Table:
    """Leave out the new rows whose levels were dropped from the ``training`` rows, and warn."""
    for names, rows_per_level in training.uninformative.items():
        if not set(names) <= set(table.frame):
            continue
        dropped = rows_per_level.index
        codes = match_levels(dropped, [table.frame[name] for name in names])
        is_dropped = codes < len(dropped)
        if is_dropped.any():
            rows = listing(table.index[is_dropped], 5)
            text = f"Rows {rows} get NaN, as the fit dropped {dropped_levels(training, names)}."
            warn(AliasWarning(text))
            table = table.subset(~is_dropped)
    return table


def refuse_absorbed_columns(predictor: Predictor, aliasing: Aliasing, formulas: Formulas) -> None:
    """Raise an error that names the columns which the absorbed factors already give."""
    _ = predictor.basis  # This raises first, if the columns are collinear even without the factors.
    factors = listing(":".join(names) for names in formulas.absorbed)
    absorbed_columns = listing(compress(predictor.columns, ~aliasing.kept))
    raise ValueError(
        f"The absorbed factors, {factors}, already give all that "
        f"{absorbed_columns} could: it does not vary within "
        "their levels, or only as the other terms do. Drop it from the formula, pass "
        "collinear='drop', or use a group effect such as (1 | id), which leaves room for it."
    )

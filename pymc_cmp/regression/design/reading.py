"""Read a user's formulas and data into the clean rows from which a `Designer` starts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._messages import caller, listing, warn
from pymc_cmp._typing import Data
from pymc_cmp.regression.data import columns, times
from pymc_cmp.regression.data.columns import PerRow
from pymc_cmp.regression.data.table import CENSORED, TRUNCATED, Table, collect
from pymc_cmp.regression.design import panel
from pymc_cmp.regression.formula.formulas import EDITION, Formulas, Response
from pymc_cmp.regression.formula.side import lag_advice

_CHOICES = {"missing": ("drop", "raise"), "collinear": ("raise", "drop")}


class TrainingRows(NamedTuple):
    """The rows that a model is to be fitted to, and the formulas that read them."""

    formulas: Formulas
    table: Table
    response_name: str
    counts: np.ndarray
    truths: list[str]  # The covariates that were given as True and False
    user_frame: pd.DataFrame  # All the user's rows and columns


def check_options(options: Mapping[str, Any]) -> None:
    """Raise unless ``missing`` and ``collinear`` each have one of their two values."""
    for name, choices in _CHOICES.items():
        if options[name] not in choices:
            raise ValueError(
                f"{name} must be {choices[0]!r} or {choices[1]!r}, not {options[name]!r}."
            )


def read_training_rows(
    texts: dict[str, str],
    data: Data,
    options: Mapping[str, Any],
    given: Mapping[str, PerRow],
    earlier: Formulas | None,
    are_earlier_rows: bool,
) -> TrainingRows:
    """Parse the formulas, read their columns, and keep the rows that can be fitted.

    Parameters
    ----------
    texts : dict
        Each predictor's formula.
    data : DataFrame
        The user's table.
    options : dict
        As in `Designer`.
    given : dict
        The offset, exposure, weights and bounds that the user gave, by role.
    earlier : Formulas or None
        The formulas of the model that is being updated, if one is.
    are_earlier_rows : bool
        Whether the data are the training rows of that model.
    """
    frame = columns.as_frame(data)
    scope = _user_scope(earlier)
    response = Response(texts["mu"], frame, scope)

    # A dot in a formula stands for each column that has no other use.
    used = [source for source in given.values() if isinstance(source, str)] + response.variables
    unused = [name for name in frame.columns if isinstance(name, str) and name not in used]
    dots = dict.fromkeys(texts, unused)
    edition = EDITION
    if earlier is not None:
        dots |= earlier.dots  # In an update, a dot keeps the columns that it stood for.
        edition = earlier.edition
    formulas = Formulas(texts, dots, frame, scope, len(frame), options.get("absorb", ()), edition)
    variables = formulas.covariates + formulas.factors

    # Edition 3 dropped the zones of a polars frame's times. Later ones note which it would drop.
    if earlier is not None and are_earlier_rows:
        formulas.zoned_since_edition_3 += earlier.zoned_since_edition_3
    elif columns.is_polars(data):
        if edition == 3:
            frame = times.in_utc(frame, frame.columns)
        else:
            formulas.zoned_since_edition_3 += variables

    if response.name in variables:
        remedy = lag_advice(" ".join(texts.values()), response.name) or "Drop it there."
        raise ValueError(f"The response {response.name!r} is also among the terms. {remedy}")

    table = collect(response.read(frame) | formulas.read(frame), given, frame, options["missing"])
    _check_dropped_rows(table, given)
    table, counts = panel.informative(formulas, table, response.counts(table), options.get("zeros"))
    panel.suggest_absorbing(formulas, table)
    for name in variables:
        if columns.is_categorical(table.frame[name]):
            table.frame[name] = columns.used_levels(table.frame[name].array)
    truths = [name for name in formulas.covariates if columns.find(frame, name).dtype.kind == "b"]
    return TrainingRows(formulas, table, response.name, counts, truths, frame)


def _user_scope(earlier: Formulas | None) -> dict[str, Any]:
    """Return the names that a formula may use: the caller's, over any that an earlier one used."""
    call_site, _ = caller()
    borrowed = {} if earlier is None else earlier.borrowed
    return {**borrowed, **call_site.f_globals, **call_site.f_locals}


def _check_dropped_rows(table: Table, given: Mapping[str, PerRow]) -> None:
    """Warn of rows that were dropped for want of a bound, and raise if no rows are left."""
    for role in given.keys() & {*TRUNCATED, *CENSORED}:
        source = given[role]
        if isinstance(source, str) and source in table.gaps:
            warn(
                f"{table.gaps[source]} rows were dropped, as their {role} {source!r} is missing. "
                "If they have no bound, give them inf or -inf."
            )
    if not table.size:
        cause = f": values are missing in {listing(table.gaps)}" if table.gaps else ""
        raise ValueError(f"No rows are left to fit{cause}.")

"""The log-likelihood of each row or group under a posterior, for comparing models.

Leaving a unit out should also leave out the effects that only that unit informs. So a group effect
is integrated out of a unit's likelihood where its level lies within that one unit, or was never
fitted. Every other effect is taken as drawn (Merkle, Furr and Rabe-Hesketh 2019 compare the two).
This module decides which effects are which, and `Draws.log_likelihood` computes the values.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmp._messages import listing, warn
from pymc_cmp._typing import Data
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.data import as_frame, columns
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.likelihood import Specification


class _Units(NamedTuple):
    """The groups that are scored: their dimension's name, their labels, and each row's group."""

    dimension: str
    levels: pd.Index
    codes: np.ndarray


def log_likelihood(
    posterior: Draws, by: str | None, data: Data | None, given: dict[str, Any]
) -> xr.DataArray:
    """Return the group that ``CMPRegression.compute_log_likelihood`` stores.

    ``by`` names the factor whose levels are scored, or is None for single rows. ``data`` has the
    rows, or is None for the fitted ones. ``given`` has any offset, exposure and the like for them.
    """
    if not isinstance(by, str | None):
        raise TypeError("by must be a column's name, or several joined by colons, as in 'a:b'.")
    spec = posterior.spec
    frame = spec.designer.rows()
    if data is None:
        training_rows = spec.rows(None, **given)
        assert isinstance(training_rows, TrainingDesign)
        design = training_rows
    training_units = _units_of_training_rows(posterior, frame, by, is_new_data=data is not None)
    if data is not None:
        design, frame = _read_new_rows(spec, data, given)
    units = None
    if by is not None:
        units = _Units(f"level_{names.storable([by])[by]}", *_levels(frame, by))

    # For each group term, mark the rows in which its effects are integrated out.
    integrated = {}
    for key, term in design.groups.items():
        if training_units is None:
            is_within_unit = False
        elif by is None:  # A row with a weight shares its effect with its copies.
            is_within_unit = not design.is_repeated and term.is_within(training_units)
        else:
            is_within_unit = posterior.design.groups[key].is_within(training_units)
        is_new_level = term.codes >= len(term.levels)
        integrated[key] = is_within_unit | is_new_level
        if units and _spans_units(term.codes[integrated[key]], units.codes[integrated[key]]):
            warn(FitWarning(f"A level of {key!r} is taken as new in each {by!r} that it spans."))

    fields = {key: term for key, term in design.by_level.items() if key not in design.groups}
    for key, field in fields.items():
        if field.has_unseen and by is not None:
            raise ValueError(
                f"Where {key} was not fitted, rows can only be scored one by one. Leave out by=."
            )
    conditional = [key for key, is_integrated in integrated.items() if not is_integrated.all()]
    conditional += list(fields)
    conditional += [f"the term added to {name}" for name in posterior.added]

    scores = posterior.log_likelihood(replace(design, view="fitted"), integrated, units)
    if by is not None and conditional:
        text = (
            f"The effects of {listing(conditional)} are not integrated out, as they do not "
            f"belong to one level of {by!r}. This scores a new {by!r} given them as fitted."
        )
        warn(FitWarning(text))
    ever_integrated = [key for key, is_integrated in integrated.items() if is_integrated.any()]
    return scores.assign_attrs(
        integrated=", ".join(ever_integrated), conditional=", ".join(conditional)
    )


def _units_of_training_rows(
    posterior: Draws, training_frame: pd.DataFrame, by: str | None, is_new_data: bool
) -> np.ndarray | None:
    """Return the unit of each training row, or None if the scored units are not among those rows.

    Only the training rows can tell whether a factor is nested in the units: new rows may hold just
    one unit, and every factor is nested in that.
    """
    if by is None:
        return None if is_new_data else np.arange(posterior.design.table.size)
    has_columns = all(
        columns.has(training_frame, name) for name in _column_names(training_frame, by)
    )
    if not has_columns:
        was_stored = posterior.spec.designer.user_frame is None
        if was_stored and (not is_new_data or posterior.design.groups):
            raise ValueError(
                f"A stored model keeps only the columns that it uses, and {by!r} is not one. Give "
                "it the fitted rows again: reg.update(data=...)."
            )
        if is_new_data:
            return None
    _, codes = _levels(training_frame, by)  # This raises if a column is lacking.
    return codes


def _read_new_rows(
    spec: Specification, data: Data, given: dict[str, Any]
) -> tuple[TrainingDesign, pd.DataFrame]:
    """Return the design of some new rows with their counts, and the rows that it kept."""
    frame = as_frame(data)
    design = spec.designer.observed(frame, "new", **given).keeping(spec.family.labels)
    frame = frame[design.table.kept]
    if not len(frame):
        raise ValueError("No row of the data has all the values that the model needs.")
    for name in spec.designer.formulas.factors:
        if columns.has(frame, name):
            _levels(frame, name)  # This raises if a value is missing.
        else:
            warn(FitWarning(f"The data have no {name!r}, so its levels are taken as new."))
    return design, frame


def _spans_units(level_of_row: np.ndarray, unit_of_row: np.ndarray) -> bool:
    """Tell whether any level has rows in more than one unit."""
    pairs = np.unique(np.column_stack([level_of_row, unit_of_row]), axis=0)
    return len(np.unique(pairs[:, 0])) < len(pairs)


def _column_names(frame: pd.DataFrame, factor: str) -> list[str]:
    """Return the columns that make a factor: one of that name, or else the parts of "a:b"."""
    if columns.has(frame, factor):
        return [factor]
    return [name.strip() for name in factor.split(":")]


def _levels(frame: pd.DataFrame, factor: str) -> tuple[pd.Index, np.ndarray]:
    """Return a factor's levels, and the position among them of each row's level."""
    parts = [columns.find(frame, name) for name in _column_names(frame, factor)]
    if any(part.isna().any() for part in parts):
        raise ValueError(f"{factor!r} is missing in some rows. Fill it in, or drop those rows.")
    return code_levels(parts)

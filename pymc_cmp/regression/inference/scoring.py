"""Score rows or groups under a posterior: decide which effects are theirs alone."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.data import as_frame, columns
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.estimates import Draws


def _parts(frame: pd.DataFrame, by: str) -> list[str]:
    return [by] if columns.has(frame, by) else [x.strip() for x in by.split(":")]


def _levels(frame: pd.DataFrame, by: str) -> tuple[pd.Index, np.ndarray]:
    factors = [columns.find(frame, name) for name in _parts(frame, by)]
    if any(x.isna().any() for x in factors):
        raise ValueError(f"{by!r} is missing in some rows. Fill it in, or drop those rows.")
    return code_levels(factors)


def log_likelihood(posterior: Draws, by: Any, data: Any, given: dict[str, Any]) -> xr.DataArray:
    """Return the group that ``CMPRegression.compute_log_likelihood`` stores."""
    if not isinstance(by, str | None):
        raise TypeError("by must be a column's name, or several joined by colons, as in 'a:b'.")
    spec, training = posterior.spec, posterior.design
    design, frame = spec.rows(None, **given) if data is None else None, spec.designer.rows()
    clusters = np.arange(training.table.size)
    # Only the training rows can tell whether a factor is nested: in one group, every factor is.
    is_known = by is None or all(columns.has(frame, x) for x in _parts(frame, by))
    if not is_known and spec.designer.user_frame is None and (data is None or training.groups):
        raise ValueError(
            f"A stored model keeps only the columns that it uses, and {by!r} is not one. Give it "
            "the fitted rows again: reg.update(data=...)."
        )
    is_known = is_known or data is None
    if by is not None and is_known:
        clusters = _levels(frame, by)[1]
    if data is not None:
        data = as_frame(data)
        design = spec.designer.observed(data, "new", **given).keeping(spec.family.labels)
        frame = data[design.table.kept]
        if not len(frame):
            raise ValueError("No row of the data has all the values that the model needs.")
        for name in spec.designer.formulas.factors:
            if columns.has(frame, name):
                _levels(frame, name)
            else:
                warn(FitWarning(f"The data have no {name!r}, so its levels are taken as new."))
    assert isinstance(design, type(training))
    coded = None if by is None else (f"level_{names.storable([by])[by]}", *_levels(frame, by))
    integrated, conditional = {}, []
    for key, term in design.groups.items():
        if by is None:  # A row with a weight shares its effect with its copies.
            is_own = data is None and not design.is_repeated and term.is_within(clusters)
        else:
            is_own = is_known and training.groups[key].is_within(clusters)
        integrated[key] = is_own | (term.codes >= len(term.levels))
        conditional += [key] * (not integrated[key].all())
        if coded:
            pairs = np.unique(np.c_[term.codes, coded[2]][integrated[key]], axis=0)
            if len(np.unique(pairs[:, 0])) < len(pairs):
                warn(
                    FitWarning(f"A level of {key!r} is taken as new in each {by!r} that it spans.")
                )
    for key, field in design.by_level.items():
        if key not in design.groups and field.has_unseen and by is not None:
            raise ValueError(
                f"Where {key} was not fitted, rows can only be scored one by one. Leave out by=."
            )
        conditional += [key] * (key not in design.groups)
    conditional += [f"the term added to {name}" for name in posterior.added]
    design = replace(design, view="fitted")
    found = posterior.log_likelihood(design, integrated, coded)
    if by is not None and conditional:
        warn(
            FitWarning(
                f"The effects of {listing(conditional)} are not integrated out, as they do not "
                f"belong to one level of {by!r}. This scores a new {by!r} given them as fitted."
            )
        )
    said = [key for key, rows in integrated.items() if rows.any()]
    return found.assign_attrs(integrated=", ".join(said), conditional=", ".join(conditional))

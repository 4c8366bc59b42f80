"""What one smooth or field adds to its predictor, on a grid of its own, for a plot.

The effect is found as a prediction, from rows in which every other term is 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp.regression.data.times import DateClock
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.formula.bases import lattice


class TermEffect(NamedTuple):
    """One term's effect at each point of a grid.

    Attributes
    ----------
    grid : DataFrame
        The coordinates of the points.
    values : ndarray, shape (points,)
    limits : ndarray, shape (2, points)
        The lower limits and the upper.
    ahead : ndarray of bool, shape (points,)
        Whether the point was not fitted, as a time in a forecast is not.
    seen : DataFrame, optional
        The coordinates of the data, for a smooth or a surface.
    residuals : ndarray, optional
        The partial residual of each row of ``seen``, for a smooth of the mean.
    """

    grid: pd.DataFrame
    values: np.ndarray
    limits: np.ndarray
    ahead: np.ndarray
    seen: pd.DataFrame | None = None
    residuals: np.ndarray | None = None


class _Points(NamedTuple):
    """The ``rows`` whose predictor is a term's effect. The rest is as in `TermEffect`."""

    rows: Design
    grid: pd.DataFrame
    seen: pd.DataFrame | None = None
    residuals: np.ndarray | None = None


def term_effect(estimates: Estimates, key: str, alpha: float) -> TermEffect:
    """Return the effect of the smooth or field with this key, with limits of level 1 - alpha."""
    term = estimates.design.latent[key]
    points = _smooth_points(estimates, key) if term.is_smooth else _field_points(estimates, key)
    effect = estimates.predictor(points.rows, term.predictor)
    return TermEffect(
        grid=points.grid,
        values=effect.value,
        limits=effect.limits(alpha),
        ahead=points.rows.latent[key].is_unseen,
        seen=points.seen,
        residuals=points.residuals,
    )


def _copies_of_first_row(design: Design, count: int) -> Design:
    """Return so many rows, whose values for one term the caller then replaces."""
    return design.take(np.zeros(count, np.intp))


def _field_points(estimates: Estimates, key: str) -> _Points:
    """Lay out a series, a map or a surface, on the grid that the term itself offers."""
    design = estimates.design.only(key)
    term_on_grid, grid = estimates.design.latent[key].grid()
    rows = _copies_of_first_row(design, len(grid))
    rows = replace(rows, latent=rows.latent | {key: term_on_grid})

    call = next(field for field in estimates.spec.designer.formulas.fields if field.label == key)
    grid = grid.rename(columns=dict(zip(grid, call.columns, strict=False)))
    if len(call.columns) > 1:
        return _Points(rows, grid, seen=design.table.frame[list(call.columns)].astype(float))
    return _Points(rows, grid)


def _smooth_points(estimates: Estimates, key: str) -> _Points:
    """Lay out a smooth, on a lattice over the range of its covariates."""
    design = estimates.design.only(key)
    term = estimates.design.smooths[key]
    smooth = estimates.spec.designer.formulas.smooth(term.predictor, term.factor)
    assert smooth.curve
    covariates, by = smooth.covariates(design.table.frame, design.table.index)
    has_curve = term.matrix.any(axis=1)  # With a factor as by=, only one level's rows have it.
    weights = None if smooth.weights is None else smooth.weights[has_curve]
    points = lattice(covariates[has_curve], weights)

    # The basis's unpenalised columns go among the fixed terms, and the rest in the latent term.
    unpenalised, penalised = np.hsplit(smooth.curve(points), [len(smooth.curve.names)])
    rows = _copies_of_first_row(design, len(points))
    predictor = rows.predictors[term.predictor]
    labels = [f"{term.factor}[{name}]" for name in smooth.curve.names]
    fixed = pd.DataFrame(unpenalised, columns=labels)
    fixed = fixed.reindex(columns=predictor.columns, fill_value=0.0)
    rows = rows.replacing(term.predictor, replace(predictor, matrix=fixed.to_numpy()))
    rows = replace(rows, latent=rows.latent | {key: replace(rows.latent[key], matrix=penalised)})

    names = [argument.replace("`", "") for argument in term.arguments]
    grid = _coordinates(estimates, points, names)
    seen = _coordinates(estimates, covariates[has_curve], names)
    is_multiplied = isinstance(by, np.ndarray)  # A number as by= multiplies the curve.
    if term.predictor != "mu" or is_multiplied:
        return _Points(rows, grid, seen)
    return _Points(rows, grid, seen, _partial_residuals(estimates, design)[has_curve])


def _coordinates(estimates: Estimates, values: np.ndarray, names: list[str]) -> pd.DataFrame:
    """Label the columns of a smooth's covariates, and turn any that were dates back into dates."""
    frame = pd.DataFrame(values, columns=names)
    for name in names:
        clock = estimates.spec.designer.formulas.clocks.learnt.get(name)
        if isinstance(clock, DateClock):
            frame[name] = clock.at_positions(frame[name].to_numpy())
    return frame


def _partial_residuals(estimates: Estimates, term_alone: Design) -> np.ndarray:
    """Return one term's effect in each row, plus the working residual (y - m) / (dm / d eta)."""
    centre = estimates.draws.mean(axis=0)
    moments = estimates.family.moments(estimates.design.at(centre))
    working_residuals = (estimates.design.response - moments.mean) / moments.slopes["mu"]
    return term_alone.at(centre)["mu"] + working_residuals

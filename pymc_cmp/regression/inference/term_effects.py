"""What one smooth or field adds to its predictor, on a grid of its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp.regression.data.times import DateClock
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.formula.bases import lattice


class TermEffect(NamedTuple):
    """An effect with its ``limits``, at each row of a ``grid``; those ``ahead`` were not fitted.

    ``seen`` has the coordinates of the data. For a curve, each of them has a partial residual.
    """

    grid: pd.DataFrame
    values: np.ndarray
    limits: np.ndarray
    ahead: np.ndarray
    seen: pd.DataFrame | None = None
    residuals: np.ndarray | None = None


def term_effect(estimates: Estimates, key: str, alpha: float) -> TermEffect:
    """Describe one of a design's ``structured`` terms."""
    design, term = estimates.design.only(key), estimates.design.latent[key]
    seen = residuals = None
    if term.is_smooth:
        rows, grid, seen, residuals = _smooth(estimates, key)
    else:
        shown, grid = term.grid()
        rows = design.take(np.zeros(len(grid), np.intp))
        rows = replace(rows, latent=rows.latent | {key: shown})
        call = next(x for x in estimates.spec.designer.formulas.fields if x.label == key)
        grid = grid.rename(columns=dict(zip(grid, call.columns, strict=False)))
        if len(call.columns) > 1:
            seen = design.table.frame[list(call.columns)].astype(float)
    found = estimates.predictor(rows, term.predictor)
    return TermEffect(
        grid, found.value, found.limits(alpha), rows.latent[key].is_unseen, seen, residuals
    )


def _smooth(
    estimates: Estimates, key: str
) -> tuple[Design, pd.DataFrame, pd.DataFrame, np.ndarray | None]:
    design, term = estimates.design.only(key), estimates.design.smooths[key]
    name, table = term.predictor, design.table
    side = estimates.spec.designer.formulas.smooth(name, term.factor)
    assert side.curve
    (x, by), is_own = side.covariates(table.frame, table.index), term.matrix.any(axis=1)
    points = lattice(x[is_own], None if side.weights is None else side.weights[is_own])
    names = [own.replace("`", "") for own in term.arguments]
    lines, columns = np.hsplit(side.curve(points), [len(side.curve.names)])
    rows = design.take(np.zeros(len(points), np.intp))
    predictor, labels = rows.predictors[name], [f"{term.factor}[{x}]" for x in side.curve.names]
    matrix = pd.DataFrame(lines, columns=labels).reindex(columns=predictor.columns, fill_value=0.0)
    rows = rows.replacing(name, replace(predictor, matrix=matrix.to_numpy()))
    rows = replace(rows, latent=rows.latent | {key: replace(rows.latent[key], matrix=columns)})
    grid, seen = (pd.DataFrame(own, columns=names) for own in (points, x[is_own]))
    for covariate in names:
        clock = estimates.spec.designer.formulas.clocks.learnt.get(covariate)
        if isinstance(clock, DateClock):
            grid[covariate] = clock.at_positions(grid[covariate].to_numpy())
            seen[covariate] = clock.at_positions(seen[covariate].to_numpy())
    if name != "mu" or isinstance(by, np.ndarray):
        return rows, grid, seen, None
    centre = estimates.draws.mean(axis=0)
    moments = estimates.family.moments(estimates.design.at(centre))
    working = (design.response - moments.mean) / moments.slopes["mu"]
    return rows, grid, seen, (design.at(centre)["mu"] + working)[is_own]

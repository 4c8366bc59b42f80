"""Average a grid into marginal means, and notice where they do not say what they seem to."""

import numpy as np
from scipy import sparse

from pymc_cmp._messages import as_label, listing, warn
from pymc_cmp.problems import AliasWarning, FitWarning, OffsetWarning
from pymc_cmp.regression.design import Design, Grid, typical
from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.estimates.uncertainty import Uncertain
from pymc_cmp.regression.likelihood.specification import misplaced_offset

# Cells are predicted this many at a time, as each may have thousands of draws.
_BLOCK = 1_000
# A mean is a rate where it rises with the exposure in proportion, to within this share.
_PROPORTIONAL = 0.05


def means(estimates: Estimates, grid: Grid) -> tuple[Uncertain, str]:
    """Return a mean for each of the grid's cells, and how they were averaged."""
    if _needs_cells(estimates, grid):
        design, owners, weights, sample = grid.by_cells()
        how = "the cells' mean counts, with equal weights" + (sample and f", over {sample}")
    else:
        design, how = grid.by_predictors(), "the linear predictors, with equal weights"
        owners, weights = np.flatnonzero(design.table.kept), np.ones(design.table.size)
    design, cells = design.keeping(estimates.family.labels), grid.cells
    found = _weighted_sums(estimates, design, owners, weights, len(cells))
    is_known = np.isin(np.arange(len(cells)), owners)
    if not is_known.all():
        text = "need a column that was dropped as collinear, so get NaN"
        warn(AliasWarning(f"The means at {listing(cells[~is_known], 5)} {text}."))
    if (is_lost := is_known & np.isnan(found.value)).any():
        where = listing(cells[is_lost], 5)
        warn(f"The mean does not exist at {where}, which get NaN. {estimates.family.domain}")
    far = cells[np.unique(owners[estimates.far_from_mean(design)])]
    warn(estimates.approximation_at("at", far) or _not_rates(estimates, grid, design))
    return found, how


def _needs_cells(estimates: Estimates, grid: Grid) -> bool:
    """Tell whether the mean at the averaged predictors could lie outside all the cells' means.

    It can if it depends on anything that varies but the mean's own fixed terms.
    """
    formulas, family = estimates.spec.designer.formulas, estimates.family
    if "psi" in family.labels:
        return bool(grid.averaged)
    sides = [] if family.is_orthogonal else [formulas.terms["phi"]]
    sides += [terms for *_, terms in formulas.bars if grid.view == "new"]
    return any(reads & grid.averaged.keys() for x in sides for reads in grid.reads(x).values())


def _weighted_sums(
    estimates: Estimates, design: Design, owners: np.ndarray, weights: np.ndarray, size: int
) -> Uncertain:
    """Add up the rows' means by owner; an owner with no rows gets NaN."""
    matrix = sparse.csc_array((weights, (owners, np.arange(len(owners)))), (size, len(owners)))
    total = None
    for rows in (slice(j, j + _BLOCK) for j in range(0, max(len(owners), 1), _BLOCK)):
        total = estimates.means(design.take(rows)).sums(matrix[:, rows], total)
    assert total is not None
    return total.sums(sparse.diags_array(np.where(np.isin(np.arange(size), owners), 1, np.nan)))


def _not_rates(estimates: Estimates, grid: Grid, design: Design) -> FitWarning | None:
    """Warn if a unit of exposure is outside the data, and the mean is not in proportion to it."""
    seen, own = (x.predictors["mu"].offset for x in (estimates.design, design))
    if not grid.is_per_unit or ((seen.min() <= own) & (own <= seen.max())).all():
        return None
    if misplaced := misplaced_offset(estimates.spec):
        return misplaced
    moments = estimates.family.moments(design.at(estimates.draws.mean(axis=0)))
    if not (np.abs(moments.slopes["mu"] - moments.mean) > _PROPORTIONAL * moments.mean).any():
        return None
    table, sources = estimates.design.table, estimates.spec.designer.sources
    terms = estimates.spec.designer.formulas.terms["mu"]
    columns = {x: table.frame[x] for label in terms.offsets for x in terms.reads[label]}
    for role in sources.keys() & {"offset", "exposure"}:
        columns[sources[role] if isinstance(sources[role], str) else role] = table.extras[role]
    at = ", ".join(f"{k!r}: {as_label(typical(x, estimates.weights))}" for k, x in columns.items())
    return OffsetWarning(
        f"These means are not rates: under {estimates.family.title} the mean is not in proportion "
        f"to the exposure, and one unit of it is outside the data. Take them at a typical one, "
        f"with at={{{at}}}."
    )

"""The standard deviations and correlations of the group effects, with their intervals."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.likelihood.identifiability import absorbed_effects
from pymc_cmp.regression.terms import Grouping

_COLUMNS = ["estimate", "se", "ci_lower", "ci_upper", "singular"]


def variance_components(point: PointEstimate, alpha: float) -> pd.DataFrame:
    """Return the table of ``CMPResults.variance_components``."""
    maximum, critical = point.maximum, point.critical_value(alpha)
    rows: dict[tuple[str, str], tuple] = {}
    errors = point.known_root()
    for key, span in point.design.layout.roots.items():
        grouping = point.design.groups[key]
        root, changes = grouping.root(maximum.params[span]), grouping.root(errors[span].T)
        with np.errstate(all="ignore"):
            rows |= {(key, name): row for name, row in _rows(grouping, root, changes, critical)}
    index = pd.MultiIndex.from_tuples(list(rows), names=["group", "parameter"])
    return unbounded(point.design, pd.DataFrame(list(rows.values()), index, _COLUMNS))


def unbounded(design: TrainingDesign, table: pd.DataFrame) -> pd.DataFrame:
    """Take the limits off each sd whose effects the fixed terms absorb."""
    for key, column in absorbed_effects(design):
        table.loc[(key, f"sd({column})"), ["se", "ci_lower", "ci_upper"]] = np.nan, 0.0, np.inf
    return table


def components(design: Design, draws: np.ndarray) -> list[np.ndarray]:
    """Return the draws of each row of that table, from those of the parameters."""
    found = []
    for key, span in design.layout.roots.items():
        grouping = design.groups[key]
        roots = grouping.root(draws[:, span])
        sds = np.linalg.norm(roots, axis=-1).T
        found += list(sds)
        for i, j in combinations(range(len(sds)), 2):
            if grouping.blocks[i] == grouping.blocks[j]:
                with np.errstate(invalid="ignore"):
                    found.append((roots[:, i] * roots[:, j]).sum(axis=1) / (sds[i] * sds[j]))
    return found


def _rows(
    grouping: Grouping, root: np.ndarray, changes: np.ndarray, critical: float
) -> Iterator[tuple[str, tuple]]:
    """Yield each row, given the root's ``changes`` along some independent standard errors."""
    covariance, blocks = root @ root.T, np.array(grouping.blocks)
    moves = np.einsum("cjk,ik->cji", changes, root)
    moves = moves + moves.mT
    variances, sds = covariance.diagonal(), np.sqrt(covariance.diagonal())
    is_singular = [not root.diagonal()[blocks == block].all() for block in blocks]
    for j, name in enumerate(grouping.columns):
        if sds[j] == 0:  # There, the log-likelihood falls as the square of the sd.
            reach = critical * np.linalg.norm(changes[:, j])
            yield f"sd({name})", (0.0, np.nan, 0.0, reach, True)
            continue
        # Symmetric in the log of the variance plus the noise in a level's own estimate, as is exact
        # for normal data in equal groups. A plain log would reach absurdly far from a small sd.
        error = np.linalg.norm(moves[:, j, j])
        total = max(variances[j], error * np.sqrt(len(grouping.levels) / 2))
        ends = variances[j] + total * np.expm1(np.array([-1, 1]) * critical * error / total)
        yield f"sd({name})", (sds[j], error / (2 * sds[j]), *np.sqrt(ends.clip(0)), False)
    for i, j in combinations(range(len(blocks)), 2):
        if blocks[i] != blocks[j]:
            continue
        name = f"corr({grouping.columns[i]}, {grouping.columns[j]})"
        value = np.clip(covariance[i, j] / (sds[i] * sds[j]), -1, 1)
        if not abs(value) < 1 - 1e-12:
            yield name, (np.round(value), np.nan, np.nan, np.nan, True)
            continue
        shrinks = moves[:, i, i] / variances[i] + moves[:, j, j] / variances[j]
        error = np.linalg.norm(moves[:, i, j] / (sds[i] * sds[j]) - value * shrinks / 2)
        ends = np.tanh(np.arctanh(value) + np.array([-1, 1]) * critical * error / (1 - value**2))
        yield name, (value, error, *ends, is_singular[j])

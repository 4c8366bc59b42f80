"""Adaptive Gauss-Hermite quadrature over the effects of one grouping factor."""

from itertools import product

import numpy as np

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.conditional import Conditional, Mode
from pymc_cmp.regression.likelihood.laplace import Integral, Laplace
from pymc_cmp.regression.likelihood.objective import Penalty
from pymc_cmp.regression.likelihood.precision import by_row

_MOST_NODES, _MOST_IN_ALL = 100, 5000
# Nodes are evaluated in blocks of about this many rows.
_BLOCK = 200_000


class Quadrature(Laplace):
    """A grid for each level, centred on its mode and shaped by its precision there."""

    def __init__(
        self, design: TrainingDesign, family: Family, penalty: Penalty | None = None
    ) -> None:
        if len(factors := {grouping.factor for grouping in design.groups.values()}) > 1:
            raise ValueError(
                f"quadrature= needs a single grouping factor, but the model has {len(factors)}. "
                "Leave it out for Laplace's approximation, or use sample()."
            )
        super().__init__(design, family, penalty)
        width, nodes = self.pattern.width, design.nodes
        if nodes > (most := min(_MOST_NODES, int(_MOST_IN_ALL ** (1 / width)))):
            raise ValueError(
                f"With {width} effects for each level, quadrature can be at most {most}."
            )
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        grid = np.array(list(product(range(nodes), repeat=width)))
        self._nodes = points[grid]
        self._log_weights = (np.log(weights / weights.sum()) + points**2 / 2)[grid].sum(axis=1)

    def integrate(self, conditional: Conditional, mode: Mode) -> Integral:
        """Sum over the nodes in one pass, rescaling whenever a level's largest term grows."""
        p, names = self.pattern, conditional.names
        roots = np.linalg.inv(np.linalg.cholesky(mode.precision.blocks)).mT
        centre, top = mode.u.reshape(p.levels, p.width), np.full(p.levels, -np.inf)
        total, slope = np.zeros(p.levels), np.zeros((p.levels, p.width))
        shape = np.zeros((p.levels, p.width, p.width))
        by_rows = np.zeros(
            (len(predictors := list(self.design.predictors)) + p.width, len(p.codes))
        )
        size = 1 + _BLOCK // len(p.codes)
        for start in range(0, len(self._nodes), size):
            z = self._nodes[start : start + size]
            u = centre + np.einsum("lst,kt->kls", roots, z)
            rows = conditional.rows(conditional.at(u.reshape(len(z), -1)))
            cells = (p.codes + p.levels * np.arange(len(z))[:, None]).ravel()

            def by_level(
                values: np.ndarray, cells: np.ndarray = cells, k: int = len(z)
            ) -> np.ndarray:
                return np.bincount(cells, values.ravel(), k * p.levels).reshape(k, p.levels)

            terms = by_level(rows.value) - (u**2).sum(axis=-1) / 2
            terms = (
                np.nan_to_num(terms, nan=-np.inf) + self._log_weights[start : start + size, None]
            )
            shrink = np.exp(top - (top := np.maximum(top, terms.max(axis=0))))
            shares = np.exp(terms - top)
            row_shares = shares[:, p.codes]
            scores = {
                k: np.where(row_shares > 0, row_shares * rows.first[k], 0) for k in predictors
            }
            pulls = [
                by_level(scores[k] * load) for k, load in zip(names, conditional.loads, strict=True)
            ]
            slopes = np.stack(pulls, axis=-1) - shares[..., None] * u
            products = [scores[name] * u[:, p.codes, s] for s, name in enumerate(names)]
            by_rows = by_rows * shrink[p.codes] + np.sum([*scores.values(), *products], axis=1)
            total = total * shrink + shares.sum(axis=0)
            slope = slope * shrink[:, None] + slopes.sum(axis=0)
            shape = shape * shrink[:, None, None] + np.einsum("ks,klt->lst", z, slopes)
        # The grid stretches with the precision; only the lower triangle moves its Cholesky root.
        shape = np.tril(shape @ roots / total[:, None, None]) + np.eye(p.width)
        covariances = roots @ (shape + np.tril(shape, -1).mT) @ roots.mT
        by_rows /= total[p.codes]
        return Integral(
            (top + np.log(total)).sum() - mode.precision.log_det / 2 + mode.slope @ mode.step,
            dict(zip(predictors, by_rows, strict=False)),
            list(by_rows[len(predictors) :]),
            (slope / total[:, None]).ravel(),
            by_row(covariances, p.codes),
        )


def integrated(design: TrainingDesign, family: Family, penalty: Penalty | None = None) -> Laplace:
    """Return the objective that a design's number of nodes asks for."""
    return (Laplace if design.nodes == 1 else Quadrature)(design, family, penalty)

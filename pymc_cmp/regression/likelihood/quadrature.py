"""Adaptive Gauss-Hermite quadrature over the effects of one factor (Pinheiro and Bates 1995)."""

from functools import partial
from itertools import product

import numpy as np

from pymc_cmp.linalg.block import BlockCholesky
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.conditional import Point
from pymc_cmp.regression.likelihood.laplace import Integral, Laplace
from pymc_cmp.regression.likelihood.objective import Penalty
from pymc_cmp.regression.terms import Structure

_MOST_NODES, _MOST_IN_ALL = 100, 5000
# Nodes are evaluated in blocks of about this many rows.
_BLOCK = 200_000
# Unasked, it has these nodes for 1, 2 and 3 effects a level, and at most so many rows times nodes.
_NODES, _AFFORDABLE = {1: 15, 2: 9, 3: 5}, 1_000_000


class Quadrature(Laplace):
    """A grid for each level, centred on its mode and shaped by its precision there."""

    def __init__(
        self, design: TrainingDesign, family: Family, penalty: Penalty | None = None
    ) -> None:
        super().__init__(design, family, penalty)
        if not self.random.is_block_diagonal:
            raise ValueError(
                "quadrature= needs a single grouping factor, whose levels are independent. Leave "
                "it out for Laplace's approximation, or use sample()."
            )
        width, nodes = len(self.random.slots), design.nodes
        if nodes > (most := min(_MOST_NODES, int(_MOST_IN_ALL ** (1 / width)))):
            raise ValueError(
                f"With {width} effects for each level, quadrature can be at most {most}."
            )
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        grid = np.array(list(product(range(nodes), repeat=width)))
        self._nodes = points[grid]
        self._log_weights = (np.log(weights / weights.sum()) + points**2 / 2)[grid].sum(axis=1)

    def integrate(self, mode: Point) -> Integral:
        """Sum over the nodes in one pass, rescaling whenever a level's largest term grows."""
        conditional, structure, predictors = mode.conditional, self.random, self.design.predictors
        assert isinstance(mode.factor, BlockCholesky)
        levels, width, _ = (roots := mode.factor.inverse_factors).shape
        codes, centre = structure.index[0] // width, mode.x.reshape(levels, width)
        top, total = np.full(levels, -np.inf), np.zeros(levels)
        gradient, by_roots = np.zeros((levels, width)), np.zeros((levels, width, width))
        by_rows, size = np.zeros((len(predictors) + width, len(codes))), 1 + _BLOCK // len(codes)
        for start in range(0, len(self._nodes), size):
            z = self._nodes[start : start + size]
            u = centre + np.einsum("lst,kt->kls", roots, z)
            rows = conditional.log_pmf(conditional.at(u.reshape(len(z), -1)))
            by_level = partial(_by_level, codes + levels * np.arange(len(z))[:, None], levels)
            terms = np.nan_to_num(by_level(rows.value) - (u**2).sum(axis=-1) / 2, nan=-np.inf)
            terms += self._log_weights[start : start + size, None]
            shrink = np.exp(top - (top := np.maximum(top, terms.max(axis=0))))
            row_shares = (shares := np.exp(terms - top))[:, codes]
            scores = {
                k: np.where(row_shares > 0, row_shares * rows.first[k], 0) for k in predictors
            }
            slots = zip(structure.predictors, conditional.z_lambda, strict=True)
            slopes = np.stack([by_level(scores[k] * column) for k, column in slots], axis=-1)
            slopes -= shares[..., None] * u
            products = [scores[k] * u[:, codes, s] for s, k in enumerate(structure.predictors)]
            by_rows = by_rows * shrink[codes] + np.sum([*scores.values(), *products], axis=1)
            total = total * shrink + shares.sum(axis=0)
            gradient = gradient * shrink[:, None] + slopes.sum(axis=0)
            by_roots = by_roots * shrink[:, None, None] + np.einsum("ks,klt->lst", z, slopes)
        # The grid's size follows the precision; only the lower triangle moves its Cholesky factor.
        lower = np.tril(by_roots @ roots / total[:, None, None]) + np.eye(width)
        covariances = roots @ (lower + np.tril(lower, -1).mT) @ roots.mT
        by_rows /= total[codes]
        return Integral(
            (top + np.log(total)).sum() - mode.factor.log_det / 2 + mode.gradient @ mode.step,
            dict(zip(predictors, by_rows, strict=False)),
            list(by_rows[len(predictors) :]),
            (gradient / total[:, None]).ravel(),
            [covariances[codes, s, t] for s, t in structure.pairs],
        )


def _by_level(cells: np.ndarray, levels: int, values: np.ndarray) -> np.ndarray:
    return np.bincount(cells.ravel(), values.ravel(), len(cells) * levels).reshape(-1, levels)


def ample_nodes(design: TrainingDesign) -> int:
    """Return nodes enough for most purposes; 0 if the design cannot have quadrature."""
    if (
        design.reml
        or not design.random
        or not (structure := Structure(design.random)).is_block_diagonal
    ):
        return 0
    width = len(structure.slots)  # An effect on psi or phi is far from normal, and needs the most.
    return _NODES.get(1 if width == 2 and set(structure.predictors) != {"mu"} else width, 0)


def affordable_nodes(design: TrainingDesign) -> int:
    """Return those nodes, if a fit with them takes no more than a minute or so."""
    nodes, width = ample_nodes(design), sum(len(x.columns) for x in design.random.values())
    return nodes if design.table.size * nodes**width <= _AFFORDABLE else 0


def integrated(design: TrainingDesign, family: Family, penalty: Penalty | None = None) -> Laplace:
    """Return the objective that a design's number of nodes asks for."""
    return (Quadrature if design.nodes > 1 and design.random else Laplace)(design, family, penalty)

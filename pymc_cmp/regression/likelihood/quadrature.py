"""Adaptive Gauss-Hermite quadrature over the effects of one factor (Pinheiro and Bates 1995).

The levels are independent, so the f(u) of `conditional` is a sum over them, and each has its own
integral. A level's grid is centred on its mode, and shaped by a root C of the inverse of its H:

    u[k] = mode + C z[k],    C C' = inverse(H),
    value = log(sum over k of weight[k] exp(f(u[k]))) - log det H / 2.

The z[k] are the product grid of Gauss-Hermite nodes for a standard normal, and weight[k] is the
rule's weight times exp(|z[k]|² / 2). With one node, that is Laplace's approximation.

The gradient is that of `laplace`, with two changes. Let a node's *share* be its part in the sum.

- l', l' u and g become their means over the nodes, under those shares.
- C moves with H, and the nodes with C. So inverse(H) becomes C S C', where S is the symmetric
  matrix whose lower triangle is that of I + mean(z g') C. (C is the inverse of the transposed
  Cholesky factor of H, whose derivative gives the triangle.) If f is quadratic, g = -H C z and
  mean(z z') = I, so S is 0: the integral is then exact, whatever the grid's shape.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pymc_cmp.linalg.block import BlockCholesky
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.conditional import Point
from pymc_cmp.regression.likelihood.laplace import Integral, Laplace
from pymc_cmp.regression.likelihood.objective import Penalty
from pymc_cmp.regression.terms import Structure

# The most nodes along one effect: NumPy's rule is tested up to this many.
_MOST_NODES = 100
# The most nodes in a level's whole grid, each of which costs a pass over the rows.
_MOST_IN_ALL = 5000
# Nodes are evaluated in blocks of about this many rows times nodes, which bounds the memory.
_BLOCK = 200_000
# The nodes along each effect that serve most purposes, for 1, 2 and 3 effects a level.
_AMPLE_NODES = {1: 15, 2: 9, 3: 5}
# A fit with this many rows times nodes takes a minute or so.
_AFFORDABLE = 1_000_000


@dataclass
class _NodeSums:
    """Sums over the nodes so far, for L levels of q effects, n rows and p predictors.

    Each node counts for weight exp(f - ``log_scale``), so that nothing overflows.

    Attributes
    ----------
    log_scale : ndarray of shape (L,)
        The largest log(weight) + f of each level.
    total : ndarray of shape (L,)
        The sum of the nodes' scaled terms themselves.
    by_row : ndarray of shape (p + q, n)
        The sums of l' for each predictor, and then of l' u for each slot.
    g : ndarray of shape (L, q)
    z_g : ndarray of shape (L, q, q)
        The sum of z g'.
    """

    log_scale: np.ndarray
    total: np.ndarray
    by_row: np.ndarray
    g: np.ndarray
    z_g: np.ndarray

    def rescale(self, log_scale: np.ndarray, codes: np.ndarray) -> None:
        """Put the sums on a new scale. ``codes`` has each row's level."""
        shrink = np.exp(self.log_scale - log_scale)
        self.log_scale = log_scale
        self.total *= shrink
        self.by_row *= shrink[codes]
        self.g *= shrink[:, None]
        self.z_g *= shrink[:, None, None]


class Quadrature(Laplace):
    """The log-likelihood with ``design.nodes`` nodes along each of a level's effects."""

    def __init__(
        self, design: TrainingDesign, family: Family, penalty: Penalty | None = None
    ) -> None:
        super().__init__(design, family, penalty)
        if not self.random_structure.is_block_diagonal:
            raise ValueError(
                "quadrature= needs a single grouping factor, whose levels are independent. Leave "
                "it out for Laplace's approximation, or use sample()."
            )
        width = len(self.random_structure.slots)
        most = min(_MOST_NODES, int(_MOST_IN_ALL ** (1 / width)))
        if design.nodes > most:
            raise ValueError(
                f"With {width} effects for each level, quadrature can be at most {most}."
            )
        points, weights = np.polynomial.hermite_e.hermegauss(design.nodes)
        log_weights = np.log(weights / weights.sum()) + points**2 / 2
        grid = np.array(list(product(range(design.nodes), repeat=width)))
        self._nodes = points[grid]
        self._log_weights = log_weights[grid].sum(axis=1)

    def integrate(self, mode: Point) -> Integral:
        """Return the sum over the nodes, with the means that its gradient needs."""
        assert isinstance(mode.factor, BlockCholesky)
        roots = mode.factor.inverse_factors  # C, for each level.
        n_levels, width, _ = roots.shape
        # Each row's level, as u is numbered level by level, with `width` effects in each.
        codes = self.random_structure.index[0] // width
        n_predictors = len(self.design.predictors)

        sums = _NodeSums(
            log_scale=np.full(n_levels, -np.inf),
            total=np.zeros(n_levels),
            by_row=np.zeros((n_predictors + width, len(codes))),
            g=np.zeros((n_levels, width)),
            z_g=np.zeros((n_levels, width, width)),
        )
        step = 1 + _BLOCK // len(codes)
        for start in range(0, len(self._nodes), step):
            self._add_nodes(sums, slice(start, start + step), mode, roots, codes)

        lower = np.tril(sums.z_g @ roots / sums.total[:, None, None]) + np.eye(width)
        covariances = roots @ (lower + np.tril(lower, -1).mT) @ roots.mT
        row_means = sums.by_row / sums.total[codes]
        value = (sums.log_scale + np.log(sums.total)).sum() - mode.factor.log_det / 2
        return Integral(
            # `Laplace` takes g' step off again, as it corrects for the remaining step.
            value=value + mode.gradient @ mode.step,
            scores=dict(zip(self.design.predictors, row_means[:n_predictors], strict=True)),
            products=list(row_means[n_predictors:]),
            gradient=(sums.g / sums.total[:, None]).ravel(),
            covariances=[covariances[codes, s, t] for s, t in self.random_structure.pairs],
        )

    def _add_nodes(
        self, sums: _NodeSums, nodes: slice, mode: Point, roots: np.ndarray, codes: np.ndarray
    ) -> None:
        """Add K nodes to the sums, given each level's C in ``roots`` and each row's level."""
        conditional = mode.conditional
        slot_predictors = self.random_structure.predictors
        n_levels, width, _ = roots.shape
        z = self._nodes[nodes]
        u = mode.x.reshape(n_levels, width) + np.einsum("lst,kt->kls", roots, z)  # (K, L, q)
        rows = conditional.log_pmf(conditional.at(u.reshape(len(z), -1)))  # (K, n)
        cells = (codes + n_levels * np.arange(len(z))[:, None]).ravel()

        def by_level(values: np.ndarray) -> np.ndarray:
            """Add up values of shape (K, n) to the shape (K, L)."""
            return np.bincount(cells, values.ravel(), len(z) * n_levels).reshape(-1, n_levels)

        # This takes Q to be the identity, as it is for group effects.
        f = by_level(rows.value) - (u**2).sum(axis=-1) / 2
        log_terms = np.nan_to_num(f, nan=-np.inf) + self._log_weights[nodes, None]
        sums.rescale(np.maximum(sums.log_scale, log_terms.max(axis=0)), codes)
        shares = np.exp(log_terms - sums.log_scale)
        row_shares = shares[:, codes]

        # From here on, each array is weighted by the shares. Where a share is 0, l' may be NaN.
        scores = {
            name: np.where(row_shares > 0, row_shares * rows.first[name], 0)
            for name in self.design.predictors
        }
        products = [scores[name] * u[:, codes, s] for s, name in enumerate(slot_predictors)]
        by_slot = [
            by_level(scores[name] * z_lambda)
            for name, z_lambda in zip(slot_predictors, conditional.z_lambda, strict=True)
        ]
        g = np.stack(by_slot, axis=-1) - shares[..., None] * u

        sums.total += shares.sum(axis=0)
        sums.by_row += np.sum([*scores.values(), *products], axis=1)
        sums.g += g.sum(axis=0)
        sums.z_g += np.einsum("ks,klt->lst", z, g)


def ample_nodes(design: TrainingDesign) -> int:
    """Return nodes enough for most purposes; 0 if the design cannot have quadrature."""
    if design.reml or not design.random:
        return 0
    structure = Structure(design.random)
    if not structure.is_block_diagonal:
        return 0
    width = len(structure.slots)
    if width == 2 and set(structure.predictors) != {"mu"}:
        return _AMPLE_NODES[1]  # An effect on psi or phi is far from normal, and needs the most.
    return _AMPLE_NODES.get(width, 0)


def affordable_nodes(design: TrainingDesign) -> int:
    """Return the `ample_nodes` if a fit with them takes no more than a minute or so; else 0."""
    nodes = ample_nodes(design)
    width = sum(len(term.columns) for term in design.random.values())
    return nodes if design.table.size * nodes**width <= _AFFORDABLE else 0


def latent_objective(
    design: TrainingDesign, family: Family, penalty: Penalty | None = None
) -> Laplace:
    """Return the objective that a design's number of nodes asks for."""
    if design.nodes > 1 and design.random:
        return Quadrature(design, family, penalty)
    return Laplace(design, family, penalty)

"""Effects on a map: independent ones plus an intrinsic autoregression (Riebler et al. 2016).

An area's effect is θ[0] v + θ[1] w, where v is standard normal and independent, and w has the
precision of the map's Laplacian: each area's total weight on the diagonal, and minus the weight
between neighbours. Users see

    sd = sqrt(θ[0]² + θ[1]²),    spatial share = θ[1]² / sd².

In each connected component, w sums to 0, and is scaled so that its variances have a geometric mean
of 1. On an island it is standard normal (Freni-Sterrantino et al. 2018).

v and w are the term's two columns, so the w of area a is effect number 2 a + 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_cmp import linalg
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import (
    ArrayOrTraced,
    Hyperparameter,
    Precision,
    TermInputs,
    differencing,
)
from pymc_cmp.regression.terms.field import Field
from pymc_cmp.regression.terms.labelled import rows_among
from pymc_cmp.regression.terms.maps import read_map

# Added to the Laplacian's diagonal, so that it can be factored before it is constrained.
_JITTER = 1e-8
# A posterior needs a density, so there the mean of w in a component has this sd, and is not 0.
_SOFT_CONSTRAINT = 1e-4
# This many of the largest components are held to a sum of 0 by constraints, and the rest by chains.
# Each constraint costs a solve, and a chain through a large component fills the factor.
_MOST_CONSTRAINTS = 8
# But a constraint needs a positive definite precision without it. Absorbed effects can make up for
# a component's level, and leave that to chance. Beside them, components up to this size get chains.
_CHAINED_BESIDE_ABSORBED = 2000
_COLUMNS = ["independent", "spatial"]


@dataclass(frozen=True, eq=False)
class BYM2(Field):
    """θ is the sd of each part, so that either can vanish. Every area on the map is a level.

    Attributes
    ----------
    laplacian : sparse array of shape (L, L)
        The precision of w: the scaled Laplacian, with 1 for an island.
    parts : ndarray of shape (L,)
        Each area's connected component.
    log_det : float
        The log-determinant of ``laplacian`` within the constraints, as `linalg.Constrained` has it.
    is_beside_absorbed : bool
        Whether the model has absorbed factors.
    """

    laplacian: sparse.csr_array
    parts: np.ndarray
    log_det: float
    is_beside_absorbed: bool = False

    spelling = "bym2"

    @classmethod
    def of(cls, call: FieldCall, inputs: TermInputs) -> Self:
        ones = np.ones((inputs.table.size, 2))
        trained = inputs.trained.get(call.label)
        if trained is not None:
            assert isinstance(trained, cls)
            return replace(trained, matrix=ones, codes=rows_among(trained.levels, call, inputs))

        maps = inputs.formulas.maps
        if call.label not in maps:
            subject = f"The map of {call.label}"
            maps[call.label] = read_map(call.matrix, subject, inputs.formulas.edition)
        levels, weights = maps[call.label]
        codes = rows_among(levels, call, inputs)
        _, components = csgraph.connected_components(weights)
        laplacian, log_det = _scaled_laplacian(weights, components)
        term = cls("mu", call.label, ones, _COLUMNS, levels, codes, laplacian, components, log_det)
        return replace(term, is_beside_absorbed=bool(inputs.formulas.absorbed))

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        return [Hyperparameter("sd", "sd"), Hyperparameter("share", "spatial share")]

    @np.errstate(all="ignore")
    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        variance = (theta**2).sum(axis=-1)
        return {"sd": np.sqrt(variance), "spatial share": theta[..., 1] ** 2 / variance}

    def theta_of(self, values: list[Any]) -> list[Any]:
        sd, share = values
        return [sd * np.sqrt(1 - share), sd * np.sqrt(share)]

    # For fit()

    @property
    def lambda_derivatives(self) -> np.ndarray:
        return np.eye(2)[:, None] * np.eye(2)  # Λ is diag(θ).

    @cached_property
    def _edges(self) -> sparse.coo_array:
        """The Laplacian above its diagonal: an entry for each pair of neighbours."""
        return sparse.triu(self.laplacian, 1, "coo")

    @cached_property
    def links(self) -> np.ndarray:
        return _spatial_effects(np.array(self._edges.coords, np.intp))

    def precision(self, theta: np.ndarray) -> Precision:
        diagonal = np.column_stack([np.ones(len(self.parts)), self.laplacian.diagonal()])
        return Precision(diagonal, self._edges.data, self.log_det)

    @cached_property
    def _constrained(self) -> np.ndarray:
        """The numbers of the components that get constraints."""
        longest_chain = _CHAINED_BESIDE_ABSORBED if self.is_beside_absorbed else 1
        return _largest_components(self.parts, longest_chain)

    @property
    def constraints(self) -> dict[str, np.ndarray]:
        return {
            f"{self} {j}": np.outer(is_member, [0, 1])
            for j, is_member in enumerate(self._constrained[:, None] == self.parts)
        }

    @cached_property
    def chains(self) -> np.ndarray:
        return _spatial_effects(_chains(self.laplacian, self.parts, self._constrained))

    # For sample(), where the unknowns are the running sums of w within each component

    @cached_property
    def _order(self) -> np.ndarray:
        """The areas, component by component, with neighbours close together."""
        return _ordered_areas(self.laplacian, self.parts)

    @cached_property
    def differences(self) -> np.ndarray:
        """Each w and the one before it in its component. The last sum is the component's total."""
        return _spatial_effects(_successive(self._order, self.parts))

    @cached_property
    def _precision_of_sums(self) -> tuple[sparse.csr_array, float]:
        """The precision of the running sums, and its log-determinant."""
        sizes = np.bincount(self.parts)
        last_areas = self._order[sizes.cumsum() - 1]
        constraint = np.zeros(len(self.parts))
        constraint[last_areas] = (sizes > 1) / (_SOFT_CONSTRAINT * sizes) ** 2
        # `// 2` turns the number of an area's w back into that of the area.
        to_effects = differencing(len(self.parts), self.differences // 2)
        precision = to_effects.T @ self.laplacian @ to_effects + sparse.diags_array(constraint)
        # The map to sums has a determinant of 1, and `log_det` lacks only the components' totals.
        log_det = self.log_det + np.log(constraint[constraint > 0]).sum()
        return sparse.csr_array(precision), log_det

    @property
    def effects_links(self) -> np.ndarray:
        precision, _ = self._precision_of_sums
        return _spatial_effects(np.array(sparse.triu(precision, 1, "coo").coords, np.intp))

    def effects_precision(self, theta: ArrayOrTraced) -> Precision:
        precision, log_det = self._precision_of_sums
        n_areas = len(self.parts)
        inverse_variances = 1 / theta**2
        diagonal = np.column_stack([np.ones(n_areas), precision.diagonal()]) * inverse_variances
        linked = sparse.triu(precision, 1, "coo").data * inverse_variances[1]
        return Precision(diagonal, linked, log_det + n_areas * np.log(inverse_variances).sum())

    # For simulations

    @cached_property
    def _factor(self) -> linalg.Cholesky:
        """The factor of the Laplacian within the constraints."""
        return _constrained_factor(self.laplacian, self.parts)

    def _draw_effects(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        """Draw w as inverse(Q) r, where r has the covariance Q.

        Such an r comes from a normal on each edge, added at one end and subtracted at the other.
        """
        stack = theta.shape[:-1]
        n_areas = len(self.parts)
        starts, ends = self._edges.coords
        u = rng.standard_normal((*stack, self.n_levels, 2))
        on_edges = rng.standard_normal((*stack, len(starts))) * np.sqrt(-self._edges.data)

        identity = sparse.eye_array(n_areas, format="csr")
        right_side = (identity[starts] - identity[ends]).T @ on_edges.T
        is_island = np.bincount(self.parts)[self.parts] == 1
        right_side += (u[..., :n_areas, 1] * is_island).T
        u[..., :n_areas, 1] = self._factor.solve(right_side).T
        return u * theta[..., None, :]


def _spatial_effects(areas: np.ndarray) -> np.ndarray:
    """Return the numbers, among all the effects, of the w of some areas."""
    return 2 * areas + 1


def _scaled_laplacian(
    weights: sparse.csr_array, components: np.ndarray
) -> tuple[sparse.csr_array, float]:
    """Return the precision of w, and its log-determinant within the constraints."""
    weights = weights / weights.max()
    sizes = np.bincount(components)
    diagonal = np.where(sizes[components] > 1, weights.sum(axis=1) + _JITTER, 1)
    laplacian = sparse.diags_array(diagonal) - weights

    factor = _constrained_factor(laplacian, components)
    variances = factor.selected_inverse()[0]
    log_scales = np.bincount(components, np.log(variances)) / sizes
    scaled = sparse.diags_array(np.exp(log_scales)[components]) @ laplacian
    # A component's scale counts once for each area, less one for its constraint.
    return sparse.csr_array(scaled), float(factor.log_det + log_scales @ (sizes - 1))


def _ordered_areas(laplacian: sparse.sparray, components: np.ndarray) -> np.ndarray:
    """Return the areas, component by component, with neighbours close together."""
    order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(laplacian), True)
    return order[np.argsort(components[order], kind="stable")]


def _successive(order: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Return each area and the one before it in its component, as pairs of shape (2, n_pairs)."""
    later_and_earlier = np.array([order[1:], order[:-1]])
    return later_and_earlier[:, np.diff(components[order]) == 0]


def _largest_components(components: np.ndarray, above: int = 1) -> np.ndarray:
    """Return the numbers of the few largest components that have more than so many areas."""
    sizes = np.bincount(components)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_CONSTRAINTS]
    return np.sort(largest[sizes[largest] > above])


def _chains(
    laplacian: sparse.sparray, components: np.ndarray, constrained: np.ndarray
) -> np.ndarray:
    """Return the pairs of successive areas in all but the ``constrained`` components."""
    pairs = _successive(_ordered_areas(laplacian, components), components)
    return pairs[:, ~np.isin(components[pairs[0]], constrained)]


def _constrained_factor(precision: sparse.sparray, components: np.ndarray) -> linalg.Cholesky:
    """Factor a precision, given that each component sums to 0.

    The factor's selected inverse has the diagonal, and then the pairs of neighbours.
    """
    areas = np.arange(len(components))
    upper = sparse.triu(precision, 1, "coo")
    entries = [(areas, areas), (upper.row.astype(np.intp), upper.col.astype(np.intp))]
    constrained = _largest_components(components)
    chains = _chains(precision, components, constrained)
    try:
        pattern = linalg.analyse(len(areas), entries, chains=chains)
    except MemoryError as error:
        raise ValueError(
            f"The map has too many areas: {error}. Keep only true neighbours."
        ) from None
    within_chains = pattern.factor([precision.diagonal(), upper.data])
    sums = (constrained[:, None] == components).astype(float)
    return linalg.Constrained(within_chains, sums) if len(sums) else within_chains

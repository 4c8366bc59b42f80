"""Effects on a map: independent ones plus an intrinsic autoregression (Riebler et al. 2016).

The second part sums to 0 in each connected component, and is scaled there so that its variances
have a geometric mean of 1. On an island it is independent too (Freni-Sterrantino et al. 2018).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_cmp import linalg
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import Hyperparameter, Precision, TermInputs, differencing
from pymc_cmp.regression.terms.field import Field
from pymc_cmp.regression.terms.labelled import rows_among
from pymc_cmp.regression.terms.maps import read_map

# Added to the Laplacian's diagonal, so that it can be factored before it is constrained.
_JITTER = 1e-8
# A posterior needs a density, so there a component's mean has this sd, over the field's.
_SOFT_CONSTRAINT = 1e-4
_COLUMNS = ["independent", "spatial"]


def _sums(components: np.ndarray) -> np.ndarray:
    """Return a row that adds up each component of two or more areas."""
    joined = np.flatnonzero(np.bincount(components) > 1)
    if len(joined) * len(components) > linalg.MOST_CELLS // 4:
        raise ValueError(
            f"The map has {len(joined):,} separate parts, which is too many. Join some."
        )
    return (joined[:, None] == components).astype(float)


def _constrained(precision: sparse.sparray, components: np.ndarray) -> linalg.Cholesky:
    """Factor a matrix, whose diagonal is the first set of entries, within the constraints."""
    upper, every = sparse.triu(precision, 1, "coo"), np.arange(len(components))
    try:
        pattern = linalg.analyse(
            len(every), [(every, every), (upper.row.astype(np.intp), upper.col.astype(np.intp))]
        )
    except MemoryError as error:
        raise ValueError(
            f"The map has too many areas: {error}. Keep only true neighbours."
        ) from None
    return linalg.Constrained(pattern.factor([precision.diagonal(), upper.data]), _sums(components))


@dataclass(frozen=True, eq=False)
class BYM2(Field):
    """θ is the sd of each part, so that either can vanish. Every area on the map is a level.

    Attributes
    ----------
    laplacian : sparse array
        Scaled, with 1 for an island.
    parts : ndarray
        Each area's connected component.
    log_det : float
        That of the Laplacian within the constraints, as `linalg.Constrained` measures it.
    """

    laplacian: sparse.csr_array
    parts: np.ndarray
    log_det: float

    spelling = "bym2"

    @classmethod
    def of(cls, call: FieldCall, rows: TermInputs) -> Self:
        ones = np.ones((rows.table.size, 2))
        if known := rows.known.get(call.label):
            return replace(known, matrix=ones, codes=rows_among(known.levels, call, rows))  # type: ignore[return-value]
        maps = rows.formulas.maps
        if call.label not in maps:
            subject = f"The map of {call.label}"
            maps[call.label] = read_map(call.matrix, subject, rows.formulas.edition)
        levels, weights = maps[call.label]
        codes, parts = rows_among(levels, call, rows), csgraph.connected_components(weights)[1]
        weights, sizes = weights / weights.max(), np.bincount(parts)
        diagonal = np.where(sizes[parts] > 1, weights.sum(axis=1) + _JITTER, 1)
        factor = _constrained(laplacian := sparse.diags_array(diagonal) - weights, parts)
        logs = np.bincount(parts, np.log(factor.selected_inverse()[0])) / sizes
        laplacian = sparse.csr_array(sparse.diags_array(np.exp(logs)[parts]) @ laplacian)
        log_det = float(factor.log_det + logs @ (sizes - 1))
        return cls("mu", call.label, ones, _COLUMNS, levels, codes, laplacian, parts, log_det)

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        return [Hyperparameter("sd", "sd"), Hyperparameter("share", "spatial share")]

    @np.errstate(all="ignore")
    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        total = (theta**2).sum(axis=-1)
        return {"sd": np.sqrt(total), "spatial share": theta[..., 1] ** 2 / total}

    def theta_of(self, values: list[Any]) -> list[Any]:
        sd, share = values
        return [sd * np.sqrt(1 - share), sd * np.sqrt(share)]

    @property
    def lambda_derivatives(self) -> np.ndarray:
        return np.eye(2)[:, None] * np.eye(2)

    @cached_property
    def _upper(self) -> sparse.coo_array:
        return sparse.triu(self.laplacian, 1, "coo")

    @cached_property
    def links(self) -> np.ndarray:
        return 2 * np.array(self._upper.coords, np.intp) + 1

    def precision(self, theta: np.ndarray) -> Precision:
        diagonal = np.column_stack([np.ones(len(self.parts)), self.laplacian.diagonal()])
        return Precision(diagonal, self._upper.data, self.log_det)

    @property
    def constraints(self) -> dict[str, np.ndarray]:
        return {f"{self} {j}": np.outer(row, [0, 1]) for j, row in enumerate(_sums(self.parts))}

    @cached_property
    def _order(self) -> np.ndarray:
        """The areas, component by component, with neighbours close together."""
        order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(self.laplacian), True)
        return order[np.argsort(self.parts[order], kind="stable")]

    @cached_property
    def differences(self) -> np.ndarray:
        """The last running sum of a component is its constraint, which so links no two areas."""
        order = self._order
        return 2 * np.array([order[1:], order[:-1]])[:, np.diff(self.parts[order]) == 0] + 1

    @cached_property
    def _of_sums(self) -> tuple[sparse.csr_array, float]:
        """The precision of the running sums, and its log-determinant."""
        sizes, own = np.bincount(self.parts), differencing(len(self.parts), self.differences // 2)
        last, held = self._order[sizes.cumsum() - 1], np.zeros(len(self.parts))
        held[last] = (sizes > 1) / (_SOFT_CONSTRAINT * sizes) ** 2
        matrix = sparse.csr_array(own.T @ self.laplacian @ own + sparse.diags_array(held))
        return matrix, self.log_det + np.log(held[held > 0]).sum()

    @property
    def effects_links(self) -> np.ndarray:
        return 2 * np.array(sparse.triu(self._of_sums[0], 1, "coo").coords, np.intp) + 1

    def effects_precision(self, theta: Any) -> Precision:
        (matrix, log_det), scales, size = self._of_sums, 1 / theta**2, len(self.parts)
        diagonal = np.column_stack([np.ones(size), matrix.diagonal()]) * scales
        linked = sparse.triu(matrix, 1, "coo").data * scales[1]
        return Precision(diagonal, linked, log_det + size * np.log(scales).sum())

    @cached_property
    def _factor(self) -> linalg.Cholesky:
        return _constrained(self.laplacian, self.parts)

    def _realised(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        """Solve for a right side whose covariance is the Laplacian: a normal on each edge."""
        stack, size, (i, j) = theta.shape[:-1], len(self.parts), self._upper.coords
        found = rng.standard_normal((*stack, self.n_levels, 2))
        edges = rng.standard_normal((*stack, len(i))) * np.sqrt(-self._upper.data)
        ends = sparse.eye_array(size, format="csr")
        right = (ends[i] - ends[j]).T @ edges.T
        right += (found[..., :size, 1] * (np.bincount(self.parts)[self.parts] == 1)).T
        found[..., :size, 1] = self._factor.solve(right).T
        return found * theta[..., None, :]

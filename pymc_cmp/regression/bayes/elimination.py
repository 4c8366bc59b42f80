"""Take the likelihood as normal at a centre, and integrate out one grouping after another.

The sampler builds the coefficients first, and then each grouping's effects, the most numerous last.
So each needs the likelihood given what comes before it, and averaged over what comes after.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_cmp.regression.bayes.effects import Evidence, compact
from pymc_cmp.regression.bayes.triangles import dot
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.terms import Grouping

# A dense rotation of more levels than this would cost a gradient more than it saves in steps.
_MOST_ROTATED = 1000
# However much variance later effects add to a level, this share of its noise is the counts' own.
_LEAST_NOISE = 1e-6
# The step in phi over which the counts' information is differenced.
_STEP = 0.05


class _Step(NamedTuple):
    """A grouping's place among the unknowns, and its part of the information when its turn came."""

    span: slice
    own: sparse.csr_array
    links: sparse.csr_array
    gain: sparse.csr_array  # Minus the derivative of its mode by the unknowns before it.


class Elimination:
    """The unknowns are the coefficients and then the effects, level by level, in ``order``.

    ``variances`` has the triangle of each grouping's covariance, in the design's order.
    """

    def __init__(self, design: TrainingDesign, family: Family, estimates: np.ndarray) -> None:
        self.design, self.effects, groups = design, design.effects(estimates), design.groups
        self.order = sorted(
            groups, key=lambda k: (self.effects[k].size, groups[k].predictor == "mu")
        )
        roots = {
            key: groups[key].covariance_factor(estimates[s])
            for key, s in design.layout.theta.items()
        }
        self._covariances = {key: root @ root.T for key, root in roots.items()}
        self._precisions = {key: np.linalg.inv(x) for key, x in self._covariances.items()}
        triangles = [x[np.tril_indices(len(x))] for x in self._covariances.values()]
        self.variances, self._family, self._estimates = (
            np.hstack([[], *triangles]),
            family,
            estimates,
        )
        self._steps: dict[str, _Step] = {}
        if not groups:
            return
        at = design.at(estimates)
        self._weights = np.abs(self._observed["mu", "mu"])
        self._power = dispersion_power(design, family, at) if "phi" in at else 0.0
        information = sum(
            self._jacobians[a].T @ (sparse.diags_array(rows) @ self._jacobians[b])
            for pair, rows in self._observed.items()
            for a, b in sorted({pair, pair[::-1]})
            if a in self._jacobians and b in self._jacobians
        )
        for key in reversed(self.order):
            information = self._eliminate(key, sparse.csr_array(information))

    @cached_property
    def _observed(self) -> dict[tuple[str, str], np.ndarray]:
        return _observed_information(self.design, self._family, self.design.at(self._estimates))

    @cached_property
    def _jacobians(self) -> dict[str, sparse.csr_array]:
        """The derivative of each predictor's rows by the unknowns."""
        groups = map(self.design.groups.__getitem__, self.order)
        parts = [(name, sparse.csr_array(p.matrix)) for name, p in self.design.predictors.items()]
        parts += [(grouping.predictor, grouping.z) for grouping in groups]
        return {
            name: sparse.hstack(
                [x if own == name else sparse.csr_array(x.shape) for own, x in parts], format="csr"
            )
            for name in self.design.predictors
        }

    def scores(self, name: str, added: Any) -> tuple[Any, ...]:
        """Return what a term, added to a predictor, takes from the score of the unknowns.

        That is for each grouping in ``order``, and then for the predictor's coefficients, each with
        the later groupings integrated out.
        """
        found, weights = list[Any](), self._observed[name, name]
        score = (self._jacobians[name].T @ sparse.diags_array(weights)) @ (
            added * np.ones(len(weights))
        )
        for span, _, _, gain in (self._steps[key] for key in reversed(self.order)):
            found.insert(0, score[span])
            score = score[: span.start] - gain.T @ score[span]
        return *found, score[self.design.layout.slices[name]]

    def _eliminate(self, key: str, information: sparse.csr_array) -> sparse.csr_array:
        """Integrate out the last of the unknowns, and return the information on the rest."""
        (levels, width), stop = self.effects[key].shape, information.shape[0]
        start = stop - levels * width
        own, links = information[start:, start:], information[start:, :start]
        if _is_separate(own, width):
            inverses = np.linalg.inv(_blocks(own, width) + self._precisions[key])
            gain = sparse.bsr_array((inverses, np.arange(levels), np.arange(levels + 1))) @ links
        else:
            prior = sparse.kron(sparse.eye_array(levels), self._precisions[key])
            gain = splu(sparse.csc_array(own + prior)).solve(links.toarray())
        self._steps[key] = step = _Step(slice(start, stop), own, links, sparse.csr_array(gain))
        return information[:start, :start] - links.T @ step.gain

    def _prior_scores(self, directions: sparse.sparray) -> dict[str, list[sparse.csr_array]]:
        """Return how the prior's score for each column of later effects changes in directions."""
        found, moved = {}, sparse.csr_array(directions)
        for key in self.order:
            if self._steps[key].span.start >= directions.shape[0]:
                follow, precision = -self._steps[key].gain @ moved, self._precisions[key]
                moved, width = sparse.vstack([moved, follow], format="csr"), len(precision)
                found[key] = [sum(x * follow[k::width] for k, x in enumerate(r)) for r in precision]
        return found

    def _information_lost(self, directions: sparse.sparray) -> np.ndarray:
        """Return the information lost in each direction, for a unit more of each variance."""
        scores, columns = self._prior_scores(directions), []
        for key, grouping in self.design.groups.items():
            for i, j in zip(*np.tril_indices(grouping.shape[1]), strict=True):
                lost = (scores[key][i] * scores[key][j]).sum(axis=0) if key in scores else 0.0
                columns.append(np.broadcast_to(lost * (1 + (i != j)), directions.shape[1]))
        return np.column_stack(columns)

    def noncentring(
        self, places: list[int], root: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rotate some coefficients' covariance factor to the axes that the variances widen.

        Returns the rotation, and ``noise`` and ``marginalised``: the variance along each axis,
        relative to that at the centre, is ``noise + marginalised @ variances``.
        """
        directions = np.zeros((len(self.design.layout.names), len(root)))
        directions[places], total = root, np.zeros((len(root),) * 2)
        # Unequal weights part the axes of variances that would otherwise widen them alike.
        for n, (key, scores) in enumerate(self._prior_scores(sparse.csr_array(directions)).items()):
            for k, column in enumerate(np.linalg.cholesky(self._covariances[key]).T):
                part = dot(scores, column.tolist()).toarray()
                total += part.T @ part / (1 + n + k / 2)
        rotation = np.linalg.eigh(total)[1]
        lost = self._information_lost(sparse.csr_array(directions @ rotation))
        return rotation, *self._shares(lost)

    def _shares(self, marginalised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        marginalised = (
            marginalised
            / np.maximum(marginalised @ self.variances / (1 - _LEAST_NOISE), 1)[:, None]
        )
        return 1 - marginalised @ self.variances, marginalised

    def evidence(self, key: str, has_scores: bool = False) -> Evidence:
        """Return what the counts say of a grouping's effects. `scores` may follow the shifts."""
        grouping, (span, own, links, _) = self.design.groups[key], self._steps[key]
        (levels, width), centre = grouping.shape, self.effects[key]
        root = np.linalg.cholesky(self._covariances[key])
        # In units of the prior, each level's columns can be added up.
        units, rotation = sparse.kron(sparse.eye_array(levels), root, format="csr"), None
        dispersion_slopes = self._dispersion_slopes(grouping)[:, : span.start]
        if has_scores:
            links = sparse.hstack([links, sparse.eye_array(levels * width)], format="csr")
            dispersion_slopes.resize(levels, links.shape[1])
        if levels <= _MOST_ROTATED and not _is_separate(own, width):
            scaled = units.T @ own @ units
            between = np.sum([scaled[k::width, k::width].toarray() for k in range(width)], axis=0)
            rotation = np.linalg.eigh(between)[1]
            rotate = sparse.kron(rotation, sparse.eye_array(width), format="csr")
            units, links, centre = rotate @ units, rotate.T @ links, rotation.T @ centre
            dispersion_slopes = sparse.csr_array(rotation.T**2 @ dispersion_slopes)
            blocks = np.einsum(
                "lj,lamb,mj->jab",
                rotation,
                own.toarray().reshape(levels, width, levels, width),
                rotation,
                optimize=["einsum_path", (0, 1), (0, 1)],
            )
        else:
            blocks = _blocks(own, width)
        # A row's log-probability need not be concave, but a precision must be positive at any sd.
        amounts, axes = np.linalg.eigh(root.T @ blocks @ root)
        axes, amounts = np.linalg.inv(root).T @ axes, amounts.clip(0)
        information = axes * amounts[:, None] @ axes.mT
        directions = sparse.vstack([sparse.csr_array((span.start, levels * width)), units])
        lost = self._information_lost(directions).reshape(levels, width, -1).sum(axis=1)
        lost *= self._confounded(grouping)
        noise, marginalised = self._shares(
            lost / (amounts.sum(axis=1, keepdims=True) + _LEAST_NOISE)
        )
        slope = (
            centre @ self._precisions[key]
        )  # At the mode, the counts' score cancels the prior's.
        return Evidence(
            information.transpose(1, 2, 0).copy(),
            (np.einsum("lab,lb->la", information, centre) + slope).T.copy(),
            # The links already hold what the dispersion does to the score.
            [
                compact(
                    links[k::width] + sparse.diags_array(slope[:, k] * noise) @ dispersion_slopes
                )
                for k in range(width)
            ],
            noise,
            compact(dispersion_slopes) if dispersion_slopes.count_nonzero() else None,
            marginalised if marginalised.any() else None,
            rotation,
        )

    def _confounded(self, grouping: Grouping) -> np.ndarray:
        """Tell which variances are of effects that are confounded with a grouping's own.

        Those on another predictor meet it only through chance residuals. Where a level has no
        information, they would seem to be all its noise, and its mean would run off as they shrank.
        """
        return np.concatenate(
            [
                np.full(
                    q * (q + 1) // 2,
                    self._family.is_canonical or other.predictor == grouping.predictor,
                )
                for other in self.design.groups.values()
                for q in other.shape[1:]
            ]
        )

    def _dispersion_slopes(self, grouping: Grouping) -> sparse.csr_array:
        """Return the derivative of each level's log information, by way of the dispersion."""
        levels, codes = len(grouping.levels), grouping.codes
        if grouping.predictor != "mu" or not self._power:
            return sparse.csr_array((levels, self._jacobians["mu"].shape[1]))
        totals = np.bincount(codes, self._weights, levels)
        shares = self._power * self._weights / np.where(totals, totals, 1)[codes]
        return sparse.csr_array((shares, (codes, np.arange(len(codes))))) @ self._jacobians["phi"]


def _observed_information(
    design: TrainingDesign, family: Family, at: RowParameters
) -> dict[tuple[str, str], np.ndarray]:
    """Return each row's observed information between its predictors."""
    second = family.log_pmf(design.response, at, True, design.log_factorial).second
    return {pair: -values * design.weights for pair, values in second.items()}


def dispersion_power(design: TrainingDesign, family: Family, at: RowParameters) -> float:
    """Return the power of exp(phi) that a typical row's information on mu is proportional to."""
    moved = {"phi": at["phi"] + _STEP, "mu": at["mu"] * np.exp(_STEP * family.is_canonical)}
    before, after = (_observed_information(design, family, x)["mu", "mu"] for x in (at, at | moved))
    usable = (before > 0) & (after > 0)
    rises = np.log(after[usable] / before[usable]) / _STEP
    return float(np.median(rises).clip(-1, 1)) if usable.any() else 0.0


def _is_separate(matrix: sparse.csr_array, width: int) -> bool:
    """Tell whether a matrix links no two levels."""
    rows, columns = matrix.nonzero()
    return bool((rows // width == columns // width).all())


def _blocks(matrix: sparse.csr_array, width: int) -> np.ndarray:
    """Return each level's own block."""
    cells = [[matrix[i::width, j::width].diagonal() for j in range(width)] for i in range(width)]
    return np.array(cells).transpose(2, 0, 1)

"""Take the likelihood as normal at a centre, and integrate out one grouping after another.

The unknowns are the coefficients, and then each grouping's effects, level by level. With J_a the
derivative of predictor a by them, and W the rows' observed information, their information is

    H = sum_ao J_a' W_ao J_o,    over all pairs of predictors a and o.

The last grouping k has the prior precision P_k, which repeats Σ_k⁻¹ for each level. Write < for the
unknowns before it. When those move by δ, its mode moves by -G_k δ, and integrating it out leaves

    G_k = (H_kk + P_k)⁻¹ H_k<,    H ← H_<< - H_k<' G_k.

That is Gaussian elimination by blocks, and is done once. How the result changes with the variances
is then taken to first order, in the variance that they add to an estimate (`_information_lost`).
That step is our own. docs/sampler.md derives it. The variances v are the lower triangles of every
Σ_k, row by row, in the order of ``design.groups``, which need not be that of the elimination.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_cmp.regression.bayes.arrays import Array
from pymc_cmp.regression.bayes.coordinates.elimination_map import Evidence, compact
from pymc_cmp.regression.bayes.coordinates.information import dispersion_power, observed_information
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.terms import Grouping

# A dense rotation of more levels than this would cost a gradient more than it saves in steps.
_MOST_ROTATED = 1000
# However much variance later effects add to a level, this share of its noise is the counts' own.
_LEAST_NOISE = 1e-6


class _Turn(NamedTuple):
    """A grouping's place among the unknowns, and its part of H when its turn came."""

    span: slice
    within: sparse.csr_array  # H_kk
    links: sparse.csr_array  # H_k<
    gain: sparse.csr_array  # G_k


class VarianceShares(NamedTuple):
    """Some variances are τ = ε + f'v times what they are at the centre."""

    noise: np.ndarray  # ε
    marginalised: np.ndarray  # f, in rows


class EliminatedGroups:
    """The elimination of a design's groupings, at some estimates.

    Attributes
    ----------
    order : list of str
        The groupings, the most numerous last. They are eliminated from the last to the first.
    effects : dict
        Those of each grouping at the centre.
    """

    def __init__(self, design: TrainingDesign, family: Family, estimates: np.ndarray) -> None:
        self._design = design
        self._family = family
        self._estimates = estimates
        self.effects = design.effects(estimates)
        self.order = sorted(
            design.groups,
            key=lambda key: (self.effects[key].size, design.groups[key].predictor == "mu"),
        )
        self._covariances = {}
        for key, theta in design.theta(estimates).items():
            factor = design.groups[key].covariance_factor(theta)
            self._covariances[key] = factor @ factor.T
        self._precisions = {key: np.linalg.inv(sigma) for key, sigma in self._covariances.items()}

        self._turns: dict[str, _Turn] = {}
        if design.groups:
            information = self._information()
            for key in reversed(self.order):
                information = self._eliminate(key, information)

    # The elimination

    @cached_property
    def _row_information(self) -> dict[tuple[str, str], np.ndarray]:
        """W."""
        return observed_information(self._design, self._family, self._design.at(self._estimates))

    @cached_property
    def _jacobians(self) -> dict[str, sparse.csr_array]:
        """J, for each predictor."""
        design = self._design
        parts = [(name, sparse.csr_array(x.matrix)) for name, x in design.predictors.items()]
        parts += [(design.groups[key].predictor, design.groups[key].z) for key in self.order]
        jacobians = {}
        for name in design.predictors:
            blocks = [
                matrix if predictor == name else sparse.csr_array(matrix.shape)
                for predictor, matrix in parts
            ]
            jacobians[name] = sparse.hstack(blocks, format="csr")
        return jacobians

    def _information(self) -> sparse.csr_array:
        """Return H, before any elimination."""
        jacobians = self._jacobians
        products = []
        for pair, weights in self._row_information.items():
            if set(pair) <= jacobians.keys():
                for a, b in sorted({pair, pair[::-1]}):  # W has each pair in only one order.
                    products.append(jacobians[a].T @ (sparse.diags_array(weights) @ jacobians[b]))
        return sparse.csr_array(sum(products))

    def _eliminate(self, key: str, information: sparse.csr_array) -> sparse.csr_array:
        """Integrate out the last of the unknowns, and return the information on the rest."""
        n_levels, width = self.effects[key].shape
        stop = information.shape[0]
        start = stop - n_levels * width
        within = information[start:, start:]
        links = information[start:, :start]
        if _links_levels(within, width):
            prior = sparse.kron(sparse.eye_array(n_levels), self._precisions[key])
            gain = splu(sparse.csc_array(within + prior)).solve(links.toarray())
        else:
            inverses = np.linalg.inv(_level_blocks(within, width) + self._precisions[key])
            diagonal = sparse.bsr_array((inverses, np.arange(n_levels), np.arange(n_levels + 1)))
            gain = diagonal @ links
        turn = _Turn(slice(start, stop), within, links, sparse.csr_array(gain))
        self._turns[key] = turn
        return sparse.csr_array(information[:start, :start] - links.T @ turn.gain)

    def scores(self, name: str, added: Array) -> tuple[Array, ...]:
        """Return what a term ξ, added to a predictor, takes from the score of the unknowns.

        That is for each grouping in ``order``, and then for the predictor's coefficients, each with
        the later groupings integrated out.
        """
        weights = self._row_information[name, name]
        weighted_jacobian = self._jacobians[name].T @ sparse.diags_array(weights)
        score = weighted_jacobian @ (added * np.ones(len(weights)))
        by_grouping: list[Array] = []
        for key in reversed(self.order):
            turn = self._turns[key]
            by_grouping.insert(0, score[turn.span])
            score = score[: turn.span.start] - turn.gain.T @ score[turn.span]
        return *by_grouping, score[self._design.layout.slices[name]]

    # How the information changes with the variances

    def _prior_scores(self, directions: sparse.sparray) -> dict[str, list[sparse.csr_array]]:
        """Return r = Σ_k⁻¹ d_k, where d_k = -G_k d_< is how later effects follow a direction d.

        ``directions`` has a column for each move, over the first so many unknowns. For each later
        grouping the result has, for each of its columns, a matrix of levels by directions.
        """
        scores = {}
        moves = sparse.csr_array(directions)
        for key in self.order:
            turn = self._turns[key]
            if turn.span.start < directions.shape[0]:
                continue
            following = -turn.gain @ moves
            moves = sparse.vstack([moves, following], format="csr")
            width = self.effects[key].shape[1]
            by_column = [following[k::width] for k in range(width)]
            scores[key] = [_combination(row, by_column) for row in self._precisions[key]]
        return scores

    def _information_lost(self, directions: sparse.sparray) -> np.ndarray:
        """Return lost(d), the fall in d'Hd for a unit more of each variance in v, for each d.

        For the entry (i, j) of a later grouping's Σ that is the sum over its levels of r_i r_j,
        twice over if i and j differ.
        """
        scores = self._prior_scores(directions)
        columns = []
        for key, grouping in self._design.groups.items():
            for i, j in zip(*np.tril_indices(grouping.shape[1]), strict=True):
                if key in scores:
                    lost = (scores[key][i] * scores[key][j]).sum(axis=0)
                    columns.append(lost if i == j else 2 * lost)
                else:
                    columns.append(np.zeros(directions.shape[1]))
        return np.column_stack(columns)

    def _shares(self, marginalised: np.ndarray) -> VarianceShares:
        """Complete the slopes f with the ε that makes each τ 1 at the centre."""
        triangles = [sigma[np.tril_indices(len(sigma))] for sigma in self._covariances.values()]
        variances = np.hstack(triangles)
        excess = np.maximum(marginalised @ variances / (1 - _LEAST_NOISE), 1)
        marginalised = marginalised / excess[:, None]
        return VarianceShares(1 - marginalised @ variances, marginalised)

    def noncentring(self, places: list[int], root: np.ndarray) -> tuple[np.ndarray, VarianceShares]:
        """Find the axes of some coefficients that the variances widen, and by how much.

        ``root`` is diag(g'(m)) C_jj, that of the covariance of the coefficients at these places.
        The first result is the rotation U, and the axes d are the columns of ``root @ U``. Each is
        one posterior sd long, so d'Hd is taken as 1, and f is lost(d).

        U has the eigenvectors of sum_ki M_ki' M_ki / (1 + k + i / 2). For grouping k in ``order``,
        M_ki has entry i of Λ_k' r, for each level and each column of ``root``.
        """
        directions = np.zeros((len(self._design.layout.names), len(root)))
        directions[places] = root
        total_loss = np.zeros((len(root), len(root)))
        # Here n and k are the formula's k and i.
        for n, (key, scores) in enumerate(self._prior_scores(sparse.csr_array(directions)).items()):
            for k, column in enumerate(np.linalg.cholesky(self._covariances[key]).T):
                part = _combination(column, scores).toarray()
                # Unequal weights part the axes of variances that would otherwise widen them alike.
                total_loss += part.T @ part / (1 + n + k / 2)
        rotation = np.linalg.eigh(total_loss).eigenvectors
        lost = self._information_lost(sparse.csr_array(directions @ rotation))
        return rotation, self._shares(lost)

    # What the counts say of one grouping

    def evidence(self, key: str, has_score: bool = False) -> Evidence:
        """Return what the counts say of a grouping's effects.

        With ``has_score``, the shifts end with the grouping's `scores` of an added term.
        """
        grouping = self._design.groups[key]
        n_levels, width = grouping.shape
        turn = self._turns[key]
        centre = self.effects[key]
        factor = np.linalg.cholesky(self._covariances[key])
        # In units of the prior, each level's columns can be added up.
        units = sparse.kron(sparse.eye_array(n_levels), factor, format="csr")

        links = turn.links
        dispersion_slopes = self._dispersion_slopes(grouping)[:, : turn.span.start]
        if has_score:
            # Each of those further shifts is taken from the score of its own effect.
            links = sparse.hstack([links, sparse.eye_array(n_levels * width)], format="csr")
            dispersion_slopes.resize(n_levels, links.shape[1])

        rotation = None
        if n_levels <= _MOST_ROTATED and _links_levels(turn.within, width):
            rotation = _unlinking_rotation(units.T @ turn.within @ units, width)
            of_effects = sparse.kron(rotation, sparse.eye_array(width), format="csr")
            units = of_effects @ units
            links = of_effects.T @ links
            centre = rotation.T @ centre
            dispersion_slopes = sparse.csr_array(rotation.T**2 @ dispersion_slopes)
            blocks = _rotated_level_blocks(turn.within, rotation, width)
        else:
            blocks = _level_blocks(turn.within, width)

        information, amounts = _without_negative_information(blocks, factor)
        noise, marginalised = self._level_shares(key, units, amounts)
        # At the mode, the counts' score cancels the prior's.
        score_at_centre = centre @ self._precisions[key]
        score = np.einsum("lab,lb->la", information, centre) + score_at_centre
        # H_l< holds what the dispersion does to that score, Σ⁻¹ b. Dividing s by τ, which is about
        # 1 - ε gamma'δ, would count it again. So s falls by (H_l< + ε Σ⁻¹ b gamma') δ.
        column_links = [
            links[k::width] + sparse.diags_array(score_at_centre[:, k] * noise) @ dispersion_slopes
            for k in range(width)
        ]
        has_dispersion = dispersion_slopes.count_nonzero()
        return Evidence(
            information=information.transpose(1, 2, 0).copy(),
            score=score.T.copy(),
            links=[compact(matrix) for matrix in column_links],
            noise=noise,
            dispersion_slopes=compact(dispersion_slopes) if has_dispersion else None,
            marginalised=marginalised if marginalised.any() else None,
            rotation=rotation,
        )

    def _level_shares(self, key: str, units: sparse.sparray, amounts: np.ndarray) -> VarianceShares:
        """Return how the variance of each level's estimate grows with those of later effects.

        ``units`` has a direction d for each effect, and ``amounts`` each level's tr(Λ' H_l Λ).
        A level's f is the sum of lost(d) over its effects, divided by that trace.
        """
        grouping = self._design.groups[key]
        earlier = sparse.csr_array((self._turns[key].span.start, units.shape[1]))
        lost = self._information_lost(sparse.vstack([earlier, units]))
        lost = lost.reshape(*grouping.shape, -1).sum(axis=1) * self._is_confounded(grouping)
        return self._shares(lost / (amounts[:, None] + _LEAST_NOISE))

    def _is_confounded(self, grouping: Grouping) -> np.ndarray:
        """Tell which variances in v are of effects that are confounded with a grouping's own.

        Those on another predictor meet it only through chance residuals. Where a level has no
        information, they would seem to be all its noise, and its mean would run off as they shrank.
        """
        flags = []
        for other in self._design.groups.values():
            width = other.shape[1]
            is_confounded = self._family.is_canonical or other.predictor == grouping.predictor
            flags.append(np.full(width * (width + 1) // 2, is_confounded))
        return np.concatenate(flags)

    @cached_property
    def _dispersion_power(self) -> float:
        """κ."""
        return dispersion_power(self._design, self._family, self._design.at(self._estimates))

    def _dispersion_slopes(self, grouping: Grouping) -> sparse.csr_array:
        """Return gamma: the slopes of each level's log information in the unknowns, through phi."""
        n_levels = len(grouping.levels)
        codes = grouping.codes
        if grouping.predictor != "mu" or not self._dispersion_power:
            return sparse.csr_array((n_levels, self._jacobians["mu"].shape[1]))
        weights = np.abs(self._row_information["mu", "mu"])
        totals = np.bincount(codes, weights, n_levels)
        shares = self._dispersion_power * weights / np.where(totals, totals, 1)[codes]
        averaging = sparse.csr_array((shares, (codes, np.arange(len(codes)))))
        return averaging @ self._jacobians["phi"]


def _combination(weights: np.ndarray, matrices: list[sparse.csr_array]) -> sparse.csr_array:
    """Return a weighted sum of sparse matrices."""
    return sum(weight * matrix for weight, matrix in zip(weights.tolist(), matrices, strict=True))


def _links_levels(matrix: sparse.csr_array, width: int) -> bool:
    """Tell whether a matrix over effects links any two levels."""
    rows, columns = matrix.nonzero()
    return bool((rows // width != columns // width).any())


def _level_blocks(matrix: sparse.csr_array, width: int) -> np.ndarray:
    """Return each level's own block of a matrix over effects, with the levels first."""
    cells = [[matrix[i::width, j::width].diagonal() for j in range(width)] for i in range(width)]
    return np.array(cells).transpose(2, 0, 1)


def _unlinking_rotation(matrix: sparse.sparray, width: int) -> np.ndarray:
    """Return Q, which rotates the levels to make a matrix diagonal, summed over the columns."""
    between_levels = np.sum([matrix[k::width, k::width].toarray() for k in range(width)], axis=0)
    return np.linalg.eigh(between_levels).eigenvectors


def _rotated_level_blocks(matrix: sparse.csr_array, rotation: np.ndarray, width: int) -> np.ndarray:
    """Return the `_level_blocks` that a matrix has once its levels are rotated."""
    cells = matrix.toarray().reshape(len(rotation), width, len(rotation), width)
    left_to_right = ["einsum_path", (0, 1), (0, 1)]
    return np.einsum("lj,lamb,mj->jab", rotation, cells, rotation, optimize=left_to_right)


def _without_negative_information(
    blocks: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each level's block less its negative part, and its trace in units of the prior.

    A row's log-probability need not be concave, but a precision must be positive at any sd.
    """
    amounts, axes = np.linalg.eigh(factor.T @ blocks @ factor)
    amounts = amounts.clip(0)
    axes = np.linalg.inv(factor).T @ axes
    return axes * amounts[:, None] @ axes.mT, amounts.sum(axis=1)

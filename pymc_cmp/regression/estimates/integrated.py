"""The likelihood of each cluster of rows under each draw, with its own effects integrated out.

Leaving out a cluster whose effects were fitted to it makes importance ratios that no smoothing can
save (Merkle, Furr and Rabe-Hesketh 2019). So the cluster is scored by

    L = integral of  prod_i p(y_i | predictors_i + z_i' u)  N(u; 0, I) du,

where z_i is row i of Z Λ. Within a cluster the factors must nest, and then they form "strata", from
the coarsest at the top to the finest. The integral is by adaptive Gauss-Hermite quadrature, level
within level (Pinheiro and Chao 2006), for many draws at once:

1. Newton's method finds the mode of u. Each step eliminates the strata from the finest up, and
   substitutes back from the top down.
2. The elimination also gives a normal approximation to each level's u, given the u above it: the
   mean is mode + slope (u_above - mode_above), and the covariance is root root'.
3. Each level's nodes are placed by that approximation, for each node of the levels above.
4. The sums over nodes are taken from the finest stratum up.

The rows are sorted so that each level is a run of them. A "slot" is one of a row's effects: an
entry of z_i.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cmp._messages import listing
from pymc_cmp.counts import Derivatives
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family

# The nodes for each effect, by the number of effects on a row.
_NODES = {0: 1, 1: 21, 2: 13, 3: 7, 4: 5}
# Draws are taken in blocks that need about this many probabilities, one for each row and node.
_BLOCK_CELLS = 200_000
# A single draw may need this many.
_MOST_IN_ONE = 20_000_000
# All the draws may need this many, which take minutes.
_MOST_IN_ALL = 10_000_000_000
# Newton's method needs only to place the nodes, so it stops at steps below this share of an sd.
_TOLERANCE = 0.02
_MOST_STEPS = 60
# A step changes no predictor by more than this.
_LONGEST_STEP = 1.5
# Where a log-likelihood is convex, a precision is held to at least this share of the prior's.
_LEAST_PRECISION = 0.25


class _Stratum(NamedTuple):
    """The terms that share some levels, each of which lies within one level of the stratum above.

    Attributes
    ----------
    row_levels : ndarray
        Each row's level.
    parents : ndarray
        For each level, its level in the stratum above or, at the top, its cluster.
    slots : slice
        The terms' places among a row's effects. Those of the strata above come before them.
    """

    row_levels: np.ndarray
    parents: np.ndarray
    slots: slice


class _Elimination(NamedTuple):
    """What eliminating a stratum gives. Each array begins with the axes of draws and levels.

    Attributes
    ----------
    step : ndarray
        Newton's step in a level's u if the strata above stay, as a column.
    slope : ndarray
        The derivative of that step by the u of the strata above.
    root : ndarray
        A factor of the covariance of a level's u, given the strata above.
    """

    step: np.ndarray
    slope: np.ndarray
    root: np.ndarray


def _run_starts(codes: np.ndarray) -> np.ndarray:
    """Return the place at which each run of equal codes begins."""
    return np.flatnonzero(np.diff(codes, prepend=-1))


def _run_totals(values: np.ndarray, codes: np.ndarray, axis: int = -1) -> np.ndarray:
    """Add up the values in each run of equal codes, along an axis."""
    return np.add.reduceat(values, _run_starts(codes), axis)


def _with_node_axes(array: np.ndarray, count: int) -> np.ndarray:
    """Insert axes of length 1 after the axis of draws, to broadcast against the axes of nodes."""
    return np.expand_dims(array, tuple(range(1, 1 + count)))


def _append_slots(above: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Join a stratum's effects to those of the strata above, which repeat for each of its nodes."""
    repeated = np.broadcast_to(above, (*new.shape[:-1], above.shape[-1]))
    return np.concatenate([repeated, new], axis=-1)


def _nested_strata(
    design: TrainingDesign, clusters: np.ndarray, partitions: dict[str, np.ndarray]
) -> list[_Stratum]:
    """Return the strata of some terms, from the top down. Raise if the terms do not nest.

    ``partitions`` has each sorted row's level in each term, and begins with the coarsest term.
    """
    strata: list[_Stratum] = []
    levels_above = clusters
    n_slots = 0
    for key, codes in partitions.items():
        starts_level = np.diff(codes, prepend=-1) != 0
        row_levels = starts_level.cumsum() - 1
        is_in_pieces = row_levels[-1] != codes.max()
        straddles_parents = np.diff(levels_above)[~starts_level[1:]].any()
        if is_in_pieces or straddles_parents:
            raise ValueError(
                f"The factors {listing(list(partitions))} cross within a cluster, so their effects "
                "cannot be integrated out together. Take one of them as by=."
            )

        first_slot = n_slots
        n_slots += design.latent[key].shape[1]
        # The levels nest, so if they are as many as those above, they are the same.
        has_same_levels = row_levels[-1] == levels_above[-1]
        if strata and has_same_levels:
            strata[-1] = strata[-1]._replace(slots=slice(strata[-1].slots.start, n_slots))
        else:
            parents = levels_above[starts_level]
            strata.append(_Stratum(row_levels, parents, slice(first_slot, n_slots)))
        levels_above = row_levels
    return strata


class ClusterLikelihood:
    """The log-likelihood of each cluster, as a function of a posterior's draws.

    Parameters
    ----------
    design : TrainingDesign
    family : Family
    clusters : ndarray
        Each row's cluster, numbered from 0.
    integrated : dict
        For some terms, the rows in which their effects are integrated out. Elsewhere an effect is
        taken from the draw.
    """

    def __init__(
        self,
        design: TrainingDesign,
        family: Family,
        clusters: np.ndarray,
        integrated: dict[str, np.ndarray],
    ) -> None:
        # A level that spans several clusters counts as a new level in each.
        partitions = {}
        for key, is_integrated in integrated.items():
            if is_integrated.any():
                pairs = np.column_stack([clusters, design.latent[key].codes])
                _, partitions[key] = np.unique(pairs, axis=0, return_inverse=True)

        # Sort the rows by cluster, and then by each term from the coarsest to the finest.
        keys = sorted(partitions, key=lambda key: partitions[key].max())
        order = np.lexsort([*(partitions[key] for key in reversed(keys)), clusters])
        self._design = design.take(order)
        self._family = family
        self._clusters = clusters[order]
        self._integrated = {key: integrated[key][order] for key in keys}
        sorted_partitions = {key: partitions[key][order] for key in keys}
        self._strata = _nested_strata(design, self._clusters, sorted_partitions)

        self._slot_predictors: list[str] = []
        for key in keys:
            term = design.latent[key]
            self._slot_predictors += [term.predictor] * len(term.columns)
        n_slots = len(self._slot_predictors)
        if n_slots not in _NODES:
            raise ValueError(
                f"Each row has {n_slots} effects to integrate out, and the limit is {max(_NODES)}. "
                "Score the rows given their fitted effects, without by=, or refit with fewer."
            )

    def __call__(self, draws: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods, as draws by clusters."""
        n_slots = len(self._slot_predictors)
        cells = self._design.table.size * _NODES[n_slots] ** n_slots
        if cells > _MOST_IN_ONE or cells * len(draws) > _MOST_IN_ALL:
            raise ValueError(
                f"That needs {cells:,} probabilities for each of {len(draws):,} draws; the limits "
                f"are {_MOST_IN_ONE:,} for one, and {_MOST_IN_ALL:,} in all. Score fewer rows, "
                "with data=, or pass fewer draws, as in idata.isel(draw=slice(None, None, 10))."
            )
        n_blocks = min(len(draws), 1 + cells * len(draws) // _BLOCK_CELLS)
        blocks = np.array_split(draws, n_blocks)
        with np.errstate(all="ignore"):
            return np.concatenate([self._log_likelihoods(block) for block in blocks])

    def _log_likelihoods(self, draws: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods under a block of draws."""
        at = self._known_predictors(draws)
        z = self._z_lambda(draws)
        if not self._strata:
            no_effects = np.empty_like(z)
            rows = self._log_pmf(at, z, no_effects, derivatives=False)
            return _run_totals(rows.value, self._clusters)
        modes, eliminations = self._find_modes(at, z)
        return self._quadrature(at, z, modes, eliminations)

    def _known_predictors(self, draws: np.ndarray) -> RowParameters:
        """Return the predictors under each draw, without the effects that are integrated out."""
        design = self._design
        at = replace(design, view="typical").at(draws)
        for key, effects in design.effects(draws).items():
            term = design.latent[key]
            if term.is_smooth:  # The typical view has it already.
                continue
            # An integrated row may be of an unseen level, which has no effect to look up.
            is_integrated = self._integrated.get(key, False)
            known = replace(term, codes=np.where(is_integrated, 0, term.codes))
            at[term.predictor] = at[term.predictor] + np.where(is_integrated, 0, known.at(effects))
        return at

    def _z_lambda(self, draws: np.ndarray) -> np.ndarray:
        """Return z, as draws by rows by slots. It is 0 where an effect is not integrated out."""
        design = self._design
        theta = design.theta(draws)
        parts = [np.empty((len(draws), design.table.size, 0))]
        for key, is_integrated in self._integrated.items():
            term = design.latent[key]
            matrix = term.matrix * is_integrated[:, None]
            parts.append(matrix @ term.covariance_factor(theta[key]))
        return np.concatenate(parts, axis=-1)

    def _log_pmf(
        self, at: RowParameters, z: np.ndarray, u: np.ndarray, derivatives: bool
    ) -> Derivatives:
        """Return the rows' weighted log-probabilities, with z' u added to their predictors.

        ``u`` has the axes of ``z``, with any axes of nodes between its draws and its rows.
        """
        design = self._design
        n_node_axes = u.ndim - z.ndim
        at = {
            name: _with_node_axes(values, n_node_axes) if values.ndim > 1 else values
            for name, values in at.items()
        }
        for slot, name in enumerate(self._slot_predictors):
            at[name] = at[name] + _with_node_axes(z[..., slot], n_node_axes) * u[..., slot]
        rows = self._family.log_pmf(design.response, at, derivatives, design.log_factorial)
        return rows * design.weights if design.is_weighted else rows

    # Newton's method

    def _find_modes(
        self, at: RowParameters, z: np.ndarray
    ) -> tuple[list[np.ndarray], list[_Elimination]]:
        """Return each stratum's modes, as draws by levels by slots, and its last elimination."""
        modes = []
        for stratum in self._strata:
            n_slots = stratum.slots.stop - stratum.slots.start
            modes.append(np.zeros((len(z), len(stratum.parents), n_slots)))

        for _ in range(_MOST_STEPS):
            score, information = self._row_derivatives(at, z, modes)
            eliminations = self._eliminate(score, information, modes)
            row_steps = self._substitute_back(eliminations, z)
            for mode, stratum in zip(modes, self._strata, strict=True):
                # The rows of a level all have the same step, and indexing adds it only once.
                mode[:, stratum.row_levels] += row_steps[..., stratum.slots]
            steps_in_sds = (np.linalg.solve(part.root, part.step) for part in eliminations)
            if all(np.abs(step).max() < _TOLERANCE for step in steps_in_sds):
                break
        return modes, eliminations

    def _row_derivatives(
        self, at: RowParameters, z: np.ndarray, modes: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's score by its u, as a column, and its information, under each draw."""
        by_stratum = zip(modes, self._strata, strict=True)
        u = np.concatenate([mode[:, stratum.row_levels] for mode, stratum in by_stratum], axis=-1)
        rows = self._log_pmf(at, z, u, derivatives=True)

        slots = list(enumerate(self._slot_predictors))
        score = np.stack([rows.first[name] * z[..., slot] for slot, name in slots], axis=-1)
        information = z[..., None] * z[..., None, :]
        for (slot, name), (other_slot, other_name) in product(slots, repeat=2):
            information[..., slot, other_slot] *= -rows.second_by(name, other_name)
        return np.nan_to_num(score[..., None]), np.nan_to_num(information)

    def _eliminate(
        self, score: np.ndarray, information: np.ndarray, modes: list[np.ndarray]
    ) -> list[_Elimination]:
        """Eliminate the strata from the rows' derivatives. The results are from the top down."""
        eliminations: list[_Elimination] = []
        owners = self._strata[-1].row_levels
        for mode, stratum in zip(modes[::-1], self._strata[::-1], strict=True):
            score = _run_totals(score, owners, axis=1)
            information = _run_totals(information, owners, axis=1)
            here = stratum.slots
            above = slice(here.start)

            # The prior adds I to the information, and -u to the score.
            eigenvalues, eigenvectors = np.linalg.eigh(information[..., here, here])
            precisions = np.maximum(1 + eigenvalues, _LEAST_PRECISION)
            root = eigenvectors / np.sqrt(precisions)[..., None, :]
            covariance = root @ root.mT
            coupling = information[..., here, above]
            step = covariance @ (score[..., here, :] - mode[..., None])
            slope = -covariance @ coupling
            eliminations.insert(0, _Elimination(step, slope, root))

            # The strata above are left with the Schur complement.
            score = score[..., above, :] - coupling.mT @ step
            information = information[..., above, above] + coupling.mT @ slope
            owners = stratum.parents
        return eliminations

    def _substitute_back(self, eliminations: list[_Elimination], z: np.ndarray) -> np.ndarray:
        """Return Newton's step in each row's u, in the shape of z, shortened if it is too long."""
        steps = eliminations[0].step
        for stratum, elimination in zip(self._strata[1:], eliminations[1:], strict=True):
            steps_above = steps[:, stratum.parents]
            steps_here = elimination.step + elimination.slope @ steps_above
            steps = np.concatenate([steps_above, steps_here], axis=-2)
        row_steps = steps[..., 0][:, self._strata[-1].row_levels]

        # All that lies within a level of the top stratum is shortened together.
        top_levels = self._strata[0].row_levels
        changes = np.abs(row_steps * z).sum(axis=-1)
        largest_changes = np.maximum.reduceat(changes, _run_starts(top_levels), axis=1)
        shortening = _LONGEST_STEP / np.maximum(largest_changes, _LONGEST_STEP)
        row_steps *= shortening[:, top_levels, None]
        return row_steps

    # Quadrature

    def _place_nodes(
        self, modes: list[np.ndarray], eliminations: list[_Elimination]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return u at all the nodes, and each stratum's log weights, which include the prior.

        The axes of u are: draws, the nodes of each stratum, the finest levels, and slots. A
        stratum's weights have: draws, the nodes of each stratum down to itself, and its levels.
        """
        points, weights = special.roots_hermitenorm(_NODES[len(self._slot_predictors)])
        # The rule integrates against a standard normal density, which this divides out. That
        # density's constant cancels the prior's, so both are left out.
        rule_log_weights = np.log(weights / weights.sum()) + points**2 / 2

        n_draws = len(modes[0])
        n_clusters = self._clusters[-1] + 1
        u = np.empty((n_draws, n_clusters, 0))
        shifts = np.empty_like(u)  # u less its mode.
        log_weights = []
        strata = zip(self._strata, modes, eliminations, strict=True)
        for depth, (stratum, mode, elimination) in enumerate(strata, start=1):
            # The product rule: a row for each node, with the number of its point in each slot.
            grid = np.array(list(product(range(len(points)), repeat=mode.shape[-1])))
            u_above = u[..., None, stratum.parents, :]
            shifts_above = shifts[..., None, stratum.parents, :]

            slope = _with_node_axes(elimination.slope, depth)
            root = _with_node_axes(elimination.root, depth - 1)
            centres = (slope @ shifts_above[..., None])[..., 0]
            # l is a level, k a node, and a and b are slots.
            shifts_here = centres + np.einsum("...lab,kb->...kla", root, points[grid])
            shifts = _append_slots(shifts_above, shifts_here)
            u = _append_slots(u_above, shifts_here + _with_node_axes(mode, depth))

            log_jacobian = _with_node_axes(np.linalg.slogdet(elimination.root).logabsdet, depth)
            grid_log_weights = rule_log_weights[grid].sum(axis=1)[:, None]
            log_prior = -(u[..., stratum.slots] ** 2).sum(axis=-1) / 2
            log_weights.append(log_jacobian + grid_log_weights + log_prior)
        return u, log_weights

    def _quadrature(
        self,
        at: RowParameters,
        z: np.ndarray,
        modes: list[np.ndarray],
        eliminations: list[_Elimination],
    ) -> np.ndarray:
        """Return the log of each cluster's integral, as draws by clusters."""
        u, log_weights = self._place_nodes(modes, eliminations)
        owners = self._strata[-1].row_levels
        rows = self._log_pmf(at, z, u[..., owners, :], derivatives=False)
        log_likelihood = np.nan_to_num(rows.value, nan=-np.inf)
        for stratum, log_weight in zip(self._strata[::-1], log_weights[::-1], strict=True):
            by_level = _run_totals(log_likelihood, owners)
            log_likelihood = special.logsumexp(by_level + log_weight, axis=-2)
            owners = stratum.parents
        return _run_totals(log_likelihood, owners)

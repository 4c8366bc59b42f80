"""The likelihood of each cluster of rows under each draw, with its own effects integrated out.

Leaving out a cluster whose effects were fitted to it makes importance ratios that no smoothing can
save (Merkle, Furr and Rabe-Hesketh 2019). The integral is by adaptive Gauss-Hermite quadrature,
level within level (Pinheiro and Chao 2006), for many draws at once.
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
# Rows times nodes: in a block of draws; in one draw, at most; and in all, which takes minutes.
_BLOCK, _MOST_IN_ONE, _MOST_IN_ALL = 200_000, 20_000_000, 10_000_000_000
# Newton's method needs only to place the nodes: to this share of an sd, by steps of at most this
# much in a predictor. Where a likelihood is convex, this is the least precision beside the prior's.
_CLOSE, _LONGEST, _LEAST_PRECISION, _MOST_STEPS = 0.02, 1.5, 0.25, 60


class _Stratum(NamedTuple):
    """Terms with the same levels, each level a run of rows within one of the stratum above."""

    keys: list[str]
    rows: np.ndarray  # Each row's level.
    parents: np.ndarray  # Each level's in the stratum above, or its cluster.
    slots: slice


def _totals(values: np.ndarray, owners: np.ndarray, axis: int = -1) -> np.ndarray:
    return np.add.reduceat(values, np.flatnonzero(np.diff(owners, prepend=-1)), axis)


class ClusterLikelihood:
    """Integrates over each term's effects in the rows that ``integrated`` marks for it."""

    def __init__(
        self,
        design: TrainingDesign,
        family: Family,
        clusters: np.ndarray,
        integrated: dict[str, np.ndarray],
    ) -> None:
        partitions = {
            key: np.unique(np.c_[clusters, design.latent[key].codes], axis=0, return_inverse=True)[
                1
            ]
            for key, rows in integrated.items()
            if rows.any()
        }
        keys = sorted(partitions, key=lambda key: partitions[key].max())
        order = np.lexsort([*(partitions[key] for key in reversed(keys)), clusters])
        self._design, self._family = design.take(order), family
        self._integrated = {key: integrated[key][order] for key in keys}
        self._clusters = above = clusters[order]
        self._strata, width = list[_Stratum](), 0
        for key in keys:
            is_first = np.diff(partitions[key][order], prepend=-1) != 0
            rows, start, width = is_first.cumsum() - 1, width, width + design.latent[key].shape[1]
            if rows[-1] != partitions[key].max() or np.diff(above)[~is_first[1:]].any():
                raise ValueError(
                    f"The factors {listing(keys)} cross within a cluster, so their effects cannot "
                    "be integrated out together. Take one of them as by=."
                )
            if self._strata and rows[-1] == above[-1]:
                last = self._strata[-1]
                self._strata[-1] = last._replace(
                    keys=[*last.keys, key], slots=slice(last.slots.start, width)
                )
            else:
                self._strata.append(_Stratum([key], rows, above[is_first], slice(start, width)))
            above = rows
        self._predictors = [
            design.latent[k].predictor for k in keys for _ in design.latent[k].columns
        ]
        if width not in _NODES:
            raise ValueError(
                f"Each row has {width} effects to integrate out, and the limit is {max(_NODES)}. "
                "Score the rows given their fitted effects, without by=, or refit with fewer."
            )

    def __call__(self, draws: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods, draws by clusters."""
        width = len(self._predictors)
        cells = self._design.table.size * _NODES[width] ** width
        if cells > _MOST_IN_ONE or cells * len(draws) > _MOST_IN_ALL:
            raise ValueError(
                f"That needs {cells:,} probabilities for each of {len(draws):,} draws; the limits "
                f"are {_MOST_IN_ONE:,} for one, and {_MOST_IN_ALL:,} in all. Score fewer rows, "
                "with data=, or pass fewer draws, as in idata.isel(draw=slice(None, None, 10))."
            )
        blocks = np.array_split(draws, min(len(draws), 1 + cells * len(draws) // _BLOCK))
        with np.errstate(all="ignore"):
            return np.concatenate([self._block(block) for block in blocks])

    def _log_pmf(
        self, at: RowParameters, z: np.ndarray, u: np.ndarray, derivatives: bool
    ) -> Derivatives:
        """Evaluate the rows; ``u`` has axes of nodes between its draws and its rows."""
        design, nodes = self._design, (slice(None), *[None] * (u.ndim - 3))
        at = {name: x[nodes] if x.ndim > 1 else x for name, x in at.items()}
        for slot, name in enumerate(self._predictors):
            at[name] = at[name] + z[..., slot][nodes] * u[..., slot]
        rows = self._family.log_pmf(design.response, at, derivatives, design.log_factorial)
        return rows * design.weights if design.is_weighted else rows

    def _block(self, draws: np.ndarray) -> np.ndarray:
        design = self._design
        at, theta = replace(design, view="typical").at(draws), design.theta(draws)
        parts = [np.empty((len(draws), design.table.size, 0))]
        for key, effects in design.effects(draws).items():
            term, is_out = design.latent[key], self._integrated.get(key, False)
            if term.is_smooth:
                continue
            known = replace(term, codes=np.where(is_out, 0, term.codes))
            at[term.predictor] = at[term.predictor] + np.where(is_out, 0, known.at(effects))
        for key, is_out in self._integrated.items():
            term = design.latent[key]
            parts.append(term.matrix * is_out[:, None] @ term.covariance_factor(theta[key]))
        z = np.concatenate(parts, axis=-1)
        if not self._strata:
            return _totals(self._log_pmf(at, z, z, False).value, self._clusters)
        return self._quadrature(at, z, *self._modes(at, z))

    def _modes(self, at: RowParameters, z: np.ndarray) -> tuple[list[np.ndarray], ...]:
        """Return each stratum's modes, their slopes in those above, and covariance factors."""
        strata, names = self._strata, self._predictors
        modes = [np.zeros((len(z), len(x.parents), x.slots.stop - x.slots.start)) for x in strata]
        for _ in range(_MOST_STEPS):
            u = np.concatenate([m[:, x.rows] for m, x in zip(modes, strata, strict=True)], axis=-1)
            rows, information = self._log_pmf(at, z, u, True), z[..., None] * z[..., None, :]
            score = np.stack([rows.first[name] * z[..., s] for s, name in enumerate(names)], -1)
            for (s, a), (t, b) in product(enumerate(names), repeat=2):
                information[..., s, t] *= -rows.second_by(a, b)
            score, information = np.nan_to_num(score[..., None]), np.nan_to_num(information)
            owners = strata[-1].rows
            steps, slopes, roots = (list[np.ndarray]() for _ in range(3))
            for mode, (_, _, parents, own) in zip(modes[::-1], strata[::-1], strict=True):
                score, information = _totals(score, owners, 1), _totals(information, owners, 1)
                values, axes = np.linalg.eigh(information[..., own, own])
                root = axes / np.sqrt(np.maximum(1 + values, _LEAST_PRECISION))[..., None, :]
                covariance, links = root @ root.mT, information[..., own, : own.start]
                step, slope = (
                    covariance @ (score[..., own, :] - mode[..., None]),
                    -covariance @ links,
                )
                score = score[..., : own.start, :] - links.mT @ step
                information = information[..., : own.start, : own.start] + links.mT @ slope
                owners, steps, slopes, roots = (
                    parents,
                    [step, *steps],
                    [slope, *slopes],
                    [root, *roots],
                )
            whole = steps[0]
            for stratum, step, slope in zip(strata[1:], steps[1:], slopes[1:], strict=True):
                whole = whole[:, stratum.parents]
                whole = np.concatenate([whole, step + slope @ whole], axis=-2)
            whole = whole[..., 0][:, strata[-1].rows]
            starts = np.flatnonzero(np.diff(strata[0].rows, prepend=-1))
            reach = np.maximum.reduceat(np.abs(whole * z).sum(axis=-1), starts, axis=1)
            whole *= (_LONGEST / np.maximum(reach, _LONGEST))[:, strata[0].rows, None]
            for mode, stratum in zip(modes, strata, strict=True):
                mode[:, stratum.rows] += whole[..., stratum.slots]
            pairs = zip(roots, steps, strict=True)
            if all(np.abs(np.linalg.solve(*pair)).max() < _CLOSE for pair in pairs):
                break
        return modes, slopes, roots

    def _quadrature(
        self, at: RowParameters, z: np.ndarray, *approximation: list[np.ndarray]
    ) -> np.ndarray:
        """Sum over an axis of nodes for each stratum, which follow the nodes of those above."""
        points, weights = special.roots_hermitenorm(_NODES[z.shape[-1]])
        weights = np.log(weights / weights.sum()) + points**2 / 2
        shifts = u = np.empty((len(z), self._clusters[-1] + 1, 0))
        log_weights = []
        for stratum, mode, slope, root in zip(self._strata, *approximation, strict=True):
            grid = np.array(list(product(range(len(points)), repeat=mode.shape[-1])))
            nodes = slice(None), *[None] * (u.ndim - 2)
            shifts, u = (x[..., None, stratum.parents, :] for x in (shifts, u))
            own = (slope[nodes] @ shifts[..., None])[..., 0]
            own = own + np.einsum("...lab,kb->...kla", root[nodes[:-1]], points[grid])
            shifts, u = (
                np.concatenate([np.broadcast_to(x, (*own.shape[:-1], x.shape[-1])), new], axis=-1)
                for x, new in [(shifts, own), (u, own + mode[nodes])]
            )
            volume = np.linalg.slogdet(root)[1][nodes] + weights[grid].sum(axis=1)[:, None]
            log_weights.append(volume - (u[..., stratum.slots] ** 2).sum(axis=-1) / 2)
        owners = self._strata[-1].rows
        total = np.nan_to_num(self._log_pmf(at, z, u[..., owners, :], False).value, nan=-np.inf)
        for stratum, own in zip(self._strata[::-1], log_weights[::-1], strict=True):
            total, owners = (
                special.logsumexp(_totals(total, owners) + own, axis=-2),
                stratum.parents,
            )
        return _totals(total, owners)

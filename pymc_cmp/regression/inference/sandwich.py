"""Standard errors that hold when the model's variance, or its independence of rows, does not."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._messages import suggestion, warn
from pymc_cmp.counts import Derivatives
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.design import Designer, TrainingDesign, read_clusters
from pymc_cmp.regression.estimates.degrees import BellMcCaffrey, DegreesOfFreedom
from pymc_cmp.regression.estimates.point import PointEstimate, along
from pymc_cmp.regression.inference.lags import Lags

_OPTIONS = {
    "nonrobust": [],
    "HC0": [],
    "HC1": [],
    "cluster": ["groups", "use_correction"],
    "CR2": ["groups"],
    "HAC": ["maxlags", "time", "groups", "use_correction"],
}
# With fewer clusters than the first, intervals from their plain scores are too short. Below the
# second, that is so even with two factors, for which there is no remedy.
_FEW_CLUSTERS, _VERY_FEW = 40, 10
# CR2 holds a matrix for each cluster, with this many numbers in all at most.
_MOST_CELLS = 20_000_000
# It carries the model's own covariance factor too, times this.
_VANISHING = 1e-30
# Beside the model's own variance, less than this is rounding.
_NEGLIGIBLE = 1e-6


class Sandwich(NamedTuple):
    """A kind of covariance, and each training row's cluster under each of up to two factors."""

    kind: str
    clusters: list[np.ndarray]
    is_corrected: bool
    lags: Lags | None = None

    @classmethod
    def read(cls, designer: Designer, kind: Any, options: Any) -> "Sandwich | None":
        """Check ``cov_type`` and ``cov_kwds``; None stands for the model's own errors."""
        kinds = {name.lower(): name for name in _OPTIONS}
        if str(kind).lower() not in kinds:
            raise ValueError(f"There is no cov_type={kind!r}. Choose from {', '.join(_OPTIONS)}.")
        kind, options = kinds[kind.lower()], {} if options is None else options
        if not isinstance(options, Mapping) or (
            kind in ("cluster", "CR2") and options.get("groups") is None
        ):
            raise ValueError("Name the clusters in a dict, as in cov_kwds={'groups': 'id'}.")
        for name in options.keys() - set(_OPTIONS[kind]):
            hint = suggestion(name, _OPTIONS[kind]) if _OPTIONS[kind] else "Use cov_type='cluster'."
            raise ValueError(f"cov_type={kind!r} takes no {name!r} in cov_kwds. {hint}")
        if "groups" in options and kind != "HAC":
            clusters = [read_clusters(designer, x) for x in _factors(options["groups"])]
            if kind == "CR2" and len(clusters) > 1:
                raise ValueError("CR2 takes one factor. For two, use cov_type='cluster'.")
            return cls(kind, clusters, bool(options.get("use_correction", True)))
        if kind != "nonrobust" and designer.training.by_level:
            designer.training.require_independent("Robust errors")
        if kind != "nonrobust" and (groups := designer.training.groups):
            factor = min(groups.values(), key=lambda grouping: len(grouping.levels)).factor
            raise ValueError(
                f"cov_type={kind!r} takes distant rows as independent, which with group effects "
                f"they are not. Use cov_type='cluster', with cov_kwds={{'groups': {factor!r}}}."
            )
        if kind == "HAC":
            return cls(kind, [], bool(options.get("use_correction")), Lags.read(designer, options))
        return None if kind == "nonrobust" else cls(kind, [], kind == "HC1")

    @property
    def sizes(self) -> list[int]:
        """The number of clusters of each factor."""
        return [int(codes.max()) + 1 for codes in self.clusters]

    def __str__(self) -> str:
        count = f", {' by '.join(map(str, self.sizes))} clusters" if self.clusters else ""
        return f"robust ({self.kind}{count}{f', {self.lags}' if self.lags else ''})"

    def describe_clusters(self, design: TrainingDesign) -> tuple[int, list[str]] | None:
        """Return the fields of `Clusters`, if there are any."""
        absorbed = list[str]()
        for codes, (name, predictor) in product(self.clusters, design.predictors.items()):
            if design.spans_levels(name, codes):
                one_row = np.unique(codes, return_index=True)[1][codes]
                is_steady = (predictor.matrix == predictor.matrix[one_row]).all(axis=0)
                absorbed += compress(design.layout.names[design.layout.slices[name]], is_steady)
        return (min(self.sizes), list(dict.fromkeys(absorbed))) if self.clusters else None

    def caution(self) -> FitWarning | None:
        """Return the warning for few clusters."""
        is_one_way = len(self.clusters) == 1
        if self.kind != "cluster" or min(self.sizes) >= (
            _FEW_CLUSTERS if is_one_way else _VERY_FEW
        ):
            return None
        text = f"With only {min(self.sizes)} clusters, robust standard errors tend to be too small."
        return FitWarning(text + " Use cov_type='CR2'." * is_one_way)

    def covariance(
        self, point: PointEstimate, unserved: Collection[str]
    ) -> tuple[np.ndarray, DegreesOfFreedom | None]:
        """Return a factor of the covariance, and any degrees of freedom of its own."""
        if self.kind == "CR2" and point.maximum.status != "stalled":
            return _bias_reduced(point, self.clusters[0])
        return self._factor(point, unserved), None

    def _factor(self, point: PointEstimate, unserved: Collection[str]) -> np.ndarray:
        """Sum the plain scores. The corrections are those of statsmodels."""
        design, root = point.design, point.maximum.root
        if point.maximum.status == "stalled":
            return root
        scores, residual_df = _scores(point), design.nobs - design.n_parameters
        if self.is_corrected and residual_df < 1:
            raise ValueError("There are as many parameters as rows, so no robust errors exist.")
        if not np.isfinite(scores).all():
            return np.nan * root

        def totals(codes: np.ndarray) -> np.ndarray:
            count, sums = (
                codes.max() + 1,
                np.column_stack([np.bincount(codes, x) for x in scores.T]),
            )
            return sums * np.sqrt(
                count / (count - 1) * (design.nobs - 1) / residual_df if self.is_corrected else 1
            )

        if not self.clusters:  # A row of weight w is w observations, each with a w-th of it.
            parts = (
                self.lags.windows(scores) if self.lags else scores / design.weights[:, None] ** 0.5
            )
            parts *= np.sqrt(design.nobs / residual_df if self.is_corrected else 1)
            if design.smooths:
                parts = np.vstack([parts, *point.fitted_effects.penalty_parts()])
            return root @ np.linalg.qr(parts, "r").T
        if len(self.clusters) == 1:
            return root @ np.linalg.qr(totals(self.clusters[0]), "r").T
        both = code_levels([*map(pd.Series, self.clusters)])[1]
        a, b, shared = (x.T @ x for x in map(totals, [*self.clusters, both]))
        is_served = np.ones(len(root), bool)
        is_served[: len(design.layout.names)] = ~np.isin(design.layout.names, list(unserved))
        return _two_way(root, a + b - shared, is_served)


def _bias_reduced(point: PointEstimate, codes: np.ndarray) -> tuple[np.ndarray, DegreesOfFreedom]:
    """Return CR2, in which each cluster's score is first multiplied by (I - H)^(-1/2).

    H is the cluster's share of the information (MacKinnon, Nielsen and Webb 2023). Where that is
    all of it, as for a coefficient of the cluster's own, the score is 0 and stays so.
    """
    root, count = point.maximum.root, codes.max() + 1
    if count * root.shape[1] ** 2 > _MOST_CELLS:
        raise ValueError(
            f"CR2 cannot hold {count:,} clusters by {root.shape[1]:,} parameters. With so many "
            "clusters, use cov_type='cluster'."
        )
    scores = np.column_stack([np.bincount(codes, x) for x in _scores(point).T])
    values, axes = np.linalg.eigh(np.nan_to_num(_information(point, codes)))
    values = values.clip(0, 1)
    inflation = (values < 1 - _NEGLIGIBLE) / np.sqrt((1 - values).clip(_NEGLIGIBLE))
    adjusted = (scores[:, None] @ axes * inflation[:, None] @ axes.mT)[:, 0]
    halves, wholes = (axes * (values * inflation**k)[:, None] @ axes.mT for k in (1, 2))
    factor = np.hstack([_VANISHING * root, root @ np.linalg.qr(adjusted, "r").T])
    return factor, BellMcCaffrey(count - 1, halves=halves, wholes=wholes)


def _information(point: PointEstimate, codes: np.ndarray) -> np.ndarray:
    """Return each cluster's observed information, in coordinates where the whole is about I."""
    design, rows = point.design, point.row_derivatives()
    if point.family.is_canonical:  # It is expected information in nu, and so never indefinite.
        rows = rows - Derivatives(np.zeros(1), {}, {("phi", "phi"): rows.first["phi"]})
    total = point.predictor_errors(design)[0]  # With the change in the effects.
    direct = point.predictor_errors(replace(design, view="typical"))[0] if design.random else total
    members = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    found = np.zeros((len(members), *[point.maximum.root.shape[1]] * 2))
    for name, left in direct.items():
        right = along(total, {k: -design.weights * rows.second_by(name, k) for k in total})
        found += [left[own].T @ right[own] for own in members]
    return (found + found.mT) / 2


def _is_label(first: Any, count: int) -> bool:
    """Tell a row's label, at the head of a list, from a column or its name."""
    return not np.ndim(first) and (count > 3 or not isinstance(first, str))


def _factors(groups: Any) -> list[Any]:
    """Part the value of ``groups`` into one factor or two."""
    if isinstance(groups, pd.DataFrame):
        groups = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groups = list(groups.T)
    elif not isinstance(groups, list | tuple) or (groups and _is_label(groups[0], len(groups))):
        return [groups]
    if not 0 < len(groups) < 3:
        raise ValueError(f"Errors can be clustered by one factor or two, not by {len(groups)}.")
    return list(groups)


def _two_way(root: np.ndarray, meat: np.ndarray, is_served: np.ndarray) -> np.ndarray:
    """Return the root of a covariance from which any negative part is cut.

    Two-way clustering can leave one (Cameron, Gelbach and Miller 2011), and always does for the
    levels of the clusters themselves. So the other parameters are taken first, on their own.
    """
    turn, k = np.linalg.qr(root[is_served].T, "complete")[0], min(is_served.sum(), root.shape[1])
    meat, factor = turn.T @ meat @ turn, np.zeros_like(meat)
    for part in slice(k), slice(k, None):
        values, axes = np.linalg.eigh((meat - factor @ factor.T)[part, part])
        if part.stop and values.min(initial=0) < -_NEGLIGIBLE:
            text = "has a negative part, which was set to 0. Too few clusters are the usual cause."
            warn(FitWarning(f"The two-way clustered covariance {text}"))
        factor[part, part] = axes * np.sqrt(values.clip(0))
        if part.stop:
            factor[k:, :k] = meat[k:, :k] @ np.linalg.pinv(factor[:k, :k], _NEGLIGIBLE).T
    return root @ turn @ factor


def _scores(point: PointEstimate) -> np.ndarray:
    """Return each row's weighted score along each column of the root of the covariance.

    With random effects, only the sum over a cluster that holds its groups whole means anything.
    """
    design = point.design
    if design.latent and not design.smooths:
        return point.fitted_effects.scores()
    first, changes = point.row_derivatives().first, point.predictor_errors(design)[0]
    scores = along(changes, {name: design.weights * first[name] for name in changes})
    if design.smooths:
        scores = scores @ (free := point.fitted_effects.given_theta) @ free.T
    return scores

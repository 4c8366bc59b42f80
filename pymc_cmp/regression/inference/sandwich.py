"""Standard errors that hold when the model's variance, or its independence of rows, does not."""

from collections.abc import Collection, Mapping
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._messages import suggestion, warn
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.design import Designer, TrainingDesign, read_clusters
from pymc_cmp.regression.estimates.effects import FittedEffects
from pymc_cmp.regression.estimates.point import PointEstimate, along

_OPTIONS = {"nonrobust": [], "HC0": [], "HC1": [], "cluster": ["groups", "use_correction"]}
# With fewer clusters than this, intervals from their scores are plainly too short.
_FEW_CLUSTERS = 10
# Beside the model's own variance, less than this is rounding.
_NEGLIGIBLE = 1e-6


class Sandwich(NamedTuple):
    """A kind of covariance, and each training row's cluster under each of up to two factors."""

    kind: str
    clusters: list[np.ndarray]
    is_corrected: bool

    @classmethod
    def read(cls, designer: Designer, kind: Any, options: Any) -> "Sandwich | None":
        """Check ``cov_type`` and ``cov_kwds``; None stands for the model's own errors."""
        kinds = {name.lower(): name for name in _OPTIONS}
        if str(kind).lower() not in kinds:
            raise ValueError(f"There is no cov_type={kind!r}. Choose from {', '.join(_OPTIONS)}.")
        kind, options = kinds[kind.lower()], {} if options is None else options
        if not isinstance(options, Mapping) or (
            kind == "cluster" and options.get("groups") is None
        ):
            raise ValueError("Name the clusters in a dict, as in cov_kwds={'groups': 'id'}.")
        for name in options.keys() - set(_OPTIONS[kind]):
            hint = suggestion(name, _OPTIONS[kind]) if _OPTIONS[kind] else "Use cov_type='cluster'."
            raise ValueError(f"cov_type={kind!r} takes no {name!r} in cov_kwds. {hint}")
        if kind == "cluster":
            clusters = [read_clusters(designer, x) for x in _factors(options["groups"])]
            return cls(kind, clusters, bool(options.get("use_correction", True)))
        if kind != "nonrobust" and (groups := designer.training.random):
            factor = min(groups.values(), key=lambda grouping: len(grouping.levels)).factor
            raise ValueError(
                f"cov_type={kind!r} takes the rows as independent, which with group effects they "
                f"are not. Use cov_type='cluster', with cov_kwds={{'groups': {factor!r}}}."
            )
        return None if kind == "nonrobust" else cls(kind, [], kind == "HC1")

    @property
    def sizes(self) -> list[int]:
        """The number of clusters of each factor."""
        return [int(codes.max()) + 1 for codes in self.clusters]

    def __str__(self) -> str:
        count = f", {' by '.join(map(str, self.sizes))} clusters" if self.clusters else ""
        return f"robust ({self.kind}{count})"

    def describe_clusters(self, design: TrainingDesign) -> tuple[int, list[str]] | None:
        """Return the fields of `Clusters`, if there are any."""
        absorbed = list[str]()
        for codes, (name, predictor) in product(self.clusters, design.predictors.items()):
            if design.spans_levels(name, codes):
                one_row = np.unique(codes, return_index=True)[1][codes]
                is_steady = (predictor.matrix == predictor.matrix[one_row]).all(axis=0)
                absorbed += compress(design.layout.names[design.layout.slices[name]], is_steady)
        return (min(self.sizes), list(dict.fromkeys(absorbed))) if self.clusters else None

    def root(self, point: PointEstimate, unserved: Collection[str]) -> np.ndarray:
        """Return the root of the covariance. The corrections are those of statsmodels."""
        design, root = point.design, point.maximum.root
        if point.maximum.status == "stalled":
            return root
        scores, spare = _scores(point), design.nobs - design.n_parameters
        if self.is_corrected and spare < 1:
            raise ValueError("There are as many parameters as rows, so no robust errors exist.")
        if not np.isfinite(scores).all():
            return np.nan * root

        def totals(codes: np.ndarray) -> np.ndarray:
            count, sums = (
                codes.max() + 1,
                np.column_stack([np.bincount(codes, x) for x in scores.T]),
            )
            return sums * np.sqrt(
                count / (count - 1) * (design.nobs - 1) / spare if self.is_corrected else 1
            )

        if not self.clusters:  # A row of weight w is w observations, each with a w-th of it.
            factor = design.nobs / spare if self.is_corrected else 1
            return root @ np.linalg.qr(scores * np.sqrt(factor / design.weights)[:, None], "r").T
        if (count := min(self.sizes)) < _FEW_CLUSTERS:
            warn(
                FitWarning(
                    f"With only {count} clusters, robust standard errors tend to be too small."
                )
            )
        if len(self.clusters) == 1:
            return root @ np.linalg.qr(totals(self.clusters[0]), "r").T
        both = code_levels([*map(pd.Series, self.clusters)])[1]
        a, b, shared = (x.T @ x for x in map(totals, [*self.clusters, both]))
        is_served = np.ones(len(root), bool)
        is_served[: len(design.layout.names)] = ~np.isin(design.layout.names, list(unserved))
        return _two_way(root, a + b - shared, is_served)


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
    if design.latent:
        return FittedEffects(point.spec, point.maximum).scores()
    first, changes = point.row_derivatives().first, point.predictor_errors(design)[0]
    return along(changes, {name: design.weights * first[name] for name in changes})

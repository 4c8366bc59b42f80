"""Standard errors that hold when the model's variance, or its independence of rows, does not."""

from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pymc_cmp._messages import suggestion, warn
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import Designer, TrainingDesign, read_clusters
from pymc_cmp.regression.estimates.effects import FittedEffects
from pymc_cmp.regression.estimates.point import PointEstimate, along
from pymc_cmp.regression.likelihood.precision import gather

_OPTIONS = {"nonrobust": [], "HC0": [], "HC1": [], "cluster": ["groups", "use_correction"]}
# With fewer clusters than this, intervals from their scores are plainly too short.
_FEW_CLUSTERS = 10


class Sandwich(NamedTuple):
    """A kind of covariance, and each training row's cluster if it has any."""

    kind: str
    clusters: np.ndarray | None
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
            clusters = read_clusters(designer, options["groups"])
            return cls(kind, clusters, bool(options.get("use_correction", True)))
        if kind != "nonrobust" and (groups := designer.training.groups):
            factor = min(groups.values(), key=lambda grouping: len(grouping.levels)).factor
            raise ValueError(
                f"cov_type={kind!r} takes the rows as independent, which with group effects they "
                f"are not. Use cov_type='cluster', with cov_kwds={{'groups': {factor!r}}}."
            )
        return None if kind == "nonrobust" else cls(kind, None, kind == "HC1")

    def __str__(self) -> str:
        count = "" if self.clusters is None else f", {self.clusters.max() + 1} clusters"
        return f"robust ({self.kind}{count})"

    def describe_clusters(self, design: TrainingDesign) -> tuple[int, list[str]] | None:
        """Return the fields of `Clusters`, if there are any."""
        if self.clusters is None:
            return None
        count, absorbed = int(self.clusters.max()) + 1, list[str]()
        one_row = np.unique(self.clusters, return_index=True)[1][self.clusters]
        for name, predictor in design.predictors.items():
            if predictor.spans_levels(self.clusters):
                is_steady = (predictor.matrix == predictor.matrix[one_row]).all(axis=0)
                absorbed += compress(design.layout.names[design.layout.slices[name]], is_steady)
        return count, absorbed

    def root(self, point: PointEstimate) -> np.ndarray:
        """Return the root of the covariance. The corrections are those of statsmodels."""
        design, root = point.design, point.maximum.root
        if point.maximum.status == "stalled":
            return root
        scores, spare = _scores(point), design.nobs - design.layout.size
        if self.is_corrected and spare < 1:
            raise ValueError("There are as many parameters as rows, so no robust errors exist.")
        if self.clusters is None:  # A row of weight w is w observations, each with a w-th of it.
            scores, factor = scores / np.sqrt(design.weights)[:, None], design.nobs / max(spare, 1)
        else:
            scores = gather(self.clusters, scores, count := int(self.clusters.max()) + 1)
            factor = count / (count - 1) * (design.nobs - 1) / max(spare, 1)
            if count < _FEW_CLUSTERS:
                text = f"With only {count} clusters, robust standard errors tend to be too small."
                warn(FitWarning(text))
        meat = np.linalg.qr(scores, mode="r").T if np.isfinite(scores).all() else np.nan * root.T
        return root @ meat * np.sqrt(factor if self.is_corrected else 1)


def _scores(point: PointEstimate) -> np.ndarray:
    """Return each row's weighted score along each column of the root of the covariance.

    With group effects, only the sum over a cluster that holds its groups whole means anything.
    """
    design = point.design
    if design.groups:
        return FittedEffects(point.spec, point.maximum).scores()
    first, spreads = point.row_derivatives().first, point.predictor_errors(design)[0]
    return along(spreads, {name: design.weights * first[name] for name in spreads})

r"""Standard errors that hold when the model's variance, or its independence of rows, does not.

The work is in coordinates where the model's own covariance is the identity. There the sandwich is
its meat, the sum of the squares of the clusters' scores. A smooth's coefficients are among the
coordinates, and their penalty is added to the meat, as in mgcv's Bayesian sandwich. The parameters
of smooths and series belong to no cluster, so beside those all of θ keeps the model's own variance.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, suggestion, warn
from pymc_cmp.problems import FewClustersWarning, FitWarning
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.design import Designer, TrainingDesign, outermost_factor, read_clusters
from pymc_cmp.regression.estimates.degrees import VANISHING, BellMcCaffrey, DegreesOfFreedom
from pymc_cmp.regression.estimates.point import (
    Clusters,
    PointEstimate,
    RobustSmooths,
    SamplingUnits,
    along,
)
from pymc_cmp.regression.inference import leverage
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
# A smooth varies mostly between clusters if less than this share of its variance is within them.
_MOST_WITHIN = 0.5
# CR2 holds a matrix for each cluster, with this many numbers in all at most.
_MOST_CELLS = 20_000_000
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
        if kind == "nonrobust" and designer.training.is_survey:
            kind = "HC0"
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
            outermost_factor(designer.training)  # It refuses a field, which no cluster holds.
            example = next(iter(designer.formulas.factors[::-1]))
            if groups := designer.training.groups:
                example = min(groups.values(), key=lambda grouping: len(grouping.levels)).factor
            raise ValueError(
                f"cov_type={kind!r} takes distant rows as independent, which with group effects "
                f"they are not. Use cov_type='cluster', with cov_kwds={{'groups': {example!r}}}."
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

    def take(self, rows: np.ndarray) -> "Sandwich":
        """Return the same kind of covariance for some of the rows, which may repeat."""
        clusters = [np.unique(codes[rows], return_inverse=True)[1] for codes in self.clusters]
        lags = self.lags._replace(steps=self.lags.steps[rows]) if self.lags else None
        return self._replace(clusters=clusters, lags=lags)

    def _describe_clusters(self, design: TrainingDesign) -> Clusters | None:
        if not self.clusters:
            return None
        absorbed = list[str]()
        for codes, (name, predictor) in product(self.clusters, design.predictors.items()):
            if design.spans_levels(name, codes):
                one_row = np.unique(codes, return_index=True)[1][codes]
                is_steady = (predictor.matrix == predictor.matrix[one_row]).all(axis=0)
                absorbed += compress(design.layout.names[design.layout.slices[name]], is_steady)
        return Clusters(min(self.sizes), list(dict.fromkeys(absorbed)))

    def cautions(self, point: PointEstimate) -> list[FitWarning]:
        """Return the warnings that an estimate with these errors deserves."""
        cautions = [self._too_few(), few_clusters(point), self._smooth_of_clusters(point.design)]
        return list(filter(None, cautions))

    def _smooth_of_clusters(self, design: TrainingDesign) -> FitWarning | None:
        """Warn of a smooth that can follow the clusters' own differences."""
        if self.kind != "cluster":
            return None
        for codes, (key, smooth) in product(self.clusters, design.smooths.items()):
            has_curve = smooth.matrix.any(axis=1)
            columns = pd.DataFrame(smooth.matrix[has_curve])
            by_cluster = columns.groupby(codes[has_curve])
            squares_within = ((columns - by_cluster.transform("mean")) ** 2).to_numpy().sum()
            n_within = len(columns) - by_cluster.ngroups
            if squares_within < _MOST_WITHIN * n_within * columns.var().sum():
                return FitWarning(
                    f"{key} varies mostly between the clusters, and can follow their differences, "
                    "so its band and its test are too bold. Use cov_type='CR2'."
                )
        return None

    def _too_few(self) -> FitWarning | None:
        is_one_way = len(self.clusters) == 1
        if self.kind != "cluster" or min(self.sizes) >= (
            _FEW_CLUSTERS if is_one_way else _VERY_FEW
        ):
            return None
        text = f"With only {min(self.sizes)} clusters, robust standard errors tend to be too small."
        return FitWarning(text + " Use cov_type='CR2'." * is_one_way)

    def apply(self, point: PointEstimate) -> PointEstimate:
        """Return an estimate with these errors in place of the model's."""
        spec = point.spec
        clusters = self._describe_clusters(point.design)
        plain = PointEstimate(spec, point.maximum, str(self), clusters)
        if point.maximum.status == "stalled":
            return plain
        whole = _with_smooth_columns(point)
        scores = _scores(whole)
        if not np.isfinite(scores).all():
            unknown = point.maximum._replace(root=np.nan * point.maximum.root)
            return PointEstimate(spec, unknown, str(self), clusters)

        degrees = plain.degrees
        of_model = _model_parts(whole)
        parts = None
        if len(self.clusters) == 2:
            assert clusters
            meat_root = self._two_way_root(whole, scores, of_model, clusters.absorbed)
        else:
            if self.kind == "CR2":
                parts, degrees = _bias_reduced(whole, scores, self.clusters[0])
            else:
                parts = self._parts(point.design, scores, *self.clusters)
            meat_root = np.linalg.qr(np.vstack([parts, of_model]), "r").T
        information = leverage.Information.of_design(whole)
        concentration = information.concentration(self._heavy_units(point.design, information))
        if self.kind == "CR2" or concentration is not None:
            size = len(meat_root)
            meat_root = np.pad(meat_root, [(0, 0), (0, size - meat_root.shape[1])])
            meat_root = np.hstack([VANISHING * np.eye(size), meat_root])
            degrees = replace(degrees, concentration=concentration)

        smooths = None
        if whole.smooths:
            smooths = whole.smooths._replace(moves=whole.smooths.moves @ meat_root)
        maximum = point.maximum._replace(root=whole.maximum.root @ meat_root)
        units = None
        if point.design.is_survey and parts is not None and not self.lags:
            codes = self.clusters[0] if self.clusters else np.arange(len(parts))
            correction = self._correction(point.design, len(parts))
            units = SamplingUnits(codes, parts @ np.linalg.pinv(meat_root).T, correction)
        return PointEstimate(spec, maximum, str(self), clusters, degrees, smooths, units)

    def _heavy_units(
        self, design: TrainingDesign, information: leverage.Information
    ) -> Iterator[leverage.Unit]:
        """Yield the clusters, the windows of time or the rows that have much leverage."""
        leverages = information.leverages()
        if self.lags:
            yield from self.lags.windows_above(leverages, leverage.HEAVY)
        elif not self.clusters:
            yield from leverage.heavy_rows(design.repeats, leverages)
        for codes in self.clusters:
            yield from leverage.heavy_clusters(codes, leverages)

    def _correction(self, design: TrainingDesign, n_clusters: int) -> float:
        """Return the small-sample factor. It is statsmodels', or for a survey its own."""
        if not self.is_corrected:
            return 1.0
        residual_df = design.n_counts - design.n_parameters
        if residual_df < 1:
            raise ValueError("There are as many parameters as rows, so no robust errors exist.")
        if not self.clusters:
            return design.n_counts / residual_df
        for_parameters = 1.0 if design.is_survey else (design.n_counts - 1) / residual_df
        return n_clusters / (n_clusters - 1) * for_parameters

    def _parts(
        self, design: TrainingDesign, scores: np.ndarray, codes: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the scores of some clusters, or else of the windows of time or the rows."""
        if codes is not None:
            parts = _cluster_sums(codes, scores)
        elif self.lags:
            parts = self.lags.windows(scores)
        elif design.is_survey:
            parts = scores
        else:  # A row of weight w is w observations, each with a w-th of its score.
            parts = scores / np.sqrt(design.weights[:, None])
        return parts * np.sqrt(self._correction(design, len(parts)))

    def _two_way_root(
        self,
        point: PointEstimate,
        scores: np.ndarray,
        of_model: np.ndarray,
        unserved: Collection[str],
    ) -> np.ndarray:
        """Add the meats of the two factors, less that of their cells."""
        design = point.design
        cells = code_levels([*map(pd.Series, self.clusters)])[1]
        parts = (self._parts(design, scores, codes) for codes in [*self.clusters, cells])
        first, second, shared = (x.T @ x for x in parts)
        is_served = np.ones(len(point.maximum.root), bool)
        is_served[: len(design.layout.names)] = ~np.isin(design.layout.names, list(unserved))
        meat = first + second - shared + of_model.T @ of_model
        return _two_way(point.maximum.root, meat, is_served)


def few_clusters(point: PointEstimate) -> FewClustersWarning | None:
    """Return the warning that names each coefficient whose robust error cannot be trusted."""
    layout = point.design.layout
    rests_on_few = point.degrees.rests_on_few(point.coefficients().factor)
    names = [name for name in compress(layout.names, rests_on_few) if name not in layout.hidden]
    if not names:
        return None
    units = "clusters" if point.clusters else "rows, or stretches of time"
    remedy = "take the model's own errors, from a fit without cov_type="
    if point.design.is_survey:
        remedy = "merge a rare level with another"
    return FewClustersWarning(
        f"The robust errors of {listing(names, 5)} rest on one or two {units}, whose residuals the "
        f"fit has absorbed. They may be far too small, and so may those of all that depends on "
        f"them. For such terms, {remedy}."
    )


def _with_smooth_columns(point: PointEstimate) -> PointEstimate:
    """Return the same estimate, with a further column in its root for each effect of a smooth."""
    n_effects = sum(term.shape[1] for term in point.design.smooths.values())
    if not n_effects:
        return point
    root = point.maximum.root
    maximum = point.maximum._replace(root=np.pad(root, [(0, 0), (0, n_effects)]))
    moves = np.eye(n_effects, maximum.root.shape[1], k=root.shape[1])
    return PointEstimate(point.spec, maximum, smooths=RobustSmooths(moves, root))


def _cluster_sums(codes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(codes, column) for column in scores.T])


def _model_parts(point: PointEstimate) -> np.ndarray:
    """Return rows whose squares add up to the part of the meat that the model gives."""
    if not point.design.structured:
        return np.empty((0, point.maximum.root.shape[1]))
    return np.vstack(point.fitted_effects.penalty_parts())


def _bias_reduced(
    point: PointEstimate, scores: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, DegreesOfFreedom]:
    """Return the scores of CR2, in which each cluster's is multiplied by (I - H)^(-1/2).

    H is the cluster's share of the information (MacKinnon, Nielsen and Webb 2023). Where that is
    all of it, as for a coefficient of the cluster's own, the score is 0 and stays so.
    """
    count = codes.max() + 1
    size = scores.shape[1]
    if count * size**2 > _MOST_CELLS:
        raise ValueError(
            f"CR2 cannot hold {count:,} clusters by {size:,} parameters. With so many "
            "clusters, use cov_type='cluster'."
        )
    information = leverage.Information.observed(point)
    values, axes = np.linalg.eigh([information.share(rows) for rows in leverage.members(codes)])
    values = values.clip(0, 1)
    inflation = (values < 1 - _NEGLIGIBLE) / np.sqrt((1 - values).clip(_NEGLIGIBLE))
    sums = _cluster_sums(codes, scores)
    adjusted = (sums[:, None] @ axes * inflation[:, None] @ axes.mT)[:, 0]
    halves, wholes = (axes * (values * inflation**k)[:, None] @ axes.mT for k in (1, 2))
    degrees = BellMcCaffrey(count - 1, halves=halves, wholes=wholes)
    return adjusted, degrees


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
    """Return the root of a meat from which any negative part is cut.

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
    return turn @ factor


def _scores(point: PointEstimate) -> np.ndarray:
    """Return each row's weighted score along each column of the root of the covariance.

    With random effects, only the sum over a cluster that holds its groups whole means anything.
    """
    design = point.design
    if design.latent and not design.structured:
        return point.fitted_effects.scores()
    if design.by_level:
        by_predictor = point.fitted_effects.row_scores()
        # The effects of groups and series are integrated out, and so take no part in a change.
        idle = {key: replace(x, matrix=0 * x.matrix) for key, x in design.by_level.items()}
        design = replace(design, latent=design.latent | idle)
    else:
        first = point.row_derivatives().first
        by_predictor = {name: design.weights * first[name] for name in design.predictors}
    size = point.maximum.root.shape[1]
    scores = along(point.predictor_errors(design)[0], by_predictor)[:, :size]
    if design.structured:
        given_theta = point.fitted_effects.given_theta
        scores = scores @ given_theta @ given_theta.T
    return scores

"""Standard errors that hold when the model's variance, or its independence of rows, does not.

With V the model's own covariance and s_g the score of unit g, the sandwich (White 1982; Liang and
Zeger 1986) is

    V (sum_g s_g s_g') V.

A unit is a row, a cluster or a window of time. The work is in coordinates along the columns of the
root R of V = R R', where the model's own covariance is the identity. There the sandwich is just its
*meat*, the sum in the middle. The steps are:

1. Find each row's score in those coordinates, and add the scores up within units.
2. Factor the meat as M M'. The robust root is then R M.
3. Find, by `leverage`, whether any function rests on so few units that its error cannot be trusted.

CR2 first inflates each cluster's score by its leverage. For two crossed factors the meat is the sum
of the two factors' meats, less that of their cells (Cameron, Gelbach and Miller 2011).

A smooth's coefficients are among the coordinates, and their penalty is added to the meat, as in
mgcv's Bayesian sandwich. The parameters of smooths and series belong to no cluster, so in a model
with either, all of θ keeps the model's own variance.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from typing import Any, NamedTuple, NoReturn, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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
    chain_rule,
)
from pymc_cmp.regression.inference import leverage
from pymc_cmp.regression.inference.lags import Lags

_Factor: TypeAlias = str | ArrayLike
"""A factor of clusters: a column's name, or a label for each row."""

# Each cov_type, with the keys that its cov_kwds may have.
_OPTIONS = {
    "nonrobust": [],
    "HC0": [],
    "HC1": [],
    "cluster": ["groups", "use_correction"],
    "CR2": ["groups"],
    "HAC": ["maxlags", "time", "groups", "use_correction"],
}
# With fewer clusters than this, intervals from their plain scores are too short.
_FEW_CLUSTERS = 40
# With two factors there is no remedy to offer, so the warning waits until there are this few.
_FEW_CLUSTERS_TWO_WAY = 10
# A smooth varies mostly between clusters if less than this share of its variance is within them.
_MOST_WITHIN = 0.5
# CR2 holds a matrix for each cluster, with this many numbers in all at most.
_MOST_CELLS = 20_000_000
# Beside the model's own variance, which is 1 in these coordinates, less than this is rounding.
_NEGLIGIBLE = 1e-6
# A list of up to this many strings names columns. A longer one has a label for each row.
_MOST_COLUMN_NAMES = 3


class Sandwich(NamedTuple):
    """A kind of robust covariance, with the units whose scores it adds up.

    Attributes
    ----------
    kind : {"HC0", "HC1", "cluster", "CR2", "HAC"}
    clusters : list of ndarray
        For each of up to two factors, the cluster of each training row, numbered from 0.
    is_corrected : bool
        Whether the meat is multiplied by a small-sample factor.
    lags : Lags or None
        The windows of time, for "HAC".
    """

    kind: str
    clusters: list[np.ndarray]
    is_corrected: bool
    lags: Lags | None = None

    @classmethod
    def read(cls, designer: Designer, kind: str, options: Mapping[str, Any] | None) -> Self | None:
        """Read and check ``cov_type`` and ``cov_kwds``. Return None for the model's own errors."""
        kind = _read_kind(kind)
        if kind == "nonrobust" and designer.training.is_survey:
            kind = "HC0"
        if options is None:
            options = {}
        _check_options(kind, options)

        if kind == "nonrobust":
            return None
        if kind in ("cluster", "CR2"):
            clusters = [read_clusters(designer, factor) for factor in _factors(options["groups"])]
            if kind == "CR2" and len(clusters) > 1:
                raise ValueError("CR2 takes one factor. For two, use cov_type='cluster'.")
            return cls(kind, clusters, is_corrected=bool(options.get("use_correction", True)))
        if designer.training.by_level:
            _refuse_without_clusters(designer, kind)
        if kind == "HAC":
            is_corrected = bool(options.get("use_correction", False))
            return cls(kind, [], is_corrected, Lags.read(designer, options))
        return cls(kind, [], is_corrected=kind == "HC1")

    @property
    def sizes(self) -> list[int]:
        """The number of clusters of each factor."""
        return [int(codes.max()) + 1 for codes in self.clusters]

    def __str__(self) -> str:
        details = [self.kind]
        if self.clusters:
            details.append(f"{' by '.join(map(str, self.sizes))} clusters")
        if self.lags:
            details.append(str(self.lags))
        return f"robust ({', '.join(details)})"

    def take(self, rows: np.ndarray) -> Self:
        """Return the same kind of covariance for some of the rows, which may repeat."""
        clusters = [np.unique(codes[rows], return_inverse=True)[1] for codes in self.clusters]
        lags = self.lags._replace(steps=self.lags.steps[rows]) if self.lags else None
        return self._replace(clusters=clusters, lags=lags)

    def apply(self, point: PointEstimate) -> PointEstimate:
        """Return an estimate with these errors in place of the model's."""
        spec = point.spec
        design = point.design
        clusters = self._describe_clusters(design)
        # Still the model's covariance, but with the default df of a robust fit on these clusters.
        relabelled = PointEstimate(spec, point.maximum, str(self), clusters)
        if point.maximum.status == "stalled":
            return relabelled
        extended = _with_smooth_columns(point)
        scores = _row_scores(extended)
        if not np.isfinite(scores).all():
            without_errors = point.maximum._replace(root=np.nan * point.maximum.root)
            return PointEstimate(spec, without_errors, str(self), clusters)

        degrees = relabelled.degrees
        penalty_rows = _penalty_rows(extended)
        unit_scores = None
        if len(self.clusters) == 2:
            assert clusters
            meat_root = self._two_way_root(extended, scores, penalty_rows, clusters.without_errors)
        else:
            if self.kind == "CR2":
                unit_scores, degrees = _bias_reduced(extended, scores, self.clusters[0])
            else:
                codes = self.clusters[0] if self.clusters else None
                unit_scores = self._unit_scores(design, scores, codes)
            meat_root = np.linalg.qr(np.vstack([unit_scores, penalty_rows]), "r").T

        information = leverage.Information.of_design(extended)
        concentration = information.concentration(self._heavy_units(design, information))
        if self.kind == "CR2" or concentration is not None:
            meat_root = _with_model_columns(meat_root)
            degrees = replace(degrees, concentration=concentration)

        maximum = point.maximum._replace(root=extended.maximum.root @ meat_root)
        smooths = None
        if extended.smooths:
            smooths = extended.smooths._replace(moves=extended.smooths.moves @ meat_root)
        units = None
        if design.is_survey and unit_scores is not None and not self.lags:
            units = self._sampling_units(design, unit_scores, meat_root)
        return PointEstimate(spec, maximum, str(self), clusters, degrees, smooths, units)

    def _describe_clusters(self, design: TrainingDesign) -> Clusters | None:
        """Count the clusters, and name the coefficients that clustered errors cannot serve.

        Where each cluster has a coefficient of its own, those are all that are constant within one.
        """
        if not self.clusters:
            return None
        unserved: list[str] = []
        for codes, (name, predictor) in product(self.clusters, design.predictors.items()):
            if design.spans_levels(name, codes):
                first_row_of_cluster = np.unique(codes, return_index=True)[1]
                at_first_rows = predictor.matrix[first_row_of_cluster[codes]]
                is_constant_within = (predictor.matrix == at_first_rows).all(axis=0)
                names = design.layout.names[design.layout.slices[name]]
                unserved += compress(names, is_constant_within)
        return Clusters(min(self.sizes), list(dict.fromkeys(unserved)))

    def _unit_scores(
        self, design: TrainingDesign, scores: np.ndarray, codes: np.ndarray | None
    ) -> np.ndarray:
        """Return a row of scores for each unit, scaled so that their squares add up to the meat.

        The units are the clusters with these codes, or else the windows of time, or else the rows.
        """
        if codes is not None:
            unit_scores = _cluster_sums(codes, scores)
        elif self.lags:
            unit_scores = self.lags.windows(scores)
        elif design.is_survey:
            unit_scores = scores
        else:  # A row of weight w is w observations, each with a w-th of its score.
            unit_scores = scores / np.sqrt(design.weights[:, None])
        return unit_scores * np.sqrt(self._correction(design, len(unit_scores)))

    def _correction(self, design: TrainingDesign, n_clusters: int) -> float:
        """Return the small-sample factor of the meat, for n observations and p parameters.

        As in statsmodels it is n / (n - p), or with G clusters G / (G - 1) times (n - 1) / (n - p).
        A survey's clusters have G / (G - 1) alone.
        """
        if not self.is_corrected:
            return 1.0
        residual_df = design.n_counts - design.n_parameters
        if residual_df < 1:
            raise ValueError("There are as many parameters as rows, so no robust errors exist.")
        if not self.clusters:
            return design.n_counts / residual_df
        for_parameters = 1.0 if design.is_survey else (design.n_counts - 1) / residual_df
        return n_clusters / (n_clusters - 1) * for_parameters

    def _two_way_root(
        self,
        point: PointEstimate,
        scores: np.ndarray,
        penalty_rows: np.ndarray,
        unserved: Collection[str],
    ) -> np.ndarray:
        """Return a root of the meat for two factors: the sum of theirs, less that of their cells.

        ``unserved`` names the coefficients that belong to the clusters themselves.
        """
        design = point.design

        def meat_of(codes: np.ndarray) -> np.ndarray:
            cluster_scores = self._unit_scores(design, scores, codes)
            return cluster_scores.T @ cluster_scores

        first, second = self.clusters
        _, cells = code_levels([pd.Series(first), pd.Series(second)])
        meat = meat_of(first) + meat_of(second) - meat_of(cells) + penalty_rows.T @ penalty_rows
        names = design.layout.names
        is_served = np.ones(len(point.maximum.root), bool)
        is_served[: len(names)] = ~np.isin(names, list(unserved))
        return _root_of_positive_part(meat, point.maximum.root[is_served])

    def _heavy_units(
        self, design: TrainingDesign, information: leverage.Information
    ) -> Iterator[leverage.Unit]:
        """Yield the clusters, the windows of time or the rows that have much leverage."""
        leverages = information.leverages()
        if self.clusters:
            for codes in self.clusters:
                yield from leverage.heavy_clusters(codes, leverages)
        elif self.lags:
            yield from self.lags.windows_above(leverages, leverage.HEAVY)
        else:
            yield from leverage.heavy_rows(design.repeats, leverages)

    def _sampling_units(
        self, design: TrainingDesign, unit_scores: np.ndarray, meat_root: np.ndarray
    ) -> SamplingUnits:
        """Return a survey's units, with their influences along the columns of the robust root."""
        n_units = len(unit_scores)
        codes = self.clusters[0] if self.clusters else np.arange(n_units)
        # Along R a unit moves the estimates by its score s, so along R M by the u with M u = s.
        influences = unit_scores @ np.linalg.pinv(meat_root).T
        return SamplingUnits(codes, influences, self._correction(design, n_units))

    def cautions(self, point: PointEstimate) -> list[FitWarning]:
        """Return the warnings that an estimate with these errors deserves."""
        cautions = [
            self._warning_of_cluster_count(),
            few_clusters(point),
            self._warning_of_smooth_between_clusters(point.design),
        ]
        return [caution for caution in cautions if caution is not None]

    def _warning_of_cluster_count(self) -> FitWarning | None:
        """Return a warning if there are too few clusters for their plain scores."""
        if self.kind != "cluster":
            return None
        n_clusters = min(self.sizes)
        is_one_way = len(self.clusters) == 1
        if n_clusters >= (_FEW_CLUSTERS if is_one_way else _FEW_CLUSTERS_TWO_WAY):
            return None
        text = f"With only {n_clusters} clusters, robust standard errors tend to be too small."
        if is_one_way:
            text += " Use cov_type='CR2'."
        return FitWarning(text)

    def _warning_of_smooth_between_clusters(self, design: TrainingDesign) -> FitWarning | None:
        """Return a warning if a smooth can follow the clusters' own differences."""
        if self.kind != "cluster":
            return None
        for codes, (key, smooth) in product(self.clusters, design.smooths.items()):
            has_curve = smooth.matrix.any(axis=1)
            columns = pd.DataFrame(smooth.matrix[has_curve])
            by_cluster = columns.groupby(codes[has_curve])
            squares_within = ((columns - by_cluster.transform("mean")) ** 2).to_numpy().sum()
            df_within = len(columns) - by_cluster.ngroups
            if squares_within < _MOST_WITHIN * df_within * columns.var().sum():
                return FitWarning(
                    f"{key} varies mostly between the clusters, and can follow their differences, "
                    "so its band and its test are too bold. Use cov_type='CR2'."
                )
        return None


def few_clusters(point: PointEstimate) -> FewClustersWarning | None:
    """Return the warning that names each coefficient whose robust error cannot be trusted."""
    layout = point.design.layout
    rests_on_few = point.degrees.rests_on_few(point.coefficients().factor)
    names = [name for name in compress(layout.names, rests_on_few) if name not in layout.hidden]
    if not names:
        return None
    units = "clusters" if point.clusters else "rows, or stretches of time"
    if point.design.is_survey:
        remedy = "merge a rare level with another"
    else:
        remedy = "take the model's own errors, from a fit without cov_type="
    return FewClustersWarning(
        f"The robust errors of {listing(names, 5)} rest on one or two {units}, whose residuals the "
        f"fit has absorbed. They may be far too small, and so may those of all that depends on "
        f"them. For such terms, {remedy}."
    )


# Reading the options


def _read_kind(cov_type: str) -> str:
    """Return the key of `_OPTIONS` that ``cov_type`` names, in any case."""
    for kind in _OPTIONS:
        if str(cov_type).lower() == kind.lower():
            return kind
    raise ValueError(f"There is no cov_type={cov_type!r}. Choose from {', '.join(_OPTIONS)}.")


def _check_options(kind: str, options: Mapping[str, Any]) -> None:
    """Raise unless ``cov_kwds`` has the keys that a kind of covariance needs, and no others."""
    needs_groups = kind in ("cluster", "CR2")
    if not isinstance(options, Mapping) or (needs_groups and options.get("groups") is None):
        raise ValueError("Name the clusters in a dict, as in cov_kwds={'groups': 'id'}.")
    allowed = _OPTIONS[kind]
    for name in options:
        if name not in allowed:
            hint = suggestion(name, allowed) if allowed else "Use cov_type='cluster'."
            raise ValueError(f"cov_type={kind!r} takes no {name!r} in cov_kwds. {hint}")


def _refuse_without_clusters(designer: Designer, kind: str) -> NoReturn:
    """Raise for a model with random effects, whose rows only clusters can make independent."""
    outermost_factor(designer.training)  # This raises first for a field, which no cluster holds.
    groups = designer.training.groups.values()
    if groups:
        example = min(groups, key=lambda grouping: len(grouping.levels)).factor
    else:
        example = designer.formulas.factors[-1]
    raise ValueError(
        f"cov_type={kind!r} takes distant rows as independent, which with group effects "
        f"they are not. Use cov_type='cluster', with cov_kwds={{'groups': {example!r}}}."
    )


def _factors(groups: _Factor | Sequence[_Factor] | pd.DataFrame) -> list[_Factor]:
    """Part the value of ``groups`` into one factor or two."""
    if isinstance(groups, pd.DataFrame):
        factors = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        factors = list(groups.T)
    elif isinstance(groups, list | tuple) and not _is_list_of_labels(groups):
        factors = list(groups)
    else:
        factors = [groups]
    if len(factors) not in (1, 2):
        raise ValueError(f"Errors can be clustered by one factor or two, not by {len(factors)}.")
    return factors


def _is_list_of_labels(entries: Sequence[_Factor]) -> bool:
    """Tell a list that has a label for each row from a list of columns or of their names."""
    if not entries or np.ndim(entries[0]) > 0:
        return False
    return len(entries) > _MOST_COLUMN_NAMES or not isinstance(entries[0], str)


# The scores and the meat


def _with_smooth_columns(point: PointEstimate) -> PointEstimate:
    """Return the same estimate, with a further column in its root for each effect of a smooth."""
    n_effects = sum(term.shape[1] for term in point.design.smooths.values())
    if not n_effects:
        return point
    root = point.maximum.root
    n_columns = root.shape[1]
    # Along the new columns the parameters stay, and the smooths' effects move.
    maximum = point.maximum._replace(root=np.pad(root, [(0, 0), (0, n_effects)]))
    moves = np.eye(n_effects, n_columns + n_effects, k=n_columns)
    return PointEstimate(point.spec, maximum, smooths=RobustSmooths(moves, root))


def _row_scores(point: PointEstimate) -> np.ndarray:
    """Return each row's weighted score along each column of the root, as rows by columns.

    With random effects, only the sum over a cluster that holds its groups whole means anything.
    """
    design = point.design
    if design.latent and not design.structured:
        return point.fitted_effects.scores()
    if design.by_level:
        by_predictor = point.fitted_effects.row_scores()
        # The effects of groups and series are integrated out, and so take no part in a change.
        zeroed = {
            key: replace(term, matrix=0 * term.matrix) for key, term in design.by_level.items()
        }
        design = replace(design, latent=design.latent | zeroed)
    else:
        slopes = point.row_derivatives().first
        by_predictor = {name: design.weights * slopes[name] for name in design.predictors}
    predictor_changes = point.predictor_errors(design)[0]
    scores = chain_rule(predictor_changes, by_predictor)[:, : point.maximum.root.shape[1]]
    if design.structured:  # Keep only the directions that leave θ alone.
        given_theta = point.fitted_effects.given_theta
        scores = scores @ given_theta @ given_theta.T
    return scores


def _cluster_sums(codes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Add up the rows' scores within each cluster."""
    return np.column_stack([np.bincount(codes, column) for column in scores.T])


def _penalty_rows(point: PointEstimate) -> np.ndarray:
    """Return rows whose squares add up to the model's own part of the meat: penalties, and θ."""
    if not point.design.structured:
        return np.empty((0, point.maximum.root.shape[1]))
    return np.vstack(point.fitted_effects.penalty_parts())


def _with_model_columns(meat_root: np.ndarray) -> np.ndarray:
    """Put the model's own root, times `VANISHING`, before a meat's root that is made square.

    Every function's factor then carries its factor under the model, too small to add to its
    variance. `DegreesOfFreedom` reads those columns.
    """
    n_rows, n_columns = meat_root.shape
    square = np.pad(meat_root, [(0, 0), (0, n_rows - n_columns)])
    return np.hstack([VANISHING * np.eye(n_rows), square])


def _bias_reduced(
    point: PointEstimate, scores: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, DegreesOfFreedom]:
    """Return the clusters' scores for CR2 (Bell and McCaffrey 2002), and its degrees of freedom.

    Each cluster's score is multiplied by (I - H)^(-1/2), where H is the cluster's share of the
    information (MacKinnon, Nielsen and Webb 2023). In a direction where that share is 1, as for a
    coefficient of the cluster's own, the score is 0 and stays so.
    """
    n_clusters = codes.max() + 1
    n_coordinates = scores.shape[1]
    if n_clusters * n_coordinates**2 > _MOST_CELLS:
        raise ValueError(
            f"CR2 cannot hold {n_clusters:,} clusters by {n_coordinates:,} parameters. With so "
            "many clusters, use cov_type='cluster'."
        )
    information = leverage.Information.observed(point)
    shares = [information.share(rows) for rows in leverage.members(codes)]
    eigenvalues, axes = np.linalg.eigh(shares)  # The first axis of each is over the clusters.
    eigenvalues = eigenvalues.clip(0, 1)
    is_below_one = eigenvalues < 1 - _NEGLIGIBLE
    inflation = is_below_one / np.sqrt((1 - eigenvalues).clip(_NEGLIGIBLE))

    along_axes = _cluster_sums(codes, scores)[:, None] @ axes
    adjusted = ((along_axes * inflation[:, None]) @ axes.mT)[:, 0]
    halves = (axes * (eigenvalues * inflation)[:, None]) @ axes.mT  # H (I - H)^(-1/2)
    wholes = (axes * (eigenvalues * inflation**2)[:, None]) @ axes.mT  # H (I - H)^(-1)
    return adjusted, BellMcCaffrey(n_clusters - 1, halves=halves, wholes=wholes)


def _root_of_positive_part(meat: np.ndarray, served_root: np.ndarray) -> np.ndarray:
    """Return a root of a two-way meat, from which any negative part is cut.

    Two-way clustering can leave a negative part (Cameron, Gelbach and Miller 2011), and always does
    for the coefficients of the clusters themselves. Cutting that must not disturb the errors of the
    other parameters, whose rows of the model's root are ``served_root``. So the coordinates are
    rotated until those parameters depend only on the first k, and the root is found in two blocks,
    as in a Cholesky factorisation. Only a negative part in the first block draws a warning.
    """
    rotation, _ = np.linalg.qr(served_root.T, "complete")
    k = min(served_root.shape)
    meat = rotation.T @ meat @ rotation
    root = np.zeros_like(meat)

    eigenvalues, axes = np.linalg.eigh(meat[:k, :k])
    if eigenvalues.min(initial=0) < -_NEGLIGIBLE:
        text = "has a negative part, which was set to 0. Too few clusters are the usual cause."
        warn(FitWarning(f"The two-way clustered covariance {text}"))
    root[:k, :k] = axes * np.sqrt(eigenvalues.clip(0))
    root[k:, :k] = meat[k:, :k] @ np.linalg.pinv(root[:k, :k], _NEGLIGIBLE).T

    remainder = (meat - root @ root.T)[k:, k:]
    eigenvalues, axes = np.linalg.eigh(remainder)
    root[k:, k:] = axes * np.sqrt(eigenvalues.clip(0))
    return rotation @ root

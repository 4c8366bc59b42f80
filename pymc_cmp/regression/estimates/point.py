"""A point estimate with its covariance, and the delta method."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_cmp._messages import listing, warn
from pymc_cmp.counts import Derivatives
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import Design, RowParameters, sd_of
from pymc_cmp.regression.estimates.base import Blocks, Estimates, cut
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom, Residual, Satterthwaite
from pymc_cmp.regression.estimates.effects import Covariances, FittedEffects, errors_of_sds
from pymc_cmp.regression.estimates.new_counts import EstimateErrors, count_limits
from pymc_cmp.regression.estimates.quantities import Quantity
from pymc_cmp.regression.estimates.uncertainty import Linearised, Uncertain, critical_value
from pymc_cmp.regression.estimates.unseen import UnseenFields
from pymc_cmp.regression.families import AT_LIMIT
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum

Errors = tuple[RowParameters, Covariances]
# Rows are summed in blocks whose covariance factors have about this many cells.
_CELLS = 1_000_000
# The covariance of this many rows takes some seconds to factor.
_MOST_JOINT_ROWS = 2000
# Any function is differenced over this share of a standard error.
_STEP = 1e-4


def along(factors: RowParameters, slopes: RowParameters) -> np.ndarray:
    """Carry the predictors' covariance factors to a quantity with these slopes in each row."""
    return reduce(np.add, (slopes[k][:, None] * x for k, x in factors.items() if k in slopes))


def _conditional_sd(conditional: Covariances, slopes: RowParameters) -> np.ndarray:
    parts = (slopes.get(a, 0) * slopes.get(b, 0) * x for (a, b), x in conditional.items())
    return np.sqrt(np.maximum(sum(parts), 0))


class Clusters(NamedTuple):
    """The number of clusters behind robust errors, and the coefficients that those cannot serve.

    Where each cluster has a coefficient of its own, its residuals sum to 0 and show nothing of it.
    """

    size: int
    absorbed: list[str]

    def footnotes(self, hidden: Collection[str] = ()) -> list[str]:
        """Return a summary's note on those coefficients."""
        names = [name for name in self.absorbed if name not in hidden]
        text = (
            f"Each cluster has a coefficient of its own, so the clustered errors of "
            f"{listing(names, 3)} mean nothing. Those of the other terms hold."
        )
        return [text] if names else []


class SamplingUnits(NamedTuple):
    """The rows or the clusters that a survey drew independently.

    Attributes
    ----------
    codes : ndarray
        Each training row's unit.
    influences : ndarray
        Each unit's influence on the estimates, along the columns of the root of their covariance.
    correction : float
        The small-sample factor in that covariance.
    """

    codes: np.ndarray
    influences: np.ndarray
    correction: float


class RobustSmooths(NamedTuple):
    """The smooths' part of a robust covariance: see `FittedEffects`. Their edf need the model's."""

    moves: np.ndarray
    model_root: np.ndarray


class PointEstimate(Estimates):
    """Where a search for the maximum of the likelihood ended.

    Attributes
    ----------
    maximum : Maximum
    degrees : DegreesOfFreedom
        For tests and intervals.
    clusters : Clusters or None
    smooths : RobustSmooths or None
    units : SamplingUnits or None
    """

    def __init__(
        self,
        spec: Specification,
        maximum: Maximum,
        origin: str = "",
        clusters: Clusters | None = None,
        degrees: DegreesOfFreedom | None = None,
        smooths: RobustSmooths | None = None,
        units: SamplingUnits | None = None,
    ) -> None:
        title = spec.family.title + ", by REML" * spec.design.reml
        title += "" if maximum.status == "converged" else ", not converged"
        super().__init__(spec, maximum.estimates[None], title)
        self.maximum, self._origin, self.clusters = maximum, origin, clusters
        self.degrees = degrees or self._degrees()
        self.smooths = smooths
        self.units = units

    @property
    def residual_df(self) -> float:
        """The clusters less one, or else the observations less the parameters that cost any."""
        if self.clusters:
            return self.clusters.size - 1
        design = self.design
        df = design.nobs - (self.n_coefficients if design.reml else design.n_parameters)
        return df if design.nobs == design.n_counts else max(df, 1)  # Fractions can leave less.

    def _degrees(self) -> DegreesOfFreedom:
        design, slopes = self.design, self.maximum.covariance_derivatives
        if not design.reml:
            return DegreesOfFreedom(np.inf if self.family.has_likelihood else self.residual_df)
        others, phi = (
            design.layout.size - design.layout.slices["mu"].stop,
            design.predictors.get("phi"),
        )
        most = self.residual_df if self._origin or others else np.inf
        is_simple = others == len(phi.columns if phi else ()) <= 1
        if slopes is None or self.maximum.status == "stalled" or self._origin or is_simple:
            return Residual(most)
        return Satterthwaite(most, slopes=slopes)

    @property
    def origin(self) -> str:
        """Where the errors come from; empty for the model's own."""
        return self._origin

    @property
    def is_robust(self) -> bool:
        """Whether the errors come from a sandwich."""
        return bool(self._origin)

    def coefficients(self) -> Linearised:
        """Describe the coefficients themselves."""
        size = len(self.design.layout.names)
        return Linearised(
            self.maximum.params[:size], self.known_root()[:size], self.degrees, "identity"
        )

    def critical_value(self, alpha: float) -> float:
        """Return the standard errors that an interval for an effect reaches."""
        return critical_value(alpha, self.degrees.most)

    def at(self, design: Design) -> RowParameters:
        """Evaluate the predictors of some rows."""
        return design.at(self.draws[0])

    def effects(self, key: str, alpha: float) -> np.ndarray:
        """Return a grouping's effects and the limits of their intervals, each levels by columns."""
        modes = self.design.effects(self.draws[0])[key]
        reach = self.critical_value(alpha) * self.fitted_effects.sds()[key]
        return np.array([modes, modes - reach, modes + reach])

    def mean_variance(self) -> np.ndarray:
        """Return the variance of each row's fitted mean; failing that, an equal share for all."""
        errors = self.each(self.design, self.quantity(self.design, "mean")).error
        variances = self.family.moments(self.at(self.design)).variance
        equal = variances * self.n_coefficients / self.design.nobs
        return np.where(np.isfinite(errors), errors**2, equal)

    def exists(self, design: Design, which: str = "mean") -> np.ndarray:
        """Tell in which rows the fitted distribution exists, and warn of any that mislead."""
        warn(self.approximation(design, which))
        exists = self.family_on(design).exists(self.at(design))
        if not exists.all():
            warn(
                "The fitted distribution does not exist in rows "
                f"{listing(design.table.index[~exists], 5)}, which get NaN. {self.family.domain}"
            )
        return exists

    def require_maximum(self, method: str) -> None:
        """Raise if the search stalled."""
        if self.maximum.status == "stalled":
            raise ValueError(
                f"{method}() needs estimates, and the fit did not converge. Its summary() says why."
            )

    def require_distribution(self) -> None:
        """Raise for a quasi-likelihood."""
        if not self.family.has_likelihood:
            raise ValueError(
                "A quasi-Poisson fit has a mean and a variance, but no probabilities to draw from "
                "or to check. Use family='CMPmean', whose mean is the same kind."
            )

    def provenance(self) -> dict[str, str]:
        """Say where the errors come from, unless from the model itself."""
        text = "; each cluster has its own level, so they hold for ratios but not for means"
        text = self._origin + text * bool(self.clusters and self.clusters.absorbed)
        if text.startswith("robust") and self.design.smooths and not self.smooths:
            text += "; the smooths' own bands and tests are the model's"
        facts = {"Standard errors": text, "Degrees of freedom": self.degrees.method}
        return {name: text for name, text in facts.items() if text}

    def not_robust(self, what: str, instead: str) -> FitWarning | None:
        """Return the warning for a result of the likelihood alone, if the errors are robust."""
        if not self._origin:
            return None
        return FitWarning(
            f"{what} rests on the likelihood, so it ignores the robust errors. Use {instead}."
        )

    def known_root(self) -> np.ndarray:
        """Return the root of the covariance, with NaN for the parameters that have no error."""
        return np.where(self.maximum.determined[:, None], self.maximum.root, np.nan)

    def row_derivatives(self) -> Derivatives:
        """Return the log-probability of one observation of each training row, at the estimates."""
        design, at = self.design, self.at(self.design)
        at |= {
            k: np.nan_to_num(at[k], posinf=AT_LIMIT, neginf=-AT_LIMIT) for k in design.predictors
        }
        with np.errstate(all="ignore"):
            return self.family.log_pmf(design.response, at, True, design.log_factorial)

    @cached_property
    def fitted_effects(self) -> FittedEffects:
        """What it knows of its latent effects."""
        return FittedEffects(self.spec, self.maximum, self.smooths.moves if self.smooths else None)

    def _factors(self, design: Design) -> RowParameters:
        """Return the covariance factors of the predictors of some rows, column for column.

        A factor's sums of squares cannot cancel, as a quadratic form does when a covariate is far
        from 0.
        """
        maximum, through_effects = self.maximum, RowParameters()
        roots = design.layout.split(maximum.root.T)
        factors = {name: design.predictors[name].matrix @ root.T for name, root in roots.items()}
        if design.takes_effects or design.smooths:
            through_effects = self.fitted_effects.changes(design)
        if design.is_averaged:
            through_effects |= errors_of_sds(design, maximum)
        width = max(x.shape[1] for x in (*factors.values(), *through_effects.values()))
        for name, x in (*factors.items(), *through_effects.items()):
            is_first = x is factors.get(name)
            x = np.pad(x, [(0, 0), (0, width - x.shape[1])]) if x.shape[1] < width else x
            factors[name] = x if is_first else factors.get(name, 0) + x
        return factors

    def _conditional(self, design: Design) -> Covariances:
        """Return the covariances that fitted effects add to those."""
        conditional = self.fitted_effects.covariances(design) if design.takes_effects else {}
        if conditional and design.unseen_fields:  # A forecast's band is for the field to come.
            unseen = design.unseen_field_variance(self.maximum.params)
            conditional["mu", "mu"] = conditional["mu", "mu"] + unseen
        return conditional

    def predictor_errors(self, design: Design) -> Errors:
        """Return both."""
        return self._factors(design), self._conditional(design)

    def _linearised(
        self, value: Any, factor: np.ndarray, quantity: Quantity, link: str
    ) -> Linearised:
        if not self.design.layout.split(self.maximum.determined)[quantity.predictor].all():
            factor = np.full((len(factor), max(factor.shape[1], 1)), np.nan)
        return Linearised(value, factor, self.degrees, link)

    def _warn_of_absorbed(self) -> None:
        if self._origin and self.design.absorbed:
            text = (
                "The errors of these means are robust for the coefficients, but the model's own "
                "for the absorbed effects. With groups='typical' they need no such effect."
            )
            warn(FitWarning(text))

    @np.errstate(all="ignore")
    def each(self, design: Design, quantity: Quantity, errors: Errors | None = None) -> Uncertain:
        (factors, conditional), at = errors or self.predictor_errors(design), self.at(design)
        factor = along(factors, slopes := quantity.slopes(at))
        if conditional:
            self._warn_of_absorbed()
            factor = np.column_stack([factor, _conditional_sd(conditional, slopes)])
        return self._linearised(quantity.value(at), factor, quantity, quantity.link)

    @np.errstate(all="ignore")
    def sums(
        self, blocks: Blocks, quantity: Quantity, link: str, is_realised: bool = True
    ) -> Uncertain:
        value: Any = 0
        factor: Any = 0
        by_effects = None
        unseen = UnseenFields()
        rows = 1 + _CELLS // (1 + self.maximum.root.shape[1])
        for design, weights in (part for block in blocks() for part in cut(*block, rows)):
            at = self.at(design)
            slopes = quantity.slopes(at)
            value = value + weights @ quantity.value(at)
            factor = factor + weights @ along(self._factors(design), slopes)
            if design.takes_effects:
                gradient = self.fitted_effects.gradient(design, weights, slopes)
                by_effects = gradient if by_effects is None else by_effects + gradient
            if is_realised:
                unseen.add(design, weights, slopes)
        if by_effects is not None:
            self._warn_of_absorbed()
            of_fitted = self.fitted_effects.conditional_factor(by_effects)
            of_unseen = unseen.factors(self.design.theta(self.maximum.params))
            factor = np.hstack([factor, of_fitted, *of_unseen])
        return self._linearised(value, factor, quantity, link)

    def jointly(self, design: Design, quantity: Quantity) -> Uncertain:
        """Return a quantity in each kept row, with the whole covariance of the rows."""
        size = design.table.size
        if design.view == "fitted" and design.latent.keys() == design.smooths.keys():
            design = replace(design, view="typical")  # The same, with a column for each effect.
        if not design.takes_effects:
            return self.each(design, quantity)
        if size > _MOST_JOINT_ROWS:
            raise ValueError(
                f"With fitted effects a simultaneous band may have {_MOST_JOINT_ROWS:,} rows, not "
                f"{size:,}. Take fewer, or pass groups='typical'."
            )
        each_row = sparse.eye_array(size, format="csc")
        return self.sums(lambda: [(design, each_row)], quantity, quantity.link)

    @np.errstate(all="ignore")
    def apply(
        self, function: Callable[[np.ndarray], np.ndarray], is_whole: bool = False
    ) -> Uncertain:
        """Take central differences along each column of the covariance factor."""
        centre, root = self.draws[0], self.maximum.root
        if is_whole and self.design.latent:
            root = self.fitted_effects.whole_root()
        root, value = np.pad(root, [(0, len(centre) - len(root)), (0, 0)]), function(centre)
        sizes = np.fmax.reduce(np.abs(root) / np.linalg.norm(root, axis=1, keepdims=True), 0)
        factor = np.zeros((len(value), root.shape[1]))
        for j in np.flatnonzero(sizes > 0):
            step = (h := _STEP / sizes[j]) * root[:, j]
            factor[:, j] = (function(centre + step) - function(centre - step)) / (2 * h)
        # A function of the whole model takes a parameter that is at its limit as known.
        for j in np.flatnonzero(~self.maximum.determined & (not is_whole)):
            moved = centre.copy()
            moved[j] = centre[j] + 1 if np.isfinite(centre[j]) else 0
            factor[function(moved) != value] = np.nan
        return Linearised(value, factor, self.degrees, "identity")

    def explain_errors(self) -> None:
        if names := self.maximum.undetermined(self.design):
            text = f"The fit gives no standard error for {listing(names, 5)}, so these have none."
            warn(FitWarning(f"{text} Its summary() says why."))

    def row_columns(
        self, design: Design, which: str, alpha: float, errors: Errors | None = None
    ) -> dict[str, np.ndarray]:
        """Return a quantity in each kept row, with its standard error and its limits."""
        return self.each(design, self.quantity(design, which), errors).columns("mean", alpha)

    def intervals(self, design: Design, alpha: float) -> dict[str, np.ndarray]:
        """Return the columns of ``Prediction.summary_frame``."""
        errors = self.predictor_errors(design)
        moments = self.family_on(design).moments(self.at(design))
        table = self.row_columns(design, "mean", alpha, errors) | {"var": moments.variance}
        if self.family.has_likelihood:
            limits = self.count_limits(design, alpha, errors)
            limits[:, np.isnan(moments.mean)] = np.nan
            table["obs_ci_lower"], table["obs_ci_upper"] = limits
        return table

    @np.errstate(all="ignore")
    def count_limits(
        self, design: Design, alpha: float, errors: Errors | None = None
    ) -> np.ndarray:
        """Return the lower and the upper limits for a new count in each kept row."""
        factors, conditional = errors or self.predictor_errors(design)
        at = self.at(design)
        ones = np.ones(design.table.size)

        def factor_of(slopes: RowParameters) -> np.ndarray:
            return np.column_stack(
                [along(factors, slopes), ones * _conditional_sd(conditional, slopes)]
            )

        def error_of(name: str) -> np.ndarray | float:
            return np.linalg.norm(factor_of({name: ones}), axis=1) if name in factors else 0.0

        slopes = {"mu": ones}
        if self.family.is_canonical:  # There the mean moves with phi too.
            by_predictor = self.family.core.moments(at).slopes
            slopes["phi"] = by_predictor["phi"] / by_predictor["mu"]
        factor = factor_of(slopes)
        # The distribution of such a row already averages over the field to come.
        variance = (factor**2).sum(axis=1) - design.unseen_field_variance(self.maximum.params)
        estimate_errors = EstimateErrors(
            mean=np.sqrt(variance.clip(0)),
            df=self.degrees.each(factor),
            phi=error_of("phi"),
            psi=error_of("psi"),
            unknown_sd=error_of(sd_of("mu")),
        )
        return count_limits(self.family, at, estimate_errors, alpha)

    def bands(self, design: Design, alpha: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return each row's mean, and the limits for a new "count" and for the "mean"."""
        self.exists(design)
        table = self.intervals(design, alpha)
        return table["mean"], {
            name: np.array([table[f"{prefix}_ci_lower"], table[f"{prefix}_ci_upper"]])
            for name, prefix in [("count", "obs"), ("mean", "mean")]
            if f"{prefix}_ci_lower" in table
        }

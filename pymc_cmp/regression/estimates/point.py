"""A point estimate with its covariance, and the errors of any function of it by the delta method.

The parameters have the covariance R R', where R is called their "root". A predictor X b then has
the covariance factor X R, with a row for each row of data. A quantity q of the predictors has the
factor

    F = sum over the predictors k of  diag(dq/dk) X_k R_k,

and its standard errors are the lengths of F's rows. Those sums of squares cannot cancel, as the
quadratic form x' R R' x does when a covariate is far from 0.

Latent effects add to this in two ways, which `effects` derives. They follow the parameters, which
adds to each X R. And they are uncertain even given the parameters, which adds further columns.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from pymc_cmp._messages import listing, warn
from pymc_cmp.counts import Derivatives, Moments
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import Design, RowParameters, sd_of
from pymc_cmp.regression.estimates import new_counts
from pymc_cmp.regression.estimates.base import Blocks, Estimates, VectorFunction, split_block
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom, Residual, Satterthwaite
from pymc_cmp.regression.estimates.effects import (
    Covariances,
    FittedEffects,
    finite,
    unknown_sd_moves,
)
from pymc_cmp.regression.estimates.quantities import Quantity, RowFunction
from pymc_cmp.regression.estimates.uncertainty import Linearised, Uncertain, critical_value
from pymc_cmp.regression.estimates.unseen import UnseenFields
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum

# Rows are summed in blocks whose covariance factors have about this many cells.
_BLOCK_CELLS = 1_000_000
# A function with no known slopes is differenced over this share of a standard error.
_STEP = 1e-4


class PredictorErrors(NamedTuple):
    """The uncertainty of the predictors of some rows, in two independent parts.

    Attributes
    ----------
    factors : dict
        Each predictor's covariance factor, as rows by columns. All have the same columns.
    conditional : dict
        The covariances that fitted effects add within each row, given the parameters. It is empty
        if the rows take no such effects.
    """

    factors: RowParameters
    conditional: Covariances


class Clusters(NamedTuple):
    """The clusters behind robust errors.

    Attributes
    ----------
    size : int
        Their number.
    without_errors : list of str
        The coefficients whose clustered errors mean nothing. Where each cluster has a coefficient
        of its own, its residuals sum to 0, and show nothing of that coefficient's error.
    """

    size: int
    without_errors: list[str]

    def footnotes(self, hidden: Collection[str] = ()) -> list[str]:
        """Return a summary's note on the coefficients without errors, but for the ``hidden``."""
        names = [name for name in self.without_errors if name not in hidden]
        if not names:
            return []
        return [
            "Each cluster has a coefficient of its own, so the clustered errors of "
            f"{listing(names, 3)} mean nothing. Those of the other terms hold."
        ]


class SamplingUnits(NamedTuple):
    """The rows or the clusters that a survey drew independently.

    Attributes
    ----------
    codes : ndarray
        Each training row's unit.
    influences : ndarray
        Each unit's influence on the estimates, as units by columns of the root of their covariance.
        It already includes the square root of ``correction``.
    correction : float
        The small-sample factor in that covariance.
    """

    codes: np.ndarray
    influences: np.ndarray
    correction: float


class RobustSmooths(NamedTuple):
    """The smooths' part of a robust covariance.

    Attributes
    ----------
    moves : ndarray
        The ``smooth_moves`` of `FittedEffects`.
    model_root : ndarray
        The root of the model's own covariance, which their effective degrees of freedom need.
    """

    moves: np.ndarray
    model_root: np.ndarray


def chain_rule(factors: RowParameters, slopes: RowParameters) -> np.ndarray:
    """Return a quantity's covariance factor, by the chain rule.

    ``factors`` has each predictor's, as rows by columns. ``slopes`` has the quantity's derivative
    in each row by the predictors that it depends on.
    """
    parts = (slopes[name][:, None] * factor for name, factor in factors.items() if name in slopes)
    return reduce(np.add, parts)


def _conditional_sd(conditional: Covariances, slopes: RowParameters) -> np.ndarray:
    """Return the sd that fitted effects give a quantity in each row, given the parameters."""
    variance = sum(
        slopes.get(first, 0) * slopes.get(second, 0) * covariance
        for (first, second), covariance in conditional.items()
    )
    return np.sqrt(np.maximum(variance, 0))


def _padded(factor: np.ndarray, width: int) -> np.ndarray:
    """Return a covariance factor with columns of zeros added, up to ``width``."""
    if factor.shape[1] == width:
        return factor
    return np.pad(factor, [(0, 0), (0, width - factor.shape[1])])


class PointEstimate(Estimates):
    """The parameters at which a search for the maximum of the likelihood ended, and their errors.

    Attributes
    ----------
    maximum : Maximum
        Its root is that of the robust covariance, if there is one.
    origin : str
        Says where the errors come from; empty for the model's own.
    degrees : DegreesOfFreedom
        For tests and intervals.
    clusters : Clusters or None
        Given for clustered errors.
    smooths : RobustSmooths or None
        Given if robust errors take in the smooths.
    units : SamplingUnits or None
        Given for a survey.
    """

    is_point = True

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
        title = spec.family.title
        if spec.design.reml:
            title += ", by REML"
        if maximum.status != "converged":
            title += ", not converged"
        super().__init__(spec, maximum.estimates[None], title)
        self.maximum = maximum
        self.origin = origin
        self.clusters = clusters
        self.smooths = smooths
        self.units = units
        self.degrees = degrees or self._default_degrees()

    @property
    def is_robust(self) -> bool:
        """Whether the errors come from a sandwich or a bootstrap, and not from the model."""
        return bool(self.origin)

    @cached_property
    def fitted_effects(self) -> FittedEffects:
        """The uncertainty of the latent effects."""
        return FittedEffects(self.spec, self.maximum, self.smooths.moves if self.smooths else None)

    def at(self, design: Design) -> RowParameters:
        """Return the predictors of some rows, at the estimates."""
        return design.at(self.draws[0])

    def row_derivatives(self) -> Derivatives:
        """Return each training row's log-probability and its derivatives, without its weight."""
        design = self.design
        at = self.at(design)
        for name in design.predictors:
            at[name] = finite(at[name])
        with np.errstate(all="ignore"):
            return self.family.log_pmf(design.response, at, True, design.log_factorial)

    # Degrees of freedom

    @property
    def residual_df(self) -> float:
        """The clusters less one, or else the observations less the parameters.

        Under REML only the mean's coefficients count as parameters.
        """
        if self.clusters:
            return self.clusters.size - 1
        design = self.design
        df = design.nobs - (self.n_coefficients if design.reml else design.n_parameters)
        if design.nobs != design.n_counts:  # Fractional weights can leave less than 1.
            return max(df, 1)
        return df

    def _default_degrees(self) -> DegreesOfFreedom:
        """Return the degrees of freedom that suit the way in which the model was fitted.

        Maximum likelihood has normal tests, and a quasi-likelihood the residual df. REML has
        Satterthwaite's if the model's own errors rest on more than a single dispersion, and the
        residual df otherwise; but infinite ones if those errors rest on the mean alone.
        """
        design = self.design
        if not design.reml:
            return DegreesOfFreedom(np.inf if self.family.has_likelihood else self.residual_df)

        n_beyond_mean = design.layout.size - design.layout.slices["mu"].stop
        n_dispersions = len(design.predictors["phi"].columns) if "phi" in design.predictors else 0
        most = self.residual_df if self.is_robust or n_beyond_mean else np.inf
        has_one_dispersion_at_most = n_beyond_mean == n_dispersions and n_dispersions <= 1
        if has_one_dispersion_at_most or self.is_robust:
            return Residual(most)
        slopes = self.maximum.covariance_derivatives
        if slopes is None or self.maximum.status == "stalled":
            return Residual(most)
        return Satterthwaite(most, slopes=slopes)

    def critical_value(self, alpha: float) -> float:
        """Return how many standard errors an effect's interval reaches on each side."""
        return critical_value(alpha, self.degrees.most)

    # The parameters and the effects

    def known_root(self) -> np.ndarray:
        """Return the root of the covariance, with NaN for the parameters that have no error."""
        return np.where(self.maximum.determined[:, None], self.maximum.root, np.nan)

    def coefficients(self) -> Linearised:
        """Return the coefficients of all the predictors, with their errors."""
        size = len(self.design.layout.names)
        return Linearised(
            self.maximum.params[:size], self.known_root()[:size], self.degrees, "identity"
        )

    def effects(self, key: str, alpha: float) -> np.ndarray:
        modes = self.design.effects(self.draws[0])[key]
        half_width = self.critical_value(alpha) * self.fitted_effects.sds()[key]
        return np.array([modes, modes - half_width, modes + half_width])

    # The errors of the predictors

    def predictor_errors(self, design: Design) -> PredictorErrors:
        """Return the uncertainty of the predictors of some rows."""
        return PredictorErrors(
            self._predictor_factors(design), self._conditional_covariances(design)
        )

    def _predictor_factors(self, design: Design) -> RowParameters:
        """Return each predictor's covariance factor: X R, plus the moves of any effects."""
        roots = design.layout.split(self.maximum.root.T)
        direct = {name: design.predictors[name].matrix @ root.T for name, root in roots.items()}
        through_effects: RowParameters = {}
        if design.takes_effects or design.smooths:
            through_effects = self.fitted_effects.predictor_moves(design)
        if design.is_averaged:
            through_effects |= unknown_sd_moves(design, self.maximum)

        width = max(factor.shape[1] for factor in [*direct.values(), *through_effects.values()])
        factors = {name: _padded(factor, width) for name, factor in direct.items()}
        for name, factor in through_effects.items():
            factors[name] = factors.get(name, 0) + _padded(factor, width)
        return factors

    def _conditional_covariances(self, design: Design) -> Covariances:
        """Return the covariances that fitted effects give the predictors, given the parameters."""
        if not design.takes_effects:
            return {}
        conditional = self.fitted_effects.covariances(design)
        if conditional and design.unseen_fields:  # A forecast's band is for the field to come.
            unseen_variance = design.unseen_field_variance(self.maximum.params)
            conditional["mu", "mu"] = conditional["mu", "mu"] + unseen_variance
        return conditional

    # Any function of the estimates

    @np.errstate(all="ignore")
    def in_each_row(
        self, design: Design, quantity: Quantity, errors: PredictorErrors | None = None
    ) -> Uncertain:
        """Return a quantity in each kept row. Pass the rows' `predictor_errors`, if at hand."""
        factors, conditional = errors or self.predictor_errors(design)
        at = self.at(design)
        slopes = quantity.slopes(at)
        factor = chain_rule(factors, slopes)
        if conditional:
            self._warn_of_absorbed()
            # One column for all the rows: right for each one's error, not for their covariances.
            factor = np.column_stack([factor, _conditional_sd(conditional, slopes)])
        return self._linearised(quantity.value(at), factor, quantity, quantity.link)

    @np.errstate(all="ignore")
    def sums(
        self, blocks: Blocks, quantity: Quantity, link: str, is_realised: bool = True
    ) -> Uncertain:
        # These totals take their shapes from the first block.
        value = np.zeros(())
        factor = np.zeros(())
        by_effects = None
        unseen = UnseenFields()
        most_rows = 1 + _BLOCK_CELLS // (1 + self.maximum.root.shape[1])
        for block, block_weights in blocks():
            for design, weights in split_block(block, block_weights, most_rows):
                at = self.at(design)
                slopes = quantity.slopes(at)
                value = value + weights @ quantity.value(at)
                factor = factor + weights @ chain_rule(self._predictor_factors(design), slopes)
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
        if design.view == "fitted" and design.latent.keys() == design.smooths.keys():
            # With only smooths the views agree, and this one has a column for each effect.
            design = replace(design, view="typical")
        if not design.takes_effects:
            return self.in_each_row(design, quantity)
        return self._as_sums(design, quantity)

    @np.errstate(all="ignore")
    def apply(self, function: VectorFunction, is_whole: bool = False) -> Uncertain:
        """Return any function of the estimates, differenced along each column of their root."""
        estimates = self.draws[0]
        root = self.maximum.root
        if is_whole and self.design.latent:
            root = self.fitted_effects.whole_root()
        root = np.pad(root, [(0, len(estimates) - len(root)), (0, 0)])
        value = function(estimates)

        # For each column, the most standard errors by which it moves any estimate. fmax skips the
        # 0 / 0 of an estimate that no column moves.
        standard_errors = np.linalg.norm(root, axis=1, keepdims=True)
        column_sizes = np.fmax.reduce(np.abs(root) / standard_errors, axis=0)
        factor = np.zeros((len(value), root.shape[1]))
        for j in np.flatnonzero(column_sizes > 0):
            step = _STEP / column_sizes[j]
            move = step * root[:, j]
            factor[:, j] = (function(estimates + move) - function(estimates - move)) / (2 * step)

        # A value has no error if it depends on a parameter that has none. But a function of the
        # whole model takes such a parameter, which is at its limit, as known.
        if not is_whole:
            for j in np.flatnonzero(~self.maximum.determined):
                moved = estimates.copy()
                moved[j] = estimates[j] + 1 if np.isfinite(estimates[j]) else 0
                factor[function(moved) != value] = np.nan
        return Linearised(value, factor, self.degrees, "identity")

    def _linearised(
        self, value: np.ndarray, factor: np.ndarray, quantity: Quantity, link: str
    ) -> Linearised:
        """Return estimates of a quantity, with NaN errors if its coefficients lack any."""
        is_determined = self.design.layout.split(self.maximum.determined)[quantity.predictor]
        if not is_determined.all():
            factor = np.full((len(factor), max(factor.shape[1], 1)), np.nan)
        return Linearised(value, factor, self.degrees, link)

    # Predictions

    def average(self, design: Design, function: RowFunction, cost: int = 1) -> np.ndarray:
        return function(self.at(design))

    def mean_variance(self) -> np.ndarray:
        """Return the variance of each row's fitted mean; failing that, as if of equal leverage."""
        errors = self.in_each_row(self.design, self.quantity(self.design, "mean")).error
        count_variances = self.family.moments(self.at(self.design)).variance
        at_equal_leverage = count_variances * self.n_coefficients / self.design.nobs
        return np.where(np.isfinite(errors), errors**2, at_equal_leverage)

    def row_columns(self, design: Design, which: str, alpha: float) -> dict[str, np.ndarray]:
        return self.in_each_row(design, self.quantity(design, which)).columns("mean", alpha)

    def _mean_columns(
        self, design: Design, alpha: float, errors: PredictorErrors, moments: Moments
    ) -> dict[str, np.ndarray]:
        """Return the `row_columns` of the mean, reusing the rows' errors and moments."""
        mean = self.quantity(design, "mean")._replace(slopes=lambda at: moments.slopes)
        return self.in_each_row(design, mean, errors).columns("mean", alpha)

    def intervals(self, design: Design, alpha: float) -> dict[str, np.ndarray]:
        errors = self.predictor_errors(design)
        moments = self.family_on(design).moments(self.at(design))
        columns = self._mean_columns(design, alpha, errors, moments)
        columns["var"] = moments.variance
        if self.family.has_likelihood:
            limits = self.count_limits(design, alpha, errors)
            limits[:, np.isnan(moments.mean)] = np.nan
            columns["obs_ci_lower"], columns["obs_ci_upper"] = limits
        return columns

    @np.errstate(all="ignore")
    def count_limits(
        self, design: Design, alpha: float, errors: PredictorErrors | None = None
    ) -> np.ndarray:
        factors, conditional = errors or self.predictor_errors(design)
        at = self.at(design)
        ones = np.ones(design.table.size)

        def factor_of(slopes: RowParameters) -> np.ndarray:
            conditional_sd = ones * _conditional_sd(conditional, slopes)
            return np.column_stack([chain_rule(factors, slopes), conditional_sd])

        def error_of(name: str) -> np.ndarray | float:
            if name not in factors:
                return 0.0
            return np.linalg.norm(factor_of({name: ones}), axis=1)

        # The slopes of the mean, in the units of its own predictor.
        mean_slopes = {"mu": ones}
        if self.family.is_canonical:  # There the mean moves with phi too.
            by_predictor = self.family.core.moments(at).slopes
            mean_slopes["phi"] = by_predictor["phi"] / by_predictor["mu"]
        mean_factor = factor_of(mean_slopes)
        # A row's distribution already averages over any field to come, which must not count twice.
        unseen_variance = design.unseen_field_variance(self.maximum.params)
        mean_variance = (mean_factor**2).sum(axis=1) - unseen_variance

        estimate_errors = new_counts.EstimateErrors(
            mean=np.sqrt(mean_variance.clip(0)),
            df=self.degrees.each(mean_factor),
            phi=error_of("phi"),
            psi=error_of("psi"),
            unknown_sd=error_of(sd_of("mu")),
        )
        return new_counts.count_limits(self.family, at, estimate_errors, alpha)

    def bands(self, design: Design, alpha: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        self.exists(design)
        columns = self.intervals(design, alpha)
        limits = {}
        if self.family.has_likelihood:
            limits["count"] = np.array([columns["obs_ci_lower"], columns["obs_ci_upper"]])
        limits["mean"] = np.array([columns["mean_ci_lower"], columns["mean_ci_upper"]])
        return columns["mean"], limits

    # What to tell the user

    def require_maximum(self, method: str) -> None:
        """Raise if the search stalled. ``method`` is the one that the user called."""
        if self.maximum.status == "stalled":
            raise ValueError(
                f"{method}() needs estimates, and the fit did not converge. Its summary() says why."
            )

    def provenance(self) -> dict[str, str]:
        errors = self.origin
        if self.clusters and self.clusters.without_errors:
            errors += "; each cluster has its own level, so they hold for ratios but not for means"
        if errors.startswith("robust") and self.design.smooths and not self.smooths:
            errors += "; the smooths' own bands and tests are the model's"
        facts = {"Standard errors": errors, "Degrees of freedom": self.degrees.method}
        return {name: text for name, text in facts.items() if text}

    def explain_errors(self) -> None:
        names = self.maximum.undetermined(self.design)
        if names:
            warn(
                FitWarning(
                    f"The fit gives no standard error for {listing(names, 5)}, so these have none. "
                    "Its summary() says why."
                )
            )

    def not_robust(self, what: str, instead: str) -> FitWarning | None:
        """Return a warning that ``what`` ignores robust errors, if the fit has them."""
        if not self.is_robust:
            return None
        return FitWarning(
            f"{what} rests on the likelihood, so it ignores the robust errors. Use {instead}."
        )

    def _warn_of_absorbed(self) -> None:
        """Warn that a sandwich does not cover absorbed effects, if the fit has both."""
        if self.is_robust and self.design.absorbed:
            warn(
                FitWarning(
                    "The errors of these means are robust for the coefficients, but the model's "
                    "own for the absorbed effects. With groups='typical' they need no such effect."
                )
            )

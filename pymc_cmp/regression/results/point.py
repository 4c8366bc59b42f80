"""A point estimate with its covariance, and the delta method."""

import numpy as np
from scipy import special

from pymc_cmp._messages import listing, warn
from pymc_cmp.regression.design import Design, RowParameters
from pymc_cmp.regression.fitting import Maximum, Specification
from pymc_cmp.regression.results.effects import FittedEffects, spread_of_new
from pymc_cmp.regression.results.estimates import Estimates


class PointEstimate(Estimates):
    """Where a search for the maximum of the likelihood ended.

    Attributes
    ----------
    maximum : Maximum
    df : float
        Of Student's t, for tests and intervals; infinite, for the normal, given a likelihood.
    """

    def __init__(self, spec: Specification, maximum: Maximum) -> None:
        title = spec.family.title + ("" if maximum.status == "converged" else ", not converged")
        super().__init__(spec, maximum.estimates[None], title)
        self.maximum = maximum
        self.df = np.inf if spec.family.has_likelihood else spec.design.nobs - len(maximum.params)

    def critical_value(self, alpha: float) -> float:
        """Return the standard errors that an interval reaches on each side."""
        return float(-special.stdtrit(self.df, alpha / 2))

    def at(self, design: Design) -> RowParameters:
        """Evaluate the predictors of some rows."""
        return design.at(self.draws[0])

    def effects(self, key: str, alpha: float) -> np.ndarray:
        """Return a grouping's effects and the limits of their intervals, each levels by columns."""
        modes = self.design.effects(self.draws[0])[key]
        reach = self.critical_value(alpha) * FittedEffects(self.spec, self.maximum).sds()[key]
        return np.array([modes, modes - reach, modes + reach])

    def exists(self, design: Design) -> np.ndarray:
        """Tell in which rows the fitted distribution exists, and warn of any others."""
        exists = self.family_on(design).exists(self.at(design))
        if not exists.all():
            warn(
                "The fitted distribution does not exist in rows "
                f"{listing(design.table.index[~exists], 5)}, which get NaN. {self.family.domain}"
            )
        return exists

    def intervals(self, design: Design, alpha: float) -> dict[str, np.ndarray]:
        """Return the columns of ``Prediction.summary_frame``."""
        family, at, maximum = self.family_on(design), self.at(design), self.maximum
        moments = family.moments(at)
        # Rows of the Jacobian times the root of the covariance: summing their squares cannot
        # cancel, as the quadratic form does when a covariate is far from 0.
        spread = sum(
            moments.slopes[name][:, None] * (design.predictors[name].matrix @ root.T)
            for name, root in design.layout.split(maximum.root.T).items()
        )
        conditional: np.ndarray | float = 0.0
        if design.groups and design.view == "fitted":
            following, conditional = FittedEffects(self.spec, maximum).uncertainty(
                design, moments.slopes
            )
            spread = spread + following
        elif design.groups and design.view == "new":
            spread = spread + spread_of_new(design, maximum, at, moments.slopes)
        error = np.hypot(np.linalg.norm(spread, axis=1), np.sqrt(conditional))
        if not design.layout.split(maximum.determined)["mu"].all():
            error[:] = np.nan
        with np.errstate(all="ignore"):
            ratio = np.exp(self.critical_value(alpha) * error / moments.mean)
        table = {
            "mean": moments.mean,
            "mean_se": error,
            "mean_ci_lower": moments.mean / ratio,
            "mean_ci_upper": moments.mean * ratio,
            "var": moments.variance,
        }
        if self.family.has_likelihood:
            for name, is_upper in [("obs_ci_lower", False), ("obs_ci_upper", True)]:
                bound = family.quantile(alpha / 2, at, upper_tail=is_upper)
                table[name] = np.where(np.isnan(moments.mean), np.nan, bound)
        return table

    def bands(self, design: Design, alpha: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return each row's mean, and the limits for a new "count" and for the "mean"."""
        self.exists(design)
        table = self.intervals(design, alpha)
        return table["mean"], {
            name: np.array([table[f"{prefix}_ci_lower"], table[f"{prefix}_ci_upper"]])
            for name, prefix in [("count", "obs"), ("mean", "mean")]
            if f"{prefix}_ci_lower" in table
        }

"""How often a maximum-likelihood fit's 5% tests would really reject a true null: their true size.

In a small sample maximum likelihood underrates the dispersion and the variances, and its tests take
them as known. The method here is our own, and is exact for a normal linear model. The same model is
fitted by REML, whose errors and degrees of freedom are taken as the truth.

Suppose that the fit's variances of k constraints are r times REML's, which have df degrees of
freedom. Then the Wald statistic is k F(k, df) / r, so a test whose critical value is c has the size

    P(k F(k, df) > r c).

A likelihood ratio is n log(1 + k F / df), where n = df / r. It passes c when k F is above
df (exp(r c / df) - 1), which then takes the place of r c.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from pymc_cmp._storage import Stored
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import critical_value, f_tail
from pymc_cmp.regression.inference import multiplicity
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.restricted import log_slope
from pymc_cmp.regression.optimize import Maximum, maximize

# The level at which tests are judged.
NOMINAL = 0.05
# A test whose true size is above this draws a caution.
_TOLERATED = 0.08
# The fit by REML is made once for each model. None records that it failed.
_CACHE: WeakKeyDictionary[Specification, "TrueSize | None"] = WeakKeyDictionary()


def _rejection_rate(
    n_constraints: int,
    true_df: float,
    variance_ratio: float,
    is_wald: bool = True,
    assumed_df: float = np.inf,
) -> float:
    """Return the size of a test by the module's formula, in which the first three are k, df and r.

    ``assumed_df`` is the denominator's degrees of freedom in the test's own critical value.
    """
    critical_f = special.fdtri(n_constraints, min(assumed_df, multiplicity.HUGE_DF), 1 - NOMINAL)
    threshold = variance_ratio * n_constraints * critical_f
    if not is_wald:
        # exprel(x) is (exp(x) - 1) / x, so an infinite df leaves the threshold as it is.
        threshold *= special.exprel(threshold / true_df)
    return f_tail(threshold / n_constraints, n_constraints, true_df)


@dataclass(frozen=True, eq=False)
class TrueSize(Stored, kind="regression.size"):
    """What a fit by REML says of the tests of a fit by maximum likelihood.

    Attributes
    ----------
    transfer : ndarray
        Any covariance factor under maximum likelihood, times this matrix, is the factor under REML.
    degrees : DegreesOfFreedom
        Those under REML.
    """

    transfer: np.ndarray
    degrees: DegreesOfFreedom

    def _under_reml(self, factor: np.ndarray) -> np.ndarray:
        """Return a factor as REML would have it, keeping any columns for a smooth's own error."""
        of_parameters, of_smooths = np.hsplit(factor, [len(self.transfer)])
        return np.hstack([of_parameters @ self.transfer, of_smooths])

    def of_test(
        self, factor: np.ndarray, is_wald: bool = True, assumed_df: float = np.inf
    ) -> float:
        """Return the size of the joint test of some constraints, given their covariance factor.

        The test is Wald's or a likelihood ratio, with ``assumed_df`` in its denominator.
        """
        if not (len(factor) and np.isfinite(factor).all()):
            return np.nan
        true_factor = self._under_reml(factor)
        n_constraints = len(true_factor)
        # With V and W the covariances under the fit and under REML, r is k / trace(V^-1 W).
        triangle = np.linalg.qr(factor.T, "r").T
        variance_ratio = n_constraints / np.sum(np.linalg.solve(triangle, true_factor) ** 2)
        true_df = self.degrees.jointly(true_factor)[1]
        return _rejection_rate(n_constraints, true_df, variance_ratio, is_wald, assumed_df)

    @np.errstate(all="ignore")
    def of_family(self, method: str, factor: np.ndarray) -> float:
        """Return the chance that any of some comparisons rejects, after this method's adjustment.

        That is the adjusted p-value, under REML, of a statistic at the fit's own critical value.
        The comparisons are taken to be alike, with the median critical value and the median df.
        """
        true_factor = self._under_reml(factor)
        error_ratios = np.linalg.norm(factor, axis=1) / np.linalg.norm(true_factor, axis=1)
        is_known = np.isfinite(error_ratios)
        if not is_known.any():
            return np.nan
        # Only the intervals' alphas are wanted here, and any finite statistics give the same ones.
        as_normal = np.full(len(factor), np.inf)
        alphas = multiplicity.adjust(method, error_ratios, factor, as_normal, NOMINAL).alphas
        in_true_errors = critical_value(alphas, np.inf) * error_ratios

        z = np.where(is_known, np.median(in_true_errors[is_known]), np.nan)
        df = np.full(len(factor), np.median(self.degrees.each(true_factor[is_known])))
        return np.nanmin(multiplicity.adjust(method, z, true_factor, df, NOMINAL).pvalues)


def true_size(point: PointEstimate, n_constraints: int) -> TrueSize | None:
    """Return the `TrueSize` of a fit, for tests of up to so many constraints.

    The result is None if such tests need no caution, or if REML cannot be fitted.
    """
    design = point.design
    if not point.family.has_likelihood or design.reml or point.is_robust:
        return None
    if point.maximum.status == "stalled" or _is_ample(design, max(n_constraints, 1)):
        return None
    if not design.has_weight_for_reml:
        return None
    if point.spec not in _CACHE:
        _CACHE[point.spec] = None  # A fit that raises is not tried again.
        _CACHE[point.spec] = _compare_with_reml(point)
    return _CACHE[point.spec]


def _compare_with_reml(point: PointEstimate) -> TrueSize | None:
    """Fit by REML, and solve for the matrix that takes the fit's root to REML's."""
    spec = Specification(point.spec.designer, point.spec.family, reml=True)
    reml = maximize(spec.design, spec.family)
    if reml.status == "stalled":
        return None
    is_known = point.maximum.determined & reml.determined & point.maximum.root.any(axis=1)
    root = point.maximum.root[is_known]
    true_root = _comparable_root(point, reml)[is_known]
    errors = np.linalg.norm(root, axis=1, keepdims=True)
    transfer = np.linalg.lstsq(root / errors, true_root / errors)[0]
    return TrueSize(transfer, PointEstimate(spec, reml).degrees)


def _comparable_root(point: PointEstimate, reml: Maximum) -> np.ndarray:
    """Return REML's root, without those changes from the fit's own that are no sign of bias."""
    layout = point.design.layout
    family = point.spec.family
    root = reml.root.copy()
    if family.is_canonical:
        # CMP's coefficients and their errors shrink with nu, so they are put on the fit's scale.
        phi_of_both = layout.split(np.array([point.maximum.params, reml.params]))["phi"]
        root[layout.slices["mu"]] *= np.exp(np.diff(log_slope(point.design, family, phi_of_both)))
    # REML does not mend psi, whose error swings with its estimate as that nears 1.
    psi = layout.slices.get("psi", slice(0))
    fitted_errors = np.linalg.norm(point.maximum.root[psi], axis=1)
    reml_errors = np.linalg.norm(root[psi], axis=1)
    root[psi] *= (fitted_errors / reml_errors.clip(1e-300))[:, None]
    return root


def _is_ample(design: TrainingDesign, n_constraints: int) -> bool:
    """Tell, without a fit, whether even the least replication in a design would do."""
    n_fixed = design.n_fixed_effects

    def is_enough(n_units: float, n_variances: float = 1) -> bool:
        """Judge so many independent units, if all the fixed effects were estimated from them.

        The residual df are shared among ``n_variances``. As in a linear model, r is 1 - p / n.
        """
        if n_units <= n_fixed:
            return False
        df = (n_units - n_fixed) / n_variances
        return _rejection_rate(n_constraints, df, 1 - n_fixed / n_units) < _TOLERATED

    if not all(is_enough(len(term.levels)) for term in design.by_level.values()):
        return False
    phi = design.predictors.get("phi")
    if not (phi and phi.columns):
        return True
    # With a psi, the zeros are not counted as evidence on the dispersion.
    informs_phi = (design.response > 0) | ("psi" not in design.predictors)
    # The effective number of dispersions that share the rows: n times the greatest leverage.
    n_dispersions = (phi.basis.q**2).sum(axis=1).max()
    return is_enough(design.weights @ informs_phi, n_dispersions)


def of_dispersion(design: TrainingDesign) -> float:
    """Return the true size of the test of one dispersion if that is too high, or else NaN."""
    n = design.nobs
    df = max(n - design.n_fixed_effects, 1)
    # The estimate of phi is too high by log(n / df), and its variance is 2 / df, not 2 / n.
    bias = np.log(n / df)
    critical_distance = critical_value(NOMINAL, np.inf) * np.sqrt(2 / n)
    tail_limits = np.array([bias, -bias]) - critical_distance
    size = special.ndtr(tail_limits * np.sqrt(df / 2)).sum()
    return size if size > _TOLERATED else np.nan


def caution(sizes: dict[str, float]) -> list[str]:
    """Return one note if any test rejects too often, given their true sizes by name; else none."""
    too_large = {name: size for name, size in sizes.items() if size > _TOLERATED}
    if not too_large:
        return []
    worst = max(too_large, key=lambda name: too_large[name])
    others = ""
    if len(too_large) > 1:
        others = f", and {len(too_large) - 1} more would pass {_TOLERATED:.0%}"
    return [
        f"Too few observations for maximum likelihood: at 5%, the test of {worst} would reject "
        f"about {too_large[worst]:.0%} of true nulls{others}. Use fit(reml=True)."
    ]


def facts(sizes: dict[str, float]) -> dict[str, str]:
    """Return any note from `caution` as a line of a caption."""
    notes = caution(sizes)
    return {"Caution": notes[0]} if notes else {}

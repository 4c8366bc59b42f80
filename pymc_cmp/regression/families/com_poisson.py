"""The three parametrisations of the COM-Poisson distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_cmp import distributions, kernel
from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments
from pymc_cmp.distributions.edge import edge_warning, is_far_from_mean
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.problems import FitWarning, GeometricWarning, NoSpreadWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import FAR, Counts, Family, Limit, PoissonFit, Variable

# A search that ends beyond this phi may have been on its way to infinity.
_ALL_BUT_EXACT = 2.5
# A count keeps to two values, for all purposes, where a third is this unlikely beside them.
_THIRD_COUNT = 1e-6, 2e-4


class COMPoisson(Family):
    """What the kernel gives every parametrisation."""

    form: Parametrisation
    labels = {"mu": "mu", "phi": "phi"}  # noqa: RUF012
    limits: tuple[Limit, ...] = (Limit("phi", -np.inf),)

    def _point(self, at: RowParameters) -> tuple[Any, Any]:
        return at["mu"], at["phi"]

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        rows = kernel.log_pmf(self.form, y, *self._point(at), 1 + derivatives, log_factorial)
        return Derivatives.from_kernel(rows, derivatives)

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        rows = kernel.log_mass(self.form, lower, upper, *self._point(at), 1 + derivatives)
        return Derivatives.from_kernel(rows, derivatives)

    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        ranges = start, stop, lower, upper
        rows = kernel.log_mass_within(self.form, *ranges, *self._point(at), 1 + derivatives)
        return Derivatives.from_kernel(rows, derivatives)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        d = kernel.describe(self.form, *self._point(at), lower, upper)
        slopes = {"mu": d.mean_by_eta, "phi": d.mean_by_phi}
        return Moments(d.mean, d.variance, d.third, d.fourth, slopes)

    def _log_z_slope(self, at: RowParameters) -> np.ndarray:
        """Return that by mu, which rows can share: the mean times the slope of log lam."""
        return -kernel.log_pmf(self.form, 0.0, *self._point(at), 1, 0.0)[1]

    def quantile(self, p: float, at: RowParameters, upper_tail: bool = False) -> np.ndarray:
        return kernel.quantile(self.form, p, *self._point(at), upper_tail=upper_tail)

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        return kernel.draw(rng, self.form, *self._point(at), lower=lower, upper=upper, warn=False)

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        eta, phi = self._point(at)
        return {"mu": np.exp(eta), "phi": phi}

    def variable(self, at: dict[str, Any]) -> Variable:
        return getattr(distributions, self.name), {"mu": pt.exp(at["mu"]), "phi": at["phi"]}

    def _least_start(self, mu: np.ndarray) -> float:
        return 1 / (1 + mu.min())  # Well inside CMPmu's edge, where nu = 1 / (1 + 2 mu).

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Try the nu that the Pearson statistic suggests, and then the Poisson."""
        mu = np.exp(eta := poisson(design))
        nu = max(min(1 / pearson_scale(design, mu, 1e-8), 100), self._least_start(mu))
        return [{"mu": eta, "phi": np.log([value])} for value in (nu, 1.0)]

    def caps(self, design: TrainingDesign) -> tuple[Limit, ...]:
        """As nu grows, a row's likelihood gains a corner at each whole number for its mean."""
        if "phi" not in self.labels or not design.predictors["phi"].is_shared:
            return ()
        # p(y - 1) p(y + 1) / p(y)^2 is (1 + 1 / y)^-nu.
        gap = np.log1p(1 / np.median(design.response[design.response > 0]))
        return tuple(Limit("phi", np.log(-np.log(x) / gap)) for x in _THIRD_COUNT)

    def reading(self, shared: dict[str, float]) -> dict[str, str]:
        if "phi" not in shared:
            return {}
        return {
            "nu = exp(phi)": f"{np.exp(shared['phi']):.4g} (Poisson: 1, overdispersed: below 1)"
        }

    def cancelling(self, at: RowParameters) -> np.ndarray | float:
        return np.exp(self._point(at)[1])

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        problem = self._boundary(design, at)
        return {"phi": problem} if problem else {}

    def _boundary(self, design: TrainingDesign, at: RowParameters) -> FitWarning | None:
        eta, phi = np.broadcast_arrays(*self._point(at))
        name = repr(design.response_name)
        if self.limits and (widest := phi < -FAR).any():
            return GeometricWarning(
                f"nu goes to 0, as {name} is more dispersed than a geometric distribution"
                f"{design.where(widest)}, the limit of the COM-Poisson. Consider the negative "
                "binomial, as in model.update(family='NegativeBinomial').fit()"
                f"{'' if 'psi' in at or design.response.all() else ', or zero inflation'}."
            )
        if phi.max() <= _ALL_BUT_EXACT:
            return None
        tightest = phi >= phi.max() - 1e-6
        tightest &= (design.response > 0) | ("psi" not in at)  # A zero may be none of ours.
        mean = kernel.describe(self.form, eta[tightest], phi.max()).mean
        if not (np.abs(design.response[tightest] - mean) < 1.001).all():
            return None
        return NoSpreadWarning(
            f"nu grows without limit, as {name}{design.where(tightest)} keeps to the one or two "
            "whole numbers next to its mean. Use fewer terms or, for counts of 0 and 1, a binary "
            "model."
        )


def pearson_scale(design: TrainingDesign, mu: np.ndarray, least: float = 1e-300) -> float:
    """Estimate the variance over the mean, given the means of a Poisson fit."""
    squares = design.weights @ ((design.response - mu) ** 2 / np.maximum(mu, least))
    return squares / max(design.nobs - len(design.predictors["mu"].columns) - design.n_absorbed, 1)


class CMPmean(COMPoisson):
    """The predictor is the log of the exact mean."""

    name, form, is_proportional = "CMPmean", Parametrisation.CMPmean, True

    def _least_start(self, mu: np.ndarray) -> float:
        return 1e-8


class CMPmu(COMPoisson):
    """The predictor is the log of an approximate mean. The edge comes before the geometric."""

    name, form, limits, has_edge = "CMPmu", Parametrisation.CMPmu, (), True
    domain = "CMPmu needs mu > (1 - nu) / (2 nu); family='CMPmean' has no such edge."

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        margin = self.margin(at)  # The slope of log lam is nu over this.
        return np.where(margin > 0, self._log_z_slope(at) * margin / np.exp(at["phi"]), np.nan)

    def margin(self, at: RowParameters) -> np.ndarray:
        return kernel.edge_margin(*self._point(at))

    def is_far_from_mean(self, at: RowParameters) -> np.ndarray:
        return is_far_from_mean(*self._point(at))

    def caution(self, at: RowParameters, diverged: bool = False) -> FitWarning | None:
        return edge_warning(*self._point(at), diverged)


class CMP(COMPoisson):
    """The predictor is log lam."""

    name, form = "CMP", Parametrisation.CMP
    is_canonical, is_orthogonal = True, False

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        return self._log_z_slope(at)

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        """Give the mu of the same distribution written as CMPmu."""
        return {"mu": np.exp(at["mu"] / np.exp(at["phi"])) + _shift(at["phi"]), "phi": at["phi"]}

    def variable(self, at: dict[str, Any]) -> Variable:
        return distributions.CMP, {"log_lam": at["mu"], "phi": at["phi"]}

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        dispersion, starts = design.predictors["phi"], super().starts(design, poisson)
        for start in starts:
            mu, phi = (
                np.exp(start["mu"]),
                dispersion.at_coordinates(dispersion.nearest(start["phi"])),
            )
            start["mu"] = np.exp(phi) * np.log(np.maximum(mu - _shift(phi), mu / 2))
        return starts


def _shift(phi: np.ndarray) -> np.ndarray:
    """Return CMPmu's mu less lam ** (1 / nu)."""
    return np.expm1(-phi) / 2

"""The three parametrisations of the COM-Poisson distribution.

    log P(Y = y) = y log lam - nu log y! - log Z,    Z = sum_j lam^j / j!^nu.

It is an exponential family in (log lam, nu), with the statistics (Y, -log Y!). So

    d/d log lam = y - E[Y],    d/d nu = E[log Y!] - log y!,

and the second derivatives are minus the covariances of those statistics. The kernel sums the series
and applies the chain rule to the predictors: phi = log nu, and eta = ``at["mu"]``, which is

    family    eta                                               d/d eta
    CMP       log lam (Shmueli et al. 2005)                     y - E[Y]
    CMPmean   log mu, with mu = E[Y] (Huang 2017)               (y - mu) mu / Var[Y]
    CMPmu     log mu, with mu = lam^(1/nu) + (1 - nu) / (2 nu)  (y - E[Y]) nu mu / lam^(1/nu)
              (Ribeiro Jr et al. 2018)

nu = 1 is the Poisson, and nu = 0 the geometric. CMPmu ends before that, at the edge where lam = 0.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_cmp import distributions, kernel
from pymc_cmp.counts.derivatives import Derivatives, Values
from pymc_cmp.counts.moments import Moments
from pymc_cmp.distributions.edge import edge_warning, is_far_from_mean
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.problems import FitWarning, GeometricWarning, NoSpreadWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import (
    FAR,
    Counts,
    Family,
    Limit,
    PoissonFit,
    RowTensors,
    Variable,
)
from pymc_cmp.regression.families.pearson import LEAST_START_MEAN, pearson_scale

# A search starts with nu no larger than this, even if the Poisson fit leaves no residuals.
_LARGEST_START_NU = 100
# A search that ends beyond this phi may have been on its way to infinity.
_ALL_BUT_EXACT = 2.5
# Rows whose phi differ by less than this have the same one, but for rounding.
_SAME_PHI = 1e-6
# A count is next to its mean if it is within 1 of it, with some room for an unfinished search.
_NEXT_TO_MEAN = 1.001
# A count keeps to two values, for all purposes, where a third is this unlikely beside them. Each of
# these gives one cap on phi.
_THIRD_COUNT_RATIOS = (1e-6, 2e-4)


class COMPoisson(Family):
    """What the parametrisations share. Each tells the kernel which it is by its ``form``."""

    form: Parametrisation
    labels = {"mu": "mu", "phi": "phi"}  # noqa: RUF012
    limits: tuple[Limit, ...] = (Limit("phi", -np.inf),)

    def _phi(self, at: RowParameters) -> Values:
        """Return log nu. The Poisson, which has no such predictor, overrides this."""
        return at["phi"]

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        order = 2 if derivatives else 1
        jets = kernel.log_pmf(self.form, y, at["mu"], self._phi(at), order, log_factorial)
        return Derivatives.from_kernel(jets, derivatives)

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        order = 2 if derivatives else 1
        jets = kernel.log_mass(self.form, lower, upper, at["mu"], self._phi(at), order)
        return Derivatives.from_kernel(jets, derivatives)

    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        order = 2 if derivatives else 1
        jets = kernel.log_mass_within(
            self.form, start, stop, lower, upper, at["mu"], self._phi(at), order
        )
        return Derivatives.from_kernel(jets, derivatives)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        count = kernel.describe(self.form, at["mu"], self._phi(at), lower, upper)
        slopes = {"mu": count.mean_by_eta, "phi": count.mean_by_phi}
        return Moments(count.mean, count.variance, count.third, count.fourth, slopes)

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        return kernel.draw(
            rng, self.form, at["mu"], self._phi(at), lower=lower, upper=upper, warn=False
        )

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        return {"mu": np.exp(at["mu"]), "phi": np.asarray(self._phi(at))}

    def variable(self, at: RowTensors) -> Variable:
        distribution = getattr(distributions, self.name)
        return distribution, {"mu": pt.exp(at["mu"]), "phi": at["phi"]}

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Try the nu that the Pearson statistic suggests, and then the Poisson."""
        eta = poisson(design)
        mu = np.exp(eta)
        pearson_nu = 1 / pearson_scale(design, mu, LEAST_START_MEAN)  # Var[Y] is about mu / nu.
        pearson_nu = max(min(pearson_nu, _LARGEST_START_NU), self._least_start_nu(mu))
        return [{"mu": eta, "phi": np.log([nu])} for nu in (pearson_nu, 1.0)]

    def _least_start_nu(self, mu: np.ndarray) -> float:
        """Return a nu that keeps all these means well inside CMPmu's edge, at 1 / (1 + 2 mu)."""
        return 1 / (1 + mu.min())

    def quantile(self, p: float, at: RowParameters, upper_tail: bool = False) -> np.ndarray:
        return kernel.quantile(self.form, p, at["mu"], self._phi(at), upper_tail=upper_tail)

    def _log_z_slope(self, at: RowParameters) -> np.ndarray:
        """Return d log Z / d eta, which is the mean times d log lam / d eta.

        It comes from log P(Y = 0) = -log Z. The kernel interpolates that between rows, so for many
        rows this is a far cheaper way to the mean than `moments`.
        """
        jets = kernel.log_pmf(self.form, 0.0, at["mu"], self._phi(at), order=1, log_factorial=0.0)
        return -jets[1]  # The jets are the value, and its derivatives by eta and by phi.

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        _, phi = np.broadcast_arrays(at["mu"], self._phi(at))
        problem = self._geometric_limit(design, at, phi) or self._no_spread(design, at, phi)
        return {"phi": problem} if problem else {}

    def _geometric_limit(
        self, design: TrainingDesign, at: RowParameters, phi: np.ndarray
    ) -> GeometricWarning | None:
        """Warn if nu was on its way to 0. ``phi`` has a value for each row."""
        is_geometric = phi < -FAR
        if not self.limits or not is_geometric.any():
            return None
        could_inflate = "psi" not in at and not design.response.all()
        or_inflation = ", or zero inflation" if could_inflate else ""
        return GeometricWarning(
            f"nu goes to 0, as {design.response_name!r} is more dispersed than a geometric "
            f"distribution{design.describe_rows(is_geometric)}, the limit of the COM-Poisson. "
            "Consider the negative binomial, as in "
            f"model.update(family='NegativeBinomial').fit(){or_inflation}."
        )

    def _no_spread(
        self, design: TrainingDesign, at: RowParameters, phi: np.ndarray
    ) -> NoSpreadWarning | None:
        """Warn if nu was on its way to infinity. ``phi`` has a value for each row."""
        largest_phi = phi.max()
        if largest_phi <= _ALL_BUT_EXACT:
            return None
        is_tightest = phi >= largest_phi - _SAME_PHI
        if "psi" in at:
            is_tightest &= design.response > 0  # A zero need not be from the count part.
        eta = np.broadcast_to(at["mu"], phi.shape)
        mean = kernel.describe(self.form, eta[is_tightest], largest_phi).mean
        if not (np.abs(design.response[is_tightest] - mean) < _NEXT_TO_MEAN).all():
            return None
        return NoSpreadWarning(
            f"nu grows without limit, as {design.response_name!r}"
            f"{design.describe_rows(is_tightest)} keeps to the one or two whole numbers next to "
            "its mean. Use fewer terms or, for counts of 0 and 1, a binary model."
        )

    def caps(self, design: TrainingDesign) -> tuple[Limit, ...]:
        """Return values of a shared phi at which a typical count all but keeps to two values.

        No search can climb to nu = inf, as a row's likelihood gains a corner wherever its mean is a
        whole number. The caps solve p(y - 1) p(y + 1) / p(y)^2 = (1 + 1 / y)^-nu = a small ratio.
        """
        if "phi" not in self.labels or not design.predictors["phi"].is_shared:
            return ()
        typical_count = np.median(design.response[design.response > 0])
        nus = [-np.log(ratio) / np.log1p(1 / typical_count) for ratio in _THIRD_COUNT_RATIOS]
        return tuple(Limit("phi", np.log(nu)) for nu in nus)

    def log_factorial_multiple(self, at: RowParameters) -> np.ndarray | float:
        return np.exp(self._phi(at))

    def summary_lines(self, shared: dict[str, float]) -> dict[str, str]:
        if "phi" not in shared:
            return {}
        nu = np.exp(shared["phi"])
        return {"nu = exp(phi)": f"{nu:.4g} (Poisson: 1, overdispersed: below 1)"}


class CMPmean(COMPoisson):
    """The COM-Poisson whose predictor is the log of the exact mean."""

    name = "CMPmean"
    form = Parametrisation.CMPmean
    is_proportional = True

    def _least_start_nu(self, mu: np.ndarray) -> float:
        """Return almost 0, as there is no edge to keep away from."""
        return 1e-8


class CMPmu(COMPoisson):
    """The COM-Poisson whose predictor is the log of an approximate mean.

    As nu falls it meets its edge before the geometric distribution, so it has no limits.
    """

    name = "CMPmu"
    form = Parametrisation.CMPmu
    limits = ()
    has_edge = True
    domain = "CMPmu needs mu > (1 - nu) / (2 nu); family='CMPmean' has no such edge."

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        margin = self.edge_margin(at)
        mean = self._log_z_slope(at) * margin / np.exp(at["phi"])  # d log lam / d eta = nu / margin
        return np.where(margin > 0, mean, np.nan)

    def edge_margin(self, at: RowParameters) -> np.ndarray:
        """Return lam^(1/nu) / mu."""
        return kernel.edge_margin(at["mu"], at["phi"])

    def is_far_from_mean(self, at: RowParameters) -> np.ndarray:
        return is_far_from_mean(at["mu"], at["phi"])

    def caution(self, at: RowParameters, diverged: bool = False) -> FitWarning | None:
        return edge_warning(at["mu"], at["phi"], diverged)


class CMP(COMPoisson):
    """The classical COM-Poisson, whose predictor is log lam."""

    name = "CMP"
    form = Parametrisation.CMP
    is_canonical = True
    is_orthogonal = False

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        """Give as "mu" that of the same distribution written as a CMPmu."""
        peak = np.exp(at["mu"] / np.exp(at["phi"]))
        return {"mu": peak + _mu_less_peak(at["phi"]), "phi": at["phi"]}

    def variable(self, at: RowTensors) -> Variable:
        return distributions.CMP, {"log_lam": at["mu"], "phi": at["phi"]}

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Turn the starts for the log mean into starts for log lam."""
        dispersion = design.predictors["phi"]
        starts = []
        for start in super().starts(design, poisson):
            mu = np.exp(start["mu"])
            # log lam must suit the phi that the search will have: the nearest its formula allows.
            phi = dispersion.at_coordinates(dispersion.nearest_coordinates(start["phi"]))
            # log lam is nu log(peak). The floor keeps the peak positive where nu is small.
            peak = np.maximum(mu - _mu_less_peak(phi), mu / 2)
            starts.append(start | {"mu": np.exp(phi) * np.log(peak)})
        return starts

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        return self._log_z_slope(at)


def _mu_less_peak(phi: np.ndarray) -> np.ndarray:
    """Return (1 - nu) / (2 nu): how far CMPmu's mu is above lam^(1/nu), where the terms peak."""
    return np.expm1(-phi) / 2

"""The Poisson and quasi-Poisson regressions on a model's design.

Both have the Poisson's estimates. Quasi-Poisson (Wedderburn 1974) takes the variance to be a scale
times the mean, estimates that scale from Pearson's statistic, and multiplies the estimates'
covariance by it.
"""

import numpy as np
from scipy import special

from pymc_cmp._messages import suggestion, warn
from pymc_cmp._storage import State
from pymc_cmp.regression.checks.fit_warnings import fit_problems
from pymc_cmp.regression.design import Designer
from pymc_cmp.regression.families import Family, Poisson, QuasiPoisson, pearson_scale
from pymc_cmp.regression.inference.sandwich import Sandwich
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import estimate
from pymc_cmp.regression.results.fit import CMPResults

NAMES = (Poisson.name, QuasiPoisson.name)


class BaselineResults(CMPResults, kind="regression.baseline"):
    """A Poisson or quasi-Poisson fit, as ``CMPRegression.baseline`` returns it.

    Attributes
    ----------
    deviance : float
        NaN for a model with zeros, bounds, groups, smooths or fields.
    scale : float
        The variance over the mean: 1, or for quasi-Poisson the Pearson estimate.
    """

    deviance: float
    scale: float

    def _family(self, state: State) -> Family:
        return Poisson() if state["family"] == Poisson.name else QuasiPoisson(self.scale)

    def _measures(self) -> dict[str, str]:
        if self._spec.family.has_likelihood:
            return super()._measures()
        return {"Deviance": f"{self.deviance:.3f}", "Scale": f"{self.scale:.4g}"}


def fit(model: object, designer: Designer, name: str) -> BaselineResults:
    """Fit the baseline of one of the `NAMES` to the design of a ``CMPRegression``."""
    if name not in NAMES:
        raise ValueError(f"There is no baseline {name!r}. {suggestion(str(name), NAMES)}")
    spec = Specification(designer, Poisson())
    design = spec.design
    is_quasi = name == QuasiPoisson.name
    if is_quasi:
        _require_quasi_poisson(spec)
    if not design.layout.names:
        raise ValueError("The formula leaves the Poisson baseline nothing to estimate.")

    maximum = estimate(design, spec.family)
    problems = fit_problems(spec, maximum)
    warn(*problems)
    mu = np.exp(design.at(maximum.estimates)["mu"])

    family = spec.family
    scale = 1.0
    if is_quasi:
        scale = float(pearson_scale(design, mu))
        family = QuasiPoisson(scale)
        maximum = maximum._replace(value=np.nan, root=np.sqrt(scale) * maximum.root)

    survey_sandwich = Sandwich.read(designer, "nonrobust", None)  # None without survey weights.
    result = BaselineResults(model, family, designer, maximum, problems, survey_sandwich)
    if spec.is_plain:
        # kl_div(y, mu) is y log(y / mu) - y + mu: half of a row's Poisson deviance.
        result.deviance = float(2 * design.weights @ special.kl_div(design.response, mu))
    else:
        result.deviance = np.nan
    result.scale = scale
    return result


def _require_quasi_poisson(spec: Specification) -> None:
    """Raise unless a model can have a quasi-Poisson baseline."""
    if not spec.is_plain:
        raise ValueError(
            "A quasi-Poisson fit has no distribution, so it cannot have zero_inflation=, hurdle=, "
            "truncated=, censored=, groups, smooths or fields. Use the Poisson baseline, or "
            "family='NegativeBinomial'."
        )
    if spec.design.is_survey:
        raise ValueError(
            "With survey_weights= the errors already allow for any dispersion. Use the Poisson "
            "baseline."
        )

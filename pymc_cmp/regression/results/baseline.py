"""The Poisson and quasi-Poisson regressions on a model's design."""

from typing import Any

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
    """A fit with no phi.

    Attributes
    ----------
    deviance : float
        NaN for a model with zeros, bounds or groups.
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


def fit(model: Any, designer: Designer, name: str) -> BaselineResults:
    """Fit a baseline. Quasi-Poisson has the Poisson's estimates, with their variances scaled."""
    if name not in NAMES:
        raise ValueError(f"There is no baseline {name!r}. {suggestion(str(name), NAMES)}")
    spec = Specification(designer, Poisson())
    design, family, y, scale = spec.design, spec.family, spec.design.response, 1.0
    is_plain = spec.is_plain
    if name == QuasiPoisson.name and not is_plain:
        raise ValueError(
            "A quasi-Poisson fit has no distribution, so it cannot have zero_inflation=, hurdle=, "
            "truncated=, censored=, groups, smooths or fields. Use the Poisson baseline, or "
            "family='NegativeBinomial'."
        )
    if name == QuasiPoisson.name and design.is_survey:
        raise ValueError(
            "With survey_weights= the errors already allow for any dispersion. Use the Poisson "
            "baseline."
        )
    if not design.layout.names:
        raise ValueError("The formula leaves the Poisson baseline nothing to estimate.")
    maximum = estimate(design, family)
    warn(*(problems := fit_problems(spec, maximum)))
    mu = np.exp(design.at(maximum.estimates)["mu"])
    if name == QuasiPoisson.name:
        family = QuasiPoisson(scale := float(pearson_scale(design, mu)))
        maximum = maximum._replace(value=np.nan, root=np.sqrt(scale) * maximum.root)
    sandwich = Sandwich.read(designer, "nonrobust", None)  # That of any survey weights.
    result = BaselineResults(model, family, designer, maximum, problems, sandwich)
    result.deviance = float(2 * design.weights @ special.kl_div(y, mu)) if is_plain else np.nan
    result.scale = scale
    return result

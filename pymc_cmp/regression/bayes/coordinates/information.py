"""The likelihood's information on each row's predictors, and how the dispersion scales it."""

import numpy as np

from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family

# The step in phi over which the information is differenced.
_STEP = 0.05


def observed_information(
    design: TrainingDesign, family: Family, at: RowParameters
) -> dict[tuple[str, str], np.ndarray]:
    """Return W: minus each row's weighted second derivative, for each pair of predictors."""
    second = family.log_pmf(design.response, at, True, design.log_factorial).second
    return {pair: -values * design.weights for pair, values in second.items()}


def dispersion_power(design: TrainingDesign, family: Family, at: RowParameters) -> float:
    """Return κ, such that a typical row's information on mu is proportional to exp(κ phi).

    The mean is held as phi moves, so in the canonical form log(lam) moves with nu.
    """
    if "phi" not in at:
        return 0.0
    moved = {"phi": at["phi"] + _STEP}
    if family.is_canonical:
        moved["mu"] = at["mu"] * np.exp(_STEP)
    before = observed_information(design, family, at)["mu", "mu"]
    after = observed_information(design, family, at | moved)["mu", "mu"]
    usable = (before > 0) & (after > 0)
    if not usable.any():
        return 0.0
    powers = np.log(after[usable] / before[usable]) / _STEP
    return float(np.median(powers).clip(-1, 1))

"""Recognise an offset that should have been logged.

The test compares rough Poisson fits with the offset as it was given, with its log, and without it.
"""

import re
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_cmp.problems import OffsetWarning
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import pearson_scale
from pymc_cmp.regression.likelihood.specification import Specification
from pymc_cmp.regression.optimize.optimizer import rough_poisson

# An `offset(` in a formula that does not go on with `log` or `np.log`.
_UNLOGGED = re.compile(r"\boffset\((?!\s*(\w+\.)?log)")
# The log of an offset must fit better than the offset by this likelihood ratio, after allowing for
# overdispersion. By chance, a right offset would lose by this much less than once in 100,000.
_DECISIVE = 20.0


def unlogged(spec: Specification) -> OffsetWarning | None:
    """Warn if the counts are proportional to an offset itself, as to a time that was not logged."""
    design = spec.design
    suspects = [design.table.extras.get("offset")]  # From the argument offset=.
    if _UNLOGGED.search(spec.designer.formulas.texts["mu"]):
        suspects.append(design.predictors["mu"].offset - design.table.offset)  # From the formula.
    for offset in suspects:
        if offset is None:
            continue
        could_be_a_size = 0 <= offset.min() < offset.max()
        if could_be_a_size and _log_fits_better(design, offset):
            return OffsetWarning(
                f"The offset, from {offset.min():.3g} to {offset.max():.3g}, is added to the log "
                "of the mean, but its own log fits the counts far better. If it is a time or a "
                "size, pass it as exposure= instead."
            )
    return None


def _log_fits_better(design: TrainingDesign, suspect: np.ndarray) -> bool:
    """Tell whether a ``suspect`` part of the mean's offset fits decisively better as its log."""
    predictor = design.predictors["mu"]
    as_given = predictor.offset
    without = as_given - suspect
    stand_in_for_zero = suspect[suspect > 0].min() / 10
    as_log = without + np.log(np.maximum(suspect, stand_in_for_zero))

    # This cheap comparison clears most offsets.
    if _intercept_only_likelihood(design, as_given) >= _intercept_only_likelihood(design, as_log):
        return False

    def poisson_fit(offset: np.ndarray) -> tuple[np.ndarray, float]:
        with np.errstate(all="ignore"):
            return rough_poisson(design.replacing("mu", replace(predictor, offset=offset)))

    _, given_likelihood = poisson_fit(as_given)
    log_means, log_likelihood = poisson_fit(as_log)
    _, without_likelihood = poisson_fit(without)
    # The log must also beat having no such offset at all. A NaN clears the suspect.
    if not log_likelihood > without_likelihood:
        return False
    ratio = 2 * (log_likelihood - given_likelihood)
    threshold = _DECISIVE * pearson_scale(design, np.exp(log_means))
    return not ratio < threshold  # A ratio of NaN counts too: the offset as given has overflowed.


def _intercept_only_likelihood(design: TrainingDesign, offset: np.ndarray) -> float:
    """Return the Poisson log-likelihood of an offset and its best intercept, less a constant.

    That intercept makes the means add up to the counts. So each mean is the total count times its
    share of exp(offset), and only the sum of y log(share) depends on the offset.
    """
    log_shares = offset - special.logsumexp(offset, b=design.weights)
    return (design.weights * design.response) @ log_shares

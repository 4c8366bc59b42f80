"""Recognise an offset that does not do what was meant."""

import re
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_cmp.problems import OffsetWarning
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import pearson_scale
from pymc_cmp.regression.likelihood.specification import Specification
from pymc_cmp.regression.optimize.optimizer import rough_poisson

_UNLOGGED = re.compile(r"\boffset\((?!\s*(\w+\.)?log)")
# The log of an offset must fit better than the offset by this likelihood ratio, after allowing for
# overdispersion. By chance, a right offset would lose by this much less than once in 100,000.
_DECISIVE = 20.0


def unlogged(spec: Specification) -> OffsetWarning | None:
    """Warn if the counts are proportional to an offset itself, as to a time that was not logged."""
    design = spec.design
    suspects = [design.table.extras.get("offset")]
    if _UNLOGGED.search(spec.designer.formulas.texts["mu"]):
        suspects.append(design.predictors["mu"].offset - design.table.offset)
    for offset in suspects:
        if offset is not None and 0 <= offset.min() < offset.max() and _wants_log(design, offset):
            return OffsetWarning(
                f"The offset, from {offset.min():.3g} to {offset.max():.3g}, is added to the log "
                "of the mean, but its own log fits the counts far better. If it is a time or a "
                "size, pass it as exposure= instead."
            )
    return None


def _wants_log(design: TrainingDesign, offset: np.ndarray) -> bool:
    mean, totals = design.predictors["mu"], design.weights * design.response
    without = mean.offset - offset
    logged = without + np.log(np.maximum(offset, offset[offset > 0].min() / 10))
    # With an intercept alone the likelihoods have a closed form, which clears most offsets.
    given, rival = (
        totals @ (o - special.logsumexp(o, b=design.weights)) for o in (mean.offset, logged)
    )
    if given >= rival:
        return False
    with np.errstate(all="ignore"):
        (_, given), (eta, rival), (_, neither) = (
            rough_poisson(design.replacing("mu", replace(mean, offset=o)))
            for o in (mean.offset, logged, without)
        )
    return rival > neither and not 2 * (rival - given) < _DECISIVE * pearson_scale(
        design, np.exp(eta)
    )

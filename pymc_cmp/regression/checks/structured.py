"""Warnings on fields: one that drifts without limit, and one that copies the counts."""

import numpy as np

from pymc_cmp.problems import BoundaryWarning, FitWarning
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.optimize import Maximum

# A field copies the counts if it leaves less than this share of their variance in the residuals.
_LEFT = 0.25
# It is confounded with the dispersion if its parameters explain this share of that one's variance.
_EXPLAINED = 0.9


def unbounded_field(design: TrainingDesign, found: Maximum) -> FitWarning | None:
    """Warn of a field that has become a random walk, which has no level and no variance."""
    for key, term in design.structured.items():
        if term.is_drifting(design.theta(found.params)[key]):
            return BoundaryWarning(
                f"The effects of {key} drift without returning to a level, so its sd, its "
                f"{term.hyperparameters[1].variable}, the intercept and typical means are not "
                "determined. Fitted means, forecasts and other coefficients hold. Add a trend, or "
                "use sample()."
            )
    return None


@np.errstate(all="ignore")
def field_or_dispersion(
    design: TrainingDesign, family: Family, found: Maximum
) -> FitWarning | None:
    """Warn where the data cannot tell the two apart, and Laplace's maximum may be a false one."""
    fields = [key for key, term in design.structured.items() if not term.is_smooth]
    if not (fields and (phi := design.predictors.get("phi")) and phi.columns):
        return None
    moments = family.moments(design.at(found.estimates))
    left = np.average(
        (design.response - moments.mean) ** 2 / moments.variance, weights=design.weights
    )
    own = phi.matrix.mean(axis=0) @ found.root[design.layout.slices["phi"]]
    theirs = np.nan_to_num(np.vstack([found.root[design.layout.theta[key]] for key in fields]))
    explained = np.linalg.pinv(theirs) @ theirs @ own
    if not (left < _LEFT or explained @ explained > _EXPLAINED * (own @ own)):
        return None
    copies = ", and it all but copies the counts: this maximum may be a false one" * bool(
        left < _LEFT
    )
    return FitWarning(
        f"The data cannot tell {' or '.join(fields)} from the dispersion{copies}. Read neither's "
        "estimate by itself. Use family='Poisson', which leaves all the spread to the field, or "
        "drop the field."
    )

"""Warnings on fields: one that drifts without limit, and one that copies the counts."""

import numpy as np

from pymc_cmp.problems import BoundaryWarning, FitWarning
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.optimize import Maximum

# A field copies the counts if it leaves less than this share of their variance in the residuals.
_LEAST_SHARE_LEFT = 0.25
# A field is confounded with the dispersion if its parameters explain this share of the variance of
# the dispersion's estimate.
_MOST_SHARE_EXPLAINED = 0.9


def unbounded_field(design: TrainingDesign, maximum: Maximum) -> FitWarning | None:
    """Warn of a field that has become a random walk, which has no level and no variance.

    Such a field's hyperparameters are its sd and then a ``rho`` or a ``range``.
    """
    for key, term in design.structured.items():
        if term.is_drifting(design.theta(maximum.params)[key]):
            return BoundaryWarning(
                f"The effects of {key} drift without returning to a level, so its sd, its "
                f"{term.hyperparameters[1].variable}, the intercept and typical means are not "
                "determined. Fitted means, forecasts and other coefficients hold. Add a trend, or "
                "use sample()."
            )
    return None


@np.errstate(all="ignore")
def field_or_dispersion(
    design: TrainingDesign, family: Family, maximum: Maximum
) -> FitWarning | None:
    """Warn if the data cannot tell a field from the dispersion.

    The maximum of Laplace's approximation may then be a false one.
    """
    fields = [key for key, term in design.structured.items() if not term.is_smooth]
    dispersion = design.predictors.get("phi")
    if not fields or dispersion is None or not dispersion.columns:
        return None

    moments = family.moments(design.at(maximum.estimates))
    pearson_squares = (design.response - moments.mean) ** 2 / moments.variance
    copies_counts = np.average(pearson_squares, weights=design.weights) < _LEAST_SHARE_LEFT
    if not (copies_counts or _explain_dispersion(design, maximum, fields)):
        return None

    copying = ""
    if copies_counts:
        copying = ", and it all but copies the counts: this maximum may be a false one"
    return FitWarning(
        f"The data cannot tell {' or '.join(fields)} from the dispersion{copying}. Read neither's "
        "estimate by itself. Use family='Poisson', which leaves all the spread to the field, or "
        "drop the field."
    )


def _explain_dispersion(design: TrainingDesign, maximum: Maximum, fields: list[str]) -> bool:
    """Tell whether the estimates of some fields' parameters all but decide the average phi.

    Each estimate's error is its row of ``maximum.root`` times standard normals. So projecting one
    row onto others regresses that estimate on theirs.
    """
    layout = design.layout
    phi_row = design.predictors["phi"].matrix.mean(axis=0) @ maximum.root[layout.slices["phi"]]
    field_rows = np.nan_to_num(np.vstack([maximum.root[layout.theta[key]] for key in fields]))
    projection = np.linalg.pinv(field_rows) @ field_rows @ phi_row
    return projection @ projection > _MOST_SHARE_EXPLAINED * (phi_row @ phi_row)

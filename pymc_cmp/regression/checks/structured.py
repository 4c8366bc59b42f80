"""Warnings on smooths and fields: a basis that is too small, a field that copies the counts."""

import numpy as np
from scipy import special

from pymc_cmp.problems import BoundaryWarning, FitWarning
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum

# A basis is tested once this share of it is in use, and is too small at this p-value.
_USED, _SIGNIFICANT = 0.6, 0.001
# A field copies the counts if it leaves less than this share of their variance in the residuals.
_LEFT = 0.25
# It is confounded with the dispersion if its parameters explain this share of that one's variance.
_EXPLAINED = 0.9
# A range is as good as infinite at this multiple of the data's extent.
_BEYOND = 100


def small_bases(spec: Specification, found: Maximum) -> list[FitWarning]:
    """Take a score test of each smooth against a basis of twice its k."""
    design, problems = spec.design, []
    if not design.smooths:
        return []
    rows = spec.family.log_pmf(
        design.response, design.at(found.estimates), True, design.log_factorial
    )
    for key, term in design.smooths.items():
        name, scales = term.predictor, term.whole_factor(design.theta(found.params)[key])
        weights = np.abs(rows.second[name, name]) * design.weights
        if (1 - 1 / (1 + weights @ term.matrix**2 * scales**2)).mean() < _USED:
            continue
        side, table = spec.designer.formulas.smooth(name, term.factor), design.table
        x, by = side.covariates(table.frame, table.index)
        multiple = by if isinstance(by, np.ndarray) else term.matrix.any(axis=1)
        root = np.sqrt(weights.clip(1e-300))[:, None]
        have = [x.matrix for x in design.smooths.values() if x.predictor == name]
        basis = np.linalg.qr(root * np.hstack([design.predictors[name].matrix, *have]))[0]
        richer = root * multiple[:, None] * side.richer(x)
        richer /= np.linalg.norm(richer, axis=0).clip(1e-300)
        axes, sizes, _ = np.linalg.svd(richer - basis @ (basis.T @ richer), full_matrices=False)
        scores = (rows.first[name] * design.weights / root[:, 0]) @ axes[:, sizes > 1e-6]
        # Counts that vary more than the family allows would otherwise fail every basis.
        spread = max(design.weights @ rows.first[name] ** 2 / weights.sum(), 1)
        if (
            len(scores)
            and (p := special.chdtrc(len(scores), scores @ scores / spread)) < _SIGNIFICANT
        ):
            problems.append(
                FitWarning(
                    f"The basis of {key} is too small: the residuals follow functions that it "
                    f"lacks (p = {p:.1g}). Double its k, or add a series or a field if they are "
                    "only correlated."
                )
            )
    return problems


def unbounded_field(design: TrainingDesign, found: Maximum) -> FitWarning | None:
    """Warn of a field that has become a random walk, which has no level and no variance."""
    for key, term in design.structured.items():
        values = term.natural(design.theta(found.params)[key])
        for variable, label, ends in term.hyperparameters:
            reach = values[label]
            if variable == "rho":
                reach, ends = 1 / (1 - reach + 1e-16), (len(term.levels),)
            if ends and values["sd"] and reach > _BEYOND * ends[-1]:
                return BoundaryWarning(
                    f"The effects of {key} drift without returning to a level, so its sd, its "
                    f"{variable}, the intercept and typical means are not determined. Fitted means "
                    "and other coefficients hold. Add a trend, or use sample()."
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

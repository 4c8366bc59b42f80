"""Choose the family of a model that names none.

The default is CMPmu, the paper's form, wherever its coefficients describe the mean and its
intervals can be trusted. That takes a model with fixed effects alone and no offset, whose fit is
clear of CMPmu's edge and has a mu within 5% of the mean. Any other model gets CMPmean.
"""

from typing import NamedTuple

import numpy as np

from pymc_cmp.distributions.edge import is_clear_of_edge
from pymc_cmp.problems import FamilyChoiceWarning
from pymc_cmp.regression.design import Designer
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.likelihood import separation
from pymc_cmp.regression.likelihood.arguments import FALLBACK, PREFERRED
from pymc_cmp.regression.likelihood.specification import Specification
from pymc_cmp.regression.optimize.maximum import Maximum
from pymc_cmp.regression.optimize.search import maximize


class Choice(NamedTuple):
    """A model's family, and how it came to have it.

    Attributes
    ----------
    spec : Specification
        The model's design under that family.
    reason : str
        Why the default chose the family, worded to follow "as". Empty if the user named it.
    is_switch : bool
        Whether the family is CMPmean although CMPmu has a maximum. Earlier releases chose
        CMPmu for such a model, so the user is warned.
    maximum : Maximum, optional
        The fit of CMPmu that vouched for it, which ``fit()`` need not find again.
    """

    spec: Specification
    reason: str = ""
    is_switch: bool = False
    maximum: Maximum | None = None

    def __str__(self) -> str:
        return f"{self.spec.family.name} by default, as {self.reason}"

    def notice(self) -> FamilyChoiceWarning:
        """Return the warning that an earlier release chose another family."""
        return FamilyChoiceWarning(
            f"The family is {self}. Its mu is the exact mean. Earlier releases chose {PREFERRED} "
            f"here: pass family={PREFERRED!r} for their numbers, or family={FALLBACK!r} for these "
            "without the warning."
        )


def choose(designer: Designer, before: Choice | None = None) -> Choice:
    """Choose between CMPmu and CMPmean.

    Parameters
    ----------
    designer : Designer
        The model's formulas and rows.
    before : Choice, optional
        Given if the model updates one for which the default chose CMPmean. This one keeps that
        family, so that the two can be compared.
    """
    preferred = Specification(designer, FAMILIES[PREFERRED])
    fallback = Specification(designer, FAMILIES[FALLBACK])
    if preferred.design.latent or not preferred.is_plain:
        return Choice(fallback, f"the model has {_extension(preferred)}")

    reason = _reason_without_fitting(designer, is_update=before is not None)
    # After a switch CMPmu is still fitted, to learn whether this model is a switch too.
    if before is not None and not before.is_switch:
        return Choice(fallback, reason)

    maximum = _interior_maximum(preferred)
    if maximum is None:
        return Choice(fallback, reason or f"{PREFERRED} has no maximum inside its parameter space")

    reason = reason or _objection(preferred, maximum)
    if reason:
        return Choice(fallback, reason, is_switch=True)
    reason = "it is clear of its edge and mu is within 5% of the mean"
    return Choice(preferred, reason, maximum=maximum)


def _extension(spec: Specification) -> str:
    """Name the chief thing that a model has beyond fixed effects."""
    if spec.design.groups:
        return "group effects"
    if spec.design.random:
        return "a smooth or a field"
    if spec.design.absorbed:
        return "absorbed factors"
    return "zeros or bounds"


def _reason_without_fitting(designer: Designer, is_update: bool) -> str:
    """Return a reason for CMPmean that needs no fit, or else an empty text.

    An offset promises that the mean is in proportion to it, which holds only if mu is the mean.
    """
    if "exposure" in designer.sources:
        return "the model has an exposure"
    if "offset" in designer.sources or designer.formulas.terms["mu"].offsets:
        return "the model has an offset"
    if is_update:
        return "it was for the model that this one updates"
    return ""


def _interior_maximum(spec: Specification) -> Maximum | None:
    """Return the maximum of the likelihood, if every parameter is finite there."""
    if separation.find(spec.design):
        return None
    maximum = maximize(spec.design, spec.family)
    return maximum if maximum.status == "converged" else None


def _objection(spec: Specification, maximum: Maximum) -> str:
    """Return the reason why a fit of CMPmu will not do, or else an empty text."""
    design = spec.design
    at = design.at(maximum.params)
    n_far = np.count_nonzero(spec.family.is_far_from_mean(at))
    if n_far:
        return f"{PREFERRED}'s mu is over 5% from the mean in {n_far} of {design.table.size} rows"

    # How far each row's predictors move along each axis of the estimates' covariance.
    axes = design.layout.split(maximum.root.T)
    mu_moves = design.predictors["mu"].matrix @ axes["mu"].T
    phi_moves = design.predictors["phi"].matrix @ axes["phi"].T
    if not is_clear_of_edge(at["mu"], at["phi"], mu_moves, phi_moves):
        return f"the fit of {PREFERRED} is within a few standard errors of its edge"
    return ""

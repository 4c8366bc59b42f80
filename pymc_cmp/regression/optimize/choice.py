"""The family of a model that names none: CMPmu where its coefficients describe the mean."""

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
    """A model's family.

    Attributes
    ----------
    spec : Specification
    reason : str
        Why the default chose it, to follow "as"; empty if the user named it.
    is_switch : bool
        Whether it is CMPmean where CMPmu has a maximum, and so was the default of format 2.
    maximum : Maximum, optional
        The fit that vouched for it.
    """

    spec: Specification
    reason: str = ""
    is_switch: bool = False
    maximum: Maximum | None = None

    def __str__(self) -> str:
        return f"{self.spec.family.name} by default, as {self.reason}"

    def notice(self) -> FamilyChoiceWarning:
        """Return the warning for a switch."""
        return FamilyChoiceWarning(
            f"The family is {self}. Its mu is the exact mean. Earlier releases chose {PREFERRED} "
            f"here: pass family={PREFERRED!r} for their numbers, or family={FALLBACK!r} for these "
            "without the warning."
        )


def choose(designer: Designer, before: Choice | None = None) -> Choice:
    """Apply the default; ``before`` is the choice of CMPmean by a model that this one updates."""
    spec, fallback = (Specification(designer, FAMILIES[name]) for name in (PREFERRED, FALLBACK))
    if spec.design.latent or not spec.is_plain:
        has = "absorbed factors" if spec.design.absorbed else "zeros or bounds"
        has = "a smooth or a field" if spec.design.random else has
        has = "group effects" if spec.design.groups else has
        return Choice(fallback, f"the model has {has}")
    reason = "it was for the model that this one updates" if before else ""
    if "exposure" in designer.sources:
        reason = "the model has an exposure"
    elif "offset" in designer.sources or designer.formulas.terms["mu"].offsets:
        reason = "the model has an offset"
    if before and not before.is_switch:
        return Choice(fallback, reason)
    if (maximum := _interior_maximum(spec)) is None:
        return Choice(fallback, reason or f"{PREFERRED} has no maximum inside its parameter space")
    if reason := reason or _objection(spec, maximum):
        return Choice(fallback, reason, is_switch=True)
    return Choice(spec, "it is clear of its edge and mu is within 5% of the mean", maximum=maximum)


def _interior_maximum(spec: Specification) -> Maximum | None:
    if separation.find(spec.design):
        return None
    found = maximize(spec.design, spec.family)
    return found if found.status == "converged" else None


def _objection(spec: Specification, maximum: Maximum) -> str:
    """Say why a fit of CMPmu will not do; empty if it will."""
    design = spec.design
    at, roots = design.at(maximum.params), design.layout.split(maximum.root.T)
    if far := np.count_nonzero(spec.family.is_far_from_mean(at)):
        return f"{PREFERRED}'s mu is over 5% from the mean in {far} of {design.table.size} rows"
    changes = (design.predictors[name].matrix @ roots[name].T for name in ("mu", "phi"))
    if not is_clear_of_edge(at["mu"], at["phi"], *changes):
        return f"the fit of {PREFERRED} is within a few standard errors of its edge"
    return ""

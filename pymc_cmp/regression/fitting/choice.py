"""The family of a model that names none."""

from typing import NamedTuple

from pymc_cmp.problems import FamilyChoiceWarning
from pymc_cmp.regression.design import Designer
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.fitting import diagnostics
from pymc_cmp.regression.fitting.arguments import FALLBACK, PREFERRED
from pymc_cmp.regression.fitting.maximum import Maximum
from pymc_cmp.regression.fitting.search import maximize
from pymc_cmp.regression.fitting.specification import Specification


class Choice(NamedTuple):
    """A specification, with the fit that vouched for it or the warning that explains it."""

    spec: Specification
    maximum: Maximum | None = None
    notice: FamilyChoiceWarning | None = None


def choose(designer: Designer) -> Choice:
    """Keep the preferred family if it has a maximum inside its space, and otherwise fall back."""
    spec = Specification(designer, FAMILIES[PREFERRED])
    if diagnostics.extreme_group(spec.design, spec.family) is None:
        maximum = maximize(spec.design, spec.family)
        if maximum.status == "converged":
            return Choice(spec, maximum)
    notice = FamilyChoiceWarning(
        f"{PREFERRED} has no maximum inside its parameter space on these counts, so the model "
        f"uses {FALLBACK}, whose mu is the exact mean. Pass family={FALLBACK!r} to choose it "
        "without this warning."
    )
    return Choice(Specification(designer, FAMILIES[FALLBACK]), notice=notice)

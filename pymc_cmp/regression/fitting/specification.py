"""Formulas, data and a family: all that defines a likelihood."""

from typing import Any

from pymc_cmp._messages import listing
from pymc_cmp._storage import State
from pymc_cmp.regression.design import Design, Designer, Table, TrainingDesign
from pymc_cmp.regression.design.formula import has_group_effect
from pymc_cmp.regression.families import FAMILIES, Family
from pymc_cmp.regression.fitting import diagnostics
from pymc_cmp.regression.fitting.maximum import Maximum
from pymc_cmp.regression.fitting.search import maximize

# The family of a model that names none, and the one it takes where the first will not do.
PREFERRED, FALLBACK = "CMPmu", "CMPmean"


class Specification:
    """A designer's rows under one family.

    Attributes
    ----------
    designer : Designer
    family : Family
    design : TrainingDesign
        The training rows, with the predictors that the family reads.
    """

    def __init__(self, designer: Designer, family: Family) -> None:
        self.designer, self.family = designer, family
        self.design = designer.training.keeping(family.labels)

    @classmethod
    def read(
        cls,
        formula: str,
        data: Any,
        dispersion: str,
        family: Any,
        *,
        missing: str = "drop",
        collinear: str = "raise",
        before: Designer | None = None,
        **given: Any,
    ) -> "Specification":
        """Read and check the arguments of ``CMPRegression``; see `Designer.read` for the rest."""
        name = getattr(family, "__name__", family)  # The distribution itself will do.
        if name is not None and (not isinstance(name, str) or name not in FAMILIES):
            raise ValueError(
                f"family must be one of {listing(FAMILIES)}, not {name!r}. The Poisson and "
                "quasi-Poisson fits come from the method baseline()."
            )
        _check_formulas(formula, dispersion)
        options = {"missing": missing, "collinear": collinear}
        designer = Designer.read({"mu": formula, "phi": dispersion}, data, options, given, before)
        spec = cls(designer, FAMILIES[name or PREFERRED])
        diagnostics.check_design(spec.design)
        return spec

    def state(self) -> State:
        """Return the formulas' text, the options and the columns."""
        return self.designer.state() | {"family": self.family.name}

    @classmethod
    def from_state(cls, state: State) -> "Specification":
        """Build it again."""
        return cls(Designer.from_state(state), FAMILIES[state["family"]])

    def rows(self, new_data: Any = None, *, offset: Any = None, exposure: Any = None) -> Design:
        """Return the design of ``new_data``, or the training design if there is none."""
        if new_data is not None:
            return self.on(self.designer.read_new(new_data, offset=offset, exposure=exposure))
        if offset is not None or exposure is not None:
            raise ValueError("offset= and exposure= describe new rows: pass new_data as well.")
        return self.design

    def on(self, table: Table) -> Design:
        """Return the design of new rows that have been read."""
        return self.designer.new(table).keeping(self.family.labels)


def estimate(design: TrainingDesign, family: Family) -> Maximum:
    """Maximise the likelihood, or raise a ``ValueError`` if the counts cannot be fitted."""
    diagnostics.check_design(design)
    if group := diagnostics.zero_group(design):
        raise ValueError(group)
    return maximize(design, family)


def _check_formulas(formula: str, dispersion: str) -> None:
    for name, text in [("formula", formula), ("dispersion", dispersion)]:
        if not isinstance(text, str):
            raise TypeError(
                f"{name} must be a string, not {type(text).__name__}, as in "
                "CMPRegression('y ~ x', data, dispersion='~ 1')."
            )
    if has_group_effect(formula) or has_group_effect(dispersion):
        terms = dispersion.split("~")[-1].strip()
        spec = repr(formula) if terms == "1" else f"bmb.Formula({formula!r}, {f'phi ~ {terms}'!r})"
        raise ValueError(
            "Group effects such as (1|g) need Bambi:\n"
            "    import bambi as bmb\n"
            "    from pymc_cmp.bambi import family\n"
            f"    bmb.Model({spec}, data, family=family({FALLBACK!r})).fit()"
        )

"""Formulas, data and a family: all that defines a likelihood."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from pymc_cmp._messages import check_positive_integer
from pymc_cmp._storage import State
from pymc_cmp.problems import OffsetWarning
from pymc_cmp.regression.data import Table
from pymc_cmp.regression.design import Design, Designer, TrainingDesign, panel
from pymc_cmp.regression.design.overlaps import Overlap
from pymc_cmp.regression.families import FAMILIES, Family, wrap
from pymc_cmp.regression.formula.bars import split_bars
from pymc_cmp.regression.likelihood import arguments, identifiability
from pymc_cmp.regression.likelihood.arguments import FALLBACK, PREFERRED
from pymc_cmp.regression.terms import GroupView


class Specification:
    """A designer's rows under one family.

    Attributes
    ----------
    designer : Designer
    family : Family
        With the designer's zeros and bounds.
    design : TrainingDesign
        The training rows, with the predictors that the family reads.
    """

    def __init__(
        self, designer: Designer, family: Family, nodes: int = 1, reml: bool = False
    ) -> None:
        self.designer, self.family = designer, wrap(family, designer.training)
        self.design = designer.training.keeping(self.family.labels)
        if nodes > 1 or reml:
            self.design = replace(self.design, nodes=nodes, reml=reml)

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
        absorb: Any = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        truncated: Any = None,
        censored: Any = None,
        survey_weights: Any = None,
        before: Designer | None = None,
        **given: Any,
    ) -> "Specification":
        """Read and check the arguments of ``CMPRegression``; see `Designer.read` for the rest."""
        texts, zeros = arguments.formulas(
            formula, dispersion, zero_inflation=zero_inflation, hurdle=hurdle
        )
        bounds = arguments.bounds(truncated=truncated, censored=censored)
        absorb = arguments.absorbed(absorb)
        is_plain = not (
            zeros or bounds or absorb or any(split_bars(text)[1] for text in texts.values())
        )
        core = FAMILIES[arguments.family_name(family) or (PREFERRED if is_plain else FALLBACK)]
        options = {"missing": missing, "collinear": collinear, "zeros": zeros, "absorb": absorb}
        if survey_weights is not None:
            if given.get("weights") is not None:
                raise ValueError(
                    "weights= and survey_weights= cannot be combined. Repeat each row by its "
                    "frequency, and pass only survey_weights=."
                )
            given["weights"] = survey_weights
            options["is_survey"] = True
        spec = cls(Designer.read(texts, data, options, given | bounds, before), core)
        for term in spec.design.by_level.values():
            spec.design.require_likelihood(
                f"The variance of {term}",
                "Drop that term. For rows that were sampled together, use fit(cov_type='cluster').",
            )
        phi = spec.designer.training.predictors["phi"]
        on_phi = any(term.predictor == "phi" for term in spec.designer.training.latent.values())
        if "phi" not in core.labels and (not phi.is_shared or phi.offset.any() or on_phi):
            raise ValueError(
                f"family={core.name!r} has no dispersion. Drop dispersion={dispersion!r}, or use "
                f"family={FALLBACK!r}."
            )
        if core.has_edge and spec.design.table.uninformative and data is not None:
            raise ValueError(
                f"Under {core.name} a level with only zeros cannot be dropped, as its likelihood "
                f"need not tend to 1 with mu. Use family={FALLBACK!r}, or drop such levels first."
            )
        if data is None:
            panel.still_dropped(spec.designer.formulas, spec.design, core.has_edge)
        identifiability.check_design(spec.design, spec.family)
        return spec

    @classmethod
    def of_design(cls, design: TrainingDesign, family: Family) -> "Specification":
        """Return one without a designer: enough to fit a replicate, but not to predict."""
        spec = cls.__new__(cls)
        spec.design = design
        spec.family = family
        return spec

    def integrated_by(self, quadrature: int, reml: bool) -> "Specification":
        """Check those two options of ``fit``, and return the likelihood that they ask for."""
        check_positive_integer(quadrature, "quadrature")
        if quadrature > 1 and not self.design.random:
            raise ValueError("quadrature= is for group effects, and this model has none.")
        if quadrature > 1 and reml:
            raise ValueError(
                "REML integrates over the coefficients, which tie all the groups together, so it "
                "cannot use quadrature. Leave out quadrature= or reml=."
            )
        if reml and not self.design.has_weight_for_reml:
            raise ValueError(
                f"The weights add up to only {self.design.nobs:.3g} observations, and REML spends "
                "one on each coefficient. Scale them so that a whole observation weighs 1."
            )
        if quadrature == 1 and not reml:
            return self
        return Specification(self.designer, self.family, quadrature, bool(reml))

    @property
    def is_plain(self) -> bool:
        """Whether it has no zeros, bounds or random effects."""
        return self.family is self.family.core and not self.design.random

    @property
    def overlaps(self) -> list[Overlap]:
        """The sets of curves that can stand in for one another, in the family's predictors."""
        return [x for x in self.designer.overlaps if x.predictor in self.design.predictors]

    @property
    def unidentified(self) -> set[str]:
        """Name the curves, terms and coefficients that share a line with the levels of a smooth."""
        return {
            self.design.term_label(overlap.predictor, name)
            for overlap in self.overlaps
            if overlap.by_level
            for name in (*overlap.curves, *overlap.terms, *overlap.columns)
        }

    def state(self) -> State:
        """Return the formulas' text, the options and the columns."""
        return self.designer.state() | {"family": self.family.name}

    @classmethod
    def from_state(cls, state: State) -> "Specification":
        """Build it again."""
        return cls(Designer.from_state(state), FAMILIES[state["family"]])

    def rows(
        self,
        new_data: Any = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
        **given: Any,
    ) -> Design:
        """Return the design of ``new_data``, or the training design if there is none."""
        if groups not in get_args(GroupView):
            raise ValueError(f"groups must be 'fitted', 'typical' or 'new', not {groups!r}.")
        if unseen not in ("raise", "average"):
            raise ValueError(f"unseen must be 'raise' or 'average', not {unseen!r}.")
        if new_data is not None:
            return self.on(self.designer.read_new(new_data, groups, **given), groups, unseen)
        if any(value is not None for value in given.values()):
            raise ValueError("offset= and exposure= describe new rows: pass new_data as well.")
        for term in self.design.absorbed.values() if groups == "new" else ():
            term.refuse_new(term.factor)
        return self.design if groups == "fitted" else replace(self.design, view=groups)

    def on(self, table: Table, groups: GroupView = "fitted", unseen: str = "raise") -> Design:
        """Return the design of new rows that have been read."""
        design = self.designer.new(table, groups, averages_unseen=unseen == "average")
        return design.keeping(self.family.labels)


def misplaced_offset(spec: Specification) -> OffsetWarning | None:
    """Warn of an offset under a family whose predictor is not the log of the mean."""
    if not (spec.family.is_canonical and np.ptp(spec.design.predictors["mu"].offset)):
        return None
    return OffsetWarning(
        "Under CMP an exposure or offset multiplies lam, not the mean, which grows about as "
        "lam ** (1 / nu). For counts in proportion to the exposure, use family='CMPmean'."
    )

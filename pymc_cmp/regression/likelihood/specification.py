"""Formulas, data and a family: all that defines a likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp._messages import check_positive_integer
from pymc_cmp._storage import State
from pymc_cmp._typing import Data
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

    Parameters
    ----------
    designer : Designer
    family : Family
        The distribution of the counts, without zeros or bounds.
    nodes : int
        The quadrature's nodes along each effect; 1 for Laplace's approximation.
    reml : bool
        Whether the likelihood is the restricted one.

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
        self.designer = designer
        self.family = wrap(family, designer.training)
        self.design = designer.training.keeping(self.family.labels)
        if nodes > 1 or reml:
            self.design = replace(self.design, nodes=nodes, reml=reml)

    @classmethod
    def read(
        cls,
        formula: str,
        data: Data | None,
        dispersion: str,
        family: str | type | None,
        *,
        missing: str = "drop",
        collinear: str = "raise",
        absorb: str | Sequence[str] | None = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        truncated: Sequence[float | str | None] | None = None,
        censored: Sequence[float | str | None] | None = None,
        survey_weights: str | ArrayLike | None = None,
        before: Designer | None = None,
        **given: Any,
    ) -> "Specification":
        """Read and check the arguments of ``CMPRegression``, which describes them.

        ``given`` has the arguments with a value for each row: the weights, offset and exposure.
        With the designer of an earlier model as ``before``, and no data, its rows are read again.
        """
        texts, zeros = arguments.formulas(
            formula, dispersion, zero_inflation=zero_inflation, hurdle=hurdle
        )
        bounds = arguments.bounds(truncated=truncated, censored=censored)
        absorbed = arguments.absorbed(absorb)
        is_plain = not (zeros or bounds or absorbed or _has_bars(texts))
        default_family = PREFERRED if is_plain else FALLBACK
        core = FAMILIES[arguments.family_name(family) or default_family]

        options: dict[str, Any] = {
            "missing": missing,
            "collinear": collinear,
            "zeros": zeros,
            "absorb": absorbed,
        }
        if survey_weights is not None:
            if given.get("weights") is not None:
                raise ValueError(
                    "weights= and survey_weights= cannot be combined. Repeat each row by its "
                    "frequency, and pass only survey_weights=."
                )
            given["weights"] = survey_weights
            options["is_survey"] = True
        spec = cls(Designer.read(texts, data, options, given | bounds, before), core)

        # `require_likelihood` raises only under a survey's weights.
        for term in spec.design.by_level.values():
            spec.design.require_likelihood(
                f"The variance of {term}",
                "Drop that term. For rows that were sampled together, use fit(cov_type='cluster').",
            )
        if "phi" not in core.labels and _models_dispersion(spec.designer.training):
            raise ValueError(
                f"family={core.name!r} has no dispersion. Drop dispersion={dispersion!r}, or use "
                f"family={FALLBACK!r}."
            )
        # An update inherits the rows of the earlier model, which may have dropped the levels that
        # `design.panel` calls uninformative.
        if data is None:
            panel.warn_of_dropped_levels(spec.designer.formulas, spec.design, core.has_edge)
        elif core.has_edge and spec.design.table.uninformative:
            raise ValueError(
                f"Under {core.name} a level with only zeros cannot be dropped, as its likelihood "
                f"need not tend to 1 with mu. Use family={FALLBACK!r}, or drop such levels first."
            )
        identifiability.check_design(spec.design, spec.family)
        return spec

    @classmethod
    def of_design(cls, design: TrainingDesign, family: Family) -> "Specification":
        """Return a specification with no designer, which can fit a replicate but not predict."""
        spec = cls.__new__(cls)
        spec.design = design
        spec.family = family
        return spec

    def integrated_by(self, quadrature: int, reml: bool) -> "Specification":
        """Return the specification that these options of ``fit`` ask for, after checking them."""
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
        """Whether the model has no zeros, bounds or random effects."""
        return self.family is self.family.core and not self.design.random

    @property
    def overlaps(self) -> list[Overlap]:
        """The sets of curves that can stand in for one another, in the family's predictors."""
        predictors = self.design.predictors
        return [overlap for overlap in self.designer.overlaps if overlap.predictor in predictors]

    @property
    def unidentified(self) -> set[str]:
        """The curves, terms and coefficients that share a line with a smooth's levels.

        `design.overlaps` says how that comes about.
        """
        return {
            self.design.term_label(overlap.predictor, name)
            for overlap in self.overlaps
            if overlap.by_level
            for name in (*overlap.curves, *overlap.terms, *overlap.columns)
        }

    def state(self) -> State:
        """Return what is stored: the formulas' text, the options, the columns and the family."""
        return self.designer.state() | {"family": self.family.name}

    @classmethod
    def from_state(cls, state: State) -> "Specification":
        """Build a specification again from its `state`."""
        return cls(Designer.from_state(state), FAMILIES[state["family"]])

    def rows(
        self,
        new_data: Data | None = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
        **given: Any,
    ) -> Design:
        """Return the design of ``new_data``, or of the training rows if there is none.

        ``groups`` and ``unseen`` are as for ``predict``. ``given`` has any offset or exposure.
        """
        if groups not in get_args(GroupView):
            raise ValueError(f"groups must be 'fitted', 'typical' or 'new', not {groups!r}.")
        if unseen not in ("raise", "average"):
            raise ValueError(f"unseen must be 'raise' or 'average', not {unseen!r}.")
        if new_data is not None:
            return self.on(self.designer.read_new(new_data, groups, **given), groups, unseen)
        if any(value is not None for value in given.values()):
            raise ValueError("offset= and exposure= describe new rows: pass new_data as well.")
        if groups == "new":
            for term in self.design.latent.values():
                term.require_distribution()
        return self.design if groups == "fitted" else replace(self.design, view=groups)

    def on(self, table: Table, groups: GroupView = "fitted", unseen: str = "raise") -> Design:
        """Return the design of new rows that `Designer.read_new` has already read."""
        design = self.designer.new(table, groups, averages_unseen=unseen == "average")
        return design.keeping(self.family.labels)


def _has_bars(texts: dict[str, str]) -> bool:
    """Tell whether any predictor's formula has group effects, such as ``(1 | g)``."""
    return any(split_bars(text)[1] for text in texts.values())


def _models_dispersion(design: TrainingDesign) -> bool:
    """Tell whether the dispersion's formula has anything beyond an intercept."""
    phi = design.predictors["phi"]
    has_effects = any(term.predictor == "phi" for term in design.latent.values())
    return bool(not phi.is_shared or phi.offset.any() or has_effects)


def misplaced_offset(spec: Specification) -> OffsetWarning | None:
    """Return a warning if an offset varies, and the predictor is not the log of the mean."""
    offset = spec.design.predictors["mu"].offset
    if not spec.family.is_canonical or np.ptp(offset) == 0:
        return None
    return OffsetWarning(
        "Under CMP an exposure or offset multiplies lam, not the mean, which grows about as "
        "lam ** (1 / nu). For counts in proportion to the exposure, use family='CMPmean'."
    )

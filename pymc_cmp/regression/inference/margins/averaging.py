"""Average a grid's rows, and notice where the result does not say what it seems to."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from scipy import sparse

from pymc_cmp._messages import as_label, counted, listing, warn
from pymc_cmp.problems import AliasWarning, FitWarning, OffsetWarning
from pymc_cmp.regression.design import Counterfactuals, Design, Grid, Part, Shift, typical
from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.quantities import Quantity, probability, quantity
from pymc_cmp.regression.estimates.uncertainty import Linearised, Uncertain
from pymc_cmp.regression.families import Marginal
from pymc_cmp.regression.inference.margins.population import UnitTerms
from pymc_cmp.regression.likelihood.specification import misplaced_offset
from pymc_cmp.regression.terms import GroupView

# A mean is a rate where it rises with the exposure in proportion, to within this share.
_PROPORTIONAL = 0.05
# The most values of a row under a draw, which take from one minute to a few.
_MOST_VALUES = 10_000_000_000
_MEANINGS = {
    "mu": "mu, the count part's, before zeros and bounds",
    "psi": "psi, the probability of the count part",
}
_GROUPS = {
    "typical": "typical, with effects of 0",
    "new": "new, averaged over",
    "fitted": "each row's own, with the uncertainty of their effects",
}


class Averaging:
    """Reads the arguments of ``marginal_means``, and takes the averages that they ask for.

    Attributes
    ----------
    grid : Grid or Counterfactuals
    quantity : Quantity
    name, meaning, over : str
        What is averaged; what that is, unless the mean; and the observed rows, if over those.
    """

    def __init__(
        self,
        estimates: Estimates,
        focus: Any,
        by: Any,
        at: Any,
        groups: Any,
        over: Any,
        which: str,
        is_total: bool = False,
        shifted: str | None = None,
        y_values: Any = None,
    ) -> None:
        designer, is_grid = estimates.spec.designer, self.is_grid(over)
        groups = ("typical" if is_grid else "fitted") if groups is None else groups
        if groups not in get_args(GroupView) or (is_grid and groups == "fitted"):
            raise ValueError(
                f"groups must be 'typical' or 'new', not {groups!r}: a mean on a grid is of no one "
                "group. For each row's own, pass over='data'."
            )
        if is_grid and is_total:
            raise ValueError("A total is over some rows. Pass over='data', or over= a frame.")
        for term in estimates.design.absorbed.values() if groups == "new" else ():
            term.refuse_new(term.factor)
        self._estimates, self._which, self._how, self.over = estimates, which, "", ""
        self.name = estimates.response_name if which == "mean" else which
        self.meaning = _MEANINGS.get(which, "" if which == "mean" else f"that of {which}")
        self._is_training = isinstance(over, str) and not is_grid
        self._has_unseen_levels = False
        self._has_unseen_places = False
        self._is_total = is_total
        self.grid: Any
        if is_grid:
            self.grid = Grid(designer, focus, by, at, groups, shifted)
        else:
            data = None if self._is_training else over
            self.grid = Counterfactuals(designer, focus, by, at, groups, data, is_total)
            if estimates.design.is_survey:
                rows = counted(len(self.grid.weights), "row")
            else:
                rows = counted(round(self.grid.weights.sum()), "observation")
            self.over = f"the {rows}" + " given" * (not self._is_training)
            self._how = "Summed over" if is_total else "Averaged over"
        may_meet_unseen = not is_grid and (not self._is_training or bool(self.grid.set_factors))
        may_average = estimates.design.by_level and (groups == "new" or may_meet_unseen)
        family = Marginal(estimates.family) if may_average else estimates.family
        if (which == "prob") != (y_values is not None):
            raise ValueError("In marginal_means, which='prob' and y_values= go together.")
        if which == "prob":
            self.quantity = probability(family, y_values)
            self.name = f"P({estimates.response_name} is {listing(np.unique(y_values), 4)})"
            self.meaning = f"that of {self.name}"
            if is_total:  # It is then an expected number of rows.
                self.quantity = self.quantity._replace(link="log")
        else:
            self.quantity = quantity(family, which)

    @staticmethod
    def is_grid(over: Any) -> bool:
        """Check ``over``, and tell whether it asks for a grid."""
        if over is None or (isinstance(over, str) and over not in ("grid", "data")):
            raise ValueError(f"over must be 'grid', 'data' or a frame of rows, not {over!r}.")
        return isinstance(over, str) and over == "grid"

    def means(self) -> Uncertain:
        """Return one for each of the grid's cells."""
        return self._sums(self._parts, self.quantity, self.quantity.link, self.grid.focus)

    def slopes(self, shift: Shift, is_linked: bool) -> Uncertain:
        """Return the average of the rows' slopes, for each cell."""

        def parts() -> Iterator[Part]:
            for own in (shift, shift.down()):
                for part in self._parts(own):
                    yield part._replace(weights=part.weights / (2 * own.step))

        quantity = self.quantity.linked() if is_linked else self.quantity
        # A field's own variation need have no slope, so along it that is the expected field's.
        is_realised = shift.name not in self._estimates.spec.designer.formulas.factors
        return self._sums(parts, quantity, "identity", [shift.name], is_realised)

    def _parts(self, shift: Shift | None = None) -> Iterator[Part]:
        estimates, grid = self._estimates, self.grid
        if isinstance(grid, Counterfactuals):
            parts: Iterable[Part] = grid.parts(shift)
        elif _needs_cells(estimates, grid, self._which):
            parts, sample = grid.by_cells(shift)
            own = "mean counts" if self._which == "mean" else self._which
            self._how = f"the cells' {own}, with equal weights" + (sample and f", over {sample}")
        else:
            parts, self._how = (
                grid.by_predictors(shift),
                "the linear predictors, with equal weights",
            )
        for part in parts:
            design = part.design.keeping(estimates.family.labels)
            if self._is_training:  # A posterior may hold a term that the user added.
                added = estimates.design.latent.items()
                whole = len(part.owners) == estimates.design.table.size
                more = {k: x for k, x in added if k not in design.latent and whole}
                design = replace(design, latent=design.latent | more)
            unseen = (term.has_unseen and not term.is_kriged for term in design.by_level.values())
            self._has_unseen_levels |= design.view == "fitted" and any(unseen)
            self._has_unseen_places |= bool(design.unseen_fields)
            yield part._replace(design=design)

    def _sums(
        self, parts: Any, quantity: Quantity, link: str, varied: list[str], is_realised: bool = True
    ) -> Uncertain:
        """Add up the parts' rows by cell, and say why any cell gets NaN."""
        estimates, grid, cells = self._estimates, self.grid, self.grid.cells
        is_seen, is_lost, is_far = np.zeros((3, len(cells)), bool)
        cautions = []
        if isinstance(grid, Counterfactuals) and grid.size * estimates.n_draws > _MOST_VALUES:
            raise ValueError(
                f"That is {grid.size:,} rows under each of {estimates.n_draws:,} draws. Choose "
                "some levels with at=, or pass fewer draws, as in idata.isel(draw=slice(None, "
                "None, 10))."
            )

        unit_terms = self._unit_terms()

        def blocks() -> Iterator[tuple[Design, sparse.csc_array]]:
            for design, owners, weights, lost in parts():
                is_seen[owners], is_lost[lost] = True, True
                if quantity.predictor == "mu":
                    is_far[owners[estimates.far_from_mean(design)]] = True
                if isinstance(grid, Grid) and self._which == "mean" and link != "identity":
                    cautions.append(_not_rates(estimates, grid, design))
                if unit_terms:
                    values = quantity.value(design.at(estimates.draws[0]))
                    unit_terms.add(design.table.origins.to_numpy(), owners, weights, values)
                places = owners, np.arange(len(owners))
                yield design, sparse.csc_array((weights, places), (len(cells), len(owners)))

        found = estimates.sums(blocks, quantity, link, is_realised)
        if unit_terms and isinstance(found, Linearised):
            found = unit_terms.added_to(found, self._is_total)
        is_known = is_seen & ~is_lost
        absorbed = [name for name in varied if estimates.spec.designer.absorbs(name)]
        if absorbed and grid.view != "fitted" and quantity.predictor == "mu":
            is_known[:] = False
            text = "so all get NaN. To compare within its levels, put it in by="
            warn(AliasWarning(f"The absorbed factors hold the effect of {absorbed[0]!r}, {text}."))
        found = found.sums(sparse.diags_array(np.where(is_known, 1, np.nan)))
        if is_lost.any():
            text = "need a column that was dropped as collinear, so get NaN"
            warn(AliasWarning(f"The means at {listing(cells[is_lost], 5)} {text}."))
        if (is_empty := ~is_seen & ~is_lost).any():
            warn(FitWarning(f"No row has {listing(cells[is_empty], 5)}, which get NaN."))
        if (is_nan := is_known & np.isnan(found.value)).any():
            where = listing(cells[is_nan], 5)
            warn(f"The mean does not exist at {where}, which get NaN. {estimates.family.domain}")
        elif (is_known & np.isnan(found.error)).any():
            self._estimates.explain_errors()
        warn(estimates.approximation_at("at", cells[is_far]) or next(iter(cautions), None))
        return found

    def _unit_terms(self) -> UnitTerms | None:
        """Return what gathers the sampling units' terms, if the rows are a survey's own."""
        estimates = self._estimates
        if not (self._is_training and isinstance(estimates, PointEstimate) and estimates.units):
            return None
        return UnitTerms(estimates.units, len(self.grid.cells))

    def _survey_facts(self) -> dict[str, str]:
        """Say what an average over a survey's rows allows for."""
        facts = {"Sampling": "the errors take these rows and their weights as fixed"}
        if self._unit_terms():
            facts["Sampling"] = "the errors include that of the rows and their weights"
        if unmodelled := [name for name in self.grid.by if not self._estimates.reads(name)]:
            facts["Caution"] = (
                f"{listing(unmodelled)} is not in the model, so its levels differ here only by "
                "their other covariates. For their own means, add it to the formula"
            )
        return facts

    def facts(self, varied: str | None = None) -> dict[str, str]:
        """Say what was held, and what was averaged."""
        grid, design = self.grid, self._estimates.design
        facts = {"Held at": ", ".join(f"{k} = {as_label(x)}" for k, x in grid.held.items())}
        nested = getattr(grid, "nested", {})
        within = {name: f", within {' and '.join(outer)}" for name, outer in nested.items()}
        facts["Averaged over"] = ", ".join(
            f"{name} ({_some(map(as_label, levels))}{within.get(name, '')})"
            for name, levels in grid.averaged.items()
        )
        if isinstance(grid, Grid):
            facts |= {"Averaging": self._how * bool(grid.averaged)} | _cautions(grid, varied)
        else:
            rows = f"{self.over}, each with its own other covariates and exposure"
            rows += f", within each {' and '.join(grid.by)}" * bool(grid.by)
            facts[self._how] = "; ".join(filter(None, [facts.get(self._how), rows]))
            facts |= self._survey_facts() if design.is_survey else {}
        if absorbed := ", ".join(term.factor for term in design.absorbed.values()):
            own = "each row's own" if grid.view == "fitted" else "at the average of their"
            facts["Absorbed"] = f"{absorbed}: {own} effects"
        if design.by_level:
            facts["Groups"] = _GROUPS[grid.view]
        if self._has_unseen_places:
            facts["Groups"] += ", and a field's own variation where it was not fitted"
        if self._has_unseen_levels:
            facts["Groups"] += "; those of a level that was not fitted are averaged over"
        smooths = self._estimates.spec.designer.formulas.smooths
        changing = {varied} if varied else set(grid.focus)
        if any(changing.intersection(smooth.variables) for smooth in smooths):
            facts["Along a smooth"] = (
                "intervals of slopes and ratios allow for curves rougher than most, and so are "
                "often wider than they need be"
            )
        return facts


def _cautions(grid: Grid, varied: str | None) -> dict[str, str]:
    facts, focus = {}, [varied] if varied else grid.focus
    if grid.is_per_unit and not varied:
        facts["Rates"] = "the means are for one unit of exposure; at= sets another"
    if names := grid.binary:
        facts["0/1 numbers"] = (
            f"{', '.join(names)}: held at the mean. To average over 0 and 1, as emmeans does, pass "
            f"at={dict.fromkeys(names, [0, 1])}"  # noqa: RUF024
        )
    if names := grid.interacting(focus):
        facts["Interaction"] = (
            f"the effect of {' and '.join(focus)} depends on {', '.join(names)}; by= shows how"
        )
    return facts


def _some(texts: Iterable[str]) -> str:
    texts = list(texts)
    return ", ".join(texts) if len(texts) <= 6 else f"{len(texts)} levels"


def _needs_cells(estimates: Estimates, grid: Grid, which: str) -> bool:
    """Tell whether the mean at the averaged predictors could lie outside all the cells' means.

    It can if it depends on anything that varies but the mean's own fixed terms.
    """
    formulas, family = estimates.spec.designer.formulas, estimates.family
    if which == "prob" or ("psi" in family.labels and which in ("mean", "var")):
        return bool(grid.averaged)
    is_plain = family.is_orthogonal if which == "mean" else not family.is_canonical
    sides = [] if is_plain else [formulas.terms["phi"]]
    sides += [terms for *_, terms in formulas.bars if grid.view == "new"]
    return any(reads & grid.averaged.keys() for x in sides for reads in grid.reads(x).values())


def _not_rates(estimates: Estimates, grid: Grid, design: Design) -> FitWarning | None:
    """Warn if a unit of exposure is outside the data, and the mean is not in proportion to it."""
    seen, own = (x.predictors["mu"].offset for x in (estimates.design, design))
    if not grid.is_per_unit or ((seen.min() <= own) & (own <= seen.max())).all():
        return None
    if misplaced := misplaced_offset(estimates.spec):
        return misplaced
    moments = estimates.family.moments(design.at(estimates.draws.mean(axis=0)))
    if not (np.abs(moments.slopes["mu"] - moments.mean) > _PROPORTIONAL * moments.mean).any():
        return None
    table, sources = estimates.design.table, estimates.spec.designer.sources
    terms = estimates.spec.designer.formulas.terms["mu"]
    columns = {x: table.frame[x] for label in terms.offsets for x in terms.reads[label]}
    for role in sources.keys() & {"offset", "exposure"}:
        columns[sources[role] if isinstance(sources[role], str) else role] = table.extras[role]
    at = ", ".join(f"{k!r}: {as_label(typical(x, estimates.weights))}" for k, x in columns.items())
    return OffsetWarning(
        f"These means are not rates: under {estimates.family.title} the mean is not in proportion "
        f"to the exposure, and one unit of it is outside the data. Take them at a typical one, "
        f"with at={{{at}}}."
    )

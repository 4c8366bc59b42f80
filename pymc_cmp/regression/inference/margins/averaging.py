"""Compute marginal means and slopes, and notice where they do not say what they seem to.

Each cell c of a table is a weighted sum of some quantity m, such as the mean count, over rows:

    M_c = sum_i w_ci m(row i).

The rows and their weights come from a `Grid`, which crosses the levels of the covariates as emmeans
does, or from `Counterfactuals`, which are observed rows with some covariates set to the cell's
values. A slope is the central difference (M_c(x + h) - M_c(x - h)) / 2h, which is one such sum too.
`Estimates.sums` gives the sums their errors, by the delta method or from draws.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_cmp._messages import as_label, counted, listing, warn
from pymc_cmp._typing import Data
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

Covariates: TypeAlias = str | Sequence[str] | None
"""The names of one covariate, of several, or of none."""

At: TypeAlias = Mapping[str, object] | None
"""For some covariates, the value or the values at which to set each."""

# A mean is a rate where it rises with the exposure in proportion, to within this share.
_PROPORTIONAL = 0.05
# The limit on the number of rows times the number of draws. So many take a few minutes.
_MOST_VALUES = 10_000_000_000
# A caption names a factor's levels up to this many, and beyond it only counts them.
_MOST_LEVELS_NAMED = 6
# A caption's words for some values of which=, and for each value of groups=.
_MEANINGS = {
    "mean": "",
    "mu": "mu, the count part's, before zeros and bounds",
    "psi": "psi, the probability of the count part",
}
_GROUP_VIEWS = {
    "typical": "typical, with effects of 0",
    "new": "new, averaged over",
    "fitted": "each row's own, with the uncertainty of their effects",
}


class _CellFlags(NamedTuple):
    """What was noticed of each cell while its rows were summed."""

    has_rows: np.ndarray
    needs_dropped_column: np.ndarray
    is_mu_far_from_mean: np.ndarray


class Averaging:
    """Reads the arguments of ``marginal_means``, and takes the averages that they ask for.

    Parameters
    ----------
    estimates : Estimates
    focus : str, list of str or None
        The covariates whose levels are compared.
    by, at, groups, over, which, y_values
        As in ``marginal_means``.
    is_total : bool
        Whether the rows are summed, not averaged.
    shifted : str, optional
        The covariate in which slopes will be taken.

    Attributes
    ----------
    grid : Grid or Counterfactuals
        The rows, and their weights in each cell.
    quantity : Quantity
        The function of a row that is averaged.
    name : str
        The quantity's name in a title: the response's, for the mean.
    meaning : str
        A caption's explanation of the quantity; empty for the mean.
    over : str
        The rows in words, such as "the 50 observations"; empty for a grid.
    """

    def __init__(
        self,
        estimates: Estimates,
        focus: Covariates,
        by: Covariates,
        at: At,
        groups: str | None,
        over: str | Data,
        which: str,
        is_total: bool = False,
        shifted: str | None = None,
        y_values: ArrayLike | None = None,
    ) -> None:
        is_grid = self.is_grid(over)
        view = _read_groups(groups, is_grid)
        if is_grid and is_total:
            raise ValueError("A total is over some rows. Pass over='data', or over= a frame.")
        if view == "new":
            for term in estimates.design.latent.values():
                term.require_distribution()

        self._estimates = estimates
        self._which = which
        self._is_total = is_total
        self._is_over_training_rows = isinstance(over, str) and not is_grid
        # These three are learnt while the rows are summed, and are reported by facts().
        self._what_grid_averages = ""
        self._has_unseen_levels = False
        self._has_unseen_places = False

        designer = estimates.spec.designer
        self.grid: Grid | Counterfactuals
        if is_grid:
            self.grid = Grid(designer, focus, by, at, view, shifted)
            self.over = ""
            may_meet_unseen_level = False
        else:
            data = None if isinstance(over, str) else over
            self.grid = Counterfactuals(designer, focus, by, at, view, data, is_total)
            self.over = self._describe_rows(self.grid.weights)
            may_meet_unseen_level = data is not None or bool(self.grid.set_factors)

        # The effects of a level that was not fitted are integrated out.
        family = estimates.family
        if estimates.design.by_level and (view == "new" or may_meet_unseen_level):
            family = Marginal(family)

        if (which == "prob") != (y_values is not None):
            raise ValueError("In marginal_means, which='prob' and y_values= go together.")
        if y_values is None:
            self.quantity = quantity(family, which)
            self.name = estimates.response_name if which == "mean" else which
            self.meaning = _MEANINGS.get(which, f"that of {which}")
        else:
            self.quantity = probability(family, y_values)
            self.name = f"P({estimates.response_name} is {listing(np.unique(y_values), 4)})"
            self.meaning = f"that of {self.name}"
            if is_total:  # A sum of probabilities is an expected number of rows, and may pass 1.
                self.quantity = self.quantity._replace(link="log")

    @staticmethod
    def is_grid(over: str | Data) -> bool:
        """Check the argument ``over``, and tell whether it asks for a grid."""
        if over is None or (isinstance(over, str) and over not in ("grid", "data")):
            raise ValueError(f"over must be 'grid', 'data' or a frame of rows, not {over!r}.")
        return isinstance(over, str) and over == "grid"

    def _describe_rows(self, weights: np.ndarray) -> str:
        if self._estimates.design.is_survey:
            rows = counted(len(weights), "row")
        else:
            rows = counted(round(weights.sum()), "observation")
        return f"the {rows}" if self._is_over_training_rows else f"the {rows} given"

    def means(self) -> Uncertain:
        """Return the average or the total of the quantity, for each of the grid's cells."""
        return self._sums(self._parts, self.quantity, self.quantity.link, self.grid.focus)

    def slopes(self, shift: Shift, is_linked: bool) -> Uncertain:
        """Return the average of the rows' slopes in a covariate, for each of the grid's cells.

        If ``is_linked``, the slopes are those of the quantity's log or logit.
        """

        def parts_of_central_difference() -> Iterator[Part]:
            for side in (shift, shift.down()):  # The step down is negative.
                for part in self._parts(side):
                    yield part._replace(weights=part.weights / (2 * side.step))

        quantity = self.quantity.linked() if is_linked else self.quantity
        # A realised field need have no slope, so along its coordinate the expected field is used.
        is_realised = shift.name not in self._estimates.spec.designer.formulas.factors
        return self._sums(
            parts_of_central_difference, quantity, "identity", [shift.name], is_realised
        )

    def _parts(self, shift: Shift | None = None) -> Iterator[Part]:
        """Yield the rows to be summed, a block at a time, perhaps with one covariate shifted."""
        for part in self._parts_of_grid(shift):
            design = part.design.keeping(self._estimates.family.labels)
            training = self._estimates.design
            if self._is_over_training_rows and len(part.owners) == training.table.size:
                # A posterior may hold a term that the user added, known only in the training rows.
                added = {
                    key: term for key, term in training.latent.items() if key not in design.latent
                }
                design = replace(design, latent=design.latent | added)
            if design.view == "fitted":
                self._has_unseen_levels |= any(
                    term.has_unseen and not term.is_kriged for term in design.by_level.values()
                )
            self._has_unseen_places |= bool(design.unseen_fields)
            yield part._replace(design=design)

    def _parts_of_grid(self, shift: Shift | None) -> Iterable[Part]:
        """Choose between averaging a grid's linear predictors and averaging its cells' values."""
        grid = self.grid
        if isinstance(grid, Counterfactuals):
            return grid.parts(shift)
        if not _must_average_cells(self._estimates, grid, self._which):
            self._what_grid_averages = "the linear predictors, with equal weights"
            return grid.by_predictors(shift)
        parts, sample = grid.by_cells(shift)
        values = "mean counts" if self._which == "mean" else self._which
        self._what_grid_averages = f"the cells' {values}, with equal weights"
        if sample:
            self._what_grid_averages += f", over {sample}"
        return parts

    def _sums(
        self,
        parts: Callable[[], Iterator[Part]],
        quantity: Quantity,
        link: str,
        varied: list[str],
        is_realised: bool = True,
    ) -> Uncertain:
        """Add up a quantity by cell, and say why any cell gets NaN.

        Parameters
        ----------
        parts : callable
            Yields the rows with their cells and weights. It may be called more than once.
        quantity : Quantity
        link : str
            The scale on which the sums' intervals are symmetric.
        varied : list of str
            The covariates whose effect the sums are to show.
        is_realised : bool
            Whether the errors include a field's own variation where it was not fitted.
        """
        self._check_size()
        estimates = self._estimates
        grid = self.grid
        n_cells = len(grid.cells)
        flags = _CellFlags(*np.zeros((3, n_cells), bool))
        rate_cautions = []
        unit_terms = self._unit_terms()

        def blocks() -> Iterator[tuple[Design, sparse.csc_array]]:
            """Yield each part's design and its weights, cells by rows; and take notes on it."""
            for design, cell_of_row, weights, lost_cells in parts():
                flags.has_rows[cell_of_row] = True
                flags.needs_dropped_column[lost_cells] = True
                if quantity.predictor == "mu":
                    flags.is_mu_far_from_mean[cell_of_row[estimates.far_from_mean(design)]] = True
                # A mean has the log link, so "identity" marks the sums that are slopes.
                if isinstance(grid, Grid) and self._which == "mean" and link != "identity":
                    rate_cautions.append(_warning_if_not_rates(estimates, grid, design))
                if unit_terms:
                    values = quantity.value(design.at(estimates.draws[0]))
                    unit_terms.add(design.table.origins.to_numpy(), cell_of_row, weights, values)
                n_rows = len(cell_of_row)
                positions = (cell_of_row, np.arange(n_rows))
                yield design, sparse.csc_array((weights, positions), (n_cells, n_rows))

        sums = estimates.sums(blocks, quantity, link, is_realised)
        if unit_terms and isinstance(sums, Linearised):
            sums = unit_terms.added_to(sums, self._is_total)

        is_estimable = flags.has_rows & ~flags.needs_dropped_column
        absorbed = [name for name in varied if estimates.spec.designer.absorbs(name)]
        if absorbed and grid.view != "fitted" and quantity.predictor == "mu":
            is_estimable[:] = False
            text = "so all get NaN. To compare within its levels, put it in by="
            warn(AliasWarning(f"The absorbed factors hold the effect of {absorbed[0]!r}, {text}."))
        # Multiplying by NaN blanks a cell's value and its errors alike.
        sums = sums.sums(sparse.diags_array(np.where(is_estimable, 1, np.nan)))
        self._explain_nans(sums, flags, is_estimable)

        caution = estimates.approximation_at("at", grid.cells[flags.is_mu_far_from_mean])
        if caution:
            warn(caution)
        else:
            warn(next(filter(None, rate_cautions), None))
        return sums

    def _check_size(self) -> None:
        """Raise if evaluating every row under every draw would take too long."""
        n_draws = self._estimates.n_draws
        if isinstance(self.grid, Counterfactuals) and self.grid.size * n_draws > _MOST_VALUES:
            raise ValueError(
                f"That is {self.grid.size:,} rows under each of {n_draws:,} draws. Choose "
                "some levels with at=, or pass fewer draws, as in idata.isel(draw=slice(None, "
                "None, 10))."
            )

    def _explain_nans(self, sums: Uncertain, flags: _CellFlags, is_estimable: np.ndarray) -> None:
        """Warn of the cells that have no value or no standard error, with the reason."""
        cells = self.grid.cells
        if flags.needs_dropped_column.any():
            where = listing(cells[flags.needs_dropped_column], 5)
            text = "need a column that was dropped as collinear, so get NaN"
            warn(AliasWarning(f"The means at {where} {text}."))
        is_empty = ~flags.has_rows & ~flags.needs_dropped_column
        if is_empty.any():
            warn(FitWarning(f"No row has {listing(cells[is_empty], 5)}, which get NaN."))
        has_no_mean = is_estimable & np.isnan(sums.value)
        if has_no_mean.any():
            where = listing(cells[has_no_mean], 5)
            domain = self._estimates.family.domain
            warn(f"The mean does not exist at {where}, which get NaN. {domain}")
        elif (is_estimable & np.isnan(sums.error)).any():
            self._estimates.explain_errors()

    def _unit_terms(self) -> UnitTerms | None:
        """Return an empty `UnitTerms` if the rows are a survey's own, and otherwise None."""
        estimates = self._estimates
        if self._is_over_training_rows and isinstance(estimates, PointEstimate) and estimates.units:
            return UnitTerms(estimates.units, len(self.grid.cells))
        return None

    def facts(self, varied: str | None = None) -> dict[str, str]:
        """Return a caption's lines on what was held and what was averaged; some may be empty.

        Call this after `means` or `slopes`. For slopes, ``varied`` is their covariate.
        """
        grid = self.grid
        held = [f"{name} = {as_label(value)}" for name, value in grid.held.items()]
        facts = {"Held at": ", ".join(held), "Averaged over": _describe_averaged(grid)}
        if isinstance(grid, Grid):
            facts["Averaging"] = self._what_grid_averages if grid.averaged else ""
            facts |= _grid_cautions(grid, varied)
        else:
            rows = f"{self.over}, each with its own other covariates and exposure"
            if grid.by:
                rows += f", within each {' and '.join(grid.by)}"
            heading = "Summed over" if self._is_total else "Averaged over"
            facts[heading] = f"{facts[heading]}; {rows}" if facts.get(heading) else rows
            if self._estimates.design.is_survey:
                facts |= self._survey_facts()
        facts |= self._group_facts()

        changing = {varied} if varied else set(grid.focus)
        smooths = self._estimates.spec.designer.formulas.smooths
        if any(changing.intersection(smooth.variables) for smooth in smooths):
            facts["Along a smooth"] = (
                "intervals of slopes and ratios allow for curves rougher than most, and so are "
                "often wider than they need be"
            )
        return facts

    def _survey_facts(self) -> dict[str, str]:
        """Return a caption's lines on what an average over a survey's rows allows for."""
        if self._unit_terms():
            facts = {"Sampling": "the errors include that of the rows and their weights"}
        else:
            facts = {"Sampling": "the errors take these rows and their weights as fixed"}
        unmodelled = [name for name in self.grid.by if not self._estimates.reads(name)]
        if unmodelled:
            facts["Caution"] = (
                f"{listing(unmodelled)} is not in the model, so its levels differ here only by "
                "their other covariates. For their own means, add it to the formula"
            )
        return facts

    def _group_facts(self) -> dict[str, str]:
        """Return a caption's lines on the effects of absorbed factors, groups and fields."""
        design = self._estimates.design
        facts = {}
        absorbed = ", ".join(term.factor for term in design.absorbed.values())
        if absorbed:
            whose = "each row's own" if self.grid.view == "fitted" else "at the average of their"
            facts["Absorbed"] = f"{absorbed}: {whose} effects"
        if design.by_level:
            facts["Groups"] = _GROUP_VIEWS[self.grid.view]
        if self._has_unseen_places:
            facts["Groups"] += ", and a field's own variation where it was not fitted"
        if self._has_unseen_levels:
            facts["Groups"] += "; those of a level that was not fitted are averaged over"
        return facts


def _read_groups(groups: str | None, is_grid: bool) -> GroupView:
    """Check the argument ``groups``, or choose its default."""
    if groups is None:
        return "typical" if is_grid else "fitted"
    if groups not in get_args(GroupView) or (is_grid and groups == "fitted"):
        raise ValueError(
            f"groups must be 'typical' or 'new', not {groups!r}: a mean on a grid is of no one "
            "group. For each row's own, pass over='data'."
        )
    return cast(GroupView, groups)


def _describe_averaged(grid: Grid | Counterfactuals) -> str:
    """List the factors that were averaged over, each with its levels."""
    nested = grid.nested if isinstance(grid, Grid) else {}
    entries = []
    for name, levels in grid.averaged.items():
        if len(levels) <= _MOST_LEVELS_NAMED:
            description = ", ".join(map(as_label, levels))
        else:
            description = f"{len(levels)} levels"
        if name in nested:
            description += f", within {' and '.join(nested[name])}"
        entries.append(f"{name} ({description})")
    return ", ".join(entries)


def _grid_cautions(grid: Grid, varied: str | None) -> dict[str, str]:
    """Return a caption's lines on the ways in which a grid's defaults may surprise."""
    facts = {}
    if grid.is_per_unit and not varied:
        facts["Rates"] = "the means are for one unit of exposure; at= sets another"
    if grid.binary:
        both_values = {name: [0, 1] for name in grid.binary}
        facts["0/1 numbers"] = (
            f"{', '.join(grid.binary)}: held at the mean. To average over 0 and 1, as emmeans "
            f"does, pass at={both_values}"
        )
    focus = [varied] if varied else grid.focus
    interacting = grid.interacting(focus)
    if interacting:
        facts["Interaction"] = (
            f"the effect of {' and '.join(focus)} depends on {', '.join(interacting)}; "
            "by= shows how"
        )
    return facts


def _must_average_cells(estimates: Estimates, grid: Grid, which: str) -> bool:
    """Tell whether the quantity at the averaged predictors could lie outside all the cells' values.

    That can happen when the averaged factors reach the quantity by any way but the fixed terms of
    the mean: through psi, through phi, or through the variance of a new group's slopes.
    """
    formulas = estimates.spec.designer.formulas
    family = estimates.family
    if which == "prob" or ("psi" in family.labels and which in ("mean", "var")):
        return bool(grid.averaged)
    other_ways = []
    phi_matters = not family.is_orthogonal if which == "mean" else family.is_canonical
    if phi_matters:
        other_ways.append(formulas.terms["phi"])
    if grid.view == "new":
        other_ways += [terms for *_, terms in formulas.bars]
    return any(
        covariates & grid.averaged.keys()
        for terms in other_ways
        for covariates in grid.reads(terms).values()
    )


def _warning_if_not_rates(estimates: Estimates, grid: Grid, design: Design) -> FitWarning | None:
    """Return a warning if the means at one unit of exposure cannot be read as rates.

    That is so when one unit is outside the data, and the mean is not in proportion to the exposure.
    ``design`` has the rows of the grid.
    """
    if not grid.is_per_unit:
        return None
    fitted_offsets = estimates.design.predictors["mu"].offset
    offsets = design.predictors["mu"].offset
    if ((fitted_offsets.min() <= offsets) & (offsets <= fitted_offsets.max())).all():
        return None
    misplaced = misplaced_offset(estimates.spec)
    if misplaced:
        return misplaced
    # A mean that is in proportion to exp(eta) equals its own derivative by eta.
    moments = estimates.family.moments(design.at(estimates.draws.mean(axis=0)))
    if not (np.abs(moments.slopes["mu"] - moments.mean) > _PROPORTIONAL * moments.mean).any():
        return None
    return OffsetWarning(
        f"These means are not rates: under {estimates.family.title} the mean is not in proportion "
        f"to the exposure, and one unit of it is outside the data. Take them at a typical one, "
        f"with at={_typical_exposure(estimates)}."
    )


def _typical_exposure(estimates: Estimates) -> str:
    """Write the argument ``at`` that sets every offset and exposure to a typical value."""
    table = estimates.design.table
    designer = estimates.spec.designer
    terms = designer.formulas.terms["mu"]
    columns = {name: table.frame[name] for label in terms.offsets for name in terms.reads[label]}
    for role in designer.sources.keys() & {"offset", "exposure"}:
        source = designer.sources[role]
        columns[source if isinstance(source, str) else role] = table.extras[role]
    entries = [
        f"{name!r}: {as_label(typical(values, estimates.weights))}"
        for name, values in columns.items()
    ]
    return "{" + ", ".join(entries) + "}"

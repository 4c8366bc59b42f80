"""Marginal means, and the ratios between them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import as_label, check_alpha, counted, listing, suggestion
from pymc_cmp._storage import State, Stored, fields_of
from pymc_cmp.regression.design import Grid
from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import Linearised, Resampled, Sampled
from pymc_cmp.regression.inference import averaging, multiplicity, size
from pymc_cmp.regression.reports import Reported, Summary, captioned
from pymc_cmp.regression.terms import GroupView

# Tukey's p-values for this many ratios take about ten seconds.
_MOST_PAIRS = 20_000
# A log ratio and its standard error that are both below this are rounding: the means are one.
_NOTHING = 1e-10
_KINDS = {"delta method": Linearised, "bootstrap": Resampled, "posterior": Sampled}


class MarginalMeans(Reported, Stored, kind="regression.means"):
    """The mean count at each level, with the other covariates held or averaged.

    ``marginal_means`` returns it. It shows as a table that says what was held fixed, and
    `pymc_cmp.plots.marginal_means` draws it.

    Attributes
    ----------
    by : list of str
        The covariates that make the slices, which come first in the tables' index.
    held : dict
        The value of each covariate, exposure and bound that was held fixed.
    averaged : dict
        The levels of each factor that was averaged over, with equal weights.
    response, title : str
    """

    def __init__(
        self, estimates: Estimates, factor: Any, by: Any, at: Any, groups: GroupView
    ) -> None:
        if groups not in ("typical", "new"):
            raise ValueError(
                f"groups must be 'typical' or 'new', not {groups!r}: a marginal mean is of no one "
                "group. For a fitted group's own mean, predict its rows."
            )
        grid = Grid(estimates.spec.designer, factor, by, at, groups)
        self._means, how = averaging.means(estimates, grid)
        self._cells, self.by = grid.cells, grid.by
        self.held, self.averaged = grid.held, grid.averaged
        self.response, self.title = estimates.response_name, estimates.title
        self._facts = _describe(grid, how)
        if absorbed := [term.factor for term in estimates.design.absorbed.values()]:
            self._facts["Absorbed"] = f"{', '.join(absorbed)}: at the average of their effects"
        if estimates.design.by_level:
            effects = {"typical": "typical, with effects of 0", "new": "new, averaged over"}
            self._facts["Groups"] = effects[groups]
        self._facts |= estimates.provenance()
        self._size = None
        if isinstance(self._means, Linearised) and isinstance(estimates, PointEstimate):
            levels = len(self._cells.droplevel(self.by).unique())
            self._size = size.true_size(estimates, levels - 1)

    def _state(self) -> State:
        [kind] = (name for name, kind in _KINDS.items() if kind is type(self._means))
        return vars(self) | {"_means": (kind, fields_of(self._means))}

    def _restore(self, state: State) -> None:
        kind, fields = state["_means"]
        vars(self).update(state, _means=_KINDS[kind](**fields))

    def _said(self, scale: str, intervals: str) -> dict[str, str]:
        facts = {"Model": self.title, "Scale": scale} | self._facts | {"Intervals": intervals}
        return {name: text for name, text in facts.items() if text}

    def _report(self) -> Summary:
        facts = self._said("the response's: mean counts, not logs", "95%, each on its own")
        return Summary(f"Marginal means of {self.response}", facts, self.summary_frame(), [])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the means.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            Indexed by level, with ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
            A fit's intervals are symmetric on the log scale; those of a posterior or a bootstrap
            are percentiles. Under REML or CR2 there is a column ``df``, here and in `pairs`.
        """
        check_alpha(alpha)
        return pd.DataFrame(self._means.columns("mean", alpha), self._cells.copy())

    def pairs(
        self, adjust: str | None = "default", *, control: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Compare the means by their ratios, within each slice of ``by``.

        Parameters
        ----------
        adjust : {"default", "tukey", "dunnett", "holm", "none"}
            How the p-values and intervals of each slice allow for their number. The default is
            Tukey's method or, with a control, Dunnett's. Under Holm's the intervals are
            Bonferroni's. A posterior is not adjusted.
        control : optional
            A level to divide each other by; a tuple if several factors are compared. By default
            each level is divided by each later one.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row for each ratio, such as ``"a / b"``, with ``ratio``, ``ratio_se``,
            ``ratio_ci_lower``, ``ratio_ci_upper`` and ``pvalue``. A posterior has ``prob_above_1``
            in place of the last. It prints under its scale, what was held or averaged, and the
            adjustment.
        """
        check_alpha(alpha)
        method, cells = self._method(adjust, control), self._cells
        levels = cells.droplevel(self.by).unique()
        above, below = _pairs(levels, control, slices := len(cells) // len(levels))
        parts = [
            self._compare(start + above, start + below, method, alpha)
            for start in range(0, len(cells), len(levels))
        ]
        names = [as_label(level) for level in levels]
        index = pd.Index([f"{names[i]} / {names[j]}" for i, j in zip(above, below, strict=True)])
        index = pd.Index(np.tile(index, slices), name=" ".join(map(str, levels.names)))
        if self.by:
            outer = [cells.get_level_values(k)[:: len(levels)].repeat(len(above)) for k in self.by]
            index = pd.MultiIndex.from_arrays([*outer, index])
        facts = self._said("ratios of mean counts; 1 is no difference", f"{100 * (1 - alpha):g}%")
        family = counted(len(above), "ratio")
        family += f" within each {' and '.join(self.by)}" * bool(self.by)
        facts["Adjustment"] = multiplicity.WORDS[method].format(family)
        if self._size:
            firsts = range(0, len(cells), len(levels))
            factors = (self._means.ratios(j + above, j + below).log_factor() for j in firsts)
            found = np.fmax.reduce([self._size.of_family(method, x) for x in factors])
            facts |= size.facts({"each ratio" if method == "none" else "these ratios": found})
        title = f"Ratios of the marginal means of {self.response}"
        return captioned(pd.concat(parts).set_axis(index), title, facts)

    def _method(self, adjust: str | None, control: Any) -> str:
        name, is_posterior = str(adjust).lower(), isinstance(self._means, Sampled)
        own, other = ("tukey", "dunnett") if control is None else ("dunnett", "tukey")
        if name == "default":
            return "none" if is_posterior else own
        if name not in multiplicity.METHODS:
            raise ValueError(
                f"There is no adjust={adjust!r}. {suggestion(name, multiplicity.METHODS)}"
            )
        if is_posterior and name != "none":
            raise ValueError("A posterior has no p-values to adjust. Leave adjust= out.")
        if name == other:
            raise ValueError(
                "Tukey's method is for all pairs, and Dunnett's for ratios to a control=. Use "
                f"adjust={own!r}, or 'holm'."
            )
        return name

    def _compare(
        self, above: np.ndarray, below: np.ndarray, method: str, alpha: float
    ) -> pd.DataFrame:
        ratios = self._means.ratios(above, below)
        if isinstance(ratios, Sampled):
            share = np.where(np.isnan(ratios.value), np.nan, (ratios.draws > 1).mean(axis=1))
            return pd.DataFrame(ratios.columns("ratio", alpha) | {"prob_above_1": share})
        root = ratios.log_factor()
        with np.errstate(all="ignore"):
            error = np.linalg.norm(root, axis=1)
            z = np.log(ratios.value) / np.where(error < _NOTHING, np.nan, error)
        df = ratios.df if isinstance(ratios, Linearised) else np.full(len(z), np.inf)
        pvalues, each = multiplicity.adjust(method, z, root, df, alpha)
        each = each if isinstance(ratios, Linearised) else np.min(each)
        return pd.DataFrame(ratios.columns("ratio", each) | {"pvalue": pvalues})


def _pairs(levels: pd.Index, control: Any, slices: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places, among the levels, of each ratio's two means."""
    if (size := len(levels)) < 2:
        raise ValueError("There is only one mean to compare. Give at= two or more values.")
    if (count := slices * (size - 1) * (size / 2 if control is None else 1)) > _MOST_PAIRS:
        raise ValueError(
            f"That makes {count:,.0f} ratios, and the limit is {_MOST_PAIRS:,}. Choose some levels "
            "with at=, or compare with a control=."
        )
    if control is None:
        above, below = np.triu_indices(size, 1)
        return above, below
    labels = levels.tolist()
    if control not in labels:
        raise ValueError(
            f"The control {control!r} is not a level. Choose from {listing(labels, 20)}."
        )
    place = labels.index(control)
    return np.delete(np.arange(size), place), np.full(size - 1, place)


def _describe(grid: Grid, how: str) -> dict[str, str]:
    """Say what was held, and what was averaged."""
    within = {name: f", within {' and '.join(outer)}" for name, outer in grid.nested.items()}
    facts = {
        "Held at": ", ".join(f"{name} = {as_label(x)}" for name, x in grid.held.items()),
        "Averaged over": ", ".join(
            f"{name} ({_some(map(as_label, levels))}{within.get(name, '')})"
            for name, levels in grid.averaged.items()
        ),
        "Averaging": how if grid.averaged else "",
    }
    if grid.is_per_unit:
        facts["Rates"] = "the means are for one unit of exposure; at= sets another"
    if names := grid.binary:
        facts["0/1 numbers"] = (
            f"{', '.join(names)}: held at the mean. To average over 0 and 1, as emmeans does, pass "
            f"at={dict.fromkeys(names, [0, 1])}"  # noqa: RUF024
        )
    if names := grid.interacting():
        facts["Interaction"] = (
            f"the effect of {' and '.join(grid.focus)} depends on {', '.join(names)}; by= shows how"
        )
    return facts


def _some(texts: Iterable[str]) -> str:
    texts = list(texts)
    return ", ".join(texts) if len(texts) <= 6 else f"{len(texts)} levels"

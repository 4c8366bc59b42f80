"""Marginal slopes, as from R's emtrends or avg_slopes."""

from typing import Any

import pandas as pd

from pymc_cmp._messages import check_alpha, listing, warn, warns_once
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import Shift
from pymc_cmp.regression.design.grid import read_at
from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.inference.margins.averaging import Averaging
from pymc_cmp.regression.inference.margins.tables import Margins, Scale, tested
from pymc_cmp.regression.reports import captioned


class MarginalSlopes(Margins, kind="regression.slopes"):
    """The slope in a covariate at each level, as ``marginal_slopes`` returns it."""

    _column, _plural, _link = "slope", "slopes", "identity"

    @warns_once
    def __init__(
        self,
        estimates: Estimates,
        covariate: Any,
        by: Any,
        at: Any,
        groups: Any,
        over: Any,
        which: str,
        scale: str,
    ) -> None:
        if scale not in ("log", "response"):
            raise ValueError(f"scale must be 'log' or 'response', not {scale!r}.")
        designer = estimates.spec.designer
        shift = Shift(designer, covariate, held=read_at(designer, at))
        focus, by = (by, None) if Averaging.is_grid(over) else (None, by)
        own = Averaging(estimates, focus, by, at, groups, over, which, shifted=shift.name)
        grid, link = own.grid, own.quantity.link
        values = own.slopes(shift, scale == "log")
        facts = own.facts(shift.name)
        if shift.stepwise and grid.view == "fitted":
            facts["No slope"] = f"from {', '.join(shift.stepwise)}, which has only separate levels"
        if shift.is_bound and which in ("mean", "var"):
            text = (
                f"{shift.name!r} is also a bound, which moves only in whole steps, so this slope "
                "holds the bound fixed. For the whole effect, compare marginal means at two values "
                f"of {shift.name!r}."
            )
            warn(FitWarning(text))
        if (is_level := (values.value == 0) & (values.error == 0)).any():
            facts["No test"] = (
                f"at {listing(grid.cells[is_level], 3)} the model has steps in {shift.name} at "
                "most, and no slope. For a step, compare marginal means"
            )
        super().__init__(estimates, grid, values, facts)
        name = f"mean {own.name}" if which == "mean" else own.name
        name = f"{link} {name}" if scale == "log" and link != "identity" else name
        self._subject, self._over = f"slopes of {own.name} in {shift.name}", own.over
        self._axis = f"slope of {name} in {shift.name}"
        self._meaning = f"the change in {name} for each {shift.unit} of {shift.name}"

    def summary_frame(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Tabulate the slopes, and test each against 0.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        simultaneous : bool
            Whether the intervals and the p-values hold for all the rows at once.

        Returns
        -------
        pandas.DataFrame
        """
        check_alpha(alpha)
        adjust = "dunnett" if simultaneous else "none"
        table = tested(self._means, Scale("identity", "slope", "slope"), adjust, alpha)
        cautions = {k: x for k, x in self._facts.items() if k in ("No test", "Along a smooth")}
        return captioned(table.set_axis(self._cells.copy()), "Slopes", cautions)

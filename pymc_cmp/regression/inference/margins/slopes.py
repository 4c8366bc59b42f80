"""Marginal slopes, as from R's emtrends or avg_slopes."""

import pandas as pd

from pymc_cmp._messages import check_alpha, listing, warn, warns_once
from pymc_cmp._typing import Data
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import Shift
from pymc_cmp.regression.design.grid import read_at
from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.inference.margins.averaging import At, Averaging, Covariates
from pymc_cmp.regression.inference.margins.tables import Margins, Scale, table_of_tests
from pymc_cmp.regression.reports import captioned


class MarginalSlopes(Margins, kind="regression.slopes"):
    """The slope in a covariate at each level, as ``marginal_slopes`` returns it."""

    _column = "slope"
    _plural = "slopes"
    _link = "identity"

    @warns_once
    def __init__(
        self,
        estimates: Estimates,
        covariate: str,
        by: Covariates,
        at: At,
        groups: str | None,
        over: str | Data,
        which: str,
        scale: str,
    ) -> None:
        if scale not in ("log", "response"):
            raise ValueError(f"scale must be 'log' or 'response', not {scale!r}.")
        designer = estimates.spec.designer
        shift = Shift(designer, covariate, held=read_at(designer, at))
        # On a grid, every row is set to each level of by=. Over data, by= divides the rows.
        focus = None
        if Averaging.is_grid(over):
            focus = by
            by = None
        averaging = Averaging(estimates, focus, by, at, groups, over, which, shifted=shift.name)
        grid = averaging.grid
        slopes = averaging.slopes(shift, is_linked=scale == "log")

        facts = averaging.facts(shift.name)
        if shift.stepwise and grid.view == "fitted":
            facts["No slope"] = f"from {', '.join(shift.stepwise)}, which has only separate levels"
        if shift.is_bound and which in ("mean", "var"):
            text = (
                f"{shift.name!r} is also a bound, which moves only in whole steps, so this slope "
                "holds the bound fixed. For the whole effect, compare marginal means at two values "
                f"of {shift.name!r}."
            )
            warn(FitWarning(text))
        is_flat = (slopes.value == 0) & (slopes.error == 0)
        if is_flat.any():
            facts["No test"] = (
                f"at {listing(grid.cells[is_flat], 3)} the model has steps in {shift.name} at "
                "most, and no slope. For a step, compare marginal means"
            )
        super().__init__(estimates, grid, slopes, facts)

        # What changes with the covariate, such as "log mean y".
        outcome = f"mean {averaging.name}" if which == "mean" else averaging.name
        link = averaging.quantity.link
        if scale == "log" and link != "identity":
            outcome = f"{link} {outcome}"
        self._subject = f"slopes of {averaging.name} in {shift.name}"
        self._over = averaging.over
        self._axis = f"slope of {outcome} in {shift.name}"
        self._meaning = f"the change in {outcome} for each {shift.unit} of {shift.name}"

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
        # No control is implied: that method is the largest |t| of any correlated statistics.
        adjust = "dunnett" if simultaneous else "none"
        scale = Scale(link="identity", column="slope", noun="slope")
        table = table_of_tests(self._means, scale, adjust, alpha)
        cautions = {
            heading: text
            for heading, text in self._facts.items()
            if heading in ("No test", "Along a smooth")
        }
        return captioned(table.set_axis(self._cells.copy()), "Slopes", cautions)

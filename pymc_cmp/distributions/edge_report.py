"""`check_edge`: how near each variable of a model built by hand comes to CMPmu's edge."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_cmp import kernel
from pymc_cmp.distributions.discovery import Parameters, find_parameters, is_marginalised
from pymc_cmp.distributions.edge import LEANING, edge_warning, furthest_from_mean, room_to_fall
from pymc_cmp.distributions.replay import DrawsOrPoint, Replay, thinning
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.problems import EdgeWarning, FitWarning

if TYPE_CHECKING:
    import bambi

_REMEDY = "Use CMPmean in place of CMPmu: it has no edge, and its mu is the exact mean."


class _Figures(NamedTuple):
    """The numbers in one row of the report, which `check_edge` describes."""

    rows: int = 0
    rows_near: int = 0
    rows_past: int = 0
    draws: int = 0
    draws_near: int = 0
    draws_past: int = 0
    mu_error: float = np.nan


def check_edge(
    idata_or_point: DrawsOrPoint, model: "pm.Model | bambi.Model | None" = None
) -> pd.DataFrame:
    """Report whether a model's `CMPmu` variables are near or past their edge.

    `CMPmu` exists only for ``mu > (1 - nu) / (2 nu)``. Near that edge ``mu`` is not the mean and
    NUTS diverges; past it, every count has probability 0. PyMC's diagnostics name neither cause.

    Parameters
    ----------
    idata_or_point : InferenceData, DataTree, Dataset or dict
        What ``pm.sample`` or ``pm.find_MAP`` returned, or one group of draws, such as
        ``idata.prior``. Divergences are considered only if it has the sampler's statistics.
    model : pymc.Model or bambi.Model, optional
        The model, with its present data. Not needed inside ``with model:``.

    Returns
    -------
    pandas.DataFrame
        A row for each variable that holds one of this package's distributions, wrapped or not.

        ==============================  ==========================================================
        ``distribution``                Only ``"CMPmu"`` has an edge; the rest have counts of 0
        ``rows``, ``draws``             How many were checked. Above 20 million of the two
                                        multiplied, draws are thinned, to no fewer than 100.
        ``rows_near``, ``rows_past``    Rows near or past the edge in any draw; and those past it
        ``draws_near``, ``draws_past``  Draws with any row near or past the edge; and past it
        ``mu_error``                    ``mu / mean - 1`` in the worst row that is not past the
                                        edge, at the average draw
        ``warning``                     The text of the warning, or ``""``
        ==============================  ==========================================================

        A row is near the edge if the edge is above 95% of its ``mu``.

    Warns
    -----
    pymc_cmp.problems.EdgeWarning
        For each variable that is near the edge in over 1% of the draws, or near enough to it to
        explain divergences.
    pymc_cmp.problems.ApproximationWarning
        For each other variable whose ``mu`` is more than 5% from its mean.

    Examples
    --------
    >>> with pm.Model():
    ...     y = CMPmu("y", mu=pm.Uniform("mu", 0, 2), phi=-2, observed=[0, 1, 0, 2, 0])
    ...     report = check_edge({"mu": 1.9})
    >>> report.loc["y", "rows_past"]
    np.int64(5)
    """
    replay = Replay(idata_or_point, model)
    variables = find_parameters(replay.model)
    tallies = _tally_draws(replay, variables)
    potentials = {potential.name for potential in replay.model.potentials}

    report: dict[str, list[str | float]] = {}
    for name, parameters in variables.items():
        figures = _Figures()
        warning = None
        if name in tallies:
            tally = tallies[name]
            reported = [tallies[other] for other in report if other in tallies]
            if name in potentials and any(tally.repeats(other) for other in reported):
                continue  # The potential only weights a variable that is already reported.
            figures = tally.figures()
            warning = tally.warning(replay.diverged, parameters.is_mixed)
        elif parameters.form == Parametrisation.CMPmu:
            warning = _not_checked(name, replay.model)
        elif parameters.form == Parametrisation.CMPmean:
            figures = _Figures(mu_error=0.0)
        if warning:
            warnings.warn(warning, stacklevel=2)
        report[name] = [parameters.form.name, *figures, str(warning or "")]
    return pd.DataFrame(
        list(report.values()),
        index=pd.Index(list(report), name="variable"),
        columns=["distribution", *_Figures._fields, "warning"],
    )


def _not_checked(name: str, model: pm.Model) -> FitWarning:
    """Say why the draws do not fix the parameters of a variable's CMPmu."""
    halves = [model[key] for key in (name, f"{name}_observed") if key in model.named_vars]
    if any(map(is_marginalised, halves)):  # PyMC splits a variable that has missing values.
        return FitWarning(
            f"{name!r} was not checked, as its CMPmu depends on a marginalised variable, of which "
            "there are no draws. If that is discrete, recover its draws with pymc-extras, and pass "
            f"them with the model as it was before marginalize(). {_REMEDY}"
        )
    return FitWarning(
        f"{name!r} was not checked, as its CMPmu is inside a loop or has random parameters that "
        "are not variables of the model. If its counts are low or very variable, it may be near "
        f"the edge. {_REMEDY}"
    )


def _tally_draws(replay: Replay, variables: dict[str, Parameters]) -> dict[str, "_Tally"]:
    """Go through the draws once, and return a tally for each CMPmu that can be evaluated."""
    tallies = {}
    outputs = []  # eta and phi of the first variable, then of the second, and so on
    for name, parameters in variables.items():
        if parameters.form == Parametrisation.CMPmu and parameters.eta is not None:
            tallies[name] = _Tally(name)
            outputs += [parameters.eta, parameters.phi]
    if not tallies:
        return tallies

    replay.compile(outputs)
    cells_per_draw = sum(eta.size for eta in replay.at(0)[::2])
    for draw in range(0, replay.size, thinning(replay.size, cells_per_draw)):
        values = replay.at(draw)
        for tally, eta, phi in zip(tallies.values(), values[::2], values[1::2], strict=True):
            tally.add(eta, phi)
    return tallies


class _Tally:
    """A running summary of one variable's draws, in memory that grows with rows plus draws.

    A cell is one component of one row. Only a mixture has several components.

    With eta = log mu and phi = log nu, a cell has two distances from the edge. Its *margin* is
    1 - edge / mu, and is near the edge below `LEANING`. Its *room to fall* is how far phi could
    drop before the edge reached mu.

    Attributes
    ----------
    least_margin : ndarray of shape (rows,)
        Each row's least margin from the edge, in any draw so far.
    sums : ndarray of shape (2, cells)
        The sums of eta and of phi, over the draws so far.
    worst_cells : list of ndarray of shape (2, 2)
        For each draw, eta and then phi, in the cells of least margin and of least room to fall.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.least_margin = np.array(np.inf)  # The first draw gives these two their shapes.
        self.sums: np.ndarray | float = 0.0
        self.worst_cells: list[np.ndarray] = []

    def add(self, eta: np.ndarray, phi: np.ndarray) -> None:
        """Take in one draw, whose arrays have the shape (rows, components)."""
        if not eta.size:
            return
        cells = np.stack([eta.ravel(), phi.ravel()])
        # With phi < 0, a mu of 0 is past the edge. Otherwise the edge is not to blame for it.
        if np.isnan(cells).any() or np.any(phi[eta == -np.inf] >= 0):
            raise ValueError(
                f"At some of these values, {self.name!r} has a mu that is not positive, or a NaN. "
                "Check its data and its link. For a mean of exactly 0, use CMPmean."
            )
        margin = kernel.edge_margin(eta, phi)
        self.least_margin = np.minimum(self.least_margin, margin.min(axis=1))
        self.sums += cells
        self.worst_cells.append(cells[:, [margin.argmin(), room_to_fall(*cells).argmin()]])

    def repeats(self, other: "_Tally") -> bool:
        """Tell whether another variable has had the same parameters as this one."""
        return np.shape(self.sums) == np.shape(other.sums) and np.allclose(self.sums, other.sums)

    def figures(self) -> _Figures:
        """Count the rows and the draws that are near the edge or past it."""
        if not self.worst_cells:
            return _Figures()
        margin_by_row = self.least_margin
        margin_by_draw = kernel.edge_margin(*self._worst_by_draw()).min(axis=1)
        mu, mean = furthest_from_mean(*self._average_draw())
        with np.errstate(all="ignore"):
            mu_error = mu / mean - 1
        return _Figures(
            rows=margin_by_row.size,
            rows_near=int(np.sum(margin_by_row < LEANING)),
            rows_past=int(np.sum(margin_by_row <= 0)),
            draws=margin_by_draw.size,
            draws_near=int(np.sum(margin_by_draw < LEANING)),
            draws_past=int(np.sum(margin_by_draw <= 0)),
            mu_error=mu_error,
        )

    def warning(self, diverged: bool, is_mixed: bool) -> FitWarning | None:
        """Return the warning that the draws deserve, if any."""
        if not self.worst_cells:
            return None
        eta, phi = self._worst_by_draw()
        verdict = edge_warning(eta, phi, diverged, _REMEDY)
        if not isinstance(verdict, EdgeWarning):
            # The worst cells change from draw to draw, so their average is no row's. Whether mu is
            # the mean is judged on the rows themselves.
            eta, phi = self._average_draw()
            verdict = edge_warning(eta, phi, remedy=_REMEDY)
        if verdict is None:
            return None
        return type(verdict)(f"In {self.name!r}: {_extent(self.figures(), is_mixed)}{verdict}")

    def _worst_by_draw(self) -> np.ndarray:
        """Return eta and phi in each draw's two worst cells, with the shape (2, draws, 2)."""
        return np.stack(self.worst_cells, axis=1)

    def _average_draw(self) -> np.ndarray:
        """Return the means of eta and of phi over the draws, with the shape (2, cells)."""
        return np.asarray(self.sums) / len(self.worst_cells)


def _extent(figures: _Figures, is_mixed: bool) -> str:
    """Say how many rows and draws are near or past the edge, if any are."""
    if figures.draws_past == figures.draws:
        subject = "every draw" if figures.draws > 1 else "this point"
        if is_mixed:
            subject = f"a component of the mixture, at {subject},"
        return (
            f"{figures.rows_past} of {figures.rows} rows are past the edge, and {subject} has "
            "probability 0. "
        )
    if not figures.rows_near:
        return ""
    when = f", in {figures.draws_near} of {figures.draws} draws" if figures.draws > 1 else ""
    return f"{figures.rows_near} of {figures.rows} rows are near or past the edge{when}. "

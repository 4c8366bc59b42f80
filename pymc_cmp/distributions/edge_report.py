"""`check_edge`: how near each variable of a model built by hand comes to CMPmu's edge."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp import kernel
from pymc_cmp.distributions.discovery import find_parameters
from pymc_cmp.distributions.edge import LEANING, edge_warning, furthest_from_mean, room_to_fall
from pymc_cmp.distributions.replay import Replay, thinning
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.problems import EdgeWarning, FitWarning

_REMEDY = "Use CMPmean in place of CMPmu: it has no edge, and its mu is the exact mean."
_COUNTS = ["rows", "rows_near", "rows_past", "draws", "draws_near", "draws_past"]


def check_edge(idata_or_point: Any, model: Any = None) -> pd.DataFrame:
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
    found = find_parameters(replay.model)
    edged = {n: p for n, p in found.items() if p.form == Parametrisation.CMPmu}
    tallies = {name: _Tally(name) for name, p in edged.items() if p.eta is not None}
    if tallies:
        replay.compile([x for name in tallies for x in (edged[name].eta, edged[name].phi)])
        cells = sum(eta.size for eta in replay.at(0)[::2])
        for draw in range(0, replay.size, thinning(replay.size, cells)):
            values = replay.at(draw)
            for tally, eta, phi in zip(tallies.values(), values[::2], values[1::2], strict=True):
                tally.add(eta, phi)
    potentials = {variable.name for variable in replay.model.potentials}
    rows: dict[str, dict[str, Any]] = {}
    for name, parameters in found.items():
        warning = None
        figures: dict[str, Any] = dict.fromkeys(_COUNTS, 0) | {"mu_error": np.nan}
        if name in tallies:
            tally = tallies[name]
            if name in potentials and any(tally.repeats(tallies[n]) for n in rows if n in tallies):
                continue  # It only weights a variable that is already reported.
            figures = tally.figures()
            warning = tally.warning(replay.diverged, parameters.is_mixed)
        elif name in edged:
            warning = FitWarning(
                f"{name!r} was not checked, as its CMPmu is inside a loop or has random "
                "parameters that are not variables of the model. If its counts are low or very "
                f"variable, it may be near the edge. {_REMEDY}"
            )
        elif parameters.form == Parametrisation.CMPmean:
            figures["mu_error"] = 0.0
        if warning:
            warnings.warn(warning, stacklevel=2)
        rows[name] = {
            "distribution": parameters.form.name,
            **figures,
            "warning": str(warning or ""),
        }
    columns = ["distribution", *_COUNTS, "mu_error", "warning"]
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="variable"), columns)


class _Tally:
    """What one variable's draws come to, in memory that grows with rows plus draws."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.least_margin: Any = np.inf  # of each row
        self.sums: Any = 0.0  # of each cell's eta and phi
        self.nearest: list[np.ndarray] = []  # each draw's eta and phi, in its two worst cells

    def add(self, eta: np.ndarray, phi: np.ndarray) -> None:
        if not eta.size:
            return
        cells = np.stack([eta.ravel(), phi.ravel()])
        if np.isnan(cells).any() or np.any(phi[eta == -np.inf] >= 0):  # not the edge's doing
            raise ValueError(
                f"At some of these values, {self.name!r} has a mu that is not positive, or a NaN. "
                "Check its data and its link. For a mean of exactly 0, use CMPmean."
            )
        margin = kernel.edge_margin(eta, phi)
        self.least_margin = np.minimum(self.least_margin, margin.min(axis=1))
        self.sums += cells
        self.nearest.append(cells[:, [margin.argmin(), room_to_fall(*cells).argmin()]])

    def repeats(self, other: "_Tally") -> bool:
        return np.shape(self.sums) == np.shape(other.sums) and np.allclose(self.sums, other.sums)

    def figures(self) -> dict[str, Any]:
        if not self.nearest:
            return dict.fromkeys(_COUNTS, 0) | {"mu_error": np.nan}
        by_draw = kernel.edge_margin(*np.stack(self.nearest, axis=1)).min(axis=1)
        counts = [
            int(count)
            for margin in (self.least_margin, by_draw)
            for count in (margin.size, np.sum(margin < LEANING), np.sum(margin <= 0))
        ]
        eta, phi = self.sums / len(self.nearest)
        mu, mean = furthest_from_mean(eta, phi)
        with np.errstate(all="ignore"):
            return dict(zip(_COUNTS, counts, strict=True)) | {"mu_error": mu / mean - 1}

    def warning(self, diverged: bool, is_mixed: bool) -> UserWarning | None:
        if not self.nearest:
            return None
        eta, phi = np.stack(self.nearest, axis=1)
        verdict = edge_warning(eta, phi, diverged, _REMEDY)
        if not isinstance(verdict, EdgeWarning):  # The worst cells need not be of any one row.
            eta, phi = self.sums / len(self.nearest)
            verdict = edge_warning(eta, phi, remedy=_REMEDY)
        if verdict is None:
            return None
        return type(verdict)(f"In {self.name!r}: {_extent(self.figures(), is_mixed)}{verdict}")


def _extent(figures: dict[str, Any], is_mixed: bool) -> str:
    """Say how many rows and draws are near or past the edge, if any are."""
    rows, rows_near, rows_past, draws, draws_near, draws_past = (figures[key] for key in _COUNTS)
    if draws_past == draws:
        subject = "every draw" if draws > 1 else "this point"
        if is_mixed:
            subject = f"a component of the mixture, at {subject},"
        return f"{rows_past} of {rows} rows are past the edge, and {subject} has probability 0. "
    if not rows_near:
        return ""
    when = f", in {draws_near} of {draws} draws" if draws > 1 else ""
    return f"{rows_near} of {rows} rows are near or past the edge{when}. "

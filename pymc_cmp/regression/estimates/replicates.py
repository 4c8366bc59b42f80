"""Other data sets that might have been seen, and the fits to them.

A `Scheme` draws one data set, called a replicate: from the fitted model, or by resampling rows or
clusters. `refit` fits the model to many, and takes a `Measure` of each fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from pymc_cmp._messages import warn
from pymc_cmp._typing import Seed
from pymc_cmp._workers import run_batches
from pymc_cmp.problems import ConvergenceWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign, at_rows
from pymc_cmp.regression.design.panel import is_uninformative
from pymc_cmp.regression.estimates.base import with_fresh_effects
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood import identifiability
from pymc_cmp.regression.optimize import Maximum, maximize

Measured = TypeVar("Measured")

Scheme = Callable[[np.random.Generator], TrainingDesign]
"""Draws a replicate."""

Measure = Callable[[TrainingDesign, Family, Maximum, np.random.Generator], Measured]
"""Takes what is wanted from the fit to a replicate."""

# Each observation behind a frequency weight is drawn, so there can be only so many.
_MOST_OBSERVATIONS = 10_000_000
# A worker is given a batch of replicates with about this many rows in all,
_BATCH_ROWS = 200_000
# but no more than this many fits.
_BATCH_FITS = 25
# Failures beyond this share could move the limit of an interval by much.
_TOLERATED_FAILURES = 0.02

_USUAL_CAUSES = "A rare level may be missing from them, or the model too rich for these counts."


def from_the_model(point: PointEstimate) -> Scheme:
    """Return the scheme that draws new counts for the same rows, with new random effects."""
    point.require_distribution()
    check_size(point.design)
    return partial(simulated, point.design, point.family, point.maximum.estimates)


def check_size(design: TrainingDesign) -> None:
    """Raise if the weights stand for too many observations to draw."""
    if design.is_repeated and design.nobs > _MOST_OBSERVATIONS:
        raise ValueError(
            f"The weights stand for {design.nobs:,} observations, and at most "
            f"{_MOST_OBSERVATIONS:,} can be simulated. bootstrap(method='rows') has no such limit."
        )


def simulated(
    design: TrainingDesign,
    family: Family,
    params: np.ndarray,
    rng: np.random.Generator,
    is_fresh: bool = True,
    added: RowParameters | None = None,
) -> TrainingDesign:
    """Return a design with new counts, drawn from the model.

    If the weights are repeats, each observation gets a count, and a row is split by the counts that
    it got. With any other weights a row gets one count, and keeps its weight.

    Parameters
    ----------
    design : TrainingDesign
    family : Family
    params : ndarray
        One vector of estimates: the parameters, and then any effects.
    rng : numpy.random.Generator
    is_fresh : bool
        Whether to draw new random effects, in place of those in ``params``.
    added : dict, optional
        Values to add to some of the predictors, in each row.
    """
    at = with_fresh_effects(design, params, rng) if is_fresh else design.at(params)
    if added:
        at |= {name: at[name] + values for name, values in added.items()}
    if not design.is_repeated:
        return design.observing(family.draw(rng, at))

    rows = np.repeat(np.arange(design.table.size), design.repeats)
    counts = family.draw(rng, at_rows(at, rows))
    tally = pd.DataFrame({"row": rows, "count": counts}).value_counts(sort=False)
    tallied_rows = tally.index.get_level_values("row").to_numpy()
    tallied_counts = tally.index.get_level_values("count").to_numpy()
    return design.take(tallied_rows).weighing(tally.to_numpy(float)).observing(tallied_counts)


def by_rows(design: TrainingDesign, rng: np.random.Generator) -> TrainingDesign:
    """Draw observations with replacement. One whose weight is no repeat keeps that weight."""
    copies = rng.multinomial(design.n_counts, design.repeats / design.n_counts)
    weights = copies * (design.weights / design.repeats)
    rows = np.flatnonzero(copies)
    return design.take(rows).weighing(weights[rows])


def by_clusters(
    design: TrainingDesign, clusters: np.ndarray, rng: np.random.Generator
) -> TrainingDesign:
    """Draw whole clusters with replacement. ``clusters`` numbers each row's from 0.

    If a level of a latent term lies within a cluster, each copy of it has an effect of its own.
    """
    n_clusters = clusters.max() + 1
    drawn = rng.integers(n_clusters, size=n_clusters)
    row_copies = np.bincount(drawn, minlength=n_clusters)[clusters]
    nested = [key for key, term in design.latent.items() if term.is_within(clusters)]
    if not nested:  # Then weights can stand for the copies.
        rows = np.flatnonzero(row_copies)
        return design.take(rows).weighing((design.weights * row_copies)[rows])

    rows = np.repeat(np.arange(len(row_copies)), row_copies)
    first_places = row_copies.cumsum() - row_copies
    # 0 for the first copy of a row, 1 for the second, and so on.
    copy_numbers = np.arange(len(rows)) - first_places[rows]
    replicate = design.take(rows)
    separated = {key: replicate.latent[key].copied(copy_numbers) for key in nested}
    return replace(replicate, latent=replicate.latent | separated)


def fittable(design: TrainingDesign, family: Family) -> TrainingDesign:
    """Prepare a replicate as the user's own rows were. Raise a ``ValueError`` if it has no fit."""
    for key in design.maximised:
        codes = design.latent[key].codes
        is_dropped_level = is_uninformative(codes, design.table, design.response, design.zeros)
        design = design.take(np.flatnonzero(~is_dropped_level[codes]))
    design = design.identified()
    identifiability.check_design(design, family)
    if design.maximised and design.rank < design.n_fixed_effects:
        raise ValueError("A covariate no longer varies within the absorbed levels.")
    return design


@dataclass(frozen=True)
class _Job(Generic[Measured]):
    """All that a worker needs to draw, fit and measure replicates. See `refit`."""

    scheme: Scheme
    family: Family
    start: np.ndarray | None
    measure: Measure[Measured]
    entropy: list[int]
    is_rough: bool

    def __call__(self, numbers: range) -> list[Measured | None]:
        """Measure the replicates with these numbers. One that has no fit gives None.

        Each has a random stream of its own, so the results do not depend on the workers.
        """
        streams = (np.random.default_rng([*self.entropy, number]) for number in numbers)
        return [self._measure_replicate(rng) for rng in streams]

    def _measure_replicate(self, rng: np.random.Generator) -> Measured | None:
        design = self.scheme(rng)
        try:
            design = fittable(design, self.family)
            maximum = self._maximize(design)
        except ValueError:  # A level was not drawn, say, or every count is the same.
            return None
        if maximum.status == "stalled":
            return None
        return self.measure(design, self.family, maximum, rng)

    def _maximize(self, design: TrainingDesign) -> Maximum:
        """Fit a replicate with the shortcuts that are allowed and, if that fails, without them."""
        maximum = maximize(design, self.family, start=self.start, is_rough=self.is_rough)
        has_failed = maximum.status == "stalled" if self.is_rough else maximum.status != "converged"
        took_shortcut = self.is_rough or self.start is not None
        if has_failed and took_shortcut:
            return maximize(design, self.family)
        return maximum


def _count_failures(measures: list[Measured | None]) -> int:
    return sum(measured is None for measured in measures)


def refit(
    point: PointEstimate,
    scheme: Scheme,
    measure: Measure[Measured],
    replicates: int,
    seed: Seed,
    n_jobs: int | None,
    progressbar: bool,
    patience: float = 0.0,
    is_rough: bool = False,
) -> list[Measured]:
    """Return the measures of the replicates that have a maximum, if only on a boundary.

    Warn if many have none, and raise if that leaves fewer than two.

    Parameters
    ----------
    point : PointEstimate
        The fit to the real data. If it converged, each search starts there.
    scheme, measure : callable
    replicates : int
        The number to draw.
    seed, n_jobs, progressbar
        As in ``CMPResults.bootstrap``.
    patience : float
        The seconds to wait before showing progress.
    is_rough : bool
        Whether a rough search will do, as in `maximize`.
    """
    entropy = np.random.default_rng(seed).integers(2**32, size=4).tolist()
    start = point.maximum.params if point.maximum.status == "converged" else None
    job = _Job(scheme, point.family, start, measure, entropy, is_rough)

    batch_size = int(np.clip(_BATCH_ROWS // point.design.table.size, 1, _BATCH_FITS))
    numbers = range(replicates)
    batches = [(job, numbers[first : first + batch_size]) for first in numbers[::batch_size]]
    results = run_batches(batches, _count_failures, n_jobs, progressbar, patience)
    measures = [measured for batch in results for measured in batch if measured is not None]

    failed = replicates - len(measures)
    if failed > _TOLERATED_FAILURES * replicates:
        cause = point.family.domain if point.family.has_edge else _USUAL_CAUSES
        if len(measures) < 2:
            raise ValueError(
                f"{failed} of {replicates} refits failed, which leaves too few. {cause}"
            )
        warn(
            ConvergenceWarning(
                f"{failed} of {replicates} refits failed, and the result describes only the rest. "
                f"{cause}"
            )
        )
    return measures

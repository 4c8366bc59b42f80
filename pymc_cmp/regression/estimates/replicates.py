"""Other data sets that might have been seen, and the fits to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import warn
from pymc_cmp._workers import run_batches
from pymc_cmp.problems import ConvergenceWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign, at_rows
from pymc_cmp.regression.design.panel import is_uninformative
from pymc_cmp.regression.estimates.base import with_fresh_effects
from pymc_cmp.regression.estimates.fitted_counts import Seed
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood import identifiability
from pymc_cmp.regression.optimize import Maximum, maximize

Scheme = Callable[[np.random.Generator], TrainingDesign]
"""Makes a data set."""
Measure = Callable[[TrainingDesign, Family, Maximum, np.random.Generator], Any]
"""Takes what is wanted from the fit to one."""

# Each observation behind a frequency weight is drawn, so there can be only so many.
_MOST_OBSERVATIONS = 10_000_000
# A batch has about this many rows in all, and no more than this many fits.
_BATCH_ROWS, _BATCH_FITS = 200_000, 25
# Failures beyond this share could move the limit of an interval by much.
_TOLERATED = 0.02
_CAUSES = "A rare level may be missing from them, or the model too rich for these counts."


def from_the_model(point: PointEstimate) -> Scheme:
    """Draw new counts for the same rows, with new effects for any groups."""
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
    """Return the design with new counts, from fresh effects or from the fitted ones.

    More may be ``added`` to the predictors. A row whose weight is no repeat gets one count, and
    keeps its weight.
    """
    at = with_fresh_effects(design, params, rng) if is_fresh else design.at(params)
    at |= {name: at[name] + values for name, values in (added or {}).items()}
    if not design.is_repeated:
        return design.observing(family.draw(rng, at))
    rows = np.repeat(np.arange(design.table.size), design.repeats)
    counts = family.draw(rng, at_rows(at, rows))
    tally = pd.DataFrame({"row": rows, "count": counts}).value_counts(sort=False)
    rows, counts = (tally.index.get_level_values(j).to_numpy() for j in (0, 1))
    return design.take(rows).weighing(tally.to_numpy(float)).observing(counts)


def by_rows(design: TrainingDesign, rng: np.random.Generator) -> TrainingDesign:
    """Draw counts with replacement. One whose weight is no repeat keeps that weight."""
    copies = rng.multinomial(design.n_counts, design.repeats / design.n_counts)
    weights = copies * (design.weights / design.repeats)
    rows = np.flatnonzero(copies)
    return design.take(rows).weighing(weights[rows])


def by_clusters(
    design: TrainingDesign, clusters: np.ndarray, rng: np.random.Generator
) -> TrainingDesign:
    """Draw clusters with replacement. Each copy of a level within one has an effect of its own."""
    size = clusters.max() + 1
    copies = np.bincount(rng.integers(size, size=size), minlength=size)[clusters]
    nested = [key for key, term in design.latent.items() if term.is_within(clusters)]
    if not nested:
        return design.take(rows := np.flatnonzero(copies)).weighing((design.weights * copies)[rows])
    rows = np.repeat(np.arange(len(copies)), copies)
    copy = np.arange(len(rows)) - (copies.cumsum() - copies)[rows]
    taken = design.take(rows)
    separate = {key: taken.latent[key].copied(copy) for key in nested}
    return replace(taken, latent=taken.latent | separate)


def fittable(design: TrainingDesign, family: Family) -> TrainingDesign:
    """Prepare a replicate as the user's own rows were. Raise a ``ValueError`` if it has no fit."""
    for key in design.absorbed:
        codes = design.absorbed[key].codes
        is_lost = is_uninformative(codes, design.table, design.response, design.zeros)
        design = design.take(np.flatnonzero(~is_lost[codes]))
    design = design.identified()
    identifiability.check_design(design, family)
    size = len(design.predictors["mu"].columns) + design.n_absorbed
    if design.absorbed and design.rank < size:
        raise ValueError("A covariate no longer varies within the absorbed levels.")
    return design


@dataclass(frozen=True)
class _Job:
    scheme: Scheme
    family: Family
    start: np.ndarray | None
    measure: Measure
    entropy: list[int]
    is_rough: bool

    def __call__(self, numbers: range) -> list[Any]:
        """Measure some replicates, each from a stream of its own; None for one that failed."""
        return [self._one(np.random.default_rng([*self.entropy, j])) for j in numbers]

    def _one(self, rng: np.random.Generator) -> Any:
        design = self.scheme(rng)
        try:
            design = fittable(design, self.family)
            found = maximize(design, self.family, start=self.start, is_rough=self.is_rough)
            is_enough = found.status == "converged" or (self.is_rough and found.status != "stalled")
            if not is_enough and (self.is_rough or self.start is not None):
                found = maximize(design, self.family)
        except ValueError:  # A level was not drawn, say, or every count is the same.
            return None
        return None if found.status == "stalled" else self.measure(design, self.family, found, rng)


def refit(
    point: PointEstimate,
    scheme: Scheme,
    measure: Measure,
    replicates: int,
    seed: Seed,
    n_jobs: int | None,
    progressbar: bool,
    patience: float = 0.0,
    is_rough: bool = False,
) -> list[Any]:
    """Return the measures of the replicates that have a maximum, if only on a boundary."""
    entropy = np.random.default_rng(seed).integers(2**32, size=4).tolist()
    start = point.maximum.params if point.maximum.status == "converged" else None
    job = _Job(scheme, point.family, start, measure, entropy, is_rough)
    size = int(np.clip(_BATCH_ROWS // point.design.table.size, 1, _BATCH_FITS))
    batches = [(job, range(replicates)[j : j + size]) for j in range(0, replicates, size)]
    done = run_batches(
        batches, lambda found: sum(x is None for x in found), n_jobs, progressbar, patience
    )
    found = [x for batch in done for x in batch if x is not None]
    if (failed := replicates - len(found)) > _TOLERATED * replicates:
        cause = point.family.domain if point.family.has_edge else _CAUSES
        if len(found) < 2:
            raise ValueError(
                f"{failed} of {replicates} refits failed, which leaves too few. {cause}"
            )
        text = f"{failed} of {replicates} refits failed, and the result describes only the rest."
        warn(ConvergenceWarning(f"{text} {cause}"))
    return found

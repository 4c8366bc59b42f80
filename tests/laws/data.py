"""The rows, the counts and the map that a recipe asks for."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from tests.laws.terms import EVERY_TERM

AREAS = 16
_LEVELS = {"low": 1.2, "middling": 7, "high": 150}


def geography(rng):
    """Return the areas' places, their neighbours and their kinship. The last area is an island."""
    cells = np.indices((4, 4)).reshape(2, -1).T
    neighbours = (cdist(cells, cells) == 1).astype(int)
    neighbours[-1] = neighbours[:, -1] = 0
    places = cells + rng.uniform(-0.3, 0.3, cells.shape)
    kinship = sum(np.equal.outer(*[np.arange(AREAS) // size] * 2) for size in (1, 2, 8)) / 3
    return places, neighbours, kinship


def covariates(rng, places):
    """Return 70 to 130 rows, unbalanced, with gaps in their times."""
    size = rng.integers(70, 130)

    def levels(count):
        others = rng.choice(count, size - count, p=rng.dirichlet(np.full(count, 5)))
        return rng.permutation(np.r_[np.arange(count), others])

    n_times = rng.choice([12, 20, 40])
    later_times = rng.choice(np.arange(2, n_times + 4), n_times - 2, replace=False)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=size),
            "z": rng.uniform(0, 4, size),
            "days": rng.uniform(1, 4, size),
            "w": rng.integers(1, 4, size),
            "f": levels(3),
            "o": levels(3),
            "g": levels(rng.integers(5, 11)),
            "h": levels(3),
            "area": levels(AREAS),
            "t": np.r_[0, 1, later_times][levels(n_times)],
        }
    )
    frame[["east", "north"]] = places[frame["area"]]
    frame["log_days"] = np.log(frame["days"])
    frame["step"] = frame["t"]
    return frame


def with_counts(rng, frame, recipe):
    """Add the counts ``y``, and the bound of each row, ``limit``."""
    log_mean = 0.3 * frame["x"] + 0.2 * (frame["f"] - 1)
    for text in filter(None, [recipe.term, recipe.second_term]):
        log_mean += rng.choice([0, 0.2, 0.5, 0.5]) * EVERY_TERM[text].effects(rng, frame)
    if recipe.exposure:
        log_mean += frame["log_days"] - frame["log_days"].mean()
    counts = _counts(rng, _LEVELS[recipe.level] * np.exp(log_mean.to_numpy()), recipe.spread)
    if recipe.zeros:
        counts *= rng.uniform(size=len(counts)) > rng.choice([0.03, 0.2, 0.4])
    frame = frame.assign(y=counts, limit=0)
    if recipe.weights in ("fractional", "survey"):
        scale = 1000 if recipe.weights == "survey" else 1
        frame["w"] = scale * rng.uniform(0.2, 1.8, len(frame))
    return _bounded(rng, frame, recipe.bounds) if recipe.bounds else frame


def _counts(rng, mean, spread):
    if spread == "under":
        trials = np.ceil(1.6 * mean + 1).astype(int)
        return rng.binomial(trials, mean / trials)
    if spread == "over":
        shape = rng.choice([1.5, 4, 12])
        return rng.poisson(mean * rng.gamma(shape, 1 / shape, len(mean)))
    return rng.poisson(mean)


def _bounded(rng, frame, bounds):
    """Bring the counts within their bounds: heaped there, or else spread among the others."""
    counts = frame["y"].to_numpy()
    if bounds.endswith("below"):
        limit = np.full(len(counts), max(1, int(np.quantile(counts, rng.uniform(0.05, 0.4)))))
        is_outside = counts < limit
    else:
        limit = np.full(len(counts), max(3, int(np.quantile(counts, rng.uniform(0.5, 0.98)))))
        if bounds.endswith("by row"):
            limit += rng.integers(0, 4, len(counts))
        is_outside = counts > limit
    replacements = limit
    if bounds.startswith("truncated") and rng.uniform() < 0.7:
        is_within_all = (counts >= limit) if bounds.endswith("below") else (counts <= limit.min())
        replacements = rng.choice(counts[is_within_all], len(counts))
    return frame.assign(y=np.where(is_outside, replacements, counts), limit=limit)

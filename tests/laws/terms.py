"""The latent terms that the generator writes, with the true effects that it gives each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from pymc_cmp.regression.terms import absorbed, bym2, group, known, matern, series, smooth


def of_levels(column, slope=None):
    """Independent effects for the levels of a column."""

    def effects(rng, frame):
        by_row = rng.normal(size=frame[column].max() + 1)[frame[column]]
        return by_row * frame[slope] if slope else by_row

    return effects


def curve(column, by=None):
    """A wave along a column, with a phase of its own for each level of `by`."""

    def effects(rng, frame):
        position = frame[column] / np.ptp(frame[column])
        phases = rng.uniform(0, 2 * np.pi, 3)
        return np.sin(rng.uniform(2, 8) * position + phases[frame[by] if by else 0])

    return effects


def in_time(within=None):
    """An autoregression, which may alternate, for each level of `within`."""

    def effects(rng, frame):
        rho = rng.choice([-0.6, 0.3, 0.7, 0.9])
        shocks = rng.normal(size=(3, frame["t"].max() + 1))
        paths = lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)
        return paths[frame[within] if within else 0, frame["t"]]

    return effects


def in_space(rng, frame):
    """A field whose correlation falls exponentially with the distance between the areas."""
    places = frame.groupby("area")[["east", "north"]].first()
    correlations = np.exp(-cdist(places, places) / rng.uniform(0.5, 3))
    field = np.linalg.cholesky(correlations) @ rng.normal(size=len(places))
    return field[frame["area"]]


class Term(NamedTuple):
    """The package's class for a term, its effects with an sd of about 1, and its straight part.

    The straight part is what a smooth leaves when its variance is 0.
    """

    kind: type
    effects: Callable
    straight: str = ""


# In a text, BASIS stands for the choice of basis. `absorb(g)` stands for the option absorb="g".
TERMS = {
    "(1 | g)": Term(group.Grouping, of_levels("g")),
    "(x | g)": Term(group.Grouping, of_levels("g", slope="x")),
    "(1 | t)": Term(group.Grouping, of_levels("t")),
    "s(z, k=6, bs=BASIS)": Term(smooth.Smooth, curve("z"), "z"),
    "s(t, k=5)": Term(smooth.Smooth, curve("t"), "step"),
    "s(z, by=f, k=4, bs=BASIS)": Term(smooth.Smooth, curve("z", by="f"), "f:z"),
    "s(z, k=4) + s(z, by=f, k=4)": Term(smooth.Smooth, curve("z", by="f"), "f:z"),
    "o + s(z, k=4) + s(z, by=o, k=4)": Term(smooth.Smooth, curve("z", by="o"), "o * z"),
    "te(z, days, k=3)": Term(smooth.Smooth, curve("z"), "z * days"),
    "ar1(t)": Term(series.Autoregression, in_time()),
    "ar1(t | h)": Term(series.Autoregression, in_time("h")),
    "ou(t)": Term(series.OrnsteinUhlenbeck, in_time()),
    "ou(t | h)": Term(series.OrnsteinUhlenbeck, in_time("h")),
    "matern(east, north)": Term(matern.Matern, in_space),
    "bym2(area, W)": Term(bym2.BYM2, in_space),
    "known(area, A)": Term(known.Known, in_space),
    "absorb(g)": Term(absorbed.Absorbed, of_levels("g")),
}

# One of each kind, to go beside any of those. Several compete with them for the same variation.
SECOND_TERMS = {
    "(1 | area)": Term(group.Grouping, of_levels("area")),
    "s(east, k=4)": Term(smooth.Smooth, curve("east"), "east"),
    "ar1(t)": TERMS["ar1(t)"],
    "ou(t)": TERMS["ou(t)"],
    "matern(east, north, smoothness=2.5)": Term(matern.Matern, in_space),
    "bym2(area, W)": TERMS["bym2(area, W)"],
    "known(area, A)": TERMS["known(area, A)"],
    "absorb(h)": Term(absorbed.Absorbed, of_levels("h")),
}

EVERY_TERM = TERMS | SECOND_TERMS

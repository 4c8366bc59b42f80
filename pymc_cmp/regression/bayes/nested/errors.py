"""Estimate the error of a nested approximation's 5% and 95% points, in posterior sds.

It has three sources, of which the first two are the terms that `expansion` measures.

Skewness
    If an inner unknown has the skewness k, its 5% and 95% points are off by (1.645² - 1) k / 6 of
    its sd, by the expansion of Cornish and Fisher.
Laplace's integral
    Each node's weight should be multiplied by exp(ε). Where `marginal` has allowed for the slope of
    ε by h, its *tilt*, only the rest is missing. That moves each percentile by the nodes'
    influences on it. And ε is the first term of a series, so the next would move them too, by some
    share of the distance that the tilt moved the centre.
The nodes
    There are only so many of them.

The sum is an estimate, and no bound. Its three margins were set by comparison with NUTS.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cmp.regression.bayes.nested import expansion
from pymc_cmp.regression.bayes.nested.exploration import Nodes
from pymc_cmp.regression.bayes.nested.marginal import Marginal
from pymc_cmp.regression.bayes.nested.proposal import resample

# The move of a 95% point for a skewness of 1, and two fifths more. That is what the later terms add
# for a coefficient whose counts are all 0, as measured against NUTS.
_CORNISH_FISHER = 1.4 * (1.645**2 - 1) / 6
# The move that ε gives a percentile is taken this many times, as it rests on a few nodes.
_MARGIN = 1.4
# The next term of the series is taken as this many times the last, times the `Shape.variance`.
_NEXT_TERM = 1.5
# ε is measured at as many nodes as this much work allows, between the two limits that follow.
_TILT_WORK = 100_000
_LEAST_TILT_NODES = 12
_MOST_TILT_NODES = 64
# A larger total error draws a warning, and so does a larger share of failures of either kind.
_TOLERATED = 0.3
_MOST_FAILED = 0.01


class Errors(NamedTuple):
    """The estimated errors of an approximation, in posterior sds.

    Attributes
    ----------
    skewness : float
        That of the most skewed effect or coefficient.
    integral : float
        That of Laplace's integral.
    nodes : float
        The standard error from having only so many nodes.
    failed : float
        The weight that is probably lost at nodes where there was no approximation.
    past_edge : float
        The share of the draws that fell past the family's edge, and were drawn again.
    """

    skewness: float
    integral: float
    nodes: float
    failed: float
    past_edge: float = 0.0

    @property
    def total(self) -> float:
        """The error of a 5% or 95% point, with two standard errors for the nodes."""
        return float(np.linalg.norm([self.skewness, self.integral, 2 * self.nodes]))

    @property
    def doubt(self) -> str:
        """The reason, to follow "as", that the error may be too large; empty if there is none."""
        if self.failed > _MOST_FAILED:
            return (
                f"the effects have no smooth mode in about {self.failed:.0%} of the posterior, "
                "which was left out"
            )
        if self.past_edge > _MOST_FAILED:
            return f"{self.past_edge:.0%} of them fell past the family's edge, and were drawn again"
        if self.total <= _TOLERATED:
            return ""
        causes = [
            (self.skewness, "some effects or coefficients are far from normal"),
            (self.integral, "the counts say too little of each effect for Laplace's integral"),
            (2 * self.nodes, "the dispersion, the sds and their like could not be explored well"),
        ]
        _, cause = max(causes)
        return f"{cause}: a percentile may be off by {self.total:.2g} posterior sds"


@np.errstate(all="ignore")
def estimate(marginal: Marginal, nodes: Nodes, rng: np.random.Generator) -> Errors:
    """Return the errors of some nodes, and of the inner normals there."""
    if marginal.inner is None:
        return Errors(0.0, 0.0, nodes.error, nodes.failed)
    centre = nodes.weights @ nodes.h
    [central] = marginal.normals(centre[None])
    if central is None:
        return Errors(np.inf, 0.0, nodes.error, nodes.failed)

    shape = expansion.shape(marginal.inner, central, rng)
    integral = 0.0
    if nodes.h.size:
        tilts_move = np.linalg.norm(marginal.tilt @ marginal.outer.root)
        next_term = min(_NEXT_TERM * shape.variance, 1) * tilts_move
        integral = _MARGIN * _greatest_move(marginal, nodes, rng) + next_term
    # A step that leaves the family's domain gives NaN, and nothing can then be said for the draws.
    skewness, integral = np.nan_to_num([shape.skewness, integral], nan=np.inf, posinf=np.inf)
    return Errors(_CORNISH_FISHER * skewness, integral, nodes.error, nodes.failed)


def _greatest_move(marginal: Marginal, nodes: Nodes, rng: np.random.Generator) -> float:
    """Return the most that the rest of ε would move a percentile, as judged from some nodes."""
    n_nodes = int(np.clip(_TILT_WORK // marginal.work, _LEAST_TILT_NODES, _MOST_TILT_NODES))
    attention = nodes.attention
    chosen, copies = np.unique(resample(attention, n_nodes, rng), return_counts=True)
    weights = copies * nodes.weights[chosen] / attention[chosen]
    weights /= weights.sum()

    seed = int(rng.integers(2**32))
    h = nodes.h[chosen]
    corrections = []
    for normal in marginal.normals(h, modes=[nodes.modes[j] for j in chosen]):
        assert normal is not None  # It has a weight, so it had a mode.
        corrections.append(expansion.integral_correction(normal, seed))
    corrected = special.softmax(np.log(weights) + corrections - marginal.allowance(h))
    return float(np.abs((corrected - weights) @ nodes.influences[chosen]).max())

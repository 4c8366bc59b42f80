"""Weighted nodes that stand for the density of the outer parameters.

The method is adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012).

1. Draw nodes from a `Proposal`, at first a t at the mode. They are scrambled Sobol points, which
   cover it more evenly than random ones.
2. Weigh all the nodes so far by the density, over the mixture of all the proposals so far.
3. If they give each outer parameter's 5%, 50% and 95% points closely enough, stop. If not, go back
   to 1, with a new proposal that is fitted to them unless the density is nearly normal.

A node's *influence* on a percentile is the change in that percentile, in posterior sds, for each
unit of weight that the node gains. With the weights w, a percentile would have the variance
Σ (w influence)² if the nodes were random. That variance is least if the proposal follows the
density times the size of the influence, so each new one leans to the tails. Sobol points do much
better than random ones only where the weights are smooth, and the dimensions few.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial, special, stats

from pymc_cmp.regression.bayes.nested.marginal import Marginal, NoApproximation
from pymc_cmp.regression.bayes.nested.proposal import Proposal

# The percentiles that must be close, and how far either side of each its slope is measured.
_LEVELS = np.array([0.05, 0.5, 0.95])
_REACHES = np.array([0.02, 0.1, 0.02])
# No slope is taken as less than this, which is about a normal's at its median.
_LEAST_SLOPE = 2.5
# The standard error, in posterior sds, that they may have where a node is cheap, and where it is
# dear. Between them it grows as this power of a node's work, which is about its number of rows.
_CHEAP_ERROR = 0.06
_DEAR_ERROR = 0.11
_CHEAP_WORK = 1000
_WORK_POWER = 0.4
# The nodes of a round where they are cheap, and where they are dear; and the most rounds.
_CHEAP_ROUND = 256
_DEAR_ROUND = 64
_MOST_ROUNDS = 18
# Where the density is exact, a node takes no search. So a round has up to this many, as far
# as this much work allows.
_EXACT_ROUND = 2048
_EXACT_WORK = 10_000_000
# The first proposal is this much wider than the normal at the mode.
_FIRST_WIDTH = 1.2
# A density is nearly normal if its log differs from that normal's by less than this sd.
_NEARLY_NORMAL = 0.3
# In up to this many dimensions, Sobol points then have this share of the error of random ones.
_FEW_DIMENSIONS = 3
_SOBOL_SHARE = 0.5


class Nodes(NamedTuple):
    """Weighted values of h.

    Attributes
    ----------
    h : ndarray of shape (nodes, dimensions)
    weights : ndarray of shape (nodes,)
        They add up to 1.
    modes : list of ndarray
        The inner unknowns' mode at each node.
    influences : ndarray of shape (nodes, percentiles)
        Each node's influence on three percentiles of each outer parameter.
    sobol_share : float
        Their error, over that of as many random nodes.
    failed : float
        The weight that is probably lost at nodes where there is no such mode.
    """

    h: np.ndarray
    weights: np.ndarray
    modes: list[np.ndarray]
    influences: np.ndarray
    sobol_share: float = 1.0
    failed: float = 0.0

    @property
    def error(self) -> float:
        """The largest standard error of any percentile."""
        if_random = np.sqrt(self.weights**2 @ self.influences**2)
        return self.sobol_share * float(if_random.max(initial=0))

    @property
    def attention(self) -> np.ndarray:
        """The share of any further effort that each node's neighbourhood deserves."""
        if not self.influences.size:
            return self.weights
        shares = self.weights * np.linalg.norm(self.influences, axis=1)
        return shares / shares.sum()


def explore(marginal: Marginal, rng: np.random.Generator) -> Nodes:
    """Return nodes for a density, by the steps at the top of the module."""
    outer = marginal.outer
    if not outer.centre.size:
        h = outer.centre[None]
        _, _, modes = marginal.evaluate(h)
        return Nodes(h, np.ones(1), modes, influences=np.empty((1, 0)))

    tolerance = _CHEAP_ERROR * (marginal.work / _CHEAP_WORK) ** _WORK_POWER
    tolerance = np.clip(tolerance, _CHEAP_ERROR, _DEAR_ERROR)
    round_size = _CHEAP_ROUND if tolerance < _DEAR_ERROR else _DEAR_ROUND
    if marginal.inner is None:
        n_affordable = np.clip(_EXACT_WORK / marginal.work, _DEAR_ROUND, _EXACT_ROUND)
        round_size = 2 ** int(np.log2(n_affordable))  # Sobol points come in powers of 2.

    tilted_centre = outer.centre + outer.root @ outer.root.T @ marginal.tilt
    proposal = Proposal(tilted_centre[None], _FIRST_WIDTH * outer.root)
    proposals = []
    sobol = stats.qmc.Sobol(proposal.n_uniforms, rng=rng)
    h = np.empty((0, len(outer.centre)))
    values = h  # The same on the user's scale.
    log_density = np.empty(0)
    modes = []
    for round_number in range(1, _MOST_ROUNDS + 1):
        proposals.append(proposal)
        new_h = proposal.at_quantiles(sobol.random(round_size))
        new_log_density, new_values, new_modes = marginal.evaluate(new_h)
        h = np.vstack([h, new_h])
        values = np.vstack([values, new_values])
        log_density = np.concatenate([log_density, new_log_density])
        modes += new_modes

        has_failed = np.isnan(log_density)
        log_mixture = special.logsumexp([each.log_density(h) for each in proposals], axis=0)
        log_weights = np.where(has_failed, -np.inf, log_density - log_mixture)
        if not np.isfinite(log_weights.max()):
            raise NoApproximation("it has no density round its mode")
        weights = special.softmax(log_weights)
        influences = np.hstack([_influences(column, weights) for column in values.T])
        z = np.linalg.solve(outer.root, (h - tilted_centre).T).T
        is_smooth = len(z.T) <= _FEW_DIMENSIONS and _is_nearly_normal(z, log_density, weights)
        nodes = Nodes(h, weights, modes, influences, _SOBOL_SHARE if is_smooth else 1.0)
        if round_number > 1 and nodes.error <= tolerance:  # The first may miss a whole tail.
            break
        if not is_smooth:
            proposal = Proposal.fitted(h, _clipped(nodes.attention), outer.root, rng)
    return nodes._replace(failed=_lost_weight(h, weights, has_failed))


def _is_nearly_normal(z: np.ndarray, log_density: np.ndarray, weights: np.ndarray) -> bool:
    """Tell whether a log density at some weighted points z is nearly that of a standard normal."""
    has_weight = weights > 0
    gaps = (log_density + (z**2).sum(axis=1) / 2)[has_weight]
    variance = np.cov(gaps, aweights=weights[has_weight], ddof=0)
    # If one point has most of the weight, the gaps only seem not to vary.
    return bool(variance < _NEARLY_NORMAL**2 and weights.max() < 1 / 4)


def _influences(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the influence of each weighted value on each of the `_LEVELS`' percentiles.

    For the level p, it is (p - is below) times the slope of the percentile by p, over the sd.
    """
    has_weight = weights > 0
    values = np.where(has_weight, values, values[np.argmax(weights)])  # Some may be NaN.

    def percentiles(levels: np.ndarray) -> np.ndarray:
        return np.quantile(values, levels, weights=weights, method="inverted_cdf")

    sd = np.sqrt(weights @ (values - weights @ values) ** 2)
    rises = percentiles(_LEVELS + _REACHES) - percentiles(_LEVELS - _REACHES)
    # While one node has most of the weight, the percentiles seem not to move at all.
    slopes = np.maximum(rises / (2 * _REACHES) / max(sd, 1e-300), _LEAST_SLOPE)
    return (_LEVELS - (values[:, None] <= percentiles(_LEVELS))) * slopes


def _clipped(weights: np.ndarray) -> np.ndarray:
    """Level the largest weights, so that no few nodes decide a fit (Koblents and Míguez 2015)."""
    positive = np.sort(weights[weights > 0])
    n_levelled = int(np.ceil(len(positive) ** (1 / 3)))
    clipped = np.minimum(weights, positive[-n_levelled])
    return clipped / clipped.sum()


def _lost_weight(h: np.ndarray, weights: np.ndarray, has_failed: np.ndarray) -> float:
    """Return the weight of the failed nodes, if each had that of its nearest neighbour."""
    if not has_failed.any():
        return 0.0
    standardised = h / h.std(axis=0)
    _, nearest = spatial.KDTree(standardised[~has_failed]).query(standardised[has_failed])
    lost = weights[~has_failed][nearest].sum()
    return lost / (1 + lost)

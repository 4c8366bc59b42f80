"""A family averaged over the normal effects of a group that has not been seen.

Each predictor a is at[a] + at[sd_of(a)] z_a, for independent standard normals z_a. If Q is the
base family, then

    P(Y = y) = E_z[Q(y | the predictors at z)].

The moments are those of the same mixture. The only derivatives are those of the mean: by a
predictor, E_z[d mean / d a], and by its sd, E_z[z_a d mean / d a].

The expectations are sums over a product of Gauss-Hermite rules, with one exception. As a function
of z_mu, the probability of a large count is a narrow peak, and its tail a sharp step, which those
nodes would miss. So probabilities use a rule of our own for z_mu. It substitutes

    z = centre + width sinh(t),    dz = width cosh(t) dt,

with the centre and the width of that peak, and takes equal steps in t. The nodes are then dense at
the peak, and spread out to cover the rest of the normal.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cmp.counts.derivatives import IMPOSSIBLE, Derivatives, Values
from pymc_cmp.counts.moments import Moments, mix, mix_stack
from pymc_cmp.regression.design import RowParameters, sd_of
from pymc_cmp.regression.families.base import Counts, Family, RowTensors, Variable
from pymc_cmp.regression.families.wrapper import Wrapper

# Gauss-Hermite nodes for each predictor. Forty are enough to average exp(2 mu), and so to give the
# variance, up to an sd of 3.
_NODES = {"mu": 40, "phi": 12, "psi": 24}
# The sinh rule is centred within this many sds of 0, and runs one sd further each way.
_REACH = 8.0
# Its step in t. Every row has the same, so that no row's answer depends on the others.
_STEP = 0.08
# Its width is at least this many sds, which bounds the number of steps.
_LEAST_WIDTH = 1e-9
# To bound the memory, it takes about this many values at a time, over all the nodes and rows.
_SINH_BLOCK = 500_000
# Moments take about this many values at a time: enough to hide Python's cost for a few rows.
_MOMENTS_BLOCK = 20_000
# The outer nodes lie eleven sds out. Moments do without those past an edge, if they weigh no more
# than this; otherwise the average does not exist.
_MOST_PAST_EDGE = 1e-6

# The sum of the weights of `roots_hermitenorm`, and the normal density's divisor.
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


class _Node(NamedTuple):
    """One node of a product of Gauss-Hermite rules."""

    log_weight: float
    at: RowParameters


class _NodeStack(NamedTuple):
    """Many nodes of a product of Gauss-Hermite rules, along a new first axis of each array."""

    log_weights: np.ndarray
    at: RowParameters
    z: dict[str, np.ndarray]  # The standard normal value of each predictor that has an sd.


class _MeanNodes(NamedTuple):
    """Some nodes of the rule for mu alone, along a new first axis."""

    log_weights: Values
    mu: np.ndarray


class Marginal(Wrapper):
    """The base family, where each predictor has an unknown normal part with the sd in ``at``.

    A predictor whose sd is missing from ``at`` is known. This family serves only predictions, so
    its probabilities have no derivatives.

    Parameters
    ----------
    base : Family
    mean_nodes : int, optional
        A caller that knows the probabilities to be smooth in mu may ask for this many Gauss-Hermite
        nodes, in place of the sinh rule.
    """

    adjective = "marginal"

    def __init__(self, base: Family, mean_nodes: int | None = None) -> None:
        super().__init__(base)
        self._mean_nodes = mean_nodes

    # Probabilities

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        return Derivatives(self._log_average(lambda node: self.base.log_pmf(y, node), y, at))

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        def log_probability(node: RowParameters) -> Derivatives:
            return self.base.log_mass(lower, upper, node)

        finite_end = np.where(np.isfinite(upper), upper, lower)
        return Derivatives(self._log_average(log_probability, finite_end, at))

    def _log_average(
        self,
        log_probability: Callable[[RowParameters], Derivatives],
        count: Counts,
        at: RowParameters,
    ) -> np.ndarray:
        """Return the log of the average of a probability over the unknown parts.

        ``log_probability`` takes the predictors at some nodes. It should change fastest where the
        mean is near ``count``.
        """
        log_total = np.array(-np.inf)
        for outer in _nodes(at, ["phi", "psi"]):
            for inner in self._rule_for_mu(count, outer.at):
                at_nodes = outer.at | {"mu": inner.mu}
                values = log_probability(at_nodes).value
                if self.has_edge:  # The barrier past it is for searches, and is no probability.
                    values = np.where(self.edge_margin(at_nodes) > 0, values, -np.inf)
                log_inner_sum = np.logaddexp.reduce(values + inner.log_weights, axis=0)
                log_total = np.logaddexp(log_total, outer.log_weight + log_inner_sum)
        return log_total

    def _rule_for_mu(self, count: Counts, at: RowParameters) -> Iterator[_MeanNodes]:
        """Yield the nodes for mu, a block at a time, for a probability at or around ``count``."""
        shape = np.broadcast_shapes(np.shape(count), _shape_of_rows(at))
        sd = at.get(sd_of("mu"))
        if sd is None:
            yield _MeanNodes(0.0, np.broadcast_to(at["mu"], shape)[None])
        elif self._mean_nodes:
            points, weights = special.roots_hermitenorm(self._mean_nodes)
            for z, weight in zip(points, weights, strict=True):
                mu = np.broadcast_to(at["mu"] + sd * z, shape)
                yield _MeanNodes(np.log(weight / _ROOT_TWO_PI), mu[None])
        else:
            sd = np.maximum(sd, 1e-300)  # `_peak` divides by it.
            centre, width = self._peak(count, at, sd)
            for log_weights, z in _sinh_rule(centre, np.broadcast_to(width, shape)):
                yield _MeanNodes(log_weights, at["mu"] + sd * z)

    def _peak(
        self, count: Counts, at: RowParameters, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and the width of Q(count) as a function of z_mu, where mu has this sd.

        The peak is about where the mean is the count, and its width follows from the curvature of
        log Q there. No width is above 1, which is that of the normal density itself.
        """
        count = np.maximum(np.minimum(count, 1e15), 1.0)  # Its log must be finite.
        mu_at_peak = np.log(count)
        if self.is_canonical:
            mu_at_peak = mu_at_peak * np.exp(at["phi"])
        at_peak = self.core.log_pmf(count, at | {"mu": mu_at_peak}, derivatives=True)
        curvature = at_peak.second["mu", "mu"]
        with np.errstate(all="ignore"):
            centre = np.clip((mu_at_peak - at["mu"]) / sd, -_REACH, _REACH)
            # fmin gives 1 where the curvature is NaN.
            width = np.fmin(1 / np.sqrt(np.abs(curvature)) / sd, 1).clip(_LEAST_WIDTH)
        return centre, width

    # Moments

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        # The mixture of the nodes so far, and the log of their total weight.
        mixture = Moments.certain(0)
        log_total = IMPOSSIBLE
        for stack in _node_stacks(at):
            by_node = self.base.moments(stack.at, lower, upper)
            for name, z in stack.z.items():
                by_node.slopes[sd_of(name)] = z * by_node.slopes[name]
            log_weights = np.where(self.edge_margin(stack.at) > 0, stack.log_weights, -np.inf)
            log_stack_total = Derivatives(np.logaddexp.reduce(log_weights, axis=0))
            mixture = mix((log_total, mixture), (log_stack_total, mix_stack(log_weights, by_node)))
            log_total = log_total.union(log_stack_total)
        if self.has_edge:
            return _with_nan(mixture, self._share_past_edge(at) > _MOST_PAST_EDGE)
        return mixture

    def _share_past_edge(self, at: RowParameters) -> np.ndarray:
        """Return the share of the effects that would put each row past an edge."""

        def share(stack: _NodeStack) -> np.ndarray:
            is_past_edge = ~(self.edge_margin(stack.at) > 0)  # So is a margin of NaN.
            return (np.exp(stack.log_weights) * is_past_edge).sum(axis=0)

        return reduce(np.add, map(share, _node_stacks(at)))

    def mean(self, at: RowParameters) -> np.ndarray:
        is_rough_mean_exact = self.base.is_proportional and self.base is self.core
        if is_rough_mean_exact:
            return np.where(self.exists(at), self.rough_mean(at), np.nan)
        return self.moments(at).mean

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        if self.has_edge and (sd_of("mu") in at or sd_of("phi") in at):
            return self.moments(at).mean  # Only that allows for the nodes past the edge.
        averaged = list(_NODES)
        if self.base.is_proportional:
            # The average over mu is a log-normal's mean, and phi does not move the mean.
            at = at | {"mu": at["mu"] + at.get(sd_of("mu"), 0) ** 2 / 2}
            averaged = ["psi"]
        terms = (
            np.exp(node.log_weight) * self.base.rough_mean(node.at) for node in _nodes(at, averaged)
        )
        return reduce(np.add, terms)

    # The rest

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        shape = at["mu"].shape
        drawn = {name: rng.normal(at[name], at[sd_of(name)], shape) for name in _uncertain(at)}
        return self.base.draw(rng, at | drawn, lower, upper)

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        """Return the average of each of the base's parameters."""
        averages: dict[str, np.ndarray] = {}
        for stack in _node_stacks(at):
            for name, values in self.base.parameters(stack.at).items():
                stack_sum = (np.exp(stack.log_weights) * values).sum(axis=0)
                averages[name] = averages.get(name, 0) + stack_sum
        return averages

    def variable(self, at: RowTensors) -> Variable:
        raise TypeError("A PyMC model holds its group effects; it does not average over them.")

    def exists(self, at: RowParameters) -> np.ndarray:
        """Tell where the mean exists, so that a mean of NaN always has its reason."""
        if self.is_canonical or self.has_edge:
            return np.isfinite(self.moments(at).mean)
        # Otherwise only too large a predictor can fail, and the outermost node tells.
        outermost = {}
        for name in _uncertain(at):
            points, _ = special.roots_hermitenorm(_NODES[name])
            outermost[name] = at[name] + at[sd_of(name)] * points.max()
        return self.base.exists(at | outermost)


def _uncertain(at: RowParameters) -> list[str]:
    """Name the predictors that have an unknown part."""
    return [name for name in _NODES if sd_of(name) in at]


def _shape_of_rows(at: RowParameters) -> tuple[int, ...]:
    return np.broadcast_shapes(*(np.shape(values) for values in at.values()))


def _nodes(at: RowParameters, names: Sequence[str]) -> Iterator[_Node]:
    """Yield the nodes, one by one, for those of the named predictors that have an unknown part."""
    names = [name for name in names if sd_of(name) in at]
    rules = [np.column_stack(special.roots_hermitenorm(_NODES[name])) for name in names]
    for node in product(*rules):
        log_weight = 0.0
        moved = {}
        for name, (z, weight) in zip(names, node, strict=True):
            log_weight += np.log(weight / _ROOT_TWO_PI)
            moved[name] = at[name] + z * at[sd_of(name)]
        yield _Node(log_weight, at | moved)


def _node_stacks(at: RowParameters) -> Iterator[_NodeStack]:
    """Yield the nodes, many at a time, for all the predictors that have an unknown part."""
    names = _uncertain(at)
    rules = [special.roots_hermitenorm(_NODES[name]) for name in names]
    points_by_name = [points for points, _ in rules]
    weights_by_name = [weights / weights.sum() for _, weights in rules]
    # Each of these two has a row for each node, and a column for each name.
    points = np.array(list(product(*points_by_name)))
    weights = np.array(list(product(*weights_by_name)))
    log_weights = np.log(weights).sum(axis=1)

    shape = _shape_of_rows(at)
    along_first_axis = (-1,) + (1,) * len(shape)
    stack_size = 1 + _MOMENTS_BLOCK // max(math.prod(shape), 1)
    for start in range(0, len(points), stack_size):
        block = slice(start, start + stack_size)
        z = {name: points[block, j].reshape(along_first_axis) for j, name in enumerate(names)}
        at_nodes = at | {name: at[name] + z[name] * at[sd_of(name)] for name in names}
        # Every result must have the axis of the nodes, even if mu is known.
        at_nodes["mu"] = np.broadcast_to(at_nodes["mu"], (len(points[block]), *shape))
        yield _NodeStack(log_weights[block].reshape(along_first_axis), at_nodes, z)


def _sinh_rule(centre: np.ndarray, width: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield blocks of the log weights and the nodes z for an average over a standard normal.

    ``width`` has the shape of the rows, and each result has the nodes on a new first axis. A row
    that needs fewer nodes than another has weights of 0 at its end.
    """
    first_t = np.arcsinh((-_REACH - 1 - centre) / width)
    last_t = np.arcsinh((_REACH + 1 - centre) / width)
    n_steps = int((last_t - first_t).max(initial=1) / _STEP)
    steps = np.arange(n_steps + 1).reshape((-1,) + (1,) * width.ndim)
    n_blocks = min(len(steps), 1 + n_steps * width.size // _SINH_BLOCK)
    for block in np.array_split(steps, n_blocks):
        t = first_t + block * _STEP
        z = centre + width * np.sinh(np.minimum(t, last_t))
        log_weights = np.log(width * np.cosh(t) * _STEP / _ROOT_TWO_PI) - z**2 / 2
        yield np.where(t <= last_t, log_weights, -np.inf), z


def _with_nan(moments: Moments, rows: np.ndarray) -> Moments:
    """Return the moments, with NaN in the rows where a mask holds."""
    nan_or_zero = np.where(rows, np.nan, 0)
    return Moments(
        moments.mean + nan_or_zero,
        moments.variance + nan_or_zero,
        moments.third + nan_or_zero,
        moments.fourth + nan_or_zero,
        {name: slope + nan_or_zero for name, slope in moments.slopes.items()},
    )

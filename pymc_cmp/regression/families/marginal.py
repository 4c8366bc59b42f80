"""A family averaged over the normal effects of a group that has not been seen."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from pymc_cmp.counts.derivatives import IMPOSSIBLE, Derivatives
from pymc_cmp.counts.moments import Moments, mix, mix_stack
from pymc_cmp.regression.design import RowParameters, sd_of
from pymc_cmp.regression.families.base import Counts, Family, Variable
from pymc_cmp.regression.families.wrapper import Wrapper

# Gauss-Hermite nodes for each predictor. Forty give exp(2 mu), and so the variance, up to sd 3.
_NODES = {"mu": 40, "phi": 12, "psi": 24}
# The probability of a large count is a narrow peak in mu, which those nodes would miss. Instead the
# trapezoid rule runs this many sds each way, in steps of this size in asinh(distance / width).
_REACH, _STEP = 8.0, 0.08
_BLOCK = 500_000
# Moments take about this many values at a time: enough to hide Python's cost for a few rows.
_MOMENTS_BLOCK = 20_000
# The outer nodes lie eleven sds out. Moments do without those past an edge, if they weigh no more
# than this; otherwise the average does not exist.
_MOST_PAST_EDGE = 1e-6


class Marginal(Wrapper):
    """Each predictor's unknown part is normal, independently, with the sd that ``at`` gives.

    It serves predictions only, so it has no derivatives but the slopes of its mean. A caller that
    knows the probabilities to be smooth in mu may ask for only a few ``mean_nodes``.
    """

    adjective = "marginal"

    def __init__(self, base: Family, mean_nodes: int | None = None) -> None:
        super().__init__(base)
        self._mean_nodes = mean_nodes

    def _grid(self, at: RowParameters, *names: str) -> Iterator[tuple[float, RowParameters, dict]]:
        """Yield each node's log weight, the predictors there, and its standard normal values."""
        names = tuple(name for name in names if sd_of(name) in at)
        rules = [np.column_stack(special.roots_hermitenorm(_NODES[name])) for name in names]
        for node in product(*rules):
            z = {name: value for name, (value, _) in zip(names, node, strict=True)}
            moved = {name: at[name] + value * at[sd_of(name)] for name, value in z.items()}
            yield sum(np.log(weight / np.sqrt(2 * np.pi)) for _, weight in node), at | moved, z

    def _average(
        self, log_p: Callable[[RowParameters], Derivatives], near: Counts, at: RowParameters
    ) -> np.ndarray:
        """Average a probability that changes fastest where the mean is ``near`` some count."""
        total = np.array(-np.inf)
        for weight, node, _ in self._grid(at, "phi", "psi"):
            for weights, mu in self._trapezoid(near, node):
                moved = node | {"mu": mu}
                values = log_p(moved).value
                if self.has_edge:  # The barrier past it is for searches, and is no probability.
                    values = np.where(self.margin(moved) > 0, values, -np.inf)
                terms = np.logaddexp.reduce(values + weights, axis=0)
                total = np.logaddexp(total, weight + terms)
        return total

    def _trapezoid(self, near: Counts, at: RowParameters) -> Iterator[tuple[Any, np.ndarray]]:
        """Yield log weights and values of mu, along a new first axis, a block at a time."""
        shape = np.broadcast_shapes(np.shape(near), *(np.shape(x) for x in at.values()))
        if (sd := at.get(sd_of("mu"))) is None:
            yield 0.0, np.broadcast_to(at["mu"], shape)[None]
            return
        if self._mean_nodes:
            for z, weight in zip(*special.roots_hermitenorm(self._mean_nodes), strict=True):
                mu = np.broadcast_to(at["mu"] + sd * z, shape)
                yield np.log(weight / np.sqrt(2 * np.pi)), mu[None]
            return
        sd, count = np.maximum(sd, 1e-300), np.maximum(np.minimum(near, 1e15), 1.0)
        peak = np.log(count) * (np.exp(at["phi"]) if self.is_canonical else 1)
        curvature = self.core.log_pmf(count, at | {"mu": peak}, True).second["mu", "mu"]
        with np.errstate(all="ignore"):
            centre = np.clip((peak - at["mu"]) / sd, -_REACH, _REACH)
            width = np.broadcast_to(
                np.fmin(1 / np.sqrt(np.abs(curvature)) / sd, 1).clip(1e-9), shape
            )
        start, stop = (np.arcsinh((end - centre) / width) for end in (-_REACH - 1, _REACH + 1))
        # Every row has the same step, so that no row's answer depends on the others.
        size = int((stop - start).max(initial=1) / _STEP)
        places = np.arange(size + 1).reshape(-1, *[1] * len(shape))
        for block in np.array_split(places, min(len(places), 1 + size * width.size // _BLOCK)):
            t = start + block * _STEP
            z = centre + width * np.sinh(np.minimum(t, stop))
            log_weights = np.log(width * np.cosh(t) * _STEP / np.sqrt(2 * np.pi)) - z**2 / 2
            yield np.where(t <= stop, log_weights, -np.inf), at["mu"] + sd * z

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        return Derivatives(self._average(lambda node: self.base.log_pmf(y, node), y, at))

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        near = np.where(np.isfinite(upper), upper, lower)
        return Derivatives(self._average(lambda x: self.base.log_mass(lower, upper, x), near, at))

    def _stacked_grid(self, at: RowParameters) -> Iterator[tuple[np.ndarray, RowParameters, dict]]:
        """Yield what `_grid` does for all the predictors, with many nodes on a new first axis."""
        names = [name for name in _NODES if sd_of(name) in at]
        shape = np.broadcast_shapes(*(np.shape(x) for x in at.values()))
        rules = [special.roots_hermitenorm(_NODES[name]) for name in names]
        points = np.array(list(product(*(points for points, _ in rules))))
        weights = np.array(list(product(*(weights / weights.sum() for _, weights in rules))))
        log_weights = np.log(weights).sum(axis=1)
        along_first_axis = (-1, *[1] * len(shape))
        step = 1 + _MOMENTS_BLOCK // max(math.prod(shape), 1)
        for start in range(0, len(points), step):
            block = slice(start, start + step)
            z = {k: points[block, j].reshape(along_first_axis) for j, k in enumerate(names)}
            node = at | {name: at[name] + x * at[sd_of(name)] for name, x in z.items()}
            node["mu"] = np.broadcast_to(node["mu"], (len(points[block]), *shape))
            yield log_weights[block].reshape(along_first_axis), node, z

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        total = IMPOSSIBLE
        result = Moments.certain(0)
        for log_weights, node, z in self._stacked_grid(at):
            parts = self.base.moments(node, lower, upper)
            parts.slopes.update({sd_of(name): x * parts.slopes[name] for name, x in z.items()})
            log_weights = np.where(self.margin(node) > 0, log_weights, -np.inf)
            weight = Derivatives(np.logaddexp.reduce(log_weights, axis=0))
            result = mix((total, result), (weight, mix_stack(log_weights, parts)))
            total = total.union(weight)
        return self._unless_past_edge(result, at)

    def _past_edge(self, at: RowParameters) -> np.ndarray:
        """Return the share of the effects that would put each row past an edge."""
        shares = (
            (np.exp(log_weights) * ~(self.margin(node) > 0)).sum(axis=0)
            for log_weights, node, _ in self._stacked_grid(at)
        )
        return reduce(np.add, shares)

    def _unless_past_edge(self, moments: Moments, at: RowParameters) -> Moments:
        if not self.has_edge:
            return moments
        blank = np.where(self._past_edge(at) > _MOST_PAST_EDGE, np.nan, 0)
        mean, variance, third, fourth = (x + blank for x in moments[:4])
        slopes = {name: slope + blank for name, slope in moments.slopes.items()}
        return Moments(mean, variance, third, fourth, slopes)

    def mean(self, at: RowParameters) -> np.ndarray:
        if self.base.is_proportional and self.base is self.core:  # Its rough mean is exact.
            return np.where(self.exists(at), self.rough_mean(at), np.nan)
        return self.moments(at).mean

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        if self.has_edge and {sd_of("mu"), sd_of("phi")} & at.keys():
            return self.moments(at).mean
        names = list(_NODES)
        if self.base.is_proportional:  # That average is a log-normal's mean.
            at, names = at | {"mu": at["mu"] + at.get(sd_of("mu"), 0) ** 2 / 2}, ["psi"]
        nodes = self._grid(at, *names)
        return sum(np.exp(weight) * self.base.rough_mean(node) for weight, node, _ in nodes)  # type: ignore[return-value]

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for log_weights, node, _ in self._stacked_grid(at):
            for name, values in self.base.parameters(node).items():
                found[name] = found.get(name, 0) + (np.exp(log_weights) * values).sum(axis=0)
        return found

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        names, shape = [name for name in _NODES if sd_of(name) in at], at["mu"].shape
        moved = {name: rng.normal(at[name], at[sd_of(name)], shape) for name in names}
        return self.base.draw(rng, at | moved, lower, upper)

    def exists(self, at: RowParameters) -> np.ndarray:
        """Tell where the mean exists, so that a mean of NaN always has its reason."""
        if self.is_canonical or self.has_edge:
            return np.isfinite(self.moments(at).mean)
        # Otherwise only too large a predictor can fail, and the outermost node tells.
        outermost = {
            name: at[name] + at[sd_of(name)] * special.roots_hermitenorm(size)[0].max()
            for name, size in _NODES.items()
            if sd_of(name) in at
        }
        return self.base.exists(at | outermost)

    def variable(self, at: dict[str, Any]) -> Variable:
        raise TypeError("A PyMC model holds its group effects; it does not average over them.")

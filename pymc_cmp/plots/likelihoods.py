"""Three ways to the distribution that a PyMC variable gives its rows under some draws.

A variable that is one of the regression's families is exact in every tail, and quick at any count.
Any other is summed from PyMC's logp; one with no such logp is simulated.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_cmp.distributions.com_poisson import PlainRV
from pymc_cmp.distributions.discovery import inlined
from pymc_cmp.distributions.law import Law
from pymc_cmp.distributions.modified import ModifiedRV, ZeroInflatedRV
from pymc_cmp.distributions.replay import Replay
from pymc_cmp.regression import (
    CENSORED,
    FAMILIES,
    TRUNCATED,
    Censored,
    Counts,
    Family,
    FittedCounts,
    Moments,
    Truncated,
    ZeroInflated,
)

# Probabilities are evaluated in blocks of this many, and no more than the second for one draw.
_BLOCK, _MOST_TERMS = 500_000, 200_000_000
# A sum goes no further than this from the observed count.
_MOST_REACH = 2**17
# A sum may leave out this much probability; in single precision, rounding alone is the second.
_LEFT_OUT, _LEFT_OUT_SINGLE = 1e-8, 1e-4
# One probability of a family costs about as much as this many terms of a sum.
_TERMS_PER_CELL = 10
# From this many rows it pays to compile a logp.
_COMPILE_FROM = 2_000
# Each row is simulated this often, or less if that would pass the number of cells.
_REPLICATES, _SIMULATED_CELLS = 4_000, 20_000_000


class Rows(NamedTuple):
    """A variable's shape, and the flat places and counts of its observed elements."""

    shape: tuple[int, ...]
    kept: np.ndarray
    counts: np.ndarray

    def pick(self, values: np.ndarray) -> np.ndarray:
        """Return the observed rows of what broadcasts to the variable."""
        return np.broadcast_to(values, self.shape).reshape(-1)[self.kept]


def unwrapped(variable: TensorVariable) -> TensorVariable:
    """Return what the ``dist`` of a ``pm.CustomDist`` makes, or else the variable itself."""
    if isinstance(variable.owner.op, CustomSymbolicDistRV):
        return inlined(variable.owner)[variable.index]
    return variable


Recognised = tuple[Family, dict[str, Any]]


def recognise(variable: TensorVariable) -> Recognised | None:
    """Return the family that a variable has, if any, and the tensors of its predictors."""
    node = unwrapped(variable).owner
    op, inputs = node.op, node.inputs
    if isinstance(op, PlainRV | ModifiedRV):
        law, named = Law(op.form), op.named(inputs[2:])
        found: Recognised | None
        found = FAMILIES[law.form.name], {"mu": law.eta(named["loc"]), "phi": named["phi"]}
        if not isinstance(op, PlainRV | ZeroInflatedRV):
            found = _bounded(Truncated, found, named["lower"], named["upper"])
        return _with_zeros(found, named["psi"]) if "psi" in op.parameters else found
    if isinstance(op, pm.Poisson):
        return FAMILIES["Poisson"], {"mu": pt.log(inputs[2].astype(float))}
    if isinstance(op, pm.NegativeBinomial):
        alpha, p = (x.astype("float64") for x in inputs[2:])
        return FAMILIES["NegativeBinomial"], {
            "mu": pt.log(alpha * (1 - p) / p),
            "phi": pt.log(alpha),
        }
    if isinstance(op, pm.Censored.rv_type):
        return _bounded(Censored, recognise(inputs[0]), *inputs[1:])
    if isinstance(op, pm.Truncated.rv_type):
        base = op.base_rv_op.make_node(*inputs[:-2]).default_output()
        return _bounded(Truncated, recognise(base), *inputs[-2:])
    if isinstance(op, pm.Mixture.rv_type) and len(inputs) == 4 and _is_zero(inputs[2]):
        return _with_zeros(recognise(inputs[3]), inputs[1][..., 1])
    return None


def _bounded(kind: Any, found: Recognised | None, lower: Any, upper: Any) -> Recognised | None:
    least, most = TRUNCATED if kind is Truncated else CENSORED
    if not found or least in found[1]:
        return None
    lower, upper = (pt.as_tensor(x).astype("float64") for x in (lower, upper))
    return kind(found[0]), found[1] | {least: pt.ceil(lower), most: pt.floor(upper)}


def _with_zeros(found: Recognised | None, psi: TensorVariable) -> Recognised | None:
    if not found or "psi" in found[1]:
        return None
    psi = psi.astype("float64")
    return ZeroInflated(found[0]), found[1] | {"psi": pt.log(psi) - pt.log1p(-psi)}


def _is_zero(variable: TensorVariable) -> bool:
    if not isinstance(variable.owner.op, pm.DiracDelta):
        return False
    value = variable.owner.inputs[-1]
    return bool(pt.get_underlying_scalar_constant_value(value, raise_not_constant=False) == 0)


def evaluate(replay: Replay, outputs: list[Any], draws: int) -> Iterator[list[np.ndarray]]:
    """Yield some expressions under the first draws, which are too few to repay compiling."""
    inputs, graphs = replay.bind(
        [x if isinstance(x, Variable) else pt.as_tensor(x) for x in outputs]
    )
    function = pm.compile(inputs, graphs, mode="FAST_COMPILE", allow_input_downcast=True)
    for draw in range(draws):
        with np.errstate(all="ignore"):
            values = function(*replay.values(draw))
        yield values


def _average(log_values: Any) -> np.ndarray:
    return special.logsumexp(log_values, axis=0) - np.log(len(log_values))


def _cumulants(sums: Any, origin: np.ndarray) -> Moments:
    """Return the moments, given the first four about an origin."""
    a, b, c, d = sums
    variance = b - a**2
    fourth = d - 4 * a * c + 6 * a**2 * b - 3 * a**4 - 3 * variance**2
    return Moments(origin + a, variance, c - 3 * a * b + 2 * a**3, fourth, {})


class Known:
    """One of the regression's families, with its predictors as draws by rows."""

    def __init__(self, found: Recognised, replay: Replay, rows: Rows) -> None:
        self.family, tensors = found
        draws = [
            [
                x.reshape(1) if x.size == 1 and k != "mu" else rows.pick(x)
                for k, x in zip(tensors, xs, strict=True)
            ]
            for xs in evaluate(replay, list(tensors.values()), replay.size)
        ]
        self.at = {name: np.array([x[j] for x in draws], float) for j, name in enumerate(tensors)}

    def log_mass(self, lower: Counts, upper: Counts, cost: int) -> np.ndarray:
        """Return each row's log P(lower <= Y <= upper), averaged over the draws."""
        draws, size = self.at["mu"].shape
        step = -(-draws // FittedCounts.most_draws(cost * size))
        at = {name: x[::step] for name, x in self.at.items()}
        return _average(self.family.log_mass(lower, upper, at).value)

    def moments(self) -> Moments:
        """Return the moments, draws by rows."""
        return self.family.moments(self.at)


class Summed:
    """Sums of PyMC's logp, over the counts that are within reach of the observed ones.

    It raises ``NotImplementedError`` if there is no logp, or none that sums to 1 in each row.
    """

    def __init__(self, variable: TensorVariable, replay: Replay, rows: Rows) -> None:
        if getattr(variable.owner.op, "ndim_supp", None) != 0:
            raise NotImplementedError
        inputs, [bound] = replay.bind([change_dist_size(variable, (), expand=True)])
        value = bound.type()
        values = pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape))
        logp = vectorize_graph(pm.logp(bound, value), {value: values})
        self._function = pm.compile(
            [values, *inputs],
            logp,
            mode="FAST_COMPILE" if len(rows.counts) < _COMPILE_FROM else None,
            allow_input_downcast=True,
            on_unused_input="ignore",
        )
        is_single = any(x.dtype == "float32" for x in [logp, *inputs])
        self._rows, self._left_out = rows, _LEFT_OUT_SINGLE if is_single else _LEFT_OUT
        reach, _ = self._explore(replay.values(0), 4)
        most = FittedCounts.most_draws(1 + 2 * reach * len(rows.counts) // _TERMS_PER_CELL)
        self._draws = [replay.values(k) for k in range(0, replay.size, -(-replay.size // most))]
        self._reaches, sums = zip(*(self._explore(x, reach) for x in self._draws), strict=True)
        self._moments = _cumulants(np.stack(sums, axis=1), rows.counts)

    def _terms(self, draw: list[np.ndarray], lower: Any, upper: Any) -> Iterator[tuple[Any, Any]]:
        """Yield blocks of counts by rows, with their log-probabilities; -inf beyond ``upper``."""
        shape, kept, _ = self._rows
        size, width = int(np.prod(shape)), int(np.max(upper - lower)) + 1
        for start in range(0, width, step := 1 + _BLOCK // size):
            counts = lower + np.arange(start, min(start + step, width))[:, None]
            values = np.zeros((len(counts), size))
            values[:, kept] = counts
            with np.errstate(all="ignore"):
                logp = self._function(values.reshape(-1, *shape), *draw)
            if logp.size != values.size:
                raise NotImplementedError
            yield counts, np.where(counts <= upper, logp.reshape(values.shape)[:, kept], -np.inf)

    def _explore(self, draw: list[np.ndarray], reach: int) -> tuple[int, np.ndarray]:
        """Return a reach that holds all the probability, and four moments about the counts."""
        y = self._rows.counts
        while reach <= min(_MOST_REACH, _MOST_TERMS // (2 * len(y))):
            sums = np.zeros((5, len(y)))
            for counts, logp in self._terms(draw, np.maximum(y - reach, 0), y + reach):
                terms = np.exp(logp)
                for total in sums:
                    total += terms.sum(axis=0)
                    terms = terms * (counts - y)
            if not (sums[0] < 1 + self._left_out).all():
                break
            if (sums[0] > 1 - self._left_out).all():
                return reach, sums[1:] / sums[0]
            reach *= 2
        raise NotImplementedError

    def log_mass(self, lower: Counts, upper: Counts, cost: int) -> np.ndarray:
        """Return each row's log P(lower <= Y <= upper), averaged over the draws."""
        y, each = self._rows.counts, np.full(self._moments.mean.shape, -np.inf)
        for total, draw, reach in zip(each, self._draws, self._reaches, strict=True):
            start, stop = np.maximum(lower, (y - reach).clip(0)), np.minimum(upper, y + reach)
            for _, logp in self._terms(draw, start, stop):
                total[:] = np.logaddexp(total, special.logsumexp(logp, axis=0))
        return _average(each)

    def moments(self) -> Moments:
        """Return the moments, draws by rows."""
        return self._moments


class Simulated:
    """Predictive draws of each row. The observed count is one of them, so that it is possible."""

    def __init__(self, variable: TensorVariable, replay: Replay, rows: Rows) -> None:
        inputs, [bound] = replay.bind([change_dist_size(variable, (), expand=True)])
        function = pm.compile(inputs, bound, 0, "FAST_COMPILE", allow_input_downcast=True)
        size = np.clip(_SIMULATED_CELLS // len(rows.counts), 20, _REPLICATES)
        self._counts = np.tile(rows.counts, (size, 1))
        for k in range(1, size):
            self._counts[k] = rows.pick(function(*replay.values(k % replay.size)))

    def log_mass(self, lower: Counts, upper: Counts, cost: int) -> np.ndarray:
        """Return the log of the share of each row's counts that lie in a range."""
        with np.errstate(divide="ignore"):
            return np.log(((lower <= self._counts) & (self._counts <= upper)).mean(axis=0))

    def moments(self) -> Moments:
        """Return the moments of the predictive distribution, as those of a single draw."""
        mean, powers = self._counts.mean(axis=0), np.arange(1, 5)[:, None, None]
        sums = sum((counts - mean) ** powers for counts in self._counts)
        return _cumulants(sums / len(self._counts), mean)

"""Three ways to the distribution that a PyMC variable gives its rows under some draws.

A variable that is one of the regression's families is exact in every tail, and quick at any count.
Any other is summed from PyMC's logp; one with no such logp is simulated.

The three are `Known`, `Summed` and `Simulated`. Their ``log_mass`` and ``moments`` are those of
`FittedCounts`, which explains ``cost``.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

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

# Probabilities are evaluated in blocks of this many.
_BLOCK = 500_000
# The most probabilities to evaluate for one draw.
_MOST_TERMS = 200_000_000
# A sum goes no further than this from the observed count.
_MOST_REACH = 2**17
# A sum may leave out this much probability.
_LEFT_OUT = 1e-8
# In single precision, rounding alone loses this much.
_LEFT_OUT_SINGLE = 1e-4
# One probability of a family costs about as much as this many terms of a sum.
_TERMS_PER_CELL = 10
# From this many rows it pays to compile a logp.
_COMPILE_FROM = 2_000
# Each row is simulated this often.
_REPLICATES = 4_000
# It is simulated less often if all the rows would have more counts than this.
_SIMULATED_CELLS = 20_000_000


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


class Recognised(NamedTuple):
    """One of the regression's families, with the tensor of each of its predictors and bounds."""

    family: Family
    tensors: dict[str, TensorVariable]


def recognise(variable: TensorVariable) -> Recognised | None:
    """Return the family that a variable has, if any, and the tensors of its predictors."""
    node = unwrapped(variable).owner
    op = node.op
    inputs = node.inputs
    if isinstance(op, PlainRV | ModifiedRV):
        law = Law(op.form)
        named = op.named(inputs[2:])  # The first two inputs are the generator and the size.
        predictors = {"mu": law.eta(named["loc"]), "phi": named["phi"]}
        base: Recognised | None = Recognised(FAMILIES[law.form.name], predictors)
        if not isinstance(op, PlainRV | ZeroInflatedRV):
            base = _bounded(Truncated, base, named["lower"], named["upper"])
        return _with_zeros(base, named["psi"]) if "psi" in op.parameters else base
    if isinstance(op, pm.Poisson):
        return Recognised(FAMILIES["Poisson"], {"mu": pt.log(inputs[2].astype(float))})
    if isinstance(op, pm.NegativeBinomial):
        alpha, p = (x.astype("float64") for x in inputs[2:])
        predictors = {"mu": pt.log(alpha * (1 - p) / p), "phi": pt.log(alpha)}
        return Recognised(FAMILIES["NegativeBinomial"], predictors)
    # The inputs of these two end in the bounds. Before those, Censored has the base variable,
    # and Truncated has that variable's own inputs.
    if isinstance(op, pm.Censored.rv_type):
        return _bounded(Censored, recognise(inputs[0]), *inputs[1:])
    if isinstance(op, pm.Truncated.rv_type):
        untruncated = op.base_rv_op.make_node(*inputs[:-2]).default_output()
        return _bounded(Truncated, recognise(untruncated), *inputs[-2:])
    # A mixture has its generator, its weights and its components. The second weight is psi.
    if isinstance(op, pm.Mixture.rv_type) and len(inputs) == 4 and _is_zero(inputs[2]):
        return _with_zeros(recognise(inputs[3]), inputs[1][..., 1])
    return None


def _bounded(
    kind: type[Truncated] | type[Censored],
    base: Recognised | None,
    lower: TensorVariable,
    upper: TensorVariable,
) -> Recognised | None:
    """Truncate or censor a family. Return None if there is none, or it has such bounds already."""
    lower_role, upper_role = TRUNCATED if kind is Truncated else CENSORED
    if base is None or lower_role in base.tensors:
        return None
    bounds = {
        lower_role: pt.ceil(pt.as_tensor(lower).astype("float64")),
        upper_role: pt.floor(pt.as_tensor(upper).astype("float64")),
    }
    return Recognised(kind(base.family), base.tensors | bounds)


def _with_zeros(base: Recognised | None, psi: TensorVariable) -> Recognised | None:
    """Inflate a family's zeros. Return None if there is none, or they are inflated already."""
    if base is None or "psi" in base.tensors:
        return None
    psi = psi.astype("float64")
    logit_psi = pt.log(psi) - pt.log1p(-psi)
    return Recognised(ZeroInflated(base.family), base.tensors | {"psi": logit_psi})


def _is_zero(variable: TensorVariable) -> bool:
    """Tell whether a mixture's component is a point mass at 0."""
    if not isinstance(variable.owner.op, pm.DiracDelta):
        return False
    value = variable.owner.inputs[-1]
    return bool(pt.get_underlying_scalar_constant_value(value, raise_not_constant=False) == 0)


def evaluate(
    replay: Replay, outputs: list[TensorVariable], draws: int
) -> Iterator[list[np.ndarray]]:
    """Yield some expressions under the first draws, which are too few to repay compiling."""
    inputs, graphs = replay.bind(
        [x if isinstance(x, Variable) else pt.as_tensor(x) for x in outputs]
    )
    function = pm.compile(inputs, graphs, mode="FAST_COMPILE", allow_input_downcast=True)
    for draw in range(draws):
        with np.errstate(all="ignore"):
            values = function(*replay.values(draw))
        yield values


def _average(log_values: np.ndarray) -> np.ndarray:
    """Return the log of the mean over the draws, which are on the first axis."""
    return special.logsumexp(log_values, axis=0) - np.log(len(log_values))


def _cumulants(raw_moments: np.ndarray, origin: np.ndarray) -> Moments:
    """Return the cumulants of Y, given E[(Y - origin)^k] for k = 1 to 4 on the first axis."""
    m1, m2, m3, m4 = raw_moments
    variance = m2 - m1**2
    third = m3 - 3 * m1 * m2 + 2 * m1**3
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4 - 3 * variance**2
    return Moments(origin + m1, variance, third, fourth, {})


class Known:
    """One of the regression's families, with its predictors as draws by rows."""

    def __init__(self, recognised: Recognised, replay: Replay, rows: Rows) -> None:
        self.family, tensors = recognised
        draws: dict[str, list[np.ndarray]] = {name: [] for name in tensors}
        for draw in evaluate(replay, list(tensors.values()), replay.size):
            for name, values in zip(tensors, draw, strict=True):
                is_shared = values.size == 1 and name != "mu"
                draws[name].append(values.reshape(1) if is_shared else rows.pick(values))
        self.at = {name: np.array(values, float) for name, values in draws.items()}

    def log_mass(self, lower: Counts, upper: Counts, cost: int) -> np.ndarray:
        """Return each row's log P(lower <= Y <= upper), averaged over the draws."""
        draws, size = self.at["mu"].shape
        step = math.ceil(draws / FittedCounts.most_draws(cost * size))
        at = {name: values[::step] for name, values in self.at.items()}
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
        # The size stays, but the node is new. ``bound`` is that copy, as a function of ``inputs``.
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
        self._rows = rows
        self._left_out = _LEFT_OUT_SINGLE if is_single else _LEFT_OUT

        # The first draw's reach tells how many draws can be afforded.
        reach, _ = self._explore(replay.values(0), 4)
        most = FittedCounts.most_draws(1 + 2 * reach * len(rows.counts) // _TERMS_PER_CELL)
        step = math.ceil(replay.size / most)
        self._draws = [replay.values(k) for k in range(0, replay.size, step)]
        explored = [self._explore(draw, reach) for draw in self._draws]
        self._reaches, raw_moments = zip(*explored, strict=True)
        self._moments = _cumulants(np.stack(raw_moments, axis=1), rows.counts)

    def _terms(
        self, draw: list[np.ndarray], lower: np.ndarray, upper: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks of counts by rows, with their log-probabilities; -inf beyond ``upper``."""
        shape, kept, _ = self._rows
        size = int(np.prod(shape))
        width = int(np.max(upper - lower)) + 1
        step = 1 + _BLOCK // size
        for start in range(0, width, step):
            counts = lower + np.arange(start, min(start + step, width))[:, None]
            values = np.zeros((len(counts), size))
            values[:, kept] = counts
            with np.errstate(all="ignore"):
                logp = self._function(values.reshape(-1, *shape), *draw)
            if logp.size != values.size:
                raise NotImplementedError
            yield counts, np.where(counts <= upper, logp.reshape(values.shape)[:, kept], -np.inf)

    def _explore(self, draw: list[np.ndarray], reach: int) -> tuple[int, np.ndarray]:
        """Double ``reach`` until the counts within it of each y hold all the probability.

        Return it with E[(Y - y)^k] for k = 1 to 4, powers by rows.
        """
        y = self._rows.counts
        while reach <= min(_MOST_REACH, _MOST_TERMS // (2 * len(y))):
            sums = np.zeros((5, len(y)))
            for counts, logp in self._terms(draw, np.maximum(y - reach, 0), y + reach):
                terms = np.exp(logp)
                for total in sums:  # Row k gathers p(count) (count - y)^k.
                    total += terms.sum(axis=0)
                    terms = terms * (counts - y)
            # A sum above 1, or NaN, is no pmf's, and a longer reach cannot mend it.
            if not (sums[0] < 1 + self._left_out).all():
                break
            if (sums[0] > 1 - self._left_out).all():
                return reach, sums[1:] / sums[0]
            reach *= 2
        raise NotImplementedError

    def log_mass(self, lower: Counts, upper: Counts, cost: int) -> np.ndarray:
        """Return each row's log P(lower <= Y <= upper), averaged over the draws."""
        y = self._rows.counts
        by_draw = np.full(self._moments.mean.shape, -np.inf)
        for total, draw, reach in zip(by_draw, self._draws, self._reaches, strict=True):
            start = np.maximum(lower, (y - reach).clip(0))
            stop = np.minimum(upper, y + reach)
            for _, logp in self._terms(draw, start, stop):
                total[:] = np.logaddexp(total, special.logsumexp(logp, axis=0))
        return _average(by_draw)

    def moments(self) -> Moments:
        """Return the moments, draws by rows."""
        return self._moments


class Simulated:
    """Predictive draws of each row. The first is the observed count, lest its probability be 0.

    A variable that ``is_dear`` to draw, as a Markov chain is, repays compiling.
    """

    def __init__(
        self, variable: TensorVariable, replay: Replay, rows: Rows, is_dear: bool = False
    ) -> None:
        inputs, [bound] = replay.bind([change_dist_size(variable, (), expand=True)])
        mode = None if is_dear else "FAST_COMPILE"
        function = pm.compile(inputs, bound, 0, mode, allow_input_downcast=True)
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
        mean = self._counts.mean(axis=0)
        powers = np.arange(1, 5)[:, None, None]
        sums = sum((counts - mean) ** powers for counts in self._counts)
        return _cumulants(np.asarray(sums) / len(self._counts), mean)

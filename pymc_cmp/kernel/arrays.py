"""The kernel on NumPy arrays of any broadcastable shapes."""

import functools
import importlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp.kernel.constants import (
    EDGE_CONDITION,
    EMPTY_RANGE,
    INVALID,
    LARGEST_PHI,
    PAST_EDGE,
    SMALLEST_ETA,
    Parametrisation,
)
from pymc_cmp.kernel.third import third_derivatives

if TYPE_CHECKING:
    from pymc_cmp.kernel.jit import Entry

# The module of the kernel that defines each entry point.
_MODULE_OF = {
    "log_pmf": "pmf",
    "log_likelihood": "pmf",
    "log_factorials": "pmf",
    "log_mass": "tails",
    "log_mass_within": "confined",
    "quantile": "tails",
    "describe": "description",
    "mean": "description",
    "draw": "draws",
    "run_tape": "tape",
    "reverse_tape": "tape",
    "negative_binomial_log_mass_within": "negative_binomial",
    "negative_binomial_moments": "negative_binomial",
    "negative_binomial_draw": "negative_binomial",
}


class Description(NamedTuple):
    """Exact summaries of a distribution."""

    mean: np.ndarray
    variance: np.ndarray
    mean_by_eta: np.ndarray
    mean_by_phi: np.ndarray
    log_lam: np.ndarray
    log_z: np.ndarray  # of the sum over the range described
    third: np.ndarray  # cumulants
    fourth: np.ndarray
    entropy: np.ndarray


@functools.cache
def find_entry(name: str) -> "Entry":
    """Return an entry point by name. Importing Numba, a quarter of a second, waits until here."""
    return getattr(importlib.import_module(f"pymc_cmp.kernel.{_MODULE_OF[name]}"), name)


def entry_name(name: str, form: int) -> str:
    """Return the name of the entry that does a job for one form."""
    return f"negative_binomial_{name}" if form == Parametrisation.NegativeBinomial else name


def _column(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Flatten an argument: to one value that serves every row, or else to one for each row."""
    if array.size != 1 and array.shape != shape:
        array = np.broadcast_to(array, shape)
    return np.ascontiguousarray(array).reshape(-1)


def call(name: str, settings: tuple[int, ...], *arguments: ArrayLike) -> np.ndarray:
    """Broadcast the arguments, and return the entry's outputs stacked along a first axis.

    ``settings`` are the integers that the entry takes first, such as the form and the order.
    """
    return broadcasting(find_entry(name).compiled, settings, *arguments)


def broadcasting(
    function: Callable[..., np.ndarray], settings: tuple[int, ...], *arguments: ArrayLike
) -> np.ndarray:
    """Do as `call` does, for any function of some integers and then flat columns."""
    arrays = [np.asarray(argument, dtype=np.float64) for argument in arguments]
    shape = np.broadcast(*arrays).shape
    columns = [_column(array, shape) for array in arrays]
    out = function(*map(int, settings), *columns)
    return out.reshape(len(out), *shape)


def third_order_jets(name: str, form: int, *columns: np.ndarray) -> np.ndarray:
    """Return the six outputs of an entry of order 2, and then its four third derivatives.

    The columns are flat, as the entry takes them.
    """
    entry = find_entry(name).compiled

    def second(columns: list[np.ndarray]) -> np.ndarray:
        return entry(form, 2, *columns)[3:]

    return np.vstack([entry(form, 2, *columns), third_derivatives(second, list(columns))])


def log_pmf(
    form: Parametrisation,
    y: ArrayLike,
    eta: ArrayLike,
    phi: ArrayLike,
    order: int = 1,
    log_factorial: ArrayLike | None = None,
) -> np.ndarray:
    """Return log p(y) and its derivatives by eta and phi, along a first axis.

    For order 2 the derivatives by eta twice, by both, and by phi twice follow. Invalid parameters
    give -inf with zero derivatives, and those past CMPmu's edge give the barrier. For CMPmean and
    CMP, eta = -inf is a certain zero.
    """
    if log_factorial is None:
        from scipy.special import gammaln

        log_factorial = gammaln(np.add(y, 1.0))
    return call("log_pmf", (form, order), y, log_factorial, eta, phi)


def log_mass(
    form: Parametrisation,
    lower: ArrayLike,
    upper: ArrayLike,
    eta: ArrayLike,
    phi: ArrayLike,
    order: int = 1,
) -> np.ndarray:
    """Return log P(lower <= Y <= upper) and its derivatives, laid out as by `log_pmf`.

    Over all counts it sums nothing, and so is a cheap test of the parameters: 0 if they are valid,
    negative and finite past the edge, and -inf otherwise. Order 0 gives the value alone, from sums
    that rows do not share: that is slower, but `quantile` inverts it to the last bit.
    """
    return call("log_mass", (form, order), lower, upper, eta, phi)


def log_mass_within(
    form: Parametrisation,
    start: ArrayLike,
    stop: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    eta: ArrayLike,
    phi: ArrayLike,
    order: int = 1,
) -> np.ndarray:
    """Return log P(start <= Y <= stop | lower <= Y <= upper), laid out as by `log_mass`.

    It is accurate however improbable the condition is. Under an upper bound, no mean is too large.
    At a mean of 0 the least count has all the mass, and past CMPmu's edge it gives the barrier.
    """
    name = entry_name("log_mass_within", form)
    return call(name, (form, order), start, stop, lower, upper, eta, phi)


def quantile(
    form: Parametrisation, p: ArrayLike, eta: ArrayLike, phi: ArrayLike, upper_tail: bool = False
) -> np.ndarray:
    """Return the least y with cdf(y) >= p, or with sf(y) <= p; NaN for bad input."""
    return call("quantile", (form, upper_tail), p, eta, phi)[0]


def describe(
    form: Parametrisation,
    eta: ArrayLike,
    phi: ArrayLike,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
) -> Description:
    """Describe the count confined to [lower, upper]; NaN for bad parameters or an empty range."""
    return Description(*call("describe", (form,), eta, phi, lower, upper))


def edge(phi: ArrayLike) -> np.ndarray:
    """Return (1 - nu) / (2 nu), the mu at which CMPmu ends. The kernel compiles this too."""
    return np.expm1(np.negative(phi)) / 2


def edge_margin(eta: ArrayLike, phi: ArrayLike) -> np.ndarray:
    """Return lam ** (1 / nu) / mu for CMPmu: near 1 for large counts, and 0 at the edge."""
    with np.errstate(all="ignore"):
        return 1 - edge(phi) * np.exp(-np.maximum(eta, SMALLEST_ETA))


def draw(
    rng: np.random.Generator,
    form: int,
    eta: ArrayLike,
    phi: ArrayLike,
    size: int | Sequence[int] | None = None,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    psi: ArrayLike = 1.0,
    warn: bool = True,
) -> np.ndarray:
    """Draw counts: with probability psi from those in [lower, upper], and otherwise 0."""
    arrays = [np.asarray(value, dtype=np.float64) for value in (eta, phi, lower, upper, psi)]
    shape = np.broadcast(*arrays).shape if size is None else np.broadcast_shapes(size)
    columns = [_column(array, shape) for array in arrays]
    function = find_entry(entry_name("draw", form)).compiled
    with rng.bit_generator.lock:  # as NumPy's own methods do, since the GIL is released
        out, problem, row = function(rng, int(form), math.prod(shape), *columns)
    if problem > PAST_EDGE or (problem and warn):
        report(form, problem, row, columns)
    return out.reshape(shape)


def _priors_to_narrow(name: str, phi: float) -> str:
    """Advise on the priors of a model whose draws are too large; ``name`` is "mu" or "lam"."""
    terms = f"the intercept, slopes and any group effects of log({name})"
    if name == "lam" and phi < 0:
        return (
            "It is about lam ** (1 / nu), so narrow the prior of phi, say to Normal(0, 0.2), and "
            f"if need be those of {terms}"
        )
    return f"Narrow the priors of {terms}, or rescale the covariates"


def report(form: int, problem: int, row: int, columns: Sequence[np.ndarray]) -> None:
    """Warn of, or raise, the problem that a call to draw reported.

    ``columns`` are the eta, phi, lower, upper and psi of that call, and ``row`` had the problem.
    """
    if problem == PAST_EDGE:
        # The text is constant, so that Python shows it once however many draws a sampler takes.
        warnings.warn(
            "Some parameters are past the edge of CMPmu, and were given the least possible count, "
            f"their limit at the edge. {EDGE_CONDITION}.",
            UserWarning,
            stacklevel=1,
        )
        return
    eta, phi, lower, upper, psi = (column[row % column.size] for column in columns)
    name = "lam" if form == Parametrisation.CMP else "mu"
    if problem == EMPTY_RANGE:
        cause = f"there is no count from {lower:g} to {upper:g}. Check the bounds"
    elif problem != INVALID:
        cause = f"the mean is above 1e15. {_priors_to_narrow(name, phi)}"
    elif not 0 <= psi <= 1:
        cause = f"psi is {psi:g}. It must be between 0 and 1"
    elif form == Parametrisation.NegativeBinomial:
        cause = "mu must be finite and alpha positive. Check the parameters, or use narrower priors"
    else:
        cause = (
            f"{name} and nu must be positive (CMPmean and CMP also take a mean of 0, and CMP "
            f"nu = 0 with lam < 1), the mean finite and phi at most {LARGEST_PHI:g}. Check the "
            "parameters, or use narrower priors"
        )
    place = f"element {row}, where log({name}) = {eta:.6g} and phi = {phi:.6g}"
    raise ValueError(f"Cannot draw from {Parametrisation(form).name} at {place}: {cause}.")

"""Functions of eta and phi that carry their first and second derivatives."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cmp.kernel.jit import inline


class Jet(NamedTuple):
    """A function's value, and its derivatives by eta (e) and phi (p)."""

    value: float
    e: float
    p: float
    ee: float
    ep: float
    pp: float


# Below this exp is 0, and takes a slow path to say so.
_UNDERFLOW = -746.0
# Log-probabilities.
CERTAIN = Jet(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
IMPOSSIBLE = Jet(-np.inf, 0.0, 0.0, 0.0, 0.0, 0.0)
UNKNOWN = Jet(np.nan, 0.0, 0.0, 0.0, 0.0, 0.0)  # A quick method gave up, and a surer one must try.


@inline
def is_finite(u: Jet) -> bool:
    """Tell whether the value and the gradient are finite."""
    return abs(u.value + u.e + u.p) < np.inf


@inline
def plus(u: Jet, v: Jet) -> Jet:
    """Differentiate u + v."""
    return Jet(u.value + v.value, u.e + v.e, u.p + v.p, u.ee + v.ee, u.ep + v.ep, u.pp + v.pp)


@inline
def minus(u: Jet, v: Jet) -> Jet:
    """Differentiate u - v."""
    return Jet(u.value - v.value, u.e - v.e, u.p - v.p, u.ee - v.ee, u.ep - v.ep, u.pp - v.pp)


@inline
def log_add(u: Jet, v: Jet) -> Jet:
    """Differentiate log(exp(u) + exp(v))."""
    if u.value < v.value:
        u, v = v, u
    ratio = math.exp(v.value - u.value)
    if ratio == 0:
        return u
    q = ratio / (1 + ratio)  # v's share of the sum
    e, p = v.e - u.e, v.p - u.p
    return Jet(
        u.value + math.log1p(ratio),
        u.e + q * e,
        u.p + q * p,
        u.ee + q * (v.ee - u.ee + (1 - q) * e * e),
        u.ep + q * (v.ep - u.ep + (1 - q) * e * p),
        u.pp + q * (v.pp - u.pp + (1 - q) * p * p),
    )


@inline
def log_complement(u: Jet) -> Jet:
    """Differentiate log(1 - exp(u)), for a u that is not near 0."""
    rest = math.exp(u.value) if not u.value < _UNDERFLOW else 0.0
    kept = 1 - rest
    odds = rest / kept
    e, p = -odds * u.e, -odds * u.p
    return Jet(
        math.log(kept) + ((1 - kept) - rest) / kept,  # log1p(-rest), in a third of the time
        e,
        p,
        e * (u.e - e) - odds * u.ee,
        e * (u.p - p) - odds * u.ep,
        p * (u.p - p) - odds * u.pp,
    )


class PartialSum(NamedTuple):
    """The sum of a series over a range, as a multiple of the term at one count."""

    centre: float
    log_sum: Jet


@inline
def log_ratio_of_sums(part: PartialSum, whole: PartialSum, log_term_ratio: Jet) -> Jet:
    """Differentiate log(part / whole), given the log of the ratio of their centres' terms."""
    u = plus(minus(part.log_sum, whole.log_sum), log_term_ratio)
    return Jet(min(u.value, 0.0), u.e, u.p, u.ee, u.ep, u.pp) if is_finite(u) else IMPOSSIBLE


@inline
def write_jet(out: np.ndarray, row: int, jet: Jet) -> None:
    """Write as much of a jet as an array has room for, down one of its columns."""
    i = np.uintp(row)
    out[0, i] = jet.value
    if len(out) > 1:
        out[1, i], out[2, i] = jet.e, jet.p
    if len(out) > 3:
        out[3, i], out[4, i], out[5, i] = jet.ee, jet.ep, jet.pp

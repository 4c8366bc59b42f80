"""Extra zeros: with probability psi a draw from the count part, and otherwise 0.

For any set A of counts,

    P(Y in A) = psi P_count(A) + (1 - psi) [0 in A].

Given that Y is in a range B, it is again such a mixture: of the count part confined to B, with the
odds psi P_count(B) / (1 - psi) if B includes 0, and with no extra zeros if it does not.

psi is held as its logit, and each probability as its log.
"""

import numpy as np
from scipy import special

from pymc_cmp.counts.derivatives import Derivatives

Mask = np.ndarray | np.bool_ | bool
"""A truth value for each row, or one for all."""


def log_shares(logit: Derivatives) -> tuple[Derivatives, Derivatives]:
    """Return log psi and log(1 - psi), given the logit of psi."""
    log_psi = special.log_expit(logit.value)
    log_rest = special.log_expit(np.negative(logit.value))
    if not logit.first:  # No derivatives are wanted.
        return Derivatives(log_psi), Derivatives(log_rest)
    psi = np.exp(log_psi)
    rest = np.exp(log_rest)
    curvature = -psi * rest
    return (
        logit.chain(log_psi, slope=rest, curvature=curvature),
        logit.chain(log_rest, slope=-psi, curvature=curvature),
    )


def logit_within(logit: Derivatives, log_kept: Derivatives, has_zero: Mask) -> Derivatives:
    """Return the logit of psi, given that the count is in a range.

    ``log_kept`` is the log-probability of the range under the count part, and ``has_zero`` tells
    whether the range includes 0.
    """
    # An infinite logit stays so, even where adding a `log_kept` of -inf would give NaN.
    keeps_zeros = np.asarray(has_zero & (logit.value != np.inf))
    no_extra_zeros = Derivatives(np.array(np.inf))
    with np.errstate(invalid="ignore"):
        return (logit + log_kept).where(keeps_zeros, no_extra_zeros)


def with_zeros(count: Derivatives, has_zero: Mask, logit: Derivatives) -> Derivatives:
    """Return the log-probability of a set of counts under the mixture.

    ``count`` is its log-probability under the count part, and ``has_zero`` tells whether the set
    includes 0.
    """
    log_psi, log_rest = log_shares(logit)
    by_count_part = count + log_psi
    rows = np.broadcast_to(has_zero, np.broadcast(has_zero, by_count_part.value).shape)
    if not rows.any():
        return by_count_part
    by_either_part = by_count_part.take(rows).union(log_rest.take(rows))
    return by_count_part.put(rows, by_either_part)

"""Extra zeros: with probability psi a count, and otherwise 0. psi is held as its logit."""

from typing import Any

import numpy as np
from scipy import special

from pymc_cmp.counts.derivatives import Derivatives


def log_shares(logit: Derivatives) -> tuple[Derivatives, Derivatives]:
    """Return log psi and log(1 - psi)."""
    log_psi = special.log_expit(logit.value)
    log_rest = special.log_expit(np.negative(logit.value))
    if not logit.first:
        return Derivatives(log_psi), Derivatives(log_rest)
    psi, rest = np.exp(log_psi), np.exp(log_rest)
    curvature = -psi * rest
    return logit.through(log_psi, rest, curvature), logit.through(log_rest, -psi, curvature)


def logit_within(logit: Derivatives, log_kept: Derivatives, has_zero: Any) -> Derivatives:
    """Return the logit of psi, given that the count is in a range.

    The count part keeps the share exp(log_kept) of its probability, and the extra zeros all of
    theirs or none.
    """
    keeps_zeros = np.asarray(has_zero & (logit.value != np.inf))
    with np.errstate(invalid="ignore"):
        return (logit + log_kept).where(keeps_zeros, Derivatives(np.array(np.inf)))


def with_zeros(count: Derivatives, has_zero: Any, logit: Derivatives) -> Derivatives:
    """Turn an event's log-probability under the count part into that under the whole."""
    psi, rest = log_shares(logit)
    result = count + psi
    if (rows := np.broadcast_to(has_zero, np.broadcast(has_zero, result.value).shape)).any():
        result = result.put(rows, result.take(rows).union(rest.take(rows)))
    return result

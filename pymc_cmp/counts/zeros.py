"""Extra zeros: with probability psi a count, and otherwise 0. psi is held as its logit."""

from typing import Any

import numpy as np
from scipy import special

from pymc_cmp.counts.derivatives import Derivatives


def log_shares(logit: Any, derivatives: bool = False) -> tuple[Derivatives, Derivatives]:
    """Return log psi and log(1 - psi)."""
    logs = special.log_expit(logit), special.log_expit(np.negative(logit))
    if not derivatives:
        return Derivatives(logs[0]), Derivatives(logs[1])
    psi, rest = np.exp(logs[0]), np.exp(logs[1])
    second = {("psi", "psi"): -psi * rest}
    return Derivatives(logs[0], {"psi": rest}, second), Derivatives(logs[1], {"psi": -psi}, second)


def with_zeros(
    count: Derivatives, has_zero: Any, logit: Any, derivatives: bool = False
) -> Derivatives:
    """Turn an event's log-probability under the count part into that under the whole."""
    psi, rest = log_shares(logit, derivatives)
    result = count + psi
    if (rows := np.broadcast_to(has_zero, np.broadcast(has_zero, result.value).shape)).any():
        result = result.put(rows, result.take(rows).union(rest.take(rows)))
    return result

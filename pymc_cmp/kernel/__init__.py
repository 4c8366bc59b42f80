"""The mathematics of the COM-Poisson distribution, compiled by Numba. Not a public interface.

The negative binomial's tails and bounds are here too, as they are summed in the same way.
docs/architecture.md says what each module holds, and docs/numerics.md defines the *domain* and the
*tolerance*. `arrays` is the way in. These names mean the same throughout:

    form      a `Parametrisation`, as an integer
    eta, phi  log mu (or log lam) and log nu; `parametrisations` has the map
    order     that of the highest derivatives by eta and phi that are wanted: 0, 1 or 2
    row       one element of the flattened arguments, with its own count and parameters
    column    one such argument, with a value for each row, or one value for all

A test of the form ``not a <= b`` is written so that it is also true for NaN.
"""

from pymc_cmp.kernel.arrays import (
    describe,
    draw,
    edge_margin,
    log_mass,
    log_mass_within,
    log_pmf,
    quantile,
)
from pymc_cmp.kernel.constants import EDGE_CONDITION, Parametrisation

__all__ = [
    "EDGE_CONDITION",
    "Parametrisation",
    "describe",
    "draw",
    "edge_margin",
    "log_mass",
    "log_mass_within",
    "log_pmf",
    "quantile",
]

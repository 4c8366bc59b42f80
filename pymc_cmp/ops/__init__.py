"""PyTensor Ops over the kernel. Not a public interface.

`rows` has the distributions' probabilities, and `random` their draws. `taped` makes one Op of a
formula that `tracing` has recorded. `backends` loads the versions for Numba and for JAX.
"""

from contextlib import suppress

from pymc_cmp.ops.checks import check_direct
from pymc_cmp.ops.random import CountRV
from pymc_cmp.ops.rows import as_float, log_mass, log_mass_within, log_pmf, mean, quantile
from pymc_cmp.ops.taped import taped

# Importing these three registers their rewrites with PyTensor. They know many of its Ops by paths
# that may change, and only save time, so the package can do without them.
with suppress(ImportError):
    from pymc_cmp.ops import hoisting, masking, summing  # noqa: F401

__all__ = [
    "CountRV",
    "as_float",
    "check_direct",
    "log_mass",
    "log_mass_within",
    "log_pmf",
    "mean",
    "quantile",
    "taped",
]

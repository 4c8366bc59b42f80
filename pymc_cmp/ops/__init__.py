"""PyTensor Ops over the kernel. Not a public interface.

`rows` and `random` are the distribution's. `taped` makes one Op of a formula that `tracing`
records.
"""

from contextlib import suppress

from pymc_cmp.ops.checks import check_direct
from pymc_cmp.ops.random import CountRV
from pymc_cmp.ops.rows import as_float, log_mass, log_mass_within, log_pmf, quantile
from pymc_cmp.ops.taped import taped

with suppress(ImportError):  # They only save time, and know many of PyTensor's Ops by their paths.
    from pymc_cmp.ops import masking, summing  # noqa: F401 (they register with PyTensor)

__all__ = [
    "CountRV",
    "as_float",
    "check_direct",
    "log_mass",
    "log_mass_within",
    "log_pmf",
    "quantile",
    "taped",
]

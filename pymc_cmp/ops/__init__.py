"""PyTensor Ops over the kernel. Not a public interface."""

from pymc_cmp.ops import masking  # noqa: F401 (it registers itself with PyTensor)
from pymc_cmp.ops.checks import check_direct
from pymc_cmp.ops.random import CountRV
from pymc_cmp.ops.rows import as_float, log_mass, log_pmf, quantile

__all__ = ["CountRV", "as_float", "check_direct", "log_mass", "log_pmf", "quantile"]

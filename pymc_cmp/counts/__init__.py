"""The arithmetic of counts, for `stats` and the regression's families alike.

`derivatives` carries the chain rule, `moments` mixes counts, `zeros` adds extra ones, and `scan`
sums and searches. `negative_binomial`, with `incomplete_beta`, is to that distribution what the
kernel is to the COM-Poisson.
"""

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments

__all__ = ["Derivatives", "Moments"]

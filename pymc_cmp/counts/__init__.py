"""The arithmetic of counts, for `stats` and the regression's families alike.

`derivatives` carries the chain rule, `moments` mixes counts, `zeros` adds extra ones, and `scan`
sums and searches. `negative_binomial` has that distribution's closed forms, and calls the kernel
for the rest.
"""

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments

__all__ = ["Derivatives", "Moments"]

"""The arithmetic of counts, for `stats` and the regression's families alike.

- `derivatives`: values with their first and second derivatives, and the chain rule.
- `moments`: the moments of a count, and of a mixture of counts.
- `zeros`: probabilities under extra zeros.
- `scan`: sums and searches over the counts.
- `negative_binomial`: the closed forms of that distribution.
"""

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments

__all__ = ["Derivatives", "Moments"]

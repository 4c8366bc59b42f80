"""The objects that users hold.

A `fit` or a `baseline` reports its `facts`, and gives a `prediction`, a `distribution` or a
`bootstrap`. Both answer `questions`, and `comparison` sets fits against each other.
"""

from pymc_cmp.regression.results.fit import CMPResults, estimates_of

__all__ = ["CMPResults", "estimates_of"]

"""The warnings of the package: one class for each way that a fit can go wrong.

All are kinds of `UserWarning`. To act on one kind alone, name it in a filter, as in
``warnings.simplefilter("error", problems.EdgeWarning)``.
"""


class FitWarning(UserWarning):
    """Something about a fit or a posterior needs attention."""


class EdgeWarning(FitWarning):
    """A `~pymc_cmp.CMPmu` is near or past its edge, at ``mu = (1 - nu) / (2 nu)``."""


class ApproximationWarning(FitWarning):
    """The ``mu`` of a `~pymc_cmp.CMPmu` is more than 5% from its true mean."""

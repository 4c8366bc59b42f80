"""What the groups of methods of a fit, and of a bootstrap, may rely on.

A name such as ``__estimates__`` is not one of Python's. It marks a method that the package's other
modules may call, but that is not public.
"""

from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum


class HasEstimates:
    """A fit or a bootstrap."""

    def __estimates__(self) -> PointEstimate:
        """Give the package's other modules the estimates, with this object's kind of errors."""
        raise NotImplementedError


class FitBase(HasEstimates):
    """A fit: a model, and the maximum of its likelihood."""

    _spec: Specification
    _maximum: Maximum

    def __under_model__(self) -> PointEstimate:
        """Give the estimates with the model's own errors, whatever ``cov_type`` is."""
        return PointEstimate(self._spec, self._maximum)

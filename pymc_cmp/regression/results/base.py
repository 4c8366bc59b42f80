"""What the groups of methods of a fit, a bootstrap and a posterior may rely on.

A name such as ``__estimates__`` is not one of Python's. It marks a method that the package's other
modules may call, but that is not public.
"""

from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum


class HasEstimates:
    """A fit, a bootstrap or a posterior."""

    def __estimates__(self) -> Estimates:
        """Give the package's other modules the estimates, with this object's kind of errors."""
        raise NotImplementedError


class FitBase(HasEstimates):
    """A fit: a model, and the maximum of its likelihood."""

    _spec: Specification
    _maximum: Maximum

    def __estimates__(self) -> PointEstimate:
        """Give the estimates at the maximum, with the errors that ``cov_type`` names."""
        raise NotImplementedError

    def __under_model__(self) -> PointEstimate:
        """Give the estimates with the model's own errors, whatever ``cov_type`` is."""
        return PointEstimate(self._spec, self._maximum)

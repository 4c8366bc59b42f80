"""The warnings of the package: one class for each way that a fit can go wrong.

All are kinds of `UserWarning`. To act on one kind alone, name it in a filter, as in
``warnings.simplefilter("error", problems.EdgeWarning)``.
"""


class FormulaWarning(UserWarning):
    """A term or a column was probably not read as it was meant."""


class ExtrapolationWarning(UserWarning):
    """A spline is evaluated outside the range that it was fitted on."""


class FitWarning(UserWarning):
    """Something about a fit or a posterior needs attention."""


class EdgeWarning(FitWarning):
    """A `~pymc_cmp.CMPmu` is near or past its edge, at ``mu = (1 - nu) / (2 nu)``."""


class ApproximationWarning(FitWarning):
    """The ``mu`` of a `~pymc_cmp.CMPmu` is more than 5% from its true mean."""


class ConvergenceWarning(FitWarning):
    """A search ended without finding a maximum."""


class OffsetWarning(FitWarning):
    """An offset or an exposure probably does not do what was meant."""


class BoundaryWarning(FitWarning):
    """The likelihood is greatest where some parameter is infinite."""


class GeometricWarning(BoundaryWarning):
    """The counts vary more than any COM-Poisson does, so ``nu`` goes to 0."""


class NoSpreadWarning(BoundaryWarning):
    """The counts keep to the whole numbers next to their mean, so ``nu`` grows without limit."""


class ImproperPosteriorWarning(FitWarning):
    """A flat prior leaves the posterior with no finite total."""


class FamilyChoiceWarning(FitWarning):
    """A model that names no family has another than an earlier release, or another fit, has."""


class AliasWarning(FitWarning):
    """Some terms cannot be told apart, or a result would need them to be."""


class FewClustersWarning(FitWarning):
    """A robust standard error rests on one or two clusters, times or rows, and may be too small."""


class PoissonLimitWarning(BoundaryWarning):
    """The counts vary no more than a Poisson, so the negative binomial's alpha is infinite."""


class NoExcessZerosWarning(BoundaryWarning):
    """There are no more zeros than the count part gives, so ``psi`` goes to 1."""


class SeparationWarning(BoundaryWarning):
    """The terms of ``psi`` tell zeros from other counts, so its coefficients are infinite."""


class RunawayMeanWarning(BoundaryWarning):
    """The mean before bounds goes to infinity under an upper bound, or to 0 above a lower one."""

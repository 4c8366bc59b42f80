"""Likelihood-ratio tests."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cmp._messages import warn
from pymc_cmp.problems import BoundaryWarning, ConvergenceWarning, FitWarning
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import f_tail
from pymc_cmp.regression.families import Poisson
from pymc_cmp.regression.inference import size
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import highest
from pymc_cmp.regression.optimize.reml import penalised_maximum

# A statistic below this is rounding: the larger fit is on the boundary itself.
_NOTHING = 1e-6
# Searches end far closer than this to their maxima, in log-likelihood.
_SHORTFALL = 1e-2


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test: twice the gain in log-likelihood, and its chi-squared p-value."""

    statistic: float
    df: int
    pvalue: float


LikelihoodRatio.__module__ = "pymc_cmp.regression"  # The path that its pickles name.


class BoundaryNote(StrEnum):
    """What became of the p-value of a test whose null hypothesis is on a boundary."""

    CORRECTED = "corrected for the boundary"
    CONSERVATIVE = "on the boundary: conservative"

    @property
    def warning(self) -> BoundaryWarning | None:
        """The warning for a p-value that could not be corrected."""
        if self is BoundaryNote.CORRECTED:
            return None
        return BoundaryWarning(
            "The smaller model is on the boundary of the larger, so the chi-squared p-value is "
            "only approximate, and usually conservative."
        )


def likelihood_ratio(
    small: float, large: float, df: int, on_boundary: int = 0
) -> tuple[LikelihoodRatio, BoundaryNote | None]:
    """Test nested log-likelihoods ``df`` parameters apart, of which some reach a boundary.

    With one such, the statistic is an even mixture of chi-squares (Self and Liang 1987).
    """
    if small > large + _SHORTFALL:
        text = (
            f"The smaller model's log-likelihood is {small - large:.3g} higher than the larger "
            "one's, which therefore is not at its maximum. The data do not support the larger "
            "model: use the smaller."
        )
        warn(ConvergenceWarning(text))
    statistic = float(np.maximum(2 * (large - small), 0.0))
    if not df:  # They are one model.
        return LikelihoodRatio(statistic, 0, np.nan), None
    pvalue, note = special.chdtrc(df, statistic), BoundaryNote.CONSERVATIVE if on_boundary else None
    if on_boundary == 1:
        fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic < _NOTHING)
        pvalue, note = (pvalue + fewer) / 2, BoundaryNote.CORRECTED
    return LikelihoodRatio(statistic, df, float(pvalue)), note


class Nested(NamedTuple):
    """The test of a smaller design against a fit, as a row of ``drop1`` or of ``anova``.

    Under REML the statistic is over its degrees of freedom, and is referred to F. ``size`` is how
    often a test by maximum likelihood would really reject at 5%, if that is in doubt.
    """

    statistic: float
    df: int
    df_denom: float
    pvalue: float
    note: BoundaryNote | None = None
    size: float = np.nan


def has_same_mean(one: TrainingDesign, other: TrainingDesign) -> bool:
    """Tell whether two designs have the same fixed effects, as restricted likelihoods must."""
    return all(
        a.spans(
            "mu",
            np.c_[
                b.predictors["mu"].basis.q, b.predictors["mu"].offset - a.predictors["mu"].offset
            ],
        )
        and all(a.spans_levels("mu", term.codes) for term in b.absorbed.values())
        for a, b in [(one, other), (other, one)]
    )


def _dropped(point: PointEstimate, smaller: TrainingDesign) -> np.ndarray:
    """Return the covariance factor of the constraints that leave a smaller design's mean."""
    large, small = (design.predictors["mu"].basis for design in (point.design, smaller))
    lengths, axes = np.linalg.svd(large.q - small.q @ small.project(large.q), False)[1:]
    count = min(
        np.count_nonzero(lengths > 1e-6 * np.sqrt(len(large.q))), len(large.r) - len(small.r)
    )
    return axes[: max(count, 0)] @ large.r @ point.known_root()[: len(large.r)]


def by_likelihoods(
    point: PointEstimate, smaller: TrainingDesign, value: float, on_boundary: int
) -> Nested:
    """Test a smaller design, given its maximum. Under REML it must have the same fixed effects."""
    df = point.design.n_parameters - smaller.n_parameters
    own = np.nan if point.maximum.status == "stalled" else point.maximum.value
    test, note = likelihood_ratio(value, own, df, on_boundary)
    if point.design.reml:
        return Nested(test.statistic / max(df, 1), df, np.inf, test.pvalue, note)
    true = size.true_size(point, df)
    found = true.of_test(_dropped(point, smaller), is_wald=False) if true else np.nan
    return Nested(test.statistic, df, np.inf, test.pvalue, note, found)


def at_fitted_variances(point: PointEstimate, smaller: TrainingDesign) -> Nested:
    """Test some fixed effects of a fit by REML, with both models at its dispersion and variances.

    For normal data this is the usual F test. Refitting either by maximum likelihood would bring
    back its bias.
    """
    design, df = point.design, point.design.n_parameters - smaller.n_parameters
    if point.maximum.status == "stalled":
        return Nested(np.nan, df, np.nan, np.nan)
    small, large = (
        penalised_maximum(x, point.family, design, point.maximum.estimates)
        for x in (smaller, design)
    )
    factor, statistic = _dropped(point, smaller), np.maximum(2 * (large - small), 0) / df
    factor = factor[:, : len(design.predictors["mu"].columns)]  # It too is given the variances.
    is_known = len(factor) and np.isfinite(factor).all()
    denominator = point.degrees.jointly(factor)[1] if is_known else point.degrees.most
    for key in design.absorbed.keys() - smaller.absorbed.keys():
        # Its levels have no covariance to work from, so count those of the groups within them.
        within = (x for x in design.random.values() if x.is_within(design.absorbed[key].codes))
        denominator = min([denominator, *map(design.between_df, within)])
    return Nested(statistic, df, denominator, f_tail(statistic, df, denominator))


def contains_poisson(spec: Specification) -> bool:
    """Tell whether some value of the dispersion's coefficients gives the Poisson."""
    phi = spec.design.predictors.get("phi")
    return phi is not None and bool(phi.columns) and phi.reaches(spec.family.poisson_phi)


def against_poisson(point: PointEstimate) -> tuple[LikelihoodRatio, BoundaryNote | None]:
    """Test a fit against the Poisson regression with the same terms, zeros and bounds."""
    if not contains_poisson(point.spec):
        raise ValueError("No value of this fit's dispersion parameters gives the Poisson.")
    poisson = Specification(point.spec.designer, Poisson(), point.design.nodes, point.design.reml)
    df = point.design.n_parameters - poisson.design.n_parameters
    if (
        point.maximum.status == "stalled"
        or (null := highest(poisson.design, poisson.family)).status == "stalled"
    ):
        return LikelihoodRatio(np.nan, df, np.nan), None
    # On the boundary are the variances of any effects on phi, and the negative binomial's alpha.
    inside = (
        0 if np.isinf(point.family.poisson_phi) else len(point.design.predictors["phi"].columns)
    )
    return likelihood_ratio(null.value, point.maximum.value, df, df - inside)


def misleading_dispersion(point: PointEstimate, pvalue: float) -> FitWarning | None:
    """Return the warning for a Poisson that is rejected only because phi is overrated."""
    found = size.of_dispersion(point.design)
    if point.design.reml or not (pvalue < 0.05 and found > 0):
        return None
    spec = Specification(point.spec.designer, point.family, reml=True)
    other = against_poisson(PointEstimate(spec, highest(spec.design, spec.family)))[0].pvalue
    if not other > 0.05:
        return None
    return FitWarning(f"{size.caution({'the Poisson': found})[0]} Its p-value is {other:.2g}.")


def table_facts(point: PointEstimate, sizes: dict[str, float]) -> dict[str, str]:
    """Return the caption of a table of such tests."""
    if not point.design.reml:
        return size.facts(sizes)
    return {
        "Fixed effects": "F, with both models at the larger one's dispersion and variances",
        "Other terms": "the ratio of restricted likelihoods, over its degrees of freedom",
        "Degrees of freedom": point.degrees.method,
    }

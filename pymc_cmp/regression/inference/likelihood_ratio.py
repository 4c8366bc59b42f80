"""Likelihood-ratio tests of nested fits.

The statistic is twice the gain in log-likelihood, and is referred to chi-squared on as many degrees
of freedom, k, as there are further parameters. If the smaller model puts one of those on its
boundary, as a variance at 0, the reference is an even mixture of chi-squares on k and k - 1 (Self
and Liang 1987). With more on the boundary the plain chi-squared is kept, and is conservative.

Restricted likelihoods can be compared only between models with the same fixed effects. So under
REML fixed effects have an F test, with both models at the larger one's dispersion and variances.
"""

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
_ZERO_STATISTIC = 1e-6
# Searches end far closer than this to their maxima, in log-likelihood.
_SHORTFALL = 1e-2
# A direction of one design lies within another if less than this share of its length is outside.
_WITHIN_SPAN = 1e-6


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test: twice the gain in log-likelihood, and its chi-squared p-value."""

    statistic: float
    df: int
    pvalue: float


LikelihoodRatio.__module__ = "pymc_cmp.regression"  # The path that its pickles name.


class PValueNote(StrEnum):
    """What became of a p-value that is not a plain chi-squared tail."""

    CORRECTED = "corrected for the boundary"
    CONSERVATIVE = "on the boundary: conservative"
    NO_POISSON = "the Poisson's fit did not converge"

    @property
    def warning(self) -> FitWarning | None:
        """The warning for a p-value that is inexact or missing."""
        if self is PValueNote.CORRECTED:
            return None
        if self is PValueNote.NO_POISSON:
            return ConvergenceWarning(
                "The fit of the Poisson with the same terms did not converge, so the test is NaN. "
                "The interval of the dispersion, in summary(), does not need that fit."
            )
        return BoundaryWarning(
            "The smaller model is on the boundary of the larger, so the chi-squared p-value is "
            "only approximate, and usually conservative."
        )


class NestedTest(NamedTuple):
    """The test of a smaller design against a fit, as a row of ``drop1`` or of ``anova``.

    Attributes
    ----------
    statistic : float
        Chi-squared. Under REML it is divided by ``df``, and is referred to F.
    df, df_denom
        The degrees of freedom. The denominator's are infinite for chi-squared.
    pvalue : float
    note : PValueNote or None
    size : float
        How often the test would really reject a true null at 5%; NaN unless that is in doubt.
    """

    statistic: float
    df: int
    df_denom: float
    pvalue: float
    note: PValueNote | None = None
    size: float = np.nan


def likelihood_ratio(
    small: float, large: float, df: int, on_boundary: int = 0
) -> tuple[LikelihoodRatio, PValueNote | None]:
    """Test the log-likelihood of a ``small`` model against that of a ``large`` one that nests it.

    The larger has ``df`` more parameters, and the smaller puts ``on_boundary`` of those at a limit.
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

    pvalue = special.chdtrc(df, statistic)
    note = None
    if on_boundary == 1:
        if df > 1:
            with_one_fewer = special.chdtrc(df - 1, statistic)
        else:  # A chi-squared on no degrees of freedom is always 0.
            with_one_fewer = float(statistic < _ZERO_STATISTIC)
        pvalue = (pvalue + with_one_fewer) / 2
        note = PValueNote.CORRECTED
    elif on_boundary:
        note = PValueNote.CONSERVATIVE
    return LikelihoodRatio(statistic, df, float(pvalue)), note


def has_same_mean(first: TrainingDesign, second: TrainingDesign) -> bool:
    """Tell whether two designs have the same fixed effects, as restricted likelihoods must."""
    return _contains_mean(first, second) and _contains_mean(second, first)


def _contains_mean(outer: TrainingDesign, inner: TrainingDesign) -> bool:
    """Tell whether one design's fixed effects can give every mean that another's can."""
    predictor = inner.predictors["mu"]
    offset_difference = predictor.offset - outer.predictors["mu"].offset
    if not outer.spans("mu", np.column_stack([predictor.basis.q, offset_difference])):
        return False
    return all(outer.spans_levels(term.predictor, term.codes) for term in inner.maximised.values())


def _constraint_factor(point: PointEstimate, smaller: TrainingDesign) -> np.ndarray:
    """Return the covariance factor of the constraints that reduce a fit's mean to a smaller one's.

    With X = Q R the fit's matrix, they are the directions of R beta that leave the smaller span.
    """
    large = point.design.predictors["mu"].basis
    small = smaller.predictors["mu"].basis
    outside = large.q - small.q @ small.project(large.q)
    _, lengths, directions = np.linalg.svd(outside, full_matrices=False)
    # A `Basis` has q'q = n I.
    column_length = np.sqrt(len(large.q))
    n_outside = int(np.count_nonzero(lengths > _WITHIN_SPAN * column_length))
    n_constraints = max(min(n_outside, len(large.r) - len(small.r)), 0)
    return directions[:n_constraints] @ large.r @ point.known_root()[: len(large.r)]


def by_likelihoods(
    point: PointEstimate, smaller: TrainingDesign, smaller_llf: float, on_boundary: int
) -> NestedTest:
    """Test a smaller design against a fit, given the smaller one's greatest log-likelihood.

    Under REML the two must have the same fixed effects.
    """
    df = point.design.n_parameters - smaller.n_parameters
    llf = np.nan if point.maximum.status == "stalled" else point.maximum.value
    test, note = likelihood_ratio(smaller_llf, llf, df, on_boundary)
    if point.design.reml:
        return NestedTest(test.statistic / max(df, 1), df, np.inf, test.pvalue, note)
    rejection_rate = np.nan
    true_size = size.true_size(point, df)
    if true_size:
        rejection_rate = true_size.of_test(_constraint_factor(point, smaller), is_wald=False)
    return NestedTest(test.statistic, df, np.inf, test.pvalue, note, rejection_rate)


def at_fitted_variances(point: PointEstimate, smaller: TrainingDesign) -> NestedTest:
    """Test some fixed effects of a fit by REML, with both models at its dispersion and variances.

    For normal data this is the usual F test. Refitting either model by maximum likelihood would
    bring back the bias that REML removes.
    """
    design = point.design
    df = design.n_parameters - smaller.n_parameters
    if point.maximum.status == "stalled":
        return NestedTest(np.nan, df, np.nan, np.nan)
    small = penalised_maximum(smaller, point.family, design, point.maximum.estimates)
    large = penalised_maximum(design, point.family, design, point.maximum.estimates)
    statistic = np.maximum(2 * (large - small), 0) / df
    df_denom = _denominator_df(point, smaller)
    return NestedTest(statistic, df, df_denom, f_tail(statistic, df, df_denom))


def _denominator_df(point: PointEstimate, smaller: TrainingDesign) -> float:
    """Return the denominator's degrees of freedom for the F test of some fixed effects."""
    design = point.design
    # The root's first columns give the mean's covariance at known variances, as the test has them.
    n_coefficients = len(design.predictors["mu"].columns)
    factor = _constraint_factor(point, smaller)[:, :n_coefficients]
    if len(factor) and np.isfinite(factor).all():
        df = point.degrees.jointly(factor)[1]
    else:
        df = point.degrees.most
    # Maximised effects have no covariance to work from, so count the groups within their levels.
    for key in design.maximised.keys() - smaller.maximised.keys():
        for term in design.random.values():
            if term.is_within(design.maximised[key].codes):
                df = min(df, design.between_df(term))
    return df


def contains_poisson(spec: Specification) -> bool:
    """Tell whether some value of the dispersion's coefficients gives the Poisson."""
    phi = spec.design.predictors.get("phi")
    return phi is not None and bool(phi.columns) and phi.reaches(spec.family.poisson_phi)


def against_poisson(point: PointEstimate) -> tuple[LikelihoodRatio, PValueNote | None]:
    """Test a fit against the Poisson regression with the same terms, zeros and bounds."""
    if not contains_poisson(point.spec):
        raise ValueError("No value of this fit's dispersion parameters gives the Poisson.")
    design = point.design
    poisson = Specification(point.spec.designer, Poisson(), design.nodes, design.reml)
    df = design.n_parameters - poisson.design.n_parameters
    no_test = LikelihoodRatio(np.nan, df, np.nan)
    if point.maximum.status == "stalled":
        return no_test, None
    null = highest(poisson.design, poisson.family)
    if null.status == "stalled":
        return no_test, PValueNote.NO_POISSON
    # The variances of any effects on phi are on the boundary. So are phi's coefficients, if the
    # Poisson is only a limit, as it is of the negative binomial.
    is_limit = np.isinf(point.family.poisson_phi)
    n_interior = 0 if is_limit else len(design.predictors["phi"].columns)
    return likelihood_ratio(null.value, point.maximum.value, df, on_boundary=df - n_interior)


def misleading_dispersion(point: PointEstimate, pvalue: float) -> FitWarning | None:
    """Return a warning if, in a small sample, the fit rejects the Poisson and REML does not.

    ``pvalue`` is that of maximum likelihood, whose estimate of phi is too high in such samples.
    """
    rejection_rate = size.of_dispersion(point.design)
    is_in_doubt = pvalue < size.NOMINAL and not np.isnan(rejection_rate)
    if point.design.reml or not is_in_doubt:
        return None
    spec = Specification(point.spec.designer, point.family, reml=True)
    reml_test, _ = against_poisson(PointEstimate(spec, highest(spec.design, spec.family)))
    if reml_test.pvalue > size.NOMINAL:
        [caution] = size.caution({"the Poisson": rejection_rate})
        return FitWarning(f"{caution} Its p-value is {reml_test.pvalue:.2g}.")
    return None


def table_facts(point: PointEstimate, sizes: dict[str, float]) -> dict[str, str]:
    """Return the caption of a table of nested tests, given the true size of each by its label."""
    if not point.design.reml:
        return size.facts(sizes)
    return {
        "Fixed effects": "F, with both models at the larger one's dispersion and variances",
        "Other terms": "the ratio of restricted likelihoods, over its degrees of freedom",
        "Degrees of freedom": point.degrees.method,
    }

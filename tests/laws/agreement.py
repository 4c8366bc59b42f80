"""What it means for two cases to be one model."""

import numpy as np
from numpy.testing import assert_allclose

# A search ends within about 1e-6 of a regular maximum, but further from one at the end of a level
# ridge. A gap of 1e-3 in the log-likelihood is one of 0.045 standard errors.
LOG_LIKELIHOOD = 1e-3
STANDARD_ERRORS = 0.05
# A standard error comes from a differenced Hessian, at a point that is only that close.
RELATIVE_ERROR = 0.02


def are_comparable(one, other):
    """Tell whether two fits both claim a maximum, of likelihoods that are integrated alike."""
    if one.said("have several modes") or other.said("have several modes"):
        return False
    is_alike = one.said("broke down") == other.said("broke down")
    return one.has_estimates and other.has_estimates and is_alike


def assert_same_fit(case, other, compares_errors=True):
    """Two cases have the same likelihood, and give each row the same mean and error."""
    if case.recipe.is_sampled:
        case, other = case.as_fit, other.but(way="ML")
        if case.refusal:  # Priors can hold what has no maximum.
            return
    if not (case.answers.has_estimates and are_comparable(case.answers, other.answers)):
        return
    assert_allclose(other.answers.result.llf, case.answers.result.llf, atol=LOG_LIKELIHOOD, rtol=0)
    if case.answers.is_regular and other.answers.is_regular:
        expected, got = (_distinct_rows(each) for each in (case, other))
        gaps = np.abs(got["mean"] - expected["mean"]) / expected["mean_se"]
        assert not gaps.max() > STANDARD_ERRORS, f"a mean moves by {gaps.max():.3g} of its error"
        if compares_errors:
            assert_allclose(got["mean_se"], expected["mean_se"], rtol=RELATIVE_ERROR)


def _distinct_rows(case):
    rows = case.frame[~case.frame.index.duplicated()].sort_index()
    return case.answers.table(case.spelt(rows))


def assert_same_parameters(case, other):
    """They are one model, and its coefficients and their priors are the same too."""
    assert_same_fit(case, other)
    if case.recipe.is_sampled:
        expected, got = (each.model().prior_summary()["prior"].tolist() for each in (case, other))
        assert got == expected, f"the priors differ: {got} and {expected}"
    elif case.answers.is_regular and other.answers.is_regular:
        expected, got = case.answers.result, other.answers.result
        gaps = np.abs(got.params.to_numpy() - expected.params) / expected.bse
        assert not gaps.max() > STANDARD_ERRORS, f"{gaps.idxmax()} moves by {gaps.max():.3g} errors"

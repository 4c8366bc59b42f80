"""Tests, intervals and margins.

Tests
    `wald` tests linear hypotheses, which `constraints` reads from the user and `term_tests` builds
    for whole terms; `smooths` has the test of a smooth. `likelihood_ratio` compares nested fits,
    and `deletion` does so for each term in turn. `size` says when a sample is too small for the
    tests of maximum likelihood.
Robust errors
    `sandwich` computes them, with `lags` for a series and `leverage` for few clusters.
Functions of the estimates
    `margins` has means and slopes, `variances` the parameters of the latent terms, `term_effects`
    the curve of one smooth or field, `explained` R-squared, and `derived` a user's own function.
Many intervals at once
    `multiplicity` adjusts a family of comparisons, and `simultaneous` a band.
Posteriors
    `scoring` gives the log-likelihood of each row or group, for comparing models.

Throughout, the *factor* of some values is a matrix F, with a row for each value, such that F F' is
their covariance. The *root* is the factor of the parameters themselves, so by the delta method a
function's factor is its gradient times the root.
"""

"""Tests, intervals and margins.

`wald` tests `constraints`, such as those of `term_tests`; `likelihood_ratio` and `deletion` compare
fits; `sandwich` makes the errors robust; `variances` tabulates the latent terms' parameters.
`margins` has means and slopes, whose comparisons allow for `multiplicity`; `derived` and
`explained` have other functions of the estimates. `size` says when a sample is too small for
maximum likelihood.
"""

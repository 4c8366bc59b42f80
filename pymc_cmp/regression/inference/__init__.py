"""Tests, intervals and margins.

`wald` tests `constraints`, such as those of `term_tests`; `likelihood_ratio` and `deletion` compare
fits; `sandwich` makes the errors robust; `variances` tabulates the latent terms' parameters.
`margins` gives means by `averaging`, and ratios with an adjustment for `multiplicity`. `size` says
when a sample is too small for maximum likelihood.
"""

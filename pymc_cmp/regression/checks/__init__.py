"""Whether a fit can be trusted.

- `fit_warnings` gathers the warnings for a fit or a posterior. Those on `offsets`, `weights`,
  `structured` terms and `smooths` have modules of their own; the last uses `score_tests` and the
  `spacing` of a covariate's values.
- `influence` measures how much each row moves the fit.
- `simulation` ranks the `residual_statistics`, and those of `dependence` between neighbours, among
  the same statistics of simulated counts.
"""

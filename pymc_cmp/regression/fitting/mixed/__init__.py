"""The likelihood with the group effects integrated out.

`pattern` finds where the effects' precision matrix is not zero, and `precision` factors it;
`conditional` finds the effects' mode given the parameters; `laplace` is the objective, and
`quadrature` refines it; `split` takes a large one in parts; `ascent` starts and climbs it;
`progress` reports on a long fit.
"""

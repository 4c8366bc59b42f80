"""Whether a fit can be trusted.

`fit_warnings` and `offsets` explain a search or a posterior, `influence` measures each row's, and
`simulation` ranks the residuals among those of refits.
"""

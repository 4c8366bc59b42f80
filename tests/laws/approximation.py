"""The density that ``method="laplace"`` approximates, and ``log_evidence`` integrates, is the one.

The nested pieces give the joint density of the counts, the outer parameters h and the inner
unknowns u. With the Jacobians of both, found here by differences, it must be the one written out.
"""

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

from pymc_cmp.regression.bayes.density import Points
from pymc_cmp.regression.bayes.mode import find_centre
from pymc_cmp.regression.bayes.nested.marginal import Marginal
from pymc_cmp.regression.bayes.samplers import groups
from tests.laws import written_out

POINTS = 2
# The points' sd about the centre, where the posterior's is about 1.
SPREAD = 0.5
STEP = 1e-5


def it_is_of_the_one_posterior(model, rng):
    """The exception is a constant for a `bym2`, whose sum is exactly 0 only here."""
    posterior = model._with_priors()
    marginal = Marginal(posterior, find_centre(posterior), rng)
    outer = marginal.outer
    summary = model.prior_summary()
    gaps, tolerance = [], 1e-4
    for h in outer.centre + SPREAD * rng.normal(size=(POINTS, len(outer.centre))) @ outer.root.T:
        log_density, points = nested_log_density(marginal, h, rng)
        if np.isnan(log_density):  # There is no inner mode, which the sampler reports.
            continue
        draw = xr.Dataset(groups.named(posterior, points, []))
        log_prior, rounding = written_out.log_prior(model, draw, summary)
        expected = log_prior + written_out.log_density_of_effects(model, draw)
        expected += written_out.log_likelihood(model, draw)
        if np.isnan(expected) and model.family == "CMPmu":
            continue  # Past the edge there is no distribution, only a barrier.
        gaps.append(log_density - expected)
        tolerance += rounding
    terms = posterior.design.random.values()
    has_constraints = any(term.constraints or term.chains.size for term in terms)
    assert_allclose(gaps, gaps[0] if gaps and has_constraints else 0, atol=tolerance)


def nested_log_density(marginal, h, rng):
    """Return the joint log density on the user's scale at h and a draw of u, and that point."""
    outer, inner = marginal.outer, marginal.inner
    parameters = outer.parameters(h[None])
    values = {name: block[0] for name, block in parameters.values.items()}
    steps = STEP * outer.root.T
    above, below = (outer.columns(outer.parameters(h + sign * steps)) for sign in (1, -1))
    log_jacobian = log_det((above - below) / 2) - log_det(steps)
    if inner is None:
        return marginal.evaluate(h[None]).log_density[0] - log_jacobian, Points(values, {})

    [normal] = marginal.normals(h[None])
    if normal is None:
        return np.nan, None
    u = normal.mean + SPREAD * normal.deviations(rng, 1)[0]
    squares = normal.squared_length(u - normal.mean)
    log_normal = (normal.factor.log_det - squares - len(u) * np.log(2 * np.pi)) / 2
    log_density = parameters.log_prior[0] + normal.log_integral + log_normal + normal.log_excess(u)

    coefficients, effects = inner.values(inner.scaled(normal.conditional, np.eye(len(u))))
    by_u = np.hstack([coefficients, *(x.reshape(len(u), -1) for x in effects.values())])
    log_jacobian += log_det(by_u)

    coefficients, effects = inner.values(inner.scaled(normal.conditional, u[None]))
    if outer.inner:
        values["mu"][outer.inner] += coefficients[0]
    effects = {key: each[0] for key, each in effects.items()}
    return log_density - log_jacobian, Points(values, effects)


def log_det(matrix):
    return np.linalg.slogdet(matrix).logabsdet

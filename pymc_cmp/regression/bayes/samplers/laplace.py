"""Draw from a posterior's nested Laplace approximation, which `nested` builds.

Each draw takes a node by its weight, and then the inner unknowns from their normal at that node.
"""

from typing import Any

import numpy as np
import xarray as xr

from pymc_cmp import _compat
from pymc_cmp._messages import check_positive_integer, listing, warn
from pymc_cmp._typing import InferenceResult
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.density import Points
from pymc_cmp.regression.bayes.mode import find_centre
from pymc_cmp.regression.bayes.nested import errors
from pymc_cmp.regression.bayes.nested.exploration import Nodes, explore
from pymc_cmp.regression.bayes.nested.inner import InnerNormal
from pymc_cmp.regression.bayes.nested.marginal import Marginal, NoApproximation
from pymc_cmp.regression.bayes.nested.proposal import resample
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.bayes.samplers import groups
from pymc_cmp.regression.bayes.samplers.by_nutpie import in_pytensor
from pymc_cmp.regression.optimize import progress

# The keywords of ``pm.sample`` that mean something here.
_OPTIONS = ["chains", "cores", "random_seed", "progressbar"]
_CHAINS = 4
# The inner unknowns are drawn about this many numbers at a time.
_CELLS = 200_000
# A draw that is still past an edge after this many more tries is put at the mode.
_MOST_REDRAWS = 20

_USE_NUTS = "Use NUTS, which is the default method of sample()."


def check_options(options: dict[str, Any]) -> None:
    """Raise for any keyword that this method does not take, or for a wrong count."""
    others = [name for name in options if name not in _OPTIONS]
    if others:
        raise TypeError(
            f"method='laplace' does not take {listing(others)}: it has no warm-up and no steps. It "
            f"takes {listing(_OPTIONS)}. Leave the rest out, or use NUTS."
        )
    for name in ("chains", "cores"):
        if options.get(name) is not None:
            check_positive_integer(options[name], name)


def sample(posterior: BayesianModel, draws: int, options: dict[str, Any]) -> InferenceResult:
    """Return independent draws, laid out as those of NUTS are, and warn if they are in doubt."""
    if posterior.has_function_priors:
        raise ValueError(
            "method='laplace' cannot take a prior that is a function, with variables of its own. "
            f"{_USE_NUTS}"
        )
    shape = options.get("chains") or _CHAINS, draws
    # Sobol points need a generator that can spawn others, as that of a RandomState cannot.
    rng = np.random.default_rng(np.random.default_rng(options.get("random_seed")).integers(2**63))
    advice = f"{_USE_NUTS} {posterior.family.domain}" if posterior.family.has_edge else _USE_NUTS
    with in_pytensor(), progress.showing(bool(options.get("progressbar", True))):
        try:
            marginal = Marginal(posterior, find_centre(posterior), rng)
            nodes = explore(marginal, rng)
        except NoApproximation as cause:
            raise ValueError(
                f"method='laplace' cannot take this model, as {cause}. {advice}"
            ) from None
        points, past_edge = _draw(marginal, nodes, shape[0] * shape[1], rng)
        error = errors.estimate(marginal, nodes, rng)._replace(past_edge=past_edge)
        idata = _as_result(posterior, points, shape)

    attrs = idata.posterior.attrs
    attrs[names.APPROXIMATION] = "independent but approximate, from nested Laplace approximations"
    attrs[names.APPROXIMATION_NODES] = int(np.count_nonzero(nodes.weights))
    attrs[names.APPROXIMATION_ERROR] = error.total
    if error.doubt:
        doubt = f"These approximate draws are in doubt, as {error.doubt}. {advice}"
        attrs[names.APPROXIMATION_DOUBT] = doubt
        warn(FitWarning(doubt))
    return idata


def _as_result(posterior: BayesianModel, points: Points, shape: tuple[int, int]) -> InferenceResult:
    """Deal some draws out to chains, and add the groups that every result has."""

    def in_chains(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: draws.reshape(*shape, *draws.shape[1:]) for name, draws in arrays.items()}

    points = Points(in_chains(points.values), in_chains(points.effects))
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    variables = groups.named(posterior, points, list(coords))
    idata = _compat.as_posterior(xr.Dataset(variables, coords))
    groups.add_log_prior(idata, posterior, [])
    groups.add_observed_data(idata, posterior)
    groups.add_record(idata, posterior)
    return idata


def _draw(
    marginal: Marginal, nodes: Nodes, size: int, rng: np.random.Generator
) -> tuple[Points, float]:
    """Return some draws in a random order, and the share that first fell past an edge."""
    node_of_draw = rng.permutation(resample(nodes.weights, size, rng))
    used, used_of_draw = np.unique(node_of_draw, return_inverse=True)
    parameters = marginal.outer.parameters(nodes.h[used])
    values = {name: block[used_of_draw] for name, block in parameters.values.items()}
    terms = marginal.posterior.design.random
    effects = {key: np.empty((size, *term.shape)) for key, term in terms.items()}
    inner = marginal.inner
    if inner is None:
        return Points(values, effects), 0.0

    n_past_edge = 0
    # To look for an edge takes a value for each row too.
    n_rows = marginal.posterior.design.table.size * marginal.posterior.family.has_edge
    batch_size = 1 + _CELLS // max(inner.structure.size, n_rows)
    normals = marginal.normals(nodes.h[used], parameters, [nodes.modes[j] for j in used])
    for j, normal in enumerate(normals):
        assert normal is not None  # It has a weight, so it had a mode.
        mean = marginal.mean(nodes.h[used[j]], normal)
        places = np.flatnonzero(used_of_draw == j)
        for start in range(0, len(places), batch_size):
            batch = places[start : start + batch_size]
            u = mean + normal.deviations(rng, len(batch))
            if marginal.posterior.family.has_edge:
                n_past_edge += _bring_inside_edge(u, normal, mean, rng)
            drawn = inner.values(inner.scaled(normal.conditional, u))
            if marginal.outer.inner:
                values["mu"][np.ix_(batch, marginal.outer.inner)] += drawn.coefficients
            for key, drawn_effects in drawn.effects.items():
                effects[key][batch] = drawn_effects
    return Points(values, effects), n_past_edge / size


def _bring_inside_edge(
    u: np.ndarray, normal: InnerNormal, mean: np.ndarray, rng: np.random.Generator
) -> int:
    """Draw again, in place, each u under which some row has no distribution. Return their number.

    The posterior has no mass there, but a normal knows nothing of that.
    """
    conditional = normal.conditional

    def is_outside(draws: np.ndarray) -> np.ndarray:
        return (conditional.family.edge_margin(conditional.at(draws)) <= 0).any(axis=-1)

    outside = np.flatnonzero(is_outside(u))
    n_outside = len(outside)
    for _ in range(_MOST_REDRAWS):
        if not len(outside):
            break
        u[outside] = mean + normal.deviations(rng, len(outside))
        outside = outside[is_outside(u[outside])]
    u[outside] = normal.point.x
    return n_outside

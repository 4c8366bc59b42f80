"""The evidence Z = p(y): the likelihood, integrated over the priors of all the unknowns.

Both methods set the joint density p(h, u, y) beside a proposal g(h, u) = t(h) N(u | h), which is a
`Proposal` fitted to the draws, times the inner normal. Write r for the ratio p / g. It would be
Z everywhere if g were the posterior. Its mean under g is Z whatever g is, so neither method rests
on Laplace's approximation being right: a poor one only adds noise.

Importance sampling
    Z is the mean of r over draws from g. That can be trusted only if r has a light tail, whose
    shape is Pareto's k (Vehtari, Simpson, Gelman, Yao and Gabry 2024).
Bridge sampling
    With as many draws from the exact posterior as from g, Z solves (Meng and Wong 1996)

        mean over g of  r / (r + Z)  =  mean over the posterior of  Z / (r + Z).

    Both terms are bounded, so no tail can spoil it. The variance of log Z is the sum of the two
    means' squared relative errors (Frühwirth-Schnatter 2004).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from pymc_cmp.regression.bayes.nested.inner import InnerNormal
from pymc_cmp.regression.bayes.nested.marginal import Marginal
from pymc_cmp.regression.bayes.nested.proposal import Proposal

# Each mean is over this many draws at most, and over fewer if that would be above this many rows
# times draws, but never over fewer than the last.
_MOST_DRAWS = 2000
_MOST_CELLS = 40_000_000
_LEAST_DRAWS = 500

_InnerValue = Callable[[InnerNormal, int, np.ndarray], np.ndarray]
"""Gives u, from the normal at one of some h, the place of that h among them, and its params."""


class Evidence(NamedTuple):
    """An estimate of log Z, its Monte Carlo standard error and, without a bridge, Pareto's k."""

    estimate: float
    mcse: float
    pareto_k: float = np.nan


def by_bridge(marginal: Marginal, draws: np.ndarray, rng: np.random.Generator) -> Evidence:
    """Return log Z from exact draws, each row a vector of estimates, in the order of their chains.

    The first half fit the proposal, and the second half are the posterior's side of the bridge.
    """
    first_half, second_half = np.array_split(draws, 2)
    proposal = _proposal(marginal, first_half, rng)
    stride = int(np.ceil(len(second_half) / _n_draws(marginal)))
    of_posterior = _log_ratios_of_draws(marginal, proposal, second_half[::stride])
    of_proposal = _log_ratios_of_proposal(marginal, proposal, len(of_posterior), rng)
    return bridge(of_proposal, of_posterior)


def bridge(of_proposal: np.ndarray, of_posterior: np.ndarray) -> Evidence:
    """Return log Z, given log r at draws from g and from the posterior, each in their order."""
    import arviz as az

    def terms(log_z: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(of_proposal - log_z), special.expit(log_z - of_posterior)

    def imbalance(log_z: float) -> float:
        under_proposal, under_posterior = terms(log_z)
        return under_proposal.mean() - under_posterior.mean()

    both = np.concatenate([of_proposal, of_posterior])
    finite = both[np.isfinite(both)]
    margin = np.log(len(both))  # So far beyond every ratio, one mean outweighs the other.
    log_z = optimize.brentq(imbalance, finite.min() - margin, finite.max() + margin)

    variance = 0.0
    for side in terms(log_z):
        variance += stats.variation(side) ** 2 / float(az.ess(side[None], method="mean"))
    return Evidence(log_z, float(np.sqrt(variance)))


def by_importance(marginal: Marginal, draws: np.ndarray, rng: np.random.Generator) -> Evidence:
    """Return log Z from fresh draws of a proposal, which some approximate ``draws`` only shape."""
    proposal = _proposal(marginal, draws, rng)
    log_ratios = _log_ratios_of_proposal(marginal, proposal, 2 * _n_draws(marginal), rng)
    largest = log_ratios.max()
    ratios = np.exp(log_ratios - largest)
    mcse = stats.variation(ratios) / np.sqrt(len(ratios))
    return Evidence(largest + np.log(ratios.mean()), mcse, _pareto_k(ratios))


def _n_draws(marginal: Marginal) -> int:
    n_affordable = _MOST_CELLS // marginal.work
    return int(np.clip(n_affordable, _LEAST_DRAWS, _MOST_DRAWS))


def _proposal(marginal: Marginal, draws: np.ndarray, rng: np.random.Generator) -> Proposal:
    """Return the proposal that is fitted to the outer parameters of some draws."""
    outer = marginal.outer
    h = outer.free(draws)
    h = h[np.isfinite(h).all(axis=1)]  # A draw may have been rounded onto its bound.
    return Proposal.fitted(h, np.full(len(h), 1 / len(h)), outer.root, rng, is_wide=True)


def _log_ratios_of_proposal(
    marginal: Marginal, proposal: Proposal, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Return log r at new draws from g. Where there is no inner normal, r counts as 0."""
    h = proposal.at_quantiles(rng.uniform(size=(size, proposal.n_uniforms)))

    def draw(normal: InnerNormal, place: int, params: np.ndarray) -> np.ndarray:
        return normal.mean + normal.deviations(rng, 1)[0]

    log_ratios = _log_ratios(marginal, proposal, h, draw)
    return np.where(np.isnan(log_ratios), -np.inf, log_ratios)


def _log_ratios_of_draws(marginal: Marginal, proposal: Proposal, draws: np.ndarray) -> np.ndarray:
    """Return log r at draws from the posterior. Where there is no inner normal, g is 0."""
    h = marginal.outer.free(draws)
    inside = np.flatnonzero(np.isfinite(h).all(axis=1))

    def read(normal: InnerNormal, place: int, params: np.ndarray) -> np.ndarray:
        assert marginal.inner is not None
        scaled = marginal.inner.scaled_of_estimates(draws[inside[place]], params)
        return marginal.inner.spherical(normal.conditional, scaled)

    log_ratios = _log_ratios(marginal, proposal, h[inside], read)
    return np.where(np.isnan(log_ratios), np.inf, log_ratios)


@np.errstate(all="ignore")
def _log_ratios(
    marginal: Marginal, proposal: Proposal, h: np.ndarray, inner_value: _InnerValue
) -> np.ndarray:
    """Return log r at each h, with the u that ``inner_value`` gives; NaN if there is no normal."""
    if marginal.inner is None:
        return marginal.evaluate(h).log_density - proposal.log_density(h)

    parameters = marginal.outer.parameters(h)
    over_normal = np.full(len(h), np.nan)  # p(u, y | h) / N(u | h), as a log.
    for place, normal in enumerate(marginal.normals(h, parameters)):
        if normal is not None:
            u = inner_value(normal, place, parameters.params[place])
            over_normal[place] = normal.log_integral + normal.log_excess(u)
    return parameters.log_prior + over_normal - proposal.log_density(h)


def _pareto_k(ratios: np.ndarray) -> float:
    """Return the shape of the generalised Pareto distribution that fits the largest ratios."""
    n_tail = int(3 * np.sqrt(len(ratios)))
    cutoff, *tail = np.sort(ratios)[-n_tail - 1 :]
    excesses = np.array(tail) - cutoff
    shape, _, _ = stats.genpareto.fit(excesses / excesses.mean(), floc=0)
    return float(shape)

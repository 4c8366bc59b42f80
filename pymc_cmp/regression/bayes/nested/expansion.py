"""The terms that a normal approximation drops: what they do to its shape, and to its integral.

Round its mode, f is a quadratic plus T3(d) + T4(d) + ..., the terms of degree 3, 4 and so on in the
change d of u. Below, d is drawn from the normal, and lengths are taken under inverse(H).

Skewness
    If an unknown has the skewness k, its part of inverse(H) ∇T3(d) has the regression k z² / 2 on
    its own standardised change z.
Laplace's integral
    The log of the true p(y | h), less Laplace's, is about (Shun and McCullagh 1995)

        ε = E T4(d) + |a|² / 2 + E |∇T3(d) - a|² / 6,    where a = E ∇T3(d).

The exact sums would run over every pair of rows. So the means are taken over a few draws of d
instead; with many effects, one is enough. Each takes the gradient of f a short step either side of
the mode. Its even part gives ∇T3, and its odd part T4.
"""

from typing import NamedTuple

import numpy as np

from pymc_cmp.regression.bayes.nested.inner import Inner, InnerNormal

# The share of a draw d by which to step from the mode.
_STEP = 0.25
# The draws of d from which skewness is measured.
_SKEWNESS_DRAWS = 32
# ε is measured from enough draws of d for about this many rows in all, but from no more than this.
_CORRECTION_ROWS = 15_000
_MOST_CORRECTION_DRAWS = 16


class _Expansion(NamedTuple):
    """Draws of d as rows, and under each of them inverse(H) ∇T3 and T4."""

    changes: np.ndarray
    cubic_moves: np.ndarray
    quartics: np.ndarray


@np.errstate(all="ignore")
def _expand(normal: InnerNormal, rng: np.random.Generator, n_draws: int) -> _Expansion:
    """Measure the terms of degree 3 and 4, along some draws of d."""
    point = normal.point
    changes = normal.deviations(rng, n_draws)
    cubic_gradients = np.empty(changes.shape)
    quartics = np.empty(n_draws)
    for j, change in enumerate(changes):
        above = normal.conditional.evaluate(point.x + _STEP * change).gradient
        below = normal.conditional.evaluate(point.x - _STEP * change).gradient
        cubic_gradients[j] = ((above + below) / 2 - point.gradient) / _STEP**2
        # The odd part is -H d step + ∇T4 step³, and d' ∇T4 is 4 T4.
        odd_part = change @ (above - below) / 2
        quartics[j] = (odd_part + _STEP * normal.squared_length(change)) / (4 * _STEP**3)
    cubic_moves = normal.factor.solve(cubic_gradients.T.copy()).T
    return _Expansion(changes, cubic_moves, quartics)


def integral_correction(normal: InnerNormal, seed: int) -> float:
    """Return ε. Under one ``seed`` it is smooth in h, so its changes have little noise."""
    n_rows = normal.conditional.design.table.size
    n_draws = int(np.clip(_CORRECTION_ROWS // n_rows, 1, _MOST_CORRECTION_DRAWS))
    expansion = _expand(normal, np.random.default_rng(seed), n_draws)
    a_move = normal.shift  # This is inverse(H) a, exactly.
    about_a = [normal.squared_length(move - a_move) for move in expansion.cubic_moves]
    return expansion.quartics.mean() + normal.squared_length(a_move) / 2 + np.mean(about_a) / 6


class Shape(NamedTuple):
    """How far the inner unknowns are from normal.

    Attributes
    ----------
    skewness : float
        The largest size of that of any effect or coefficient.
    variance : float
        That of a row's predictor, averaged over the rows, for the predictor that has the most. The
        expansion is a series in this.
    """

    skewness: float
    variance: float


def shape(inner: Inner, normal: InnerNormal, rng: np.random.Generator) -> Shape:
    """Measure the shape of the inner unknowns at one value of h."""

    def on_users_scale(changes: np.ndarray) -> np.ndarray:
        coefficients, effects = inner.values(inner.scaled(normal.conditional, changes))
        return np.hstack([coefficients, *(x.reshape(len(x), -1) for x in effects.values())])

    expansion = _expand(normal, rng, _SKEWNESS_DRAWS)
    squares = on_users_scale(expansion.changes) ** 2
    moves = on_users_scale(expansion.cubic_moves)
    variances = squares.mean(axis=0)
    centred = squares - variances
    slopes = (centred * moves).sum(axis=0) / (centred**2).sum(axis=0)  # Each is k / (2 sd).
    skewness = np.abs(2 * slopes * np.sqrt(variances)).max()

    conditional = normal.conditional
    eta_changes = conditional.z_lambda_u(expansion.changes[0])
    if conditional.family.is_canonical and "mu" in eta_changes:  # log lam is about nu log(mean).
        eta_changes["mu"] = eta_changes["mu"] / np.exp(normal.point.at["phi"]).clip(1)
    return Shape(float(skewness), max(np.mean(change**2) for change in eta_changes.values()))

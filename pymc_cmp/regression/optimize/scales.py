"""What the coordinates of a search with latent terms mean.

The coordinates are the coefficients and then each term's θ. An entry of θ is of one of two kinds.

- A *scale* is an entry of the term's covariance factor Λ, in units of the predictor. One on the
  diagonal of Λ acts as an sd. Scales are free in sign, as the likelihood depends only on Λ Λ'. So
  0 is an ordinary point, but always a stationary one.
- A *reach* is a correlation or a range on an unbounded scale, such as the log of a range. It sets
  how far the effects of a term's levels go together.
"""

import numpy as np

from pymc_cmp.regression.design import TrainingDesign

# A scale may always move by this much, and by its own size more.
FREE_STEP = 0.3
# The longest step in a reach.
_REACH_STEP = 1.0
# A scale that ends no larger than this is taken as 0.
_ZERO = 2e-4
# A step is short, so that the Hessian holds across it, if it is below this in every coordinate,
_SHORT_STEP = 3e-3
# and moves no sd by this share of itself.
_SHORT_SHARE = 1e-2


class Scales:
    """Tells the scales among a design's coordinates, and says how they may move.

    Attributes
    ----------
    theta : slice
        The coordinates that follow the coefficients.
    is_scale : ndarray of bool
        For each coordinate, whether it is an entry of some Λ.
    is_reach : ndarray of bool
        Whether it is any other entry of θ.
    """

    def __init__(self, design: TrainingDesign) -> None:
        layout = design.layout
        self._spans = list(layout.theta.values())
        self.theta = slice(len(layout.names), None)

        # Each scale's row and column in its Λ, numbered on from the term's first coordinate so
        # that no two terms share a number. Any other coordinate has -1.
        self._rows = np.full(layout.size, -1)
        self._columns = np.full(layout.size, -1)
        for key, term in design.random.items():
            entries, rows, columns = np.nonzero(term.lambda_derivatives)
            first = layout.theta[key].start
            self._rows[first + entries] = first + rows
            self._columns[first + entries] = first + columns
        self.is_scale = self._rows >= 0
        self.is_reach = ~self.is_scale & (np.arange(layout.size) >= self.theta.start)
        self._is_sd = self.is_scale & (self._rows == self._columns)

        self._is_of_smooth = np.zeros(layout.size, bool)
        for key in design.smooths:
            self._is_of_smooth[layout.theta[key]] = True

    def units(self, x: np.ndarray) -> np.ndarray:
        """Return a large step in each coordinate: 1, but a smooth's sd can be of any size."""
        return 1 + 2 * np.abs(x) * self._is_of_smooth

    def damping(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return what to add to the diagonal of the approximate information.

        The log-likelihood is a function l of a variance s², so its curvature in s has the term
        2 l' = gradient / s, which the approximation lacks. Where the variance wants to fall, that
        term lets a step reach 0 and keeps it from passing. The s² of a row of Λ is its sum of
        squares. Every entry of θ also gets a ridge, of 1 over its unit squared.
        """
        rows = self._rows + 1  # All that is no scale falls in row 0.
        slopes = np.bincount(rows, gradient * x) / np.bincount(rows, x * x).clip(1e-300)
        is_theta = np.arange(len(x)) >= self.theta.start
        ridge = is_theta / self.units(x) ** 2
        return ridge + np.maximum(-slopes, 0)[rows] * self.is_scale

    def step_length(self, x: np.ndarray, step: np.ndarray) -> float:
        """Return the largest share of a step that θ may take."""
        allowed = np.where(self.is_scale, FREE_STEP + np.abs(x), _REACH_STEP)
        excess = np.abs(step / allowed)[self.theta]
        return 1 / excess.max(initial=1)

    def is_short(self, x: np.ndarray, step: np.ndarray) -> bool:
        """Tell whether a step is so short that the Hessian before it still holds after it.

        The likelihood is a function of variances, so its curvature in a small sd grows as that
        sd's square. Such a step must be short beside the sd itself, unless it is bound for 0.
        """
        if np.abs(step / self.units(x)).max(initial=0) >= _SHORT_STEP:
            return False
        before = np.abs(x[self._is_sd])
        after = np.abs((x + step)[self._is_sd])
        is_steady = np.abs(after - before) < _SHORT_SHARE * before
        is_vanishing = after < np.maximum(before / 2, _ZERO)
        return bool((is_steady | is_vanishing).all())

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """Return the coordinates, with each scale that is all but 0 set to 0."""
        return np.where(self.is_scale & (np.abs(x) <= _ZERO), 0, x)

    def signs(self, x: np.ndarray) -> np.ndarray:
        """Return the signs that give each Λ a positive diagonal, by turning its columns."""
        negative_columns = self._columns[self._is_sd & (x < 0)]
        return np.where(np.isin(self._columns, negative_columns), -1, 1)

    def is_idle(self, x: np.ndarray) -> np.ndarray:
        """Tell which coordinates are reaches that do nothing, as their term's scales are 0."""
        is_idle = np.zeros(len(x), bool)
        for span in self._spans:
            is_scale = self.is_scale[span]
            if not x[span][is_scale].any():
                is_idle[span] = ~is_scale
        return is_idle

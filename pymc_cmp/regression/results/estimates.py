"""One view of a maximum-likelihood fit and of a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.design import Design, RowParameters
from pymc_cmp.regression.families import Counts, Family, Marginal
from pymc_cmp.regression.fitting import Specification

# Draws are averaged over this many, or fewer if that would pass the number of cells.
_DRAWS, _CELLS = 400, 2_000_000
# Residuals are drawn one for each observation; weights beyond this total are sampled.
_MAX_OBSERVATIONS = 1_000_000

Seed = int | np.random.Generator | None


class Estimates(ABC):
    """The fitted distribution of each row, as a mixture over draws; a fit is a single draw.

    Attributes
    ----------
    draws : ndarray
        One vector of parameters a row, with any group effects, as the design's layout has them.
    title : str
    """

    def __init__(self, spec: Specification, draws: np.ndarray, title: str) -> None:
        self.spec, self.design, self.family = spec, spec.design, spec.family
        self.draws, self.title = draws, title

    @abstractmethod
    def bands(self, design: Design, alpha: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return each kept row's mean, and the limits for a new "count" and for the "mean"."""

    def effects(self, key: str, alpha: float) -> np.ndarray:
        """Return a grouping's effects and the limits of their intervals, each levels by columns."""
        draws = self.design.effects(self.draws)[key]
        return np.array([draws.mean(axis=0), *np.quantile(draws, [alpha / 2, 1 - alpha / 2], 0)])

    def family_on(self, design: Design) -> Family:
        """Return the family of these rows, which for new groups averages over their effects."""
        return Marginal(self.family) if design.groups and design.view == "new" else self.family

    def spaced(self, limit: int) -> np.ndarray:
        """Return at most ``limit`` of the draws, evenly spaced."""
        return self.draws[:: -(-len(self.draws) // limit)]

    def fitted(self, cost: int = 1) -> RowParameters:
        """Evaluate the training rows under some draws; ``cost`` is the work to come on each."""
        limit = np.clip(_CELLS // (cost * self.design.table.size), 10, _DRAWS)
        return self.design.at(self.spaced(limit))

    def quantity(
        self, which: str, other: str, design: Design
    ) -> Callable[[RowParameters], np.ndarray]:
        """Return the function for a moment or a parameter; the caller also offers ``other``."""
        family = self.family_on(design)
        if which in ("mean", "var"):
            return lambda at: getattr(family.moments(at), "mean" if which == "mean" else "variance")
        with np.errstate(all="ignore"):
            parameters = family.parameters(dict.fromkeys(family.labels, np.zeros(1)))
        if which not in parameters:
            choices = suggestion(str(which), ["mean", "var", other, *parameters])
            raise ValueError(f"There is no which={which!r}. {choices}")
        return np.errstate(all="ignore")(
            lambda at: np.broadcast_to(family.parameters(at)[which], at["mu"].shape)
        )

    def mean(self) -> np.ndarray:
        """Return each training row's exact mean, averaged over the draws."""
        return np.nanmean(self.family.moments(self.fitted()).mean, axis=0)

    def log_mass(self, lower: Counts, upper: Counts, cost: int = 1) -> np.ndarray:
        """Return each training row's log P(lower <= Y <= upper), averaged over the draws."""
        each = self.family.log_mass(lower, upper, self.fitted(cost)).value
        return special.logsumexp(each, axis=0) - np.log(len(each))

    def quantile_residuals(self, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
        """Return each observation's row and its residual (Dunn and Smyth 1996).

        The residual is the normal quantile of a uniform point between P(Y < y) and P(Y <= y).
        """
        design, y = self.design, self.design.response
        # A child stream: if the same seed simulated the counts, its uniforms would mirror them.
        [rng] = np.random.default_rng(seed).spawn(1)
        weights = design.weights.astype(int)
        if design.nobs > max(_MAX_OBSERVATIONS, len(y)):
            weights = rng.multivariate_hypergeometric(weights, _MAX_OBSERVATIONS)
        rows = np.repeat(np.arange(len(y)), weights)
        below, at = self.log_mass(0, y - 1)[rows], self.log_mass(y, y)[rows]
        above = self.log_mass(y + 1, np.inf)[rows]
        share = rng.uniform(size=len(rows))
        # Each from its own tail, so that an outlier's residual stays finite.
        left = np.logaddexp(below, at + np.log(share))
        right = np.logaddexp(above, at + np.log1p(-share))
        return rows, special.ndtri_exp(np.minimum(left, right)) * np.where(left < right, 1, -1)

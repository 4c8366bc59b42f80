"""Take the blocks of parameters in turn, each from its normal given those before.

On the free scale the parameters are about N(m, R R'). Put a block j after the parameters e that
came earlier, and let C be the lower Cholesky factor of the covariance of (e, j). Then

    u_j = m_j + C_jj z_j + D δ_e,    D = C_je C_ee⁻¹ / g'(m_e),    x_j = g(u_j),

where g is the `Bounds`, and the shifts δ_e are the earlier parameters less their centres. The
canonical form's phi is `straightened`, unless one of its priors is a function. `Elimination`
straightens it for the effects even then.
"""

from typing import NamedTuple

import numpy as np

from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes import correlations, names
from pymc_cmp.regression.bayes.arrays import Array, join
from pymc_cmp.regression.bayes.coordinates.base import Gaussian, Step, Variables
from pymc_cmp.regression.bayes.coordinates.maps import (
    Affine,
    Bounds,
    PartialNoncentring,
    VariableMap,
    Vine,
    Whitening,
)
from pymc_cmp.regression.bayes.priors import BayesianModel

# `straightened` is fitted on at most this many rows, as each costs a gradient an exp.
_MOST_ROWS = 100
# It leaves out any direction in which those rows vary less than this share of the most.
_LEAST_SEEN = 0.01


def block_order(posterior: BayesianModel) -> list[str]:
    """Return the blocks that have parameters, in the order in which they are made.

    The hyperparameters come first, and then the coefficients from the last predictor to the first.
    But in the canonical form phi leads, as other priors are tied to nu.
    """
    leading = ["phi"] if posterior.family.is_canonical else []
    order = [*leading, *posterior.covariances.spans, *reversed(posterior.design.predictors)]
    return [name for name in dict.fromkeys(order) if name in posterior.spans]


def straightened(posterior: BayesianModel, name: str, shift: Array) -> Array:
    """Return a block's shift on the scale in which later variables follow it in a straight line.

    In the canonical form all else is proportional to nu, and not to phi, which is its log. A shift
    δ of phi's coefficients changes the rows' nu by the share exp(X δ) - 1. So the result is the
    least-squares fit of X to that, which for a phi with no formula is exp(δ) - 1.
    """
    if name != "phi" or not posterior.family.is_canonical:
        return shift
    predictor = posterior.design.predictors["phi"]
    sample = np.random.default_rng(0).permutation(len(predictor.matrix))[:_MOST_ROWS]
    matrix, first_of_each = np.unique(predictor.matrix[sample], axis=0, return_index=True)
    orthogonal = predictor.basis.q[sample[first_of_each]]
    fit = predictor.basis.r_inverse @ np.linalg.pinv(orthogonal, rtol=_LEAST_SEEN)

    def formula(shift: Array) -> Array:
        # Only the curved part is fitted, so a direction that the sample misses stays as it was.
        phi_shifts = matrix @ shift
        return shift + fit @ (np.expm1(phi_shifts) - phi_shifts)

    return taped(formula, shift)


class BlockNormal(NamedTuple):
    """The normal of a block's parameters on the free scale, given some earlier values.

    Attributes
    ----------
    places : list of int
        Those of the parameters in a vector of them all.
    start : Array
        The parameters at the centre, on their own scale.
    bounds : Bounds
    centre, root, drift : ndarray
        The mean is ``centre + drift @ join(conditioning)``, and the covariance ``root @ root.T``.
    conditioning : list of Array
    stretch : tuple of ndarray, optional
        The ``noise`` and ``marginalised`` of a `PartialNoncentring`.
    """

    places: list[int]
    start: Array
    bounds: Bounds
    centre: np.ndarray
    root: np.ndarray
    drift: np.ndarray
    conditioning: list[Array]
    stretch: tuple[np.ndarray, np.ndarray] | None = None

    def following(self, values: Array, slopes: np.ndarray) -> "BlockNormal":
        """Return the normal whose mean also moves by ``slopes @ values``."""
        drift = np.hstack([self.drift, slopes])
        return self._replace(drift=drift, conditioning=[*self.conditioning, values])

    def step(self, posterior: BayesianModel, name: str) -> Step:
        """Return the step that makes the block ``name`` from this normal."""
        affine = Affine(self.centre, self.root, self.drift if self.conditioning else None)
        if names.dimension(posterior.design, name) is None:
            whitening = Whitening(affine.scalar(), self.bounds[0])
            start = self.start[0]
        else:
            whitening = Whitening(affine, self.bounds)
            start = self.start

        variable_map: VariableMap = whitening
        if name == "corr":
            sizes = posterior.covariances.sizes
            variable_map = Vine(sizes, whitening)
            start = np.array(correlations.from_partial(np.tanh(start), sizes))
        elif self.stretch is not None:
            variable_map = PartialNoncentring(whitening, *self.stretch)
        return Step(variable_map, join(self.conditioning), start)


class ParameterWalk:
    """One walk through the blocks, which keeps the shifts of those that have been made.

    A shift is taken in the parameters' own values, as the free scale runs on where an sd has all
    but stopped. With ``free_hyperparameters`` those of the hyperparameters are taken on the free
    scale instead, in which the ridge between a field's sd and its range is straight.
    """

    def __init__(
        self, gaussian: Gaussian, variables: Variables, free_hyperparameters: bool = False
    ) -> None:
        self._gaussian = gaussian
        self._variables = variables
        self._posterior = variables.posterior
        self._free_hyperparameters = free_hyperparameters
        self._params = gaussian.params
        self._slopes = gaussian.bounds.slope(gaussian.centre)
        self._earlier_places: list[int] = []
        self._shifts: list[Array] = []

    def add(self, name: str) -> None:
        """Make a block from its normal as it stands."""
        self.finish(name, self.begin(name))

    def begin(self, name: str) -> BlockNormal | None:
        """Call any of the user's functions in a block, and return the normal of what is left."""
        span = self._posterior.spans[name]
        if name == "corr":
            return self._given_earlier(list(range(span.start, span.stop)))
        block = self._posterior.blocks[name]
        if block.functions:
            places = [span.start + j for j in block.function_positions]
            self._keep(places, self._variables.call_prior_functions(name) - self._params[places])
        return self._given_earlier([span.start + j for j in block.free]) if block.free else None

    def finish(self, name: str, normal: BlockNormal | None) -> None:
        """Make a block from the normal that `begin` gave, which the caller may have refined."""
        if normal is None:
            self._variables.add_parameters(name, None)
            return
        self._variables.add_parameters(name, normal.step(self._posterior, name))
        if name != "corr":  # Later blocks do not follow the correlations.
            self._keep(normal.places, self._shift(name, normal))

    def _keep(self, places: list[int], shift: Array) -> None:
        self._earlier_places += places
        self._shifts.append(shift)

    def _given_earlier(self, places: list[int]) -> BlockNormal:
        gaussian = self._gaussian
        earlier = [] if self._blocks_are_independent() else self._earlier_places
        k = len(earlier)
        # This is C, up to the signs of its columns, found without forming R R'.
        factor = np.linalg.qr(gaussian.root[earlier + places].T, mode="r").T
        drift = np.linalg.solve(factor[:k, :k].T, factor[k:, :k].T).T / self._slopes[earlier]
        return BlockNormal(
            places,
            start=self._params[places],
            bounds=gaussian.bounds[places],
            centre=gaussian.centre[places],
            root=factor[k:, k:],
            drift=drift,
            conditioning=list(self._shifts) if earlier else [],
        )

    def _blocks_are_independent(self) -> bool:
        """Tell whether the blocks are so near independent that none need follow another."""
        posterior = self._posterior
        has_other_variables = posterior.design.random or posterior.has_function_priors
        return posterior.family.is_orthogonal and not has_other_variables

    def _shift(self, name: str, normal: BlockNormal) -> Array:
        """Return δ for a block that has just been made."""
        posterior = self._posterior
        block = posterior.blocks[name]
        values = self._variables.values[name]
        if block.functions:
            values = values[block.free]

        if self._free_hyperparameters and name in posterior.covariances.spans:
            free = taped(normal.bounds.from_value, values)
            return (free - normal.centre) * self._slopes[normal.places]
        shift = values - normal.start
        return shift if block.functions else straightened(posterior, name, shift)

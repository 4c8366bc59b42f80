"""The joint density of the counts and the outer parameters, p(h, y) = p(h) p(y | h).

p(y | h) is Laplace's integral over the inner unknowns, or the likelihood if there are none. Three
things are taken as *planes*: linear functions of h, found from a few points at its centre.

The inner mode
    Its plane only gives each search a start.
The shift from that mode to the mean
    It is dear to find, so where its plane still holds far out, that serves in its place.
The error ε of the integral, which `expansion` estimates
    A constant would do no harm. But each effect adds its part, so with thousands the slope of ε can
    move the posterior by an sd, although every one is nearly normal. If its plane holds, as it then
    does, the density allows for that slope, which is called the *tilt*.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from pymc_cmp.regression.bayes.coordinates import Centre
from pymc_cmp.regression.bayes.nested.expansion import integral_correction
from pymc_cmp.regression.bayes.nested.inner import Inner, InnerNormal
from pymc_cmp.regression.bayes.nested.outer import Outer, Parameters
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.optimize import progress

# The plane's slopes are differences over this share of a standard deviation.
_STEP = 0.3
# A search for a mode ends at a Newton decrement that leaves at most this error in a log density,
_DENSITY_ERROR = 0.02
# but within these limits.
_TIGHTEST = 1e-5
_LOOSEST = 0.25
# The planes are tried this many sds out.
_FAR_SDS = 2.0
# That of the shift holds if it is there within this many sds, in every direction.
_SHIFT_ERROR = 0.1
# That of ε holds if it is within this share of its own rise.
_MOST_BEND = 0.3
# A tilt is allowed for if it moves the centre by more than the first of these, in sds. One beyond
# the second shows that the series for ε has broken down.
_LEAST_TILT = 0.15
_MOST_TILT = 20.0
# It holds for this many sds beyond that move.
_TILTED_SDS = 4.0
# The likelihood is evaluated for about this many rows times values of h at once.
_CELLS = 200_000
# This many cells of the dense terms' precision count as one row of work.
_DENSE_CELLS_BY_ROW = 20


class NoApproximation(ValueError):
    """Laplace's approximation does not exist at the centre of a posterior."""


class Evaluations(NamedTuple):
    """The density at some values of h.

    Attributes
    ----------
    log_density : ndarray
        log p(h, y), or NaN where the inner unknowns have no mode.
    values : ndarray
        Each h on the user's scale.
    modes : list of ndarray
        Where each search for that mode ended. Another that starts there ends at once.
    """

    log_density: np.ndarray
    values: np.ndarray
    modes: list[np.ndarray]


class _Plane(NamedTuple):
    """A vector as a linear function of h: its value at the ``centre``, and its slopes by h."""

    centre: np.ndarray
    value: np.ndarray
    slopes: np.ndarray

    @classmethod
    def through(cls, h: np.ndarray, values: list[np.ndarray]) -> Self:
        """Return the plane through the first of some points that comes nearest to the others."""
        first, *others = values
        rises = np.reshape(others, (len(others), len(first))) - first
        return cls(h[0], first, np.linalg.lstsq(h[1:] - h[0], rises)[0])

    def at(self, h: np.ndarray) -> np.ndarray:
        return self.value + (h - self.centre) @ self.slopes


class Marginal:
    """The density of a posterior's outer parameters, and the inner normals that go with them.

    Attributes
    ----------
    outer : Outer
    inner : Inner or None
        None if every parameter is outer.
    tilt : ndarray
        The slope of ε by h at the centre; 0 if it is too slight to matter, or ε is no plane.

    Raises
    ------
    NoApproximation
    """

    def __init__(self, posterior: BayesianModel, centre: Centre, rng: np.random.Generator) -> None:
        self.posterior = posterior
        self.outer = Outer(posterior, centre.gaussian)
        self.inner = None
        self.tilt = np.zeros(len(self.outer.centre))
        self._tolerance = _TIGHTEST
        self._shifts: _Plane | None = None
        if posterior.design.random or self.outer.inner:
            self.inner = Inner(posterior, self.outer.inner)
            self._find_planes(self.inner, centre.estimates, seed=int(rng.integers(2**32)))

    def _find_planes(self, inner: Inner, estimates: np.ndarray, seed: int) -> None:
        """Find the planes of the mode, of the shift and of ε. Keep the last two if they hold."""
        outer = self.outer
        centre = outer.centre[None]
        params = outer.parameters(centre).params[0]
        self._modes = _Plane.through(centre, [inner.scaled_of_estimates(estimates, params)])
        [central] = self.normals(centre)
        if central is None:
            raise NoApproximation("the effects and coefficients have no smooth mode")
        self._modes = _Plane.through(centre, [inner.scaled(central.conditional, central.mode)])

        h = np.vstack([centre, centre + _STEP * outer.root.T])
        with_mode = []
        modes = []
        shifts = []
        corrections = []
        for place, normal in enumerate(chain([central], self.normals(h[1:]))):
            if normal is not None:
                with_mode.append(place)
                modes.append(inner.scaled(normal.conditional, normal.mode))
                shifts.append(inner.scaled(normal.conditional, normal.shift))
                corrections.append(np.nan_to_num([integral_correction(normal, seed)]))
        self._modes = _Plane.through(h[with_mode], modes)
        shift_plane = _Plane.through(h[with_mode], shifts)
        correction_plane = _Plane.through(h[with_mode], corrections)

        shift_error, correction_error = self._errors_far_out(shift_plane, correction_plane, seed)
        if shift_error < _SHIFT_ERROR:
            self._shifts = shift_plane
        tilt = correction_plane.slopes[:, 0]
        move = np.linalg.norm(tilt @ outer.root)  # That of the centre, in sds.
        if _LEAST_TILT < move < _MOST_TILT and correction_error < _MOST_BEND * move * _FAR_SDS:
            self.tilt = tilt

        # A step of length s, left untaken, errs by at most s times the length of the shift.
        squared_shift = max(central.squared_length(central.shift), _TIGHTEST)
        self._tolerance = np.clip(_DENSITY_ERROR**2 / squared_shift, _TIGHTEST, _LOOSEST)

    def _errors_far_out(self, shifts: _Plane, corrections: _Plane, seed: int) -> np.ndarray:
        """Return the worst errors of two planes, both ways along each axis. The first is in sds."""
        assert self.inner is not None
        steps = _FAR_SDS * self.outer.root.T
        far = self.outer.centre + np.vstack([steps, -steps])
        errors = [(0.0, 0.0)]
        for h, normal in zip(far, self.normals(far), strict=True):
            if normal is None:
                return np.array([np.inf, np.inf])
            of_shift = self.inner.spherical(normal.conditional, shifts.at(h)) - normal.shift
            [of_correction] = corrections.at(h) - integral_correction(normal, seed)
            errors.append((np.sqrt(abs(normal.squared_length(of_shift))), abs(of_correction)))
        return np.max(errors, axis=0)

    def mean(self, h: np.ndarray, normal: InnerNormal) -> np.ndarray:
        """Return the mean of the inner normal at one h, by the shift's plane if that holds."""
        if self._shifts is None:
            return normal.mean
        assert self.inner is not None
        return normal.mode + self.inner.spherical(normal.conditional, self._shifts.at(h))

    def allowance(self, h: np.ndarray) -> np.ndarray:
        """Return what the tilt adds to the log density at each h. It levels off far out."""
        move = np.linalg.norm(self.tilt @ self.outer.root)  # That of the centre, in sds.
        most = move * (move + _TILTED_SDS)
        return ((h - self.outer.centre) @ self.tilt).clip(-most, most)

    def normals(
        self,
        h: np.ndarray,
        parameters: Parameters | None = None,
        modes: list[np.ndarray] | None = None,
    ) -> Iterator[InnerNormal | None]:
        """Yield the inner normal at each h, or None where there is no prior density or no mode.

        Pass their ``parameters`` or their ``modes``, if those are at hand.
        """
        inner = self.inner
        assert inner is not None
        if not len(h):
            return
        if parameters is None:
            parameters = self.outer.parameters(h)
        for j, log_prior in enumerate(parameters.log_prior):
            progress.report_step("Approximating", f"point {j + 1} of {len(h)}")
            if log_prior == -np.inf:
                yield None
                continue
            with np.errstate(all="ignore"):
                conditional = inner.conditional(parameters.params[j], parameters.nu[j])
                if modes is None:
                    start = inner.spherical(conditional, self._modes.at(h[j]))
                else:
                    start = modes[j]
                normal = inner.normal(conditional, start, self._tolerance)
                if normal is None:  # Far from the centre, the plane may lead past an edge.
                    start = inner.spherical(conditional, self._modes.value)
                    normal = inner.normal(conditional, start, self._tolerance)
            yield normal

    @property
    def work(self) -> int:
        """The rough cost of the density at one h, as a number of rows."""
        design = self.posterior.design
        n_dense = sum(np.prod(term.shape) for term in design.random.values() if term.is_dense)
        return design.table.size + int(n_dense) ** 2 // _DENSE_CELLS_BY_ROW

    def evaluate(self, h: np.ndarray) -> Evaluations:
        """Return the density at each h."""
        parameters = self.outer.parameters(h)
        values = self.outer.columns(parameters)
        no_mode = np.empty(0)
        if self.inner is None:
            return Evaluations(self._exact_log_density(parameters), values, [no_mode] * len(h))

        log_integrals = []
        modes = []
        for normal in self.normals(h, parameters):
            log_integrals.append(np.nan if normal is None else normal.log_integral)
            modes.append(no_mode if normal is None else normal.point.x)
        log_prior = parameters.log_prior
        log_density = log_prior + log_integrals + self.allowance(h)
        log_density[log_prior == -np.inf] = -np.inf
        return Evaluations(log_density, values, modes)

    @np.errstate(all="ignore")
    def _exact_log_density(self, parameters: Parameters) -> np.ndarray:
        """Return the log prior plus the log-likelihood, where every parameter is outer."""
        design = self.posterior.design
        log_density = parameters.log_prior.copy()
        usable = np.flatnonzero(np.isfinite(log_density))
        batch_size = 1 + _CELLS // design.table.size
        for start in range(0, len(usable), batch_size):
            progress.report_step("Approximating", f"point {start + 1} of {len(usable)}")
            batch = usable[start : start + batch_size]
            at = design.at(parameters.params[batch])
            rows = self.posterior.family.log_pmf(design.response, at, False, design.log_factorial)
            log_density[batch] += rows.value @ design.weights
        return log_density

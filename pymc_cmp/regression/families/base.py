"""What a response family provides: the distribution of one row's count, given its predictors.

Predictors
----------
A family never sees a formula or a coefficient. Its methods get ``at``, a dict with the value of
each linear predictor in each row, offsets and latent effects included:

``at["mu"]``
    From the main formula. Despite its key it is on the log scale: the log of the mean, or of
    something near the mean.
``at["phi"]``
    From ``dispersion=``, if the family has a dispersion. It may be any real number, and a higher
    value means less variable counts.

The family applies the links itself, and all its derivatives are by these predictors. ``at`` may
have other keys, such as "psi" and the bounds. They are for the wrappers: leave them alone.

Shapes
------
The arrays in ``at`` broadcast with one another, and with any counts or bounds, which may be plain
numbers. The rows lie along the last axis. For n rows an array has the shape (n,), or (1,) if all
the rows share a value. For many draws or quadrature nodes it has further axes in front, such as
(draws, n) or (draws, 1). A method works element by element, and returns arrays of the broadcast
shape, which is called ``rows`` below. It must not write into its arguments.

Adding a family
---------------
1. Subclass `Family` in a file of its own, and set ``name`` and ``labels``. If ``exp(at["mu"])`` is
   the exact mean, set ``is_proportional = True``.
2. Write the seven abstract methods. The searches of ``fit()`` run on `Family.log_pmf`, and the
   sampler of ``sample()`` on `Family.variable`, so those two must be the same distribution.
3. If the family has a dispersion, also write `Family.starts`, set ``poisson_phi``, and see whether
   the default `Family.prior` suits it.
4. Add an instance to ``FAMILIES`` in ``__init__.py``. Its name then works as ``family=``.

All the other methods have defaults. Zeros, bounds and latent terms are built on these methods, and
need no more of a family, except that its `Family.variable` needs a logcdf to be sampled with a
hurdle or bounds. ``negative_binomial.py`` is a short example.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments
from pymc_cmp.counts.scan import least_count
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign

Counts = np.ndarray | float
"""Counts or bounds on them, which broadcast with the rows. They are usually held as floats."""
RowTensors = dict[str, TensorVariable]
"""What ``at`` is inside a PyMC model: each value is a scalar, or a vector over the rows."""
Variable = tuple[type[pm.Distribution], dict[str, TensorVariable | list[TensorVariable] | None]]
"""A PyMC distribution class, and the keyword arguments for it."""
PoissonFit = Callable[[TrainingDesign], np.ndarray]
"""Fits a Poisson regression roughly, and returns the log mean of each row."""

# A predictor this far towards a limit was on its way there: a row's log-probability is then linear
# in exp(-distance), to five digits.
FAR = 12.0
# A predictor this far out is at its limit, to the last bit.
AT_LIMIT = 60.0


def finite(values: np.ndarray) -> np.ndarray:
    """Replace an infinite parameter or predictor by a number that is as good as at its limit."""
    return np.nan_to_num(values, posinf=AT_LIMIT, neginf=-AT_LIMIT)


class Limit(NamedTuple):
    """An infinite value of a predictor at which the family is still a distribution.

    Attributes
    ----------
    predictor : str
        Its key in ``at``.
    value : float
        ``np.inf`` or ``-np.inf``; a finite stand-in only in `Family.caps`.
    may_be_global : bool
        Whether the likelihood can be higher there than at a maximum inside. If so, the limit is
        tried even after a search that converged.
    """

    predictor: str
    value: float
    may_be_global: bool = False


class Family(ABC):
    """The distribution of a count, given the predictors ``at`` its row.

    The module's docstring explains ``at`` and the shape ``rows``, and lists what a new family must
    write. One instance serves every model, so it holds nothing about the data.

    Attributes
    ----------
    name : str
        Required. What users pass as ``family=``. It is stored with models, so it can never change.
    labels : dict
        Required. For each key of ``at`` that the family reads, the name that users see in tables
        and posteriors: ``{"mu": "mu"}`` without a dispersion, and such as
        ``{"mu": "mu", "phi": "log_alpha"}`` with one. No other keys are possible.
    limits : tuple of Limit
        The limits at which a search that does not converge is tried again, with the predictor held
        there. The methods must then accept that infinite value, and `boundaries` should explain
        it. By default there are none.
    poisson_phi : float
        The value of ``at["phi"]`` that gives the Poisson, which may be ``np.inf``. The test against
        the Poisson reads it, and so do searches that start from a Poisson fit. Both take it that a
        family with a dispersion includes the Poisson.
    is_proportional : bool
        Whether the mean is exactly ``exp(at["mu"])``; under a wrapper, a multiple of that. It
        only saves time.
    is_orthogonal : bool
        Whether the estimates for different predictors are all but uncorrelated, as they are for a
        mean and a dispersion. The sampler then scales each predictor's coefficients apart.
    is_canonical : bool
        Whether ``at["mu"]`` is about ``exp(at["phi"])`` times the log of the mean, as the classical
        COM-Poisson's log lam is. Searches and priors then follow that ridge.
    has_edge : bool
        Whether the family ends at some finite values of its predictors, where `edge_margin` is 0.
    has_likelihood : bool
        False if `log_pmf` is only a quasi-likelihood. There are then no probabilities or draws.
    domain : str
        A sentence that ends each message about rows in which the family does not exist.
    """

    name: str
    labels: dict[str, str]
    limits: tuple[Limit, ...] = ()
    poisson_phi = 0.0
    is_proportional = False
    is_orthogonal = True
    is_canonical = False
    has_edge = False
    has_likelihood = True
    domain = "The covariates there are too extreme."

    @property
    def core(self) -> "Family":
        """The family without its zeros and bounds. Only a wrapper overrides this."""
        return self

    @property
    def title(self) -> str:
        """The name, with any zeros and bounds. Only a wrapper overrides this."""
        return self.name

    # What every family must write

    @abstractmethod
    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        """Return log P(Y = y), with all its constants.

        Every step of a search calls this with derivatives: in ``fit()``, and in ``sample()`` to
        find the mode and the scales for the sampler. A trial step may go far out. There, return
        -inf or NaN and do not raise; the search then takes a shorter step.

        Parameters
        ----------
        y : ndarray or float
            The counts.
        at : dict of ndarray
            The predictors.
        derivatives : bool
            Whether the first and second derivatives by the predictors are wanted.
        log_factorial : ndarray or float, optional
            log y!, if the caller has it at hand. It only saves time, and may be ignored.

        Returns
        -------
        Derivatives
            ``Derivatives(value)``, or if derivatives are wanted ``Derivatives(value, first,
            second)``. ``first`` has the keys "mu" and "phi", and ``second`` has ("mu", "mu"),
            ("mu", "phi") and ("phi", "phi"); without a dispersion, only those with no "phi". They
            are the exact derivatives of the value, not their negatives or expectations. Every
            array has the shape ``rows``.
        """

    @abstractmethod
    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        """Return log P(lower <= Y <= upper).

        Predictions call this through `exists` and `quantile`, and so do probabilities, residuals
        and checks. Only models with bounds or a hurdle ask for its derivatives.

        Parameters
        ----------
        lower, upper : ndarray or float
            The ends of the range: whole numbers, both included. ``upper`` may be ``np.inf``. It may
            also be below ``lower``, as in (0, -1), and that empty range gives -inf.
        at, derivatives
            As in `log_pmf`.

        Returns
        -------
        Derivatives
            Laid out as by `log_pmf`. For the range (0, inf) the value must be exactly 0, unless
            `exists` is overridden.
        """

    @abstractmethod
    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        """Return log P(start <= Y <= stop | lower <= Y <= upper).

        Only models with truncation or a hurdle call this, in place of `log_pmf` and `log_mass`.

        It equals the `log_mass` of the overlap of the two ranges, less that of the second. But
        that difference loses its digits if the second range is improbable, so our families sum
        the terms relative to one inside the range.

        Parameters
        ----------
        start, stop : ndarray or float
            The ends of the event, which may reach outside the condition.
        lower, upper : ndarray or float
            The ends of the condition. Each pair is as in `log_mass`.
        at, derivatives
            As in `log_pmf`.

        Returns
        -------
        Derivatives
            Laid out as by `log_pmf`.
        """

    @abstractmethod
    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        """Return the exact moments of Y, given that lower <= Y <= upper.

        Fitted and predicted means, their standard errors, and Pearson's residuals call this. Only
        models with bounds or a hurdle pass a range other than the default.

        Returns
        -------
        Moments
            ``Moments(mean, variance, third, fourth, slopes)``. The first four are cumulants, of
            the shape ``rows``. ``slopes`` has the derivative of the mean by each predictor in
            ``labels``, even if that is an array of zeros: under a log link, ``slopes["mu"]`` is
            the mean. All are NaN in a row that has no distribution.
        """

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        """Draw Y for each row, given that lower <= Y <= upper, using no randomness but ``rng``.

        Simulations, checks, the bootstrap and a posterior's predicted counts call this. Only models
        with bounds or a hurdle pass a range other than the default.

        Returns
        -------
        ndarray of int
            Independent counts, of the shape ``rows``.
        """

    @abstractmethod
    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        """Return the parameters that ``predict(which=...)`` offers beside the moments.

        Returns
        -------
        dict of ndarray
            An entry for each value in ``labels``, which broadcasts to ``rows``. "mu" is on the
            scale of the counts, and the dispersion on that of its predictor, as in
            ``{"mu": np.exp(at["mu"]), "log_alpha": at["phi"]}``.
        """

    @abstractmethod
    def variable(self, at: RowTensors) -> Variable:
        """Return the PyMC distribution of the counts, and its arguments.

        ``sample()`` and ``to_pymc()`` call this as they build the model, and themselves create the
        variable, with its name and its observed counts. PyMC differentiates its logp.

        Parameters
        ----------
        at : dict of TensorVariable
            The predictors, each a scalar or a vector over the rows. Use ``pytensor.tensor`` on
            them, and not NumPy.

        Returns
        -------
        distribution : type
            A class such as ``pm.Poisson``, whose support starts at 0. It is called as
            ``distribution(name, **arguments, observed=...)``, and also as
            ``distribution.dist(**arguments)``. If PyMC lacks the distribution, a class whose
            ``__new__`` and ``dist`` call those of ``pm.CustomDist`` will serve.
        arguments : dict
            Such as ``{"mu": pt.exp(at["mu"])}``.
        """

    # What a family with a dispersion must write, or should consider

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Return values of the predictors to search from, the likeliest first.

        A search for a maximum or a mode calls this as it begins. It takes the coefficients that
        come nearest to each start, and uses the first start that is as good as the Poisson fit, or
        else the best. The default serves a family whose only predictor is the log mean.

        Parameters
        ----------
        design : TrainingDesign
            Its ``response`` and ``weights`` have the shape (n,).
        poisson : callable
            ``poisson(design)`` returns the log means of a rough Poisson fit, of the shape (n,).

        Returns
        -------
        list of dict
            Each has an array for every key of ``labels``, of the shape (n,) or (1,), as in
            ``[{"mu": poisson(design), "phi": np.zeros(1)}]``.
        """
        return [{"mu": poisson(design)}]

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        """Return the mean and sd of the default normal prior on a predictor's average over rows.

        Building a Bayesian model calls this for each predictor but "mu", so ``name`` is "phi"
        unless the family is a wrapper. The sd also scales the priors of that predictor's slopes
        and group effects.
        """
        return 0.0, 2.0

    # The rest of the distribution. A family overrides these to be faster or more accurate.

    def mean(self, at: RowParameters) -> np.ndarray:
        """Return the exact mean, of the shape ``rows``, for fitted values and predictions."""
        return self.moments(at).mean

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        """Return the mean to seven digits, in an array that broadcasts to ``rows``.

        This is called in place of `mean` where there may be millions of values, as for every row
        under every draw of a posterior.
        """
        if self.is_proportional:
            return np.exp(at["mu"])
        return self.moments(at).mean

    def exists(self, at: RowParameters) -> np.ndarray:
        """Return a boolean mask of the ``rows`` in which the predictors make a distribution.

        Predictions call this, and give the other rows NaN, with a warning that quotes ``domain``.
        """
        return self.log_mass(0, np.inf, at).value == 0

    def quantile(self, p: float, at: RowParameters, upper_tail: bool = False) -> np.ndarray:
        """Return the least y with P(Y <= y) >= p or, for the ``upper_tail``, with P(Y > y) <= p.

        A predicted distribution calls this for its quantiles. The result holds floats, of the shape
        ``rows``, and is NaN where there is no distribution.
        """
        guess = np.where(self.exists(at), self.moments(at).mean, np.nan)
        return self.search_quantile(p, at, upper_tail, guess)

    def search_quantile(
        self, p: np.ndarray | float, at: RowParameters, upper_tail: bool, guess: np.ndarray
    ) -> np.ndarray:
        """Find the `quantile` by bisection on `log_mass`. No family needs to override this.

        ``p`` may differ by row. ``guess`` has the shape ``rows``, and a guess of NaN gives NaN.
        """
        shared = {name: np.ravel(values) for name, values in at.items() if np.size(values) == 1}
        varying = {name: values for name, values in at.items() if np.size(values) != 1}

        def is_enough(y: np.ndarray, log_p: np.ndarray, *columns: np.ndarray) -> np.ndarray:
            at_searching_rows = shared | dict(zip(varying, columns, strict=True))
            if upper_tail:
                return self.log_mass(y + 1, np.inf, at_searching_rows).value <= log_p
            return self.log_mass(0, y, at_searching_rows).value >= log_p

        return least_count(is_enough, guess, np.log(p), *varying.values())

    def unnamed_variable(self, at: RowTensors) -> TensorVariable:
        """Return the `variable` as an unnamed ``.dist()``, for zeros or bounds to be put on.

        Only the PyMC model of a regression with zeros or bounds calls this. Bounds and hurdles
        need the distribution to have a logcdf.
        """
        distribution, arguments = self.variable(at)
        return distribution.dist(**arguments)

    # For a search that meets a limit or an edge. The defaults suit a family that has neither.

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        """Say which predictors were heading for a limit, and what the user can do about it.

        This is called where a search ended without converging, with ``at`` for the design's rows.
        It decides which of the ``limits`` are tried, and it words the fit's warning. A predictor
        beyond `FAR` is usually taken to be on its way.

        Returns
        -------
        dict
            A warning from `pymc_cmp.problems` under the key of each such predictor. Its text
            follows a colon, so it starts in lower case: "alpha goes to infinity, as ...".
        """
        return {}

    def caps(self, design: TrainingDesign) -> tuple[Limit, ...]:
        """Return finite stand-ins, the furthest first, for a limit that is too rough to climb to.

        A search that stalls on its way there is tried again with the predictor held at each.
        """
        return ()

    def log_factorial_multiple(self, at: RowParameters) -> np.ndarray | float:
        """Return the multiple of log y! that cancels in log P(Y = y), for each row or for all.

        A search judges from it how much of a change in the log-likelihood is only rounding.
        """
        return 1.0

    def edge_margin(self, at: RowParameters) -> np.ndarray:
        """Return each row's distance to the edge: about 1 far inside, 0 at it, negative past it.

        Only a family that ``has_edge`` overrides this, with an array that broadcasts to ``rows``.
        Past the edge its `log_pmf` is a barrier: no probability, but a low value that slopes back
        towards the inside. Searches, wrappers and predictions call this to tell the two apart.
        """
        return np.ones(1)

    def is_beyond_bound(self, at: RowParameters) -> np.ndarray:
        """Return a mask of the rows whose mean without bounds is far above their upper bound.

        A search calls this to notice a mean that runs away. Only a wrapper overrides it.
        """
        return np.zeros(1, bool)

    # For what is said of a fit

    def is_far_from_mean(self, at: RowParameters) -> np.ndarray:
        """Return a mask of the rows in which a mu that is meant to be near the mean is not.

        It has the shape of ``at["mu"]``. The choice of a default family calls this, and so do the
        cautions on rate ratios.
        """
        return np.zeros(at["mu"].shape, bool)

    def caution(self, at: RowParameters, diverged: bool = False) -> FitWarning | None:
        """Return a warning, in whole sentences, if the family serves these rows badly.

        This is called after every fit, with the predictors at the estimate. After sampling it gets
        them for some draws, of the shape (draws, n), and is told whether any draw ``diverged``.
        """
        return None

    def exponential_name(self, name: str) -> str:
        """Name the exponential of the predictor ``at[name]``, for a table of ratios.

        The name follows from the predictor's label. A label that is not listed gives "exp(label)".
        """
        label = self.labels[name]
        names = {
            "mu": "lam" if self.is_canonical else "mu",
            "phi": "nu",
            "log_alpha": "alpha",
            "psi": "odds of psi",
        }
        return names.get(label, f"exp({label})")

    def summary_lines(self, shared: dict[str, float]) -> dict[str, str]:
        """Return lines for the head of ``summary()`` that say what the predictors mean.

        ``shared`` has the estimate of each predictor that is the same in all rows, so "phi" is
        missing under a dispersion formula. The result has the text of each line under its title,
        as in ``{"alpha": "2.5 (the variance is mu + mu^2 / alpha)"}``.
        """
        return {}

"""One distribution as the regression, `stats` and PyMC each show it, behind the same methods.

A face has log_pmf, log_cdf and log_sf. Any other method that it lacks is None.
"""

import functools
from itertools import combinations_with_replacement

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.stats
from pymc.pytensorf import rewrite_pregrad
from scipy.special import expit

from pymc_cmp import stats
from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.families import FAMILIES, Censored, Truncated
from pymc_cmp.regression.families.zeros import Hurdle, ZeroInflated
from tests.backends import PYTHON


class Face:
    moments = quantile = derivatives = mean_slopes = None
    has_far_upper_tail = True
    shares_parameters = False  # Whether it takes the regression's predictors, without rounding.

    @staticmethod
    def has(case):
        return True


def _bounds(case):
    """Return the bounds that are given, by the regression's names for them."""
    named = zip((*TRUNCATED, *CENSORED), case.truncated + case.censored, strict=True)
    return {name: np.array([float(bound)]) for name, bound in named if bound is not None}


def _family(name, zeros, bound_names):
    family = FAMILIES[name]
    if zeros:
        family = {"zero_inflation": ZeroInflated, "hurdle": Hurdle}[zeros](family)
    for wrapper, roles in [(Truncated, TRUNCATED), (Censored, CENSORED)]:
        if set(roles) & set(bound_names):
            family = wrapper(family)
    return family


class RegressionFace(Face):
    def __init__(self, case):
        bounds = _bounds(case)
        self.family = _family(case.family, case.zeros, bounds)
        self.at = bounds | {name: np.array([getattr(case, name)]) for name in self.family.labels}

    def _log_pmf(self, y, derivatives=False):
        return self.family.log_pmf(y, self.at, derivatives)

    def _log_cdf(self, y, derivatives=False):
        return self.family.log_mass(0, y, self.at, derivatives)

    def log_pmf(self, y):
        return self._log_pmf(y).value

    def log_cdf(self, y):
        return self._log_cdf(y).value

    def log_sf(self, y):
        return self.family.log_mass(y + 1, np.inf, self.at).value

    def derivatives(self, function, y):
        jet = getattr(self, f"_{function}")(y, True)
        names = sorted(self.family.labels)
        first = {name: jet.first.get(name, 0) + 0 * y for name in names}
        pairs = combinations_with_replacement(names, 2)
        return first, {pair: jet.second_by(*pair) + 0 * y for pair in pairs}

    def moments(self):
        return np.ravel(self.family.moments(self.at)[:4])

    def mean_slopes(self):
        return self.family.moments(self.at).slopes

    def quantile(self, level):
        return self.family.quantile(level, self.at).item()

    def draws(self, size):
        rows = self.at | {"mu": self.at["mu"].repeat(size)}
        return self.family.draw(np.random.default_rng(0), rows)


def _nbinom(log_mean, log_size):
    return scipy.stats.nbinom(np.exp(log_size), expit(log_size - log_mean))


class StatsFace(Face):
    FROZEN = {  # noqa: RUF012
        "CMPmu": lambda mu, phi: stats.cmpmu(np.exp(mu), phi),
        "CMPmean": lambda mu, phi: stats.cmpmean(np.exp(mu), phi),
        "CMP": lambda mu, phi: stats.cmp(np.exp(mu), np.exp(phi)),
        "Poisson": lambda mu, phi: scipy.stats.poisson(np.exp(mu)),
        "NegativeBinomial": _nbinom,
        "NegativeBinomial1": lambda mu, phi: _nbinom(mu, mu + phi),
    }

    @staticmethod
    def has(case):
        """It has no censoring, and takes its parameters without their logs."""
        is_ours = case.family.startswith("CMP") or case.zeros or case.truncated != (None, None)
        fits_float = abs(case.mu) < 300 and (not case.zeros or abs(case.psi) < 30)
        return is_ours and fits_float and case.censored == (None, None)

    def __init__(self, case):
        frozen = self.FROZEN[case.family](case.mu, case.phi)
        if case.zeros:
            add_zeros = stats.hurdle if case.zeros == "hurdle" else stats.zero_inflated
            frozen = add_zeros(expit(case.psi), frozen)
        if case.truncated != (None, None):
            frozen = stats.truncated(frozen, *case.truncated)
        self.frozen = frozen
        self.log_pmf = frozen.logpmf
        self.log_cdf = frozen.logcdf
        self.log_sf = frozen.logsf
        self.quantile = frozen.ppf

    def moments(self):
        mean, variance, skewness, kurtosis = self.frozen.stats("mvsk")
        if variance < 1e-100:  # Its powers underflow.
            return np.array([mean, variance, 0, 0])
        return np.array([mean, variance, skewness * variance**1.5, kurtosis * variance**2])

    def draws(self, size):
        return self.frozen.rvs(size, random_state=np.random.default_rng(0))


@functools.cache
def _compiled(name, zeros, bound_names, output):
    """Compile one output of a kind of variable, as a function of counts, predictors and bounds."""
    family = _family(name, zeros, bound_names)
    y = pt.dvector("y")
    predictors = {key: pt.dvector(key) for key in family.labels}
    bounds = {key: pt.tensor(key, dtype="float64", shape=(1,)) for key in bound_names}
    kind, arguments = family.variable(predictors | bounds)
    variable = kind.dist(**arguments)
    if output == "draws":
        outputs = [variable]
    else:
        function = {"log_pmf": pm.logp, "log_cdf": pm.logcdf, "log_sf": pm.logccdf}[output]
        value = function(variable, y)
        outputs = [value]
        if output != "log_sf":  # Each row has predictors of its own, so this is each row's slope.
            outputs += pt.grad(rewrite_pregrad(value.sum()), list(predictors.values()))
    inputs = [y, *predictors.values(), *bounds.values()]
    return pm.compile(inputs, outputs, mode=PYTHON, random_seed=0, on_unused_input="ignore")


class PyMCFace(Face):
    """Our variables, and ``pm.Truncated`` and ``pm.Censored`` of them, as a model compiles them."""

    shares_parameters = True

    @staticmethod
    def has(case):
        """A plain Poisson or negative binomial is PyMC's own."""
        return case.family.startswith("CMP") or case.zeros or _bounds(case)

    def __init__(self, case):
        self.case = case
        self.bounds = _bounds(case)
        self.names = list(_family(case.family, case.zeros, self.bounds).labels)
        if case.family not in ("CMP", "Poisson") and case.mu > 700:
            self.draws = None  # They are given the mean itself, which overflows.
        if case.zeros and case.censored != (None, None) and case.log_mean > 690:
            self.derivatives = None  # pm.Censored adds two logs of 0 here, whose gradient is NaN.
        # PyMC takes a censored variable's upper tail as one minus its CDF.
        self.has_far_upper_tail = case.censored == (None, None)

    def _evaluate(self, output, y):
        function = _compiled(self.case.family, self.case.zeros, tuple(self.bounds), output)
        predictors = [np.full(len(y), getattr(self.case, name)) for name in self.names]
        return function(y, *predictors, *self.bounds.values())

    def log_pmf(self, y):
        return self._evaluate("log_pmf", y)[0]

    def log_cdf(self, y):
        return self._evaluate("log_cdf", y)[0]

    def log_sf(self, y):
        if not self.has_far_upper_tail:
            return np.log(-np.expm1(np.minimum(self.log_cdf(y), 0)))
        return self._evaluate("log_sf", y)[0]

    def derivatives(self, function, y):
        return dict(zip(self.names, self._evaluate(function, y)[1:], strict=True)), {}

    def draws(self, size):
        return self._evaluate("draws", np.zeros(size))[0]


FACES = {"regression": RegressionFace, "stats": StatsFace, "PyMC": PyMCFace}

"""COM-Poisson families for Bambi.

Bambi builds its PyMC model from a family's distribution. After sampling it asks the family itself
for log-likelihoods and predictions, which are computed here by `pymc_cmp.stats` and the kernel.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import pytensor
import xarray as xr
from pytensor.tensor import TensorLike, TensorVariable

from pymc_cmp import kernel, stats
from pymc_cmp._storage import Stored
from pymc_cmp._typing import Seed
from pymc_cmp.distributions import CMP, CMPmean, CMPmu, Hurdle, ZeroInflated
from pymc_cmp.distributions.observed import is_count

try:
    import bambi as bmb
except ModuleNotFoundError as error:
    if error.name != "bambi":
        raise
    raise ImportError(
        "pymc_cmp.bambi needs Bambi. In the folder of pymc_cmp, run: pip install '.[bambi]'"
    ) from error

from pymc_cmp._private import bambi as internals
from pymc_cmp._private.bambi import LEFT, RIGHT

if TYPE_CHECKING:
    from bambi.terms import ResponseTerm
    from scipy.stats.distributions import rv_frozen

__all__ = ["family"]


class _Classical:
    """`CMP` with phi as its second parameter: Bambi's ``weighted()`` passes them by position."""

    def __new__(cls, name: str, **kwargs: Any) -> TensorVariable:
        return CMP(name, **kwargs)

    @classmethod
    def dist(cls, lam: TensorLike, phi: TensorLike, **kwargs: Any) -> TensorVariable:
        return CMP.dist(lam=lam, phi=phi, **kwargs)


_DISTRIBUTIONS: dict[str, type[CMPmu | CMPmean | _Classical]] = {
    "CMPmu": CMPmu,
    "CMPmean": CMPmean,
    "CMP": _Classical,
}
_WRAPPERS: dict[str, type[ZeroInflated | Hurdle]] = {"ZeroInflated": ZeroInflated, "Hurdle": Hurdle}


class _WithZeros(Stored):
    """A wrapper and its distribution as one, with the parameters by the names Bambi gives them.

    Attributes
    ----------
    zeros : {"ZeroInflated", "Hurdle"}
    form : {"CMPmu", "CMPmean", "CMP"}
    """

    def __init__(self, zeros: str, form: str) -> None:
        self.zeros = zeros
        self.form = form

    def __repr__(self) -> str:
        return f"{self.zeros}({self.form})"

    def __call__(
        self, name: str, *, phi: TensorLike, psi: TensorLike, **kwargs: Any
    ) -> TensorVariable:
        location = kwargs.pop(_parent(self.form))
        count = _DISTRIBUTIONS[self.form].dist(location, phi)
        return _WRAPPERS[self.zeros](name, psi, count, **kwargs)

    def _dist(
        self, location: TensorLike, phi: TensorLike, psi: TensorLike, **kwargs: Any
    ) -> TensorVariable:
        count = _DISTRIBUTIONS[self.form].dist(location, phi)
        return _WRAPPERS[self.zeros].dist(psi, count, **kwargs)


# Bambi's ``weighted()`` reads the parameters' names from the signature of ``dist``, so there is a
# class for each name of the location.
class _MeanWithZeros(_WithZeros, kind="bambi.mean_with_zeros"):
    def dist(
        self, mu: TensorLike, phi: TensorLike, psi: TensorLike, **kwargs: Any
    ) -> TensorVariable:
        return self._dist(mu, phi, psi, **kwargs)


class _ClassicalWithZeros(_WithZeros, kind="bambi.classical_with_zeros"):
    def dist(
        self, lam: TensorLike, phi: TensorLike, psi: TensorLike, **kwargs: Any
    ) -> TensorVariable:
        return self._dist(lam, phi, psi, **kwargs)


def _parent(form: str) -> str:
    """Return the name of the parameter that the main formula describes: Bambi's "parent"."""
    return "lam" if form == "CMP" else "mu"


def family(
    name: str | None = None, *, zero_inflation: bool = False, hurdle: bool = False
) -> bmb.Family:
    """Create a COM-Poisson family for ``bambi.Model``.

    Parameters
    ----------
    name : {"CMPmu", "CMPmean", "CMP"}, optional
        The parametrisation: by default "CMPmu", or "CMPmean" with either kind of zeros. Prefer
        "CMPmean" for low counts or group effects. The main formula describes log ``mu`` (log
        ``lam`` for CMP), and an optional second one ``phi``. Without one, ``phi`` has the prior
        Normal(0, 2).
    zero_inflation, hurdle : bool
        Whether the count is as in `~pymc_cmp.ZeroInflated`, or as in `~pymc_cmp.Hurdle`. Either
        adds ``psi``, the probability of the count part. An optional formula describes its logit.
        Without one, it has the prior Beta(2, 2), as in Bambi's own families.

    Returns
    -------
    bambi.Family
        A new one on every call, as a model may change its family's links.

    Examples
    --------
    >>> formula = bmb.Formula("y ~ x + (1|g)", "phi ~ x")  # doctest: +SKIP
    >>> idata = bmb.Model(formula, data, family=family("CMPmean")).fit()  # doctest: +SKIP

    >>> formula = bmb.Formula("y ~ x", "psi ~ w")  # doctest: +SKIP
    >>> idata = bmb.Model(formula, data, family=family(hurdle=True)).fit()  # doctest: +SKIP
    """
    internals.check_hooks()
    zeros = _zeros(zero_inflation, hurdle)
    if name is None:
        name = "CMPmean" if zeros else "CMPmu"
    name = getattr(name, "__name__", name)  # The distribution itself will do.
    if not isinstance(name, str) or name not in _DISTRIBUTIONS:
        raise ValueError(f"name must be 'CMPmu', 'CMPmean' or 'CMP', not {name!r}.")

    links = {_parent(name): "log", "phi": "identity"}
    distribution: type | _WithZeros = _DISTRIBUTIONS[name]
    if zeros:
        links["psi"] = "logit"
        with_zeros = _ClassicalWithZeros if name == "CMP" else _MeanWithZeros
        distribution = with_zeros(zeros, name)
    likelihood = bmb.Likelihood(zeros + name, list(links), _parent(name), distribution)
    result = _Family(zeros + name, likelihood, links)
    result.set_default_priors(
        {"phi": bmb.Prior("Normal", mu=0, sigma=2), "psi": bmb.Prior("Beta", alpha=2, beta=2)}
    )
    return result


def _zeros(zero_inflation: object, hurdle: object) -> str:
    """Return the name of the wrapper that the options ask for, or "" for none."""
    for option, value in [("zero_inflation", zero_inflation), ("hurdle", hurdle)]:
        if not isinstance(value, bool | np.bool_):
            raise TypeError(
                f"{option} must be True or False, not {value!r}. The terms of psi go in Bambi's "
                "formula, as in bmb.Formula('y ~ x', 'psi ~ w')."
            )
    if zero_inflation and hurdle:
        raise ValueError("Choose zero_inflation or hurdle: a hurdle already decides every zero.")
    if zero_inflation:
        return "ZeroInflated"
    return "Hurdle" if hurdle else ""


class _Family(bmb.Family):
    """A family that checks the counts, and honours bounds and weights after sampling too.

    A response has one column, the counts, unless it is one of these:

    =============  ====================================
    ``truncated``  counts, lower bounds, upper bounds
    ``censored``   counts, codes (`LEFT`, 0 or `RIGHT`)
    ``weighted``   counts, weights
    =============  ====================================

    With the code `LEFT` the true count is at most the one given, and with `RIGHT` at least that.
    The draws of a parameter have the shape (chain, draw, rows), or (chain, draw, 1).
    """

    SUPPORTED_LINKS: ClassVar = {
        "mu": ["log", "identity"],
        "lam": ["log"],
        "phi": ["identity"],
        "psi": ["logit", "probit", "cloglog"],
    }

    @property
    def _zeros(self) -> str:
        """The name of the wrapper that adds zeros, or "" for none."""
        return getattr(self.likelihood.dist, "zeros", "")

    @property
    def _form(self) -> str:
        """The name of the parametrisation."""
        return self.name.removeprefix(self._zeros)

    def get_data(self, response: "ResponseTerm") -> np.ndarray:
        """Check the response's columns, and return them. Bambi reads them through this."""
        values = internals.fitted_values(response)
        columns = _checked_columns(response, values)
        kind = internals.kind(response)
        if kind is None:
            return values
        if self._zeros and kind == "truncated":
            _counts, lower, _upper = columns
            if (lower > 0).all():
                raise ValueError(
                    f"{response.name} allows no zeros, so the data say nothing about psi. Use the "
                    "family without zero_inflation or hurdle."
                )
        # With bounds or weights, the counts go to a wrapper such as pm.Truncated, and so miss our
        # `checked_counts`. PyMC would narrow integers, and large ones would overflow. Floats it
        # only rounds to floatX, so the counts go as floats, once it is known that none changes.
        counts = columns[0]
        is_rounded = counts.astype(pytensor.config.floatX) != counts
        if is_rounded.any():
            raise ValueError(
                f"The count {counts[is_rounded.argmax()]:.0f} in {response.name!r} is too large "
                f"for floatX={pytensor.config.floatX}. Set pytensor.config.floatX = 'float64'."
            )
        return np.asarray(values, dtype=float)

    def log_likelihood(
        self, model: bmb.Model, posterior: xr.Dataset, data: pd.DataFrame | None, **kwargs: Any
    ) -> xr.DataArray:
        """Return the log-probability of each row, new or fitted, under each draw."""
        term = internals.response(model)
        kind = internals.kind(term)
        counts, *other_columns = _checked_columns(term, internals.values(model, data))
        draws, coords = internals.parameters(model, posterior)

        distribution = self._frozen(draws)
        if kind == "truncated":
            lower, upper = other_columns
            distribution = stats.truncated(distribution, lower, upper)
        log_p = distribution.logpmf(counts)
        if kind == "censored":
            [codes] = other_columns
            is_left = codes == LEFT
            if is_left.any():
                at_most = self._frozen(_on_rows(draws, is_left)).logcdf(counts[is_left])
                log_p[..., is_left] = at_most
            is_right = codes == RIGHT
            if is_right.any():
                at_least = self._frozen(_on_rows(draws, is_right)).logsf(counts[is_right] - 1)
                log_p[..., is_right] = at_least
        elif kind == "weighted":
            [weights] = other_columns
            with np.errstate(invalid="ignore"):
                log_p *= weights
        # Past CMPmu's edge `stats` gives NaN, and every count is impossible.
        return xr.DataArray(np.where(np.isnan(log_p), -np.inf, log_p), coords=coords)

    def posterior_predictive(
        self,
        model: bmb.Model,
        posterior: xr.Dataset,
        random_seed: Seed = None,
        data: pd.DataFrame | None = None,
        **kwargs: Any,
    ) -> xr.DataArray:
        """Draw a count for each row, new or fitted, under each draw of the parameters."""
        term = internals.response(model)
        kind = internals.kind(term)
        draws, coords = internals.parameters(model, posterior)
        lower, upper = _bounds(model, data) if kind == "truncated" else (0, np.inf)
        psi = draws.get("psi", 1.0)
        if self._zeros and kind == "truncated":
            # Within bounds, either kind of zeros is a hurdle whose psi is P(Y > 0). That is NaN
            # past the edge, where the draw is the least count that the bounds allow.
            share_positive = stats.truncated(self._frozen(draws), lower, upper).sf(0)
            psi = np.where(np.isnan(share_positive), lower > 0, share_positive)
            lower = np.maximum(lower, 1)
            upper = np.maximum(upper, 1)
        elif self._zeros == "Hurdle":
            lower = 1
        with np.errstate(divide="ignore", invalid="ignore"):
            eta = np.log(draws[self.likelihood.parent])

        # The `rvs` of `stats` would refuse all the draws for one that is past the edge.
        rng = np.random.default_rng(random_seed)
        form = kernel.Parametrisation[self._form]
        counts = kernel.draw(rng, form, eta, draws["phi"], lower=lower, upper=upper, psi=psi)
        if kind == "censored" and data is None:
            counts = _censored_as_observed(counts, term)
        return xr.DataArray(counts, coords=coords)

    def _frozen(self, draws: Mapping[str, np.ndarray]) -> "rv_frozen":
        """Return the distribution of each row under each draw, before any bounds."""
        location = draws[self.likelihood.parent]
        if self._form == "CMP":
            counts = stats.cmp(location, np.exp(draws["phi"]))
        elif self._form == "CMPmean":
            counts = stats.cmpmean(location, draws["phi"])
        else:
            counts = stats.cmpmu(location, draws["phi"])
        if self._zeros == "Hurdle":
            return stats.hurdle(draws["psi"], counts)
        if self._zeros == "ZeroInflated":
            return stats.zero_inflated(draws["psi"], counts)
        return counts


def _on_rows(draws: Mapping[str, np.ndarray], is_chosen: np.ndarray) -> dict[str, np.ndarray]:
    """Return the parameters' draws in some rows. A parameter that all rows share is left whole."""
    return {
        name: values[..., is_chosen] if values.shape[-1] == len(is_chosen) else values
        for name, values in draws.items()
    }


def _censored_as_observed(counts: np.ndarray, term: "ResponseTerm") -> np.ndarray:
    """Censor drawn counts at the bound of each fitted row that was censored."""
    observed, codes = _checked_columns(term, term.data)
    is_hidden = ((codes == LEFT) & (counts < observed)) | ((codes == RIGHT) & (counts > observed))
    return np.where(is_hidden, observed.astype(counts.dtype), counts)


def _bounds(model: bmb.Model, data: pd.DataFrame | None) -> np.ndarray:
    """Return the lower and the upper truncation bounds, as two rows, for fitted or new data."""
    term = internals.response(model)
    if data is None:
        return term.data[:, 1:].T
    # New rows need no counts, but Bambi evaluates the response as a whole.
    count_column = internals.count_column(term)
    if count_column is not None:
        data = data.assign(**{count_column: 0})
    needed = internals.variable_names(term) & set(model.data.columns)
    absent = sorted(needed - set(data.columns))
    if absent:
        raise ValueError(f"The bounds of {term.name} need the column {absent[0]!r} in new data.")
    return internals.values(model, data)[:, 1:].T


def _checked_columns(term: "ResponseTerm", values: np.ndarray) -> np.ndarray:
    """Return a response's columns, as rows that can be unpacked; raise if they make no sense."""
    if term.categorical:
        raise ValueError(
            f"The response {term.name!r} holds text or categories. Convert it with pd.to_numeric."
        )
    columns = np.asarray(values, dtype=float).reshape(len(values), -1).T
    counts = columns[0]
    kind = internals.kind(term)
    # An interval has a third column for its other end, and a code above RIGHT.
    if kind == "censored" and (len(columns) > 2 or (columns[1] > RIGHT).any()):
        raise ValueError(
            "Bambi does not implement interval censoring. Use censored(y, status) with the "
            "statuses 'left', 'none' and 'right'."
        )
    requirements = {"a count (0, 1, 2, ...)": is_count(counts)}
    if kind == "truncated":
        _counts, lower, upper = columns
        requirements["within its bounds"] = (lower <= counts) & (counts <= upper)
    for requirement, is_met in requirements.items():
        if not is_met.all():
            row = is_met.argmin()
            raise ValueError(
                f"The response {term.name!r} must be {requirement}, but row {row} (counting from "
                f"0) is {counts[row]:.15g}. Correct it, or drop the row."
            )
    return columns

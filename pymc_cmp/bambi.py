"""COM-Poisson families for Bambi."""

from typing import Any

import numpy as np
import pytensor
import xarray as xr

from pymc_cmp import kernel, stats
from pymc_cmp._storage import Stored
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

__all__ = ["family"]


class _Classical:
    """`CMP` with phi as its second parameter: Bambi's ``weighted()`` passes them by position."""

    def __new__(cls, name: str, **kwargs: Any) -> Any:
        return CMP(name, **kwargs)

    @classmethod
    def dist(cls, lam: Any, phi: Any, **kwargs: Any) -> Any:
        return CMP.dist(lam=lam, phi=phi, **kwargs)


_DISTRIBUTIONS: dict[str, Any] = {"CMPmu": CMPmu, "CMPmean": CMPmean, "CMP": _Classical}
_WRAPPERS = {"ZeroInflated": ZeroInflated, "Hurdle": Hurdle}


class _WithZeros(Stored):
    """A wrapper and its distribution as one, with the parameters by the names Bambi gives them."""

    def __init__(self, zeros: str, form: str) -> None:
        self.zeros, self.form = zeros, form

    def __repr__(self) -> str:
        return f"{self.zeros}({self.form})"

    def __call__(self, name: str, *, phi: Any, psi: Any, **kwargs: Any) -> Any:
        count = _DISTRIBUTIONS[self.form].dist(kwargs.pop(_parent(self.form)), phi)
        return _WRAPPERS[self.zeros](name, psi, count, **kwargs)

    def _dist(self, location: Any, phi: Any, psi: Any, **kwargs: Any) -> Any:
        count = _DISTRIBUTIONS[self.form].dist(location, phi)
        return _WRAPPERS[self.zeros].dist(psi, count, **kwargs)


# Bambi's ``weighted()`` reads the parameters' names from the signature of ``dist``.
class _MeanWithZeros(_WithZeros, kind="bambi.mean_with_zeros"):
    def dist(self, mu: Any, phi: Any, psi: Any, **kwargs: Any) -> Any:
        return self._dist(mu, phi, psi, **kwargs)


class _ClassicalWithZeros(_WithZeros, kind="bambi.classical_with_zeros"):
    def dist(self, lam: Any, phi: Any, psi: Any, **kwargs: Any) -> Any:
        return self._dist(lam, phi, psi, **kwargs)


def _parent(form: str) -> str:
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
    links, dist = {_parent(name): "log", "phi": "identity"}, _DISTRIBUTIONS[name]
    if zeros:
        links["psi"] = "logit"
        dist = (_ClassicalWithZeros if name == "CMP" else _MeanWithZeros)(zeros, name)
    likelihood = bmb.Likelihood(zeros + name, list(links), _parent(name), dist)
    result = _Family(zeros + name, likelihood, links)
    result.set_default_priors(
        {"phi": bmb.Prior("Normal", mu=0, sigma=2), "psi": bmb.Prior("Beta", alpha=2, beta=2)}
    )
    return result


def _zeros(zero_inflation: object, hurdle: object) -> str:
    """Return the name of the wrapper that the options ask for, or an empty one."""
    for option, value in [("zero_inflation", zero_inflation), ("hurdle", hurdle)]:
        if not isinstance(value, bool | np.bool_):
            raise TypeError(
                f"{option} must be True or False, not {value!r}. The terms of psi go in Bambi's "
                "formula, as in bmb.Formula('y ~ x', 'psi ~ w')."
            )
    if zero_inflation and hurdle:
        raise ValueError("Choose zero_inflation or hurdle: a hurdle already decides every zero.")
    return "ZeroInflated" if zero_inflation else "Hurdle" if hurdle else ""


class _Family(bmb.Family):
    """Checks the counts, and honours the response's bounds and weights after sampling too."""

    SUPPORTED_LINKS = {  # noqa: RUF012
        "mu": ["log", "identity"],
        "lam": ["log"],
        "phi": ["identity"],
        "psi": ["logit", "probit", "cloglog"],
    }

    @property
    def _zeros(self) -> str:
        return getattr(self.likelihood.dist, "zeros", "")

    @property
    def _form(self) -> str:
        return self.name.removeprefix(self._zeros)

    def get_data(self, response: Any) -> np.ndarray:
        """Return the response's columns; Bambi reads them through this."""
        values = internals.fitted_values(response)
        y, *rest = _read(response, values)
        if self._zeros and internals.kind(response) == "truncated" and (rest[0] > 0).all():
            raise ValueError(
                f"{response.name} allows no zeros, so the data say nothing about psi. Use the "
                "family without zero_inflation or hurdle."
            )
        if internals.kind(response) is None:
            return values
        # Bambi hands these counts to PyMC itself, which would wrap integers but only round floats.
        if (rounded := y.astype(pytensor.config.floatX) != y).any():
            raise ValueError(
                f"The count {y[rounded.argmax()]:.0f} in {response.name!r} is too large for "
                f"floatX={pytensor.config.floatX}. Set pytensor.config.floatX = 'float64'."
            )
        return np.asarray(values, dtype=float)

    def log_likelihood(self, model: Any, posterior: Any, data: Any, **kwargs: Any) -> xr.DataArray:
        """Return the log-probability of each row under each draw."""
        term = internals.response(model)
        kind, (y, *rest) = internals.kind(term), _read(term, internals.values(model, data))
        draws, coords = internals.parameters(model, posterior)
        dist = self._frozen(draws)
        value = (stats.truncated(dist, *rest) if kind == "truncated" else dist).logpmf(y)
        if kind == "censored":
            for code, tail, bound in [(LEFT, "logcdf", y), (RIGHT, "logsf", y - 1)]:
                if (rows := rest[0] == code).any():
                    part = self._frozen({k: _on_rows(v, rows) for k, v in draws.items()})
                    value[..., rows] = getattr(part, tail)(bound[rows])
        elif kind == "weighted":
            with np.errstate(invalid="ignore"):
                value *= rest[0]
        return xr.DataArray(np.where(np.isnan(value), -np.inf, value), coords=coords)  # The edge.

    def posterior_predictive(
        self, model: Any, posterior: Any, random_seed: Any = None, data: Any = None, **kwargs: Any
    ) -> xr.DataArray:
        """Draw a count for each row under each draw."""
        term = internals.response(model)
        kind, (draws, coords) = internals.kind(term), internals.parameters(model, posterior)
        lower, upper = _bounds(model, data) if kind == "truncated" else (0, np.inf)
        psi = draws.get("psi", 1.0)
        if self._zeros and kind == "truncated":  # Within bounds, either kind is a hurdle.
            positive = stats.truncated(self._frozen(draws), lower, upper).sf(0)
            psi = np.where(np.isnan(positive), lower > 0, positive)  # Past the edge, the least.
            lower, upper = np.maximum(lower, 1), np.maximum(upper, 1)
        elif self._zeros == "Hurdle":
            lower = 1
        with np.errstate(divide="ignore", invalid="ignore"):
            eta = np.log(draws[self.likelihood.parent])
        # Not rvs, which would refuse all the draws for one that is past the edge.
        rng, form = np.random.default_rng(random_seed), kernel.Parametrisation[self._form]
        counts = kernel.draw(rng, form, eta, draws["phi"], lower=lower, upper=upper, psi=psi)
        if kind == "censored" and data is None:
            y, code = _read(term, term.data)
            is_hidden = ((code == LEFT) & (counts < y)) | ((code == RIGHT) & (counts > y))
            counts = np.where(is_hidden, y.astype(counts.dtype), counts)
        return xr.DataArray(counts, coords=coords)

    def _frozen(self, draws: dict[str, np.ndarray]) -> Any:
        """Return the distribution of each row under each draw, before any bounds."""
        dispersion = np.exp(draws["phi"]) if self._form == "CMP" else draws["phi"]
        dist = getattr(stats, self._form.lower())(draws[self.likelihood.parent], dispersion)
        if not self._zeros:
            return dist
        return (stats.hurdle if self._zeros == "Hurdle" else stats.zero_inflated)(
            draws["psi"], dist
        )


def _on_rows(draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return draws[..., rows] if draws.shape[-1] == len(rows) else draws


def _bounds(model: Any, data: Any) -> np.ndarray:
    """Return the truncation bounds of the fitted rows, or of new ones, which need no counts."""
    term = internals.response(model)
    if data is None:
        return term.data[:, 1:].T
    counts, needed = internals.variables(term)
    data = data.assign(**dict.fromkeys(counts, 0))
    if absent := sorted(set(model.data.columns) & needed - set(data.columns)):
        raise ValueError(f"The bounds of {term.name} need the column {absent[0]!r} in new data.")
    return internals.values(model, data)[:, 1:].T


def _read(term: Any, values: Any) -> np.ndarray:
    """Return the counts and then their bounds, codes or weights; raise if they make no sense."""
    if term.categorical:
        raise ValueError(
            f"The response {term.name!r} holds text or categories. Convert it with pd.to_numeric."
        )
    columns = np.asarray(values, dtype=float).reshape(len(values), -1).T
    y = columns[0]
    if internals.kind(term) == "censored" and (len(columns) > 2 or (columns[1] > RIGHT).any()):
        raise ValueError(
            "Bambi does not implement interval censoring. Use censored(y, status) with the "
            "statuses 'left', 'none' and 'right'."
        )
    checks = {"a count (0, 1, 2, ...)": is_count(y)}
    if internals.kind(term) == "truncated":
        checks["within its bounds"] = (columns[1] <= y) & (y <= columns[2])
    for requirement, holds in checks.items():
        if not holds.all():
            row = holds.argmin()
            raise ValueError(
                f"The response {term.name!r} must be {requirement}, but row {row} (counting from "
                f"0) is {y[row]:.15g}. Correct it, or drop the row."
            )
    return columns

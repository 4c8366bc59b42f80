"""COM-Poisson families for Bambi, the formula route to models with group effects."""

from typing import Any

import numpy as np
import pytensor
import xarray as xr

from pymc_cmp import kernel
from pymc_cmp.distributions import CMP, CMPmean, CMPmu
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

__all__ = ["family"]


class _Classical:
    """`CMP` with phi as its second parameter: Bambi's ``weighted()`` passes them by position."""

    def __new__(cls, name: str, **kwargs: Any) -> Any:
        return CMP(name, **kwargs)

    @classmethod
    def dist(cls, lam: Any, phi: Any, **kwargs: Any) -> Any:
        return CMP.dist(lam=lam, phi=phi, **kwargs)


_DISTRIBUTIONS = {"CMPmu": CMPmu, "CMPmean": CMPmean, "CMP": _Classical}


def family(name: str = "CMPmu") -> bmb.Family:
    """Create a COM-Poisson family for ``bambi.Model``.

    Parameters
    ----------
    name : {"CMPmu", "CMPmean", "CMP"}
        The parametrisation. The main formula describes log ``mu`` (log ``lam`` for CMP), and an
        optional second one ``phi``. Without one, ``phi`` has the prior Normal(0, 2).

    Returns
    -------
    bambi.Family
        A new one on every call, as a model may change its family's links.

    Examples
    --------
    >>> formula = bmb.Formula("y ~ x + (1|g)", "phi ~ x")  # doctest: +SKIP
    >>> idata = bmb.Model(formula, data, family=family("CMPmean")).fit()  # doctest: +SKIP
    """
    name = getattr(name, "__name__", name)  # The distribution itself will do.
    if not isinstance(name, str) or name not in _DISTRIBUTIONS:
        raise ValueError(f"name must be 'CMPmu', 'CMPmean' or 'CMP', not {name!r}.")
    parent = "lam" if name == "CMP" else "mu"
    likelihood = bmb.Likelihood(name, [parent, "phi"], parent, _DISTRIBUTIONS[name])
    result = _Family(name, likelihood, {parent: "log", "phi": "identity"})
    result.set_default_priors({"phi": bmb.Prior("Normal", mu=0, sigma=2)})
    return result


class _Family(bmb.Family):
    """Checks the counts, and honours the response's bounds and weights after sampling too."""

    SUPPORTED_LINKS = {"mu": ["log", "identity"], "lam": ["log"], "phi": ["identity"]}  # noqa: RUF012

    def get_data(self, response: Any) -> np.ndarray:
        """Return the response's columns; Bambi reads them through this."""
        values = internals.fitted_values(response)
        y, *_ = _read(response, values)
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
        y, *rest = _read(term, internals.values(model, data))
        kind, eta, phi, coords = self._parameters(model, posterior)
        if internals.kind(term) == "censored":
            value = kernel.log_mass(kind, *_possible_counts(y, *rest), eta, phi)[0]
        else:
            value = kernel.log_pmf(kind, y, eta, phi)[0]
        if internals.kind(term) == "truncated":
            with np.errstate(invalid="ignore"):
                value = value - kernel.log_mass(kind, rest[0], rest[1], eta, phi)[0]
        elif internals.kind(term) == "weighted":
            value = value * rest[0]
        exists = kernel.log_mass(kind, 0, np.inf, eta, phi)[0] == 0  # Not past CMPmu's edge.
        return xr.DataArray(np.where(exists, value, -np.inf), coords=coords)

    def posterior_predictive(
        self, model: Any, posterior: Any, random_seed: Any = None, data: Any = None, **kwargs: Any
    ) -> xr.DataArray:
        """Draw a count for each row under each draw."""
        term = internals.response(model)
        kind, eta, phi, coords = self._parameters(model, posterior)
        lower, upper = _bounds(model, data) if internals.kind(term) == "truncated" else (0, np.inf)
        rng = np.random.default_rng(random_seed)
        counts = kernel.draw(rng, kind, eta, phi, lower=lower, upper=upper)
        if internals.kind(term) == "censored" and data is None:
            y, code = _read(term, term.data)
            is_hidden = ((code == internals.LEFT) & (counts < y)) | (
                (code == internals.RIGHT) & (counts > y)
            )
            counts = np.where(is_hidden, y.astype(counts.dtype), counts)
        return xr.DataArray(counts, coords=coords)

    def _parameters(
        self, model: Any, posterior: Any
    ) -> tuple[kernel.Parametrisation, Any, Any, Any]:
        draws, coords = internals.parameters(model, posterior)
        with np.errstate(divide="ignore", invalid="ignore"):
            eta = np.log(draws[self.likelihood.parent])
        return kernel.Parametrisation[self.name], eta, draws["phi"], coords


def _possible_counts(y: np.ndarray, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.where(code == internals.LEFT, 0, y), np.where(code == internals.RIGHT, np.inf, y)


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
    if internals.kind(term) == "censored" and (
        len(columns) > 2 or (columns[1] > internals.RIGHT).any()
    ):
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

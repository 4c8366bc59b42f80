"""A fit by REML and a posterior, asked for their intervals by the same names."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp import CMPRegression


def held(limits: ArrayLike, truth: ArrayLike) -> np.ndarray:
    """Tell for each pair of limits whether it holds its truth; NaN where there are no limits."""
    lower, upper = np.reshape(np.asarray(limits, float), (-1, 2)).T
    truth = np.ravel(truth)
    return np.where(np.isnan(lower + upper), np.nan, (lower <= truth) & (truth <= upper))


def each(table: pd.DataFrame, truth: ArrayLike, prefix: str = "") -> float:
    """Return the share of a table's intervals that hold their truths."""
    return held(table.filter(regex=f"^{prefix}.*ci_(lower|upper)$"), truth).mean()


def every(table: pd.DataFrame, truth: ArrayLike, prefix: str = "") -> float:
    """Return 1 if all of them do."""
    return np.floor(each(table, truth, prefix))


class Answers(ABC):
    """A model with its estimates."""

    @abstractmethod
    def __init__(self, model: CMPRegression, rng: np.random.Generator) -> None: ...

    @abstractmethod
    def ask(self, method: str, *args: Any, **options: Any) -> Any:
        """Call a method that a fit and a posterior both have."""

    @abstractmethod
    def rows(self, new: pd.DataFrame | None = None, **options: Any) -> pd.DataFrame:
        """Return the limits of each row's mean, and of a new count there."""

    def parameters(self, truth: dict[Any, float]) -> np.ndarray:
        """Tell whether the summary's intervals hold some coefficients, sds and the like."""
        summary = self.ask("summary")
        tables = [x for x in (summary.coefficients, summary.variance_components) if x is not None]
        limits = {}
        for table in tables:
            columns = table.filter(regex=r"^\[0.025$|^0.975\]$|^ci_(lower|upper)$")
            limits |= dict(zip(table.index, columns.to_numpy(), strict=True))
        return held([limits[name] for name in truth], list(truth.values()))


class Fit(Answers):
    """By REML."""

    def __init__(self, model: CMPRegression, rng: np.random.Generator) -> None:
        self.fit = model.fit(reml=True, progressbar=False)

    def ask(self, method: str, *args: Any, **options: Any) -> Any:
        """Call the fit's method."""
        return getattr(self.fit, method)(*args, **options)

    def rows(self, new: pd.DataFrame | None = None, **options: Any) -> pd.DataFrame:
        """Read them from ``get_prediction``."""
        return self.fit.get_prediction(new, **options).summary_frame()

    def parameters(self, truth: dict[Any, float]) -> np.ndarray:
        """Read the summary's intervals without its tests, which take more fits."""
        coefficients = self.fit.conf_int()
        limits = dict(zip(coefficients.index, coefficients.to_numpy(), strict=True))
        if any(isinstance(name, tuple) for name in truth):
            components = self.fit.variance_components()[["ci_lower", "ci_upper"]]
            limits |= dict(zip(components.index, components.to_numpy(), strict=True))
        return held([limits[name] for name in truth], list(truth.values()))


class Posterior(Answers):
    """One chain of 600 draws, under the default priors."""

    def __init__(self, model: CMPRegression, rng: np.random.Generator) -> None:
        self.model = model
        self.rng = rng
        short = {"tune": 150, "chains": 1, "cores": 1}
        self.idata = model.sample(
            600, log_likelihood=False, progressbar=False, random_seed=rng, **short
        )

    def ask(self, method: str, *args: Any, **options: Any) -> Any:
        """Call the model's method on the draws."""
        return getattr(self.model, method)(self.idata, *args, **options)

    def rows(self, new: pd.DataFrame | None = None, **options: Any) -> pd.DataFrame:
        """Take percentiles of ``posterior_predict``."""
        which = options.pop("which", "mean")
        table = {}
        for prefix, quantity in [("mean", which), ("obs", "count")]:
            draws = self.ask("posterior_predict", new, quantity, random_seed=self.rng, **options)
            method = "inverted_cdf" if quantity == "count" else "linear"
            limits = np.quantile(draws[0], [0.025, 0.975], axis=0, method=method)
            table[f"{prefix}_ci_lower"], table[f"{prefix}_ci_upper"] = limits
        return pd.DataFrame(table)

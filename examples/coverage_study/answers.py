"""A fit by REML and two kinds of posterior, asked for their intervals by the same names."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp import CMPRegression

ONE_QUIET_CHAIN = {"chains": 1, "log_likelihood": False, "progressbar": False}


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
    """A model with its estimates, which are its `result`: a fit, or a posterior."""

    result: Any

    @abstractmethod
    def __init__(self, model: CMPRegression, rng: np.random.Generator) -> None: ...

    def ask(self, method: str, *args: Any, **options: Any) -> Any:
        """Call a method that a fit and a posterior both have."""
        return getattr(self.result, method)(*args, **options)

    def rows(self, new: pd.DataFrame | None = None, **options: Any) -> pd.DataFrame:
        """Return the limits of each row's mean, and of a new count there."""
        return self.result.get_prediction(new, **options).summary_frame()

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
        self.result = model.fit(reml=True, progressbar=False)

    def parameters(self, truth: dict[Any, float]) -> np.ndarray:
        """Read the summary's intervals without its tests, which take more fits."""
        coefficients = self.result.conf_int()
        limits = dict(zip(coefficients.index, coefficients.to_numpy(), strict=True))
        if any(isinstance(name, tuple) for name in truth):
            components = self.result.variance_components()[["ci_lower", "ci_upper"]]
            limits |= dict(zip(components.index, components.to_numpy(), strict=True))
        return held([limits[name] for name in truth], list(truth.values()))


class Posterior(Answers):
    """One chain of 600 draws by NUTS, under the default priors."""

    def __init__(self, model: CMPRegression, rng: np.random.Generator) -> None:
        self.rng = rng
        idata = model.sample(600, tune=150, cores=1, random_seed=rng, **ONE_QUIET_CHAIN)
        self.result = model.posterior(idata)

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


class Approximation(Answers):
    """As many draws by nested Laplace approximations, whether or not they warn."""

    def __init__(self, model: CMPRegression, rng: np.random.Generator) -> None:
        idata = model.sample(600, method="laplace", random_seed=rng, **ONE_QUIET_CHAIN)
        self.result = model.posterior(idata)

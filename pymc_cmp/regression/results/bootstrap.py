"""Intervals from refitting to other data sets."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_alpha, check_positive_integer, suggestion, warn
from pymc_cmp._storage import Stored
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import Design, TrainingDesign, outermost_factor, read_clusters
from pymc_cmp.regression.estimates import replicates
from pymc_cmp.regression.estimates.base import Blocks, sums_by_draw, values_by_draw
from pymc_cmp.regression.estimates.fitted_counts import Seed
from pymc_cmp.regression.estimates.point import Errors, PointEstimate
from pymc_cmp.regression.estimates.quantities import Quantity
from pymc_cmp.regression.estimates.uncertainty import LINKS, Resampled, percentiles
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.inference import variances
from pymc_cmp.regression.inference.sandwich import Sandwich, few_clusters
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.reports import Reported, Summary, limit_names
from pymc_cmp.regression.results.facts import shown_rows
from pymc_cmp.regression.results.prediction import Prediction
from pymc_cmp.regression.results.questions import Questions
from pymc_cmp.regression.terms import GroupView

_METHODS = {"parametric": "parametric", "rows": "by rows", "cluster": "by cluster"}
# Rows are predicted in blocks of about this many cells.
_BLOCK = 500_000


class _Replicated(PointEstimate):
    """A point estimate whose errors come from replicates."""

    def __init__(self, point: PointEstimate, draws: np.ndarray, origin: str) -> None:
        super().__init__(point.spec, point.maximum, origin, smooths=point.smooths)
        self._replicates = draws

    @property
    def n_draws(self) -> int:
        return len(self._replicates)

    @cached_property
    def _with_effects(self) -> np.ndarray:
        """Each replicate, with the effects that it gives the real counts (Laird and Louis 1987)."""
        params = self._replicates[:, : self.design.layout.size]
        return np.array([self.fitted_effects.given(x) for x in params])

    def _takes_effects(self, design: Design) -> bool:
        return design.takes_effects and len(design.latent) > len(design.smooths)

    def _draws_for(self, design: Design) -> np.ndarray:
        return self._with_effects if self._takes_effects(design) else self._replicates

    def _warn_of_absorbed(self) -> None:
        pass

    @np.errstate(all="ignore")
    def _with_noise(self, own: Any, draws: np.ndarray) -> Resampled:
        """Add the uncertainty that the effects have, given the parameters."""
        factor = own.linked(own.link).factor[:, self.maximum.root.shape[1] :]
        noise = factor @ np.random.default_rng(0).normal(size=(factor.shape[1], draws.shape[1]))
        link = LINKS[own.link]
        return Resampled(own.value, link.inverse(link.forward(draws) + noise))

    def each(self, design: Design, quantity: Quantity, errors: Any = None) -> Resampled:
        draws = values_by_draw(self._draws_for(design), design, quantity.value)
        if self._takes_effects(design):
            return self._with_noise(super().each(design, quantity), draws)
        return Resampled(quantity.value(self.at(design)), draws)

    def sums(
        self, blocks: Blocks, quantity: Quantity, link: str, is_realised: bool = True
    ) -> Resampled:
        own = super().sums(blocks, quantity, link, is_realised)
        draws = np.zeros(1)
        for design, weights in blocks():
            draws = draws + sums_by_draw(self._draws_for(design), design, weights, quantity)
        is_fitted = self._takes_effects(design)
        return self._with_noise(own, draws) if is_fitted else Resampled(own.value, draws)

    def apply(
        self, function: Callable[[np.ndarray], np.ndarray], is_whole: bool = False
    ) -> Resampled:
        draws = self._with_effects if is_whole and self.design.absorbed else self._replicates
        return Resampled(function(self.draws[0]), np.column_stack([function(x) for x in draws]))

    def row_columns(
        self, design: Design, which: str, alpha: float, errors: Errors | None = None
    ) -> dict[str, np.ndarray]:
        size, rows = 1 + _BLOCK // len(self._replicates), design.table.size
        blocks = (design.take(slice(j, j + size)) for j in range(0, max(rows, 1), size))
        parts = [PointEstimate.row_columns(self, block, which, alpha) for block in blocks]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Bootstrap(Questions, Reported, Stored, kind="regression.bootstrap"):
    """The estimates from each replicate, as ``bootstrap`` returns them.

    Its intervals are percentiles, round the estimates of the original fit. Its p-values take each
    comparison as normal, with the replicates' sd.

    Attributes
    ----------
    method : str
    replicates : int
        The number asked for.
    failed : int
        Those left out, as they had no maximum or lacked a level.
    on_boundary : int
        Those kept although some parameter is infinite, or as good as, in them.
    """

    def __init__(
        self,
        fit: Any,
        size: int,
        method: str | None,
        groups: Any,
        seed: Seed,
        n_jobs: int | None,
        progressbar: bool,
    ) -> None:
        check_positive_integer(size, "replicates", least=2)
        (point := fit.__estimates__()).require_maximum("bootstrap")
        method = _default_method(point, groups) if method is None else method
        scheme, sandwich = _scheme(point, method, groups)
        if sandwich:  # Resampling shows as little of a lone cluster's variation as a sandwich does.
            warn(few_clusters(sandwich.apply(fit.__under_model__())))
        found = replicates.refit(point, scheme, _estimates, size, seed, n_jobs, progressbar)
        self._fit, self._draws = fit, np.array([params for params, _ in found])
        self.method, self.replicates, self.failed = method, size, size - len(found)
        self.on_boundary = sum(not is_inside for _, is_inside in found)

    def __estimates__(self) -> PointEstimate:
        """Give the package's other modules their view of it."""
        origin = f"bootstrap, {_METHODS[self.method]}, {len(self._draws)} replicates"
        return _Replicated(self._fit.__estimates__(), self._draws, origin)

    def _label(self, values: np.ndarray) -> pd.DataFrame:
        names = self._fit.__estimates__().design.layout.names
        table = pd.DataFrame(values[:, : len(names)], columns=names, copy=True)
        return table.reindex(columns=self._fit.params.index)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates: a row for each replicate that was kept."""
        return self._label(self._draws)

    @property
    def bse(self) -> pd.Series:
        """Their standard deviations; NaN for a parameter that was ever infinite."""
        with np.errstate(invalid="ignore"):
            return self.params.std(skipna=False)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return limits of level ``1 - alpha`` for the parameters, in columns 0 and 1."""
        check_alpha(alpha)
        return self._label(percentiles(self._draws.T, alpha)).T

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the group sds and correlations, with the replicates' errors and limits."""
        table = self._fit.variance_components(alpha)
        draws = variances.components(self._fit.__estimates__().design, self._draws)
        for label, values in draws.items():
            # A correlation does not exist where one of its sds is 0.
            known = values[np.isfinite(values)] if np.isfinite(values).sum() > 1 else values
            table.loc[label, ["se", "ci_lower", "ci_upper"]] = (
                known.std(ddof=1),
                *percentiles(known, alpha),
            )
        return variances.unbounded(self._fit.__estimates__().design, table)

    def get_prediction(
        self,
        new_data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: GroupView = "typical",
        which: str = "mean",
    ) -> Prediction:
        """Predict as the fit does, with the replicates' errors and limits for the mean.

        Each replicate has groups of its own, so ``groups`` is "typical" or "new".
        """
        point = self.__estimates__()
        if groups == "fitted" and len(point.design.latent) > len(point.design.smooths):
            raise ValueError(
                "A replicate has effects of its own, so none says anything of a fitted one. Pass "
                "groups='typical' or 'new', or use the fit's own get_prediction()."
            )
        design = point.spec.rows(new_data, groups, offset=offset, exposure=exposure)
        return Prediction(self, design, which)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the estimates, with intervals of level ``1 - alpha``."""
        limits, point = self.conf_int(alpha), self._fit.__estimates__()
        table = pd.DataFrame({"coef": self._fit.params, "std err": self.bse})
        table[limit_names(alpha)] = limits.to_numpy()
        facts = {
            "Model": point.title,
            "Replicates": f"{self.replicates}, {_METHODS[self.method]}",
            "Failed": str(self.failed),
            "On a boundary": str(self.on_boundary),
        }
        keys = list(point.design.by_level)
        components = self.variance_components(alpha).loc[keys] if keys else None
        rows, footnotes = shown_rows(point.spec)
        return Summary("Bootstrap", facts, table, [], components, footnotes, rows)

    def _report(self) -> Summary:
        return self.summary()


def _estimates(
    design: TrainingDesign, family: Family, found: Maximum, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    ends = [design.layout.size, *(design.layout.effects[key].stop for key in design.smooths)]
    return found.estimates[: max(ends)], found.status == "converged"


def _default_method(point: PointEstimate, groups: Any) -> str:
    if groups is not None:
        return "cluster"
    if point.design.is_survey:
        return "cluster" if point.clusters else "rows"
    return "parametric"


def _scheme(
    point: PointEstimate, method: str, groups: Any
) -> tuple[replicates.Scheme, Sandwich | None]:
    """Return the way to draw a replicate and, if it resamples, the sandwich that it stands for."""
    design = point.design
    if method not in _METHODS:
        raise ValueError(f"There is no method={method!r}. {suggestion(str(method), _METHODS)}")
    if method != "cluster" and groups is not None:
        raise ValueError("groups= names the clusters of method='cluster'. Drop one of the two.")
    if method == "parametric":
        if design.is_survey:
            text = "A parametric bootstrap trusts the model, so its errors are not a survey's."
            warn(FitWarning(f"{text} Leave out method=."))
        return replicates.from_the_model(point), None
    outermost = outermost_factor(design)
    if method == "rows":
        if design.by_level:
            raise ValueError(
                f"Rows that share an effect of {next(iter(design.by_level))!r} are not "
                "independent, so they cannot be drawn one by one. Use method='parametric', or "
                "'cluster'."
            )
        return partial(replicates.by_rows, design), Sandwich("HC0", [], False)
    if groups is None and point.clusters and point.units:
        groups = point.units.codes
    if groups is None:
        groups = outermost
    if groups is None:
        raise ValueError("method='cluster' needs the clusters, as in groups='id'.")
    codes = read_clusters(point.spec.designer, groups)
    return partial(replicates.by_clusters, design, codes), Sandwich("cluster", [codes], False)

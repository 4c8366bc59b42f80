"""Intervals from refitting to other data sets.

An estimate stays that of the original fit. Its error is the sd of its values in the replicates, and
its limits are their percentiles (Efron and Tibshirani 1993).

A replicate has latent effects of its own, which say nothing of the real ones. So for a function of
the fitted effects, each replicate's parameters are given the effects' mode for the real counts, and
a normal error with the effects' conditional covariance is added (Laird and Louis 1987).
"""

from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import check_alpha, check_positive_integer, suggestion, warn
from pymc_cmp._storage import Stored
from pymc_cmp._typing import Data, Seed
from pymc_cmp.counts import Moments
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import Design, TrainingDesign, outermost_factor, read_clusters
from pymc_cmp.regression.estimates import replicates
from pymc_cmp.regression.estimates.base import (
    Blocks,
    VectorFunction,
    in_row_blocks,
    sums_by_draw,
    values_by_draw,
)
from pymc_cmp.regression.estimates.point import PointEstimate, PredictorErrors
from pymc_cmp.regression.estimates.quantities import Quantity
from pymc_cmp.regression.estimates.uncertainty import (
    LINKS,
    Linearised,
    Resampled,
    Uncertain,
    percentiles,
)
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.inference import variances
from pymc_cmp.regression.inference.sandwich import Sandwich, few_clusters
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.reports import Reported, Summary, limit_names
from pymc_cmp.regression.results.facts import shown_rows
from pymc_cmp.regression.results.prediction import Prediction
from pymc_cmp.regression.results.questions import Questions
from pymc_cmp.regression.terms import GroupView

if TYPE_CHECKING:
    from pymc_cmp.regression.results.fit import CMPResults

# Each method, and how a report describes it.
_METHODS = {"parametric": "parametric", "rows": "by rows", "cluster": "by cluster"}


def _has_effects_beyond_smooths(design: Design) -> bool:
    """Tell whether a design has latent effects that a replicate's estimates do not hold."""
    return len(design.latent) > len(design.smooths)


def _needs_fitted_effects(design: Design) -> bool:
    """Tell whether some rows take the fitted values of any such effects."""
    return design.takes_effects and _has_effects_beyond_smooths(design)


class _Replicated(PointEstimate):
    """A point estimate whose errors come from replicates.

    The argument ``draws`` has a row for each replicate: its parameters, and the coefficients of any
    smooths. The inherited attribute ``draws`` still has one row, the original fit's estimates.
    """

    def __init__(self, point: PointEstimate, draws: np.ndarray, origin: str) -> None:
        super().__init__(point.spec, point.maximum, origin, smooths=point.smooths)
        self._replicates = draws

    @property
    def n_draws(self) -> int:
        return len(self._replicates)

    @cached_property
    def _with_effects(self) -> np.ndarray:
        """Each replicate's parameters, with the effects that they give the real counts."""
        all_params = self._replicates[:, : self.design.layout.size]
        return np.array([self.fitted_effects.estimates_under(params) for params in all_params])

    def _draws_for(self, design: Design) -> np.ndarray:
        """Return a vector of estimates for each replicate, with all that some rows need."""
        return self._with_effects if _needs_fitted_effects(design) else self._replicates

    def _warn_of_absorbed(self) -> None:
        """Give no warning: a fit's says that a sandwich misses the absorbed effects."""

    @np.errstate(all="ignore")
    def _with_conditional_noise(self, by_delta_method: Uncertain, draws: np.ndarray) -> Resampled:
        """Add to the draws of some values the error that the effects have at fixed parameters.

        ``draws`` is values by replicates, and ``by_delta_method`` has the same values from the fit.
        Its covariance factor has a column for each of ``maximum.root``'s, and then that error.
        """
        assert isinstance(by_delta_method, Linearised)
        n_root_columns = self.maximum.root.shape[1]
        factor = by_delta_method.linked(by_delta_method.link).factor[:, n_root_columns:]
        normals = np.random.default_rng(0).normal(size=(factor.shape[1], draws.shape[1]))
        link = LINKS[by_delta_method.link]
        noisy_draws = link.inverse(link.forward(draws) + factor @ normals)
        return Resampled(by_delta_method.value, noisy_draws)

    def in_each_row(
        self, design: Design, quantity: Quantity, errors: PredictorErrors | None = None
    ) -> Resampled:
        draws = values_by_draw(self._draws_for(design), design, quantity.value)
        if _needs_fitted_effects(design):
            return self._with_conditional_noise(super().in_each_row(design, quantity), draws)
        return Resampled(quantity.value(self.at(design)), draws)

    def sums(
        self, blocks: Blocks, quantity: Quantity, link: str, is_realised: bool = True
    ) -> Resampled:
        by_delta_method = super().sums(blocks, quantity, link, is_realised)
        draws = np.zeros(())  # It takes its shape from the first block.
        for design, weights in blocks():
            draws = draws + sums_by_draw(self._draws_for(design), design, weights, quantity)
        if _needs_fitted_effects(design):  # All the blocks take the effects alike.
            return self._with_conditional_noise(by_delta_method, draws)
        return Resampled(by_delta_method.value, draws)

    def apply(self, function: VectorFunction, is_whole: bool = False) -> Resampled:
        # Only r2 and icc are whole. They read smooths and absorbed effects, but no group's.
        draws = self._with_effects if is_whole and self.design.maximised else self._replicates
        value = function(self.draws[0])
        return Resampled(value, np.column_stack([function(draw) for draw in draws]))

    def row_columns(self, design: Design, which: str, alpha: float) -> dict[str, np.ndarray]:
        of_block = partial(super().row_columns, which=which, alpha=alpha)
        return in_row_blocks(design, self.n_draws, of_block)

    def _mean_columns(
        self, design: Design, alpha: float, errors: PredictorErrors, moments: Moments
    ) -> dict[str, np.ndarray]:
        return self.row_columns(design, "mean", alpha)


@methods_on_one_thread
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
        fit: "CMPResults",
        size: int,
        method: str | None,
        groups: str | ArrayLike | None,
        seed: Seed,
        n_jobs: int | None,
        progressbar: bool,
    ) -> None:
        check_positive_integer(size, "replicates", least=2)
        point = fit.__estimates__()
        point.require_maximum("bootstrap")
        if method is None:
            method = _default_method(point, groups)
        scheme, sandwich = _scheme(point, method, groups)
        if sandwich:  # Resampling shows as little of a lone cluster's variation as a sandwich does.
            warn(few_clusters(sandwich.apply(fit.__under_model__())))
        refits = replicates.refit(point, scheme, _measure, size, seed, n_jobs, progressbar)

        self._fit = fit
        self._draws = np.array([refit.estimates for refit in refits])
        self.method = method
        self.replicates = size
        self.failed = size - len(refits)
        self.on_boundary = sum(not refit.converged for refit in refits)

    def __estimates__(self) -> PointEstimate:
        """Give the package's other modules the fit's estimates, with the replicates' errors."""
        origin = f"bootstrap, {_METHODS[self.method]}, {len(self._draws)} replicates"
        return _Replicated(self._fit.__estimates__(), self._draws, origin)

    def _label(self, values: np.ndarray) -> pd.DataFrame:
        """Return the coefficients in some vectors of estimates, in columns named as ``params``."""
        names = self._fit.__estimates__().design.layout.names
        table = pd.DataFrame(values[:, : len(names)], columns=names, copy=True)
        return table.reindex(columns=self._fit.params.index)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates: a row for each replicate that was kept."""
        return self._label(self._draws)

    @property
    def bse(self) -> pd.Series:
        """Each parameter's standard deviation over the replicates; NaN if it was ever infinite."""
        with np.errstate(invalid="ignore"):
            return self.params.std(skipna=False)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return limits of level ``1 - alpha`` for the parameters, in columns 0 and 1."""
        check_alpha(alpha)
        return self._label(percentiles(self._draws.T, alpha)).T

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the group sds and correlations, with the replicates' errors and limits."""
        table = self._fit.variance_components(alpha)
        design = self._fit.__estimates__().design
        for label, draws in variances.component_draws(design, self._draws).items():
            # A correlation does not exist where one of its sds is 0.
            if np.isfinite(draws).sum() > 1:
                draws = draws[np.isfinite(draws)]
            lower, upper = percentiles(draws, alpha)
            table.loc[label, ["se", "ci_lower", "ci_upper"]] = (draws.std(ddof=1), lower, upper)
        return variances.unbounded(design, table)

    def get_prediction(
        self,
        new_data: Data | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        groups: GroupView = "typical",
        which: str = "mean",
    ) -> Prediction:
        """Predict as the fit does, with the replicates' errors and limits for the mean.

        Each replicate has groups of its own, so ``groups`` is "typical" or "new".
        """
        point = self.__estimates__()
        if groups == "fitted" and _has_effects_beyond_smooths(point.design):
            raise ValueError(
                "A replicate has effects of its own, so none says anything of a fitted one. Pass "
                "groups='typical' or 'new', or use the fit's own get_prediction()."
            )
        design = point.spec.rows(new_data, groups, offset=offset, exposure=exposure)
        return Prediction(self, design, which)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the estimates, with intervals of level ``1 - alpha``."""
        limits = self.conf_int(alpha)
        point = self._fit.__estimates__()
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


class _Refit(NamedTuple):
    """What is kept of the fit to a replicate."""

    estimates: np.ndarray
    converged: bool


def _measure(
    design: TrainingDesign, family: Family, maximum: Maximum, rng: np.random.Generator
) -> _Refit:
    """Keep a replicate's estimates as far as its last smooth. Other effects vary in number."""
    layout = design.layout
    end = max((layout.effects[key].stop for key in design.smooths), default=layout.size)
    return _Refit(maximum.estimates[:end], maximum.status == "converged")


def _default_method(point: PointEstimate, groups: str | ArrayLike | None) -> str:
    """Choose the method: by any clusters that are named, as a survey was drawn, or parametric."""
    if groups is not None:
        return "cluster"
    if point.design.is_survey:
        return "cluster" if point.clusters else "rows"
    return "parametric"


def _scheme(
    point: PointEstimate, method: str, groups: str | ArrayLike | None
) -> tuple[replicates.Scheme, Sandwich | None]:
    """Return the way to draw a replicate and, if it resamples, the sandwich that it stands for."""
    design = point.design
    if method not in _METHODS:
        raise ValueError(f"There is no method={method!r}. {suggestion(str(method), _METHODS)}")
    if method != "cluster" and groups is not None:
        raise ValueError("groups= names the clusters of method='cluster'. Drop one of the two.")
    if method == "parametric":
        if design.is_survey:
            warn(
                FitWarning(
                    "A parametric bootstrap trusts the model, so its errors are not a survey's. "
                    "Leave out method=."
                )
            )
        return replicates.from_the_model(point), None

    outermost = outermost_factor(design)  # It raises if a term ties all the rows together.
    if method == "rows":
        if design.by_level:
            raise ValueError(
                f"Rows that share an effect of {next(iter(design.by_level))!r} are not "
                "independent, so they cannot be drawn one by one. Use method='parametric', or "
                "'cluster'."
            )
        return partial(replicates.by_rows, design), Sandwich("HC0", [], False)

    # The clusters are those named, or else a survey's, or else the model's outermost factor.
    if groups is None and point.clusters and point.units:
        groups = point.units.codes
    if groups is None:
        groups = outermost
    if groups is None:
        raise ValueError("method='cluster' needs the clusters, as in groups='id'.")
    codes = read_clusters(point.spec.designer, groups)
    return partial(replicates.by_clusters, design, codes), Sandwich("cluster", [codes], False)

"""The results of a maximum-likelihood fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp import problems
from pymc_cmp._messages import check_alpha, listing, warn
from pymc_cmp._storage import State, Stored
from pymc_cmp.regression.design import Designer, GroupView
from pymc_cmp.regression.families import FAMILIES, Family
from pymc_cmp.regression.fitting import Maximum, Specification, profile
from pymc_cmp.regression.results.effects import FittedEffects
from pymc_cmp.regression.results.estimates import Estimates
from pymc_cmp.regression.results.likelihood_ratio import (
    LikelihoodRatio,
    against_poisson,
    contains_poisson,
)
from pymc_cmp.regression.results.point import PointEstimate
from pymc_cmp.regression.results.posterior import Draws
from pymc_cmp.regression.results.prediction import Prediction, predict
from pymc_cmp.regression.results.summary import Summary, describe, p_value
from pymc_cmp.regression.results.variances import variance_components


class CMPResults(Stored, kind="regression.fit"):
    """A fitted regression, as ``CMPRegression.fit`` returns it. The names are statsmodels'.

    Attributes
    ----------
    model : CMPRegression
    family : str
    params : pandas.Series
        The coefficients of log mu (log lam for CMP), then ``phi`` or ``phi[<column>]``
        (``log_alpha`` for the negative binomial), then those of logit ``psi``, named alike.
    bse : pandas.Series
        Standard errors from the observed information; NaN where they would mean nothing.
    llf : float
        The log-likelihood.
    nobs : int
        The rows used or, with frequency weights, the sum of their weights.
    converged : bool
        Whether the search ended at a maximum inside the parameter space. If not, ``fit`` warned.
    """

    def __init__(
        self,
        model: Any,
        family: Family,
        design: Designer,
        maximum: Maximum,
        problem: Sequence[problems.FitWarning] = (),
    ) -> None:
        self.model, self.family = model, family.name
        self._spec, self._maximum, self._problems = (
            Specification(design, family, maximum.nodes),
            maximum,
            problem,
        )
        layout = self._spec.design.layout
        self.params = layout.label(maximum.params)
        errors = np.hypot.reduce(maximum.root, axis=1, initial=0.0)
        self.bse = layout.label(np.where(maximum.determined, errors, np.nan))
        self.llf = float(maximum.value)
        self.nobs = self._spec.design.nobs
        self.converged = maximum.status == "converged"

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        title = self._spec.family.title
        return f"<{title} fit of {self.model.formula!r} to {self.nobs} observations{state}>"

    def __estimates__(self) -> PointEstimate:
        """Give the package's other modules their view of the fit."""
        params, names = self.params, self._spec.design.layout.names
        params = params if len(params) == len(names) else params[names]
        params = np.concatenate([params.to_numpy(float), self._maximum.params[len(names) :]])
        return PointEstimate(self._spec, self._maximum._replace(params=params))

    def _state(self) -> State:
        own = ("_spec", "_maximum", "_problems")
        return {
            "family": self._spec.family.name,
            "estimates": self._maximum._asdict(),
            "problems": [(type(problem).__name__, str(problem)) for problem in self._problems],
            "attributes": {name: value for name, value in vars(self).items() if name not in own},
        }

    def _restore(self, state: State) -> None:
        vars(self).update(state["attributes"])
        self._maximum, designer = (
            Maximum(**state["estimates"]),
            self.model.__specification__().designer,
        )
        self._spec = Specification(designer, self._family(state), self._maximum.nodes)
        self._problems = [getattr(problems, kind)(text) for kind, text in state["problems"]]

    def _family(self, state: State) -> Family:
        return FAMILIES[state["family"]]

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values."""
        return 2 * special.stdtr(self.__estimates__().df, -self.tvalues.abs())

    @property
    def df_resid(self) -> int:
        """The observations less the parameters, which include variances but no group effects."""
        return self.nobs - len(self._maximum.params)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self._maximum.params) - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(self.nobs)) * len(self._maximum.params) - 2 * self.llf

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates: the inverse of the observed information."""
        root = np.where(self._maximum.determined[:, None], self._maximum.root, np.nan)
        names, every = self._spec.design.layout.names, self.params.index
        return pd.DataFrame(root[: len(names)] @ root[: len(names)].T, names, names).reindex(
            index=every, columns=every
        )

    def _by_group(self, tables: dict[str, np.ndarray]) -> dict[str, pd.DataFrame]:
        groups = self._spec.design.groups
        return {
            key: pd.DataFrame(
                table, groups[key].levels.rename(groups[key].factor), groups[key].columns, copy=True
            )
            for key, table in tables.items()
        }

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The conditional modes of the group effects: a row for each level, a column for each term.

        The keys are those of `cov_re`.
        """
        return self._by_group(self._spec.design.effects(self._maximum.estimates))

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """The conditional standard deviations of `random_effects`, given the estimates."""
        if not self._spec.design.groups:
            return {}
        return self._by_group(FittedEffects(self._spec, self._maximum).sds())

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of each factor's effects, under ``"id"``, ``"a:b"`` or ``"phi[id]"``."""
        design, found = self._spec.design, {}
        for key, grouping in design.groups.items():
            root = grouping.root(self._maximum.params[design.layout.roots[key]])
            found[key] = pd.DataFrame(root @ root.T, grouping.columns, grouping.columns)
        return found

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the standard deviations and correlations of the group effects.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``group`` and by ``parameter``, such as ``"sd(Intercept)"``, with the columns
            ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``singular``. An sd of 0 or a
            correlation of 1 or -1 is singular, and has no standard error.
        """
        check_alpha(alpha)
        return variance_components(self.__estimates__(), alpha)

    def corr_params(self) -> pd.DataFrame:
        """Return the correlations of the estimates."""
        return self.cov_params() / np.outer(self.bse, self.bse)

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        method : {"wald", "profile"}
            A profile-likelihood interval refits the model some eight times for each parameter,
            and is the better one in small samples and for phi. A limit is infinite if the
            likelihood never falls far enough.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits in columns 0 and 1, as in statsmodels.
        """
        check_alpha(alpha)
        design, family = self._spec.design, self._spec.family
        critical = self.__estimates__().critical_value(alpha)
        if method == "wald":
            reach = critical * self.bse
            return pd.DataFrame({0: self.params - reach, 1: self.params + reach})
        if method != "profile":
            raise ValueError(f"method must be 'wald' or 'profile', not {method!r}.")
        if not (self.converged and family.has_likelihood):
            raise ValueError(
                "A profile interval needs a likelihood with a maximum inside the parameter "
                "space, which this fit does not have. Use method='wald'."
            )
        limits = pd.DataFrame(
            [
                [
                    profile.interval_end(design, family, self._maximum, j, z)
                    for z in (-critical, critical)
                ]
                for j in range(len(design.layout.names))
            ],
            index=design.layout.names,
        )
        if (failed := limits.isna().any(axis=1)).any():
            text = (
                f"The profile of {listing(limits.index[failed])} meets a boundary before its "
                f"limit, which is NaN.{f' {family.domain}' if family.has_edge else ''}"
            )
            warn(problems.BoundaryWarning(text))
        return limits.reindex(self.params.index)

    def poisson_test(self) -> LikelihoodRatio:
        """Test the fit against the Poisson regression with the same terms, zeros and bounds.

        The Poisson is on the negative binomial's boundary, so that p-value is halved; with a
        dispersion formula it cannot be corrected, and a warning says so.

        Returns
        -------
        LikelihoodRatio
            A named tuple of ``statistic``, ``df`` and ``pvalue``; NaN if the search stalled.
        """
        test, note = against_poisson(self.__estimates__())
        warn(note.warning if note else None)
        return test

    def get_prediction(
        self,
        new_data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: GroupView = "fitted",
    ) -> Prediction:
        """Predict with intervals: call ``summary_frame()`` on the result.

        The arguments are those of `predict`.
        """
        design = self._spec.rows(new_data, groups, offset=offset, exposure=exposure)
        self.__estimates__().exists(design)
        return Prediction(self, design)

    def predict(
        self,
        new_data: Any = None,
        which: str = "mean",
        *,
        offset: Any = None,
        exposure: Any = None,
        y_values: Any = None,
        groups: GroupView = "fitted",
    ) -> pd.Series | pd.DataFrame:
        """Predict from the fitted distribution of each row.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows with the model's covariates; one with a missing value gets NaN. By default, the
            rows that were fitted.
        which : {"mean", "var", "prob", "mu", "phi", "log_alpha", "psi"}
            The exact mean or variance of the observed count, with its zeros and bounds; the
            probability of each count; or a parameter of the family. ``psi`` is a probability. For
            CMP, mu is that of the same distribution written as CMPmu.
        offset, exposure : str or array_like, optional
            For the new rows. By default they come from the columns that the model named.
        y_values : array_like, optional
            The counts for ``which="prob"``; by default 0 to the largest one fitted.
        groups : {"fitted", "typical", "new"}
            With group effects: take each row's own level's, set them to 0, or average over those
            of a level yet unseen. That average is above the typical mean, and varies more.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Indexed like the rows; for ``"prob"``, a frame with a column for each count.
        """
        design = self._spec.rows(new_data, groups, offset=offset, exposure=exposure)
        return predict(self.__estimates__(), design, which, y_values)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the fit, with Wald intervals of level ``1 - alpha``."""
        limits, letter = self.conf_int(alpha), "z" if self._spec.family.has_likelihood else "t"
        coefficients = pd.DataFrame(
            {
                "coef": self.params,
                "std err": self.bse,
                letter: self.tvalues,
                f"P>|{letter}|": self.pvalues,
                f"[{alpha / 2:g}": limits[0],
                f"{1 - alpha / 2:g}]": limits[1],
            }
        )
        notes = [str(problem) for problem in self._problems]
        facts = describe(self._spec) | self._measures()
        components = self.variance_components(alpha) if self._spec.design.groups else None
        if components is not None and components["singular"].any():
            where = listing(components.index[components["singular"]].unique("group"))
            facts["Singular"] = f"yes: a variance is 0, or a correlation 1 or -1, for {where}"
        title = f"{self._spec.family.title} regression"
        return Summary(title, facts, coefficients, notes, components)

    def _measures(self) -> dict[str, str]:
        design, maximum = self._spec.design, self._maximum
        facts = {
            "Log-likelihood": f"{self.llf:.3f}",
            "AIC": f"{self.aic:.3f}",
            "BIC": f"{self.bic:.3f}",
        }
        at, predictors = design.at(maximum.estimates), design.predictors.items()
        shared = {name: at[name].flat[0] for name, p in predictors if p.columns and p.is_shared}
        for grouping in design.groups.values():
            shared.pop(grouping.predictor, None)
        facts |= self._spec.family.reading(shared)
        if contains_poisson(self._spec) and maximum.status != "stalled":
            test, note = against_poisson(self.__estimates__())
            facts["Against Poisson"] = (
                f"likelihood ratio {test.statistic:.3f} on {test.df} df, p {p_value(test.pvalue)}"
                + (f" ({note})" if note else "")
            )
        states = {"converged": "yes", "boundary": "no: on the boundary", "stalled": "no"}
        return facts | {"Converged": states[maximum.status]}


def estimates_of(subject: Any, idata: Any = None) -> Estimates:
    """Return the view of a fit, or of a model and its draws."""
    if isinstance(idata, str):
        raise TypeError(f"Name the column with a keyword, as in x={idata!r}.")
    if idata is None and isinstance(subject, CMPResults):
        return subject.__estimates__()
    if idata is not None and hasattr(subject, "__specification__"):
        return Draws(subject.__specification__(idata), idata)
    raise TypeError(
        "Pass a fit, as in plots.rootogram(reg.fit()), or a model and its draws, as in "
        "plots.rootogram(reg, reg.sample())."
    )

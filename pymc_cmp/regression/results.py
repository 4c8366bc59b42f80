"""The results of a maximum-likelihood fit, and of its Poisson and quasi-Poisson baselines."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression import likelihood, profile
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.likelihood import Maximum
from pymc_cmp.regression.messages import listing, warn
from pymc_cmp.regression.prediction import Prediction, check_alpha
from pymc_cmp.regression.summary import Summary, p_value

if TYPE_CHECKING:
    from pymc_cmp.regression.model import CMPRegression


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test: twice the gain in log-likelihood, and its chi-squared p-value."""

    statistic: float
    df: int
    pvalue: float


def likelihood_ratio(small: float, large: float, df: int) -> LikelihoodRatio:
    """Test two nested log-likelihoods that are ``df`` parameters apart."""
    statistic = max(2 * (large - small), 0.0)
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))


class CMPResults:
    """A fitted regression, as ``CMPRegression.fit`` returns it. The names are statsmodels'.

    Attributes
    ----------
    model : CMPRegression
    family : str
    params : pandas.Series
        The coefficients of log mu (log lam for CMP), then ``phi`` or ``phi[<column>]``.
    bse : pandas.Series
        Standard errors from the observed information; NaN where they would mean nothing.
    llf : float
        The log-likelihood.
    nobs : int
        The rows used or, with frequency weights, the sum of their weights.
    converged : bool
        Whether the search ended at a maximum inside the parameter space. If not, ``fit`` warned.
    """

    # The quasi-Poisson baseline changes these two.
    _has_likelihood = True
    _scale = 1.0

    def __init__(
        self,
        model: "CMPRegression",
        family: str,
        design: TrainingDesign,
        maximum: Maximum,
        problem: str | None = None,
    ) -> None:
        self.model, self.family = model, family
        self._design, self._maximum, self._problem = design, maximum, problem
        self.params = pd.Series(maximum.params, index=design.names, copy=True)
        errors = np.hypot.reduce(maximum.root, axis=1, initial=0.0)
        self.bse = pd.Series(np.where(maximum.determined, errors, np.nan), index=self.params.index)
        self.llf = float(maximum.value)
        self.nobs = design.nobs
        self.converged = maximum.status == "converged"

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<{self.family} fit of {self.model.formula!r} to {self.nobs} observations{state}>"

    @property
    def _kernel_family(self) -> Parametrisation:
        return Parametrisation[self.family]

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values."""
        return 2 * special.ndtr(-self.tvalues.abs())

    @property
    def df_resid(self) -> int:
        """The observations less the parameters."""
        return self.nobs - len(self.params)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self.params) - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(self.nobs)) * len(self.params) - 2 * self.llf

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates: the inverse of the observed information."""
        root = np.where(self._maximum.determined[:, None], self._maximum.root, np.nan)
        return pd.DataFrame(root @ root.T, index=self.params.index, columns=self.params.index)

    def corr_params(self) -> pd.DataFrame:
        """Return the correlations of the estimates."""
        return self.cov_params() / np.outer(self.bse, self.bse)

    def _critical_value(self, alpha: float) -> float:
        return float(-special.ndtri(alpha / 2))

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
        critical = self._critical_value(alpha)
        if method == "wald":
            reach = critical * self.bse
            return pd.DataFrame({0: self.params - reach, 1: self.params + reach})
        if method != "profile":
            raise ValueError(f"method must be 'wald' or 'profile', not {method!r}.")
        if not (self.converged and self._has_likelihood):
            raise ValueError(
                "A profile interval needs a likelihood with a maximum inside the parameter "
                "space, which this fit does not have. Use method='wald'."
            )
        arguments = (self._design, self._kernel_family, self._maximum)
        limits = pd.DataFrame(
            [
                [profile.limit(*arguments, j, side * critical) for side in (-1, 1)]
                for j in range(len(self.params))
            ],
            index=self.params.index,
        )
        if (failed := limits.isna().any(axis=1)).any():
            remedy = " If that is CMPmu's edge, use family='CMPmean'."
            warn(
                f"The profile of {listing(limits.index[failed])} meets a boundary before its "
                f"limit, which is NaN.{remedy if self.family == 'CMPmu' else ''}"
            )
        return limits

    @cached_property
    def _contains_poisson(self) -> bool:
        dispersion = self._design.dispersion
        return bool(dispersion.columns) and dispersion.spans(dispersion.offset[:, None])

    def poisson_test(self) -> LikelihoodRatio:
        """Test the fit against the Poisson regression with the same terms, where phi is 0.

        Returns
        -------
        LikelihoodRatio
            A named tuple of ``statistic``, ``df`` and ``pvalue``; NaN if the search stalled.
        """
        if not self._contains_poisson:
            raise ValueError("No value of this fit's dispersion parameters gives the Poisson.")
        df = len(self._design.dispersion.columns)
        if self._maximum.status == "stalled":
            return LikelihoodRatio(np.nan, df, np.nan)
        return likelihood_ratio(float(likelihood.poisson(self._design).value), self.llf, df)

    def get_prediction(
        self, new_data: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Predict with intervals: call ``summary_frame()`` on the result.

        The arguments are those of `predict`.
        """
        design = self.model._design_for(new_data, offset=offset, exposure=exposure)
        return Prediction(self, design)

    def predict(
        self,
        new_data: Any = None,
        which: str = "mean",
        *,
        offset: Any = None,
        exposure: Any = None,
        y_values: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict from the fitted distribution of each row.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows with the model's covariates; one with a missing value gets NaN. By default, the
            rows that were fitted.
        which : {"mean", "var", "prob", "mu", "phi"}
            The exact mean or variance, the probability of each count, or a parameter. For CMP,
            mu is that of the same distribution written as CMPmu.
        offset, exposure : str or array_like, optional
            For the new rows. By default they come from the columns that the model named.
        y_values : array_like, optional
            The counts for ``which="prob"``; by default 0 to the largest one fitted.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Indexed like the rows; for ``"prob"``, a frame with a column for each count.
        """
        prediction = self.get_prediction(new_data, offset=offset, exposure=exposure)
        return prediction._select(which, y_values)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the fit, with Wald intervals of level ``1 - alpha``."""
        design, limits = self._design, self.conf_int(alpha)
        letter = "z" if self._has_likelihood else "t"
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
        facts = {"Formula": self.model.formula}
        if design.dispersion.columns:
            facts["Dispersion"] = self.model.dispersion
        for role, source in self.model._designer.sources.items():
            facts[role.capitalize()] = "an array" if source is None else str(source)
        facts["Observations"] = str(self.nobs)
        if self.nobs != len(design.response):
            facts["Observations"] += f", in {len(design.response)} weighted rows"
        if design.n_missing:
            gaps = ", ".join(f"{name}: {count}" for name, count in design.missing.items())
            facts["Rows dropped"] = f"{design.n_missing} with missing values ({gaps})"
        facts |= self._measures()
        notes = [self._problem] if self._problem else []
        return Summary(f"{self.family} regression", facts, coefficients, notes)

    def _measures(self) -> dict[str, str]:
        facts = {
            "Log-likelihood": f"{self.llf:.3f}",
            "AIC": f"{self.aic:.3f}",
            "BIC": f"{self.bic:.3f}",
        }
        if self._design.dispersion.columns == ["Intercept"] and self._design.dispersion.is_shared:
            nu = np.exp(self._design.predictors(self.params)[1])
            facts["nu = exp(phi)"] = f"{nu:.4g} (Poisson: 1, overdispersed: below 1)"
        if self._contains_poisson and self._maximum.status != "stalled":
            test = self.poisson_test()
            facts["Against Poisson"] = (
                f"likelihood ratio {test.statistic:.3f} on {test.df} df, p {p_value(test.pvalue)}"
            )
        states = {"converged": "yes", "boundary": "no: on the boundary", "stalled": "no"}
        return facts | {"Converged": states[self._maximum.status]}

"""The results of a maximum-likelihood fit: what it stores, its coefficients and its criteria.

`CMPResults` inherits its other methods, a class for each job.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp import problems
from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import as_label, check_alpha, listing, warn
from pymc_cmp._storage import State, Stored
from pymc_cmp._typing import Seed
from pymc_cmp.regression.design import Designer
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom
from pymc_cmp.regression.estimates.point import (
    Clusters,
    PointEstimate,
    RobustSmooths,
    SamplingUnits,
)
from pymc_cmp.regression.estimates.uncertainty import critical_value, two_sided
from pymc_cmp.regression.families import FAMILIES, Family
from pymc_cmp.regression.inference.sandwich import Sandwich
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum, profile
from pymc_cmp.regression.reports import Summary, coefficient_table
from pymc_cmp.regression.results import fit_summary
from pymc_cmp.regression.results.bootstrap import Bootstrap
from pymc_cmp.regression.results.fit_checks import FitChecks
from pymc_cmp.regression.results.fit_effects import FitEffects
from pymc_cmp.regression.results.fit_tests import FitTests
from pymc_cmp.regression.results.questions import Questions
from pymc_cmp.regression.results.row_questions import RowQuestions


@methods_on_one_thread
class CMPResults(
    FitTests, FitEffects, FitChecks, RowQuestions, Questions, Stored, kind="regression.fit"
):
    """A fitted regression, as ``CMPRegression.fit`` returns it. The names are statsmodels'.

    Attributes
    ----------
    model : CMPRegression
    family : str
    params : pandas.Series
        The coefficients of log mu (log lam for CMP), then ``phi`` or ``phi[<column>]``
        (``log_alpha`` for the negative binomial), then those of logit ``psi``, named alike.
    bse : pandas.Series
        Standard errors, from the observed information unless ``cov_type`` asks for robust ones;
        NaN where they would mean nothing.
    cov_type : str
    llf : float
        The log-likelihood or, under REML, the restricted one. With survey weights it is the
        weighted sum that was maximised, which no test can use.
    nobs : int or float
        The rows used or, with ``weights=``, the sum of their weights.
    converged : bool
        Whether the search ended at a maximum inside the parameter space. If not, ``fit`` warned.
    """

    # A fit with robust errors sets these. They are stored under their names, and so are plain
    # tuples, which name no class.
    cov_type = "nonrobust"
    _robust: tuple[np.ndarray, str] | None = None  # The covariance's root, and its description.
    _degrees: DegreesOfFreedom | None = None
    _clusters: tuple | None = None  # The fields of `Clusters`.
    _smooth_moves: np.ndarray | None = None  # The moves of `RobustSmooths`.
    _units: tuple | None = None  # The fields of `SamplingUnits`.

    def __init__(
        self,
        model: Any,  # A CMPRegression, which this layer cannot import.
        family: Family,
        design: Designer,
        maximum: Maximum,
        problem: Sequence[problems.FitWarning] = (),
        sandwich: Sandwich | None = None,
    ) -> None:
        self.model = model
        self.family = family.name
        self._spec = Specification(design, family, maximum.nodes, maximum.reml)
        self._maximum = maximum
        self._problems = problem
        self.params = self._spec.design.layout.label(maximum.params)
        if sandwich:
            self._use_sandwich(sandwich)
        self.bse = self._standard_errors()
        self.llf = float(maximum.value)
        self.nobs = self._spec.design.nobs
        self.converged = maximum.status == "converged"

    def _use_sandwich(self, sandwich: Sandwich) -> None:
        """Replace the model's own covariance by a robust one, and warn of its weaknesses."""
        self.cov_type = sandwich.kind
        robust = sandwich.apply(self.__estimates__())
        self._robust = (robust.maximum.root, robust.origin)
        self._clusters = tuple(robust.clusters) if robust.clusters else None
        self._degrees = robust.degrees
        self._smooth_moves = robust.smooths.moves if robust.smooths else None
        self._units = tuple(robust.units) if robust.units else None
        cautions = sandwich.cautions(robust)
        warn(*cautions)
        self._problems = [*self._problems, *cautions]

    def _covariance_root(self) -> tuple[np.ndarray, str]:
        """Return the root of the covariance and its description, which is empty if not robust.

        The root has a row for each parameter, and the covariance is ``root @ root.T``.
        """
        return self._robust or (self._maximum.root, "")

    def _standard_errors(self) -> pd.Series:
        """Return the length of each coefficient's row of the root, or NaN if that means nothing."""
        root, _ = self._covariance_root()
        lengths = np.hypot.reduce(root, axis=1, initial=0.0)
        errors = self._spec.design.layout.label(np.where(self._maximum.determined, lengths, np.nan))
        if self._spec.unidentified:
            errors[errors.index.isin(self._spec.unidentified)] = np.nan
        return errors

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        title = self._spec.family.title
        size = as_label(self.nobs)
        return f"<{title} fit of {self.model.formula!r} to {size} observations{state}>"

    def __estimates__(self) -> PointEstimate:
        """Give the package's other modules their view of the fit."""
        root, origin = self._covariance_root()
        maximum = self._maximum._replace(params=self._current_params(), root=root)
        clusters = Clusters(*self._clusters) if self._clusters else None
        units = SamplingUnits(*self._units) if self._units else None
        smooths = None
        if self._smooth_moves is not None:
            smooths = RobustSmooths(self._smooth_moves, self._maximum.root)
        return PointEstimate(self._spec, maximum, origin, clusters, self._degrees, smooths, units)

    def _current_params(self) -> np.ndarray:
        """Return the vector of parameters, with any changes that a user has made to ``params``."""
        places = self.params.index.get_indexer(self._spec.design.layout.names)
        shown = np.flatnonzero(places >= 0)  # Beside absorbed factors, params has no intercept.
        params = self._maximum.params.copy()
        params[shown] = self.params.to_numpy(float)[places[shown]]
        return params

    # Storage

    def _state(self) -> State:
        rebuilt = ("_spec", "_maximum", "_problems")
        attributes = {name: value for name, value in vars(self).items() if name not in rebuilt}
        return {
            "family": self._spec.family.name,
            "estimates": self._maximum._asdict(),
            "problems": [(type(problem).__name__, str(problem)) for problem in self._problems],
            "attributes": attributes,
        }

    def _restore(self, state: State) -> None:
        vars(self).update(state["attributes"])
        maximum = Maximum(**state["estimates"])
        designer = self.model.__specification__().designer
        self._maximum = maximum
        self._spec = Specification(designer, self._family(state), maximum.nodes, maximum.reml)
        self._problems = [getattr(problems, kind)(text) for kind, text in state["problems"]]

    def _family(self, state: State) -> Family:
        """Return the family of a stored fit. `BaselineResults` overrides this."""
        return FAMILIES[state["family"]]

    # The size of the model, and its criteria

    @property
    def reml(self) -> bool:
        """Whether the fit is by restricted maximum likelihood."""
        return self._maximum.reml

    @property
    def df_resid(self) -> float:
        """The observations less the parameters, which include variances and absorbed effects."""
        return self.nobs - self._spec.design.n_parameters

    @property
    def df_model(self) -> int:
        """The coefficients of the mean, less one if they include a constant."""
        design = self._spec.design
        mean = design.predictors["mu"]
        has_constant = mean.spans(np.ones((len(mean.offset), 1)))
        return design.n_fixed_effects - int(has_constant)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. It is NaN under REML, and with survey weights."""
        return self._criterion(cost=2.0)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. It is NaN under REML, and with survey weights."""
        return self._criterion(cost=float(np.log(self.nobs)))

    def _criterion(self, cost: float) -> float:
        """Return minus twice the log-likelihood, plus a cost for each parameter."""
        design = self._spec.design
        if design.is_survey:
            warn(problems.FitWarning("With survey_weights= there is no likelihood, and so no AIC."))
        if design.is_survey or self.reml:
            return np.nan
        return cost * design.n_parameters - 2 * self.llf

    # The coefficients

    def _df(self) -> pd.Series | float:
        """Return the degrees of freedom of t: each coefficient's, or one number for all."""
        point = self.__estimates__()
        if not point.degrees.method:  # All the coefficients share one number.
            return point.degrees.most
        df = point.design.layout.label(point.coefficients().df).reindex(self.params.index)
        return df.where(self.bse.notna())

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values."""
        return pd.Series(two_sided(self.tvalues, self._df()))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates, of the kind that ``cov_type`` names."""
        names = self._spec.design.layout.names
        root = self.__estimates__().known_root()[: len(names)]
        covariance = pd.DataFrame(root @ root.T, index=names, columns=names)
        return covariance.reindex(index=self.params.index, columns=self.params.index)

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
        if method == "wald":
            half_width = critical_value(alpha, self._df()) * self.bse
            return pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})
        if method == "profile":
            self._require_profile()
            return self._profile_limits(alpha)
        raise ValueError(f"method must be 'wald' or 'profile', not {method!r}.")

    def _require_profile(self) -> None:
        """Raise unless the fit has a likelihood to profile. Warn if its errors are robust."""
        self._spec.design.require_likelihood(
            "A profile interval", "Use method='wald', or bootstrap()."
        )
        if self.reml:
            raise ValueError(
                "A restricted likelihood has no profile for a coefficient. Use method='wald', "
                "whose intervals then allow for a small sample."
            )
        if not (self.converged and self._spec.family.has_likelihood):
            raise ValueError(
                "A profile interval needs a likelihood with a maximum inside the parameter "
                "space, which this fit does not have. Use method='wald'."
            )
        warn(self.__estimates__().not_robust("A profile interval", "method='wald'"))

    def _profile_limits(self, alpha: float) -> pd.DataFrame:
        """Return each coefficient's profile-likelihood interval, as `conf_int` does."""
        design = self._spec.design
        family = self._spec.family
        z = critical_value(alpha, np.inf)
        names = []
        intervals = []
        for j, name in enumerate(design.layout.names):
            if name in self.params.index:
                lower = profile.interval_end(design, family, self._maximum, j, -z)
                upper = profile.interval_end(design, family, self._maximum, j, z)
                names.append(name)
                intervals.append([lower, upper])
        limits = pd.DataFrame(intervals, index=names)

        failed = limits.index[limits.isna().any(axis=1)]
        if len(failed):
            text = (
                f"The profile of {listing(failed)} meets a boundary before its limit, which is NaN."
            )
            if family.has_edge:
                text += f" {family.domain}"
            warn(problems.BoundaryWarning(text))
        return limits.reindex(self.params.index)

    def bootstrap(
        self,
        replicates: int = 1000,
        method: str | None = None,
        *,
        groups: str | ArrayLike | None = None,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> Bootstrap:
        """Refit to other data sets, for intervals on parameters, predictions and marginal means.

        Parameters
        ----------
        replicates : int
        method : {"parametric", "rows", "cluster"}, optional
            Simulate counts, and any group effects, from the fit; or draw observations, or whole
            clusters, with replacement. By default "parametric"; with ``groups``, "cluster"; and
            with survey weights, the rows or the clusters that the fit's errors have.
        groups : str or array_like, optional
            The clusters: a column's name, or a label for each row. By default the model's
            outermost grouping factor.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same replicates, whatever the workers.
        n_jobs : int, optional
            The number of processes; -1 for one a core. By default one, or what
            ``joblib.parallel_config`` says.
        progressbar : bool
            Whether to show progress, and the failed refits so far.

        Returns
        -------
        Bootstrap

        Warns
        -----
        pymc_cmp.problems.ConvergenceWarning
            If more than 2% of the refits failed.
        """
        return Bootstrap(self, replicates, method, groups, random_seed, n_jobs, progressbar)

    # The report

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """Report the fit.

        Parameters
        ----------
        alpha : float
            The Wald intervals have level ``1 - alpha``.
        exponentiate : bool
            Whether to give the exponentials of the coefficients and their limits: rate ratios for
            the mean's terms, and odds ratios for those of psi. The printed labels say what each
            other row is; the index of ``coefficients`` and the tests stay the same.

        Returns
        -------
        Summary
        """
        limits = self.conf_int(alpha)
        columns = [self.params, self.bse, self.tvalues, self.pvalues, limits[0], limits[1]]
        coefficients = coefficient_table(columns, self.params.index, self._df(), alpha)
        notes = [str(problem) for problem in self._problems]
        return fit_summary.summary(self, coefficients, self._measures(), notes, alpha, exponentiate)

    def _measures(self) -> dict[str, str]:
        """Return the summary's facts on how well the model fits. `BaselineResults` has others."""
        return fit_summary.measures(self)

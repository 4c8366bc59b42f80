"""The results of a maximum-likelihood fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp import problems
from pymc_cmp._messages import as_label, check_alpha, listing, warn
from pymc_cmp._storage import State, Stored
from pymc_cmp.regression.checks import dependence, simulation
from pymc_cmp.regression.checks.influence import Influence, influence
from pymc_cmp.regression.design import Designer
from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom
from pymc_cmp.regression.estimates.effects import FittedEffects
from pymc_cmp.regression.estimates.fitted_counts import Seed
from pymc_cmp.regression.estimates.point import (
    Clusters,
    PointEstimate,
    RobustSmooths,
    SamplingUnits,
)
from pymc_cmp.regression.estimates.uncertainty import critical_value, two_sided
from pymc_cmp.regression.families import FAMILIES, Family
from pymc_cmp.regression.inference import deletion
from pymc_cmp.regression.inference.likelihood_ratio import (
    LikelihoodRatio,
    against_poisson,
    contains_poisson,
    misleading_dispersion,
)
from pymc_cmp.regression.inference.sandwich import Sandwich
from pymc_cmp.regression.inference.size import caution, true_size
from pymc_cmp.regression.inference.smooths import overlap_notes, smooth_tests
from pymc_cmp.regression.inference.term_tests import smooth_table, term_tests
from pymc_cmp.regression.inference.variances import conservative_intervals, variance_components
from pymc_cmp.regression.inference.wald import Contrasts, Tester, WaldTests
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum, profile
from pymc_cmp.regression.reports import Summary, coefficient_table, exponentiated, p_value
from pymc_cmp.regression.results import distribution, facts
from pymc_cmp.regression.results.bootstrap import Bootstrap
from pymc_cmp.regression.results.prediction import Prediction, predict, simulate
from pymc_cmp.regression.results.questions import Questions
from pymc_cmp.regression.terms import GroupView
from pymc_cmp.regression.terms.absorbed import by_level


class CMPResults(Questions, Stored, kind="regression.fit"):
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

    cov_type = "nonrobust"
    # The root of a robust covariance, and its description.
    _robust: tuple[np.ndarray, str] | None = None
    _clusters: tuple | None = None  # The fields of `Clusters`.
    _degrees: DegreesOfFreedom | None = None  # Those that go with it.
    _smooth_moves: np.ndarray | None = None  # Those of `RobustSmooths`.
    _units: tuple | None = None  # The fields of `SamplingUnits`.

    def __init__(
        self,
        model: Any,
        family: Family,
        design: Designer,
        maximum: Maximum,
        problem: Sequence[problems.FitWarning] = (),
        sandwich: Sandwich | None = None,
    ) -> None:
        self.model, self.family = model, family.name
        self._spec, self._maximum, self._problems = (
            Specification(design, family, maximum.nodes, maximum.reml),
            maximum,
            problem,
        )
        layout = self._spec.design.layout
        self.params = layout.label(maximum.params)
        if sandwich:
            self.cov_type = sandwich.kind
            robust = sandwich.apply(self.__estimates__())
            self._robust = robust.maximum.root, robust.origin
            self._clusters = tuple(robust.clusters) if robust.clusters else None
            self._degrees = robust.degrees
            self._smooth_moves = robust.smooths.moves if robust.smooths else None
            self._units = tuple(robust.units) if robust.units else None
            cautions = sandwich.cautions(robust)
            warn(*cautions)
            self._problems = [*problem, *cautions]
        errors = np.hypot.reduce(
            self._robust[0] if self._robust else maximum.root, axis=1, initial=0.0
        )
        self.bse = layout.label(np.where(maximum.determined, errors, np.nan))
        if unidentified := self._spec.unidentified:
            self.bse[self.bse.index.isin(unidentified)] = np.nan
        self.llf = float(maximum.value)
        self.nobs = self._spec.design.nobs
        self.converged = maximum.status == "converged"

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        title = self._spec.family.title
        size = as_label(self.nobs)
        return f"<{title} fit of {self.model.formula!r} to {size} observations{state}>"

    def __estimates__(self) -> PointEstimate:
        """Give the package's other modules their view of the fit."""
        names, params = self._spec.design.layout.names, self._maximum.params.copy()
        places = self.params.index.get_indexer(names)  # A user may have changed them.
        params[: len(names)][places >= 0] = self.params.to_numpy(float)[places[places >= 0]]
        root, origin = self._robust or (self._maximum.root, "")
        maximum = self._maximum._replace(params=params, root=root)
        clusters = Clusters(*self._clusters) if self._clusters else None
        smooths = None
        if self._smooth_moves is not None:
            smooths = RobustSmooths(self._smooth_moves, self._maximum.root)
        units = SamplingUnits(*self._units) if self._units else None
        return PointEstimate(self._spec, maximum, origin, clusters, self._degrees, smooths, units)

    def __under_model__(self) -> PointEstimate:
        """Give them the fit with the model's own errors, whatever ``cov_type`` is."""
        return PointEstimate(self._spec, self._maximum)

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
        self._spec = Specification(
            designer, self._family(state), self._maximum.nodes, self._maximum.reml
        )
        self._problems = [getattr(problems, kind)(text) for kind, text in state["problems"]]

    def _family(self, state: State) -> Family:
        return FAMILIES[state["family"]]

    @property
    def reml(self) -> bool:
        """Whether the fit is by restricted maximum likelihood."""
        return self._maximum.reml

    def _df(self) -> Any:
        """Return the degrees of freedom of t: each coefficient's, or one number for all."""
        point = self.__estimates__()
        if not point.degrees.method:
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

    @property
    def df_resid(self) -> float:
        """The observations less the parameters, which include variances and absorbed effects."""
        return self.nobs - self._spec.design.n_parameters

    @property
    def df_model(self) -> int:
        """The coefficients of the mean, less one if they include a constant."""
        mean = self._spec.design.predictors["mu"]
        return (
            len(mean.columns)
            + self._spec.design.n_absorbed
            - mean.spans(np.ones((len(mean.offset), 1)))
        )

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

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates, of the kind that ``cov_type`` names."""
        root = self.__estimates__().known_root()
        names, every = self._spec.design.layout.names, self.params.index
        return pd.DataFrame(root[: len(names)] @ root[: len(names)].T, names, names).reindex(
            index=every, columns=every
        )

    def _by_group(self, tables: dict[str, np.ndarray]) -> dict[str, pd.DataFrame]:
        return {
            key: pd.DataFrame(tables[key], term.levels.rename(term.factor), term.columns, copy=True)
            for key, term in self._spec.design.by_level.items()
        }

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """The effect of each level of each absorbed factor, on the scale of the coefficients.

        A row's predictor is the sum of its levels' effects and of the terms in `params`. The first
        factor holds the intercept, and the first level of each other is 0. Where the factors nest
        or fall into unconnected sets, only those sums are determined.
        """
        design, estimates = self._spec.design, self._maximum.estimates
        if not design.absorbed:
            return {}
        intercept = estimates[design.layout.names.index("Intercept")]
        return by_level(design.absorbed, design.effects(estimates), intercept)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The conditional modes of the group effects: a row for each level, a column for each term.

        The keys are those of `cov_re`.
        """
        return self._by_group(self._spec.design.effects(self._maximum.estimates))

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """The conditional standard deviations of `random_effects`, given the estimates."""
        if not self._spec.design.random:
            return {}
        return self._by_group(FittedEffects(self._spec, self._maximum).sds())

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of each factor's effects, under ``"id"``, ``"a:b"`` or ``"phi[id]"``."""
        design, found = self._spec.design, {}
        for key, grouping in design.groups.items():
            root = grouping.covariance_factor(self._maximum.params[design.layout.theta[key]])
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
            correlation of 1 or -1 is singular, and has no standard error. The sd of a factor that
            is also fixed has no upper limit.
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
        critical = critical_value(alpha, self._df())
        if method == "wald":
            reach = critical * self.bse
            return pd.DataFrame({0: self.params - reach, 1: self.params + reach})
        if method != "profile":
            raise ValueError(f"method must be 'wald' or 'profile', not {method!r}.")
        design.require_likelihood("A profile interval", "Use method='wald', or bootstrap().")
        if self.reml:
            raise ValueError(
                "A restricted likelihood has no profile for a coefficient. Use method='wald', "
                "whose intervals then allow for a small sample."
            )
        if not (self.converged and family.has_likelihood):
            raise ValueError(
                "A profile interval needs a likelihood with a maximum inside the parameter "
                "space, which this fit does not have. Use method='wald'."
            )
        warn(self.__estimates__().not_robust("A profile interval", "method='wald'"))
        critical = critical_value(alpha, np.inf)
        shown = [j for j, name in enumerate(design.layout.names) if name in self.params.index]
        limits = pd.DataFrame(
            [
                [
                    profile.interval_end(design, family, self._maximum, j, z)
                    for z in (-critical, critical)
                ]
                for j in shown
            ],
            index=[design.layout.names[j] for j in shown],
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
        self._spec.design.require_likelihood("poisson_test", "Read the Wald test in summary().")
        test, note = against_poisson(self.__estimates__())
        warn(self.__estimates__().not_robust("poisson_test", "t_test()"))
        warn(
            note.warning if note else None, misleading_dispersion(self.__estimates__(), test.pvalue)
        )
        return test

    def get_prediction(
        self,
        new_data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
        which: str = "mean",
    ) -> Prediction:
        """Predict with intervals: call ``summary_frame()`` on the result.

        The arguments are those of `predict`, but that ``which`` cannot be "prob".
        """
        design = self._spec.rows(new_data, groups, unseen, offset=offset, exposure=exposure)
        return Prediction(self, design, which)

    def predict(
        self,
        new_data: Any = None,
        which: str = "mean",
        *,
        offset: Any = None,
        exposure: Any = None,
        y_values: Any = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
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
            of a level yet unseen. That average is above the typical mean, and varies more. A field
            counts as group effects, and a smooth does not.
        unseen : {"raise", "average"}
            With "fitted": whether a level that was not fitted is an error, or is averaged over. A
            new time or place is neither: it is averaged over given the fitted field around it.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Indexed like the rows; for ``"prob"``, a frame with a column for each count.
        """
        design = self._spec.rows(new_data, groups, unseen, offset=offset, exposure=exposure)
        return predict(self.__estimates__(), design, which, y_values)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row that was fitted, with its group's effects."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        """Each count less its fitted mean."""
        return (self._spec.design.response - self.fittedvalues).rename("residual")

    @property
    def resid_pearson(self) -> pd.Series:
        """Those over the fitted sd: for a row with a weight, that of one of its observations."""
        return self.resid_response / np.sqrt(self.predict(which="var").to_numpy())

    def resid_quantile(self, random_seed: Seed = None) -> pd.Series:
        """Return randomised quantile residuals, which are standard normal under the model.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional
            For the randomisation that breaks the ties between counts.

        Returns
        -------
        pandas.Series
            One for each row. Given fitted group effects they vary a little less than normals do.
        """
        (point := self.__estimates__()).require_distribution()
        residuals = point.quantile_residuals(random_seed, by_row=True)[1]
        return pd.Series(residuals, point.design.table.index, name="residual")

    def get_distribution(
        self,
        new_data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
    ) -> Any:
        """Return each row's fitted distribution, with its zeros and bounds.

        The arguments are those of `predict`.

        Returns
        -------
        frozen scipy.stats.rv_discrete
            Its ``pmf``, ``cdf``, ``ppf``, ``mean``, ``rvs`` and so on have the rows on their last
            axis.
        """
        rows = self.get_prediction(
            new_data, offset=offset, exposure=exposure, groups=groups, unseen=unseen
        )
        return distribution.frozen(rows)

    def simulate(
        self,
        size: int = 1,
        new_data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Draw counts from the fitted distributions.

        Parameters
        ----------
        size : int
            The number of data sets.
        new_data, offset, exposure, groups, unseen
            As in `predict`. With "new", each data set has fresh effects, which the rows of a level
            share.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            A count for each row, whatever its weight, and a column for each data set.
        """
        design = self._spec.rows(new_data, groups, unseen, offset=offset, exposure=exposure)
        return simulate(self.__estimates__(), design, size, random_seed)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Contrasts:
        """Test each of some linear constraints on the parameters.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Equations in the names of ``params``, such as ``"x = 0, g[T.b] = g[T.c]"``; a matrix
            with a column for each of ``params``, in their order; a frame whose columns name some
            of them; or either with its right sides.
        cov_p : array_like, optional
            A covariance to use in place of `cov_params`.
        use_t : bool, optional
            Whether to use Student's t, with `df_resid` or, for clustered errors, the clusters less
            one. By default only quasi-Poisson fits do, and those by REML or with CR2 errors, which
            have degrees of freedom of their own.

        Returns
        -------
        Contrasts
        """
        return Tester(self.__estimates__(), cov_p, use_t).each(r_matrix)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> WaldTests:
        """Test some linear constraints on the parameters jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`. A constraint that follows from the others is not counted.
        invcov : array_like, optional
            The inverse of the covariance of the constraints themselves.
        use_f : bool, optional
            Whether to use F, not chi-squared. The default is as for ``use_t``.
        df_constraints : int, optional
            Degrees of freedom to use in place of the number of constraints.
        scalar : bool
            Taken as in statsmodels; the statistic is a single number either way.

        Returns
        -------
        WaldTests
        """
        return Tester(self.__estimates__(), cov_p, use_f).jointly(r_matrix, invcov, df_constraints)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
        *,
        type: int = 3,
    ) -> WaldTests:
        """Test each term of each formula.

        Of a term with collinear columns, only what can be estimated is tested. One that cannot be
        tested gets NaN. The printed table says why, and what was tested.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have one coefficient.
        extra_constraints : list of tuple, optional
            More tests, each a name and a hypothesis as in `t_test`.
        combine_terms : list of str, optional
            For each, a test of all the coefficients whose names contain it.
        scalar : bool
            As in `wald_test`.
        type : {3, 2}
            As in R's ``car::Anova``. Type 3 tests that the term's coefficients are 0, so a main
            effect under an interaction is tested at the other factor's reference level. Type 2
            tests it as if the interactions that contain it were absent, whatever the coding.

        Returns
        -------
        WaldTests
        """
        tester = Tester(self.__estimates__())
        return term_tests(tester, type, skip_single, extra_constraints, combine_terms)

    def drop1(self) -> pd.DataFrame:
        """Refit without each term that no interaction contains, in every formula, on the same rows.

        Returns
        -------
        pandas.DataFrame
            A row ``"<none>"`` for this fit, and one for each term, such as ``"x"``, ``"phi[x]"`` or
            ``"(1 | g)"``. The columns are the ``df`` dropped, ``llf``, ``aic``, the likelihood
            ratio ``statistic`` and its ``pvalue``; with group terms, a ``note`` on their boundary.
            Under REML the statistic is F, with ``df_denom``, and a fixed term has no ``llf``.
        """
        self._spec.design.require_likelihood("drop1", "Use wald_test_terms().")
        warn((point := self.__estimates__()).not_robust("drop1", "wald_test_terms()"))
        return deletion.drop1(point)

    def get_influence(self) -> Influence:
        """Measure each row's leverage and Cook's distance, without refitting.

        Returns
        -------
        Influence
            Under the model's own covariance, whatever ``cov_type`` is.
        """
        return influence(self.__under_model__())

    def check(
        self,
        simulations: int = 199,
        *,
        alpha: float = 0.05,
        time: str | None = None,
        place: Sequence[str] | None = None,
        groups: str | None = None,
        refit: bool = True,
        random_seed: Seed = 0,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> simulation.Checks:
        """Test the dispersion, the zeros, the outliers, and the residuals' uniformity and trend.

        Each statistic is ranked among those of fits to counts simulated from this one.
        `pymc_cmp.plots.check` draws the matching panel.

        Parameters
        ----------
        simulations : int
            No p-value can be below one over this number.
        alpha : float
            A check fails, and says what to try, at a p-value below this.
        time : str, optional
            A column of numbers, dates or periods, along which to test for dependence too.
        place : sequence of str, optional
            The same for the columns of some coordinates.
        groups : str, optional
            A factor, within whose levels to test those.
        refit : bool
            If not, the simulated counts are set beside this fit's own distributions, with its
            fitted effects. That is quick but lenient: a failure counts, and a pass says less.
        random_seed, n_jobs
            As in `bootstrap`.
        progressbar : bool
            Whether to show progress, once it has taken three seconds.

        Returns
        -------
        Checks
            It prints as a table.
        """
        point = self.__estimates__()
        near = dependence.neighbours(point, time, place, groups)
        if not refit:
            point = self.__under_model__()  # Leverage is the model's own.
            return simulation.check_as_fitted(point, near, simulations, alpha, random_seed)
        return simulation.check(point, near, simulations, alpha, random_seed, n_jobs, progressbar)

    def bootstrap(
        self,
        replicates: int = 1000,
        method: str | None = None,
        *,
        groups: Any = None,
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
        point, limits = self.__estimates__(), self.conf_int(alpha)
        columns = self.params, self.bse, self.tvalues, self.pvalues, limits[0], limits[1]
        coefficients = coefficient_table(columns, self.params.index, self._df(), alpha)
        choice, spec = self.model.__choice__(), self._spec
        is_default = choice.reason and choice.spec.family.name == self.family
        said = {"Family": str(choice)} if is_default else {}
        said |= facts.describe(spec) | self._measures() | point.provenance()
        if exponentiate:
            coefficients = exponentiated(coefficients)
            said["Exponentiated"] = facts.ratios_of(spec)
        notes = [str(problem) for problem in self._problems]
        components = smooths = None
        if keys := list(spec.design.by_level):
            components = self.variance_components(alpha).loc[keys]
        if tests := smooth_tests(point):
            smooths = smooth_table(Tester(point), tests)
            notes += overlap_notes(spec)
        if components is not None:
            said |= conservative_intervals(components)
        if components is not None and components["singular"].any():
            where = listing(components.index[components["singular"]].unique("group"))
            said["Singular"] = f"yes: a variance is 0, or a correlation 1 or -1, for {where}"
        rows, footnotes = facts.shown_rows(spec, exponentiate)
        footnotes += point.clusters.footnotes(spec.design.layout.hidden) if point.clusters else []
        if true := true_size(point, 1):
            factors = zip(spec.design.predictors["mu"].columns, point.known_root(), strict=False)
            shown = rows.keys() - {"Intercept"} if tests else set(self.params.index) - {"Intercept"}
            notes += caution({k: true.of_test(x[None]) for k, x in factors if k in shown})
        title = f"{spec.family.title} regression{', by REML' * self.reml}"
        return Summary(title, said, coefficients, notes, components, footnotes, rows, smooths)

    def _measures(self) -> dict[str, str]:
        design, maximum = self._spec.design, self._maximum
        found = {}
        if self.reml and not design.is_survey:
            found["REML log-likelihood"] = f"{self.llf:.3f}"
        elif not design.is_survey:
            found["Log-likelihood"] = f"{self.llf:.3f}"
            found["AIC"] = f"{self.aic:.3f}"
            found["BIC"] = f"{self.bic:.3f}"
        at, predictors = design.at(maximum.estimates), design.predictors.items()
        shared = {name: at[name].flat[0] for name, p in predictors if p.columns and p.is_shared}
        for term in design.latent.values():
            shared.pop(term.predictor, None)
        found |= self._spec.family.reading(shared)
        if contains_poisson(self._spec) and maximum.status != "stalled" and not design.is_survey:
            test, note = against_poisson(self.__estimates__())
            found["Against Poisson"] = (
                f"likelihood ratio {test.statistic:.3f} on {test.df} df, p {p_value(test.pvalue)}"
                + (f" ({note})" if note else "")
            )
            if misleading := misleading_dispersion(self.__estimates__(), test.pvalue):
                found["Caution"] = str(misleading)
        states = {"converged": "yes", "boundary": "no: on the boundary", "stalled": "no"}
        return found | {"Converged": states[maximum.status]}


def estimates_of(subject: Any, idata: Any = None) -> Estimates:
    """Return the view of a fit, or of a model and its draws."""
    if isinstance(idata, str):
        raise TypeError(f"Name the column with a keyword, as in x={idata!r}.")
    if idata is None and isinstance(subject, CMPResults):
        return subject.__estimates__()
    if idata is not None and hasattr(subject, "__draws__"):
        return subject.__draws__(idata)
    raise TypeError(
        "Pass a fit, as in plots.rootogram(reg.fit()), or a model and its draws, as in "
        "plots.rootogram(reg, reg.sample())."
    )

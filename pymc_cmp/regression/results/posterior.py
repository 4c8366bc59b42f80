"""A posterior, as an object that answers what a fit does, by the same names.

`questions` and `row_questions` have the methods that it shares with a fit. Here are its tables of
parameters and effects, and the methods that only draws have.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cmp import _compat
from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import check_alpha, muted, warn
from pymc_cmp._storage import State, Stored
from pymc_cmp._threads import pytensor_turn
from pymc_cmp._typing import Data, InferenceResult, LooResult, Seed
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes import BayesianModel
from pymc_cmp.regression.checks import dependence, simulation
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates import Draws, Estimates
from pymc_cmp.regression.estimates.uncertainty import percentiles
from pymc_cmp.regression.inference import derived, scoring, variances
from pymc_cmp.regression.inference.constraints import Hypothesis
from pymc_cmp.regression.reports import Summary
from pymc_cmp.regression.results import posterior_scores, posterior_summary
from pymc_cmp.regression.results.fit import CMPResults
from pymc_cmp.regression.results.fit_effects import label_by_level
from pymc_cmp.regression.results.questions import Questions
from pymc_cmp.regression.results.row_questions import RowQuestions
from pymc_cmp.regression.terms import GroupView

_COMPARE = "To compare models, use loo() or log_evidence()."
_READ_INTERVALS = "Read conf_int(), or t_test() for the probability of a sign."
# What to use in place of each of a fit's names that rests on a maximum or on repeated sampling.
_INSTEAD = {
    **dict.fromkeys(["aic", "bic", "llf", "drop1", "wald_test", "wald_test_terms"], _COMPARE),
    **dict.fromkeys(["pvalues", "tvalues", "df_model", "df_resid"], _READ_INTERVALS),
    **dict.fromkeys(["bootstrap", "cov_type", "reml"], "Its draws hold all its uncertainty."),
    "poisson_test": "Subtract the log_evidence() of model.update(family='Poisson') from its own.",
    "get_influence": "The pareto_k of loo() measures each row's influence.",
}


@methods_on_one_thread
class Posterior(RowQuestions, Questions, Stored, kind="regression.posterior"):
    """A regression's draws, as ``CMPRegression.posterior`` returns them. The names are a fit's.

    An estimate is a posterior mean, a standard error a posterior sd, and an interval the central
    part of the draws.

    Attributes
    ----------
    model : CMPRegression
    idata : InferenceData, DataTree or Dataset
        What the draws were read from. They are read once, so a later change to it has no effect.
    family : str
    nobs : int or float
        As for a fit.
    """

    def __init__(
        self,
        model: Any,  # A CMPRegression, which this layer cannot import.
        idata: InferenceResult,
    ) -> None:
        self._drawn: Draws = model.__draws__(idata)
        self.model = model
        self.idata = idata
        self.family = self._drawn.family.core.name
        self.nobs = self._design.nobs

    def __repr__(self) -> str:
        kind = "approximate draws" if self._drawn.is_approximate else "draws"
        return f"<{self._drawn.title} of {self.model.formula!r}, {self._drawn.n_draws:,} {kind}>"

    def __estimates__(self) -> Draws:
        """Give the package's other modules their view of the draws."""
        return self._drawn

    def __getattr__(self, name: str) -> NoReturn:
        """Raise for a name that is not there; if it is a fit's, say what takes its place."""
        if name in _INSTEAD:
            raise AttributeError(f"A posterior has no {name}, which is a fit's. {_INSTEAD[name]}")
        raise AttributeError(f"'Posterior' object has no attribute {name!r}", name=name, obj=self)

    def _state(self) -> State:
        return {"model": self.model, "idata": self.idata}

    def _restore(self, state: State) -> None:
        with muted(UserWarning):  # They were given when it was made.
            Posterior.__init__(self, state["model"], state["idata"])

    @property
    def _design(self) -> TrainingDesign:
        """The training rows, without any term that the user added."""
        return self._drawn.regression.design

    @pytensor_turn
    def _with_priors(self) -> BayesianModel:
        return BayesianModel(self._drawn.regression, self.model.priors)

    def _require_whole(self, method: str) -> None:
        """Raise if the draws are a single group, to which no other can be added."""
        if not hasattr(self.idata, "posterior"):
            raise TypeError(f"{method} needs the whole of what sample() returned.")

    # The parameters

    @property
    def _coefficients(self) -> np.ndarray:
        """The draws of the coefficients, with a column for each."""
        return self._drawn.draws[:, : len(self._design.layout.names)]

    @property
    def params(self) -> pd.Series:
        """The mean of each coefficient, indexed like a fit's ``params``."""
        return self._design.layout.label(self._coefficients.mean(axis=0))

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient."""
        return self._design.layout.label(self._coefficients.std(axis=0))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the central ``1 - alpha`` of each coefficient's draws, in columns 0 and 1."""
        check_alpha(alpha)
        limits = percentiles(self._coefficients.T, alpha)
        return pd.DataFrame(dict(enumerate(map(self._design.layout.label, limits))))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients."""
        layout = self._design.layout
        draws = pd.DataFrame(self._coefficients, columns=layout.names)
        return draws.cov(ddof=0).reindex(index=layout.shown, columns=layout.shown)

    def corr_params(self) -> pd.DataFrame:
        """Return the correlations of the coefficients."""
        return self.cov_params() / np.outer(self.bse, self.bse)

    def t_test(self, r_matrix: Hypothesis, *, alpha: float = 0.05) -> pd.DataFrame:
        """Give the posterior of some linear combinations of the coefficients.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Equations, as for a fit's :meth:`~.CMPResults.t_test`.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            The columns of `derive` for each left side and, in place of a p-value, ``prob_above``:
            the probability that it exceeds its right side.
        """
        return derived.combinations(self._drawn, r_matrix, alpha)

    # The latent terms

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The means of the effects: a row for each level, a column for each term."""
        return label_by_level(self._design, self._design.effects(self._drawn.draws.mean(axis=0)))

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """The standard deviations of the effects. Unlike a fit's, they are not given the rest."""
        return label_by_level(self._design, self._design.effects(self._drawn.draws.std(axis=0)))

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """Always empty, as a model with absorbed factors has no posterior."""
        return {}

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The mean of the covariance of each factor's effects."""
        theta = self._design.theta(self._drawn.draws)
        covariances = {}
        for key, grouping in self._design.groups.items():
            roots = grouping.covariance_factor(theta[key])
            mean = (roots @ roots.mT).mean(axis=0)
            covariances[key] = pd.DataFrame(mean, grouping.columns, grouping.columns)
        return covariances

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the sds, correlations and ranges, in the columns of a fit's table."""
        check_alpha(alpha)
        return variances.posterior_components(self._drawn, alpha)

    # Reports and checks

    @property
    def converged(self) -> bool:
        """Whether chains are seen to mix with no divergence, or an approximation is trusted."""
        return posterior_summary.is_trusted(self._drawn)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the posterior, with its priors and the sampler's diagnostics.

        Parameters
        ----------
        alpha : float
            The intervals are the central ``1 - alpha`` of the draws.

        Returns
        -------
        Summary
        """
        check_alpha(alpha)
        choice = self.model.__choice__()
        has_default_family = choice.reason and choice.spec.family.name == self._drawn.family.name
        facts = {"Family": str(choice)} if has_default_family else {}
        with pytensor_turn:
            return posterior_summary.summary(self._drawn, self._with_priors(), alpha, facts)

    def check(
        self,
        simulations: int = 399,
        *,
        alpha: float = 0.05,
        time: str | None = None,
        place: Sequence[str] | None = None,
        groups: str | None = None,
        random_seed: Seed = 0,
    ) -> simulation.Checks:
        """Make the checks of a fit's ``check()`` by the posterior predictive distribution.

        Under each of some draws, each statistic of the counts is set beside that of a replicate
        with the same parameters and effects. Such p-values crowd towards a half where the model has
        a parameter for the statistic, so a small one is strong evidence.

        Parameters
        ----------
        simulations : int
            The number of draws to use.
        alpha : float
            A check fails, and says what to try, at a p-value below this.
        time, place, groups : optional
            Columns, along which and within which to test for dependence.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        Checks
        """
        neighbours = dependence.neighbours(self._drawn, time, place, groups)
        return simulation.check_draws(self._drawn, neighbours, simulations, alpha, random_seed)

    # Comparing models

    def loo(
        self, refit: bool = False, *, random_seed: Seed = 0, progressbar: bool = True
    ) -> LooResult:
        """Score the prediction of each observation from all the others, by ``az.loo``.

        An observation's level stays among those fitted, and any stored ``log_likelihood`` is not
        read. To score whole levels as new, pass ``az.loo`` the result of `compute_log_likelihood`.

        Parameters
        ----------
        refit : bool
            Whether to sample again without each observation whose Pareto k is too high for the
            quick estimate. At most 100 are refitted: by the method that made these draws, with its
            defaults, or by NUTS where an approximation is in doubt.
        random_seed : int or numpy.random.Generator, optional
            For the refits.
        progressbar : bool
            Whether to show the refits' progress.

        Returns
        -------
        arviz.ELPDData
            The pointwise result, which ``az.compare`` takes. A refitted observation has a k of 0.
        """
        self._require_whole("loo")
        if not refit:
            return posterior_scores.loo(self._drawn)
        return posterior_scores.loo_with_refits(
            self._drawn, self._with_priors(), random_seed, progressbar
        )

    def log_evidence(self, *, random_seed: Seed = 0, progressbar: bool = True) -> pd.Series:
        """Estimate the log of the marginal likelihood, with all the unknowns integrated out.

        The difference between two models of the same counts is the log of their Bayes factor. That
        depends on the width of any prior that only one of them has, so choose such priors with
        care. Exact draws take bridge sampling, and approximate ones importance sampling.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
            Whether to show progress, once it has taken three seconds.

        Returns
        -------
        pandas.Series
            The ``estimate`` and its Monte Carlo standard error, ``mcse``. Its name gives the
            method, with any Pareto k, which is also its ``attrs["pareto_k"]``.

        Raises
        ------
        ValueError
            If a prior is flat or is a function, if the draws are not from the model's own
            ``sample``, or if importance sampling cannot be trusted.
        """
        return posterior_scores.log_evidence(
            self._drawn, self._with_priors(), random_seed, progressbar
        )

    # Draws, for ArviZ

    def posterior_predict(
        self,
        new_data: Data | None = None,
        which: str = "count",
        *,
        groups: GroupView = "fitted",
        unseen: str = "raise",
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        random_seed: Seed = None,
        extend_inferencedata: bool = False,
    ) -> xr.DataArray:
        """Predict each row under each draw. Nothing is compiled.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows with the model's covariates; one with a missing value gets NaN. By default, the
            rows that were fitted.
        which : {"count", "mean", "var", "mu", "phi", "log_alpha", "psi"}
            A random count, the exact mean or variance, or a parameter.
        groups : {"fitted", "typical", "new"}
            With group effects: each level's own, effects of 0, or those of levels yet unseen.
            For "new", counts get fresh effects in each draw, which the rows of a level share, and
            the mean and variance are averaged over the effects.
        unseen : {"raise", "average"}
            With "fitted": whether a level that was not fitted is an error, or is taken as "new".
        offset, exposure : str or array_like, optional
            For the new rows. By default they come from the columns that the model named.
        random_seed : int or numpy.random.Generator, optional
        extend_inferencedata : bool
            Whether to store the result in ``idata`` as well, for ArviZ's plots: in the group
            ``posterior_predictive`` or, for new data, ``predictions``.

        Returns
        -------
        xarray.DataArray
            Over ``chain``, ``draw`` and ``obs``.
        """
        drawn = self._drawn
        if extend_inferencedata and not (hasattr(self.idata, "posterior") and which == "count"):
            raise ValueError("extend_inferencedata needs the whole idata, and which='count'.")
        design = drawn.spec.rows(new_data, groups, unseen, offset=offset, exposure=exposure)
        result = drawn.predict(design, which, random_seed)
        if extend_inferencedata:
            group = "posterior_predictive" if new_data is None else "predictions"
            _compat.set_group(self.idata, group, _beside_others(result, self.idata, group))
            if new_data is None and drawn.design.is_repeated:
                warn(
                    FitWarning(
                        "ArviZ takes each row as one observation, whatever its weight. For its "
                        "predictive checks and LOO tools, pass it reg.expand_weights(idata)."
                    )
                )
        return result

    def compute_log_likelihood(
        self,
        by: str | None = None,
        data: Data | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> InferenceResult:
        """Copy ``idata``, with the log-likelihood of each row or each group, for ``az.loo``.

        Effects that belong to one row or group alone are integrated out, and so are those of levels
        that were not fitted. All others stay as drawn.

        Parameters
        ----------
        by : str, optional
            A column, or several joined by colons, whose levels are to be scored whole.
        data : DataFrame, optional
            Rows to score, with their counts, in place of the fitted ones.
        offset, exposure : str or array_like, optional
            For those rows, as in `posterior_predict`.

        Returns
        -------
        InferenceData or DataTree
            Its ``log_likelihood`` is over ``obs`` or ``level_<by>``. That variable's ``attrs`` name
            the effects that are ``integrated`` and those that are ``conditional``.

        Warns
        -----
        pymc_cmp.problems.FitWarning
            If a factor crosses or encloses ``by``, so that its effects stay as drawn.
        """
        self._require_whole("compute_log_likelihood")
        given = {"offset": offset, "exposure": exposure}
        scored = self._drawn.idata.copy()
        log_likelihood = scoring.log_likelihood(self._drawn, by, data, given)
        _compat.set_group(scored, "log_likelihood", log_likelihood)
        return scored

    def expand_weights(self, *, random_seed: Seed = None) -> InferenceResult:
        """Copy ``idata``, with each row repeated by its weight, as ArviZ's checks need.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        InferenceData or DataTree
            Its ``observed_data``, ``log_likelihood`` and a new ``posterior_predictive`` share one
            dimension: ``observation`` or, if there are no weights, ``obs``.
        """
        self._require_whole("expand_weights")
        return self._drawn.expanded(random_seed)


def _beside_others(counts: xr.DataArray, idata: InferenceResult, group: str) -> xr.Dataset:
    """Add counts to a group's variables, less any that are over other rows or other draws."""
    joined = counts.to_dataset()
    for name, other in getattr(idata, group, joined).data_vars.items():
        shared_dims = [dim for dim in other.dims if dim in counts.dims]
        is_aligned = all(np.array_equal(other[dim], counts[dim]) for dim in shared_dims)
        if name != counts.name and is_aligned:
            joined[name] = other
    return joined


def estimates_of(subject: object, idata: "InferenceResult | None" = None) -> Estimates:
    """Return the estimates that a user passes: a fit, a posterior, or a model and its draws."""
    if isinstance(idata, str):  # As in plots.fitted(fit, "x")
        raise TypeError(f"Name the column with a keyword, as in x={idata!r}.")
    if idata is None and isinstance(subject, CMPResults | Posterior):
        return subject.__estimates__()
    if idata is not None and hasattr(subject, "__draws__"):
        return subject.__draws__(idata)
    raise TypeError(
        "Pass a fit, as in plots.rootogram(reg.fit()), or a posterior, as in "
        "plots.rootogram(reg.posterior(reg.sample()))."
    )

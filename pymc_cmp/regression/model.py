"""COM-Poisson regression from a formula.

`sample` and the other Bayesian methods are inherited from `bayesian`. A model that names no family
gets `PREFERRED` (CMPmu) or `FALLBACK` (CMPmean), by the rule in `optimize.choice`.
"""

import inspect
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import suggestion, warn
from pymc_cmp._storage import State, Stored
from pymc_cmp._threads import pytensor_turn
from pymc_cmp._typing import Data, Seed
from pymc_cmp.problems import AliasWarning, FamilyChoiceWarning
from pymc_cmp.regression import bayes, validation
from pymc_cmp.regression.bayes.priors.assignment import PriorsArgument
from pymc_cmp.regression.bayesian import BayesianMethods
from pymc_cmp.regression.checks.fit_warnings import fit_problems
from pymc_cmp.regression.data import BOUNDS
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.formula import revise
from pymc_cmp.regression.inference.sandwich import Sandwich
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.arguments import FALLBACK, PREFERRED, family_name
from pymc_cmp.regression.optimize import estimate, progress
from pymc_cmp.regression.optimize.choice import Choice, choose
from pymc_cmp.regression.results import CMPResults, baseline
from pymc_cmp.regression.results.facts import aliasing_note

Bound: TypeAlias = float | str | None
"""A limit on the counts: a number, a column's name, or None for no limit."""

Column: TypeAlias = str | ArrayLike
"""A column's name, or a value for each row."""

# The attributes that are stored in a form of their own. Any others are stored as they are.
_INTERNAL_ATTRIBUTES = ("_designer", "_has_warned", "_choice")


@methods_on_one_thread
class CMPRegression(BayesianMethods, Stored, kind="regression.model"):
    """A log-linear regression for counts, COM-Poisson unless you name a rival.

    Parameters
    ----------
    formula : str
        The response and the terms of log mu (log lam for CMP), such as ``"y ~ x + g"``, in
        formulaic's notation. ``I(x^2)``, ``factor(x)`` and ``offset(x)`` work as in R, and
        group effects such as ``(1 + x | g)`` as in lme4, in every formula. A formula is run as
        Python code: never pass one that you do not trust.
    data : DataFrame
        A pandas or polars frame, or a dict of columns. The model copies what it needs.
    dispersion : str
        The terms of phi = log nu. Negative phi is overdispersed, positive underdispersed. For the
        negative binomial they are the terms of log alpha, which is also higher for less variance.
    family : {None, "CMPmu", "CMPmean", "CMP", "Poisson", "NegativeBinomial", "NegativeBinomial1"}
        The COM-Poisson by its approximate mean, its exact mean or lam; or a rival. The last
        two have the variances mu + mu^2 / alpha and mu (1 + 1 / alpha). None means
        CMPmu where its fit is clear of its edge and mu is within 5% of the mean in every row. It
        means CMPmean otherwise, and with any exposure, offset, zeros, bounds, groups or absorbed
        factors. The choice is made once: the attribute ``family`` reports it, and a fit's
        summary says why.
    offset : str or array_like, optional
        Added to log mu (log lam). Like the next two, a column's name or a value for each row.
    exposure : str or array_like, optional
        Multiplies mu (lam).
    weights : str or array_like, optional
        How many observations each row stands for: they multiply its log-likelihood. They may be
        fractions, as for a weight that decays with time.
    priors : optional
        The priors of `find_map`, `to_pymc` and `sample`; `fit` does not use them.
    missing : {"drop", "raise"}
        What to do with a row that lacks any value the model needs.
    zero_inflation, hurdle : str, optional
        The terms of logit psi, such as ``"~ 1"``. With probability psi a count comes from the
        family (for a hurdle, from its positive counts), and otherwise it is 0.
    truncated : tuple, optional
        The least and greatest counts that could have been recorded, as in ``(1, None)``. Each is a
        number, a column's name or None.
    censored : tuple, optional
        Bounds given alike, at which counts beyond them were recorded: with ``(None, 10)``, a 10
        means 10 or more.
    collinear : {"raise", "drop"}
        What to do with a column that follows from earlier ones, as that of an empty cell does.
        If it is dropped, its coefficient is NaN, and so is a prediction that would need it.
    absorb : str or list of str, optional
        Factors with a fixed effect on log mu for each level, of which there may be very many;
        ``"a:b"`` has one for each combination. They take the intercept's place, and are left out
        of ``params``. Levels with only zeros are dropped, unless there is a hurdle.
    survey_weights : str or array_like, optional
        The inverse of each row's chance of being sampled, on any scale. A row is then one
        observation, and the errors are design-based; ``fit(cov_type="cluster")`` names the sampling
        units. There is no likelihood, and so no likelihood ratio, AIC, group effect or posterior.

    Raises
    ------
    ValueError
        If the formulas or the data cannot make a model; the message names the column.

    Examples
    --------
    >>> from pymc_cmp import CMPRegression, datasets
    >>> fit = CMPRegression("total ~ conc + I(conc^2)", datasets.load("nitrofen")).fit()
    >>> fit.params.index.tolist()
    ['Intercept', 'conc', 'I(conc ** 2)', 'phi']
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        dispersion: str = "~ 1",
        family: str | None = None,
        offset: Column | None = None,
        exposure: Column | None = None,
        weights: Column | None = None,
        priors: PriorsArgument = None,
        missing: str = "drop",
        *,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        truncated: tuple[Bound, Bound] | None = None,
        censored: tuple[Bound, Bound] | None = None,
        collinear: str = "raise",
        absorb: str | Sequence[str] | None = None,
        survey_weights: Column | None = None,
    ) -> None:
        self._read(
            priors,
            formula=formula,
            data=data,
            dispersion=dispersion,
            family=family,
            offset=offset,
            exposure=exposure,
            weights=weights,
            missing=missing,
            zero_inflation=zero_inflation,
            hurdle=hurdle,
            truncated=truncated,
            censored=censored,
            collinear=collinear,
            absorb=absorb,
            survey_weights=survey_weights,
        )

    def _read(
        self, priors: PriorsArgument, inherited: Choice | None = None, **arguments: Any
    ) -> None:
        """Set up the model from the arguments of `Specification.read`.

        ``inherited`` is the default family of the model that this one updates, if it is to be kept.
        """
        spec = Specification.read(**arguments)
        self._designer = spec.designer
        self._has_warned = False  # Whether the user was told that the default family has changed.
        # Choosing a default family may take a fit, so it waits until the family is needed.
        self._choice: Choice | None = None
        if inherited:
            self._choice = choose(spec.designer, inherited)
        elif arguments["family"] is not None:
            self._choice = Choice(spec)
        self.priors = priors
        if priors is not None:
            with pytensor_turn:
                bayes.BayesianModel(spec, priors)  # This raises now if the priors do not fit.
        if spec.design.layout.dropped:
            warn(AliasWarning(aliasing_note(spec)))

    def __choice__(self) -> Choice:
        """Return the choice of family, making it if need be, with no warning.

        The package's other modules use this too, so its name is neither private nor public.
        """
        if self._choice is None:
            self._choice = choose(self._designer)
        return self._choice

    def _spec(self) -> Specification:
        """Return the model in its chosen family; warn once if an earlier release chose another."""
        choice = self.__choice__()
        if choice.is_switch and not self._has_warned:
            warn(choice.notice())
            self._has_warned = True
        return choice.spec

    @property
    def formula(self) -> str:
        """The main formula."""
        return self._designer.formulas.texts["mu"]

    @property
    def dispersion(self) -> str:
        """The formula of the dispersion."""
        return self._designer.formulas.texts["phi"]

    @property
    def family(self) -> str:
        """The name of the family: the one given, or the one chosen."""
        return self._spec().family.name

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse to change a formula or the family. Assigning the same value does nothing."""
        if name not in ("formula", "dispersion", "family"):
            super().__setattr__(name, value)
        elif hasattr(self, name) and value != getattr(self, name):
            raise AttributeError(
                f"A model's {name} cannot be changed. Make a new model with update({name}=...)."
            )

    def __repr__(self) -> str:
        return (
            f"CMPRegression({self.formula!r}, <{self._designer.training.table.size} rows>, "
            f"dispersion={self.dispersion!r}, family={self.__choice__().spec.family.name!r})"
        )

    def __specification__(self) -> Specification:
        """Give the package's other modules their view of the model."""
        return self.__choice__().spec

    def _spec_for_draws(self, family: str | None) -> Specification:
        """Return the model under which to read draws that name this family, or that name none.

        A model that names no family serves draws of either default, whichever it would choose.
        """
        # A choice has a reason only if the user named no family.
        names_no_family = self._choice is None or bool(self._choice.reason)
        if names_no_family and family in (PREFERRED, FALLBACK):
            return Specification(self._designer, FAMILIES[family])
        choice = self.__choice__()
        if family is None and choice.is_switch and not self._has_warned:
            text = f"These draws do not name their family, so are read as those of {FALLBACK}."
            warn(FamilyChoiceWarning(f"{text} {choice.notice()}"))
        return choice.spec

    def _state(self) -> State:
        choice = self.__choice__()
        attributes = {
            name: value for name, value in vars(self).items() if name not in _INTERNAL_ATTRIBUTES
        }
        return choice.spec.state() | {
            "reason": choice.reason,
            "is_switch": choice.is_switch,
            "has_warned": self._has_warned,
            "attributes": attributes,
        }

    def _restore(self, state: State) -> None:
        vars(self).update(state["attributes"])
        spec = Specification.from_state(state)
        self._designer = spec.designer
        self._has_warned = state["has_warned"]
        self._choice = Choice(spec, state["reason"], state["is_switch"])

    def update(self, formula: str | None = None, **changes: Any) -> Self:
        """Make a new model on the same rows, with some arguments changed.

        Parameters
        ----------
        formula : str, optional
            As in R, a dot stands for what the side had: ``". ~ . - x"`` drops a term.
        **changes
            Any other argument of the class. Dots work in the other formulas too. A model that was
            unpickled has only the columns that it reads: to add one, pass ``data=`` as well.

        Returns
        -------
        CMPRegression
            If this model named no family and has CMPmean, so has the new one.

        Examples
        --------
        >>> from pymc_cmp import CMPRegression, datasets
        >>> model = CMPRegression("total ~ conc", datasets.load("nitrofen"))
        >>> model.update(". ~ . + I(conc^2)", dispersion="~ . + conc").formula
        'total ~ conc + I(conc^2)'
        """
        known = inspect.signature(CMPRegression).parameters
        for name in changes:
            if name not in known:
                raise TypeError(f"There is no argument {name!r}. {suggestion(name, known)}")
        if formula is not None:
            changes["formula"] = formula
        arguments = _with_changes(self._arguments(for_all_rows="data" in changes), changes)

        choice = self.__choice__()
        # A default of CMPmean is kept, so that the two models can be compared.
        has_fallen_back = bool(choice.reason) and choice.spec.family.name == FALLBACK
        inherited = choice if has_fallen_back and "family" not in changes else None
        model = object.__new__(type(self))
        model._read(**arguments, before=self._designer, inherited=inherited)
        return model

    def _arguments(self, for_all_rows: bool) -> dict[str, Any]:
        """Return the arguments that would make this model again, with None for the data.

        An argument with a value for each row covers the rows that were kept or, if
        ``for_all_rows``, all that were given.
        """
        designer = self._designer
        choice = self.__choice__()
        arguments: dict[str, Any] = designer.options | designer.extras_as_given(for_all_rows)
        # The designer keeps a few options in another form than the constructor takes them.
        kind_of_zeros = arguments.pop("zeros", None)  # "zero_inflation" or "hurdle"
        if kind_of_zeros:
            arguments[kind_of_zeros] = designer.formulas.texts["psi"]
        if arguments.pop("is_survey", False):
            arguments["survey_weights"] = arguments.pop("weights")
        for name, roles in BOUNDS.items():
            arguments[name] = tuple(arguments.pop(role, None) for role in roles)
        return arguments | {
            "formula": self.formula,
            "data": None,
            "dispersion": self.dispersion,
            "family": None if choice.reason else choice.spec.family.name,
            "priors": self.priors,
        }

    def fit(
        self,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        quadrature: int = 1,
        reml: bool = False,
        progressbar: bool = True,
    ) -> CMPResults:
        """Fit by maximum likelihood or by REML, with Newton's method from the Poisson fit.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "CR2", "HAC"}
            Standard errors from the observed information, or robust ones, as in statsmodels. They
            flow into the summary, Wald tests, predictions and marginal means. "CR2" is for few
            clusters: it reduces their bias, and tests by t and F. "HAC" is Newey and West's, for
            a series. With survey weights the default is "HC0".
        cov_kwds : dict, optional
            For "cluster": ``groups``, a column's name or a label for each row, or a list of two
            such; and ``use_correction``, for small samples, which is on by default. For
            "CR2": ``groups`` alone, with one factor. For "HAC": ``maxlags``; a ``time``, whose
            steps are the lags, in place of the order of the rows; ``groups``, which are separate
            series; and ``use_correction``, which is off by default.
        quadrature : int
            The nodes of adaptive Gauss-Hermite quadrature for each group effect. The default is
            Laplace's approximation; more need a single grouping factor. Where Laplace's breaks
            down, quadrature is used if it can be, with a warning.
        reml : bool
            Whether to estimate the dispersion and the variances by restricted maximum likelihood,
            with the mean's fixed effects integrated out. Tests and intervals then use t and F, and
            keep their size in small experiments.
        progressbar : bool
            Whether a fit with group effects shows its progress, once it has taken three seconds.

        Returns
        -------
        CMPResults

        Raises
        ------
        ValueError
            If a group of rows has only zero counts, which makes a coefficient infinite.

        Warns
        -----
        pymc_cmp.problems.FitWarning
            If the search did not converge, the maximum is on the boundary, CMPmu's mu is not close
            to the mean, or an offset looks wrong.
        """
        spec = self._spec().integrated_by(quadrature, reml)
        sandwich = Sandwich.read(spec.designer, cov_type, cov_kwds)
        # The choice of a default family may have made this very fit.
        choice = self.__choice__()
        maximum = choice.maximum if spec is choice.spec else None
        if maximum is None:
            with progress.showing(progressbar):
                maximum = estimate(spec.design, spec.family)
        problems = fit_problems(spec, maximum)
        warn(*problems)
        return CMPResults(self, spec.family, spec.designer, maximum, problems, sandwich)

    def cross_validate(
        self,
        folds: int = 10,
        *,
        groups: Column | None = None,
        time: Column | None = None,
        reml: bool = False,
        sample: bool | dict[str, Any] = False,
        random_seed: Seed = 0,
    ) -> pd.DataFrame:
        """Refit without each fold of the rows, and score its counts by their log-probability.

        Parameters
        ----------
        folds : int
            The observations are dealt to these at random.
        groups : str or array_like, optional
            Deal whole levels of this factor instead. Their effects are then averaged over.
        time : str or array_like, optional
            Go forward in time instead: the later half of the times is cut into the folds, and each
            is forecast from all the rows before it.
        reml : bool
            As in `fit`.
        sample : bool or dict
            Whether to predict from each fold's posterior. A dict holds arguments for `sample`.
        random_seed : int or numpy.random.Generator, optional
            With the same seed, two models of the same rows have the same folds.

        Returns
        -------
        pandas.DataFrame
            For each row that was left out, its ``fold``, its ``count``, the predicted ``mean``, the
            ``log_score``, for which higher is better, and the 95% limits ``obs_ci_lower`` and
            ``obs_ci_upper``. Forward in time, its ``horizon`` is 1 at the first time after those
            fitted. It prints under the total, the limits' coverage and the score at each horizon.
            A row with a whole weight is there once for each fold that has some of its ``weight``.
            A row that the others cannot predict gets NaN, with a warning that says why.
        """
        self._spec()  # Warn of a changed default family here, as the folds name theirs.
        return validation.cross_validate(self, folds, groups, time, reml, sample, random_seed)

    def baseline(self, family: str = "Poisson") -> CMPResults:
        """Fit a Poisson or quasi-Poisson regression to the same rows, terms, offsets and weights.

        The Poisson also has the same zeros, bounds and group effects.

        Parameters
        ----------
        family : {"Poisson", "quasi-Poisson"}

        Returns
        -------
        CMPResults
            With no phi, but with ``deviance`` and ``scale``, the variance over the mean. A
            quasi-Poisson fit has no likelihood, so its ``llf``, ``aic`` and ``bic`` are NaN.
        """
        return baseline.fit(self, self._designer, family)


def _with_changes(arguments: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return a model's arguments with some changes, and without any that the changes displace."""
    revised = dict(arguments)
    if changes.get("zero_inflation") or changes.get("hurdle"):
        revised |= {"zero_inflation": None, "hurdle": None}
    if changes.get("weights") is not None or changes.get("survey_weights") is not None:
        revised |= {"weights": None, "survey_weights": None}
    revised |= changes
    # A dot in a new formula stands for that side of the old one.
    for name in ("formula", "dispersion", "zero_inflation", "hurdle"):
        if isinstance(changes.get(name), str):
            revised[name] = revise(arguments.get(name, "~ 1"), changes[name])
    # A change to a family with no dispersion drops that formula. Where the changes name no
    # family, `FALLBACK` only stands for one that has a dispersion.
    new_family = FAMILIES[family_name(changes.get("family")) or FALLBACK]
    if "phi" not in new_family.labels and "dispersion" not in changes:
        revised["dispersion"] = "~ 1"
    return revised

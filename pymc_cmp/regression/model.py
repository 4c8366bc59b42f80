"""COM-Poisson regression from a formula."""

import inspect
from collections.abc import Sequence
from typing import Any, Self

import pandas as pd
import pymc as pm
import pytensor
import xarray as xr

from pymc_cmp import _compat
from pymc_cmp._messages import check_positive_integer, suggestion, warn
from pymc_cmp._storage import State, Stored
from pymc_cmp.problems import AliasWarning, FamilyChoiceWarning, FitWarning
from pymc_cmp.regression import bayes
from pymc_cmp.regression.checks import offsets
from pymc_cmp.regression.checks.fit_warnings import (
    fit_problems,
    fixed_and_random,
    posterior_problem,
)
from pymc_cmp.regression.data import BOUNDS
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.formula import revise
from pymc_cmp.regression.inference.margins import MarginalMeans
from pymc_cmp.regression.inference.sandwich import Sandwich
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.arguments import FALLBACK, PREFERRED, family_name
from pymc_cmp.regression.likelihood.specification import misplaced_offset
from pymc_cmp.regression.optimize import estimate, progress
from pymc_cmp.regression.optimize.choice import Choice, choose
from pymc_cmp.regression.results import CMPResults, baseline
from pymc_cmp.regression.results.facts import aliasing_note, attributes, rows_dropped
from pymc_cmp.regression.terms import GroupView

Bound = float | str | None


class CMPRegression(Stored, kind="regression.model"):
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
    family : {None, "CMPmu", "CMPmean", "CMP", "Poisson", "NegativeBinomial"}
        The COM-Poisson by its approximate mean, its exact mean or lam; or a rival. None means
        CMPmu where its fit is clear of its edge and mu is within 5% of the mean in every row. It
        means CMPmean otherwise, and with any exposure, offset, zeros, bounds, groups or absorbed
        factors. The choice is made once: the attribute ``family`` reports it, and a fit's
        summary says why.
    offset : str or array_like, optional
        Added to log mu (log lam). Like the next two, a column's name or a value for each row.
    exposure : str or array_like, optional
        Multiplies mu (lam).
    weights : str or array_like, optional
        Frequency weights: how many observations each row stands for.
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
        data: Any,
        dispersion: str = "~ 1",
        family: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        priors: Any = None,
        missing: str = "drop",
        *,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        truncated: tuple[Bound, Bound] | None = None,
        censored: tuple[Bound, Bound] | None = None,
        collinear: str = "raise",
        absorb: str | Sequence[str] | None = None,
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
        )

    def _read(self, priors: Any, inherited: Choice | None = None, **arguments: Any) -> None:
        spec = Specification.read(**arguments)
        self._designer, self._has_warned = spec.designer, False
        self._choice = None if arguments["family"] is None else Choice(spec)
        if inherited:
            self._choice = choose(spec.designer, inherited)
        self.priors = priors
        if priors is not None:
            bayes.BayesianModel(spec, priors)
        if spec.design.layout.dropped:
            warn(AliasWarning(aliasing_note(spec)))

    def __choice__(self) -> Choice:
        """Settle the family without a word, for this class and the package's other modules."""
        self._choice = self._choice or choose(self._designer)
        return self._choice

    def _spec(self) -> Specification:
        """Settle the family, and warn once if an earlier release chose another."""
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

    def __setattr__(self, name: str, value: Any) -> None:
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

    def __specification__(self, idata: Any = None) -> Specification:
        """Give the package's other modules their view of the model, or that of some draws.

        A model that names no family serves draws of either default, whichever it would choose.
        """
        family = getattr(getattr(idata, "posterior", idata), "attrs", {}).get("family")
        if family in (PREFERRED, FALLBACK) and (self._choice is None or self._choice.reason):
            return Specification(self._designer, FAMILIES[family])
        choice = self.__choice__()
        if idata is not None and choice.is_switch and not self._has_warned:
            text = f"These draws do not name their family, so are read as those of {FALLBACK}."
            warn(FamilyChoiceWarning(f"{text} {choice.notice()}"))
        return choice.spec

    def _state(self) -> State:
        choice, own = self.__choice__(), ("_designer", "_has_warned", "_choice")
        return choice.spec.state() | {
            "reason": choice.reason,
            "is_switch": choice.is_switch,
            "has_warned": self._has_warned,
            "attributes": {name: value for name, value in vars(self).items() if name not in own},
        }

    def _restore(self, state: State) -> None:
        vars(self).update(state["attributes"])
        spec = Specification.from_state(state)
        self._designer, self._has_warned = spec.designer, state["has_warned"]
        self._choice = Choice(spec, state["reason"], state["is_switch"])

    def _posterior(self) -> bayes.BayesianModel:
        spec = self._spec()
        warn(offsets.unlogged(spec) or misplaced_offset(spec), fixed_and_random(spec.design))
        warn(rows_dropped(spec))
        return bayes.BayesianModel(spec, self.priors)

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
        for name in changes.keys() - known:
            raise TypeError(f"There is no argument {name!r}. {suggestion(name, known)}")
        arguments = self._arguments("data" in changes)
        changes |= {"formula": formula} if formula is not None else {}
        for name in ("formula", "dispersion", "zero_inflation", "hurdle"):
            if isinstance(changes.get(name), str):
                changes[name] = revise(arguments.get(name, "~ 1"), changes[name])
        if changes.get("zero_inflation") or changes.get("hurdle"):  # One takes the other's place.
            arguments |= {"zero_inflation": None, "hurdle": None}
        if "phi" not in FAMILIES[family_name(changes.get("family")) or FALLBACK].labels:
            arguments["dispersion"] = "~ 1"
        model = object.__new__(type(self))
        choice = self.__choice__()
        inherits = choice.reason and choice.spec.family.name == FALLBACK and "family" not in changes
        model._read(
            **arguments | changes, before=self._designer, inherited=choice if inherits else None
        )
        return model

    def _arguments(self, for_all_rows: bool) -> dict[str, Any]:
        """Return the arguments, but the data, that would make this model again."""
        designer, choice = self._designer, self.__choice__()
        arguments: dict[str, Any] = designer.options | designer.given(for_all_rows)
        if zeros := arguments.pop("zeros", None):
            arguments[zeros] = designer.formulas.texts["psi"]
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
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "CR2"}
            Standard errors from the observed information, or robust ones, as in statsmodels. They
            flow into the summary, Wald tests, predictions and marginal means. "CR2" is for few
            clusters: it reduces their bias, and tests by t and F.
        cov_kwds : dict, optional
            For "cluster": ``groups``, a column's name or a label for each row, or a list of two
            such; and ``use_correction``, for small samples, which is on by default. For
            "CR2": ``groups`` alone, with one factor.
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
        spec, maximum = self._spec(), self.__choice__().maximum
        check_positive_integer(quadrature, "quadrature")
        if quadrature > 1 and not spec.design.random:
            raise ValueError("quadrature= is for group effects, and this model has none.")
        if quadrature > 1 and reml:
            raise ValueError(
                "REML integrates over the coefficients, which tie all the groups together, so it "
                "cannot use quadrature. Leave out quadrature= or reml=."
            )
        if quadrature > 1 or reml:
            spec, maximum = Specification(spec.designer, spec.family, quadrature, bool(reml)), None
        sandwich = Sandwich.read(spec.designer, cov_type, cov_kwds)
        with progress.showing(progressbar):
            maximum = maximum or estimate(spec.design, spec.family)
        problems = fit_problems(spec, maximum)
        problems += filter(None, [sandwich.caution() if sandwich else None])
        warn(*problems)
        return CMPResults(self, spec.family, spec.designer, maximum, problems, sandwich)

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

    def prior_summary(self) -> pd.DataFrame:
        """Write out the prior of each parameter, in the units of your own columns.

        Returns
        -------
        pandas.DataFrame
            The ``prior`` and its ``source``, "default" or "given", for each of ``fit().params``
            and for any sd or correlation of group effects. The default priors of one formula's
            coefficients are correlated, and each line is the margin of one. Where it follows a
            coefficient whose prior you gave, or the ``nu`` of CMP, the line says how.

        Examples
        --------
        >>> from pymc_cmp import CMPRegression, datasets
        >>> CMPRegression("total ~ conc", datasets.load("nitrofen")).prior_summary()
                                        prior   source
        Intercept  Normal(mu=3.13, sigma=3.08)  default
        conc        Normal(mu=0, sigma=0.0114)  default
        phi              Normal(mu=0, sigma=2)  default
        """
        return bayes.prior_table(self._posterior())

    def find_map(self) -> pd.Series:
        """Find the mode of the posterior: that of the density of the PyMC model.

        Returns
        -------
        pandas.Series
            Indexed like ``fit().params``, and equal to it under ``priors="flat"``. Any group
            effects are integrated out, by Laplace's approximation.

        Warns
        -----
        pymc_cmp.problems.FitWarning
            If the search did not arrive at a maximum, or CMPmu's mu is not close to the mean.
        """
        return bayes.find_map(self._posterior())

    def to_pymc(self) -> pm.Model:
        """Build the PyMC model, to sample or extend by hand.

        Returns
        -------
        pymc.Model
            A new one on every call. It holds ``beta`` over the dimension ``term``; ``phi``, a
            scalar or over ``dispersion_term`` (``log_alpha`` for the negative binomial); any
            ``psi``, on the logit scale, a scalar or over ``zero_term``; and the response, under
            its own name, over ``obs``. Group effects add ``sd`` over ``group_term``, any ``corr``
            over ``group_pair``, and for ``(1 | g)`` ``effect_g`` over ``level_g`` and ``term_g``.
            Samplers start at the mode, in coordinates where the posterior is nearly round.

        Raises
        ------
        ValueError
            If flat priors leave the posterior without a mode.
        """
        return bayes.to_pymc(self._posterior())

    def sample(self, draws: int = 1000, *, log_likelihood: bool = True, **kwargs: Any) -> Any:
        """Sample the posterior of `to_pymc`'s model with NUTS.

        Parameters
        ----------
        draws : int
            For each chain.
        log_likelihood : bool
            Whether to add the group that ``az.loo`` needs.
        **kwargs
            Passed to ``pm.sample``: ``chains``, ``random_seed``, ``nuts_sampler`` and so on. With
            group effects there are at least four chains, unless you give ``chains``.

        Returns
        -------
        InferenceData (PyMC 5) or DataTree (PyMC 6)
            The posterior's ``attrs`` hold the ``family``, any ``family_choice`` by the default,
            and the ``rows_dropped`` for missing values.

        Warns
        -----
        pymc_cmp.problems.FitWarning
            If the posterior leans on the edge of CMPmu or its mu is not close to the mean, if the
            edge or a boundary explains divergences, if a flat prior leaves it improper, or if rows
            were dropped for missing values.
        """
        if not kwargs.get("return_inferencedata", True) or kwargs.get("var_names") is not None:
            raise ValueError(
                "sample() returns every variable, labelled. For var_names or "
                "return_inferencedata=False, call pm.sample(model=reg.to_pymc(), ...)."
            )
        if self._designer.training.random:
            # With two chains, chance alone takes some of a hundred effects past an R-hat of 1.01.
            kwargs.setdefault("chains", max(4, kwargs.get("cores") or 0))
        # The kernel works in double precision whatever floatX is, and nutpie takes nothing else.
        with pytensor.config.change_flags(floatX="float64"):
            idata = pm.sample(draws, model=self.to_pymc(), **kwargs)
        idata.posterior.attrs.update(attributes(self.__choice__()))
        if idata.posterior.sizes.get("draw"):  # It has none if it was interrupted during warm-up.
            posterior = Draws(self._spec(), idata)
            if log_likelihood:
                posterior.add_log_likelihood(idata)
            warn(posterior_problem(posterior, idata))
        return idata

    def posterior_predict(
        self,
        idata: Any,
        new_data: Any = None,
        which: str = "count",
        *,
        groups: GroupView = "fitted",
        offset: Any = None,
        exposure: Any = None,
        random_seed: Any = None,
        extend_inferencedata: bool = False,
    ) -> xr.DataArray:
        """Predict each row under each draw. Nothing is compiled.

        Parameters
        ----------
        idata : InferenceData, DataTree or Dataset
            What `sample` returned, or one group of draws such as ``idata.prior``.
        new_data : DataFrame, optional
            Rows with the model's covariates; one with a missing value gets NaN. By default, the
            rows that were fitted.
        which : {"count", "mean", "var", "mu", "phi", "log_alpha", "psi"}
            A random count, the exact mean or variance, or a parameter.
        groups : {"fitted", "typical", "new"}
            With group effects: each level's own, effects of 0, or those of levels yet unseen.
            For "new", counts get fresh effects in each draw, which the rows of a level share, and
            the mean and variance are averaged over the effects.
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
        posterior = Draws(self.__specification__(idata), idata)
        if extend_inferencedata and not (hasattr(idata, "posterior") and which == "count"):
            raise ValueError("extend_inferencedata needs the whole idata, and which='count'.")
        design = posterior.spec.rows(new_data, groups, offset=offset, exposure=exposure)
        result = posterior.predict(design, which, random_seed)
        if extend_inferencedata:
            group = "posterior_predictive" if new_data is None else "predictions"
            _compat.set_group(idata, group, result)
            if new_data is None and posterior.design.is_weighted:
                warn(
                    FitWarning(
                        "ArviZ takes each row as one observation, whatever its weight. For its "
                        "predictive checks and LOO tools, pass it reg.expand_weights(idata)."
                    )
                )
        return result

    def expand_weights(self, idata: Any, *, random_seed: Any = None) -> Any:
        """Copy a posterior, with each row repeated by its weight, as ArviZ's checks need.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What `sample` returned.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        InferenceData or DataTree
            Its ``observed_data``, ``log_likelihood`` and a new ``posterior_predictive`` share one
            dimension: ``observation`` or, if there are no weights, ``obs``.
        """
        if not hasattr(idata, "posterior"):
            raise TypeError("expand_weights needs the whole of what sample() returned.")
        return Draws(self.__specification__(idata), idata).expanded(idata, random_seed)

    def marginal_means(
        self,
        idata: Any,
        factor: Any,
        by: Any = None,
        at: Any = None,
        *,
        groups: GroupView = "typical",
    ) -> MarginalMeans:
        """Give the posterior of the mean count at each level of a factor.

        Parameters
        ----------
        idata : InferenceData, DataTree or Dataset
            What `sample` returned.
        factor, by, at, groups
            As in `pymc_cmp.regression.CMPResults.marginal_means`.

        Returns
        -------
        MarginalMeans
        """
        return MarginalMeans(Draws(self.__specification__(idata), idata), factor, by, at, groups)

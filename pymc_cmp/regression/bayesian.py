"""The methods of a regression that make a posterior, or read one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cmp import _compat
from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import check_positive_integer, listing, muted, warn
from pymc_cmp._threads import pytensor_turn
from pymc_cmp._typing import Data, InferenceResult, Seed
from pymc_cmp.problems import ApproximationWarning
from pymc_cmp.regression import bayes
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.model.added import AddArgument
from pymc_cmp.regression.bayes.priors.assignment import PriorsArgument
from pymc_cmp.regression.checks import offsets, simulation
from pymc_cmp.regression.checks.fit_warnings import fixed_and_random, posterior_problem
from pymc_cmp.regression.checks.smooths import smooth_problems
from pymc_cmp.regression.checks.weights import weights_of_a_survey
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.estimates.origin import Origin, note_pymc_model
from pymc_cmp.regression.estimates.posterior import Placement
from pymc_cmp.regression.inference.margins import MarginalMeans, MarginalSlopes
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.specification import misplaced_offset
from pymc_cmp.regression.optimize.choice import Choice
from pymc_cmp.regression.reports import Summary
from pymc_cmp.regression.results import Posterior
from pymc_cmp.regression.results.facts import attributes, rows_dropped
from pymc_cmp.regression.terms import GroupView

_RowValues: TypeAlias = str | ArrayLike | None
"""A column's name, or a value for each row."""

_Columns: TypeAlias = str | Sequence[str]
"""The name of a column, or those of several."""

# A posterior's warnings are judged on about this many of its draws.
_DRAWS_FOR_WARNINGS = 400


def _prior_groups(posterior: bayes.BayesianModel, draws: int, seed: Seed) -> dict[str, xr.Dataset]:
    """Return the groups ``prior`` and ``prior_predictive``, from a random stream of their own."""
    # pm.sample takes a seed for each chain too, which NumPy reads as one long seed.
    rng = np.random.default_rng([int(np.random.default_rng(seed).integers(2**63)), 1])
    prior = bayes.sample_prior(posterior, draws, rng)
    drawn = Draws(posterior.spec, prior)
    remedy = "Take fewer draws, or leave out prior=True"
    drawn.require_room("the prior predictive counts", remedy, posterior.design.table.size)
    with muted(ApproximationWarning):  # That is said of the posterior, if it is so there.
        counts = drawn.predict(posterior.design, "count", rng, caps_means=True)
    return {"prior": prior, "prior_predictive": counts.to_dataset()}


def _thinned(idata: InferenceResult) -> xr.Dataset:
    """Return enough of a posterior's draws for its warnings, which need no copy of them all."""
    drawn = _compat.groups(idata)["posterior"]
    stride = 1 + drawn.sizes["chain"] * drawn.sizes["draw"] // _DRAWS_FOR_WARNINGS
    return drawn.isel(draw=slice(None, None, stride))


@methods_on_one_thread
class BayesianMethods(ABC):
    """The part of ``CMPRegression`` that has priors."""

    priors: PriorsArgument
    # For each prefix that its variables have had in a PyMC model: the prefix of its dimensions
    # there, and the predictors to which the user added a term.
    _placements: Mapping[str, tuple[str, list[str]]] = {}

    @abstractmethod
    def __choice__(self) -> Choice:
        """Return the model's family, with the reason if it was chosen by default."""

    @abstractmethod
    def _spec_for_draws(self, family: str | None) -> Specification:
        """Return the model under the family that some draws name, if they name one."""

    @abstractmethod
    def _spec(self) -> Specification:
        """Return the model under its own family."""

    @pytensor_turn
    def _with_priors(self) -> bayes.BayesianModel:
        """Join the likelihood to the priors, and warn of anything doubtful in the design."""
        spec = self._spec()
        spec.design.require_likelihood("A posterior", "Use fit(), or its bootstrap().")
        warn(weights_of_a_survey(spec.design))
        warn(offsets.unlogged(spec) or misplaced_offset(spec), fixed_and_random(spec.design))
        warn(*smooth_problems(spec), rows_dropped(spec))
        return bayes.BayesianModel(spec, self.priors)

    def _placement(self, variables: Container[str], dimensions: Iterable[Hashable]) -> Placement:
        """Find the regression among the names of a PyMC model, or of draws from one."""
        first = names.first_variable(self.__choice__().spec.design)
        present = [
            Placement(prefix, dimensions_prefix, added)
            for prefix, (dimensions_prefix, added) in self._placements.items()
            if prefix + first in variables
        ]
        if len(present) > 1:
            prefixes = listing(placement.variables for placement in present)
            raise ValueError(
                f"This regression has had the prefixes {prefixes}, all of which are here. "
                "Give each a regression of its own: reg.update() makes a copy."
            )
        if present:
            return present[0]

        # A regression with the prefix "a_" has a dimension "a_term". So do priors' own variables.
        stems = [str(dim).removesuffix("term") for dim in dimensions if str(dim).endswith("_term")]
        others = [
            stem for stem in stems if stem + first in variables and stem not in ("other_", "prior_")
        ]
        if others:
            raise ValueError(
                f"There are regressions here with the prefixes {listing(others)}, and this one has "
                "not been added to a model. Use the object whose to_pymc was called, or call "
                "to_pymc(pm.Model(), name=...) as before."
            )
        return Placement()

    def __draws__(self, idata: InferenceResult) -> Draws:
        """Give the package's other modules their view of some draws, once they are checked."""
        group = getattr(idata, "posterior", idata)
        is_from_sample = "family" in getattr(group, "attrs", ())
        if is_from_sample:
            placement = Placement()
        else:
            placement = self._placement(getattr(group, "data_vars", ()), getattr(group, "dims", ()))
        origin = Origin(idata, placement, self.__choice__().spec.design)
        return origin.read(self._spec_for_draws(origin.family))

    @pytensor_turn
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
        return bayes.prior_table(self._with_priors())

    @pytensor_turn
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
        return bayes.find_map(self._with_priors())

    @pytensor_turn
    def to_pymc(
        self,
        model: pm.Model | None = None,
        *,
        add: AddArgument = None,
        name: str | None = None,
    ) -> pm.Model:
        """Build the regression in PyMC, by itself or as part of a model of your own.

        Parameters
        ----------
        model : pymc.Model, optional
            The model to add it to. By default a new one.
        add : dict, optional
            A tensor to add to any of the predictors ``"mu"``, ``"phi"`` and ``"psi"``, on its log
            or logit scale: one number, or one for each fitted row. A posterior stores it as
            ``added_mu`` and so on.
        name : str, optional
            Goes, with an underscore, before the name of each variable and dimension.

        Returns
        -------
        pymc.Model
            It holds ``beta`` over the dimension ``term``; ``phi``, a scalar or over
            ``dispersion_term`` (``log_alpha`` for the negative binomial); any ``psi``, on the logit
            scale, a scalar or over ``zero_term``; and the response, under its own name, over
            ``obs``. Group effects add ``sd`` over ``group_term``, any ``corr`` over
            ``group_pair``, and for ``(1 | g)`` ``effect_g`` over ``level_g`` and ``term_g``. The
            predictors are ``model["eta_mu"]`` and so on, and the rows are ``pm.Data``, for
            `set_data`. Samplers start at the mode, in coordinates where the posterior is nearly
            round.

        Raises
        ------
        ValueError
            If flat priors leave the posterior without a mode, or the model has one of the names.

        Examples
        --------
        >>> import pymc as pm
        >>> from pymc_cmp import CMPRegression, datasets
        >>> data = datasets.load("nitrofen")
        >>> with pm.Model() as model:
        ...     toxicity = -((data["conc"].to_numpy() / pm.LogNormal("dose", 5, 1)) ** 2)
        ...     _ = CMPRegression("total ~ 1", data).to_pymc(model, add={"mu": toxicity})
        >>> [variable.name for variable in model.free_RVs]
        ['dose', 'phi', 'beta']
        """
        if not isinstance(model, pm.Model | None) or not isinstance(name, str | None):
            raise TypeError(
                "Call to_pymc(model, add={'mu': tensor}, name='text'); all are optional."
            )
        posterior = self._with_priors()
        prefix = f"{name}_" if name else ""
        builder = bayes.Builder(posterior, model, prefix)
        builder.build(add)

        # A model that has a name of its own puts that too before each variable's.
        variables_prefix = builder.model.name_for(f"{prefix}x").removesuffix("x")
        # `_placement` finds a lone regression by default, unless an older entry would mislead it.
        is_alone = model is None and not prefix and not builder.added
        if not is_alone or variables_prefix in self._placements:
            self._placements = {**self._placements, variables_prefix: (prefix, builder.added)}
        note_pymc_model(posterior.spec)
        return builder.model

    @pytensor_turn
    def set_data(
        self,
        new_data: Data,
        model: pm.Model | None = None,
        *,
        groups: GroupView = "fitted",
        offset: _RowValues = None,
        exposure: _RowValues = None,
    ) -> None:
        """Put other rows in a model from `to_pymc`, as ``pm.set_data`` does.

        The priors and the sampler's coordinates stay those of the fitted rows.

        Parameters
        ----------
        new_data : DataFrame
            It needs the response only if the model is to score it. A row with a missing covariate
            is left out.
        model : pymc.Model, optional
            By default, that of the ``with`` block.
        groups : {"fitted", "typical"}
            Whether rows have their own levels' effects, or effects of 0.
        offset, exposure : str or array_like, optional
            As in `posterior_predict`.
        """
        model = pm.modelcontext(model)
        spec = self._spec()
        if groups == "new" and spec.design.by_level:
            raise ValueError(
                "A PyMC model has effects only for the fitted levels. Pass groups='typical', or "
                "use posterior_predict(idata, new, groups='new')."
            )
        design = spec.rows(new_data, groups, offset=offset, exposure=exposure)
        counted = None
        if spec.designer.has_counts(new_data):
            counted = spec.designer.observed(new_data, groups, offset=offset, exposure=exposure)
            counted = counted.keeping(spec.family.labels)
        prefix = self._placement(model.named_vars, model.coords).dimensions
        bayes.set_data(spec, design, counted, model, prefix)

    def sample(
        self,
        draws: int = 1000,
        *,
        method: Literal["nuts", "laplace"] = "nuts",
        prior: bool = False,
        log_likelihood: bool = True,
        **kwargs: Any,
    ) -> InferenceResult:
        """Draw from the posterior of `to_pymc`'s model. Pass the result to `posterior`.

        Parameters
        ----------
        draws : int
            For each chain.
        method : {"nuts", "laplace"}
            NUTS is exact. Nested Laplace approximations give independent draws of the same
            variables, far sooner for a large model, with an estimate of their own error.
        prior : bool
            Whether to add the groups ``prior`` and ``prior_predictive``, each with one chain of
            ``draws``. A prior mean above 1e9 is taken as 1e9, so that a count can be drawn.
        log_likelihood : bool
            Whether to add the group that ``az.loo`` needs.
        **kwargs
            For NUTS, those of ``pm.sample``: ``chains``, ``random_seed``, ``nuts_sampler`` and so
            on, but not ``step``. With group effects there are at least four chains, unless you give
            ``chains``. For "laplace", ``chains``, by default four, ``random_seed`` and
            ``progressbar``; it accepts ``cores``, and uses one.

        Returns
        -------
        InferenceData (PyMC 5) or DataTree (PyMC 6)
            Its ``log_prior`` group, for ArviZ's sensitivity checks, leaves out any group effects.
            The posterior's ``attrs`` hold the ``family``, any ``family_choice`` by the default,
            the ``rows_dropped`` for missing values, a record of the ``design``, and any
            ``approximation`` with its ``approximation_error``. After an interruption of NUTS it has
            the draws that were finished, with a warning.

        Raises
        ------
        RuntimeError
            If it was interrupted before any chain had finished its warm-up.
        ValueError
            If "laplace" cannot take the model.

        Warns
        -----
        pymc_cmp.problems.FitWarning
            If the posterior leans on the edge of CMPmu or its mu is not close to the mean, if the
            edge or a boundary explains divergences, if a flat prior leaves it improper, if rows
            were dropped for missing values, or if an approximation is in doubt.
        """
        sampler = bayes.sampler(method, draws, kwargs)
        posterior = self._with_priors()
        # These come first, so that an error in them costs no draws.
        prior_groups = _prior_groups(posterior, draws, kwargs.get("random_seed")) if prior else {}
        if method == "nuts":
            bayes.mention_laplace_if_slow(posterior, draws, kwargs)
        idata = sampler(posterior)
        idata.posterior.attrs.update(attributes(self.__choice__()))
        for name, group in prior_groups.items():
            _compat.set_group(idata, name, group)
        if log_likelihood:
            Draws(posterior.spec, idata).add_log_likelihood(idata)
        warn(posterior_problem(Draws(posterior.spec, _thinned(idata)), idata))
        return idata

    def posterior(self, idata: InferenceResult) -> Posterior:
        """Join some draws to this model, in an object that answers what a fit does.

        Parameters
        ----------
        idata : InferenceData, DataTree or Dataset
            What `sample` returned, or ``pm.sample`` for a model from `to_pymc`; or one group of
            draws, such as ``idata.prior``.

        Returns
        -------
        Posterior

        Raises
        ------
        ValueError
            If the draws are of another model.

        Examples
        --------
        >>> from pymc_cmp import CMPRegression, datasets
        >>> reg = CMPRegression("total ~ conc", datasets.load("nitrofen"))
        >>> post = reg.posterior(reg.sample(method="laplace", random_seed=1))
        >>> post.params.index.tolist()
        ['Intercept', 'conc', 'phi']
        """
        return Posterior(self, idata)

    def prior_predict(
        self,
        new_data: Data | None = None,
        which: str = "count",
        *,
        draws: int = 1000,
        groups: GroupView = "fitted",
        offset: _RowValues = None,
        exposure: _RowValues = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Predict each row under draws from the priors.

        The other arguments, and the result, are those of :meth:`.Posterior.posterior_predict`.

        Parameters
        ----------
        draws : int
        """
        check_positive_integer(draws, "draws")
        posterior = self._with_priors()
        rng = np.random.default_rng(random_seed)
        design = posterior.spec.rows(new_data, groups, "average", offset=offset, exposure=exposure)
        drawn = Draws(posterior.spec, bayes.sample_prior(posterior, draws, rng))
        return drawn.predict(design, which, rng)

    # Each of these asks one question of `posterior`, which checks the draws again at every call.

    def summary(self, idata: InferenceResult, alpha: float = 0.05) -> Summary:
        """Report a posterior: see :meth:`.Posterior.summary`."""
        return self.posterior(idata).summary(alpha)

    def check(
        self,
        idata: InferenceResult,
        simulations: int = 399,
        *,
        alpha: float = 0.05,
        time: str | None = None,
        place: Sequence[str] | None = None,
        groups: str | None = None,
        random_seed: Seed = 0,
    ) -> simulation.Checks:
        """Make posterior predictive checks: see :meth:`.Posterior.check`."""
        return self.posterior(idata).check(
            simulations, alpha=alpha, time=time, place=place, groups=groups, random_seed=random_seed
        )

    def compute_log_likelihood(
        self,
        idata: InferenceResult,
        by: str | None = None,
        data: Data | None = None,
        *,
        offset: _RowValues = None,
        exposure: _RowValues = None,
    ) -> InferenceResult:
        """Score each row or each group: see :meth:`.Posterior.compute_log_likelihood`."""
        return self.posterior(idata).compute_log_likelihood(
            by, data, offset=offset, exposure=exposure
        )

    def posterior_predict(
        self,
        idata: InferenceResult,
        new_data: Data | None = None,
        which: str = "count",
        *,
        groups: GroupView = "fitted",
        unseen: str = "raise",
        offset: _RowValues = None,
        exposure: _RowValues = None,
        random_seed: Seed = None,
        extend_inferencedata: bool = False,
    ) -> xr.DataArray:
        """Predict each row under each draw: see :meth:`.Posterior.posterior_predict`."""
        return self.posterior(idata).posterior_predict(
            new_data,
            which,
            groups=groups,
            unseen=unseen,
            offset=offset,
            exposure=exposure,
            random_seed=random_seed,
            extend_inferencedata=extend_inferencedata,
        )

    def expand_weights(
        self, idata: InferenceResult, *, random_seed: Seed = None
    ) -> InferenceResult:
        """Repeat each row by its weight: see :meth:`.Posterior.expand_weights`."""
        return self.posterior(idata).expand_weights(random_seed=random_seed)

    def marginal_means(
        self,
        idata: InferenceResult,
        factor: _Columns,
        by: _Columns | None = None,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        groups: GroupView | None = None,
        over: Literal["grid", "data"] | Data = "grid",
        which: str = "mean",
        total: bool = False,
        y_values: ArrayLike | None = None,
    ) -> MarginalMeans:
        """Give the posterior of a fit's :meth:`~.CMPResults.marginal_means`."""
        return self.posterior(idata).marginal_means(
            factor, by, at, groups=groups, over=over, which=which, total=total, y_values=y_values
        )

    def marginal_slopes(
        self,
        idata: InferenceResult,
        covariate: str,
        by: _Columns | None = None,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        groups: GroupView | None = None,
        over: Literal["grid", "data"] | Data = "grid",
        which: str = "mean",
        scale: str = "log",
    ) -> MarginalSlopes:
        """Give the posterior of a fit's :meth:`~.CMPResults.marginal_slopes`."""
        return self.posterior(idata).marginal_slopes(
            covariate, by, at, groups=groups, over=over, which=which, scale=scale
        )

    def derive(
        self, idata: InferenceResult, function: Callable[..., ArrayLike], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give the posterior of a function of the coefficients: see :meth:`.CMPResults.derive`."""
        return self.posterior(idata).derive(function, alpha)

    def group_coefficients(
        self, idata: InferenceResult, group: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give the posterior of a fit's :meth:`~.CMPResults.group_coefficients`."""
        return self.posterior(idata).group_coefficients(group, alpha)

    def r2(self, idata: InferenceResult, alpha: float | None = None) -> pd.Series | pd.DataFrame:
        """Give the posterior of a fit's :meth:`~.CMPResults.r2`, from at most 1,000 draws."""
        return self.posterior(idata).r2(alpha)

    def icc(self, idata: InferenceResult, alpha: float | None = None) -> pd.Series | pd.DataFrame:
        """Give the posterior of a fit's :meth:`~.CMPResults.icc`, from at most 1,000 draws."""
        return self.posterior(idata).icc(alpha)

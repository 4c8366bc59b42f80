"""Sample a posterior by NUTS.

Most models are sampled as one vector z, whose draws are then turned into the named variables. A run
that diverges is made once more, from the centre of its draws and with shorter steps. A model whose
variables must be known by name while it runs is built in PyMC instead.
"""

import logging
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cmp import _compat, _unfinished
from pymc_cmp._messages import counted, warn
from pymc_cmp._typing import InferenceResult
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.coordinates import coordinates_at
from pymc_cmp.regression.bayes.mode import centre_of_draws, find_centre
from pymc_cmp.regression.bayes.model import Builder
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.bayes.samplers import by_nutpie, groups
from pymc_cmp.regression.bayes.samplers.by_nutpie import in_pytensor
from pymc_cmp.regression.bayes.samplers.target import VECTOR, Target

Options: TypeAlias = dict[str, Any]
"""The keywords for ``pm.sample``."""

# The options that speak of a model's variables, and so need them by name.
_BY_NAME = {"initvals", "start", "callback", "trace", "idata_kwargs"}
# The options that settle the length of a step.
_ON_STEPS = {"target_accept", "nuts", "nuts_sampler_kwargs"}
# A run is made again if at least this share of its draws diverged,
_MOST_DIVERGENT = 0.005
# but not if this share or more did, as such draws say nothing of the centre.
_HOPELESS = 0.5
# It also needs this many draws a chain for each parameter, from which to find their covariance.
_FEWEST_DRAWS = 5
# The second run's target_accept.
_CAREFUL = 0.99
# R-hat is judged on no fewer draws a chain than this.
_FEWEST_TO_JUDGE = 100

MOST_R_HAT = 1.01
"""Chains that have mixed have an R-hat below this (Vehtari et al. 2021)."""


class Interrupted(RuntimeError):
    """A run that has no draws to give."""

    def __str__(self) -> str:
        return (
            "Sampling was interrupted before any chain had finished its warm-up, so has no draws."
        )


class _Run(NamedTuple):
    """The draws of z, and the target that says what they mean."""

    target: Target
    idata: InferenceResult


def check_options(options: Options) -> None:
    """Raise for those keywords of ``pm.sample`` that `sample` cannot pass on."""
    if not options.get("return_inferencedata", True) or options.get("var_names") is not None:
        raise ValueError(
            "sample() returns every variable, labelled. For var_names or "
            "return_inferencedata=False, call pm.sample(model=reg.to_pymc(), ...)."
        )
    if options.get("step"):
        raise ValueError(
            "A step belongs to the PyMC model that it was built in, and sample() builds its "
            "own. Write `with reg.to_pymc(): idata = pm.sample(step=pm.Metropolis())`."
        )


def sample(posterior: BayesianModel, draws: int, options: Options) -> InferenceResult:
    """Return the result of ``pm.sample``, with a ``log_prior`` group and a record of the design."""
    if posterior.design.random:
        # With two chains, chance alone takes some of a hundred effects past an R-hat of 1.01.
        options = {"chains": max(4, options.get("cores") or 0)} | options
    if posterior.has_function_priors or any(options.get(key) is not None for key in _BY_NAME):
        with in_pytensor():
            builder = Builder(posterior)
            idata = _by_pymc(builder.build(rows_as_data=False), draws, options)
        users_variables = builder.users_variables
    else:
        idata = _sample_as_vector(posterior, draws, options)
        users_variables = []

    if _was_interrupted(idata, draws, options):
        sizes = idata.posterior.sizes
        # It is no FitWarning, as cross_validate keeps those of its folds quiet.
        warn(
            f"Sampling was interrupted. The result has the draws that were finished: "
            f"{counted(sizes['chain'], 'chain')} of {sizes['draw']:,}."
        )
    by_nutpie.add_pymcs_statistics(idata)
    with in_pytensor():
        groups.add_log_prior(idata, posterior, users_variables)
    groups.add_record(idata, posterior)
    return idata


def _sample_as_vector(posterior: BayesianModel, draws: int, options: Options) -> InferenceResult:
    with in_pytensor():
        target = Target(coordinates_at(posterior, find_centre(posterior)))
    run = _Run(target, _run(target, draws, options))
    if _deserves_another(run, draws, options):
        run = _run_again(run, draws, options)

    for name in ("posterior", "warmup_posterior"):
        group = getattr(run.idata, name, None)
        if group is not None and VECTOR in group:
            z = group[VECTOR]
            *draw_dims, element_dim = z.dims
            del group[VECTOR], group[element_dim]
            points = run.target.points(z.to_numpy())
            for variable, values in groups.named(posterior, points, draw_dims).items():
                group[variable] = values
    groups.add_observed_data(run.idata, posterior)
    if by_nutpie.can_run(options):  # pm.sample does this for itself.
        _log_poor_mixing(run.idata, posterior)
    return run.idata


def _log_poor_mixing(idata: InferenceResult, posterior: BayesianModel) -> None:
    """Log one line if draws diverged, or if the parameters' chains have not mixed.

    The effects may be so many as to take longer than the sampling, and are left to the summary.
    """
    import arviz as az

    faults = []
    n_divergent = int(np.sum(getattr(idata, "sample_stats", {}).get("diverging", 0)))
    if n_divergent:
        faults.append(f"{counted(n_divergent, 'draw')} diverged")
    drawn = _compat.groups(idata)["posterior"]
    if drawn.sizes["chain"] > 1 and drawn.sizes["draw"] >= _FEWEST_TO_JUDGE:
        parameters = drawn[[names.variable(posterior.design, name) for name in posterior.spans]]
        with np.errstate(all="ignore"):
            r_hats = az.rhat(parameters).data_vars.values()
        worst = max((float(r_hat.max()) for r_hat in r_hats if r_hat.size), default=1.0)
        if worst > MOST_R_HAT:
            faults.append(f"an R-hat is {worst:.3f}")
    if faults:
        logging.getLogger("pymc_cmp").warning(
            "NUTS had trouble: %s. See posterior(idata).summary().", " and ".join(faults)
        )


def _run(target: Target, draws: int, options: Options) -> InferenceResult:
    """Return the finished draws of z."""
    with in_pytensor():
        if not by_nutpie.can_run(options):
            with pm.Model(model=None) as model:
                z = pm.Flat(VECTOR, shape=target.size)
                pm.Potential("posterior", target.log_density(z).value)
            return _by_pymc(model, draws, options)
    return _finished(by_nutpie.run(target, draws, **options), [VECTOR])


def _by_pymc(model: pm.Model, draws: int, options: Options) -> InferenceResult:
    """Call ``pm.sample``. It compiles and samples in one call, so it all runs `in_pytensor`."""
    try:
        idata = pm.sample(draws, model=model, **options)
    except ValueError as error:
        if "Not enough samples" in str(error):
            raise Interrupted from None
        raise
    return _finished(idata, [variable.name for variable in model.free_RVs])


def _finished(idata: InferenceResult, variables: list[str]) -> InferenceResult:
    """Return a sampler's result without the draws that it never made."""
    drawn = getattr(idata, "posterior", xr.Dataset())
    if not drawn.sizes.get("draw"):
        raise Interrupted
    places = _unfinished.finished_places(drawn, variables)
    return idata if places is None else _unfinished.keeping(idata, places)


def _was_interrupted(idata: InferenceResult, draws: int, options: Options) -> bool:
    """Tell whether a run is short. Samplers catch an interruption, and do not say that they did."""
    least_chains = options.get("chains") or max(2, options.get("cores") or 0)
    return idata.posterior.sizes["draw"] < draws or idata.posterior.sizes["chain"] < least_chains


def _deserves_another(run: _Run, draws: int, options: Options) -> bool:
    """Tell whether a whole run diverged, in a way that shorter steps could cure."""
    posterior = run.target.posterior
    if options.keys() & _ON_STEPS or posterior.family.has_edge:
        return False
    if options.get("tune") == 0:  # A target_accept is met only by tuning.
        return False
    if _was_interrupted(run.idata, draws, options):
        return False
    if draws < _FEWEST_DRAWS * (1 + posterior.design.layout.size):
        return False
    share_divergent = run.idata.sample_stats["diverging"].to_numpy().mean()
    return _MOST_DIVERGENT <= share_divergent < _HOPELESS


def _run_again(first: _Run, draws: int, options: Options) -> _Run:
    """Return a more careful run, or the first if that is interrupted before it has draws."""
    logging.getLogger("pymc_cmp").warning(
        "Some draws diverged, so sampling starts again from their centre, with "
        "target_accept=%s. To keep the first run, give a target_accept.",
        _CAREFUL,
    )
    posterior = first.target.posterior
    with suppress(Interrupted, KeyboardInterrupt):
        with in_pytensor():
            points = first.target.points(first.idata.posterior[VECTOR].to_numpy())
            centre = centre_of_draws(posterior, points)
            target = Target(coordinates_at(posterior, centre, has_diverged=True))
        return _Run(target, _run(target, draws, options | {"target_accept": _CAREFUL}))
    warn("The second run was interrupted in its warm-up. The result is the first, which diverged.")
    return first

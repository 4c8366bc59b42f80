"""Run NUTS, and name what it drew."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_cmp import _compat, _unfinished
from pymc_cmp._messages import check_positive_integer, counted, warn
from pymc_cmp._private import nutpie as internals
from pymc_cmp._threads import pytensor_turn
from pymc_cmp.regression.bayes import names, record
from pymc_cmp.regression.bayes.approximation import from_draws
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel
from pymc_cmp.regression.bayes.builder import Builder
from pymc_cmp.regression.bayes.coefficients import evaluate
from pymc_cmp.regression.bayes.joint import Joint
from pymc_cmp.regression.bayes.mode import centre
from pymc_cmp.regression.bayes.normal import expand

_VECTOR = "parameters"
# The arguments of pm.sample that speak of a model's variables, and so need them by name.
_BY_NAME = {"initvals", "start", "callback", "trace", "idata_kwargs"}
# Those that nutpie can be given directly.
_PLAIN = {"tune", "chains", "cores", "random_seed", "progressbar", "target_accept"}
# Those that settle the length of a step.
_ON_STEPS = {"target_accept", "nuts", "nuts_sampler_kwargs"}
# A run in which this share diverged is made again with this target, if it has this many draws a
# chain for each parameter, from which to find their covariance.
_MOST_DIVERGENT, _CAREFUL, _FEWEST = 0.005, 0.99, 5
_TUNE = 400  # nutpie's default.
# Each has a model's graph, its inputs, and its compiled function.
_KEPT: deque[tuple[Any, list[Any], Any]] = deque(maxlen=8)


class Interrupted(RuntimeError):
    """A run that has no draws to give."""

    def __str__(self) -> str:
        return (
            "Sampling was interrupted before any chain had finished its warm-up, so has no draws."
        )


@contextmanager
def _in_pytensor() -> Iterator[None]:
    """Take a turn, in double precision: the kernel works in that, and nutpie takes nothing else."""
    with pytensor_turn, pytensor.config.change_flags(floatX="float64"):
        yield


def sample(source: BayesianModel, draws: int, options: dict[str, Any]) -> Any:
    """Return the result of ``pm.sample``, with a ``log_prior`` group and a record of the design."""
    check_positive_integer(draws, "draws")
    with _in_pytensor():
        around, elimination = centre(source)
    if source.has_made_priors or any(options.get(key) is not None for key in _BY_NAME):
        with _in_pytensor():
            builder = Builder(source, around, elimination)
            idata = _by_pymc(builder.whole(is_open=False), draws, options)
        idata = _finished(idata, [x.name for x in builder.model.free_RVs])
        made = builder.made
    else:
        with _in_pytensor():
            joint = Joint(source, around, elimination)
        idata = _sample_joint(joint, draws, options)
        made = []
    if _was_interrupted(idata, draws, options):
        sizes = idata.posterior.sizes
        # It is no FitWarning, as cross_validate keeps those of its folds quiet.
        warn(
            f"Sampling was interrupted. The result has the draws that were finished: "
            f"{counted(sizes['chain'], 'chain')} of {sizes['draw']:,}."
        )
    with _in_pytensor():
        _compat.set_group(idata, "log_prior", _log_prior(source, idata.posterior, made))
    idata.posterior.attrs[record.ATTRIBUTE] = record.Record.of(source.spec).as_text()
    return idata


def _by_pymc(model: pm.Model, draws: int, options: dict[str, Any]) -> Any:
    """Call ``pm.sample``. It compiles and samples in one call, so it needs a turn throughout."""
    try:
        return pm.sample(draws, model=model, **options)
    except ValueError as error:
        if "Not enough samples" in str(error):
            raise Interrupted from None
        raise


def _finished(idata: Any, variables: list[str]) -> Any:
    """Return a sampler's result without the draws that it never made."""
    posterior = getattr(idata, "posterior", xr.Dataset())
    if not posterior.sizes.get("draw"):
        raise Interrupted
    places = _unfinished.finished_places(posterior, variables)
    return idata if places is None else _unfinished.keeping(idata, places)


def _was_interrupted(idata: Any, draws: int, options: dict[str, Any]) -> bool:
    """Tell whether a run is short. Samplers catch an interruption, and do not say that they did."""
    least_chains = options.get("chains") or max(2, options.get("cores") or 0)
    return idata.posterior.sizes["draw"] < draws or idata.posterior.sizes["chain"] < least_chains


def _run(joint: Joint, draws: int, options: dict[str, Any]) -> Any:
    with _in_pytensor():
        if not (options.keys() <= _PLAIN and internals.is_default()):
            with pm.Model(model=None) as model:
                pm.Potential("posterior", joint.log_posterior(pm.Flat(_VECTOR, shape=joint.size)))
            return _finished(_by_pymc(model, draws, options), [_VECTOR])
    return _finished(_by_nutpie(joint, draws, **options), [_VECTOR])


def _deserves_another(joint: Joint, idata: Any, draws: int, options: dict[str, Any]) -> bool:
    """Tell whether a whole run diverged, in a way that shorter steps could cure."""
    if options.keys() & _ON_STEPS or joint.source.family.has_edge:
        return False
    if _was_interrupted(idata, draws, options) or draws < _FEWEST * (1 + len(joint.start)):
        return False
    if options.get("tune") == 0:  # A target is met only by tuning.
        return False
    diverged = idata.sample_stats["diverging"].to_numpy()
    return _MOST_DIVERGENT <= diverged.mean() < 0.5


def _run_again(joint: Joint, idata: Any, draws: int, options: dict[str, Any]) -> tuple[Joint, Any]:
    """Return the coordinates and the draws of a more careful run, or else those of the first."""
    logging.getLogger("pymc_cmp").warning(
        "Some draws diverged, so sampling starts again from their centre, with "
        "target_accept=%s. To keep the first run, give a target_accept.",
        _CAREFUL,
    )
    source = joint.source
    with suppress(Interrupted, KeyboardInterrupt):
        with _in_pytensor():
            around, estimates = from_draws(source, *joint.at(idata.posterior[_VECTOR].to_numpy()))
            centred = Joint(source, around, expand(source.design, source.family, estimates))
        return centred, _run(centred, draws, options | {"target_accept": _CAREFUL})
    warn("The second run was interrupted in its warm-up. The result is the first, which diverged.")
    return joint, idata


def _sample_joint(joint: Joint, draws: int, options: dict[str, Any]) -> Any:
    idata = _run(joint, draws, options)
    if _deserves_another(joint, idata, draws, options):
        joint, idata = _run_again(joint, idata, draws, options)
    design = joint.source.design
    for group in (getattr(idata, name, {}) for name in ("posterior", "warmup_posterior")):
        if _VECTOR in group:
            *dims, last = group[_VECTOR].dims
            values, effects = joint.at(group[_VECTOR].to_numpy())
            del group[_VECTOR], group[last]
            named = [
                (names.variable(design, k), names.coords(design, k), x) for k, x in values.items()
            ]
            named += [(*names.effects(design)[key], x) for key, x in effects.items()]
            for name, coords, x in named:
                group[name] = xr.DataArray(x if coords else x[..., 0], coords, [*dims, *coords])
    counts, rows = design.response.astype(np.int64), {"obs": names.row_labels(design)}
    observed = xr.DataArray(counts, rows, "obs", names.response_variable(design))
    _compat.set_group(idata, "observed_data", observed)
    return idata


def _compiled(joint: Joint) -> Any:
    """Return nutpie's model, from the last few functions compiled if one has the same graph."""
    density = joint.log_posterior(vector := pt.dvector())
    inputs = [vector, *(x.type() for x in joint.shared)]
    graph = clone_replace(density, dict(zip(joint.shared, inputs[1:], strict=True)))
    kept = (x for other, others, x in _KEPT if equal_computations([graph], [other], inputs, others))
    if (function := next(kept, None)) is None:
        stable = rewrite_graph(clone_replace(graph), include=["canonicalize", "stabilize"])
        function = pm.compile(inputs, [stable, pt.grad(stable, vector)], mode="NUMBA")
        _KEPT.append((graph, inputs, function := internals.log_density(function)))

    def start(seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(-1, 1, joint.size)

    arrays = [x.get_value(borrow=True) for x in joint.shared]
    return internals.model(function, _VECTOR, joint.size, start, arrays)


def _by_nutpie(
    joint: Joint,
    draws: int,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
    target_accept: float | None = None,
) -> Any:
    """Sample as ``pm.sample`` would."""
    import joblib
    import nutpie

    cores = min(4, joblib.cpu_count()) if cores is None else cores
    chains = max(2, cores) if chains is None else chains
    for name, value in {"chains": chains, "cores": cores}.items():
        check_positive_integer(value, name)
    check_positive_integer(tune := _TUNE if tune is None else tune, "tune", least=0)
    if not 0 < (target_accept := 0.8 if target_accept is None else target_accept) < 1:
        raise ValueError(f"target_accept must be between 0 and 1, not {target_accept}.")
    seed = int(np.random.default_rng(random_seed).spawn(1)[0].integers(2**30))
    with _in_pytensor():
        compiled = _compiled(joint)
    start = perf_counter()
    idata = nutpie.sample(
        compiled,
        draws=draws,
        tune=max(tune, 1),
        chains=chains,
        cores=min(cores, chains),
        seed=seed,
        save_warmup=False,
        progress_bar=bool(progressbar),
        target_accept=target_accept,
    )
    idata.posterior.attrs.update(sampling_time=perf_counter() - start, tuning_steps=tune)
    return idata


def _log_prior(source: BayesianModel, posterior: Any, made: list[Any]) -> xr.Dataset:
    """Return that of each variable but the effects, whose density is rather part of the likelihood.

    Of the variables that the user's functions made, it has those whose parameters are fixed.
    """
    design, dims = source.design, ("chain", "draw")
    titles = {name: names.variable(design, name) for name in source.spans}
    shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
    values = {name: posterior[x].to_numpy().reshape(shape) for name, x in titles.items()}
    found = {titles[name]: x for name, x in source.log_defaults(values).items()}
    others = [(titles[name], prior.dist, x) for name, prior, x in source.given_values(values)]
    for variable in made:
        if {*ancestors(variable.owner.inputs)}.isdisjoint(made):
            others.append((variable.name, variable, posterior[variable.name].to_numpy()))
    for name, dist, x in others:
        found[name] = found.get(name, 0) + evaluate(pm.logp(dist, x)).reshape(shape).sum(axis=-1)
    return xr.Dataset({k: (dims, x) for k, x in found.items()}, {k: posterior[k] for k in dims})


@pytensor_turn
def sample_prior(source: BayesianModel, draws: int, seed: Any) -> xr.Dataset:
    """Return draws of the parameters and the effects from their priors."""
    for name, block in source.blocks.items():
        if any(isinstance(x.dist.owner.op, pm.Flat | pm.HalfFlat) for x in block.given):
            raise ValueError(
                f"A prior of {names.variable(source.design, name)!r} is flat, so there is nothing "
                "to draw from. Leave it the default, or give a proper one."
            )
    model = Builder(source, *centre(source)).priors()
    variables = model.free_RVs + model.deterministics
    with pytensor.config.change_flags(floatX="float64"):
        found = pm.draw(variables, max(draws, 2), seed, mode="FAST_COMPILE")
    dims = [("chain", "draw", *model.named_vars_to_dims.get(x.name, ())) for x in variables]
    own = zip(variables, dims, found, strict=True)
    coords = {"chain": [0], "draw": np.arange(draws)}
    return xr.Dataset(
        {x.name: (dim, values[None, :draws]) for x, dim, values in own if len(dim) == x.ndim + 2},
        coords | {dim: list(labels) for dim, labels in model.coords.items() if labels},
        {"family": source.family.title},
    )

"""Hand a `Target` straight to nutpie, so that a second model of a family compiles nothing."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable

from pymc_cmp._messages import check_positive_integer
from pymc_cmp._private import nutpie as internals
from pymc_cmp._threads import pytensor_turn
from pymc_cmp._typing import InferenceResult, Seed
from pymc_cmp.regression.bayes.samplers.target import VECTOR, Target

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc
    from nutpie.compile_pymc import CompiledPyMCModel

# The arguments of pm.sample that `run` takes.
_OPTIONS = {
    "tune",
    "chains",
    "cores",
    "random_seed",
    "progressbar",
    "target_accept",
    "nuts_sampler",
}
# PyMC's names for the statistics of a draw, and nutpie's.
_STATISTICS = {
    "lp": "logp",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "acceptance_rate": "mean_tree_accept",
}
# PyMC's other statistics, which nutpie may not measure.
_UNMEASURED = [
    "max_energy_error",
    "largest_eigval",
    "smallest_eigval",
    "perf_counter_start",
    "perf_counter_diff",
    "process_time_diff",
]
# nutpie's default length of warm-up.
_TUNE = 400
# With this many rows or unknowns, the posterior of z is so near a standard normal that there is
# little but the step to learn, and this much warm-up is enough.
_MANY_ROWS = 10_000
_MANY_UNKNOWNS = 1000
_SHORT_TUNE = 100


class _Compiled(NamedTuple):
    """A graph of a log density, its inputs, and the C function of its value and gradient."""

    graph: TensorVariable
    inputs: list[TensorVariable]
    function: "CFunc"


# The last few that were compiled.
_KEPT: deque[_Compiled] = deque(maxlen=8)


@contextmanager
def in_pytensor() -> Iterator[None]:
    """Hold the lock on PyTensor's settings, in the double precision of the kernel and of nutpie."""
    with pytensor_turn, pytensor.config.change_flags(floatX="float64"):
        yield


def can_run(options: dict[str, Any]) -> bool:
    """Tell whether `run` can stand in for ``pm.sample`` with some keywords."""
    asks_for_another = options.get("nuts_sampler") not in (None, "nutpie")
    return options.keys() <= _OPTIONS and not asks_for_another and internals.is_known()


def run(
    target: Target,
    draws: int,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool | str = True,
    target_accept: float | None = None,
    nuts_sampler: str | None = None,
) -> InferenceResult:
    """Sample as ``pm.sample`` would, with its defaults but for the warm-up of a large model."""
    import joblib
    import nutpie

    if cores is None:
        cores = min(4, joblib.cpu_count())
    if chains is None:
        chains = max(2, cores)
    if tune is None:
        # A caller who sets a target is after a hard posterior, which needs the whole warm-up.
        tune = _SHORT_TUNE if _is_large(target) and target_accept is None else _TUNE
    if target_accept is None:
        target_accept = 0.8
    check_positive_integer(chains, "chains")
    check_positive_integer(cores, "cores")
    check_positive_integer(tune, "tune", least=0)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must be between 0 and 1, not {target_accept}.")

    seed = int(np.random.default_rng(random_seed).spawn(1)[0].integers(2**30))
    with in_pytensor():
        model = compiled_model(target)
    start = perf_counter()
    idata = nutpie.sample(
        model,
        draws=draws,
        tune=max(tune, 1),
        chains=chains,
        cores=min(cores, chains),
        seed=seed,
        save_warmup=False,
        progress_bar=bool(progressbar),
        target_accept=target_accept,
    )
    run_facts = {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": perf_counter() - start,
        "tuning_steps": tune,
    }
    idata.posterior.attrs.update(run_facts)
    if hasattr(idata, "sample_stats"):  # An interrupted run may have none.
        idata.sample_stats.attrs.update(run_facts)
    return idata


def add_pymcs_statistics(idata: InferenceResult) -> None:
    """If nutpie made some draws, give their statistics the names of PyMC's own NUTS too."""
    statistics = getattr(idata, "sample_stats", xr.Dataset())
    if "mean_tree_accept" not in statistics:
        return
    for name, nutpies_name in _STATISTICS.items():
        statistics[name] = statistics[nutpies_name]
    statistics["divergences"] = statistics["diverging"].cumsum("draw")
    for name in _UNMEASURED:
        if name not in statistics:
            statistics[name] = xr.full_like(statistics["energy"], np.nan)


def _is_large(target: Target) -> bool:
    return target.size >= _MANY_UNKNOWNS or target.posterior.design.table.size >= _MANY_ROWS


def compiled_model(target: Target) -> "CompiledPyMCModel":
    """Return the model that ``nutpie.sample`` takes."""
    z = pt.dvector()
    log_density, arrays = target.log_density(z)
    placeholders = [array.type() for array in arrays]
    graph = clone_replace(log_density, dict(zip(arrays, placeholders, strict=True)))
    function = _function(graph, [z, *placeholders])

    def start(seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(-1, 1, target.size)

    values = [array.get_value(borrow=True) for array in arrays]
    return internals.model(function, VECTOR, target.size, start, values)


def _function(graph: TensorVariable, inputs: list[TensorVariable]) -> "CFunc":
    """Compile a log density with its gradient by the first input, unless its like has been."""
    for kept in _KEPT:
        if equal_computations([graph], [kept.graph], inputs, kept.inputs):
            return kept.function
    stable = rewrite_graph(clone_replace(graph), include=["canonicalize", "stabilize"])
    compiled = pm.compile(inputs, [stable, pt.grad(stable, inputs[0])], mode="NUMBA")
    function = internals.log_density(compiled)
    _KEPT.append(_Compiled(graph, inputs, function))
    return function

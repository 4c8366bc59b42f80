"""Import the package while other libraries lack some names, and see which features remain.

It needs a process that has not imported the package: `python -m tests.lost_names`.
"""

import gc
import importlib
import os
import pkgutil
import sys
import tempfile
import traceback
import warnings
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import vectorize_graph
from scipy.stats import poisson

from tests.backends import PYTHON

MODIFIED = {"logp of zeros", "CDF of zeros", "tail of zeros"}
# What each name's loss costs. It must raise an error that names it.
COSTS = {
    "pymc.logprob.abstract:_logprob": {"logp of zeros"},
    "pymc.logprob.abstract:_logcdf": {"CDF of zeros"},
    "pymc.logprob.abstract:_logccdf": {"tail of zeros"},
    "pymc.distributions.moments.means:_mean": set(),
    "pymc.distributions.truncated:_truncated": {"truncated"},
    "pymc.distributions.dist_math:check_parameters": {*MODIFIED, "tail of a mixture"},
    "pymc.distributions.dist_math:check_icdf_parameters": {"icdf"},
    "pymc.distributions.shape_utils:rv_size_is_none": {"start"},
    "pymc.distributions.shape_utils:maybe_resize": {*MODIFIED, "truncated"},
    "pymc.util:check_dist_not_registered": MODIFIED,
    "pymc.pytensorf:extract_obs_data": {"observed tensor"},
    "pymc.pytensorf:smarttypeX": {"observed tensor"},
    "pymc.logprob.utils:ParameterValueError": set(),
    "pymc.distributions.shape_utils:change_dist_size": {"priors"},
    "pymc.distributions.distribution:support_point": {"priors"},
    "pymc.pytensorf:rvs_in_graph": {"priors"},
    "pymc.distributions.custom:CustomDistRV": {"check_edge"},
    "pymc.variational.minibatch_rv:MinibatchRandomVariable": {"check_edge"},
    "pymc.model.transform.basic:remove_minibatched_nodes": set(),
    "pymc.logprob.utils:replace_rvs_by_values": {"check_edge"},
    "pytensor.graph.op:HasInnerGraph": {"check_edge"},
    "pytensor.graph.traversal:walk": {"check_edge"},
    "pytensor.tensor.shape:Shape": {"check_edge"},
    "pytensor.tensor.shape:Shape_i": {"check_edge"},
    "pytensor.compile.ops:ViewOp": set(),
    "pytensor.graph.replace:_vectorize_node": set(),
}
# Their loss changes how a value is found.
FALL_BACK = ("_logccdf", "ViewOp", "_vectorize_node")
NUMBA = [
    "numba.core.cpu:CPUTargetOptions._nrt",
    "numba.core.cpu:CPUTargetOptions.no_cpython_wrapper",
    "numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper",
    "numba.core.compiler:DefaultPassBuilder",
    "numba.core.event:Listener",
    "numba.core.cgutils:if_unlikely",
    "numba.core.codegen:JITCodeLibrary.get_pointer_to_function",
]
NUMBA_BACKEND = [
    "pytensor.link.numba.dispatch.basic:register_funcify_and_cache_key",
    "pytensor.link.numba.dispatch.compile_ops:numba_deepcopy",
]
DATA = pd.DataFrame({"y": [1, 3, 2, 6, 4, 8], "x": np.arange(6.0)})


@contextmanager
def hidden(*names):
    """Remove names for a while. The libraries get them back, as if they had renamed them."""
    places = [name.replace(":", ":.").rpartition(".") for name in names]
    places = [(pkgutil.resolve_name(owner.replace(":.", ":")), name) for owner, _, name in places]
    with ExitStack() as stack:
        for owner, name in places:
            if isinstance(owner, type):
                owner = next(base for base in owner.__mro__ if name in vars(base))
            stack.callback(setattr, owner, name, vars(owner)[name])
            delattr(owner, name)
        yield


def import_ours(*others):
    for module in ("regression", "_private.numba", *others):
        importlib.import_module(f"pymc_cmp.{module}")
    return sys.modules["pymc_cmp"]


def features(cmp, evaluate):
    """Return functions that use each feature. Those with a value to check return whether it is."""
    count = cmp.CMPmean.dist(3.0, 0.0)  # a Poisson

    def zeros(method):
        return method(cmp.ZeroInflated.dist(0.5, count), 2)

    def equals(graph, expected):
        return not evaluate or np.allclose(pytensor.function([], graph, mode=PYTHON)(), expected)

    def check_edge():
        with pm.Model() as model:
            y = cmp.CMPmu.dist(pm.Exponential("mu", 1), 0.0)
            pm.Potential("y", pm.logp(y, 20))
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            cmp.check_edge({"mu": 20.0}, model)

    def observed_tensor():
        with pm.Model():
            cmp.CMPmean("y", 3.0, 0.0, observed=pm.Data("counts", [1, 2]))

    def batch():
        mu, means = pt.vector(), pt.constant([[1.0, 2.0], [3.0, 4.0]], dtype="float64")
        logp = vectorize_graph(pm.logp(cmp.CMPmean.dist(pt.exp(pt.log(mu)), 0.0), 2), {mu: means})
        return equals(logp, poisson.logpmf(2, means.data))

    def mixture():
        return equals(pm.logccdf(pm.Mixture.dist([1, 0], [count, count]), 40), poisson.logsf(40, 3))

    priors = {"x": pm.HalfNormal.dist(1.0)}
    return {
        "logp": batch,
        "start": lambda: pm.distributions.distribution.support_point(count),
        "icdf": lambda: pm.icdf(count, 0.5),
        "logp of zeros": lambda: zeros(pm.logp),
        "CDF of zeros": lambda: zeros(pm.logcdf),
        "tail of zeros": lambda: zeros(pm.logccdf),
        "tail of a mixture": mixture,
        "truncated": lambda: pm.Truncated.dist(count, lower=1),
        "PyMC's own truncated": lambda: pm.Truncated.dist(pm.Normal.dist(), lower=1),
        "observed tensor": observed_tensor,
        "check_edge": check_edge,
        "priors": lambda: cmp.CMPRegression("y ~ x", DATA, priors=priors).prior_summary(),
    }


def costs_only_its_features(name):
    with hidden(name):
        cmp = import_ours()
    lost = set()
    for feature, use in features(cmp, name.endswith(FALL_BACK)).items():
        try:
            assert use() is not False, feature
        except ImportError as error:
            assert f"needs {name.replace(':', '.')}, which" in str(error)
            lost.add(feature)
    assert lost == COSTS[name], lost


def calls_and_compiles(name):
    with hidden(name):
        import_ours()
    from pymc_cmp.kernel import jit

    global half, at_least_1
    numba.config.CACHE_DIR = FOLDER
    at_least_1 = jit.jit(lambda x: max(x, 1))
    half = jit.shared(jit.FLOAT)(lambda x: at_least_1(x) / 2)

    def both(n):
        return half(n) + half(-n)

    assert jit.Entry(both, jit.INTEGER).compiled(5) == 3


def runs_in_object_mode(name):
    with hidden(name):
        cmp = import_ours("ops.numba_backend")
    count = cmp.CMPmean.dist(3.0, 0.0, shape=2000)
    with warnings.catch_warnings(record=True, action="always") as caught:
        draws, logp = pm.draw([count, pm.logp(count, count)], mode="NUMBA", random_seed=1)
    assert any("object mode" in str(x.message) for x in caught)
    assert abs(draws.mean() - 3) < 0.2 and np.allclose(logp, poisson.logpmf(draws, 3))


def loses_only_draws_on_jax(name):
    with hidden(name):
        count = import_ours("ops.jax_backend").CMPmean.dist(mu := pt.scalar(), 0.0)
    logp = pytensor.function([mu], pm.logp(count, 2), mode="JAX")
    assert np.isclose(logp(3), poisson.logpmf(2, 3))
    try:
        pm.compile([mu], count, mode="JAX")
    except ImportError as error:
        assert "JAX backend needs" in str(error)
    else:
        raise AssertionError


def passes_in_a_fork(check, name):
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    try:
        check(name)
    except BaseException:
        print(name, traceback.format_exc(), flush=True)
        os._exit(1)
    os._exit(0)


def fits_without(names):
    with hidden(*names):
        cmp = import_ours()
    fit = cmp.CMPRegression("y ~ 1", DATA, family="CMPmean").fit()
    assert np.isclose(np.exp(fit.params.iloc[0]), DATA.y.mean())


if __name__ == "__main__":
    gc.disable()  # Each collection would copy the parent's memory.
    for module in ("formulaic", "pytensor.link.numba.dispatch"):
        importlib.import_module(module)
    numba.njit(lambda: 0)()  # Numba starts up once, for all the forks.
    checks = [
        (fits_without, COSTS),
        *((costs_only_its_features, name) for name in COSTS),
        *((calls_and_compiles, name) for name in NUMBA),
        *((runs_in_object_mode, name) for name in NUMBA_BACKEND),
    ]
    if find_spec("jax"):
        checks.append((loses_only_draws_on_jax, "pytensor.link.jax.dispatch.random:jax_sample_fn"))
    with tempfile.TemporaryDirectory() as FOLDER:
        sys.dont_write_bytecode = False  # The forks share the package's bytecode.
        sys.exit(sum(not passes_in_a_fork(*check) for check in checks))

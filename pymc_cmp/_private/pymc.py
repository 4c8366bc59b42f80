"""PyMC's dispatchers, and the helpers that it does not offer at its top level.

A `Distribution` class registers its methods with most of the dispatchers, but they are then not
given the Op, which is what says which parameters a variable has.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import pymc as pm

from pymc_cmp._private import Library

PYMC = Library("pymc", ">=5.28,<6.6")


def _find(path: str, feature: str) -> Any:
    module, _, name = f"pymc.{path}".rpartition(".")
    return PYMC.find(module, name, feature)


_MODEL, _OBSERVED = "A COM-Poisson variable in PyMC", "An observed COM-Poisson variable in PyMC"
_MODIFIED = "a zero-inflated, hurdle or truncated COM-Poisson variable"
_PRIORS, _READING = "A regression's posterior", "Checking or plotting a PyMC model"

check_parameters = _find("distributions.dist_math.check_parameters", _MODEL)
check_icdf_parameters = _find("distributions.dist_math.check_icdf_parameters", "A COM-Poisson icdf")
rv_size_is_none = _find("distributions.shape_utils.rv_size_is_none", _MODEL)
maybe_resize = _find("distributions.shape_utils.maybe_resize", f"Creating {_MODIFIED}")
check_dist_not_registered = _find("util.check_dist_not_registered", "ZeroInflated or Hurdle")
extract_obs_data = _find("pytensorf.extract_obs_data", f"{_OBSERVED}, given a tensor,")
smarttypeX = _find("pytensorf.smarttypeX", f"{_OBSERVED}, given a tensor,")
ParameterValueError = PYMC.find("pymc.logprob.utils", "ParameterValueError") or ValueError

change_dist_size = _find("distributions.shape_utils.change_dist_size", _PRIORS)
support_point = _find("distributions.distribution.support_point", _PRIORS)
MeasurableOp = _find("logprob.abstract.MeasurableOp", _PRIORS)
rvs_in_graph = _find("pytensorf.rvs_in_graph", _PRIORS)

CustomDistRV = _find("distributions.custom.CustomDistRV", _READING)
MinibatchRandomVariable = _find("variational.minibatch_rv.MinibatchRandomVariable", _READING)
remove_minibatched_nodes = _find("model.transform.basic.remove_minibatched_nodes", _READING)
replace_rvs_by_values = _find("logprob.utils.replace_rvs_by_values", _READING)

_DISPATCHERS = {
    "logp": _find("logprob.abstract._logprob", f"The log-probability of {_MODIFIED}"),
    "logcdf": _find("logprob.abstract._logcdf", f"The CDF of {_MODIFIED}"),
    "logccdf": _find("logprob.abstract._logccdf", f"The upper tail of {_MODIFIED}"),
}
_truncated = _find("distributions.truncated._truncated", "Truncating a COM-Poisson variable")


def declare(rv_type: type, **methods: Callable) -> None:
    """Give a type of variable the methods of a `Distribution`, in the public way."""
    type(rv_type.__name__, (pm.Distribution,), {"rv_type": rv_type, **methods})


def register(rv_type: type, **methods: Callable) -> None:
    """Give it methods that take the Op. One that cannot be given raises, so PyMC tries no other."""
    for name, method in methods.items():
        if dispatcher := _DISPATCHERS[name]:
            dispatcher.register(rv_type, method)
        else:
            declare(rv_type, **{name: partial(dispatcher)})


def is_inside(name: str) -> bool:
    """Tell whether a function of PyMC's, or of a package built on it, is among our callers.

    PyMC has no hook by which a variable could refuse one of its routines.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if frame.f_code.co_name == name and package in ("pymc", "pymc_extras"):
            return True
    return False


def has_logccdf(rv_type: type) -> bool:
    """Tell whether PyMC is known to have an upper tail for a type of variable."""
    dispatcher = _DISPATCHERS["logccdf"]
    return bool(dispatcher) and dispatcher.dispatch(rv_type) is not dispatcher.dispatch(object)


def register_truncation(rv_type: type, truncate: Callable) -> None:
    """Make ``pm.Truncated`` call a function, or else refuse this type of variable."""
    if _truncated:
        _truncated.register(rv_type, truncate)
        return
    generic = pm.Truncated.dist.__func__

    def refusing(cls: type, dist: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(getattr(getattr(dist, "owner", None), "op", None), rv_type):
            _truncated()
        return generic(cls, dist, *args, **kwargs)

    pm.Truncated.dist = classmethod(refusing)

"""PyMC's dispatchers, and the helpers that it does not offer at its top level.

A `Distribution` class registers its methods with most of the dispatchers, but those methods are not
given the Op, which is what says which parameters a variable has. Methods that need the Op go
through `register`, and others through `declare`.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_cmp._private import Library

PYMC = Library("pymc", ">=5.28,<6.6")


def _find(path: str, feature: str) -> Any:
    """Find a name by its dotted path within PyMC."""
    module, _, name = f"pymc.{path}".rpartition(".")
    return PYMC.find(module, name, feature)


# The features that need the names below, as an error would call them.
_MODEL = "A COM-Poisson variable in PyMC"
_OBSERVED = "An observed COM-Poisson variable in PyMC"
_MODIFIED = "a zero-inflated, hurdle or truncated COM-Poisson variable"
_PRIORS = "A regression's posterior"
_READING = "Checking or plotting a PyMC model"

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
_mean = _find("distributions.moments.means._mean", "The mean of a COM-Poisson variable")
_truncated = _find("distributions.truncated._truncated", "Truncating a COM-Poisson variable")


def declare(rv_type: type, **methods: Callable) -> None:
    """Give a type of variable some methods of a `Distribution`, such as ``logp``.

    This is the public way: PyMC registers the methods of each subclass as it is created.
    """
    type(rv_type.__name__, (pm.Distribution,), {"rv_type": rv_type, **methods})


def register(rv_type: type, **methods: Callable) -> None:
    """Give a type of variable a ``logp``, ``logcdf`` or ``logccdf`` that takes the Op first."""
    for name, method in methods.items():
        dispatcher = _DISPATCHERS[name]
        if dispatcher:
            dispatcher.register(rv_type, method)
        else:
            # The stand-in raises when it is called. With no method, PyMC would try one of its own.
            declare(rv_type, **{name: partial(dispatcher)})


def register_mean(rv_type: type, mean: Callable) -> None:
    """Give a type of variable a mean, if PyMC still dispatches on it."""
    if _mean:
        _mean.register(rv_type, mean)


def is_inside(name: str) -> bool:
    """Tell whether a function of PyMC or of pymc-extras, with this name, is among our callers.

    By this a regression's variables refuse ``find_MAP`` where the joint density has no maximum, and
    warn when ``sample_posterior_predictive`` draws them afresh. Released versions do both, and
    neither PyMC 5 nor 6 has a public way to tell a variable or a model what it is wanted for:

    - All that ``find_MAP`` shows them is a request for ``logp(jacobian=False)``. Users rightly ask
      for that too, to evaluate the density, and so does ``pm.sample(init="map")``, which is sound.
    - A subclass of ``pm.Model`` would not last. ``pm.do`` and ``pm.observe`` return a plain one.
    - Prior and posterior prediction compile their draws by the same function, in the same mode.

    If PyMC renames a function, the refusal or the warning is lost, and nothing else.
    """
    frame = inspect.currentframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if frame.f_code.co_name == name and package in ("pymc", "pymc_extras"):
            return True
        frame = frame.f_back
    return False


def has_logccdf(rv_type: type) -> bool:
    """Tell whether PyMC is known to have an upper tail for a type of variable."""
    dispatcher = _DISPATCHERS["logccdf"]
    if not dispatcher:
        return False
    default = dispatcher.dispatch(object)
    return dispatcher.dispatch(rv_type) is not default


def register_truncation(rv_type: type, truncate: Callable) -> None:
    """Make ``pm.Truncated`` call a function for a type of variable.

    If PyMC has lost that dispatcher, make ``pm.Truncated`` refuse the type: its own way would give
    wrong probabilities without a word.
    """
    if _truncated:
        _truncated.register(rv_type, truncate)
        return
    original_dist = pm.Truncated.dist.__func__

    def refusing_dist(cls: type, dist: Variable, *args: Any, **kwargs: Any) -> Variable:
        node = getattr(dist, "owner", None)
        if node is not None and isinstance(node.op, rv_type):
            _truncated()  # This is the stand-in, which raises.
        return original_dist(cls, dist, *args, **kwargs)

    pm.Truncated.dist = classmethod(refusing_dist)

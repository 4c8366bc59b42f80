"""Functions, classes and methods, as Dask and joblib send them.

pickle writes a bound method as its object and its name. cloudpickle names the class that defines
it, and writes a class method's code, with the path of each global that the code reads.
"""

import inspect

import numpy as np
import pymc as pm

import pymc_cmp
from tests.release import interface, uses


def public(commit):
    """Everything of a release's interface that can be called, but for the class methods."""
    found = {}
    for place, (reach, names) in interface.PLACES[commit].items():
        owner = reach()
        for name in names(owner):
            thing = getattr(owner, name)
            if name != "dist" and (inspect.isroutine(thing) or inspect.isclass(thing)):
                found[commit, place, name] = thing
    return found


def _is_current(thing, commit, place, name):
    if not inspect.ismethod(thing):
        return thing is getattr(interface.PLACES[commit][place][0](), name)
    # A method of SciPy's may since have been overridden; `calls` has those.
    return thing == getattr(thing.__self__, name) or thing.__module__.startswith("scipy")


def identify(things):
    """Each is what its name means now."""
    return {key: _is_current(thing, *key) for key, thing in things.items()}


def calls(fit):
    """Methods with their arguments."""
    found = [(fit.predict, [uses.new_rows()]), (fit.conf_int, [0.1])]
    for dist in (pymc_cmp.stats.cmpmu, pymc_cmp.stats.cmpmean, pymc_cmp.stats.cmp):
        found += [(dist(3, 0.8).pmf, [np.arange(5)]), (dist.pmf, [np.arange(5), 3, 0.8])]
        found += [(dist.expect, [np.sqrt, (3, 0.8)]), (dist.rvs, [3, 0.8, 0, 4])]
    return found


def call(pairs):
    found = {}
    for j, (method, arguments) in enumerate(pairs):
        seed = {"random_state": 1} if method.__name__ == "rvs" else {}
        found[j, method.__name__] = method(*arguments, **seed)
    return found


def dist_methods(module=pymc_cmp, names=(*interface.DISTRIBUTIONS, "ZeroInflated", "Hurdle")):
    return {name: getattr(module, name).dist for name in names}


def call_dist_methods(methods):
    found = {}
    for name, dist in methods.items():
        is_plain = name in interface.DISTRIBUTIONS
        variable = dist(3.0, nu=1.5) if is_plain else dist(0.7, pymc_cmp.CMPmu.dist(3.0, 0.4))
        plain = getattr(variable, "values", variable)  # Without the names of its dimensions.
        found[name] = pm.draw(plain, 20, random_seed=1)
    return found

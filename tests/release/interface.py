"""List the public names of whichever pymc_cmp is imported, with their signatures."""

import functools
import importlib
import inspect
import json
from pathlib import Path

MODULES = ["", ".regression", ".distributions", ".stats", ".plots", ".simulation", ".datasets"]
MODULES += [".bambi"]
# Their constructors take internal objects, so no program can call them.
HANDED_OUT = {"CMPResults", "Study"}
# The rest of a distribution's names are PyMC's or SciPy's, and vary with their versions.
PYMC_METHODS = ["dist", "logp", "logcdf", "logccdf", "icdf", "support_point"]
SCIPY_METHODS = ["pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf", "rvs", "stats"]
SCIPY_METHODS += ["mean", "var", "entropy", "moment", "expect", "freeze"]


def _module(name):
    return lambda: importlib.import_module(f"pymc_cmp{name}")


def _member(module, name):
    return lambda: getattr(_module(module)(), name)


@functools.cache
def _model():
    from pymc_cmp import CMPRegression, datasets

    return CMPRegression("total ~ conc", datasets.load("nitrofen"))


def _study():
    from pymc_cmp import simulation

    return simulation.paper(phi=0, sizes=30, replicates=2, random_seed=1, progressbar=False)


def _own(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def _exported(module):
    return module.__all__


def _present(names):
    return lambda thing: [name for name in names if hasattr(thing, name)]


# Each place where a program finds names: how to get there, and which of its names are promised.
PLACES = {
    **{f"pymc_cmp{name}": (_module(name), _exported) for name in MODULES},
    "pymc_cmp, unexported": (_module(""), _present(["__version__", "bambi", "regression"])),
    **{
        name: (_member("", name), _present(PYMC_METHODS))
        for name in ["CMP", "CMPmu", "CMPmean", "ZeroInflated", "Hurdle"]
    },
    **{
        f"stats.{name}": (_member(".stats", name), _present(SCIPY_METHODS))
        for name in ["cmp", "cmpmu", "cmpmean"]
    },
    "CMPRegression": (_member("", "CMPRegression"), _own),
    "CMPResults": (_member(".regression", "CMPResults"), _own),
    "Study": (_member(".simulation", "Study"), _own),
    "model": (_model, _own),
    "model.fit()": (lambda: _model().fit(), _own),
    "model.baseline()": (lambda: _model().baseline(), _own),
    "model.baseline('quasi-Poisson')": (lambda: _model().baseline("quasi-Poisson"), _own),
    "fit.get_prediction()": (lambda: _model().fit().get_prediction(), _own),
    "baseline.get_prediction()": (lambda: _model().baseline().get_prediction(), _own),
    "fit.summary()": (lambda: _model().fit().summary(), lambda s: [*_own(s), "_repr_html_"]),
    "fit.poisson_test()": (lambda: _model().fit().poisson_test(), lambda test: test._fields),
    "simulation.paper()": (_study, _own),
}


def arguments(thing):
    """Write a signature as Python would, with ``name=`` for an optional argument."""
    words = []
    for p in inspect.signature(thing).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not {"*", "*args"} & set(words):
            words.append("*")
        named = p.name + ("" if p.default is p.empty else "=")
        kinds = {p.VAR_POSITIONAL: "*args", p.VAR_KEYWORD: "**kwargs"}
        words.append((kinds | {p.POSITIONAL_ONLY: f"/{named}"}).get(p.kind, named))
    return ", ".join(words)


def describe(owner, name):
    """Return the arguments of a callable, and None for anything else."""
    from pymc import Discrete

    thing = getattr(owner, name)
    if name in HANDED_OUT or not callable(thing):
        return None
    if isinstance(thing, type) and issubclass(thing, Discrete):
        return arguments(thing.__new__)
    # A SciPy distribution takes its parameters through *args.
    return thing.shapes if hasattr(thing, "shapes") else arguments(thing)


def main(file):
    record = {}
    for place, (reach, names) in PLACES.items():
        owner = reach()
        record[place] = {name: describe(owner, name) for name in names(owner)}
    Path(file).write_text(json.dumps(record, indent=1) + "\n")

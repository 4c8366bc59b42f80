"""List the public names of whichever pymc_cmp is imported, with their signatures."""

import functools
import importlib
import inspect

MODULES = ["", ".regression", ".distributions", ".stats", ".plots", ".simulation", ".datasets"]
MODULES += [".bambi"]
DISTRIBUTIONS = ["CMP", "CMPmu", "CMPmean"]
# Their constructors take internal objects, so no program can call them.
HANDED_OUT = {"CMPResults", "Study"}
# The rest of a distribution's names are PyMC's or SciPy's, and vary with their versions.
PYMC_METHODS = ["dist", "logp", "logcdf", "logccdf", "icdf", "support_point"]
SCIPY_METHODS = ["pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf", "rvs", "stats"]
SCIPY_METHODS += ["mean", "var", "entropy", "moment", "expect", "freeze"]
FROZEN_METHODS = [*SCIPY_METHODS, "median", "std", "interval", "support"]


def _module(name):
    return lambda: importlib.import_module(f"pymc_cmp{name}")


def _member(module, name):
    return lambda: getattr(_module(module)(), name)


@functools.cache
def _model(formula="total ~ conc", **options):
    from pymc_cmp import CMPRegression, datasets

    return CMPRegression(formula, datasets.load("nitrofen"), **options)


@functools.cache
def _fit(formula="total ~ conc", **options):
    return _model(formula, **options).fit()


def _frozen(wrap):
    stats = _module(".stats")
    return lambda: wrap(stats(), stats().cmpmean(3, 0.5))


def _study():
    from pymc_cmp import simulation

    return simulation.paper(phi=0, sizes=30, replicates=2, random_seed=1, progressbar=False)


def _own(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def _shown(thing):
    return [*_own(thing), "_repr_html_"]


def _exported(module):
    return module.__all__


def _present(names):
    return lambda thing: [name for name in names if hasattr(thing, name)]


# Each place where a program finds names: how to get there, and which of its names are promised.
_FIRST = {
    **{f"pymc_cmp{name}": (_module(name), _exported) for name in MODULES},
    "pymc_cmp, unexported": (_module(""), _present(["__version__", "bambi", "regression"])),
    **{
        name: (_member("", name), _present(PYMC_METHODS))
        for name in [*DISTRIBUTIONS, "ZeroInflated", "Hurdle"]
    },
    **{
        f"stats.{name}": (_member(".stats", name), _present(SCIPY_METHODS))
        for name in ["cmp", "cmpmu", "cmpmean"]
    },
    "CMPRegression": (_member("", "CMPRegression"), _own),
    "CMPResults": (_member(".regression", "CMPResults"), _own),
    "Study": (_member(".simulation", "Study"), _own),
    "model": (_model, _own),
    "model.fit()": (_fit, _own),
    "model.baseline()": (lambda: _model().baseline(), _own),
    "model.baseline('quasi-Poisson')": (lambda: _model().baseline("quasi-Poisson"), _own),
    "fit.get_prediction()": (lambda: _fit().get_prediction(), _own),
    "baseline.get_prediction()": (lambda: _model().baseline().get_prediction(), _own),
    "fit.summary()": (lambda: _fit().summary(), _shown),
    "fit.poisson_test()": (lambda: _fit().poisson_test(), lambda test: test._fields),
    "simulation.paper()": (_study, _own),
}
_SECOND = _FIRST | {
    "pymc_cmp, unexported": (_module(""), _present(["__version__", "bambi", "dims", "regression"])),
    "pymc_cmp.problems": (_module(".problems"), _own),
    "pymc_cmp.dims": (_module(".dims"), _exported),
    **{f"dims.{name}": (_member(".dims", name), _present(["dist"])) for name in DISTRIBUTIONS},
    "grouped fit": (lambda: _fit("total ~ 1 + (1 | conc)", family="Poisson"), _own),
    "fit.marginal_means()": (lambda: _fit().marginal_means("conc"), _shown),
    "fit.t_test()": (lambda: _fit().t_test("conc = 0"), _shown),
    "fit.wald_test()": (lambda: _fit().wald_test("conc = 0"), _shown),
    "fit.wald_test_terms()": (lambda: _fit().wald_test_terms(), _shown),
    "fit.check()": (lambda: _fit().check(10, alpha=0.2, progressbar=False), _shown),
    "fit.get_influence()": (lambda: _fit().get_influence(), _shown),
    "fit.bootstrap()": (lambda: _fit().bootstrap(2, random_seed=1, progressbar=False), _shown),
    "fit.get_distribution()": (lambda: _fit().get_distribution(), _present(FROZEN_METHODS)),
    "stats.hurdle()": (_frozen(lambda s, dist: s.hurdle(0.5, dist)), _present(FROZEN_METHODS)),
    "stats.truncated()": (_frozen(lambda s, dist: s.truncated(dist, 1)), _present(FROZEN_METHODS)),
    "stats.zero_inflated()": (
        _frozen(lambda s, dist: s.zero_inflated(0.5, dist)),
        _present(FROZEN_METHODS),
    ),
}
_THIRD = _SECOND | {
    "fit.marginal_slopes()": (lambda: _fit().marginal_slopes("conc"), _shown),
    "fit.summary(), smooth": (lambda: _fit("total ~ s(conc, k=4)").summary(), _shown),
    "absorbed fit": (lambda: _fit("total ~ brood1", absorb="conc"), _own),
    "model.fit(reml=True)": (lambda: _model().fit(reml=True), _own),
}
PLACES = {"306443b": _FIRST, "20459bb": _SECOND, "64cd7e8": _THIRD}
# The records of these releases say which arguments are optional, but not what their defaults are.
WITHOUT_DEFAULTS = ["306443b", "20459bb"]


def _default(parameter, with_defaults):
    if parameter.default is parameter.empty:
        return ""
    # A comma and a space part the arguments.
    return "=" + repr(parameter.default).replace(", ", ",") if with_defaults else "="


def arguments(thing, with_defaults):
    """Write a signature as Python would, or with only ``name=`` for an optional argument."""
    words = []
    for p in inspect.signature(thing).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not {"*", "*args"} & set(words):
            words.append("*")
        named = p.name + _default(p, with_defaults)
        kinds = {p.VAR_POSITIONAL: "*args", p.VAR_KEYWORD: "**kwargs"}
        words.append((kinds | {p.POSITIONAL_ONLY: f"/{named}"}).get(p.kind, named))
    return ", ".join(words)


def describe(owner, name, with_defaults=True):
    """Return the arguments of a callable, the ancestors of a warning, or else None."""
    thing = getattr(owner, name)
    if name in HANDED_OUT or not callable(thing):
        return None
    if isinstance(thing, type) and issubclass(thing, Warning):  # Filters rely on its ancestors.
        return [base.__name__ for base in thing.__mro__[1:] if issubclass(base, Warning)]
    if isinstance(thing, type) and hasattr(thing, "dist"):
        return arguments(thing.__new__, with_defaults)
    # A SciPy distribution takes its parameters through *args.
    return thing.shapes if hasattr(thing, "shapes") else arguments(thing, with_defaults)


def record(commit):
    found = {}
    with_defaults = commit not in WITHOUT_DEFAULTS
    for place, (reach, names) in PLACES[commit].items():
        owner = reach()
        found[place] = {name: describe(owner, name, with_defaults) for name in names(owner)}
    return found

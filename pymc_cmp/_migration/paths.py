"""Let pickle find the modules and the names that an earlier release had."""

import importlib
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from typing import Any, Self

from pymc_cmp._migration.states import State, today


class _Attributes:
    """Stands in for an object whose class is gone, to hold its attributes for an upgrade."""

    def __new__(cls, *fields: object) -> Self:
        return super().__new__(cls)


def _blank_op(cls: type, modules: list[str]) -> object:
    """Create an Op, and load the backends that its process had."""
    for module in modules:
        with suppress(ModuleNotFoundError):
            importlib.import_module(module)
    return object.__new__(cls)


def _scope(values: State, modules: dict[str, str]) -> tuple[State, dict[str, str]]:
    """Keep what a formula borrowed, and the modules that it named, as they were stored."""
    return values, modules


def _moved(module: str, *names: str) -> dict[str, str]:
    """Return the entries for some names that are now in another module."""
    return {name: f"{module}:{name}" for name in names}


# For each old module, what its lost names stand for: "module:name" of today's, or a stand-in.
_OLD_NAMES: dict[str, Mapping[str, str | Callable[..., object]]] = {
    "kernel.constants": {"Family": "kernel.constants:Parametrisation"},
    "kernel.arrays": {"Summary": "kernel.arrays:Description"},
    "ops.backends": {"_restore": _blank_op},
    "ops.numba_backend": {"_Draw": "ops.random:ArrayDraw"},
    # cloudpickle writes a class method's code, and names the globals that it reads.
    "distributions.com_poisson": {
        "_tensor": "distributions.com_poisson:to_tensor",
        "_log_parameter": "distributions.com_poisson:log_parameter",
    },
    "regression.bayes": {"BayesianMethods": "regression:CMPRegression"},
    "regression.comparison": _moved("regression", "anova", "compare"),
    # Design, Designer and TrainingDesign still resolve. Only their old attributes are read.
    "regression.formula": {"Side": _Attributes, "_restore_scope": _scope},
    "regression.predictor": {"Predictor": _Attributes, "Basis": _Attributes},
    "regression.likelihood": _moved("regression.optimize", "Maximum"),
    "regression.results": _moved("regression", "LikelihoodRatio"),
    "regression.baselines": {
        "PoissonResults": "regression.results.baseline:BaselineResults",
        "QuasiPoissonResults": "regression.results.baseline:BaselineResults",
    },
    "regression.prediction": _moved("regression.results.prediction", "Prediction"),
    "regression.results.checking": _moved("regression.checks.simulation", "Checks"),
    "regression.results.influence": _moved("regression.checks.influence", "Influence"),
    "regression.results.likelihood_ratio": _moved(
        "regression.inference.likelihood_ratio", "LikelihoodRatio"
    ),
    "regression.results.margins": _moved("regression.inference.margins", "MarginalMeans"),
    "regression.results.summary": _moved("regression.reports", "Summary", "Reported"),
    "regression.results.wald": _moved("regression.inference.wald", "Contrasts", "WaldTests"),
    "regression.summary": _moved("regression.reports", "Summary"),
    "regression.coefficients": {
        **_moved("regression.bayes.model.parameters", "CoefficientsRV"),
        **_moved("regression.bayes.coordinates.maps", "Affine", "Bounds", "Whitening"),
    },
    # cloudpickle names a bound method by the class that defines it, and SciPy's state holds one.
    "stats": _moved("stats.com_poisson", "_COMPoisson", "_CMPmu", "_CMPmean", "_CMP"),
}


def restore_paths(*layers: str) -> None:
    """Serve the old names of layers that have just been imported.

    A layer is a subpackage, such as "stats". Each of its old modules gets a ``__getattr__``, and
    one that no longer exists is first made, empty, in ``sys.modules``.
    """
    for path in _OLD_NAMES:
        if path.partition(".")[0] not in layers:
            continue
        name = f"pymc_cmp.{path}"
        if name not in sys.modules and find_spec(name):
            continue  # The module is imported on first use, and then calls this itself.
        module = sys.modules.setdefault(name, module_from_spec(ModuleSpec(name, None)))
        vars(module)["__getattr__"] = partial(_find, path)


def _find(path: str, name: str) -> Any:
    """Serve as the ``__getattr__`` of the module at an old path."""
    if name not in _OLD_NAMES[path]:
        raise AttributeError(f"module 'pymc_cmp.{path}' has no attribute {name!r}")
    target = _OLD_NAMES[path][name]
    return today(target) if isinstance(target, str) else target

"""The COM-Poisson distribution and regression for PyMC."""

import importlib
from typing import TYPE_CHECKING, Any

from pymc_cmp import _migration
from pymc_cmp.distributions import CMP, CMPmean, CMPmu, Hurdle, ZeroInflated, check_edge

if TYPE_CHECKING:
    import pymc_cmp.datasets as datasets
    import pymc_cmp.plots as plots
    import pymc_cmp.problems as problems
    import pymc_cmp.simulation as simulation
    import pymc_cmp.stats as stats
    from pymc_cmp.regression import CMPRegression

# Stored objects of earlier releases name modules and classes that have since moved.
_migration.restore_paths("kernel", "ops", "distributions")

__version__ = "0.1.0"
__all__ = [
    "CMP",
    "CMPRegression",
    "CMPmean",
    "CMPmu",
    "Hurdle",
    "ZeroInflated",
    "check_edge",
    "datasets",
    "plots",
    "problems",
    "simulation",
    "stats",
]
# Modules that also load on first use, but that ``from pymc_cmp import *`` leaves out.
_UNLISTED_MODULES = ("bambi", "dims", "regression")


def __getattr__(name: str) -> Any:
    """Import the layers above the distributions on first use."""
    if name == "CMPRegression":
        return importlib.import_module("pymc_cmp.regression").CMPRegression
    if name in __all__ or name in _UNLISTED_MODULES:
        return importlib.import_module(f"pymc_cmp.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

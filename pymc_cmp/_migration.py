"""Open what earlier formats stored.

Format 1 named classes by their paths, and held their attributes. `restore_paths` lets pickle find
old names, and `upgrade` turns an old state into today's. Nothing else knows the old layouts.
"""

import importlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from typing import Any

import numpy as np


def _blank_op(cls: type, modules: list[str]) -> object:
    """Create an Op, and load the backends that its process had."""
    for module in modules:
        with suppress(ModuleNotFoundError):
            importlib.import_module(module)
    return object.__new__(cls)


def _op(old: dict[str, Any]) -> dict[str, Any]:
    """Upgrade an Op, a random variable or a Law; each had some of these attributes."""
    state = {k: v for k, v in old.items() if k in ("name", "dtype", "inplace", "variable")}
    if "family" in old:
        state["form"] = ("CMPmu", "CMPmean", "CMP")[old["family"]]
    if old.get("option"):
        state["order"] = old["option"]
    return state


def _scipy(old: dict[str, Any]) -> dict[str, Any]:
    return {"seed": old["_random_state"]}


class _Old:
    """Stands in for an object whose class is gone, to hold its attributes."""

    def __new__(cls, *fields: Any) -> "_Old":
        return super().__new__(cls)


def _scope(values: dict[str, Any], modules: dict[str, str]) -> tuple[dict, dict]:
    return values, modules


def _others(old: dict[str, Any], *names: str) -> dict[str, Any]:
    """Return the attributes but these: the public ones, and any that the user added."""
    return {name: value for name, value in old.items() if name not in names}


def _table(design: dict[str, Any]) -> dict[str, Any]:
    return {
        "frame": design["frame"].reset_index(drop=True),
        "extras": {"weights": design["weights"]} if "weights" in design else {},
        "kept": design["kept"],
        "given_index": design["given_index"],
        "gaps": design.get("missing", {}),
        "n_missing": design.get("n_missing", 0),
    }


def _lost_offset(old: dict[str, Any], rebuilt: Any) -> Any:
    """Recover an array for offset= or exposure=, which was stored only in the whole offset."""
    return old["mean"].offset - rebuilt.predictors["mu"].offset


def _model(old: dict[str, Any]) -> dict[str, Any]:
    designer, design = vars(old["_designer"]), vars(old["_design"])
    sides = {"mu": vars(designer["_mean"]), "phi": vars(designer["_dispersion"])}
    predictors = {"mu": design["mean"], "phi": design["dispersion"]}
    named = [source for source in designer["sources"].values() if isinstance(source, str)]
    state = {
        "formulas": {"mu": old["formula"], "phi": old["dispersion"]},
        # What a dot stood for was not stored, but it is among the bare columns of the terms.
        "dots": {
            name: [v for v in _bare_columns(side["_spec"].formula) if v not in named]
            for name, side in sides.items()
        },
        "scope": {k: v for side in sides.values() for k, v in side["_scope"][0].items()},
        "modules": {k: v for side in sides.values() for k, v in side["_scope"][1].items()},
        "sources": designer["sources"] | {"weights": None},
        "options": {"missing": designer["_missing"], "collinear": "raise"},
        "sums": {name: abs(p.matrix).sum(axis=0) for name, p in predictors.items()},
        "table": _table(design),
        "response": (design["response_name"], design["response"]),
        "family": old["_family"].name,
        "is_named": True,
        "notice": None,
        "attributes": _others(
            old, "formula", "dispersion", "family", "_family", "_designer", "_design"
        ),
    }
    extras, frame = state["table"]["extras"], design["frame"]
    for role, source in designer["sources"].items():
        neutral = float(role == "exposure") if source is None else source
        extras[role] = np.full(len(frame), frame[source] if source in named else neutral, float)
    state["truths"] = ()
    state["edition"] = 3
    if arrays := [role for role, source in designer["sources"].items() if source is None]:
        lost = _lost_offset(design, _today("regression.design:Designer").from_state(state).training)
        extras[arrays[0]] = lost if arrays[0] == "offset" else np.exp(lost)
    return state


def _bare_columns(terms: Any) -> dict[str, None]:
    factors = (factor for term in terms for factor in term.factors)
    return {factor.expr: None for factor in factors if factor.eval_method.value == "lookup"}


def _fit(old: dict[str, Any]) -> dict[str, Any]:
    return {
        "family": old["family"],
        "estimates": old["_maximum"]._asdict(),
        "problems": [("FitWarning", old["_problem"])] if old["_problem"] else [],
        "attributes": _others(
            old, "_design", "_maximum", "_problem", "_scale", "_contains_poisson"
        ),
    }


def _prediction(old: dict[str, Any]) -> dict[str, Any]:
    fit, design = old["_fit"], vars(old["_design"])
    if "response" in design:
        return {"fit": fit, "table": None}
    table = _table(design)
    rebuilt = fit.__estimates__().spec.on(_today("regression.data:Table")(**table))
    table["extras"]["offset"] = _lost_offset(design, rebuilt)
    return {"fit": fit, "table": table}


def _scenario(old: dict[str, Any]) -> dict[str, Any]:
    from scipy.special import gammaln

    design = vars(old["design"])
    predictors = {"mu": vars(design["mean"]), "phi": vars(design["dispersion"])}
    state = {
        "predictors": {k: _others(p, "basis", "is_shared") for k, p in predictors.items()},
        "labels": {"mu": "mu", "phi": "phi"},
        "table": _table(design),
        **{name: design[name] for name in ("response", "response_name", "weights")},
        "log_factorial": gammaln(design["response"] + 1),
        "nobs": len(design["response"]),
    }
    return {"design": state, "family": old["family"].name, "truth": old["truth"]}


def _study(old: dict[str, Any]) -> dict[str, Any]:
    cells = [cell._asdict() for cell in old["_cells"].values()]
    return {"cells": cells, "attributes": _others(old, "_cells", "_names", "_split")}


def _renamed(state: dict[str, Any], **names: str) -> dict[str, Any]:
    return {names.get(key, key): value for key, value in state.items()}


def _model_2(state: dict[str, Any]) -> dict[str, Any]:
    reason = "" if state["is_named"] else "the release that stored the model chose it"
    return state | {"reason": reason, "is_switch": False, "has_warned": False, "truths": ()}


def _fit_2(state: dict[str, Any]) -> dict[str, Any]:
    """Recover the number of clusters, which was stored only in the errors' description."""
    if (own := state["attributes"]).get("cov_type") == "cluster":
        own = own | {"_clusters": (int(own["_robust"][1].split()[-2]), [])}
    return state | {"attributes": own}


def _means_2(state: dict[str, Any]) -> dict[str, Any]:
    kind, fields = state["_means"]
    if kind == "delta method":
        degrees = _today("regression.estimates.degrees:DegreesOfFreedom")(fields["df"])
        own = {"factor": fields["spread"], "degrees": degrees}
    else:
        own = {"draws": fields["spread"]}
    return state | {"_means": (kind, {"value": fields["value"], **own}), "_size": None}


_OPS = "log_pmf log_mass quantile array_draw"
_DISTRIBUTIONS = "law cmpmu cmpmean cmp zero_inflated hurdle truncated truncated_zeros"

# For each old module, what its lost names stand for: "module:name" of today's, or a stand-in.
_OLD_NAMES: dict[str, dict[str, Any]] = {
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
    "regression.comparison": {name: f"regression:{name}" for name in ("anova", "compare")},
    # Design, Designer and TrainingDesign still resolve. Only their old attributes are read.
    "regression.formula": {"Side": _Old, "_restore_scope": _scope},
    "regression.predictor": {"Predictor": _Old, "Basis": _Old},
    "regression.likelihood": {"Maximum": "regression.optimize:Maximum"},
    "regression.results": {"LikelihoodRatio": "regression:LikelihoodRatio"},
    "regression.baselines": dict.fromkeys(
        ["PoissonResults", "QuasiPoissonResults"], "regression.results.baseline:BaselineResults"
    ),
    "regression.prediction": {"Prediction": "regression.results.prediction:Prediction"},
    **{
        f"regression.results.{old}": {name: f"regression.{new}:{name}" for name in names.split()}
        for old, new, names in [
            ("checking", "checks.simulation", "Checks"),
            ("influence", "checks.influence", "Influence"),
            ("likelihood_ratio", "inference.likelihood_ratio", "LikelihoodRatio"),
            ("margins", "inference.margins", "MarginalMeans"),
            ("summary", "reports", "Summary Reported"),
            ("wald", "inference.wald", "Contrasts WaldTests"),
        ]
    },
    "regression.summary": {"Summary": "regression.reports:Summary"},
    "regression.coefficients": {
        "CoefficientsRV": "regression.bayes.coefficients:CoefficientsRV",
        **{x: f"regression.bayes.coordinates:{x}" for x in ("Affine", "Bounds", "Whitening")},
    },
    # cloudpickle names a bound method by the class that defines it, and SciPy's state holds one.
    "stats": {
        name: f"stats.com_poisson:{name}" for name in ("_COMPoisson", "_CMPmu", "_CMPmean", "_CMP")
    },
}
_Upgrades = dict[str, Callable[[dict[str, Any]], dict[str, Any]]]
_FROM_1: _Upgrades = {
    **{f"ops.{name}": _op for name in _OPS.split()},
    **{f"distributions.{name}": _op for name in _DISTRIBUTIONS.split()},
    **{f"stats.{name}": _scipy for name in ("cmpmu", "cmpmean", "cmp")},
    "regression.model": _model,
    "regression.fit": _fit,
    "regression.baseline": _fit,
    "regression.prediction": _prediction,
    "regression.whitening": lambda old: old | {"dtype": "float64"},
    "simulation.scenario": _scenario,
    "simulation.study": _study,
}
_FROM_2: _Upgrades = {
    "regression.model": _model_2,
    "regression.fit": _fit_2,
    "regression.means": _means_2,
    "simulation.scenario": lambda state: state | {"design": _others(state["design"], "groups")},
    "regression.prediction": lambda state: {"groups": "fitted"} | state,
    "regression.standardising": partial(_renamed, tilt="dispersion_slopes", blur="marginalised"),
    "regression.stretching": partial(_renamed, blur="marginalised"),
}
_FROM_3: _Upgrades = {
    "regression.model": lambda state: state | {"edition": 3},
}


def restore_paths(*layers: str) -> None:
    """Serve the old names of layers that have just been imported."""
    for path in _OLD_NAMES:
        if path.partition(".")[0] in layers:
            name = f"pymc_cmp.{path}"
            if name not in sys.modules and find_spec(name):
                continue  # It is imported on first use, and calls this itself.
            module = sys.modules.setdefault(name, module_from_spec(ModuleSpec(name, None)))
            vars(module)["__getattr__"] = partial(_find, path)


def _find(path: str, name: str) -> Any:
    if name not in _OLD_NAMES[path]:
        raise AttributeError(f"module 'pymc_cmp.{path}' has no attribute {name!r}")
    target = _OLD_NAMES[path][name]
    return _today(target) if isinstance(target, str) else target


def _today(target: str) -> Any:
    module, _, name = target.partition(":")
    return getattr(importlib.import_module(f"pymc_cmp.{module}"), name)


def upgrade(kind: str, state: dict[str, Any], version: int) -> dict[str, Any]:
    """Carry a state from its own format to today's."""
    for upgrades in (_FROM_1, _FROM_2, _FROM_3)[version - 1 :]:
        state = upgrades.get(kind, dict)(state)
    return state

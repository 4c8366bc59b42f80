"""From format 1, in which an object's state was its attributes, to format 2."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pymc_cmp._migration.states import State, Upgrades, today, without

if TYPE_CHECKING:
    from formulaic.parser.types import Term

_OPS = ("log_pmf", "log_mass", "quantile", "array_draw")
_DISTRIBUTIONS = (
    *("law", "cmpmu", "cmpmean", "cmp"),
    *("zero_inflated", "hurdle", "truncated", "truncated_zeros"),
)


def _op(old: State) -> State:
    """Upgrade an Op, a random variable or a Law; each had some of these attributes."""
    state = {key: old[key] for key in old if key in ("name", "dtype", "inplace", "variable")}
    # The parametrisation was stored as a number.
    if "family" in old:
        state["form"] = ("CMPmu", "CMPmean", "CMP")[old["family"]]
    # The option was the order of the derivatives, and 0 for a quantile, which has none.
    if old.get("option"):
        state["order"] = old["option"]
    return state


def _scipy_distribution(old: State) -> State:
    return {"seed": old["_random_state"]}


def _whitening(old: State) -> State:
    return old | {"dtype": "float64"}


def _table(design: State) -> State:
    """Return the state of the table that an old design's attributes describe."""
    return {
        "frame": design["frame"].reset_index(drop=True),
        "extras": {"weights": design["weights"]} if "weights" in design else {},
        "kept": design["kept"],
        "given_index": design["given_index"],
        "gaps": design.get("missing", {}),
        "n_missing": design.get("n_missing", 0),
    }


def _model(old: State) -> State:
    designer = vars(old["_designer"])
    design = dict(vars(old["_design"]))
    sources = designer["sources"]
    named_columns = [source for source in sources.values() if isinstance(source, str)]

    dots = {}
    scope = {}
    modules = {}
    for name, side in {"mu": designer["_mean"], "phi": designer["_dispersion"]}.items():
        attributes = vars(side)
        # What a dot stood for was not stored, but it is among the bare columns of the terms.
        columns = _bare_columns(attributes["_spec"].formula)
        dots[name] = [column for column in columns if column not in named_columns]
        borrowed_values, borrowed_modules = attributes["_scope"]
        scope.update(borrowed_values)
        modules.update(borrowed_modules)

    predictors = {"mu": design["mean"], "phi": design["dispersion"]}
    state = {
        "formulas": {"mu": old["formula"], "phi": old["dispersion"]},
        "dots": dots,
        "scope": scope,
        "modules": modules,
        "sources": sources | {"weights": None},
        "options": {"missing": designer["_missing"], "collinear": "raise"},
        "sums": {name: abs(part.matrix).sum(axis=0) for name, part in predictors.items()},
        "table": _table(design),
        "response": (design["response_name"], design["response"]),
        "family": old["_family"].name,
        "is_named": True,
        "notice": None,
        "attributes": without(
            old, "formula", "dispersion", "family", "_family", "_designer", "_design"
        ),
        # These two are of later formats, but today's designer needs them just below.
        "truths": (),
        "edition": 3,
    }
    _recover_offsets(state, design, sources)
    return state


def _bare_columns(terms: Iterable["Term"]) -> list[str]:
    """Return the columns that some terms use as they stand, each once."""
    factors = (factor for term in terms for factor in term.factors)
    columns = [factor.expr for factor in factors if factor.eval_method.value == "lookup"]
    return list(dict.fromkeys(columns))


def _recover_offsets(state: State, design: State, sources: State) -> None:
    """Put the values of offset= and exposure= among the extras of a model's table.

    An array was stored only within the whole offset. It is what the model lacks when it is built
    with a neutral value in its place. If both were arrays, the first takes all of that.

    ``sources`` has, for each of the two that was given, its column's name, its one number, or None
    if it was an array.
    """
    extras = state["table"]["extras"]
    frame = design["frame"]
    for role, source in sources.items():
        if source is None:
            values = 1.0 if role == "exposure" else 0.0
        else:
            values = frame[source] if isinstance(source, str) else source
        extras[role] = np.full(len(frame), values, float)

    given_as_arrays = [role for role, source in sources.items() if source is None]
    if given_as_arrays:
        rebuilt = today("regression.design:Designer").from_state(state).training
        lost = design["mean"].offset - rebuilt.predictors["mu"].offset
        role = given_as_arrays[0]
        extras[role] = lost if role == "offset" else np.exp(lost)


def _fit(old: State) -> State:
    return {
        "family": old["family"],
        "estimates": old["_maximum"]._asdict(),
        "problems": [("FitWarning", old["_problem"])] if old["_problem"] else [],
        "attributes": without(
            old, "_design", "_maximum", "_problem", "_scale", "_contains_poisson"
        ),
    }


def _prediction(old: State) -> State:
    fit = old["_fit"]
    design = dict(vars(old["_design"]))
    if "response" in design:  # It is of the fitted rows.
        return {"fit": fit, "table": None}
    table = _table(design)
    rebuilt = fit.__estimates__().spec.on(today("regression.data:Table")(**table))
    table["extras"]["offset"] = design["mean"].offset - rebuilt.predictors["mu"].offset
    return {"fit": fit, "table": table}


def _scenario(old: State) -> State:
    from scipy.special import gammaln

    design = dict(vars(old["design"]))
    predictors = {"mu": design["mean"], "phi": design["dispersion"]}
    design_state = {
        "predictors": {
            name: without(vars(predictor), "basis", "is_shared")
            for name, predictor in predictors.items()
        },
        "labels": {"mu": "mu", "phi": "phi"},
        "table": _table(design),
        "response": design["response"],
        "response_name": design["response_name"],
        "weights": design["weights"],
        "log_factorial": gammaln(design["response"] + 1),
        "nobs": len(design["response"]),
    }
    return {"design": design_state, "family": old["family"].name, "truth": old["truth"]}


def _study(old: State) -> State:
    cells = [cell._asdict() for cell in old["_cells"].values()]
    return {"cells": cells, "attributes": without(old, "_cells", "_names", "_split")}


UPGRADES: Upgrades = {
    **{f"ops.{name}": _op for name in _OPS},
    **{f"distributions.{name}": _op for name in _DISTRIBUTIONS},
    **{f"stats.{name}": _scipy_distribution for name in ("cmpmu", "cmpmean", "cmp")},
    "regression.model": _model,
    "regression.fit": _fit,
    "regression.baseline": _fit,
    "regression.prediction": _prediction,
    "regression.whitening": _whitening,
    "simulation.scenario": _scenario,
    "simulation.study": _study,
}

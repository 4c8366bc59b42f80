"""The names of a posterior's variables and dimensions. Stored posteriors rely on every one."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_cmp._messages import listing
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.design import Design, TrainingDesign

DIMENSIONS = {"mu": "term", "phi": "dispersion_term", "psi": "zero_term"}
COVARIANCES = {"sd": "group_term", "corr": "group_pair"}
COVARIANCES |= {name: f"{name}_term" for name in ("rho", "range", "share")}
_TAKEN = {"beta", "phi", "term", "dispersion_term", "obs", "observation", "chain", "draw", "sample"}


def variable(design: Design, name: str) -> str:
    """Return the variable that holds a predictor's coefficients, the sds or the correlations."""
    return "beta" if name == "mu" else design.labels.get(name, name)


def dimension(design: Design, name: str) -> str | None:
    """Return that variable's dimension; None for one, other than the mean's, with no formula."""
    if name in COVARIANCES:
        return COVARIANCES[name]
    is_scalar = design.layout.names[design.layout.slices[name]] == [variable(design, name)]
    return None if is_scalar and name != "mu" else DIMENSIONS[name]


def coords(design: Design, name: str) -> dict[str, list[str]]:
    """Return that dimension with its labels, if there is one."""
    if name in COVARIANCES:
        return dict([covariance_labels(Covariances(design))[name]])
    return {dim: design.predictors[name].columns} if (dim := dimension(design, name)) else {}


def first_variable(design: TrainingDesign) -> str:
    """Return one that any posterior of the design has."""
    return next((variable(design, k) for k, x in design.predictors.items() if x.columns), "sd")


def predictor(design: TrainingDesign, name: str) -> str:
    """Return the name of a predictor's values, which a posterior does not store."""
    return _beside_response(design, f"eta_{name}")


def added(design: TrainingDesign, name: str) -> str:
    """Return the name of the user's term in a predictor, which a posterior does store."""
    return _beside_response(design, f"added_{name}")


def record(design: TrainingDesign) -> str:
    """Return the name of the data in which a PyMC model holds the record of its design."""
    return _beside_response(design, "data_design")


def _beside_response(design: TrainingDesign, name: str) -> str:
    return name + "_values" * (name == response_variable(design))


def data(
    design: TrainingDesign, keys: Iterable[str]
) -> dict[str, tuple[str, dict[str, list[Any]]]]:
    """Name each array of the rows, and give the dimension of any columns."""
    columns = {f"matrix_{name}": coords(design, name) for name in design.predictors}
    for key, (_, own) in effects(design).items():
        columns[f"columns_{key}"] = dict([*own.items()][1:])
    return {
        key: (_beside_response(design, f"data_{name.replace(' ', '_')}"), columns.get(key, {}))
        for key, name in storable(list(keys)).items()
    }


def check_free(design: TrainingDesign, model: pm.Model, prefix: str) -> None:
    """Raise if a model already has a name that the regression needs."""
    blocks = [name for name, own in design.predictors.items() if own.columns]
    blocks += [name for name, x in Covariances(design).spans.items() if x.stop > x.start]
    own = {variable(design, name): coords(design, name) for name in blocks}
    own |= dict(effects(design).values()) | {response_variable(design): {}}
    taken = [name for name in own if model.name_for(prefix + name) in model.named_vars]
    for dim, labels in (item for dims in own.values() for item in dims.items()):
        taken += [dim] * (model.coords.get(prefix + dim, tuple(labels)) != tuple(labels))
    if (rows := model.dim_lengths.get(f"{prefix}obs")) is not None:
        taken += ["obs"] * int(rows.eval(mode="FAST_COMPILE") != design.table.size)
    if taken:
        raise ValueError(
            f"The model already has {listing(prefix + name for name in taken)}. Give this "
            "regression a prefix of its own, as in to_pymc(model, name='second')."
        )


def response_variable(design: TrainingDesign) -> str:
    """Return the response's name, changed only if PyMC or netCDF could not hold it."""
    name = design.response_name.replace("/", "_").replace(":", "_").strip()
    own = {*design.labels.values(), *map(DIMENSIONS.get, design.labels)} - {"mu"}
    if design.random:
        used = {"sd", "corr", *(name for name, x in Covariances(design).members.items() if x)}
        own |= {*used, *map(COVARIANCES.get, used)}
        own |= {x for effect, coords in effects(design).values() for x in (effect, *coords)}
    return f"{name}_observed" if name in _TAKEN | own or name.endswith("__") else name


def covariance_labels(covariances: Covariances) -> dict[str, tuple[str, list[str]]]:
    """Return the dimension of each variable, with labels in the notation of a formula."""
    labels = {name: [key for key, _ in own] for name, own in covariances.members.items()}
    labels["sd"] = [f"{column}|{key}" if column else key for key, column in covariances.terms]
    labels["corr"] = [f"{a},{b}|{key}" for key, a, b in covariances.pairs]
    return {name: (COVARIANCES[name], own) for name, own in labels.items()}


def effects(design: Design) -> dict[str, tuple[str, dict[str, list[Any]]]]:
    """Return each random term's variable, and the labels of its two dimensions."""
    texts = [*design.random, *(g.factor for g in design.random.values())]
    linked = {*design.structured, *(x.factor for x in design.structured.values())}
    # nutpie would read a comma as the end of a dimension's name.
    plain = {x: x.replace(", ", "_").replace(",", "_") if x in linked else x for x in texts}
    stored = storable([*plain.values()])
    keys = {text: stored[name] for text, name in plain.items()}
    return {
        key: (
            f"effect_{keys[key]}",
            {f"level_{keys[g.factor]}": level_labels(g.levels), f"term_{keys[key]}": g.columns},
        )
        for key, g in design.random.items()
    }


def storable(texts: list[str]) -> dict[str, str]:
    """Change only the names that PyMC or netCDF could not hold, and keep them all distinct."""
    found: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        name = text.replace("/", "_").replace("::", "_").rstrip(": ")
        name += "x" * f"_{name}".endswith("__")
        while name != text and name in (*texts, *found.values()):
            name += "x"
        found[text] = name
    return found


def level_labels(levels: pd.Index) -> list[Any]:
    """Keep numbers as they are, and make text of all else, which every sampler and file holds."""
    is_too_large = levels.dtype.kind == "u" and (levels >= 2**63).any()  # NumPy would round some.
    if levels.dtype.kind in "iuf" and not is_too_large:
        return levels.tolist()
    return [str(x) if isinstance(x, str) else str(x).removesuffix(" 00:00:00") for x in levels]


def row_labels(design: Design) -> np.ndarray:
    """Label the fitted rows, or all new ones: by their index if it will do, or else by position."""
    index = design.table.given_index
    rows = design.table.kept if isinstance(design, TrainingDesign) else slice(None)
    kind = index.inferred_type if index.is_unique else None
    if kind in ("integer", "string") and not index.hasnans:
        return np.array(index.tolist())[rows]
    return np.arange(len(index))[rows]

"""The names of a posterior's variables and dimensions. Stored posteriors rely on every one."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.design import Design, TrainingDesign

DIMENSIONS = {"mu": "term", "phi": "dispersion_term", "psi": "zero_term"}
COVARIANCES = {"sd": "group_term", "corr": "group_pair"}
_TAKEN = {"beta", "phi", "term", "dispersion_term", "obs", "observation", "chain", "draw", "sample"}


def variable(design: Design, name: str) -> str:
    """Return the variable that holds a predictor's coefficients."""
    return "beta" if name == "mu" else design.labels[name]


def dimension(design: Design, name: str) -> str | None:
    """Return that variable's dimension; None for one, other than the mean's, with no formula."""
    is_scalar = design.layout.names[design.layout.slices[name]] == [variable(design, name)]
    return None if is_scalar and name != "mu" else DIMENSIONS[name]


def response_variable(design: TrainingDesign) -> str:
    """Return the response's name, changed only if PyMC or netCDF could not hold it."""
    name = design.response_name.replace("/", "_").replace(":", "_").strip()
    own = {*design.labels.values(), *map(DIMENSIONS.get, design.labels)} - {"mu"}
    if design.groups:
        own |= {*COVARIANCES, *COVARIANCES.values()}
        own |= {x for effect, coords in effects(design).values() for x in (effect, *coords)}
    return f"{name}_observed" if name in _TAKEN | own or name.endswith("__") else name


def covariance_labels(covariances: Covariances) -> dict[str, tuple[str, list[str]]]:
    """Return the dimension of ``sd`` and of ``corr``, with labels in the notation of a formula."""
    return {
        "sd": (COVARIANCES["sd"], [f"{column}|{key}" for key, column in covariances.terms]),
        "corr": (COVARIANCES["corr"], [f"{a},{b}|{key}" for key, a, b in covariances.pairs]),
    }


def effects(design: Design) -> dict[str, tuple[str, dict[str, list[Any]]]]:
    """Return each grouping's variable, and the labels of its two dimensions."""
    keys = _storable([*design.groups, *(g.factor for g in design.groups.values())])
    return {
        key: (
            f"effect_{keys[key]}",
            {f"level_{keys[g.factor]}": _level_labels(g.levels), f"term_{keys[key]}": g.columns},
        )
        for key, g in design.groups.items()
    }


def _storable(texts: list[str]) -> dict[str, str]:
    """Change only the names that PyMC or netCDF could not hold, and keep them all distinct."""
    found: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        name = text.replace("/", "_").replace("::", "_").rstrip(": ")
        name += "x" * f"_{name}".endswith("__")
        while name != text and name in (*texts, *found.values()):
            name += "x"
        found[text] = name
    return found


def _level_labels(levels: pd.Index) -> list[Any]:
    """Keep numbers as they are, and make text of all else, which every sampler and file holds."""
    if levels.dtype.kind in "if":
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

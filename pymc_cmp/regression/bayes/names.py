"""The names of a posterior's variables and dimensions. Stored posteriors rely on every one.

Inside the package a *block* of parameters goes by its predictor (``"mu"``, ``"phi"``, ``"psi"``) or
by its kind of hyperparameter (``"sd"``, ``"corr"`` and so on), and a latent term by its key.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.design import Design, TrainingDesign

DIMENSIONS = {"mu": "term", "phi": "dispersion_term", "psi": "zero_term"}
"""The dimension of each predictor's coefficients."""

COVARIANCES = {
    "sd": "group_term",
    "corr": "group_pair",
    "rho": "rho_term",
    "range": "range_term",
    "share": "share_term",
}
"""The dimension of each variable of hyperparameters."""

APPROXIMATION = "approximation"
"""The key, in a posterior's ``attrs``, of the words that say that its draws are approximate."""

APPROXIMATION_ERROR = "approximation_error"
"""That of the estimated error of those draws' percentiles, in posterior sds."""

APPROXIMATION_NODES = "approximation_nodes"
"""That of the number of values that the dispersion, the sds and their like were drawn from."""

APPROXIMATION_DOUBT = "approximation_doubt"
"""That of the warning, if the error is too large."""

# No response can have one of these names, whatever the model.
_RESERVED = {
    *("beta", "phi", "term", "dispersion_term"),
    *("obs", "observation", "chain", "draw", "sample"),
}

Coords: TypeAlias = dict[str, Sequence[str | float]]
"""Some dimensions, each with its labels."""


class Named(NamedTuple):
    """A variable's name, and its dimensions other than chains, draws and rows."""

    name: str
    coords: Coords


class Labelled(NamedTuple):
    """A dimension and its labels."""

    dimension: str
    labels: list[str]


def variable(design: Design, block: str) -> str:
    """Return the name of the variable that holds a block of parameters."""
    return "beta" if block == "mu" else design.labels.get(block, block)


def dimension(design: Design, block: str) -> str | None:
    """Return a block's dimension. It is None for a ``phi`` or a ``psi`` that has no formula."""
    if block in COVARIANCES:
        return COVARIANCES[block]
    labels = design.layout.names[design.layout.slices[block]]
    is_scalar = block != "mu" and labels == [variable(design, block)]
    return None if is_scalar else DIMENSIONS[block]


def coords(design: Design, block: str) -> Coords:
    """Return a block's dimension with its labels, if it has one."""
    dim = dimension(design, block)
    if dim is None:
        return {}
    if block in COVARIANCES:
        return {dim: covariance_labels(Covariances(design))[block].labels}
    return {dim: design.predictors[block].columns}


def covariance_labels(covariances: Covariances) -> dict[str, Labelled]:
    """Return the dimension of each variable of hyperparameters, labelled as in a formula."""
    labels = {name: [key for key, _ in members] for name, members in covariances.members.items()}
    labels["sd"] = [f"{column}|{key}" if column else key for key, column in covariances.sds]
    labels["corr"] = [f"{first},{second}|{key}" for key, first, second in covariances.pairs]
    return {name: Labelled(COVARIANCES[name], labels[name]) for name in labels}


def effects(design: Design) -> dict[str, Named]:
    """Return the variable of each random term, whose dimensions are its levels and its columns."""
    texts = [*design.random, *(term.factor for term in design.random.values())]
    structured = {*design.structured, *(term.factor for term in design.structured.values())}
    # nutpie would read a comma as the end of a dimension's name.
    without_commas = {
        text: text.replace(", ", "_").replace(",", "_") if text in structured else text
        for text in texts
    }
    stored = storable(list(without_commas.values()))
    suffixes = {text: stored[plain] for text, plain in without_commas.items()}

    variables = {}
    for key, term in design.random.items():
        levels_and_columns: Coords = {
            f"level_{suffixes[term.factor]}": level_labels(term.levels),
            f"term_{suffixes[key]}": term.columns,
        }
        variables[key] = Named(f"effect_{suffixes[key]}", levels_and_columns)
    return variables


def first_variable(design: TrainingDesign) -> str:
    """Return the name of a variable that any posterior of the design has."""
    for name, predictor in design.predictors.items():
        if predictor.columns:
            return variable(design, name)
    return "sd"


def response_variable(design: TrainingDesign) -> str:
    """Return the response's name, changed only if PyMC or netCDF could not hold it."""
    name = design.response_name.replace("/", "_").replace(":", "_").strip()
    if name in _RESERVED | _names_in_use(design) or name.endswith("__"):
        return f"{name}_observed"
    return name


def _names_in_use(design: TrainingDesign) -> set[str]:
    """Return the names of a design's own variables and dimensions."""
    in_use = {*design.labels.values(), *(DIMENSIONS[name] for name in design.labels)} - {"mu"}
    if not design.random:
        return in_use
    for name, members in Covariances(design).members.items():
        if members or name in ("sd", "corr"):
            in_use |= {name, COVARIANCES[name]}
    for effect in effects(design).values():
        in_use |= {effect.name, *effect.coords}
    return in_use


def predictor(design: TrainingDesign, name: str) -> str:
    """Return the name of a predictor's values, which a posterior does not store."""
    return _beside_response(design, f"eta_{name}")


def added(design: TrainingDesign, name: str) -> str:
    """Return the name of the user's term in a predictor, which a posterior does store."""
    return _beside_response(design, f"added_{name}")


def record(design: TrainingDesign) -> str:
    """Return the name of the data in which a PyMC model holds the record of its design."""
    return _beside_response(design, "data_design")


def data(design: TrainingDesign, keys: Iterable[str]) -> dict[str, Named]:
    """Name the ``pm.Data`` for each key of `row_arrays`, with the dimension of any columns."""
    columns = {f"matrix_{name}": coords(design, name) for name in design.predictors}
    for key, effect in effects(design).items():
        _, column_dim = effect.coords
        columns[f"columns_{key}"] = {column_dim: effect.coords[column_dim]}

    variables = {}
    for key, stored in storable(list(keys)).items():
        name = _beside_response(design, f"data_{stored.replace(' ', '_')}")
        variables[key] = Named(name, columns.get(key, {}))
    return variables


def _beside_response(design: TrainingDesign, name: str) -> str:
    """Return a name, changed if the response has taken it."""
    return f"{name}_values" if name == response_variable(design) else name


def storable(texts: list[str]) -> dict[str, str]:
    """Map texts to distinct names, changing only those that PyMC or netCDF could not hold."""
    stored: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        name = text.replace("/", "_").replace("::", "_").rstrip(": ")
        if f"_{name}".endswith("__"):  # PyMC would take it for a transformed variable.
            name += "x"
        while name != text and name in (*texts, *stored.values()):
            name += "x"
        stored[text] = name
    return stored


def level_labels(levels: pd.Index) -> list[str | float]:
    """Keep numbers as they are, and make text of all else, which every sampler and file holds."""
    is_too_large = levels.dtype.kind == "u" and (levels >= 2**63).any()  # NumPy would round some.
    if levels.dtype.kind in "iuf" and not is_too_large:
        return levels.tolist()
    return [
        str(level) if isinstance(level, str) else str(level).removesuffix(" 00:00:00")
        for level in levels
    ]


def row_labels(design: Design) -> np.ndarray:
    """Label the fitted rows, or all new ones: by their index if it will do, or else by position."""
    index = design.table.given_index
    if index.is_unique and index.inferred_type in ("integer", "string") and not index.hasnans:
        labels = np.array(index.tolist())
    else:
        labels = np.arange(len(index))
    return labels[design.table.kept] if isinstance(design, TrainingDesign) else labels

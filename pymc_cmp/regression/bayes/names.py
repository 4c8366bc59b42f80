"""The names of a posterior's variables and dimensions. Stored posteriors rely on every one."""

import numpy as np

from pymc_cmp.regression.design import Design, TrainingDesign

DIMENSIONS = {"mu": "term", "phi": "dispersion_term", "psi": "zero_term"}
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
    return f"{name}_observed" if name in _TAKEN | own or name.endswith("__") else name


def row_labels(design: Design) -> np.ndarray:
    """Label the fitted rows, or all new ones: by their index if it will do, or else by position."""
    index = design.table.given_index
    rows = design.table.kept if isinstance(design, TrainingDesign) else slice(None)
    kind = index.inferred_type if index.is_unique else None
    if kind in ("integer", "string") and not index.hasnans:
        return np.array(index.tolist())[rows]
    return np.arange(len(index))[rows]

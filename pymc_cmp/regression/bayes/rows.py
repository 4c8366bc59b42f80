"""A regression's rows as named arrays, and the linear predictor on them.

Each predictor is

    η = offset + X β + Σ_k Z_k b_k,

where row i of Z_k b_k is that row's columns times the effects of its level. ``sample()`` evaluates
this on a tape with the rows as constants, and ``to_pymc()`` in a graph with them as ``pm.Data``.
"""

from collections.abc import Mapping

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_cmp.regression.bayes.arrays import Array, dot
from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.terms import LatentTerm

# The count of a new row that has none. It is so large that a log-likelihood taken of it by mistake
# could not pass for a real one.
_NO_COUNT = 2**53


def row_arrays(spec: Specification, design: Design) -> dict[str, np.ndarray]:
    """Return all that differs by row. The keys depend on the model, and not on these rows.

    They are ``matrix_<predictor>`` unless that is a mere intercept; ``offset_<predictor>`` if it
    has one; ``codes_<key>`` and ``columns_<key>`` for each random term; any bounds that vary;
    ``counts``; and any ``weights``. ``design`` has the rows: those of ``spec.design``, or new ones.
    """
    sources = spec.designer.sources
    n_rows = design.table.size
    rows = _predictor_arrays(spec, design) | _term_arrays(design)
    for role in design.table.bounds:
        if sources[role] is None or isinstance(sources[role], str):
            rows[role] = design.table.extras[role]

    if isinstance(design, TrainingDesign):
        counts = design.response
        weights = design.weights
    else:
        counts = np.full(n_rows, _NO_COUNT)
        weights = np.ones(n_rows)
    rows["counts"] = counts.astype(np.uint64)
    if spec.design.is_weighted:
        rows["weights"] = weights
    return rows


def _predictor_arrays(spec: Specification, design: Design) -> dict[str, np.ndarray]:
    designer = spec.designer
    rows = {}
    for name, predictor in design.predictors.items():
        # The data may have a column of their own that is named Intercept, and is not all ones.
        is_ones = (spec.design.predictors[name].matrix == 1).all()
        if not (predictor.columns in ([], ["Intercept"]) and is_ones):
            rows[f"matrix_{name}"] = predictor.matrix
        has_offset_option = name == "mu" and designer.sources.keys() & {"offset", "exposure"}
        if has_offset_option or designer.formulas.terms[name].offsets:
            rows[f"offset_{name}"] = predictor.offset
    return rows


def _term_arrays(design: Design) -> dict[str, np.ndarray]:
    rows = {}
    for key, term in design.random.items():
        takes_effects = design.view == "fitted" or term.is_smooth
        if takes_effects and term.has_unseen:
            raise ValueError(
                f"A PyMC model has effects only where {key} was fitted. For other times or places, "
                "use posterior_predict(idata, new)."
            )
        # A row that takes no effects points at the first level, with columns of 0.
        # PyMC narrows signed integers, and an index is quickest at its full width.
        rows[f"codes_{key}"] = (term.codes * takes_effects).astype(np.int64)
        rows[f"columns_{key}"] = term.matrix * takes_effects
    return rows


def linear_predictor(
    design: Design,
    name: str,
    rows: Mapping[str, Array],
    values: Mapping[str, Array],
    effects: Mapping[str, Array],
) -> Array:
    """Return the predictor ``name`` in each row, or as a scalar if all the rows share it.

    Parameters
    ----------
    rows : dict
        The `row_arrays`, or tensors that hold them.
    values : dict
        The vector of each predictor that has coefficients.
    effects : dict
        The effects of each random term, levels by columns.
    """
    parts = []
    if f"offset_{name}" in rows:
        parts.append(rows[f"offset_{name}"])
    if f"matrix_{name}" in rows:
        parts.append(dot(rows[f"matrix_{name}"], values[name]))
    elif name in values:
        parts.append(values[name][0])

    for key, term in design.random.items():
        if term.predictor != name:
            continue
        columns = rows[f"columns_{key}"]
        if term.is_smooth:  # It has one level, whose columns are its basis.
            parts.append(dot(columns, effects[key][0]))
        else:
            parts.append(_row_shares(term, effects[key], rows[f"codes_{key}"], columns))
    return sum(parts[1:], parts[0]) if parts else np.zeros(())


def _row_shares(
    term: LatentTerm, effects: Array, codes: np.ndarray | TensorVariable, columns: Array
) -> Array:
    """Return Z b: each row's ``columns`` times the effects of its level, summed."""
    is_constant = isinstance(columns, np.ndarray)
    if term.shape[1] == 1:  # Vectors are quicker, on a tape and in a graph.
        row_effects = effects[:, 0][codes]
        is_intercept = is_constant and np.all(columns == 1)
        return row_effects if is_intercept else row_effects * columns[:, 0]
    if is_constant:  # These are the term's own rows, and a tape has a sparse product.
        return term.z @ effects.flatten()
    return (effects[codes] * columns).sum(axis=1)

"""A regression's rows as ``pm.Data``."""

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.record import Record
from pymc_cmp.regression.bayes.rows import row_arrays
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.likelihood import Specification


def register_rows(spec: Specification, prefix: str) -> dict[str, TensorVariable]:
    """Add the training rows to the present model, and return them by the keys of `row_arrays`.

    The record of the design goes with them, as ``pm.sample`` stores a model's data but no attrs.
    """
    model = pm.modelcontext(None)
    arrays = row_arrays(spec, spec.design)
    rows = {}
    for key, (name, columns) in names.data(spec.design, arrays).items():
        model.add_coords({prefix + dim: labels for dim, labels in columns.items()})
        dims = [prefix + dim for dim in ("obs", *columns)]
        with pytensor.config.change_flags(floatX="float64"):
            rows[key] = pm.Data(prefix + name, arrays[key], dims=dims)
    pm.Data(prefix + names.record(spec.design), Record.of(spec).as_bytes())
    return rows


def set_data(
    spec: Specification, design: Design, counted: Design | None, model: pm.Model, prefix: str
) -> None:
    """Put the rows of ``design`` in a model. ``counted`` has those among them that have counts."""
    table = design.table
    arrays = row_arrays(spec, design)
    if counted is not None:
        _fill_in_counts(arrays, spec, design, counted)
    if not table.size:
        raise ValueError("No row of the new data has all the values that the model needs.")
    n_dropped = len(table.kept) - table.size
    if n_dropped:
        warn(
            FitWarning(
                f"{n_dropped} of the {len(table.kept)} new rows cannot be predicted, and are left "
                "out. Drop them from any data of your own in the model too."
            )
        )

    variables = names.data(spec.design, arrays)
    new_data = {prefix + variables[key].name: array for key, array in arrays.items()}
    if not all(name in model for name in new_data):
        raise ValueError("This regression is not in that model. Pass the one that to_pymc gave.")
    labels = names.row_labels(design)
    if len(labels) != table.size:
        labels = labels[table.kept]
    with pytensor.config.change_flags(floatX="float64"):
        pm.set_data(new_data, model, coords={f"{prefix}obs": labels})


def _fill_in_counts(
    arrays: dict[str, np.ndarray], spec: Specification, design: Design, counted: Design
) -> None:
    """Give the rows that have counts those and their weights, and warn of any other rows."""
    has_count = counted.table.kept[design.table.kept]
    known = row_arrays(spec, counted)
    for key in arrays.keys() & {"counts", "weights"}:
        arrays[key][has_count] = known[key]
    if not has_count.all():
        warn(
            FitWarning(
                f"Rows {listing(design.table.index[~has_count], 5)} have no count. They can be "
                "predicted, but drop them before you sample the model or take its log-likelihood."
            )
        )

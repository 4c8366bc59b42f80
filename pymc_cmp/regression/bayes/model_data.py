"""A regression's rows as ``pm.Data``."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.record import Record
from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.likelihood import Specification

# The count of a new row that has none. It is so far out that no likelihood could pass for one.
_NO_COUNT = 2**53


def arrays(spec: Specification, design: Design) -> dict[str, np.ndarray]:
    """Return all that differs by row. The keys depend on the model, and not on these rows."""
    found, sources, size = {}, spec.designer.sources, design.table.size
    for name, predictor in design.predictors.items():
        if predictor.columns not in ([], ["Intercept"]):
            found[f"matrix_{name}"] = predictor.matrix
        has_option = name == "mu" and sources.keys() & {"offset", "exposure"}
        if has_option or spec.designer.formulas.terms[name].offsets:
            found[f"offset_{name}"] = predictor.offset
    for key, term in design.random.items():
        if (is_fitted := design.view == "fitted" or term.is_smooth) and term.has_unseen:
            raise ValueError(
                f"A PyMC model has effects only where {key} was fitted. For other times or places, "
                "use posterior_predict(idata, new)."
            )
        # PyMC narrows signed integers, and an index is quickest at its full width.
        found[f"codes_{key}"] = (term.codes * is_fitted).astype(np.int64)
        found[f"columns_{key}"] = term.matrix * is_fitted
    for role in design.table.bounds:
        if sources[role] is None or isinstance(sources[role], str):
            found[role] = design.table.extras[role]
    counts = design.response if isinstance(design, TrainingDesign) else np.full(size, _NO_COUNT)
    found["counts"] = counts.astype(np.uint64)
    if spec.design.is_weighted:
        found["weights"] = getattr(design, "weights", np.ones(size))
    return found


def register(
    design: TrainingDesign, prefix: str, values: dict[str, np.ndarray]
) -> dict[str, TensorVariable]:
    """Add them to the present model."""
    found, model = {}, pm.modelcontext(None)
    for key, (name, columns) in names.data(design, values).items():
        dims = [prefix + dim for dim in ("obs", *columns)]
        model.add_coords({prefix + dim: labels for dim, labels in columns.items()})
        with pytensor.config.change_flags(floatX="float64"):
            found[key] = pm.Data(prefix + name, values[key], dims=dims)
    return found


def register_record(spec: Specification, prefix: str) -> None:
    """Add the record of the design, as bytes. ``pm.sample`` stores a model's data, but no attrs."""
    text = Record.of(spec).as_text()
    pm.Data(prefix + names.record(spec.design), np.frombuffer(text.encode(), np.uint8).copy())


def recorded_text(stored: xr.DataArray) -> str:
    """Return the text of a record that a sampler stored."""
    return stored.to_numpy().astype(np.uint8).tobytes().decode()


def set_data(
    spec: Specification, design: Design, counted: Design | None, model: pm.Model, prefix: str
) -> None:
    """Put other rows in a model, of which some may be ``counted``."""
    table, values = design.table, arrays(spec, design)
    if counted is not None:
        rows, known = counted.table.kept[table.kept], arrays(spec, counted)
        for key in values.keys() & {"counts", "weights"}:
            values[key][rows] = known[key]
        if not rows.all():
            warn(
                FitWarning(
                    f"Rows {listing(table.index[~rows], 5)} have no count. They can be predicted, "
                    "but drop them before you sample the model or take its log-likelihood."
                )
            )
    if not table.size:
        raise ValueError("No row of the new data has all the values that the model needs.")
    if dropped := len(table.kept) - table.size:
        warn(
            FitWarning(
                f"{dropped} of the {len(table.kept)} new rows cannot be predicted, and are left "
                "out. Drop them from any data of your own in the model too."
            )
        )
    own: dict[str, Any] = {
        prefix + x: values[k] for k, (x, _) in names.data(spec.design, values).items()
    }
    if not all(name in model for name in own):
        raise ValueError("This regression is not in that model. Pass the one that to_pymc gave.")
    labels = names.row_labels(design)
    labels = labels if len(labels) == table.size else labels[table.kept]
    with pytensor.config.change_flags(floatX="float64"):
        pm.set_data(own, model, coords={f"{prefix}obs": labels})

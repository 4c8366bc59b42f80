"""Find a regression's variables among a sampler's draws, and lay them out as one matrix.

Variables and their labels are matched by name, never by position. Each is first made into a
"block": an array with the dimensions of the draws, and one more called "column".
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from pymc_cmp._messages import listing
from pymc_cmp._typing import InferenceResult
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.families import FAMILIES

# The variables that only some models have: psi, and each family's dispersion.
_OPTIONAL_VARIABLES = {"psi", *(family.labels.get("phi") for family in FAMILIES.values())}


class Placement(NamedTuple):
    """How a regression stands in a PyMC model.

    Attributes
    ----------
    variables, dimensions : str
        The prefixes of the names of its variables, and of its dimensions.
    added : sequence of str
        The predictors to which the user added a term.
    """

    variables: str = ""
    dimensions: str = ""
    added: Sequence[str] = ()


class DrawMatrix(NamedTuple):
    """A regression's draws, as they were read.

    Attributes
    ----------
    draws : ndarray of shape (draws, estimates)
        The columns follow the design's layout. Each added term then has one for each training row.
    template : DataArray
        Has the dimensions and the coordinates of the draws, such as chain and draw.
    added : list of str
        The predictors for which the draws hold a term of the user's.
    """

    draws: np.ndarray
    template: xr.DataArray
    added: list[str]


def read_draws(
    idata: "InferenceResult | xr.Dataset", design: TrainingDesign, placement: Placement
) -> DrawMatrix:
    """Return the draws of a design's parameters and effects. Raise if they are another model's."""
    group = _without_prefixes(idata, placement)
    for name in map(str, group.data_vars):
        if name in _OPTIONAL_VARIABLES and name not in design.labels.values():
            raise _surplus_variable_error(name)

    blocks = []
    for predictor in design.predictors:
        block = _coefficient_block(group, design, predictor)
        if block is not None:
            blocks.append(block)
    blocks += _latent_blocks(group, design)
    added = _added_blocks(group, design, placement)
    if added:
        _require_same_counts(idata, design, placement)
        blocks += added.values()

    template = blocks[0].isel(column=0, drop=True)
    blocks = [block.transpose(*template.dims, "column") for block in blocks]
    draws = np.hstack([block.to_numpy().reshape(template.size, -1) for block in blocks])
    if design.random:
        _convert_to_theta(draws, design)
    return DrawMatrix(draws, template, list(added))


def _without_prefixes(idata: "InferenceResult | xr.Dataset", placement: Placement) -> xr.Dataset:
    """Return the posterior, or the one group that was given, under the regression's own names."""
    # A group of a DataTree reads as a Dataset does.
    group = cast(xr.Dataset, getattr(idata, "posterior", idata))
    if not hasattr(group, "data_vars"):
        raise TypeError(
            "Expected what sample() returns, or one group of draws such as idata.prior, not "
            f"{type(idata).__name__}."
        )
    if not placement.variables:
        return group

    variables = {
        name.removeprefix(placement.variables): group[name]
        for name in map(str, group.data_vars)
        if name.startswith(placement.variables)
    }
    prefix = placement.dimensions
    if prefix:
        # A variable of the user's may have the prefix too, and a dimension "obs" beside "b_obs".
        prefixed = [dim for dim in map(str, group.dims) if dim.startswith(prefix)]
        clashing = {dim.removeprefix(prefix) for dim in prefixed}
        variables = {
            name: draws for name, draws in variables.items() if clashing.isdisjoint(draws.dims)
        }
    dataset = xr.Dataset(variables)
    return dataset.rename({dim: str(dim).removeprefix(prefix) for dim in dataset.dims})


def _coefficient_block(group: xr.Dataset, design: Design, predictor: str) -> xr.DataArray | None:
    """Return the block of a predictor's coefficients, in their order; None if it has none."""
    name = names.variable(design, predictor)
    dim = names.dimension(design, predictor)  # A lone intercept may have none.
    columns = design.predictors[predictor].columns
    if not columns:
        if name in group.data_vars:
            raise _surplus_variable_error(name)
        return None

    draws = _variable(group, name)
    stored_dims = [known for known in names.DIMENSIONS.values() if known in draws.dims]
    stored_terms = draws[stored_dims[0]].to_numpy().tolist() if stored_dims else ["Intercept"]
    expected_dims = [dim] if dim else []
    if stored_dims != expected_dims or set(stored_terms) != set(columns):
        raise ValueError(
            f"These draws are for another model: their {name!r} has the terms "
            f"{listing(stored_terms)}, where this model has {listing(columns)}."
        )
    if not dim:
        return draws.expand_dims("column")
    return draws.sel({dim: columns}).drop_vars(dim).rename({dim: "column"})


def _latent_blocks(group: xr.Dataset, design: Design) -> list[xr.DataArray]:
    """Return the blocks of the latent terms: their sds, correlations and so on, then effects."""
    coords_by_variable: dict[str, Mapping[str, Sequence]] = {}
    for name, (dim, labels) in names.covariance_labels(Covariances(design)).items():
        if labels:
            coords_by_variable[name] = {dim: labels}
        elif name in group.data_vars and dim in group[name].dims:
            raise _surplus_variable_error(name)
    for name, coords in names.effects(design).values():
        coords_by_variable[name] = coords
    return [_labelled_block(group, name, coords) for name, coords in coords_by_variable.items()]


def _labelled_block(group: xr.Dataset, name: str, coords: Mapping[str, Sequence]) -> xr.DataArray:
    """Return the block of a variable that must have just these labels along these dimensions."""
    draws = _variable(group, name)
    selection = {}
    for dim, labels in coords.items():
        stored = set(draws[dim].to_numpy().tolist()) if dim in draws.dims else set()
        if stored == set(map(str, labels)):  # Earlier releases held unsigned levels as text.
            labels = list(map(str, labels))
        unmatched = stored ^ set(labels)
        if unmatched:
            raise ValueError(
                f"These draws are for another model: their {name!r} and this model's differ "
                f"in {listing(sorted(map(str, unmatched)), 5)}."
            )
        if draws[dim].to_numpy().tolist() != labels:  # To select would copy all the draws.
            selection[dim] = labels
    dims = list(coords)
    return draws.sel(selection).drop_vars(dims).stack(column=dims, create_index=False)


def _added_blocks(
    group: xr.Dataset, design: TrainingDesign, placement: Placement
) -> dict[str, xr.DataArray]:
    """Return the block of each term that the user added, under its predictor's name."""
    blocks = {}
    for predictor in design.predictors:
        name = names.added(design, predictor)
        if name in group.data_vars:
            if group[name].sizes.get("obs") != design.table.size:
                raise ValueError(f"These draws are for other rows: {name!r} has another length.")
            blocks[predictor] = group[name].drop_vars("obs", errors="ignore").rename(obs="column")
        elif predictor in placement.added:
            raise ValueError(
                f"to_pymc added a term to {predictor!r}, but these draws hold no {name!r}: keep it "
                "among the var_names. For draws without the term, use a copy: reg.update()."
            )
    return blocks


def _require_same_counts(
    idata: "InferenceResult | xr.Dataset", design: TrainingDesign, placement: Placement
) -> None:
    """Raise if the draws store other counts than the design's, to which an added term belongs."""
    response = placement.variables + names.response_variable(design)
    observed = getattr(idata, "observed_data", {}).get(response, design.response)
    if not np.array_equal(observed, design.response):
        raise ValueError(
            "These draws hold an added term for other rows than this regression's. Build "
            "it on the rows that were sampled, as by reg.update(data=...)."
        )


def _convert_to_theta(draws: np.ndarray, design: Design) -> None:
    """Overwrite the columns of the sds, correlations and so on with θ, as the layout has it."""
    covariances = Covariances(design)
    by_variable = {name: draws[:, span].T for name, span in covariances.spans.items()}
    theta_columns = slice(covariances.spans["sd"].start, design.layout.size)
    draws[:, theta_columns] = np.column_stack(covariances.theta(by_variable))


def _variable(group: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable's draws, or raise if there are none."""
    if name not in group.data_vars:
        raise ValueError(
            f"The draws hold no {name!r}. Pass what this model's sample() returned, or one group "
            "of draws such as idata.prior."
        )
    return group[name]


def _surplus_variable_error(name: str) -> ValueError:
    return ValueError(f"These draws are for another model: this one has no {name!r}.")

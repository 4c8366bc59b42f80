"""What we must know of a Bambi model. Bambi documents none of it."""

import gc
from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cmp._private import Library

if TYPE_CHECKING:
    from bambi import Model
    from bambi.terms import ResponseTerm

BAMBI = Library("bambi", ">=0.17.2,<0.22")

# Bambi's codes for a count that is censored on the left, and on the right.
LEFT = -1
RIGHT = 1

_FAMILY = "A COM-Poisson family for Bambi"
_read = partial(BAMBI.read, feature="Reading the response of a Bambi model")
_evaluate_response = BAMBI.find(
    "bambi.utils", "response_evaluate_new_data", f"{_FAMILY}, on new data,"
)
_draws_and_coords = BAMBI.find(
    "bambi", "Family._make_dist_kwargs_and_coords", "Bambi's log-likelihood or prediction"
)


def check_hooks() -> None:
    """Raise unless Bambi has the methods that our family overrides, or it would ignore ours."""
    for name in ("log_likelihood", "posterior_predictive"):
        BAMBI.load("bambi", f"Family.{name}", _FAMILY)


def response(model: "Model") -> "ResponseTerm":
    """Return the response's term; Bambi 0.17 keeps it inside a component."""
    name = "response_term" if hasattr(model, "response_term") else "response_component.term"
    return _read(model, name)


def kind(term: "ResponseTerm") -> Literal["censored", "truncated", "weighted"] | None:
    """Return what a response has besides its counts, if anything.

    Bambi builds ``constrained()`` with ``pm.Truncated`` too, so it counts as truncated.
    """
    if _read(term, "is_constrained") or _read(term, "is_truncated"):
        return "truncated"
    if _read(term, "is_censored"):
        return "censored"
    if _read(term, "is_weighted"):
        return "weighted"
    return None


def fitted_values(term: "ResponseTerm") -> np.ndarray:
    """Return the response's columns in the fitted rows, without asking the family for them."""
    return _read(term, "term.data")


def values(model: "Model", data: pd.DataFrame | None) -> np.ndarray:
    """Return the response's columns in new rows, or in the fitted ones if there are no new."""
    if data is None:
        return fitted_values(response(model))
    return _evaluate_response(model, data)


def count_column(term: "ResponseTerm") -> str | None:
    """Return "y" for a response like ``truncated(y, low)``; None if the counts are a formula."""
    call = _read(term, "term.components")[0]
    arguments = _read(call, "call.args")
    return getattr(arguments[0], "name", None) if arguments else None


def variable_names(term: "ResponseTerm") -> set[str]:
    """Return every name that a response like ``truncated(y, low)`` reads."""
    call = _read(term, "term.components")[0]
    return _read(call, "var_names")


def parameters(
    model: "Model", posterior: xr.Dataset
) -> tuple[dict[str, np.ndarray], dict[Hashable, ArrayLike]]:
    """Return the draws of the likelihood's parameters, ready to broadcast, and their labels."""
    return _draws_and_coords(model.family, model, posterior)


def model_that_built(pymc_model: pm.Model) -> "Model | None":
    """Return the Bambi model whose ``backend.model`` this is, by searching all live objects.

    Only a user who passes Bambi's draws with that PyMC model, and not with the Bambi model, comes
    here. Released versions accept that, and there is no public way to serve it:

    - The PyMC model alone cannot read the draws. Its predictors are centred, while the draws have
      the intercept for uncentred ones. The means that were taken out are in neither.
    - The PyMC model has no link back to the Bambi model, and nor have the draws.
    - A family cannot record the link. The hooks that Bambi calls while it builds are given the
      response or the likelihood's arguments, never the model. And the plots also take models of
      Bambi's own families.
    """
    model_type = BAMBI.find("bambi", "Model")
    for candidate in gc.get_objects():
        # isinstance would read ``__class__``, and so run the code of any proxy in the process.
        if model_type not in type(candidate).__mro__:
            continue
        if candidate.backend and candidate.backend.model is pymc_model:
            return candidate
    return None

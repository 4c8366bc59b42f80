"""What a family must know of a Bambi model. Bambi documents none of it."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._private import Library

BAMBI = Library("bambi", ">=0.17.2,<0.22")

LEFT, RIGHT = -1, 1  # The codes for censoring.

_FAMILY = "A COM-Poisson family for Bambi"
_read = partial(BAMBI.read, feature="Reading the response of a Bambi model")
_evaluate = BAMBI.find("bambi.utils", "response_evaluate_new_data", f"{_FAMILY}, on new data,")
_draws = BAMBI.find(
    "bambi", "Family._make_dist_kwargs_and_coords", "Bambi's log-likelihood or prediction"
)


def check_hooks() -> None:
    """Raise unless Bambi has the methods that our family overrides, or it would ignore ours."""
    for name in ("log_likelihood", "posterior_predictive"):
        BAMBI.load("bambi", f"Family.{name}", _FAMILY)


def response(model: Any) -> Any:
    """Return the response's term; Bambi 0.17 keeps it inside a component."""
    name = "response_term" if hasattr(model, "response_term") else "response_component.term"
    return _read(model, name)


def kind(term: Any) -> str | None:
    """Tell whether a response is "censored", "truncated" (or constrained) or "weighted"."""
    if _read(term, "is_constrained"):
        return "truncated"
    kinds = ("censored", "truncated", "weighted")
    return next((kind for kind in kinds if _read(term, f"is_{kind}")), None)


def fitted_values(term: Any) -> np.ndarray:
    """Return the response's columns, without asking the family for them."""
    return _read(term, "term.data")


def values(model: Any, data: pd.DataFrame | None) -> np.ndarray:
    """Return the response's columns in new rows, or in the fitted ones."""
    return fitted_values(response(model)) if data is None else _evaluate(model, data)


def variables(term: Any) -> tuple[list[str], set[str]]:
    """For a response like ``truncated(y, low)``, name the column of counts, if any, and all."""
    call = _read(term, "term.components")[0]
    counts = [first.name for first in _read(call, "call.args")[:1] if hasattr(first, "name")]
    return counts, _read(call, "var_names")


def parameters(model: Any, posterior: Any) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the draws of the likelihood's parameters, ready to broadcast, and their labels."""
    return _draws(model.family, model, posterior)

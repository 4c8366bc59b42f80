"""What a family must know of a Bambi model. Bambi documents none of it."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._private import Library

BAMBI = Library("bambi", ">=0.17.2,<0.22")

# Our family overrides these, and a Bambi that no longer called them would ignore it silently.
BAMBI.load("bambi", "Family.log_likelihood")
BAMBI.load("bambi", "Family.posterior_predictive")

LEFT, RIGHT = -1, 1  # The codes for censoring.

_evaluate = BAMBI.load("bambi.utils", "response_evaluate_new_data")
_draws = BAMBI.load("bambi", "Family._make_dist_kwargs_and_coords")


def response(model: Any) -> Any:
    """Return the response's term; Bambi 0.17 keeps it inside a component."""
    name = "response_term" if hasattr(model, "response_term") else "response_component.term"
    return BAMBI.read(model, name)


def kind(term: Any) -> str | None:
    """Tell whether a response is "censored", "truncated" (or constrained) or "weighted"."""
    if BAMBI.read(term, "is_constrained"):
        return "truncated"
    kinds = ("censored", "truncated", "weighted")
    return next((kind for kind in kinds if BAMBI.read(term, f"is_{kind}")), None)


def fitted_values(term: Any) -> np.ndarray:
    """Return the response's columns, without asking the family for them."""
    return BAMBI.read(term, "term.data")


def values(model: Any, data: pd.DataFrame | None) -> np.ndarray:
    """Return the response's columns in new rows, or in the fitted ones."""
    return fitted_values(response(model)) if data is None else _evaluate(model, data)


def variables(term: Any) -> tuple[list[str], set[str]]:
    """For a response like ``truncated(y, low)``, name the column of counts, if any, and all."""
    call = BAMBI.read(term, "term.components")[0]
    counts = [first.name for first in BAMBI.read(call, "call.args")[:1] if hasattr(first, "name")]
    return counts, BAMBI.read(call, "var_names")


def parameters(model: Any, posterior: Any) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the draws of the likelihood's parameters, ready to broadcast, and their labels."""
    return _draws(model.family, model, posterior)

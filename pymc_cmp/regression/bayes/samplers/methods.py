"""Pick the sampler that a user names, and point to the quick one where NUTS will be slow."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from pymc_cmp._messages import check_positive_integer, suggestion
from pymc_cmp._typing import InferenceResult
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.bayes.samplers import laplace, nuts
from pymc_cmp.regression.design import TrainingDesign

_METHODS = {"nuts": nuts, "laplace": laplace}

# The seconds that one draw of NUTS takes on one core, roughly, for each of these:
_BY_ROW = 2e-7
_BY_CELL = 2e-9  # of the matrices of the fixed terms and the smooths;
_BY_LINKED_EFFECT = 4e-6  # of a series or a map;
_BY_DENSE_CUBE = 3e-9  # the cube of a dense field's number of places, if it has a range.
# Its warm-up has at least this many draws.
_TUNE = 100
# NUTS is plainly slow if it will take more seconds than this.
_SLOW = 60


def sampler(
    method: str, draws: int, options: dict[str, Any]
) -> Callable[[BayesianModel], InferenceResult]:
    """Check the arguments of ``sample``, and return the function that draws from a posterior."""
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"There is no method={method!r}. {suggestion(str(method), _METHODS)}")
    check_positive_integer(draws, "draws")
    module = _METHODS[method]
    module.check_options(options)
    return partial(module.sample, draws=draws, options=options)


def mention_laplace_if_slow(posterior: BayesianModel, draws: int, options: dict[str, Any]) -> None:
    """Log one line if NUTS will plainly be slow, over a model that the other method can take."""
    n_steps = (draws + (options.get("tune") or _TUNE)) * (options.get("chains") or 4)
    is_slow = n_steps * _seconds_for_a_draw(posterior.design) > _SLOW
    if is_slow and not posterior.has_function_priors:
        logging.getLogger("pymc_cmp").warning(
            "NUTS may take minutes. sample(method='laplace') gives approximate draws sooner."
        )


def _seconds_for_a_draw(design: TrainingDesign) -> float:
    """Return the rough cost of a draw of NUTS."""
    n_columns = len(design.layout.names) + sum(term.shape[1] for term in design.random.values())
    seconds = design.table.size * (_BY_ROW + _BY_CELL * n_columns)
    for term in design.structured.values():
        n_levels, width = term.shape
        if term.links.size:
            seconds += _BY_LINKED_EFFECT * n_levels * width
        elif len(term.hyperparameters) > 1:
            seconds += _BY_DENSE_CUBE * n_levels**3
    return seconds

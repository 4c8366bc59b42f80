"""Read the true parameters of a study, and check them against its model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, suggestion
from pymc_cmp.regression import Grouping, LatentTerm, RowParameters, Specification, TrainingDesign

# The values that each parameter of a latent term may take, and those in words.
_DOMAINS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "sd": (lambda x: x >= 0, "0 or more"),
    "rho": (lambda x: np.abs(x) < 1, "between -1 and 1"),
    "corr": (lambda x: np.abs(x) <= 1, "between -1 and 1"),
    "range": (lambda x: x > 0, "positive"),
    "share": (lambda x: (x >= 0) & (x <= 1), "from 0 to 1"),
}
# A coefficient that a curve's level moves by less than this is moved only by rounding.
_ROUNDING = 1e-10


class Truth(NamedTuple):
    """All that a data set is drawn from.

    Attributes
    ----------
    params : ndarray
        The coefficients and then θ, in the design's layout. A smooth's own are 0.
    curves : dict
        What the true curves add to each row's predictors, beyond the coefficients.
    absorbed_sds : dict
        The sd of the normal effects that are drawn for each absorbed factor.
    """

    params: np.ndarray
    curves: RowParameters
    absorbed_sds: dict[str, float]


def read_truth(spec: Specification, beta: Any, phi: Any, given: dict[str, Any]) -> Truth:
    """Read the arguments of ``run``. ``given`` has psi, curves, sd and the like, or None."""
    design = spec.design
    if "phi" not in spec.family.labels and np.any(phi):
        raise ValueError(f"family={spec.family.name!r} has no dispersion. Pass phi=0.")
    if ("psi" in design.predictors) != (given["psi"] is not None):
        raise ValueError(
            "psi= has the coefficients of the formula in zero_inflation= or hurdle=, on the logit "
            "scale of the count part's probability. Give both, or neither."
        )
    params = np.zeros(design.layout.size)
    arguments = {"mu": ("beta", beta), "phi": ("Each phi", phi), "psi": ("psi", given["psi"])}
    for name, coefficients in design.layout.split(params).items():
        places = written_columns(design, name)
        columns = [design.predictors[name].columns[j] for j in places]
        coefficients[places] = _coefficients(*arguments[name], columns)

    values = _by_term(design, given)
    for key, term in design.by_level.items():
        params[design.layout.theta[key]] = _theta(term, values[key])
    absorbed_sds = {key: _one_number("sd", key, values[key]["sd"]) for key in design.absorbed}
    curves = _add_curves(spec, given["curves"], params)
    return Truth(params, curves, absorbed_sds)


def written_columns(design: TrainingDesign, name: str) -> list[int]:
    """Return the places of a predictor's columns, but for the straight parts of its smooths."""
    predictor = design.predictors[name]
    smooths = (term for term in design.smooths.values() if term.predictor == name)
    straight = {j for term in smooths for j in predictor.terms.get(term.factor, [])}
    return [j for j in range(len(predictor.columns)) if j not in straight]


def _coefficients(name: str, values: Any, columns: list[str]) -> np.ndarray:
    if isinstance(values, Mapping | pd.Series):
        if set(values.keys()) != set(columns):
            raise ValueError(
                f"{name} names {listing(values.keys())}, but the terms are {listing(columns, 50)}."
            )
        values = [values[column] for column in columns]
    values = np.atleast_1d(np.asarray(values, dtype=float))
    if values.shape != (len(columns),) or not np.isfinite(values).all():
        raise ValueError(f"{name} needs one finite number for each of {listing(columns, 50)}.")
    return values


def _match(
    option: str, values: Any, names: dict[str, list[str]], is_required: bool = True
) -> dict[str, Any]:
    """Give each term its entry of a dict, under any of its names. One term needs no dict."""
    if values is not None and not names:
        raise ValueError(f"No term of this model takes {option}=. Drop it, or add such a term.")
    if values is None:
        values = {}
    elif not isinstance(values, Mapping):
        if len(names) > 1:
            raise ValueError(f"{option} must be a dict, with the keys {listing(names)}.")
        values = dict.fromkeys(names, values)
    keys = {_squeezed(name): key for key, aliases in names.items() for name in (key, *aliases)}
    matched = {}
    for name, value in values.items():
        if _squeezed(name) not in keys:
            raise ValueError(f"{option}= has no term {name!r}. {suggestion(str(name), names)}")
        matched[keys[_squeezed(name)]] = value
    missing = [key for key in names if key not in matched]
    if missing and is_required:
        raise ValueError(
            f"The model needs a true value for {listing(missing)}, as in "
            f"{option}={{{missing[0]!r}: ...}}."
        )
    return matched


def _squeezed(name: Any) -> str:
    return "".join(str(name).split()).replace("`", "")


def _variables(term: LatentTerm) -> list[str]:
    """Name the arguments of ``run`` that hold a term's parameters."""
    if isinstance(term, Grouping):
        return ["sd", "corr"] if len(set(term.blocks)) < len(term.blocks) else ["sd"]
    return [parameter.variable for parameter in term.hyperparameters] or ["sd"]


def _by_term(design: TrainingDesign, given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Sort the values of sd=, rho= and their kin by the key of their term."""
    terms = {**design.by_level, **design.absorbed}
    values: dict[str, dict[str, Any]] = {key: {} for key in terms}
    for variable in _DOMAINS:
        names = {
            key: [term.factor] if key in design.absorbed else []
            for key, term in terms.items()
            if variable in _variables(term)
        }
        for key, value in _match(variable, given[variable], names, variable != "corr").items():
            values[key][variable] = value
    return values


def _checked(variable: str, key: str, values: Any) -> np.ndarray:
    is_allowed, words = _DOMAINS[variable]
    numbers = np.asarray(values, dtype=float)
    if not (np.isfinite(numbers) & is_allowed(numbers)).all():
        raise ValueError(f"The {variable} of {key!r} must be {words}, not {values!r}.")
    return numbers


def _one_number(variable: str, key: str, value: Any) -> float:
    if np.size(value) != 1 or isinstance(value, Mapping):
        raise ValueError(f"The {variable} of {key!r} must be one number, not {value!r}.")
    return _checked(variable, key, value).item()


def _theta(term: LatentTerm, values: dict[str, Any]) -> np.ndarray:
    """Return a term's θ, given its parameters on the user's scale."""
    if not isinstance(term, Grouping):
        natural = [_one_number(name, term.factor, values[name]) for name in _variables(term)]
        return np.array(term.theta_of(natural))
    size = len(term.columns)
    sds = _coefficients(f"The sd of {term.factor!r}", values["sd"], term.columns)
    _checked("sd", term.factor, sds.tolist())
    correlations = _checked("corr", term.factor, values.get("corr", 0.0))
    if correlations.shape not in [(), (1,), (size, size)]:
        raise ValueError(
            f"The corr of {term.factor!r} must be one number, or a matrix over "
            f"{listing(term.columns)}."
        )
    correlations = correlations * np.equal.outer(term.blocks, term.blocks)
    np.fill_diagonal(correlations, 1)
    if not np.allclose(correlations, correlations.T) or np.linalg.eigvalsh(correlations)[0] <= 0:
        raise ValueError(
            f"The corr of {term.factor!r} does not make a symmetric, positive definite matrix. "
            "Take values nearer to 0."
        )
    return (sds[:, None] * np.linalg.cholesky(correlations))[term.entries]


def _add_curves(spec: Specification, functions: Any, params: np.ndarray) -> RowParameters:
    """Return what the true curves add to the predictors, and move their levels into ``params``.

    A fit centres each smooth, so what it estimates as the intercept includes the curve's average.
    """
    design = spec.design
    formulas = spec.designer.formulas
    sides = {key: formulas.smooth(x.predictor, x.factor) for key, x in design.smooths.items()}
    names = {key: [side.call.code] if len(side.keys) == 1 else [] for key, side in sides.items()}
    added: RowParameters = {}
    for key, function in _match("curves", functions, names).items():
        term = design.smooths[key]
        x, by = sides[key].covariates(design.table.frame, design.table.index)
        curve = _evaluate(key, function, x)
        if isinstance(by, np.ndarray):  # Such a curve is not centred.
            share = curve * by
        else:
            has_curve = term.matrix.any(axis=1)
            level = np.average(curve, weights=sides[key].weights) * has_curve
            places = written_columns(design, term.predictor)
            matrix = design.predictors[term.predictor].matrix[:, places]
            moves = np.linalg.lstsq(matrix, level)[0]
            moves[np.abs(moves) < _ROUNDING] = 0
            design.layout.split(params)[term.predictor][places] += moves
            share = curve * has_curve - matrix @ moves
        added[term.predictor] = added.get(term.predictor, 0) + share
    return added


def _evaluate(key: str, function: Any, x: np.ndarray) -> np.ndarray:
    """Call a user's curve on copies of its covariates."""
    if not callable(function):
        raise TypeError(f"The curve of {key!r} must be a function of its covariates, as np.sin is.")
    values = np.asarray(function(*x.T.copy()), dtype=float)
    if values.shape not in [(), (len(x),)] or not np.isfinite(values).all():
        raise ValueError(f"The curve of {key!r} must return a finite number for each row.")
    return np.broadcast_to(values, len(x))

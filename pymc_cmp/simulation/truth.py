"""Read the true parameters of a study, and check them against its model."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._messages import listing, suggestion
from pymc_cmp.regression import Grouping, LatentTerm, RowParameters, Specification, TrainingDesign

Coefficients: TypeAlias = ArrayLike | Mapping[str, float]
"""A number for each column of a formula or of a group term: in their order, or by their names."""
TermValues: TypeAlias = Coefficients | Mapping[str, Coefficients]
"""The value of a parameter such as the sd for each latent term, by name; or for the only one."""
Curve: TypeAlias = Callable[..., ArrayLike]
"""The true function of a smooth. It takes a vector for each of the smooth's covariates."""
Curves: TypeAlias = Curve | Mapping[str, Curve]
"""The true function of each smooth, by name; or of the only one."""

_Value = TypeVar("_Value")


class _Domain(NamedTuple):
    """The values that a parameter of a latent term may take."""

    allows: Callable[[np.ndarray], np.ndarray]
    in_words: str


_DOMAINS = {
    "sd": _Domain(lambda sd: sd >= 0, "0 or more"),
    "rho": _Domain(lambda rho: np.abs(rho) < 1, "between -1 and 1"),
    "corr": _Domain(lambda corr: np.abs(corr) <= 1, "between -1 and 1"),
    "range": _Domain(lambda distance: distance > 0, "positive"),
    "share": _Domain(lambda share: (share >= 0) & (share <= 1), "from 0 to 1"),
}
# A coefficient that a curve's average moves by less than this is moved only by rounding.
_ROUNDING = 1e-10


class TrueValues(NamedTuple):
    """The arguments of ``run`` that give the truth, as the user wrote them, for a single phi.

    ``latent`` has the arguments sd, corr, rho, range and share, each None if it was not given.
    """

    beta: Coefficients
    phi: Coefficients
    psi: Coefficients | None
    latent: Mapping[str, TermValues | None]
    curves: Curves | None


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


def read_truth(spec: Specification, given: TrueValues) -> Truth:
    """Check the user's true values against a model, and lay them out as its parameters."""
    design = spec.design
    if "phi" not in spec.family.labels and np.any(np.asarray(given.phi)):
        raise ValueError(f"family={spec.family.name!r} has no dispersion. Pass phi=0.")
    if ("psi" in design.predictors) != (given.psi is not None):
        raise ValueError(
            "psi= has the coefficients of the formula in zero_inflation= or hurdle=, on the logit "
            "scale of the count part's probability. Give both, or neither."
        )

    params = np.zeros(design.layout.size)
    by_predictor = {"mu": given.beta, "phi": given.phi, "psi": given.psi}
    subjects = {"mu": "beta", "phi": "Each phi", "psi": "psi"}
    for name, coefficients in design.layout.split(params).items():  # These are views of params.
        places = written_columns(design, name)
        columns = [design.predictors[name].columns[j] for j in places]
        coefficients[places] = _one_for_each(subjects[name], by_predictor[name], columns)

    by_term = _by_term(design, given.latent)
    for key, term in design.by_level.items():
        params[design.layout.theta[key]] = _theta(term, by_term[key])
    absorbed_sds = {key: _one_number("sd", key, by_term[key]["sd"]) for key in design.maximised}
    curves = _add_curves(spec, given.curves, params)
    return Truth(params, curves, absorbed_sds)


def written_columns(design: TrainingDesign, name: str) -> list[int]:
    """Return the places of a predictor's columns, but for the straight parts of its smooths.

    A smooth puts its unpenalised columns among the predictor's. Their truth is given by a curve,
    and not by coefficients.
    """
    predictor = design.predictors[name]
    of_smooths: set[int] = set()
    for term in design.smooths.values():
        if term.predictor == name:
            of_smooths.update(predictor.terms.get(term.factor, []))
    return [j for j in range(len(predictor.columns)) if j not in of_smooths]


def _one_for_each(subject: str, values: Coefficients | None, columns: list[str]) -> np.ndarray:
    """Return a finite number for each column. ``subject`` names the values in a message."""
    if isinstance(values, Mapping | pd.Series):
        if set(values.keys()) != set(columns):
            raise ValueError(
                f"{subject} names {listing(values.keys())}, but the terms are "
                f"{listing(columns, 50)}."
            )
        values = [values[column] for column in columns]
    numbers = np.atleast_1d(np.asarray(values, dtype=float))
    if numbers.shape != (len(columns),) or not np.isfinite(numbers).all():
        raise ValueError(f"{subject} needs one finite number for each of {listing(columns, 50)}.")
    return numbers


# Matching the user's names to the model's terms


def _match(
    option: str,
    values: Mapping[str, _Value] | _Value | None,
    aliases: dict[str, list[str]],
    is_required: bool = True,
) -> dict[str, _Value]:
    """Return the user's value for each term, under the term's key.

    Parameters
    ----------
    option : str
        The name of the argument of ``run``, for messages.
    values
        The argument: a dict by the names of terms, a bare value if only one term takes it, or None.
    aliases : dict
        The key of each term that takes the argument, with any other names that it may go by.
    is_required : bool
        Whether each of those terms must have a value.
    """
    if values is not None and not aliases:
        raise ValueError(f"No term of this model takes {option}=. Drop it, or add such a term.")
    by_name: Mapping[str, _Value]
    if values is None:
        by_name = {}
    elif isinstance(values, Mapping):
        by_name = values
    elif len(aliases) == 1:
        by_name = dict.fromkeys(aliases, values)
    else:
        raise ValueError(f"{option} must be a dict, with the keys {listing(aliases)}.")

    key_of_name = {}
    for key, other_names in aliases.items():
        for name in (key, *other_names):
            key_of_name[_squeezed(name)] = key

    matched = {}
    for name, value in by_name.items():
        if _squeezed(name) not in key_of_name:
            raise ValueError(f"{option}= has no term {name!r}. {suggestion(str(name), aliases)}")
        matched[key_of_name[_squeezed(name)]] = value

    missing = [key for key in aliases if key not in matched]
    if missing and is_required:
        raise ValueError(
            f"The model needs a true value for {listing(missing)}, as in "
            f"{option}={{{missing[0]!r}: ...}}."
        )
    return matched


def _squeezed(name: object) -> str:
    """Return a term's name without spaces or backticks, which do not tell terms apart."""
    return "".join(str(name).split()).replace("`", "")


# The parameters of latent terms


def _variables(term: LatentTerm) -> list[str]:
    """Name the arguments of ``run`` that hold a term's parameters."""
    if isinstance(term, Grouping):
        has_correlations = len(set(term.blocks)) < len(term.blocks)  # Some columns share a block.
        return ["sd", "corr"] if has_correlations else ["sd"]
    if not term.hyperparameters:  # An absorbed factor has none, but its effects must be drawn.
        return ["sd"]
    return [parameter.variable for parameter in term.hyperparameters]


def _by_term(
    design: TrainingDesign, by_variable: Mapping[str, TermValues | None]
) -> dict[str, dict[str, Coefficients]]:
    """Regroup the values of sd=, rho= and the like: first by the term's key, then by variable."""
    terms = {**design.by_level, **design.maximised}
    by_term: dict[str, dict[str, Coefficients]] = {key: {} for key in terms}
    for variable in _DOMAINS:
        aliases = {}
        for key, term in terms.items():
            if variable in _variables(term):
                aliases[key] = [term.factor] if key in design.maximised else []
        matched: dict[str, Coefficients] = _match(
            variable, by_variable[variable], aliases, is_required=variable != "corr"
        )
        for key, value in matched.items():
            by_term[key][variable] = value
    return by_term


def _in_domain(variable: str, key: str, values: Coefficients) -> np.ndarray:
    """Return a term's values of a variable such as "sd" as an array, if they are all allowed."""
    domain = _DOMAINS[variable]
    numbers = np.asarray(values, dtype=float)
    if not (np.isfinite(numbers) & domain.allows(numbers)).all():
        raise ValueError(f"The {variable} of {key!r} must be {domain.in_words}, not {values!r}.")
    return numbers


def _one_number(variable: str, key: str, value: Coefficients) -> float:
    """Return a term's value of a variable, if it is a single allowed number."""
    if isinstance(value, Mapping) or np.size(value) != 1:
        raise ValueError(f"The {variable} of {key!r} must be one number, not {value!r}.")
    return _in_domain(variable, key, value).item()


def _theta(term: LatentTerm, values: dict[str, Coefficients]) -> np.ndarray:
    """Return a term's θ, given the user's value for each of its variables."""
    if isinstance(term, Grouping):
        return _theta_of_grouping(term, values["sd"], values.get("corr", 0.0))
    natural = [
        _one_number(variable, term.factor, values[variable]) for variable in _variables(term)
    ]
    return np.array(term.theta_of(natural))


def _theta_of_grouping(term: Grouping, sd: Coefficients, corr: Coefficients) -> np.ndarray:
    """Return the free entries of the Cholesky factor of the group effects' covariance."""
    sds = _one_for_each(f"The sd of {term.factor!r}", sd, term.columns)
    _in_domain("sd", term.factor, sds.tolist())

    size = len(term.columns)
    correlations = _in_domain("corr", term.factor, corr)
    if correlations.shape not in [(), (1,), (size, size)]:
        raise ValueError(
            f"The corr of {term.factor!r} must be one number, or a matrix over "
            f"{listing(term.columns)}."
        )
    is_same_block = np.equal.outer(term.blocks, term.blocks)
    correlations = correlations * is_same_block
    np.fill_diagonal(correlations, 1)
    if not np.allclose(correlations, correlations.T) or np.linalg.eigvalsh(correlations)[0] <= 0:
        raise ValueError(
            f"The corr of {term.factor!r} does not make a symmetric, positive definite matrix. "
            "Take values nearer to 0."
        )
    factor = sds[:, None] * np.linalg.cholesky(correlations)
    return factor[term.entries]


# The curves of smooths


def _add_curves(spec: Specification, curves: Curves | None, params: np.ndarray) -> RowParameters:
    """Return what the true curves add to the predictors, and move their averages into ``params``.

    A fit centres each smooth, so what it estimates as the intercept includes the curve's average.
    """
    design = spec.design
    written = {
        key: spec.designer.formulas.smooth(term.predictor, term.factor)
        for key, term in design.smooths.items()
    }
    # A smooth with a single curve may also be named just as the formula spells it.
    aliases = {
        key: [smooth.call.code] if len(smooth.keys) == 1 else [] for key, smooth in written.items()
    }
    functions: dict[str, Curve] = _match("curves", curves, aliases)

    added: RowParameters = {}
    for key, function in functions.items():
        term = design.smooths[key]
        covariates, by = written[key].covariates(design.table.frame, design.table.index)
        curve = _evaluate(key, function, covariates)
        if isinstance(by, np.ndarray):  # A curve that multiplies a number is not centred.
            contribution = curve * by
        else:
            has_curve = term.matrix.any(axis=1)  # By a factor, a curve has only some of the rows.
            level = np.average(curve, weights=written[key].weights) * has_curve
            moved = _move_into_coefficients(design, term.predictor, level, params)
            contribution = curve * has_curve - moved
        added[term.predictor] = added.get(term.predictor, 0) + contribution
    return added


def _move_into_coefficients(
    design: TrainingDesign, predictor: str, level: np.ndarray, params: np.ndarray
) -> np.ndarray:
    """Add to a predictor's coefficients in ``params`` their least-squares fit to a curve's level.

    ``level`` is the curve's average in the rows that have the curve, and 0 in the others. The
    result is the fitted value in each row.
    """
    places = written_columns(design, predictor)
    matrix = design.predictors[predictor].matrix[:, places]
    changes = np.linalg.lstsq(matrix, level)[0]
    changes[np.abs(changes) < _ROUNDING] = 0
    coefficients = design.layout.split(params)[predictor]  # A view of params.
    coefficients[places] += changes
    return matrix @ changes


def _evaluate(key: str, function: Curve, covariates: np.ndarray) -> np.ndarray:
    """Call a user's curve on a copy of each column of its covariates; return a value a row."""
    if not callable(function):
        raise TypeError(f"The curve of {key!r} must be a function of its covariates, as np.sin is.")
    n_rows = len(covariates)
    values = np.asarray(function(*covariates.T.copy()), dtype=float)
    if values.shape not in [(), (n_rows,)] or not np.isfinite(values).all():
        raise ValueError(f"The curve of {key!r} must return a finite number for each row.")
    return np.broadcast_to(values, n_rows)

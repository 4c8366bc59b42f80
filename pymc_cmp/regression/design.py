"""From formulas and a frame to the arrays of a regression, for the training rows and new ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from scipy.special import gammaln

from pymc_cmp.kernel.constants import LARGEST_COUNT
from pymc_cmp.regression import columns
from pymc_cmp.regression.formula import Side, parse
from pymc_cmp.regression.messages import listing, reject, show
from pymc_cmp.regression.predictor import Predictor


@dataclass(frozen=True, eq=False)
class Design:
    """Both linear predictors on the complete rows of a frame.

    Attributes
    ----------
    mean, dispersion : Predictor
        For eta (log mu, or log lam) and for phi.
    frame : DataFrame
        The columns that the model reads, as floats or categories, on the rows kept.
    kept : ndarray of bool
        Which of the given rows were kept.
    given_index : Index
        The labels of all the given rows.
    """

    mean: Predictor
    dispersion: Predictor
    frame: pd.DataFrame
    kept: np.ndarray
    given_index: pd.Index

    @property
    def index(self) -> pd.Index:
        """The labels of the rows kept; they may repeat."""
        return self.frame.index

    @property
    def names(self) -> list[str]:
        """The names of the parameters: the mean's columns, then the dispersion's."""
        if self.dispersion.columns == ["Intercept"]:
            return [*self.mean.columns, "phi"]
        return [*self.mean.columns, *(f"phi[{name}]" for name in self.dispersion.columns)]

    def predictors(self, params: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return eta and phi at a vector of parameters; phi is a scalar if the rows share it."""
        beta, gamma = np.split(np.asarray(params, dtype=float), [len(self.mean.columns)])
        return np.broadcast_to(self.mean.at(beta), len(self.frame)), self.dispersion.at(gamma)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Lay values for the kept rows (first axis) over all given rows, with NaN in the gaps."""
        result = np.full((len(self.kept), *values.shape[1:]), np.nan)
        result[self.kept] = values
        return result


@dataclass(frozen=True, eq=False)
class TrainingDesign(Design):
    """A design with its counts.

    Attributes
    ----------
    response : ndarray of float
    response_name : str
    weights : ndarray of float
        Frequency weights, all positive; ones if none were given.
    missing : dict
        The number of missing values in each column that has any.
    n_missing : int
        The rows dropped for missing values. Other rows not kept had a weight of zero.
    """

    response: np.ndarray
    response_name: str
    weights: np.ndarray
    missing: dict[str, int]
    n_missing: int

    @cached_property
    def log_factorial(self) -> np.ndarray:
        """The log factorial of each count."""
        return gammaln(self.response + 1)

    @cached_property
    def nobs(self) -> int:
        """The number of observations: the sum of the weights."""
        return int(self.weights.sum())


class Designer:
    """Builds the training design, and the design of new rows with the same columns.

    The arguments are those of ``CMPRegression``.

    Attributes
    ----------
    training : TrainingDesign
    covariates : list of str
        The columns that the right-hand sides of the two formulas read.
    sources : dict
        For each of "offset" and "exposure" that was given, its column's name or its one number,
        or None if it was an array.
    """

    def __init__(
        self,
        formula: str,
        dispersion: str,
        data: Any,
        *,
        offset: Any,
        exposure: Any,
        weights: Any,
        missing: str,
    ) -> None:
        if missing not in ("drop", "raise"):
            raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
        self._missing = missing
        data = columns.as_frame(data)
        given = {"offset": offset, "exposure": exposure, "weights": weights}
        given = {role: value for role, value in given.items() if value is not None}
        self.sources = {
            role: value if np.ndim(value) == 0 else None
            for role, value in given.items()
            if role != "weights"
        }
        response_name, response = self._parse(formula, dispersion, data, given)
        values = self._read(data, response)
        extras = {role: columns.per_row(value, role, data) for role, value in given.items()}

        complete, gaps = self._complete(values, extras, given, data.index)
        kept = complete & (extras["weights"] != 0) if "weights" in extras else complete
        if not kept.any():
            cause = f": values are missing in {listing(gaps)}" if gaps else ""
            raise ValueError(f"No rows are left to fit{cause}.")
        frame, index, extras = _select(values, extras, kept, data.index)
        for name in self.covariates:
            if isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = _used_levels(frame[name].array)

        if response_name in frame:
            counts = columns.as_numbers(frame[response_name], f"The response {response_name!r}")
        else:
            counts = _computed_response(response, frame, index, response_name)
        _check_counts(counts, index, f"The response {response_name!r}", "Counts")
        frequencies = extras.get("weights", np.ones(len(frame)))
        if "weights" in extras:
            _check_counts(frequencies, index, _subject("weights", given), "Frequency weights")
        self.training = TrainingDesign(
            *self._predictors(frame, index, extras, given),
            frame=_with_sources(frame, index, extras, given),
            kept=kept,
            given_index=data.index,
            response=counts,
            response_name=response_name,
            weights=frequencies,
            missing=gaps,
            n_missing=int((~complete).sum()),
        )

    def _parse(
        self, formula: str, dispersion: str, data: pd.DataFrame, given: dict[str, Any]
    ) -> tuple[str, Side]:
        named = [value for value in given.values() if isinstance(value, str)]
        free = [name for name in data.columns if isinstance(name, str) and name not in named]
        left, right = parse(formula, data, free)
        if left is None or len(left) != 1 or len(left[0].factors) != 1:
            raise ValueError(
                f"The formula needs one response left of ~, as in 'y ~ x', not {formula!r}."
            )
        factor = left[0].factors[0]
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            raise ValueError(f"The response in {formula!r} must be a column.")
        response = Side(left, data, formula)
        self._mean = Side(right, data, formula)
        free = [name for name in free if name not in response.variables]
        left, right = parse(dispersion, data, free)
        if left is not None and [str(term) for term in left] != ["phi"]:
            raise ValueError(
                f"The dispersion formula takes no response: '~ x', not {dispersion!r}."
            )
        self._dispersion = Side(right, data, dispersion)
        self.covariates = list(self._mean.variables | self._dispersion.variables)
        is_column = factor.eval_method is Factor.EvalMethod.LOOKUP
        name = next(iter(response.variables)) if is_column else factor.expr
        if name in self.covariates:
            raise ValueError(f"The response {name!r} is also among the terms. Drop it there.")
        return name, response

    def _read(self, data: pd.DataFrame, response: Side) -> dict[str, Any]:
        values = {
            name: columns.as_numbers(columns.find(data, name), f"The response {name!r}")
            for name in response.variables
        }
        sides = (self._mean, self._dispersion)
        for name in self.covariates:
            values[name] = columns.as_covariate(
                columns.find(data, name),
                name,
                is_factor=all(side.variables.get(name, True) for side in sides),
                quoted=self._mean.quoted | self._dispersion.quoted,
            )
        return values

    def _complete(
        self, values: dict[str, Any], extras: dict[str, Any], given: dict[str, Any], index: pd.Index
    ) -> tuple[np.ndarray, dict[str, int]]:
        """Find the rows with no missing value, and count the gaps by column."""
        complete, gaps = np.ones(len(index), dtype=bool), {}
        labels = [given[role] if isinstance(given[role], str) else role for role in extras]
        for name, column in [*values.items(), *zip(labels, extras.values(), strict=True)]:
            absent = pd.isna(column)
            if absent.any():
                if self._missing == "raise":
                    raise ValueError(
                        f"{name!r} is missing in row {show(index[absent.argmax()])}. Fill it in, "
                        "or pass missing='drop'."
                    )
                complete &= ~absent
                gaps[name] = int(absent.sum())
        return complete, gaps

    def _predictors(
        self, frame: pd.DataFrame, index: pd.Index, extras: dict[str, Any], given: dict[str, Any]
    ) -> tuple[Predictor, Predictor]:
        for name in self.covariates:
            if frame[name].dtype == float:
                column = frame[name].to_numpy()
                remedy = "Covariates must be finite: correct it, or set it to NaN to drop the row."
                reject(np.isinf(column), column, index, f"Column {name!r}", remedy)
        mean = self._mean.evaluate(frame, index)
        if (offset := extras.get("offset")) is not None:
            remedy = "Offsets must be finite; the log of a zero exposure is not."
            reject(np.isinf(offset), offset, index, _subject("offset", given), remedy)
            mean.offset[:] += offset
        if (exposure := extras.get("exposure")) is not None:
            remedy = "Exposures must be positive and finite: drop rows with zero exposure."
            bad = (exposure <= 0) | np.isinf(exposure)
            reject(bad, exposure, index, _subject("exposure", given), remedy)
            mean.offset[:] += np.log(exposure)
        return mean, self._dispersion.evaluate(frame, index)

    def new(self, data: Any, *, offset: Any = None, exposure: Any = None) -> Design:
        """Build the design of new rows, which need no response.

        An offset or exposure is read from the column it came from in training, unless it is
        passed here; one that was an array must be.
        """
        data = columns.as_frame(data)
        given = dict(self.sources)
        given |= {k: v for k, v in [("offset", offset), ("exposure", exposure)] if v is not None}
        for role, value in given.items():
            if value is None:
                raise ValueError(
                    f"The model's {role} was an array, which says nothing of new rows. Pass "
                    f"{role}= with the new data, or build the model with a column's name."
                )
        values = {
            name: columns.like(columns.find(data, name), name, self.training.frame[name])
            for name in self.covariates
        }
        extras = {role: columns.per_row(value, role, data) for role, value in given.items()}
        kept, _ = self._complete(values, extras, given, data.index)
        frame, index, extras = _select(values, extras, kept, data.index)
        if self._term_using_other_rows:
            raise ValueError(
                f"The term {self._term_using_other_rows!r} depends on the other rows of the data, "
                "so it would mean something else on new ones. Use center() or scale(), which "
                "remember the training rows, or compute the column beforehand."
            )
        predictors = self._predictors(frame, index, extras, given)
        return Design(*predictors, _with_sources(frame, index, extras, given), kept, data.index)

    @cached_property
    def _term_using_other_rows(self) -> str | None:
        """Find a term like ``I(x - x.mean())``, by building a few training rows on their own."""
        design = self.training
        rows = np.arange(0, len(design.frame), max(2, len(design.frame) // 3))
        frame = design.frame.iloc[rows].reset_index(drop=True)
        for side, whole in [(self._mean, design.mean), (self._dispersion, design.dispersion)]:
            alone = side.evaluate(frame, design.index[rows]).matrix
            differs = np.abs(alone - whole.matrix[rows]) > 1e-8 * np.abs(whole.matrix).max(axis=0)
            if differs.any():
                return whole.columns[differs.any(axis=0).argmax()]
        return None


def _select(
    values: dict[str, Any], extras: dict[str, Any], kept: np.ndarray, index: pd.Index
) -> tuple[pd.DataFrame, pd.Index, dict[str, np.ndarray]]:
    """Keep the same rows of everything. The frame is numbered afresh, as labels may repeat."""
    if not kept.all():
        values = {name: column[kept] for name, column in values.items()}
        extras = {role: column[kept] for role, column in extras.items()}
        index = index[kept]
    return pd.DataFrame(values, index=pd.RangeIndex(len(index)), copy=False), index, extras


def _with_sources(
    frame: pd.DataFrame, index: pd.Index, extras: dict[str, Any], given: dict[str, Any]
) -> pd.DataFrame:
    for role, name in given.items():
        if isinstance(name, str) and name not in frame:
            frame[name] = extras[role]
    frame.index = index
    return frame


def _used_levels(column: pd.Categorical) -> pd.Categorical:
    counts = np.bincount(column.codes, minlength=len(column.categories))
    return column if counts.all() else column.remove_unused_categories()


def _computed_response(side: Side, frame: pd.DataFrame, index: pd.Index, name: str) -> np.ndarray:
    matrix = side.evaluate(frame, index).matrix
    if matrix.shape[1] != 1:
        raise ValueError(f"The response {name!r} must be one column of counts.")
    return matrix[:, 0]


def _subject(role: str, given: dict[str, Any]) -> str:
    noun = "weight" if role == "weights" else role
    return f"The {noun} {given[role]!r}" if isinstance(given[role], str) else f"The {noun}"


def _check_counts(values: np.ndarray, index: pd.Index, subject: str, kind: str) -> None:
    remedy = f"{kind} cannot be negative; if this is a code for a missing value, set it to NaN."
    reject(values < 0, values, index, subject, remedy)
    remedy = f"{kind} must be finite, and below 2**53."
    reject(values > LARGEST_COUNT, values, index, subject, remedy)
    remedy = f"{kind} must be whole numbers, not fractional."
    if kind == "Counts":
        remedy += " To model a rate, give the count as the response and the time as exposure=."
    reject(values != np.floor(values), values, index, subject, remedy)

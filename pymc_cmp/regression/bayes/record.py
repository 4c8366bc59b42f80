"""What a posterior records of its design, so that no other model misreads its draws.

The names of the coefficients do not say what they multiply: ``poly(x, 2)[1]`` is another function
of ``x`` for each set of training rows. So each part of the design is summed up in a few numbers.
They do not depend on the order of the rows or the levels, and they are compared within a
tolerance, as another machine rounds a learnt basis differently.

The record is stored as JSON. Its fields, and the way that their numbers are found, are part of the
stored format.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmp._messages import as_label
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.design import Designer, TrainingDesign
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.formula.side import Terms
from pymc_cmp.regression.formula.smooths import Curve
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.terms import DenseTerm, LatentTerm

ATTRIBUTE = "design"
"""The record's key in a posterior's ``attrs``."""

# Numbers that differ by this share of their scale differ by rounding.
_TIGHT = 1e-10
# This share allows for data kept in single precision. It serves where the columns themselves are
# seen to agree.
_LOOSE = 1e-5
# A part keeps at most this many of the numbers that it learnt.
_MOST_NUMBERS = 32
# A smooth's basis is evaluated at this many points.
_PROBES = 5
# A field is summed up with each sd, rho and share at this value, which is valid for them all.
_PROBED_VALUE = 0.9


class Part(NamedTuple):
    """A term, or another input of the likelihood.

    Attributes
    ----------
    moments : list of float
        The mean, the sd and the skewness times the sd, of its values over the training rows. A
        field has its `_dependence` here instead, and the number of observations has itself.
    learnt : list of float
        What fixes it as a function of any row: knots, centres, scales, contrasts and constants.
    scale : float
        The size beside which a learnt number near 0 is rounding error.
    source : str
        How an offset or a bound was given.
    """

    moments: list[float]
    learnt: list[float] = []  # noqa: RUF012
    scale: float = 0.0
    source: str = ""

    def has_values_of(self, other: "Part") -> bool:
        """Tell whether two parts have the same values on their training rows."""
        mean, sd, _ = self.moments
        return np.allclose(self.moments, other.moments, 0, _LOOSE * sd + _TIGHT * abs(mean))

    def has_meaning_of(self, other: "Part") -> bool:
        """Tell whether two parts would have the same values on the same rows."""
        has_same_values = self.has_values_of(other)
        if len(self.learnt) != len(other.learnt):
            return has_same_values
        tolerance = _LOOSE if has_same_values else _TIGHT
        has_learnt_alike = np.allclose(self.learnt, other.learnt, tolerance, tolerance * self.scale)
        return has_learnt_alike and (has_same_values or self.source == other.source)


# The parts of each design that has been recorded, for as long as its designer lives.
_PARTS: WeakKeyDictionary[Designer, dict[str, Part]] = WeakKeyDictionary()


class Record(NamedTuple):
    """A model's family, the edition of its formulas, and the parts of its design by name."""

    family: str
    edition: int
    parts: dict[str, Part]

    @classmethod
    def of(cls, spec: Specification) -> Self:
        """Return the record of a model."""
        designer = spec.designer
        if designer not in _PARTS:
            _PARTS[designer] = dict(
                [*_fixed_terms(designer), *_latent_terms(designer), *_other_inputs(designer)]
            )
        return cls(spec.family.title, designer.formulas.edition, _PARTS[designer])

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Read a stored record."""
        fields = json.loads(text)
        parts = {name: Part(*values) for name, values in fields["parts"].items()}
        return cls(fields["family"], fields["edition"], parts)

    def as_text(self) -> str:
        """Write the record to be stored, in ASCII."""
        return json.dumps(self._asdict(), separators=(",", ":"))

    def as_bytes(self) -> np.ndarray:
        """Write the record as an array, which a PyMC model can hold as data."""
        return np.frombuffer(self.as_text().encode(), np.uint8).copy()

    def with_other_meanings(self, other: "Record") -> list[str]:
        """Name the parts that both records have, but as different functions of a row."""
        shared = (name for name in self.parts if name in other.parts)
        return [name for name in shared if not self.parts[name].has_meaning_of(other.parts[name])]

    def with_other_values(self, other: "Record") -> list[str]:
        """Name the parts that one record lacks, or that differ on the training rows."""
        return [
            name
            for name in self.parts | other.parts
            if name not in self.parts
            or name not in other.parts
            or not self.parts[name].has_values_of(other.parts[name])
        ]


def recorded_text(stored: xr.DataArray) -> str:
    """Return the text of a record, given the `Record.as_bytes` that a sampler stored."""
    return stored.to_numpy().astype(np.uint8).tobytes().decode()


def learnt_from_rows(designer: Designer) -> list[str]:
    """Name the terms whose basis, centre or scale comes from the training rows."""
    formulas = designer.formulas
    sides = [*formulas.terms.values(), *(side for _, _, side in formulas.bars)]
    transforms = [label for side in sides for label in side.parts if _numbers(side.learnt(label))]
    return transforms + [side.label for side in formulas.smooths]


def _fixed_terms(designer: Designer) -> Iterator[tuple[str, Part]]:
    """Yield each term that has coefficients, but for the unpenalised columns of smooths."""
    design = designer.training
    frame = design.table.frame
    for name, predictor in design.predictors.items():
        side = designer.formulas.terms[name]
        for label in sorted(predictor.terms.keys() & side.parts.keys()):
            values = _combined_columns(predictor, label)
            learnt, scale = _settings(side, [label], frame)
            learnt += _contrasts(side, label, frame, values)
            title = label if name == "mu" else f"{name}[{label}]"
            yield title, Part(_moments(values, design), learnt, scale)


def _latent_terms(designer: Designer) -> Iterator[tuple[str, Part]]:
    """Yield each smooth, with its unpenalised columns; each field; and each grouping."""
    design = designer.training
    curves = {
        (side.call.predictor, key): side.curve
        for side in designer.formulas.smooths
        for key in side.keys
    }
    for key, term in design.latent.items():
        values = term.matrix @ _label_numbers(term.columns)
        curve = curves.get((term.predictor, term.factor))
        if curve:
            values = values + _combined_columns(design.predictors[term.predictor], term.factor)
            yield key, Part(_moments(values, design), _basis(curve), 1.0)
        elif key in design.structured:
            learnt = _dependence(term)
            yield key, Part([sum(learnt), learnt[-1], 0.0], learnt)
        else:
            values = values * _label_numbers(names.level_labels(term.levels))[term.codes]
            learnt, scale = _settings_of_bars(designer, term)
            yield f"the effects of {key}", Part(_moments(values, design), learnt, scale)


def _other_inputs(designer: Designer) -> Iterator[tuple[str, Part]]:
    """Yield the counts, their number, the offsets and the bounds."""
    design = designer.training
    sources = designer.sources
    yield "the counts", Part(_moments(design.response, design))
    yield "the number of observations", Part([float(design.weights.sum()), 0.0, 0.0])
    for name, predictor in design.predictors.items():
        written = sorted(designer.formulas.terms[name].offsets)
        if name == "mu":
            written += [role for role in ("offset", "exposure") if role in sources]
        offset = Part(_moments(predictor.offset, design), source=" ".join(written))
        yield f"the offset of {name}", offset
    for role, values in design.table.bounds.items():
        source = f"{sources[role]:g}" if isinstance(sources[role], Real) else ""
        # -1, which no count can be, stands for a row's having no bound.
        finite = np.where(np.isinf(values), -1, values) * np.ones(design.table.size)
        yield f"the {role}", Part(_moments(finite, design), source=source)


def _label_numbers(labels: Iterable[object]) -> np.ndarray:
    """Give each label a number from 1 to 2, so that a weighted sum is the same in any order."""
    return np.array([1 + zlib.crc32(ascii(str(label)).encode()) / 2**32 for label in labels])


def _combined_columns(predictor: Predictor, label: str) -> np.ndarray:
    """Return a weighted sum of a term's columns."""
    places = predictor.terms.get(label, [])
    return predictor.matrix[:, places] @ _label_numbers(predictor.columns[j] for j in places)


def _moments(values: np.ndarray, design: TrainingDesign) -> list[float]:
    """Return `Part.moments`. A row counts by its weight, as if it had been repeated."""
    shares = design.weights / design.weights.sum()
    mean = shares @ values
    deviations = values - mean
    weighted_squares = shares * deviations * deviations
    variance = weighted_squares.sum()
    asymmetry = weighted_squares @ deviations / variance if variance else 0.0
    return [float(mean), float(np.sqrt(variance)), float(asymmetry)]


def _settings(side: Terms, labels: Iterable[str], frame: pd.DataFrame) -> tuple[list[float], float]:
    """Return the numbers that some terms learnt or borrowed, and the sd of their covariates."""
    numbers = sorted(_numbers([[side.learnt(label), side.constants(label)] for label in labels]))
    if not numbers:
        return [], 0.0
    columns = (frame[name] for label in labels for name in side.reads[label])
    sds = [float(column.std(ddof=0)) for column in columns if column.dtype.kind == "f"]
    stride = 1 + len(numbers) // _MOST_NUMBERS
    return numbers[::stride], max(sds, default=0.0)


def _settings_of_bars(designer: Designer, term: LatentTerm) -> tuple[list[float], float]:
    """Return the `_settings` of all the bars that make a grouping."""
    formulas = designer.formulas
    learnt: list[float] = []
    scale = 0.0
    for name, bar, side in formulas.bars:
        if name == term.predictor and formulas.factor_names[bar.factor] == term.factor:
            numbers, spread = _settings(side, side.parts, designer.training.table.frame)
            learnt += numbers
            scale = max(scale, spread)
    return sorted(learnt), scale


def _numbers(value: object) -> list[float]:
    """Return the finite numbers that a value holds, at any depth."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [number for item in value for number in _numbers(item)]
    if isinstance(value, Real | np.ndarray | pd.Series | pd.Index):
        array = np.ravel(np.asarray(value))
        if array.dtype.kind in "iuf":
            return array[np.isfinite(array)].astype(float).tolist()
    return _numbers(getattr(value, "tck", []))  # A SciPy spline's knots and coefficients.


def _contrasts(side: Terms, label: str, frame: pd.DataFrame, values: np.ndarray) -> list[float]:
    """Sum up which level of a factor has which values, as its columns' names need not say so."""
    if len(side.parts[label]) != 1:
        return []
    levels = side.levels_of(side.parts[label][0], frame)
    if levels is None:
        return []
    by_level = np.empty(len(levels.cat.categories))
    by_level[levels.cat.codes] = values
    level_numbers = _label_numbers(map(as_label, levels.cat.categories))
    return [float(level_numbers @ np.exp(np.tanh(by_level)))]


def _basis(curve: Curve) -> list[float]:
    """Return a smooth's ends, and a weighted sum of its functions at some points between them."""
    low, high = np.hstack([margin.ends for margin in curve.margins])
    shares = _label_numbers(range(_PROBES * len(low))).reshape(_PROBES, -1) - 1
    functions = curve(low + shares * (high - low))
    sums = functions @ _label_numbers(range(functions.shape[1]))
    return [float(number) for number in np.r_[low, high, sums]]


def _dependence(term: LatentTerm) -> list[float]:
    """Sum up a field's times, places or map, by a quadratic form in its covariance or precision.

    The form is taken at fixed hyperparameters. A range is put midway between its ends, in logs, and
    is returned before the form.
    """
    hyperparameters = term.hyperparameters
    ranges = [float(np.sqrt(np.prod(ends))) for _, _, ends in hyperparameters if ends]
    values = [ranges[0] if ends else _PROBED_VALUE for _, _, ends in hyperparameters]
    theta = np.array(term.theta_of(values))
    vector = np.repeat(_label_numbers(names.level_labels(term.levels)) - 1.5, term.shape[1])
    if isinstance(term, DenseTerm):
        return [*ranges, float(np.sum((vector @ term.whole_factor(theta)) ** 2))]
    precision = term.precision(theta)
    diagonal = np.ravel(precision.diagonal) * np.ones(len(vector))
    at_one_end, at_other_end = vector[term.links]
    form = diagonal @ vector**2 + 2 * precision.linked @ (at_one_end * at_other_end)
    return [*ranges, float(form)]

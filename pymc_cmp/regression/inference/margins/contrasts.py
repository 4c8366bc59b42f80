"""The weights of a family of comparisons among some levels, named as in R's emmeans."""

import math
from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import product
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_cmp._messages import as_label, listing, suggestion

LevelWeights: TypeAlias = ArrayLike | Mapping[Any, float] | pd.Series
"""One contrast's weights: a number for each level, or numbers for some levels by their labels."""

Method: TypeAlias = str | Sequence[str] | Mapping[Any, LevelWeights] | pd.DataFrame | ArrayLike
"""The first argument of ``contrast``: a name, a name for each factor, or the user's weights."""

# Tukey's p-values for this many comparisons take about ten seconds.
_MOST_COMPARISONS = 20_000
# Two numbers that differ by less than this share of their scale differ only by rounding.
_ROUNDING = 1e-9
# In a label, this stands for "/" or "-" until the scale is known. No level's name contains it.
_SIGN = "\0"
_POLYNOMIAL_NAMES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
# Each named kind of contrast, with its default adjustment.
_DEFAULT_ADJUSTMENTS = {
    "pairwise": "tukey",
    "control": "dunnett",
    "consecutive": "dunnett",
    "average": "fdr",
    "poly": "none",
}
# The names that emmeans gives to some of those kinds.
_SYNONYMS = {"trt.vs.ctrl": "control", "consec": "consecutive", "eff": "average"}


class Weights(NamedTuple):
    """A family of comparisons.

    Attributes
    ----------
    matrix : sparse array
        The weights, comparisons by levels.
    labels : list of str
        A label for each comparison, to be shown through `labels_with`.
    adjust : str
        The default adjustment for multiplicity.
    is_weighted : bool
        Whether the rows are general weighted sums, which do not read well as ratios. Otherwise each
        compares one thing with another.
    note : str
        What a table's caption should say of the weights.
    """

    matrix: sparse.csr_array
    labels: list[str]
    adjust: str = "none"
    is_weighted: bool = False
    note: str = ""

    def labels_with(self, sign: str) -> list[str]:
        """Return the labels with a sign between the things compared, as in "a / b" or "a - b"."""
        return [label.replace(_SIGN, sign) for label in self.labels]


def check_count(count: float) -> None:
    """Raise if there would be too many comparisons."""
    if count > _MOST_COMPARISONS:
        raise ValueError(
            f"That makes {count:,.0f} comparisons, and the limit is {_MOST_COMPARISONS:,}. Choose "
            "some levels with at=, or compare with a control=."
        )


def is_interaction(method: Method) -> bool:
    """Tell whether the first argument of ``contrast`` asks for an interaction of factors."""
    if isinstance(method, list | tuple):
        return any(isinstance(entry, str) for entry in method)
    return isinstance(method, str) and method == "interaction"


def read(method: Method, levels: pd.Index, control: Hashable | None) -> Weights:
    """Return the comparisons among some levels that the arguments of ``contrast`` ask for."""
    if isinstance(method, str) and method == "interaction":
        method = ["pairwise" if control is None else "control"] * levels.nlevels

    if isinstance(method, str):
        if method == "pairwise" and control is not None:
            method = "control"
        _check_control_is_used([method], control)
        return _named(method, levels, control)
    if _is_list_of_names(method):
        _check_control_is_used(method, control)
        return _interaction(method, levels, control)
    _check_control_is_used([], control)
    return _from_user(method, levels)


def _is_list_of_names(method: Method) -> TypeGuard[Sequence[str]]:
    return isinstance(method, list | tuple) and all(isinstance(entry, str) for entry in method)


def _check_control_is_used(names: Sequence[str], control: Hashable | None) -> None:
    kinds = [_SYNONYMS.get(name, name) for name in names]
    if control is not None and "control" not in kinds:
        raise ValueError("These contrasts have no control. Drop control=, or ask for 'control'.")


def _named(name: str, levels: pd.Index, control: Hashable | None) -> Weights:
    """Return the comparisons of one named kind, such as "pairwise"."""
    kind = _SYNONYMS.get(name, name)
    if kind not in _DEFAULT_ADJUSTMENTS:
        choices = suggestion(name, [*_DEFAULT_ADJUSTMENTS, "interaction"])
        raise ValueError(f"There is no contrast {name!r}. {choices}")
    n_levels = len(levels)
    if n_levels < 2:
        raise ValueError("There is only one mean to compare. Give at= two or more values.")
    if kind == "poly":
        return _polynomials(levels)

    adjust = _DEFAULT_ADJUSTMENTS[kind]
    level_names = [as_label(level) for level in levels]
    if kind == "average":
        matrix = sparse.csr_array(np.eye(n_levels) - 1 / n_levels)
        return Weights(matrix, [f"{level} {_SIGN} average" for level in level_names], adjust)

    # Each other kind compares the level at a position in `left` with that in `right`.
    positions = np.arange(n_levels)
    if kind == "pairwise":
        check_count(n_levels * (n_levels - 1) / 2)
        left, right = np.triu_indices(n_levels, 1)
    elif kind == "consecutive":
        left = positions[1:]
        right = positions[:-1]
    else:
        control_position = _position_of_control(levels, control)
        left = np.delete(positions, control_position)
        right = np.full(n_levels - 1, control_position)
    identity = sparse.eye_array(n_levels, format="csr")
    labels = [
        f"{level_names[i]} {_SIGN} {level_names[j]}" for i, j in zip(left, right, strict=True)
    ]
    return Weights(identity[left] - identity[right], labels, adjust)


def _position_of_control(levels: pd.Index, control: Hashable | None) -> int:
    """Find the control among the levels. By default it is the first."""
    choices = levels.tolist()
    if control is None:
        control = choices[0]
    if levels.dtype.kind == "f" and isinstance(control, int | float):
        # A grid's 0.30000000000000004 is the user's 0.3.
        distances = np.abs(np.subtract(choices, control))
        if distances.min() <= _ROUNDING * np.ptp(choices):
            return int(distances.argmin())
    if control not in choices:
        raise ValueError(
            f"The control {control!r} is not a level. Choose from {listing(choices, 20)}."
        )
    return choices.index(control)


def _polynomials(levels: pd.Index) -> Weights:
    """Return orthogonal polynomials in one factor's levels.

    Evenly spaced levels get the textbooks' whole numbers, and other levels weights of length 1.
    Levels that are not numbers are taken as evenly spaced, in their order.
    """
    if levels.nlevels > 1:
        raise ValueError(
            "A polynomial is in one factor. Put the others in by=, or name a contrast for each, as "
            "in ['poly', 'pairwise']."
        )
    names = list(_POLYNOMIAL_NAMES[: len(levels) - 1])
    note = f"polynomials in {levels.name}"
    if levels.dtype.kind not in "iuf":
        matrix = _in_whole_numbers(_orthogonal_powers(list(range(len(levels))), len(names)))
        note += f", taken as evenly spaced: {listing(levels)}"
    elif np.allclose(np.diff(levels), levels[1] - levels[0], rtol=_ROUNDING, atol=0):
        ranks = np.argsort(np.argsort(levels))
        matrix = _in_whole_numbers(_orthogonal_powers(ranks.tolist(), len(names)))
    else:
        matrix = np.array(_orthogonal_powers(levels.tolist(), len(names)), float)
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
        note += ", of length 1 at its own spacing"
    return Weights(sparse.csr_array(matrix), names, is_weighted=True, note=note)


def _orthogonal_powers(scores: Sequence[float], degree: int) -> list[np.ndarray]:
    """Return the orthogonal polynomials of degrees 1 to ``degree`` at some scores.

    This is Gram-Schmidt in exact fractions, so high powers lose nothing to rounding.
    """
    x = np.array([Fraction(score) for score in scores])
    polynomials = [x**0]
    for _ in range(degree):
        raised = x * polynomials[-1]
        projection = sum(lower * (raised @ lower / (lower @ lower)) for lower in polynomials)
        polynomials.append(raised - projection)
    return polynomials[1:]


def _in_whole_numbers(rows: list[np.ndarray]) -> np.ndarray:
    """Scale each row of fractions to the smallest whole numbers in the same proportions."""
    scaled = []
    for row in rows:
        whole = row * math.lcm(*(fraction.denominator for fraction in row))
        scaled.append(whole / math.gcd(*map(int, whole)))
    return np.array(scaled, float)


def _interaction(names: Sequence[str], levels: pd.Index, control: Hashable | None) -> Weights:
    """Return the Kronecker product of a named contrast for each factor."""
    if levels.nlevels < 2 or len(names) != levels.nlevels:
        raise ValueError(
            "An interaction needs two factors or more, as in marginal_means(['a', 'b']), and a "
            f"contrast for each. Here the factors are {listing(levels.names)}."
        )
    if not isinstance(control, tuple | None) or (control and len(control) != levels.nlevels):
        raise ValueError(f"The control must be a tuple, with a level of {listing(levels.names)}.")
    by_factor = [
        _named(name, levels.unique(j), control[j] if control else control)
        for j, name in enumerate(names)
    ]
    check_count(math.prod(len(weights.labels) for weights in by_factor))
    matrix = reduce(sparse.kron, (weights.matrix for weights in by_factor))
    combinations = product(*(weights.labels for weights in by_factor))
    return Weights(
        sparse.csr_array(matrix),
        labels=[" by ".join(labels) for labels in combinations],
        is_weighted=any(weights.is_weighted for weights in by_factor),
        note="; ".join(weights.note for weights in by_factor if weights.note),
    )


def _from_user(method: Method, levels: pd.Index) -> Weights:
    """Check the user's own weights, and note any that do not sum to 0."""
    by_name = _by_name(method)
    check_count(len(by_name))
    if not by_name:
        raise ValueError("Give a contrast, as in {'a against the rest': [1, -0.5, -0.5]}.")
    choices = levels.tolist()
    matrix = np.array([_row_of_weights(name, row, choices) for name, row in by_name.items()])

    note = ""
    is_unbalanced = np.abs(matrix.sum(axis=1)) > _ROUNDING * np.abs(matrix).sum(axis=1)
    if is_unbalanced.any():
        unbalanced = listing(np.array(list(by_name), object)[is_unbalanced], 3)
        note = f"those of {unbalanced} do not sum to 0, so it holds the general level too"
    return Weights(sparse.csr_array(matrix), list(map(str, by_name)), is_weighted=True, note=note)


def _by_name(method: Method) -> Mapping[Any, LevelWeights]:
    """Bring each form of the user's weights to a dict. Contrasts without names are numbered."""
    if isinstance(method, pd.DataFrame):
        return dict(method.iterrows())
    if isinstance(method, pd.Series):
        return {method.name or "contrast 1": method}
    if isinstance(method, Mapping):
        return method
    if np.iterable(method) and any(map(np.iterable, method)):
        return {f"contrast {number}": row for number, row in enumerate(method, start=1)}
    return {"contrast 1": method}


def _row_of_weights(name: Hashable, weights: LevelWeights, levels: list[Hashable]) -> np.ndarray:
    """Return one contrast's weight for each level. A level that a dict leaves out has 0."""
    if isinstance(weights, Mapping | pd.Series):
        for level, _ in weights.items():
            if level not in levels:
                choices = suggestion(str(level), levels)
                raise ValueError(f"In {name!r}, {level!r} is not a level. {choices}")
        by_level = dict(weights)
        weights = [by_level.get(level, 0) for level in levels]
    try:
        row = np.reshape(np.array(weights, float), len(levels))
    except (TypeError, ValueError):
        row = np.full(len(levels), np.nan)
    if not (np.isfinite(row).all() and row.any()):
        raise ValueError(
            f"The contrast {name!r} needs a number for each of {listing(levels, 20)}, not all "
            "0; or a dict with numbers for some of them."
        )
    return row

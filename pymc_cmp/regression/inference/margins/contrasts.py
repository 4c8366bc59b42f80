"""The weights of a family of comparisons among some levels, named as in R's emmeans."""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmp._messages import as_label, listing, suggestion

# Tukey's p-values for this many comparisons take about ten seconds.
MOST = 20_000
_DEGREES = "linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6"
# Each named kind, with its default adjustment.
_KINDS = {
    "pairwise": "tukey",
    "control": "dunnett",
    "consecutive": "dunnett",
    "average": "fdr",
    "poly": "none",
}
_SPELLINGS = {"trt.vs.ctrl": "control", "consec": "consecutive", "eff": "average"}


class Weights(NamedTuple):
    """A ``matrix``, comparisons by levels. In the ``labels``, NUL stands for a sign.

    Unless each row is a comparison of one thing with another, it ``is_weighted``.
    """

    matrix: sparse.csr_array
    labels: list[str]
    adjust: str = "none"
    is_weighted: bool = False
    note: str = ""


def check_count(count: float) -> None:
    """Raise if there would be too many comparisons."""
    if count > MOST:
        raise ValueError(
            f"That makes {count:,.0f} comparisons, and the limit is {MOST:,}. Choose some levels "
            "with at=, or compare with a control=."
        )


def read(method: Any, levels: pd.Index, control: Any) -> Weights:
    """Read the first argument of ``contrast``."""
    is_names = isinstance(method, list | tuple) and all(isinstance(x, str) for x in method)
    if isinstance(method, str) and method == "interaction":
        method, is_names = ["pairwise" if control is None else "control"] * levels.nlevels, True
    if control is not None:
        if isinstance(method, str) and method == "pairwise":
            method = "control"
        names = method if is_names else [method] * isinstance(method, str)
        if "control" not in (_SPELLINGS.get(name, name) for name in names):
            raise ValueError(
                "These contrasts have no control. Drop control=, or ask for 'control'."
            )
    if is_names:
        return _interaction(method, levels, control)
    return _named(method, levels, control) if isinstance(method, str) else _given(method, levels)


def _named(method: str, levels: pd.Index, control: Any) -> Weights:
    if (kind := _SPELLINGS.get(method, method)) not in _KINDS:
        choices = suggestion(method, [*_KINDS, "interaction"])
        raise ValueError(f"There is no contrast {method!r}. {choices}")
    if (size := len(levels)) < 2:
        raise ValueError("There is only one mean to compare. Give at= two or more values.")
    names, places = [as_label(level) for level in levels], np.arange(size)
    if kind == "poly":
        return _polynomials(levels)
    if kind == "average":
        matrix = sparse.csr_array(np.eye(size) - 1 / size)
        return Weights(matrix, [f"{name} \0 average" for name in names], _KINDS[kind])
    if kind == "pairwise":
        check_count(size * (size - 1) / 2)
        above, below = np.triu_indices(size, 1)
    elif kind == "consecutive":
        above, below = places[1:], places[:-1]
    else:
        own = levels.tolist()
        control = own[0] if control is None else control
        if levels.dtype.kind == "f" and isinstance(control, int | float):  # It may be rounded.
            control = (
                min(own, key=lambda x: abs(x - control)) if _is_near(control, own) else control
            )
        if control not in own:
            raise ValueError(
                f"The control {control!r} is not a level. Choose from {listing(own, 20)}."
            )
        above, below = np.delete(places, place := own.index(control)), np.full(size - 1, place)
    unit = sparse.eye_array(size, format="csr")
    labels = [f"{names[i]} \0 {names[j]}" for i, j in zip(above, below, strict=True)]
    return Weights(unit[above] - unit[below], labels, _KINDS[kind])


def _is_near(value: float, levels: list[float]) -> bool:
    """Tell whether a number is one of some levels, but for the rounding of a grid."""
    return bool(np.abs(np.subtract(levels, value)).min() <= 1e-9 * np.ptp(levels))


def _polynomials(levels: pd.Index) -> Weights:
    """Orthogonalise the powers exactly. Equal spacing gives the textbooks' whole numbers."""
    if levels.nlevels > 1:
        raise ValueError(
            "A polynomial is in one factor. Put the others in by=, or name a contrast for each, as "
            "in ['poly', 'pairwise']."
        )
    is_number = levels.dtype.kind in "iuf"
    is_even = not is_number or np.allclose(np.diff(levels), levels[1] - levels[0], 1e-9, 0)
    scores = np.argsort(np.argsort(levels)) if is_number else np.arange(len(levels))
    x = np.array([Fraction(value) for value in (scores if is_even else levels).tolist()])
    rows = [x**0]
    for _ in _DEGREES[: len(levels) - 1]:
        rows.append(x * rows[-1] - sum(own * ((x * rows[-1]) @ own / (own @ own)) for own in rows))
    if is_even:
        rows = [own * math.lcm(*(value.denominator for value in own)) for own in rows]
        matrix = np.array([own / math.gcd(*map(int, own)) for own in rows[1:]], float)
    else:
        matrix = np.array(rows[1:], float)
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    note = f"polynomials in {levels.name}" + (", of length 1 at its own spacing" * (not is_even))
    note += f", taken as evenly spaced: {listing(levels)}" * (not is_number)
    return Weights(sparse.csr_array(matrix), list(_DEGREES[: len(matrix)]), "none", True, note)


def _interaction(methods: Any, levels: pd.Index, control: Any) -> Weights:
    """Apply a contrast of each factor to those of the others."""
    if levels.nlevels < 2 or len(methods) != levels.nlevels:
        raise ValueError(
            "An interaction needs two factors or more, as in marginal_means(['a', 'b']), and a "
            f"contrast for each. Here the factors are {listing(levels.names)}."
        )
    if not isinstance(control, tuple | None) or (control and len(control) != levels.nlevels):
        raise ValueError(f"The control must be a tuple, with a level of {listing(levels.names)}.")
    parts = [
        _named(method, levels.unique(j), control and control[j]) for j, method in enumerate(methods)
    ]
    check_count(math.prod(len(x.labels) for x in parts))
    matrix = reduce(sparse.kron, (x.matrix for x in parts))
    labels = [" by ".join(own) for own in product(*(x.labels for x in parts))]
    note = "; ".join(x.note for x in parts if x.note)
    return Weights(
        sparse.csr_array(matrix), labels, "none", any(x.is_weighted for x in parts), note
    )


def _given(method: Any, levels: pd.Index) -> Weights:
    """Read a user's weights: for each name, one for each level or a dict of some by level."""
    if isinstance(method, pd.DataFrame):
        method = dict(method.iterrows())
    elif isinstance(method, pd.Series):
        method = {method.name or "contrast 1": method}
    elif not isinstance(method, Mapping):
        rows = method if np.iterable(method) and any(map(np.iterable, method)) else [method]
        method = {f"contrast {j + 1}": row for j, row in enumerate(rows)}
    check_count(len(method))
    known, matrix = levels.tolist(), np.zeros((len(method), len(levels)))
    for row, (name, weights) in zip(matrix, method.items(), strict=True):
        if isinstance(weights, Mapping | pd.Series):
            for level in (level for level, _ in weights.items() if level not in known):
                choices = suggestion(str(level), known)
                raise ValueError(f"In {name!r}, {level!r} is not a level. {choices}")
            weights = [dict(weights).get(level, 0) for level in known]
        try:
            row[:] = np.reshape(np.array(weights, float), len(known))
        except (TypeError, ValueError):
            row[:] = np.nan
        if not (np.isfinite(row).all() and row.any()):
            raise ValueError(
                f"The contrast {name!r} needs a number for each of {listing(known, 20)}, not all "
                "0; or a dict with numbers for some of them."
            )
    if not len(matrix):
        raise ValueError("Give a contrast, as in {'a against the rest': [1, -0.5, -0.5]}.")
    is_odd = np.abs(matrix.sum(axis=1)) > 1e-9 * np.abs(matrix).sum(axis=1)
    odd = listing(np.array(list(method), object)[is_odd], 3)
    note = f"those of {odd} do not sum to 0, so it holds the general level too" * bool(odd)
    return Weights(sparse.csr_array(matrix), list(map(str, method)), "none", True, note)

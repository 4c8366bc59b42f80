"""The functions of a formula that make levels: ``factor``, ``relevel``, ``cut`` and their kin.

They follow R's functions of the same names. Those with a ``_state`` learn their levels or breaks
from the training rows, while it is empty, and keep them for new rows.
"""

from collections.abc import Collection, Hashable
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import C, ContrastsRegistry, stateful_transform
from numpy.typing import ArrayLike

from pymc_cmp._messages import listing
from pymc_cmp._private.formulaic import unwrap
from pymc_cmp._storage import State

# `factor` leaves two notes in its column's attrs, as formulaic hides them from the calls around it.
_ORDER = "levels"  # its levels=, or None
_RANKING = "ranking"  # all its levels from the lowest if it is ordered, or else None

# The keys in the state of `cut`.
BREAKS = "breaks of cut"
IS_OPEN = "has open bands"  # present if the outer bands go on beyond the breaks

# A factor with a level for each row is refused if there are more rows than this.
_MOST_ROWS_OF_IDENTIFIER = 2000
# The most cells in the matrix of one factor: 8 GB.
_MOST_CELLS = 1e9
# Floats hold every whole number below this.
_EXACT_WHOLE_NUMBERS = 2**53
# This many digits tell any two floats apart.
_ALL_DIGITS = 17


def check_size(name: Hashable, levels: int, rows: int) -> None:
    """Refuse a factor, most likely an identifier, before its matrix exhausts the memory."""
    is_identifier = levels == rows and rows > _MOST_ROWS_OF_IDENTIFIER
    if is_identifier or levels * rows > _MOST_CELLS:
        outcome = "more terms than rows" if levels == rows else "too large a design"
        raise ValueError(
            f"Column {name!r} has {levels} levels in {rows} rows, which makes {outcome}. Use it "
            "as a number, merge levels, pass it as absorb=, or give it a group effect: (1 | g)."
        )


def _as_column(values: ArrayLike) -> pd.Series:
    """Return a column in which whole numbers are labelled alike however they were stored."""
    column = pd.Series(unwrap(values))
    if column.dtype.kind == "f":
        is_whole = (column == column.round()) & (column.abs() < _EXACT_WHOLE_NUMBERS)
        if is_whole.all():
            return column.astype("int64")
    return column


def _label(level: Hashable) -> str:
    """Write a level as R does, with 15 digits for a number."""
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _with_levels_first(column: pd.Series, levels: list[Hashable]) -> pd.Series:
    """Put these levels first in a categorical. Any other stays, to be reported with its row."""
    listed = set(levels)
    present = column.cat.remove_unused_categories().cat.categories
    unlisted = [level for level in present if level not in listed]
    return column.cat.set_categories(levels + unlisted)


def _as_categorical(values: ArrayLike) -> pd.Series:
    """Return values as a categorical, in the order of ``levels=`` if `factor` made them."""
    order = unwrap(values).attrs.get(_ORDER) if _is_declared_factor(values) else None
    column = _as_column(values).astype("category")
    return column if order is None else _with_levels_first(column, order)


def _is_declared_factor(values: ArrayLike) -> bool:
    """Tell whether values come from a call such as ``C(g)`` or ``factor(g)``."""
    return isinstance(values, FactorValues) and isinstance(unwrap(values), pd.Series)


def ranking(values: ArrayLike) -> list[Hashable] | None:
    """Return the levels of an ordered factor, from the lowest; None for anything else."""
    column = unwrap(values)
    if _is_declared_factor(values) and _RANKING in column.attrs:
        return column.attrs[_RANKING]
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return dtype.categories.tolist()
    return None


def factor(
    values: ArrayLike,
    contrasts: object = None,
    *,
    levels: Collection[Hashable] | None = None,
    labels: Collection[Hashable] | None = None,
    ordered: bool | None = None,
    **options: Any,
) -> FactorValues:
    """Call formulaic's ``C``, which here also takes the arguments of R's ``factor``.

    ``contrasts`` is anything that ``C`` takes. A vector in its place is R's second argument, the
    levels. As in R, an ordered factor stays ordered unless ``ordered`` is False.
    """
    column = _as_column(values)
    check_size(column.name, column.nunique(), len(column))
    if levels is None and isinstance(contrasts, np.ndarray | list) and np.ndim(contrasts) == 1:
        levels = contrasts
        contrasts = None

    order = None
    if levels is not None:
        order = levels.tolist() if isinstance(levels, np.ndarray) else list(levels)
        if column.dtype.kind in "if" and all(isinstance(level, str) for level in order):
            column = as_character(column)
    if labels is not None:
        column, order = _relabelled(column, order, labels)
    if ordered and contrasts is None:
        contrasts = ContrastsRegistry.poly

    column = column.copy(deep=False)
    column.attrs = {_ORDER: order, _RANKING: None}
    if ordered or (ordered is None and ranking(values) is not None):
        column.attrs[_RANKING] = order or _as_categorical(values).cat.categories.tolist()
    return C(column, contrasts, levels=order, **options)


def _relabelled(
    column: pd.Series, levels: list[Hashable] | None, labels: Collection[Hashable]
) -> tuple[pd.Series, list[Hashable]]:
    """Return a column with labels for its levels, and the distinct labels in order."""
    if levels is None or len(labels) != len(levels):
        raise ValueError("Give levels= as well as labels=, with one label for each level.")
    label_of = dict(zip(levels, np.asarray(labels).tolist(), strict=True))
    is_listed = column.isin(levels)
    if not is_listed.all():
        raise ValueError(f"levels= leaves out {listing(column[~is_listed].unique())}.")
    return column.astype(object).map(label_of), list(dict.fromkeys(label_of.values()))


def ordered(
    values: ArrayLike,
    levels: Collection[Hashable] | None = None,
    labels: Collection[Hashable] | None = None,
) -> FactorValues:
    """Make an ordered factor, with the polynomial contrasts that R gives one."""
    return factor(values, levels=levels, labels=labels, ordered=True)


@stateful_transform
def relevel(values: ArrayLike, ref: str | float, *, _state: State) -> pd.Series:
    """Make ``ref`` the baseline: a level or, as in R, a level's position from 1."""
    column = _as_categorical(values)
    if not _state:
        levels = column.cat.categories.tolist()
        check_size(column.name, len(levels), len(column))
        baseline = levels.pop(_position_of(ref, levels))
        _state["levels"] = [baseline, *levels]
    return _with_levels_first(column, _state["levels"])


def _position_of(ref: str | float, levels: list[Hashable]) -> int:
    """Return the position from 0 of the one level that ``ref`` can mean."""
    positions = {j for j, level in enumerate(levels) if ref in (level, _label(level))}
    if not isinstance(ref, str | bool) and ref in range(1, len(levels) + 1):
        positions.add(int(ref) - 1)
    if not positions:
        raise ValueError(f"ref={ref!r} is not among the levels {listing(levels)}.")
    if len(positions) > 1:
        raise ValueError(f"ref={ref!r} could be a level or a position. Put the level in quotes.")
    return positions.pop()


def interaction(*factors: ArrayLike, sep: str = ".", drop: bool = True) -> pd.Series:
    """Make one factor of the combinations that occur, with the first factor varying fastest.

    R's ``drop`` is accepted, but a combination without rows is always dropped.
    """
    frame = pd.DataFrame({j: _as_categorical(values) for j, values in enumerate(factors)})
    # pandas varies the last key fastest, so the keys go in reversed, and are turned back.
    cells = frame.groupby(list(frame.columns[::-1]), observed=True)
    reversed_keys = cells.size().index.to_frame().itertuples(index=False)
    labels = [sep.join(map(_label, key[::-1])) for key in reversed_keys]
    check_size("interaction()", len(labels), len(frame))
    if len(set(labels)) < len(labels):
        raise ValueError("Two combinations would have the same label. Choose another sep=.")
    codes = cells.ngroup().fillna(-1).astype(int)
    return pd.Series(pd.Categorical.from_codes(codes, labels))


@stateful_transform
def cut(
    x: ArrayLike,
    breaks: ArrayLike,
    labels: Collection[Hashable] | Literal[False] | None = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: State,
) -> pd.Series:
    """Put numbers in bands, given the breaks or how many bands to make of the training range.

    A number in no band is missing. With ``labels=False`` the bands are numbered from 1.
    """
    x = np.asarray(x, dtype=float)
    if not _state:
        _state[BREAKS] = _band_edges(x, np.ravel(breaks).astype(float))
    edges = _state[BREAKS]
    n_bands = len(edges) - 1

    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0]] = 0
        codes[x == edges[-1]] = n_bands - 1
    if IS_OPEN in _state:
        codes = codes.clip(0, n_bands - 1)
    codes[codes == n_bands] = -1  # pandas' code for a missing value

    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    if labels is None:
        labels = _band_labels(edges, right, include_lowest, dig_lab)
    if len(labels) != n_bands:
        raise ValueError(f"There are {n_bands} bands, but {len(labels)} labels.")
    bands = pd.Categorical.from_codes(codes, list(labels), ordered=ordered_result)
    return pd.Series(bands.remove_unused_categories())


def _band_edges(x: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Return the breaks in order. A single number says how many equal bands to make of x."""
    if len(breaks) > 1:
        edges = np.sort(breaks)
        if not (np.diff(edges) > 0).all():
            raise ValueError(f"The breaks must all differ, unlike {listing(breaks)}.")
        return edges

    finite = x[np.isfinite(x)]
    low, high = finite.min(), finite.max()
    n_bands = breaks[0]
    if not 2 <= n_bands <= len(x) or low == high:
        raise ValueError(
            "Give the breaks, or a number of bands from 2 up for a column that varies."
        )
    edges = np.linspace(low, high, int(n_bands) + 1)
    margin = (high - low) / 1000  # R's, so that the bands hold both ends
    edges[0] -= margin
    edges[-1] += margin
    return edges


def _band_labels(edges: np.ndarray, right: bool, include_lowest: bool, digits: int) -> list[str]:
    """Label the bands as R does, with more than ``digits`` if the edges need them to differ."""
    for precision in range(min(digits, _ALL_DIGITS), _ALL_DIGITS + 1):
        # Adding 0 clears a negative zero.
        texts = [f"{edge + 0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(texts)]
    if include_lowest:
        closed = 0 if right else -1
        labels[closed] = f"[{labels[closed][1:-1]}]"
    return labels


def as_character(values: ArrayLike) -> pd.Series:
    """Write each value as text."""
    return _as_column(values).map(_label, na_action="ignore").astype(object)


@stateful_transform
def as_numeric(values: ArrayLike, *, _state: State) -> pd.Series:
    """Return values as numbers. As in R, a factor gives its levels' positions from 1."""
    column = pd.Series(unwrap(values))
    is_factor = _is_declared_factor(values) or isinstance(column.dtype, pd.CategoricalDtype)
    if not is_factor:
        return column.astype(float)
    if not _state:
        _state["levels"] = _as_categorical(values).cat.categories
    positions = _state["levels"].get_indexer(column.astype(object)) + 1.0
    return pd.Series(np.where(positions > 0, positions, np.nan))


@stateful_transform
def as_integer(values: ArrayLike, *, _state: State) -> pd.Series:
    """Return values as numbers without their fractions."""
    return np.trunc(as_numeric(values, _state=_state))

"""The functions of a formula that make levels: ``factor``, ``relevel``, ``cut`` and their kin."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import C, ContrastsRegistry, stateful_transform
from numpy.typing import ArrayLike

from pymc_cmp._messages import listing
from pymc_cmp._private.formulaic import unwrap
from pymc_cmp._storage import State

# Where a factor notes its levels=, which formulaic keeps from the functions around it.
_ORDER = "levels"
# Where it notes all its levels from the lowest, if it is ordered.
_RANKING = "ranking"
# Where `cut` keeps its breaks, and whether its outer bands go on beyond them.
BREAKS, IS_OPEN = "breaks of cut", "has open bands"


def check_size(name: Any, levels: int, rows: int) -> None:
    """Refuse a factor, most likely an identifier, before its matrix exhausts the memory."""
    if levels == rows > 2000 or levels * rows > 1e9:
        outcome = "more terms than rows" if levels == rows else "too large a design"
        raise ValueError(
            f"Column {name!r} has {levels} levels in {rows} rows, which makes {outcome}. Use it "
            "as a number, merge levels, pass it as absorb=, or give it a group effect: (1 | g)."
        )


def _series(values: ArrayLike) -> pd.Series:
    """Return a column in which whole numbers are labelled alike however they were stored."""
    column = pd.Series(unwrap(values))
    if column.dtype.kind == "f" and ((column == column.round()) & (column.abs() < 2**53)).all():
        return column.astype("int64")
    return column


def _label(level: Any) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _in_order(column: pd.Series, levels: list[Any]) -> pd.Series:
    """Put these levels first. Any other value stays, to be reported with its row."""
    known = set(levels)
    others = column.cat.remove_unused_categories().cat.categories
    return column.cat.set_categories(levels + [level for level in others if level not in known])


def _categories(values: ArrayLike) -> pd.Series:
    """Return values as categories, in the order that ``factor`` was given if it made them."""
    order = unwrap(values).attrs.get(_ORDER) if _is_declared(values) else None
    column = _series(values).astype("category")
    return column if order is None else _in_order(column, order)


def _is_declared(values: ArrayLike) -> bool:
    return isinstance(values, FactorValues) and isinstance(unwrap(values), pd.Series)


def ranking(values: ArrayLike) -> list[Any] | None:
    """Return the levels of an ordered factor, from the lowest; None for anything else."""
    column = unwrap(values)
    if _is_declared(values) and _RANKING in column.attrs:
        return column.attrs[_RANKING]
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return dtype.categories.tolist()
    return None


def factor(
    values: ArrayLike,
    contrasts: Any = None,
    *,
    levels: Any = None,
    labels: Any = None,
    ordered: bool | None = None,
    **options: Any,
) -> FactorValues:
    """Call formulaic's ``C``, which here also takes the arguments of R's ``factor``.

    As in R, an ordered factor stays ordered unless ``ordered`` is False.
    """
    column = _series(values)
    check_size(column.name, column.nunique(), len(column))
    if levels is None and isinstance(contrasts, np.ndarray | list) and np.ndim(contrasts) == 1:
        contrasts, levels = None, contrasts
    if levels is not None:
        levels = levels.tolist() if isinstance(levels, np.ndarray) else list(levels)
        if column.dtype.kind in "if" and all(isinstance(level, str) for level in levels):
            column = as_character(column)
    if labels is not None:
        if levels is None or len(labels) != len(levels):
            raise ValueError("Give levels= as well as labels=, with one label for each level.")
        names = dict(zip(levels, np.asarray(labels).tolist(), strict=True))
        if not column.isin(levels).all():
            raise ValueError(
                f"levels= leaves out {listing(column[~column.isin(levels)].unique())}."
            )
        levels = list(dict.fromkeys(names.values()))
        column = column.astype(object).map(names)
    if ordered and contrasts is None:
        contrasts = ContrastsRegistry.poly
    column = column.copy(deep=False)
    column.attrs = {_ORDER: levels, _RANKING: None}
    if ordered or (ordered is None and ranking(values) is not None):
        column.attrs[_RANKING] = levels or _categories(values).cat.categories.tolist()
    return C(column, contrasts, levels=levels, **options)


def ordered(values: ArrayLike, levels: Any = None, labels: Any = None) -> FactorValues:
    """Make a factor with polynomial contrasts, as R gives an ordered one."""
    return factor(values, levels=levels, labels=labels, ordered=True)


@stateful_transform
def relevel(values: ArrayLike, ref: Any, *, _state: State) -> pd.Series:
    """Make ``ref`` the baseline: a level or, as in R, a level's position from 1."""
    column = _categories(values)
    if not _state:
        levels = column.cat.categories.tolist()
        check_size(column.name, len(levels), len(column))
        found = {j for j, level in enumerate(levels) if ref in (level, _label(level))}
        if not isinstance(ref, str | bool) and ref in range(1, len(levels) + 1):
            found.add(int(ref) - 1)
        if not found:
            raise ValueError(f"ref={ref!r} is not among the levels {listing(levels)}.")
        if len(found) > 1:
            raise ValueError(
                f"ref={ref!r} could be a level or a position. Put the level in quotes."
            )
        _state["levels"] = [levels.pop(found.pop()), *levels]
    return _in_order(column, _state["levels"])


def interaction(*factors: ArrayLike, sep: str = ".", drop: bool = True) -> pd.Series:
    """Make one factor of the combinations that occur, with the first varying fastest."""
    parts = pd.DataFrame({j: _categories(part) for j, part in enumerate(factors)})
    cells = parts.groupby(list(parts.columns[::-1]), observed=True)
    keys = cells.size().index.to_frame().itertuples(index=False)
    labels = [sep.join(map(_label, key[::-1])) for key in keys]
    check_size("interaction()", len(labels), len(parts))
    if len(set(labels)) < len(labels):
        raise ValueError("Two combinations would have the same label. Choose another sep=.")
    return pd.Series(pd.Categorical.from_codes(cells.ngroup().fillna(-1).astype(int), labels))


@stateful_transform
def cut(
    x: ArrayLike,
    breaks: ArrayLike,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: State,
) -> pd.Series:
    """Put numbers in bands, given the breaks or how many bands to make of the training range."""
    x = np.asarray(x, dtype=float)
    if not _state:
        _state[BREAKS] = _breaks(x, np.ravel(breaks).astype(float))
    edges = _state[BREAKS]
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0]], codes[x == edges[-1]] = 0, len(edges) - 2
    if IS_OPEN in _state:
        codes = codes.clip(0, len(edges) - 2)
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    if labels is None:
        labels = _band_labels(edges, right, include_lowest, dig_lab)
    if len(labels) != len(edges) - 1:
        raise ValueError(f"There are {len(edges) - 1} bands, but {len(labels)} labels.")
    bands = pd.Categorical.from_codes(codes, list(labels), ordered=ordered_result)
    return pd.Series(bands.remove_unused_categories())


def _breaks(x: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    if len(breaks) > 1:
        if not (np.diff(np.sort(breaks)) > 0).all():
            raise ValueError(f"The breaks must all differ, unlike {listing(breaks)}.")
        return np.sort(breaks)
    low, high = x[np.isfinite(x)].min(), x[np.isfinite(x)].max()
    if not 2 <= breaks[0] <= len(x) or low == high:
        raise ValueError(
            "Give the breaks, or a number of bands from 2 up for a column that varies."
        )
    edges = np.linspace(low, high, int(breaks[0]) + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000  # R's margin, to hold both ends.
    return edges


def _band_labels(edges: np.ndarray, right: bool, is_closed: bool, digits: int) -> list[str]:
    for precision in range(min(digits, 17), 18):  # 17 digits tell any two floats apart.
        texts = [f"{edge + 0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if is_closed:
        end = 0 if right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return labels


def as_character(values: ArrayLike) -> pd.Series:
    """Write each value as text."""
    return _series(values).map(_label, na_action="ignore").astype(object)


@stateful_transform
def as_numeric(values: ArrayLike, *, _state: State) -> pd.Series:
    """Return numbers; as in R, those of a factor are its levels' positions from 1."""
    column = pd.Series(unwrap(values))
    if not (_is_declared(values) or isinstance(column.dtype, pd.CategoricalDtype)):
        return column.astype(float)
    if not _state:
        _state["levels"] = _categories(values).cat.categories
    positions = _state["levels"].get_indexer(column.astype(object)) + 1.0
    return pd.Series(np.where(positions > 0, positions, np.nan))


@stateful_transform
def as_integer(values: ArrayLike, *, _state: State) -> pd.Series:
    """Return numbers without their fractions."""
    return np.trunc(as_numeric(values, _state=_state))

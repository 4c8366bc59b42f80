"""Read a map: a labelled matrix, pairs of neighbours, or a dict with each area's neighbours.

Pairs and dicts become one table of edges, with the columns of libpysal's adjacency lists. An edge
of weight 0, or from an area to itself, only says that its areas are on the map.

Weights must be symmetric. The exception is a map whose rows were standardised to sum to 1, which is
read as plain neighbours. Throughout, ``subject`` is how an error message names the map.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmp._messages import listing, show
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.terms import labelled
from pymc_cmp.regression.terms.labelled import near_miss, spelling

_ENDS = ["focal", "neighbor"]
_COLUMNS = [*_ENDS, "weight"]
# In a standardised row each weight is within this of 1 / neighbours, though a file has rounded it.
_ROUNDING = 1e-3
# The weights of an edge in its two directions are equal if within this share of each other.
_ASYMMETRY = 1e-8


def read_map(given: object, subject: str, edition: int) -> tuple[pd.Index, sparse.csr_array]:
    """Return the areas, and the symmetric weights between them, with none on the diagonal.

    ``edition`` is that of the model's formulas: a stored model reads its map as it first did.
    """
    if edition == 3 and isinstance(given, dict):  # Whatever an entry held was then a neighbour.
        # Each area is paired with itself too, which keeps an island on the map.
        given = [(area, end) for area, entry in given.items() for end in (area, *entry)]
    if columns.is_polars(given) or hasattr(given, "to_pandas"):
        given = columns.as_frame(given)
    edges = _edges(given, subject)
    if edges is None:
        levels, weights = _from_matrix(given, subject)
    else:
        levels, weights = _from_edges(edges, subject, merges_spellings=edition > 3)
    if weights.min() < 0:
        pair = levels[list(np.unravel_index(weights.argmin(), weights.shape))]
        raise ValueError(
            f"{subject} has a negative weight, at {listing(pair)}. Neighbours have 1, and others 0."
        )
    weights = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    weights.eliminate_zeros()
    if not weights.nnz:
        raise ValueError(f"{subject} has no neighbours. For independent effects, write (1 | area).")
    return levels, weights


def _from_matrix(given: object, subject: str) -> tuple[pd.Index, sparse.csr_array]:
    """Return the areas and the weights of a labelled matrix."""
    levels, matrix = labelled.labelled_matrix(labelled.as_square(given, subject), subject)
    weights = sparse.csr_array(matrix)
    if abs(weights - weights.T).max() > 0 and _is_standardised(weights):
        matrix = (matrix > 0).astype(float)
    labelled.check_symmetry(levels, matrix, subject)
    return levels, sparse.csr_array(matrix)


def _edges(given: object, subject: str) -> pd.DataFrame | None:
    """Return the table of edges; None for what can only be a matrix."""
    if isinstance(given, pd.DataFrame):
        return _edges_of_frame(given)
    if isinstance(given, pd.Series):
        if given.index.nlevels == 2:
            return _edges_of_frame(given.to_frame())
        return _edges_of_dict(given.to_dict(), subject)
    if isinstance(given, Mapping):
        if set(given) in (set(_ENDS), set(_COLUMNS)):
            return _edges_of_frame(pd.DataFrame(dict(given)))
        return _edges_of_dict(given, subject)
    if not isinstance(given, Collection) or sparse.issparse(given):
        return None
    if not len(given) or not all(map(_is_edge, given)):
        return None
    return _edges_of_frame(pd.DataFrame(list(given)), is_pairs=True)


def _is_edge(item: object) -> bool:
    """Tell whether an item of a list is a pair of areas, or a record that names both ends."""
    if isinstance(item, Mapping):
        return set(_ENDS) <= set(item)
    return isinstance(item, Collection) and not isinstance(item, str) and len(item) == 2


def _edges_of_frame(frame: pd.DataFrame, is_pairs: bool = False) -> pd.DataFrame | None:
    """Return a frame as a table of edges; None if it is not one.

    Two unnamed columns could also be the matrix of two areas, unless ``is_pairs`` says otherwise.
    """
    if frame.index.nlevels == 2 and frame.shape[1] == 1:
        return frame.rename_axis(_ENDS).set_axis(["weight"], axis=1).reset_index()
    if "focal" in frame.index.names:
        frame = frame.reset_index()
    # The names may be in any case, and "neighbour" may have either spelling.
    named = frame.rename(columns=lambda name: str(name).strip().lower().replace("our", "or"))
    if set(_ENDS) <= set(named.columns):
        return named.reindex(columns=_COLUMNS, fill_value=1.0)
    if frame.shape[1] == 3 and named.columns[2] == "weight":
        return frame.set_axis(_COLUMNS, axis=1)
    is_matrix = set(map(spelling, frame.index[:3])) == set(map(spelling, frame.columns[:3]))
    if frame.shape[1] == 2 and (is_pairs or not is_matrix):
        return frame.set_axis(_ENDS, axis=1).assign(weight=1.0)
    return None


def _edges_of_dict(given: Mapping, subject: str) -> pd.DataFrame:
    """Return the table of edges of a dict that has an entry for each area."""
    areas = set(map(spelling, given))
    edges = [(area, area, 0.0) for area in given]
    for area, entry in given.items():
        if isinstance(entry, Mapping):
            neighbours = list(entry)
            weights = [_weight_of(value) for value in entry.values()]
        else:
            neighbours = _listed_neighbours(entry)
            weights = [1.0] * len(neighbours)
            has_one_for_each = len(neighbours) == len(given)
            if has_one_for_each and len(set(map(spelling, neighbours))) < len(neighbours):
                raise ValueError(
                    f"{subject} gives {show(area)} a value for every area, which looks like a row "
                    "of a matrix and not a list of neighbours. Pass pd.DataFrame(W, index=list(W))."
                )
        for neighbour, weight in zip(neighbours, weights, strict=True):
            if spelling(neighbour) not in areas:
                remedy = near_miss(neighbour, given) or (
                    "Correct it or, if it is an area, give it a key, if only with an empty list."
                )
                raise ValueError(
                    f"{subject} gives {show(area)} the neighbour {show(neighbour)}, which is not "
                    f"one of its keys. {remedy}"
                )
            edges.append((area, neighbour, weight))
    return pd.DataFrame(edges, columns=_COLUMNS)


def _weight_of(value: Any) -> Any:
    """Return a neighbour's weight, unchecked. NetworkX has a dict of attributes in its place."""
    return value.get("weight", 1) if isinstance(value, Mapping) else value


def _listed_neighbours(entry: Any) -> list:
    """Return the labels in a list of neighbours, or a lone label, without any that are missing."""
    labels = list(entry) if pd.api.types.is_list_like(entry) else [entry]
    return [label for label in labels if pd.isna(label) is not True]  # It may give an array.


def _spelt_alike(ends: pd.Series, subject: str) -> pd.Series:
    """Give each area one label. Whole numbers that are partly text become numbers again."""
    labels = ends.drop_duplicates().tolist()
    texts = {label: spelling(label) for label in labels}
    numbers = {texts[label]: label for label in labels if not isinstance(label, str)}
    for label, text in texts.items():
        unpadded = text.lstrip("0") or "0"
        if text != unpadded and unpadded in numbers:
            raise ValueError(
                f"{subject} has an area under two labels. {near_miss(numbers[unpadded], [label])}"
            )
    if len(set(texts.values())) == len(labels):
        return ends
    if numbers and all(text.isdecimal() and text == str(int(text)) for text in texts.values()):
        return ends.map({label: int(text) for label, text in texts.items()})
    return ends.map(texts)


def _from_edges(
    edges: pd.DataFrame, subject: str, merges_spellings: bool
) -> tuple[pd.Index, sparse.csr_array]:
    """Return the areas and their weights. An edge that is given one way holds both ways.

    With ``merges_spellings``, labels such as 7 and "7" are one area.
    """
    is_incomplete = edges[_ENDS].isna().any(axis=1).to_numpy()
    if is_incomplete.any():
        pair = listing(edges[_ENDS].iloc[is_incomplete.argmax()])
        raise ValueError(
            f"{subject} has a pair with a missing area: {pair}. Pair an island with itself."
        )
    ends = pd.concat([edges[name] for name in _ENDS], ignore_index=True)
    if merges_spellings:
        ends = _spelt_alike(ends, subject)
    levels, codes = code_levels([ends])
    start, end = np.split(codes, 2)
    weight = pd.to_numeric(edges["weight"], errors="coerce").to_numpy(float, na_value=np.nan)
    links = pd.DataFrame({"start": start, "end": end, "weight": weight})[start != end]
    return levels, _symmetric_weights(links.drop_duplicates(), levels, subject)


def _symmetric_weights(links: pd.DataFrame, levels: pd.Index, subject: str) -> sparse.csr_array:
    """Return the matrix of a table of links, whose "start" and "end" are codes of the levels."""

    def refuse(is_bad: pd.Series, fault: str) -> None:
        if is_bad.any():
            pair = levels[links.loc[is_bad, ["start", "end"]].to_numpy()[0]]
            raise ValueError(f"{subject} has {fault} between {listing(pair)}.")

    refuse(~np.isfinite(links["weight"]), "a weight that is not a finite number")

    lower_end = np.minimum(links["start"], links["end"])
    higher_end = np.maximum(links["start"], links["end"])
    weights_by_pair = links["weight"].groupby([lower_end, higher_end])
    greatest = weights_by_pair.transform("max")
    least = weights_by_pair.transform("min")
    is_uneven = greatest - least > _ASYMMETRY * greatest.abs()
    if is_uneven.any() and _is_standardised(_as_matrix(links, len(levels))):
        links = links.assign(weight=(links["weight"] > 0).astype(float))
    else:
        refuse(is_uneven, "two different weights, where it must be symmetric,")

    one_way = links.assign(start=lower_end, end=higher_end).drop_duplicates(["start", "end"])
    upper = _as_matrix(one_way, len(levels))
    return sparse.csr_array(upper + upper.T)


def _as_matrix(links: pd.DataFrame, size: int) -> sparse.csr_array:
    """Return the matrix with each link's weight in the row of its start and column of its end."""
    places = links["start"].to_numpy(), links["end"].to_numpy()
    return sparse.csr_array((links["weight"].to_numpy(), places), (size, size))


def _is_standardised(weights: sparse.csr_array) -> bool:
    """Tell whether each area shares a weight of 1 equally among its neighbours, who are mutual."""
    is_linked = (weights != 0).astype(float)
    equal_shares = sparse.diags_array(1 / is_linked.sum(axis=1).clip(1)) @ is_linked
    is_mutual = (is_linked != is_linked.T).nnz == 0
    return abs(weights - equal_shares).max() < _ROUNDING and is_mutual

"""A grouping factor's levels, and the terms whose coefficients differ between them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_cmp._messages import listing, reject
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.formula.predictor import Predictor

GroupView = Literal["fitted", "typical", "new"]
"""Whether rows have their own levels' effects, effects of 0, or those of a level yet unseen."""

# A covariance matrix with more rows than this is beyond what counts can estimate.
MOST_COLUMNS = 20


@dataclass(frozen=True, eq=False)
class Grouping:
    """The effects of one factor on one predictor: normal, with a covariance ``root @ root.T``.

    Attributes
    ----------
    predictor : str
    factor : str
        The columns that make the levels, joined by colons.
    matrix : ndarray of shape (n, q)
    columns : list of str
    blocks : list of int
        For each column, a number that it shares with the columns it may be correlated with.
    levels : Index
    codes : ndarray of shape (n,)
        Each row's level. Among new rows, one from ``len(levels)`` up is a level yet unseen.
    """

    predictor: str
    factor: str
    matrix: np.ndarray
    columns: list[str]
    blocks: list[int]
    levels: pd.Index
    codes: np.ndarray

    @cached_property
    def entries(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of the lower-triangular root that are parameters."""
        return np.nonzero(np.tril(np.equal.outer(self.blocks, self.blocks)))

    @property
    def shape(self) -> tuple[int, int]:
        """That of the effects: levels by columns."""
        return len(self.levels), len(self.columns)

    def take(self, rows: np.ndarray | slice) -> "Grouping":
        """Return some of the rows."""
        return replace(self, matrix=self.matrix[rows], codes=self.codes[rows])

    def part(self, rows: np.ndarray | slice, levels: slice) -> "Grouping":
        """Return the rows of a run of levels, in the coordinates of them all."""
        codes = self.codes[rows] - levels.start
        part = replace(self, matrix=self.matrix[rows], levels=self.levels[levels], codes=codes)
        vars(part).update(whitening=self.whitening)
        return part

    def embedding(self, other: "Grouping", block: int) -> np.ndarray | None:
        """Return columns of ours whose effects can give those of a block of the other's, if any.

        The other's levels may split ours by a factor among our columns: ``(1 | g:a)`` is
        ``(0 + a | g)`` with equal variances and no correlations.
        """
        if self.predictor != other.predictor or not other.is_within(self.codes):
            return None
        columns = other.matrix[:, np.equal(other.blocks, block)]
        splits: Iterable[np.ndarray] = [np.zeros(len(self.codes), np.intp)]
        if len(other.levels) > len(self.levels):
            splits = self._splits(other)
        blocks = [self._block(np.flatnonzero(np.equal(self.blocks, b))) for b in set(self.blocks)]
        for split in splits:
            parts = [columns * (split == level)[:, None] for level in range(split.max() + 1)]
            if all(any(own.spans(part) for own in blocks) for part in parts):
                return np.hstack(parts)
        return None

    def _splits(self, other: "Grouping") -> Iterator[np.ndarray]:
        """Yield the factors, made of runs of our columns, that split our levels into theirs."""
        steady = [pd.Series(column) for column in self.matrix.T if other.is_within(column)]
        for start, stop in combinations(range(len(steady) + 1), 2):
            levels, split = code_levels(steady[start:stop])
            cells = len(np.unique(self.codes * len(levels) + split))
            if len(levels) <= len(self.columns) and cells == len(other.levels):
                yield split

    def repeats(self, other: "Grouping") -> bool:
        """Whether another factor gives the same rows the same effect, under other labels."""
        alike = (self.predictor, len(self.levels)) == (other.predictor, len(other.levels))
        return alike and bool({*self.columns} & {*other.columns}) and self.is_within(other.codes)

    def is_within(self, codes: np.ndarray) -> bool:
        """Whether all the rows of each level have the same one of these codes."""
        partner = np.empty(len(self.levels), codes.dtype)
        partner[self.codes] = codes
        return bool((partner[self.codes] == codes).all())

    def _block(self, columns: np.ndarray) -> Predictor:
        names = [self.columns[j] for j in columns]
        return Predictor(self.matrix[:, columns], names, {}, np.zeros(len(self.codes)))

    def root(self, params: np.ndarray) -> np.ndarray:
        """Lay out the root's parameters, or a stack of them, as a matrix."""
        root = np.zeros((*params.shape[:-1], len(self.columns), len(self.columns)))
        root[..., self.entries[0], self.entries[1]] = params
        return root

    def at(self, effects: np.ndarray) -> np.ndarray:
        """Return each row's share of the effects, or of a stack of them."""
        return np.einsum("...nk,nk->...n", effects[..., self.codes, :], self.matrix)

    def variance(self, params: np.ndarray) -> np.ndarray:
        """Return the variance of each row's share, given the root's parameters."""
        return ((self.matrix @ self.root(params)) ** 2).sum(axis=-1)

    @cached_property
    def whitening(self) -> np.ndarray:
        """A lower-triangular matrix that makes the columns of each block orthonormal.

        A root in those columns is in the units of the predictor, whatever the covariates' units.
        """
        result = np.zeros((len(self.columns),) * 2)
        for block in set(self.blocks):
            backwards = np.flatnonzero(np.equal(self.blocks, block))[::-1]
            inverse = self._block(backwards).basis.r_inverse
            result[np.ix_(backwards, backwards)] = inverse * np.sign(inverse.diagonal())
        return result


def reject_unseen(grouping: Grouping, factors: list[pd.Series], index: pd.Index) -> None:
    """Raise if a row is of a level that has no fitted effect."""
    if (is_unseen := grouping.codes >= len(grouping.levels)).any():
        levels, codes = code_levels(factors)
        remedy = (
            "That is an unseen level, so it has no fitted effect. Pass groups='new' to average "
            "over the effects that it might have, or groups='typical' to set them to 0."
        )
        reject(is_unseen, levels[codes], index, f"The group {grouping.factor!r}", remedy)


def check_grouping(grouping: Grouping) -> None:
    """Raise if the training rows cannot show how the levels vary."""
    name, (levels, width) = repr(grouping.factor), grouping.shape
    if levels == 1:
        raise ValueError(
            f"The grouping factor {name} has only one level in the rows used, so there is no "
            "variation between groups to estimate. Drop its term."
        )
    if not 0 < width <= MOST_COLUMNS:
        raise ValueError(
            f"Each level of {name} would have {width} effects, where from 1 to {MOST_COLUMNS} are "
            "allowed. For an effect of each combination of two factors, write (1 | a:b)."
        )
    lengths = np.linalg.norm(grouping.matrix, axis=0)
    r = (
        linalg.qr(grouping.matrix / np.where(lengths, lengths, 1), mode="raw")[1]
        if width > 1
        else lengths[None]
    )
    if len(r) < width or (np.abs(r.diagonal()) < 1e-10).any():
        raise ValueError(
            f"The terms that vary by {name} are collinear: {listing(grouping.columns)}. Drop one. "
            "Each term has an intercept, unless it starts with 0, as in (0 + x | g)."
        )

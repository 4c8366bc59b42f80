"""Group effects, as in ``(1 + x | g)``: independent between the levels, correlated within one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_cmp._messages import listing
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.terms.base import Component, LatentTerm, TermInputs

# An unstructured covariance matrix with more rows than this is beyond what counts can estimate.
MOST_COLUMNS = 20


@dataclass(frozen=True, eq=False)
class Grouping(LatentTerm):
    """The effects of one factor on one predictor. θ is the lower triangle of Λ, and Q the identity.

    Attributes
    ----------
    blocks : list of int
        For each column, a number that it shares with the columns it may be correlated with.
    """

    blocks: list[int]

    @classmethod
    def build(cls, rows: TermInputs) -> Iterator[Self]:
        """Join the bars of each factor on each predictor."""
        parts: dict[tuple[str, tuple[str, ...]], list[tuple[Predictor, bool]]] = {}
        for name, bar, terms in rows.formulas.bars:
            if (part := rows.evaluate(terms, rows.table)).offset.any():
                raise ValueError(f"An offset cannot vary by group, as in {bar}.")
            parts.setdefault((name, bar.factor), []).append((part, bar.is_correlated))
        for (name, factor), own in parts.items():
            label, blocks = rows.formulas.factor_names[factor], list[int]()
            for part, is_correlated in own:
                first = len(blocks)
                blocks += [first + j * (not is_correlated) for j in range(len(part.columns))]
            matrix = np.hstack([part.matrix for part, _ in own])
            columns = [column for part, _ in own for column in part.columns]
            levels, codes = rows.code(label if name == "mu" else f"{name}[{label}]", factor)
            term = cls(name, label, matrix, columns, levels, codes, blocks)
            if rows.view is None:
                _check(term)
            yield term

    def __str__(self) -> str:
        terms = " + ".join("1" if x == "Intercept" else x for x in self.columns)
        return f"({terms} | {self.factor})"

    @cached_property
    def entries(self) -> tuple[np.ndarray, ...]:
        """The row and the column in Λ of each entry of θ."""
        return np.nonzero(np.tril(np.equal.outer(self.blocks, self.blocks)))

    @cached_property
    def lambda_derivatives(self) -> np.ndarray:
        unit = np.eye(len(self.columns))
        return unit[self.entries[0], :, None] * unit[self.entries[1], None]

    @cached_property
    def whitening(self) -> np.ndarray:
        """A lower-triangular matrix that makes the columns of each block orthonormal.

        A Λ in those columns is in the units of the predictor, whatever the covariates' units.
        """
        result = np.zeros((len(self.columns),) * 2)
        for block in set(self.blocks):
            backwards = np.flatnonzero(np.equal(self.blocks, block))[::-1]
            inverse = self._block(backwards).basis.r_inverse
            result[np.ix_(backwards, backwards)] = inverse * np.sign(inverse.diagonal())
        return result

    @cached_property
    def to_theta(self) -> np.ndarray:
        rows, columns = self.entries
        return self.whitening[np.ix_(rows, rows)] * np.equal.outer(columns, columns)

    def narrower(self) -> Iterator[Self]:
        """Yield the term without its correlations, and then the term without its last column."""
        width = len(self.columns)
        if len(set(self.blocks)) < width:
            yield replace(self, blocks=list(range(width)))
        if width > 1:
            yield replace(
                self, matrix=self.matrix[:, :-1], columns=self.columns[:-1], blocks=self.blocks[:-1]
            )

    def theta_from(self, narrower: Self, theta: np.ndarray) -> np.ndarray:
        n_missing = len(self.columns) - len(narrower.columns)
        factor = np.pad(narrower.covariance_factor(theta), (0, n_missing))
        return factor[self.entries]

    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        levels, codes = np.unique(self.codes, return_inverse=True)
        normals = rng.standard_normal((*theta.shape[:-1], len(levels), len(self.columns)))
        return replace(self, codes=codes).at(normals @ self.covariance_factor(theta).mT)

    @np.errstate(all="ignore")
    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        covariance, names = (x := self.covariance_factor(theta)) @ x.mT, self.columns
        sds = np.sqrt(np.einsum("...jj->j...", covariance))
        return {f"sd({name})": sd for name, sd in zip(names, sds, strict=True)} | {
            f"corr({names[i]}, {names[j]})": (covariance[..., i, j] / (sds[i] * sds[j])).clip(-1, 1)
            for i, j in combinations(range(len(names)), 2)
            if self.blocks[i] == self.blocks[j]
        }

    def components(
        self, theta: np.ndarray, errors: np.ndarray, critical: float
    ) -> dict[str, Component]:
        """Return the sds and the correlations."""
        factor, factor_errors = self.covariance_factor(theta), self.covariance_factor(errors.T)
        covariance, blocks, found = factor @ factor.T, np.array(self.blocks), {}
        changes = factor_errors @ factor.T + factor @ factor_errors.mT  # of the covariance
        variances, sds = covariance.diagonal(), np.sqrt(covariance.diagonal())
        reach = np.array([-critical, critical])
        for j, name in enumerate(self.columns):
            if sds[j] == 0:  # There, the log-likelihood falls as the square of the sd.
                upper = critical * np.linalg.norm(factor_errors[:, j])
                found[f"sd({name})"] = Component(0.0, np.nan, 0.0, float(upper), True)
                continue
            # Symmetric in the log of the variance plus the noise in a level's own estimate, as is
            # exact for normal data in equal groups. A plain log reaches too far from a small sd.
            error = np.linalg.norm(changes[:, j, j])
            total = max(variances[j], error * np.sqrt(len(self.levels) / 2))
            ends = np.sqrt(np.maximum(variances[j] + total * np.expm1(reach * error / total), 0))
            found[f"sd({name})"] = Component(sds[j], error / (2 * sds[j]), *ends)
        for i, j in (
            x for x in combinations(range(len(blocks)), 2) if blocks[x[0]] == blocks[x[1]]
        ):
            name = f"corr({self.columns[i]}, {self.columns[j]})"
            value = np.clip(covariance[i, j] / (sds[i] * sds[j]), -1, 1)
            if not abs(value) < 1 - 1e-12:
                found[name] = Component(np.round(value), singular=True)
                continue
            shrinks = changes[:, i, i] / variances[i] + changes[:, j, j] / variances[j]
            error = np.linalg.norm(changes[:, i, j] / (sds[i] * sds[j]) - value * shrinks / 2)
            low, high = np.tanh(np.arctanh(value) + reach * error / (1 - value**2))
            is_singular = not factor.diagonal()[blocks == blocks[j]].all()
            found[name] = Component(value, float(error), low, high, is_singular)
        return found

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

    def _block(self, columns: np.ndarray) -> Predictor:
        names = [self.columns[j] for j in columns]
        return Predictor(self.matrix[:, columns], names, {}, np.zeros(len(self.codes)))


def _check(grouping: Grouping) -> None:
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

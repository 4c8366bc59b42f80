"""Group effects, as in ``(1 + x | g)``: independent between the levels, correlated within one.

A level's effects have the covariance Σ = Λ Λ'. θ is the lower triangle of Λ, row by row, without
the entries between columns that are uncorrelated; and Q is the identity. This is the
parametrisation of lme4 (Bates, Mächler, Bolker and Walker 2015), but the diagonal has no bound.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_cmp._messages import listing
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.terms.base import Component, LatentTerm, TermInputs

# An unstructured covariance matrix with more rows than this is beyond what counts can estimate.
MOST_COLUMNS = 20
# A column of length 1 is collinear if the earlier columns leave less of it than this.
_COLLINEAR = 1e-10
# A correlation within this of -1 or 1 is on its boundary.
_BOUNDARY = 1e-12


class _EvaluatedBar(NamedTuple):
    """The left side of one ``(... | g)`` on some rows, and whether its columns are correlated."""

    covariates: Predictor
    is_correlated: bool


@dataclass(frozen=True, eq=False)
class Grouping(LatentTerm):
    """The effects of one factor on one predictor, from all the bars that name that factor.

    Attributes
    ----------
    blocks : list of int
        For each column, a number that it shares with the columns it may be correlated with.
    """

    blocks: list[int]

    @classmethod
    def build(cls, inputs: TermInputs) -> Iterator[Self]:
        bars_by_term: dict[tuple[str, tuple[str, ...]], list[_EvaluatedBar]] = {}
        for predictor, bar, terms in inputs.formulas.bars:
            covariates = inputs.evaluate(terms, inputs.table)
            if covariates.offset.any():
                raise ValueError(f"An offset cannot vary by group, as in {bar}.")
            evaluated = _EvaluatedBar(covariates, bar.is_correlated)
            bars_by_term.setdefault((predictor, bar.factor), []).append(evaluated)

        for (predictor, factor_columns), bars in bars_by_term.items():
            factor = inputs.formulas.factor_names[factor_columns]
            key = factor if predictor == "mu" else f"{predictor}[{factor}]"
            levels, codes = inputs.code(key, factor_columns)
            matrix = np.hstack([bar.covariates.matrix for bar in bars])
            columns = [column for bar in bars for column in bar.covariates.columns]
            term = cls(predictor, factor, matrix, columns, levels, codes, _blocks_of(bars))
            if inputs.view is None:
                _check(term)
            yield term

    def __str__(self) -> str:
        terms = " + ".join("1" if name == "Intercept" else name for name in self.columns)
        return f"({terms} | {self.factor})"

    # Λ, and the search's coordinates

    @cached_property
    def entries(self) -> tuple[np.ndarray, ...]:
        """The rows in Λ of the entries of θ, and their columns: two arrays of shape (k,)."""
        return np.nonzero(np.tril(np.equal.outer(self.blocks, self.blocks)))

    @cached_property
    def lambda_derivatives(self) -> np.ndarray:
        rows, columns = self.entries
        identity = np.eye(len(self.columns))
        return identity[rows, :, None] * identity[columns, None]

    @cached_property
    def whitening(self) -> np.ndarray:
        """A lower-triangular (q, q) matrix W that makes each block of ``matrix @ W`` orthonormal.

        The search moves inverse(W) Λ, which is in the units of the predictor, whatever the units
        and the origins of the covariates.
        """
        whitening = np.zeros((len(self.columns), len(self.columns)))
        for block in set(self.blocks):
            # The R of a QR decomposition is upper-triangular, so take the columns in reverse.
            backwards = self._columns_in(block)[::-1]
            inverse = self._as_predictor(backwards).basis.r_inverse
            whitening[np.ix_(backwards, backwards)] = inverse * np.sign(inverse.diagonal())
        return whitening

    @cached_property
    def to_theta(self) -> np.ndarray:
        rows, columns = self.entries
        # Λ is W times the search's matrix, so W mixes only the entries of one column.
        return self.whitening[np.ix_(rows, rows)] * np.equal.outer(columns, columns)

    def _columns_in(self, block: int) -> np.ndarray:
        """Return the numbers of the columns in a block."""
        return np.flatnonzero(np.equal(self.blocks, block))

    def _as_predictor(self, columns: np.ndarray) -> Predictor:
        """Return some of the columns as a predictor, which has their orthogonal basis."""
        names = [self.columns[j] for j in columns]
        return Predictor(self.matrix[:, columns], names, {}, np.zeros(len(self.codes)))

    def narrower(self) -> Iterator[Self]:
        """Yield the term without its correlations, and then the term without its last column."""
        n_columns = len(self.columns)
        if len(set(self.blocks)) < n_columns:
            yield replace(self, blocks=list(range(n_columns)))
        if n_columns > 1:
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
        effects = normals @ self.covariance_factor(theta).mT
        return replace(self, codes=codes).at(effects)

    # The sds and the correlations

    def _correlated_pairs(self) -> list[tuple[int, int]]:
        """Return the pairs of columns that have a correlation."""
        pairs = combinations(range(len(self.columns)), 2)
        return [(i, j) for i, j in pairs if self.blocks[i] == self.blocks[j]]

    @np.errstate(all="ignore")
    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        factor = self.covariance_factor(theta)
        covariance = factor @ factor.mT
        sds = np.sqrt(np.einsum("...jj->j...", covariance))
        values = {f"sd({name})": sd for name, sd in zip(self.columns, sds, strict=True)}
        for i, j in self._correlated_pairs():
            correlation = covariance[..., i, j] / (sds[i] * sds[j])
            values[f"corr({self.columns[i]}, {self.columns[j]})"] = correlation.clip(-1, 1)
        return values

    def components(
        self, theta: np.ndarray, errors: np.ndarray, critical: float
    ) -> dict[str, Component]:
        """Return the sds and then the correlations, with their errors and intervals."""
        factor = self.covariance_factor(theta)
        covariance = factor @ factor.T
        # How each column of ``errors`` moves Λ and Σ, of shape (r, q, q).
        factor_errors = self.covariance_factor(errors.T)
        covariance_errors = factor_errors @ factor.T + factor @ factor_errors.mT

        components = {}
        for j, name in enumerate(self.columns):
            if covariance[j, j] == 0:
                # Near 0 the log-likelihood falls as the square of the sd, so Λ gives the interval.
                upper = float(critical * np.linalg.norm(factor_errors[:, j]))
                component = Component(0.0, np.nan, 0.0, upper, singular=True)
            else:
                error = float(np.linalg.norm(covariance_errors[:, j, j]))
                component = _sd_component(covariance[j, j], error, len(self.levels), critical)
            components[f"sd({name})"] = component
        for i, j in self._correlated_pairs():
            component = _correlation_component(covariance, covariance_errors, i, j, critical)
            if not factor.diagonal()[self._columns_in(self.blocks[j])].all():
                component = component._replace(singular=True)
            components[f"corr({self.columns[i]}, {self.columns[j]})"] = component
        return components

    # Comparisons with another grouping

    def embedding(self, other: "Grouping", block: int) -> np.ndarray | None:
        """Write a block of another term as columns of this one; None if it is no special case.

        The other's levels may split ours by a factor among our columns: ``(1 | g:a)`` is
        ``(0 + a | g)`` with equal variances and no correlations. The result has n rows, and the
        block's columns once for each level of that factor.
        """
        if self.predictor != other.predictor or not other.is_within(self.codes):
            return None
        their_columns = other.matrix[:, np.equal(other.blocks, block)]
        splits: Iterable[np.ndarray]
        if len(other.levels) > len(self.levels):
            splits = self._splits(other)
        else:
            splits = [np.zeros(len(self.codes), np.intp)]
        our_blocks = [self._as_predictor(self._columns_in(number)) for number in set(self.blocks)]

        def is_in_one_block(columns: np.ndarray) -> bool:
            return any(our_block.spans(columns) for our_block in our_blocks)

        for split in splits:
            parts = [their_columns * (split == level)[:, None] for level in range(split.max() + 1)]
            if all(is_in_one_block(part) for part in parts):
                return np.hstack(parts)
        return None

    def _splits(self, other: "Grouping") -> Iterator[np.ndarray]:
        """Yield the codes of each factor that splits our levels into those of the other term.

        The candidates are runs of our columns that are constant within each of the other's levels.
        """
        constant = [pd.Series(column) for column in self.matrix.T if other.is_within(column)]
        for start, stop in combinations(range(len(constant) + 1), 2):
            levels, split = code_levels(constant[start:stop])
            n_cells = len(np.unique(self.codes * len(levels) + split))
            if len(levels) <= len(self.columns) and n_cells == len(other.levels):
                yield split

    def repeats(self, other: "Grouping") -> bool:
        """Tell whether another factor gives the same rows the same effect, under other labels."""
        return (
            self.predictor == other.predictor
            and len(self.levels) == len(other.levels)
            and not set(self.columns).isdisjoint(other.columns)
            and self.is_within(other.codes)
        )


def _blocks_of(bars: list[_EvaluatedBar]) -> list[int]:
    """Give each column of some bars the number of the first column in its block."""
    blocks: list[int] = []
    for covariates, is_correlated in bars:
        first = len(blocks)
        n_columns = len(covariates.columns)
        if is_correlated:
            blocks += [first] * n_columns
        else:
            blocks += range(first, first + n_columns)
    return blocks


def _sd_component(variance: float, error: float, n_levels: int, critical: float) -> Component:
    """Return an sd with its interval, given a positive variance and that variance's ``error``.

    The interval is symmetric in the log of a total: the variance plus the noise in a level's own
    estimate. For normal data in equal groups, the total's estimate is a scaled chi-square, whose
    relative error is sqrt(2 / n_levels). A plain log would reach too far from a small sd.
    """
    total = max(variance, error * np.sqrt(n_levels / 2))
    changes = total * np.expm1(np.array([-critical, critical]) * error / total)
    lower, upper = np.sqrt(np.maximum(variance + changes, 0))
    sd = np.sqrt(variance)
    return Component(sd, error / (2 * sd), lower, upper)


def _correlation_component(
    covariance: np.ndarray, covariance_errors: np.ndarray, i: int, j: int, critical: float
) -> Component:
    """Return the correlation of columns i and j, with an interval that is symmetric in Fisher's z.

    ``covariance_errors``, of shape (r, q, q), has the change in Σ along each independent error.
    """
    sd_product = np.sqrt(covariance[i, i]) * np.sqrt(covariance[j, j])
    correlation = np.clip(covariance[i, j] / sd_product, -1, 1)
    if not abs(correlation) < 1 - _BOUNDARY:  # It is NaN if an sd is 0.
        return Component(np.round(correlation), singular=True)
    relative_changes = (
        covariance_errors[:, i, i] / covariance[i, i]
        + covariance_errors[:, j, j] / covariance[j, j]
    )
    changes = covariance_errors[:, i, j] / sd_product - correlation * relative_changes / 2
    error = np.linalg.norm(changes)
    z_reach = np.array([-critical, critical]) * error / (1 - correlation**2)
    lower, upper = np.tanh(np.arctanh(correlation) + z_reach)
    return Component(correlation, float(error), lower, upper)


def _check(grouping: Grouping) -> None:
    """Raise if the training rows cannot show how the levels vary."""
    name = repr(grouping.factor)
    n_levels, n_columns = grouping.shape
    if n_levels == 1:
        raise ValueError(
            f"The grouping factor {name} has only one level in the rows used, so there is no "
            "variation between groups to estimate. Drop its term."
        )
    if not 0 < n_columns <= MOST_COLUMNS:
        raise ValueError(
            f"Each level of {name} would have {n_columns} effects, where from 1 to {MOST_COLUMNS} "
            "are allowed. For an effect of each combination of two factors, write (1 | a:b)."
        )
    if _is_collinear(grouping.matrix):
        raise ValueError(
            f"The terms that vary by {name} are collinear: {listing(grouping.columns)}. Drop one. "
            "Each term has an intercept, unless it starts with 0, as in (0 + x | g)."
        )


def _is_collinear(matrix: np.ndarray) -> bool:
    """Tell whether a column is 0, or a combination of the others."""
    lengths = np.linalg.norm(matrix, axis=0)
    if len(lengths) == 1:
        return bool(lengths[0] < _COLLINEAR)
    _, r = linalg.qr(matrix / np.where(lengths, lengths, 1), mode="raw")
    return len(r) < len(lengths) or bool((np.abs(r.diagonal()) < _COLLINEAR).any())

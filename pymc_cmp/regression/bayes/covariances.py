"""The latent terms' parameters as a posterior has them, and their relation to a fit's θ.

A fit has a vector θ for each term. A posterior instead has the variables ``sd``, ``rho``,
``range``, ``share`` and ``corr``, each of which runs over all the terms. Together these
hyperparameters are as many as the entries of θ, and take its places in a vector of parameters.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_cmp.regression.bayes import correlations, triangles
from pymc_cmp.regression.bayes.arrays import Array, stack
from pymc_cmp.regression.bayes.triangles import Triangle, Vector
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.terms import Grouping
from pymc_cmp.regression.terms.base import LINKS

# A partial correlation is kept this far from 1 and -1, where its inverse tanh is infinite.
_MARGIN = 1e-12


Member: TypeAlias = tuple[str, str]
"""An element of a variable: its term's key, and its label among that term's components."""


class Sd(NamedTuple):
    """An sd: its term's key, and its column. A field or a smooth with one sd names no column."""

    key: str
    column: str


class Pair(NamedTuple):
    """A correlation: its grouping's key, and its two columns."""

    key: str
    first: str
    second: str


class Covariances:
    """Numbers the hyperparameters of all the terms, and maps them to θ and back.

    Attributes
    ----------
    sds : list of Sd
        Those of the groupings come first.
    pairs : list of Pair
    sizes : list of int
        The size of each set of columns that may be correlated: a grouping's ``blocks``, which are
        not the blocks of parameters.
    members : dict
        The elements of each variable.
    spans : dict
        The places of each variable in a vector of parameters. Some may be empty. They follow the
        coefficients, with ``sd`` first and ``corr`` last.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.sds: list[Sd] = []
        self.pairs: list[Pair] = []
        self.sizes: list[int] = []
        self.members: dict[str, list[Member]] = {name: [] for name in (*LINKS, "corr")}
        for key, grouping in design.groups.items():
            self._number_grouping(key, grouping)
        for key, term in design.structured.items():
            for hyperparameter in term.hyperparameters:
                self.members[hyperparameter.variable].append((key, hyperparameter.label))
                if hyperparameter.variable == "sd":
                    column = hyperparameter.label[len("sd(") : -len(")")]  # Empty for "sd".
                    self.sds.append(Sd(key, column))

        self.spans: dict[str, slice] = {}
        start = len(design.layout.names)
        for name, members in self.members.items():
            self.spans[name] = slice(start, start + len(members))
            start += len(members)

    def _number_grouping(self, key: str, grouping: Grouping) -> None:
        for column in grouping.columns:
            self.sds.append(Sd(key, column))
            self.members["sd"].append((key, f"sd({column})"))
        for i, j in zip(*grouping.entries, strict=True):
            if i > j:
                pair = Pair(key, grouping.columns[j], grouping.columns[i])
                self.pairs.append(pair)
                self.members["corr"].append((key, f"corr({pair.first}, {pair.second})"))
        self.sizes += [grouping.blocks.count(block) for block in sorted(set(grouping.blocks))]

    def hyperparameters(self, key: str, values: Mapping[str, Array]) -> list[Array]:
        """Pick the hyperparameters of one smooth or field out of the variables' ``values``."""
        picked = []
        for hyperparameter in self.design.structured[key].hyperparameters:
            name = hyperparameter.variable
            position = self.members[name].index((key, hyperparameter.label))
            picked.append(values[name][position])
        return picked

    def factors(self, sd: Array, corr: Array) -> dict[str, Triangle]:
        """Return Λ, the Cholesky factor of a level's covariance Σ, for each grouping.

        The elements of ``sd`` and ``corr`` lie along their first axis.
        """
        # One row for each column of each grouping, so row j goes with sd j.
        rows = [row for root in correlations.roots(corr, self.sizes) for row in root]
        factors: dict[str, Triangle] = {key: [] for key in self.design.groups}
        for j, row in enumerate(rows):
            factor = factors[self.sds[j].key]
            n_uncorrelated = len(factor) + 1 - len(row)  # The columns of its earlier blocks.
            zeros: Vector = [0.0] * n_uncorrelated
            factor.append(zeros + [sd[j] * entry for entry in row])
        return factors

    def packed_factors(self, sd: Array, corr: Array) -> tuple[Array, ...]:
        """Return the triangle of each Λ as a vector, and last those of every Σ as one vector."""
        factors = self.factors(sd, corr).values()
        variances: Vector = []
        for factor in factors:
            variances += triangles.entries_of(triangles.square(factor))
        return *(stack(triangles.entries_of(factor)) for factor in factors), stack(variances)

    def theta(self, values: Mapping[str, Array]) -> Vector:
        """Return the entries of θ, in the order of the layout, given the variables' ``values``."""
        factors = self.factors(values["sd"], values.get("corr", np.empty(0)))
        theta: Vector = []
        for key, term in self.design.random.items():
            if key in factors:
                rows, columns = self.design.groups[key].entries
                theta += [factors[key][i][j] for i, j in zip(rows, columns, strict=True)]
            else:
                theta += term.theta_of(self.hyperparameters(key, values))
        return theta

    def from_theta(self, params: np.ndarray) -> np.ndarray:
        """Replace θ by the hyperparameters in a vector of parameters.

        In the places of ``corr`` the result has the inverse tanh of the partial correlations.
        """
        theta = self.design.theta(params)
        group_sds = []
        partial = [np.empty(0)]
        for key, grouping in self.design.groups.items():
            factor = grouping.covariance_factor(theta[key])
            # What is left of a row's length once the columns before have had their part.
            length_left = np.sqrt((factor[:, ::-1] ** 2).cumsum(axis=1))[:, ::-1]
            group_sds.append(length_left[:, 0])
            shares = factor / np.where(length_left, length_left, 1)  # The partial correlations.
            rows, columns = grouping.entries
            partial.append(shares[rows, columns][rows > columns])
        free_corr = np.arctanh(np.concatenate(partial).clip(-1 + _MARGIN, 1 - _MARGIN))

        natural = {key: term.natural(theta[key]) for key, term in self.design.structured.items()}
        of_structured = [
            natural[key][label]
            for name in LINKS
            for key, label in self.members[name]
            if key in natural
        ]
        coefficients = params[: self.spans["sd"].start]
        return np.concatenate([coefficients, *group_sds, of_structured, free_corr])

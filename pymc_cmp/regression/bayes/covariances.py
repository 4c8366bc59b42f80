"""The groupings' covariances as the posterior has them: standard deviations and correlations."""

from typing import Any

import numpy as np

from pymc_cmp.regression.bayes import correlations, triangles
from pymc_cmp.regression.bayes.triangles import Triangle
from pymc_cmp.regression.design import Design


class Covariances:
    """Numbers the sds and the correlations of all the groupings, and maps them to θ and back.

    Attributes
    ----------
    terms : list of tuple
        The grouping's key and the column, for each sd.
    pairs : list of tuple
        The key and the two columns, for each correlation.
    sizes : list of int
        Of each set of columns that may be correlated.
    spans : dict
        The places of ``"sd"`` and ``"corr"``, which together are those of the layout's θ.
    """

    def __init__(self, design: Design) -> None:
        self.design, groups = design, design.groups
        self.terms = [(key, column) for key, g in groups.items() for column in g.columns]
        self.pairs = [
            (key, g.columns[j], g.columns[i])
            for key, g in groups.items()
            for i, j in zip(*g.entries, strict=True)
            if i > j
        ]
        self.sizes = [
            g.blocks.count(block) for g in groups.values() for block in sorted({*g.blocks})
        ]
        start, stop = len(design.layout.names), design.layout.size
        middle = start + len(self.terms)
        self.spans = {"sd": slice(start, middle), "corr": slice(middle, stop)}

    def factors(self, sd: Any, corr: Any) -> dict[str, Triangle]:
        """Return each grouping's Cholesky factor. The arguments are indexed by their first axis."""
        rows = [row for root in correlations.roots(corr, self.sizes) for row in root]
        found: dict[str, Triangle] = {key: [] for key in self.design.groups}
        for j, ((key, _), row) in enumerate(zip(self.terms, rows, strict=True)):
            found[key].append([0.0] * (len(found[key]) + 1 - len(row)) + [sd[j] * x for x in row])
        return found

    def packed(self, sd: Any, corr: Any) -> tuple[Any, ...]:
        """Return the triangle of each factor as a vector, and then those of all the covariances."""
        factors = self.factors(sd, corr).values()
        variances = [x for root in factors for row in triangles.square(root) for x in row]
        return *(np.stack([x for row in root for x in row]) for root in factors), np.stack(
            variances
        )

    def theta(self, sd: Any, corr: Any) -> list[Any]:
        """Return the entries of the factors, in the order of the layout."""
        return [
            root[i][j]
            for key, root in self.factors(sd, corr).items()
            for i, j in zip(*self.design.groups[key].entries, strict=True)
        ]

    def from_theta(self, params: np.ndarray) -> np.ndarray:
        """Replace θ by the sds and the inverse tanh of the partial correlations."""
        sds, partial = [], []
        for key, grouping in self.design.groups.items():
            root = grouping.covariance_factor(params[self.design.layout.theta[key]])
            # What is left of a row's length once the columns before have had their part.
            left = np.sqrt((root[:, ::-1] ** 2).cumsum(axis=1))[:, ::-1]
            rows, columns = grouping.entries
            sds.append(left[:, 0])
            partial.append((root / np.where(left, left, 1))[rows, columns][rows > columns])
        free = np.arctanh(np.concatenate(partial).clip(-1 + 1e-12, 1 - 1e-12))
        return np.concatenate([params[: self.spans["sd"].start], *sds, free])

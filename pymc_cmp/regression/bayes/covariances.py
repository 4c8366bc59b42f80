"""The latent terms' parameters as the posterior has them: sds, correlations, ranges and so on."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_cmp.regression.bayes import correlations, triangles
from pymc_cmp.regression.bayes.triangles import Triangle
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.terms.base import LINKS


class Covariances:
    """Numbers the parameters of all the terms, and maps them to θ and back.

    Attributes
    ----------
    terms : list of tuple
        The term's key and any column, for each sd. Those of the groupings come first.
    members : dict
        For each of the variables, the key of each element and its row in a term's components.
    pairs : list of tuple
        The key and the two columns, for each correlation.
    sizes : list of int
        Of each set of columns that may be correlated.
    spans : dict
        The places of each variable, which together are those of the layout's θ.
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
        self.members: dict[str, list[tuple[str, str]]] = {name: [] for name in LINKS}
        self.members["sd"] = [(key, f"sd({column})") for key, column in self.terms]
        self.members["corr"] = [(key, f"corr({a}, {b})") for key, a, b in self.pairs]
        for key, term in design.structured.items():
            for variable, label, _ in term.hyperparameters:
                self.members[variable].append((key, label))
                self.terms += [(key, label[3:-1])] * (variable == "sd")
        ends = np.cumsum([len(design.layout.names), *map(len, self.members.values())]).tolist()
        self.spans = dict(zip(self.members, map(slice, ends, ends[1:]), strict=False))

    def hyperparameters(self, key: str, values: Mapping[str, Any]) -> list[Any]:
        """Pick out those of a smooth or a field."""
        own = self.design.structured[key].hyperparameters
        return [values[name][self.members[name].index((key, label))] for name, label, _ in own]

    def factors(self, sd: Any, corr: Any) -> dict[str, Triangle]:
        """Return each grouping's Cholesky factor. The arguments are indexed by their first axis."""
        rows = [row for root in correlations.roots(corr, self.sizes) for row in root]
        found: dict[str, Triangle] = {key: [] for key in self.design.groups}
        for j, ((key, _), row) in enumerate(zip(self.terms, rows, strict=False)):
            found[key].append([0.0] * (len(found[key]) + 1 - len(row)) + [sd[j] * x for x in row])
        return found

    def packed(self, sd: Any, corr: Any) -> tuple[Any, ...]:
        """Return the triangle of each factor as a vector, and then those of all the covariances."""
        factors = self.factors(sd, corr).values()
        variances = [x for root in factors for row in triangles.square(root) for x in row]
        return *(np.stack([x for row in root for x in row]) for root in factors), np.stack(
            variances
        )

    def theta(self, values: Mapping[str, Any]) -> list[Any]:
        """Return its entries, in the order of the layout."""
        roots, found = self.factors(values["sd"], values.get("corr")), []
        for key, term in self.design.random.items():
            if key in roots:
                found += [
                    roots[key][i][j] for i, j in zip(*self.design.groups[key].entries, strict=True)
                ]
            else:
                found += term.theta_of(self.hyperparameters(key, values))
        return found

    def from_theta(self, params: np.ndarray) -> np.ndarray:
        """Replace θ by the variables, with the inverse tanh of the partial correlations."""
        sds, partial, theta = [], [np.empty(0)], self.design.theta(params)
        for key, grouping in self.design.groups.items():
            root = grouping.covariance_factor(params[self.design.layout.theta[key]])
            # What is left of a row's length once the columns before have had their part.
            left = np.sqrt((root[:, ::-1] ** 2).cumsum(axis=1))[:, ::-1]
            rows, columns = grouping.entries
            sds.append(left[:, 0])
            partial.append((root / np.where(left, left, 1))[rows, columns][rows > columns])
        free = np.arctanh(np.concatenate(partial).clip(-1 + 1e-12, 1 - 1e-12))
        natural = {key: x.natural(theta[key]) for key, x in self.design.structured.items()}
        others = [natural[k][x] for name in LINKS for k, x in self.members[name] if k in natural]
        return np.concatenate([params[: self.spans["sd"].start], *sds, others, free])

"""The combinations of levels that a marginal mean averages over, and their weights."""

import math
from collections.abc import Callable, Collection, Iterable
from itertools import combinations

import numpy as np
import pandas as pd

# The columns, beside the factors', that hold a combination's mean and its weight in that mean.
MEAN, WEIGHT = 0, 1


class Crossing:
    """Crosses the ``chosen`` values, which make the means, with the ``averaged`` ones.

    A factor that is nested in another takes only the levels that occur with it, with equal weights
    there, as in emmeans (Searle, Speed and Milliken 1980).

    Parameters
    ----------
    chosen, averaged : dict
        The values of each variable. Those to be averaged first come last.
    seen : DataFrame
        The variables that may be nested, on the training rows.
    is_only_within : callable
        Tells whether the formulas read one variable only in interactions with another.
    """

    def __init__(
        self,
        chosen: dict[str, pd.Index],
        averaged: dict[str, pd.Index],
        seen: pd.DataFrame,
        is_only_within: Callable[[str, str], bool],
    ) -> None:
        self._chosen, self._values = chosen, chosen | averaged
        self.size = math.prod(map(len, chosen.values()))
        self._averaged = list(averaged)
        self._seen = pd.DataFrame({k: self._values[k].get_indexer(x) for k, x in seen.items()})
        self._links: dict[str, set[str]] = {name: set() for name in self._values}
        for a, b in combinations(seen, 2):
            pairs, sizes = len(seen[[a, b]].drop_duplicates()), seen[[a, b]].nunique()
            is_written = is_only_within(a, b) != is_only_within(b, a)
            if pairs < sizes.prod() and (pairs == sizes.max() or is_written):
                self._links[a].add(b)
                self._links[b].add(a)

    @property
    def nested(self) -> dict[str, list[str]]:
        """For each averaged factor whose levels follow other variables, those variables."""
        order = list(self._values)
        found = {k: [x for x in order[: order.index(k)] if x in self._links[k]] for k in order}
        return {name: found[name] for name in self._averaged if found[name]}

    def closure(self, names: Collection[str]) -> tuple[str, ...]:
        """Return the averaged factors among these, with those that their levels follow."""
        found, nested = set(names), self.nested
        for name in reversed(self._averaged):
            found.update(nested.get(name, ()) if name in found else ())
        return tuple(name for name in self._averaged if name in found)

    def count(self, over: Iterable[str]) -> int:
        """Return the most combinations that one mean has over some factors."""
        nested, most = self.nested, 1
        for name in over:
            if name in nested:
                most *= self._seen.groupby(nested[name])[name].nunique().max()
            else:
                most *= len(self._values[name])
        return int(most)

    def rows(self, over: tuple[str, ...], sample: int | None = None) -> pd.DataFrame:
        """Return each mean's combinations over a `closure`; the other factors are at one level.

        A weight is NaN where a nested factor has no level. With ``sample``, each mean gets that
        many combinations of the crossed factors, in which each factor's levels are balanced.
        """
        shape, nested = [len(x) for x in self._chosen.values()], self.nested
        places = np.unravel_index(np.arange(self.size), shape) if shape else ()
        rows = pd.DataFrame(dict(zip(self._chosen, places, strict=True)), range(self.size))
        rows[MEAN], rows[WEIGHT] = rows.index, 1.0
        if sample:
            rng, crossed = np.random.default_rng(0), [x for x in over if x not in nested]
            some = {x: rng.permutation(sample) % len(self._values[x]) for x in crossed}
            rows = rows.merge(pd.DataFrame(some, range(sample)), "cross")
            rows[WEIGHT] /= sample
        for name in (name for name in over if name not in rows):
            outer, levels = (
                nested.get(name, []),
                pd.DataFrame({name: range(len(self._values[name]))}),
            )
            if outer:
                levels = self._seen.loc[self._seen[name] >= 0, [*outer, name]].drop_duplicates()
            joined = rows.reset_index(drop=True).rename_axis(-1).reset_index()
            rows = joined.merge(levels, "left", outer) if outer else joined.merge(levels, "cross")
            rows[WEIGHT] /= rows.groupby(-1)[name].transform("count").replace(0, np.nan)
            rows = rows.drop(columns=-1).fillna({name: 0})
        labels = {
            name: values.take(
                rows[name].to_numpy(int) if name in rows else np.zeros(len(rows), int)
            )
            for name, values in self._values.items()
        }
        return pd.DataFrame(labels | {key: rows[key].to_numpy() for key in (MEAN, WEIGHT)})

"""The combinations of levels that a marginal mean averages over, and their weights."""

import math
from collections.abc import Callable, Collection, Iterable
from itertools import combinations

import numpy as np
import pandas as pd

# Columns beside those of the variables. Their keys are numbers, which no variable's name is.
MEAN = 0  # The number of the mean that a combination belongs to
WEIGHT = 1  # The combination's weight in that mean
_PARENT = -1  # While a factor is being added: the combination that a row was made from


class Crossing:
    """Crosses the ``chosen`` values, which make the means, with the ``averaged`` ones.

    A factor that is nested in another takes only the levels that occur with it, with equal weights
    there, as in emmeans (Searle, Speed and Milliken 1980).

    Parameters
    ----------
    chosen : dict
        The values of each variable that is compared. Each combination of them has a mean.
    averaged : dict
        The values of each other variable. A factor can be nested only in variables before it.
    seen : DataFrame
        The variables that may be nested, on the training rows.
    is_only_within : callable
        Tells whether the formulas read one variable only in interactions with another.

    Attributes
    ----------
    size : int
        The number of means.
    """

    def __init__(
        self,
        chosen: dict[str, pd.Index],
        averaged: dict[str, pd.Index],
        seen: pd.DataFrame,
        is_only_within: Callable[[str, str], bool],
    ) -> None:
        self._chosen = chosen
        self._averaged = list(averaged)
        self._values = chosen | averaged
        self.size = math.prod(len(values) for values in chosen.values())
        # The training rows, coded by their places among the values; -1 for any other value.
        self._seen_codes = pd.DataFrame(
            {name: self._values[name].get_indexer(column) for name, column in seen.items()}
        )
        # For each variable, those that it is nested in or that are nested in it.
        self._links: dict[str, set[str]] = {name: set() for name in self._values}
        for first, second in combinations(seen, 2):
            is_written_nested = is_only_within(first, second) != is_only_within(second, first)
            if _are_nested(seen[[first, second]], is_written_nested):
                self._links[first].add(second)
                self._links[second].add(first)

    @property
    def nested(self) -> dict[str, list[str]]:
        """For each averaged factor that is nested in other variables, those variables."""
        order = list(self._values)
        nested = {}
        for name in self._averaged:
            earlier = order[: order.index(name)]
            outer = [other for other in earlier if other in self._links[name]]
            if outer:
                nested[name] = outer
        return nested

    def closure(self, names: Collection[str]) -> tuple[str, ...]:
        """Return the averaged factors among ``names``, with all that they are nested in."""
        nested = self.nested
        needed = set(names)
        for name in reversed(self._averaged):
            if name in needed:
                needed.update(nested.get(name, ()))
        return tuple(name for name in self._averaged if name in needed)

    def count(self, over: Iterable[str]) -> int:
        """Return the most combinations that one mean has over some factors."""
        nested = self.nested
        count = 1
        for name in over:
            if name in nested:
                count *= self._seen_codes.groupby(nested[name])[name].nunique().max()
            else:
                count *= len(self._values[name])
        return int(count)

    def rows(self, over: tuple[str, ...], sample: int | None = None) -> pd.DataFrame:
        """Return each mean's combinations over a `closure`; the other factors are at one level.

        There is a column for each variable, and then `MEAN` and `WEIGHT`. A weight is NaN where a
        nested factor has no level. With ``sample``, each mean gets that many combinations of the
        crossed factors, in which each factor's levels are balanced. The rows are in the order of
        their means, and every mean has at least one.
        """
        nested = self.nested
        codes = self._one_row_for_each_mean()
        if sample:
            crossed = [name for name in over if name not in nested]
            codes = codes.merge(self._balanced_sample(crossed, sample), "cross")
            codes[WEIGHT] /= sample
        for name in over:
            if name not in codes:
                codes = self._spread_over(codes, name, nested.get(name, []))

        first_level = np.zeros(len(codes), int)
        labels = {
            name: values.take(codes[name].to_numpy(int) if name in codes else first_level)
            for name, values in self._values.items()
        }
        return pd.DataFrame(labels | {key: codes[key].to_numpy() for key in (MEAN, WEIGHT)})

    def _one_row_for_each_mean(self) -> pd.DataFrame:
        """Return the codes of each combination of the chosen values, with a weight of 1."""
        shape = [len(values) for values in self._chosen.values()]
        places = np.unravel_index(np.arange(self.size), shape) if shape else ()
        codes = pd.DataFrame(dict(zip(self._chosen, places, strict=True)), range(self.size))
        codes[MEAN] = codes.index
        codes[WEIGHT] = 1.0
        return codes

    def _balanced_sample(self, names: list[str], size: int) -> pd.DataFrame:
        """Return the codes of random combinations, with each factor's levels equally frequent."""
        rng = np.random.default_rng(0)
        codes = {name: rng.permutation(size) % len(self._values[name]) for name in names}
        return pd.DataFrame(codes, range(size))

    def _spread_over(self, codes: pd.DataFrame, name: str, outer: list[str]) -> pd.DataFrame:
        """Repeat each combination for each level of one more factor, which share its weight.

        A factor that is nested in the ``outer`` variables has only the levels seen with those.
        """
        parents = codes.reset_index(drop=True).rename_axis(_PARENT).reset_index()
        if outer:
            seen = self._seen_codes
            levels = seen.loc[seen[name] >= 0, [*outer, name]].drop_duplicates()
            spread = parents.merge(levels, "left", outer)
        else:
            levels = pd.DataFrame({name: range(len(self._values[name]))})
            spread = parents.merge(levels, "cross")
        n_levels = spread.groupby(_PARENT)[name].transform("count")
        spread[WEIGHT] /= n_levels.replace(0, np.nan)
        # A combination with no level keeps one row, at the first level and with a weight of NaN.
        return spread.drop(columns=_PARENT).fillna({name: 0})


def _are_nested(pair: pd.DataFrame, is_written_nested: bool) -> bool:
    """Tell whether one of two variables is nested in the other, given both on the training rows.

    Some combination must be absent. Then it is enough that each level of the finer variable occurs
    with only one of the other, or that the formula nests them, as ``a / b`` does.
    """
    n_combinations = len(pair.drop_duplicates())
    n_levels = pair.nunique()
    is_fully_crossed = n_combinations >= n_levels.prod()
    return not is_fully_crossed and (n_combinations == n_levels.max() or is_written_nested)

"""The choices that make a small model, and sets of them: at random, or covering every pair."""

from dataclasses import dataclass, fields
from itertools import combinations, product

import numpy as np

from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.formula import bases
from tests.laws.spellings import CONTAINERS, LABELS, MAPS, OF_PANDAS, PERIODS, TIMES
from tests.laws.terms import SECOND_TERMS, TERMS

SAMPLERS = ["NUTS", "Laplace"]
# The first of each is the plain one.
CHOICES = {
    "family": ["default", *FAMILIES],
    "level": ["middling", "low", "high"],
    "spread": ["Poisson", "under", "over"],
    "fixed": [
        "x + f",
        "x * f",
        "poly(x, 2) + f",
        "ns(x, 3) + f",
        "cut(x, 3) + f",
        "log(days) + f",
        "east + f",
    ],
    "term": ["", *TERMS],
    "second_term": ["", *SECOND_TERMS],
    "basis": list(bases.KINDS),
    "zeros": ["", "zero_inflation ~ 1", "zero_inflation ~ x", "hurdle ~ x", "hurdle ~ (1 | g)"],
    "bounds": [
        "",
        "truncated below",
        "truncated above",
        "truncated by row",
        "censored below",
        "censored above",
    ],
    "dispersion": ["~ 1", "~ f", "~ x", "~ (1 | g)", "~ s(z, k=4)"],
    "exposure": ["", "exposure", "offset", "offset()"],
    "weights": ["", "whole", "fractional", "survey"],
    "missing": [False, True],
    "container": list(CONTAINERS),
    "time": list(TIMES),
    "labels": list(LABELS),
    "map": list(MAPS),
    "way": ["ML", "REML", "quadrature", "robust", "ML cut short", "REML cut short", *SAMPLERS],
}
# In a random recipe each of these is plain at least half the time, as in most real models.
_RARE = {"second_term", "zeros", "bounds", "dispersion"}


@dataclass(frozen=True, repr=False)
class Recipe:
    """One of each of the `CHOICES`, and the seed of the data."""

    seed: int
    family: str = "default"
    level: str = "middling"
    spread: str = "Poisson"
    fixed: str = "x + f"
    term: str = ""
    second_term: str = ""
    basis: str = CHOICES["basis"][0]
    zeros: str = ""
    bounds: str = ""
    dispersion: str = "~ 1"
    exposure: str = ""
    weights: str = ""
    missing: bool = False
    container: str = "pandas"
    time: str = "numbers"
    labels: str = "text"
    map: str = "matrix"
    way: str = "ML"

    @property
    def is_sampled(self):
        return self.way in SAMPLERS

    def __repr__(self):
        chosen = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in fields(self)
            if getattr(self, field.name) != field.default
        ]
        return f"Recipe({', '.join(chosen)})"


def is_possible(choices):
    """Tell whether some choices, of which any may still be open, make a model that we offer."""

    def has(name, *texts):
        return any(text in str(choices.get(name, "")) for text in texts)

    def is_other(name, *values):
        return name in choices and choices[name] not in values

    def has_term(*texts):
        return has("term", *texts) or has("second_term", *texts)

    first_name = choices.get("term", "").partition("(")[0]
    second_name = choices.get("second_term", "").partition("(")[0]
    is_same_field = first_name == second_name and first_name not in ("", "s", "absorb")
    has_single_field = has_term("ar1(t)", "ou(t)", "matern(", "bym2(", "known(")
    has_effects = has_single_field or has_term("|") or has("zeros", "|") or has("dispersion", "|")
    has_one_grouping = not (
        is_other("term", "(1 | g)", "(x | g)")
        or is_other("second_term", "")
        or has("dispersion", "s(")
    )
    is_outside_pandas = is_other("container", *OF_PANDAS)
    return not (
        (is_same_field and not has("term", "|"))
        or (has("family", "Poisson") and is_other("dispersion", "~ 1"))
        or (has("bounds", "truncated below") and is_other("zeros", ""))
        or (has("time", *PERIODS) and is_outside_pandas)
        or (has("term", "by=o") and is_outside_pandas)
        or (has("way", "quadrature") and not has_one_grouping)
        or (has("way", "robust") and has_single_field)
        or (has("weights", "survey") and (has_effects or has("way", *SAMPLERS, "quadrature")))
        or (has("way", *SAMPLERS) and has_term("absorb"))
    )


def _completed(choices, rng, merit):
    """Make the open choices one at a time, each the possible one of the greatest merit."""
    choices = dict(choices)
    for name in rng.permutation([name for name in CHOICES if name not in choices]).tolist():
        possible = [value for value in CHOICES[name] if is_possible(choices | {name: value})]
        merits = [merit(choices, name, value) + rng.uniform() / 2 for value in possible]
        choices[name] = possible[np.argmax(merits)]
    return choices


def random_recipe(seed, **given):
    """Make at random each choice that is not given."""
    rng = np.random.default_rng(seed)
    plain = {name: CHOICES[name][0] for name in sorted(_RARE) if rng.uniform() < 0.5}
    return Recipe(seed, **_completed(plain | given, rng, merit=lambda *_: 0))


def every_pair():
    """Return each pair of choices that can go together, as a set of two (name, value)."""
    return [
        frozenset([(first, a), (second, b)])
        for first, second in combinations(CHOICES, 2)
        for a, b in product(CHOICES[first], CHOICES[second])
        if is_possible({first: a, second: b})
    ]


def covering_recipes():
    """Return recipes among which every pair occurs, by the greedy rule of Cohen et al. (1997)."""
    rng = np.random.default_rng(0)
    # The two terms have the most pairs, so each of those starts a recipe.
    pairs = sorted(every_pair(), key=lambda pair: set(dict(pair)) != {"term", "second_term"})
    uncovered = set(pairs)

    def merit(choices, name, value):
        newly_covered = sum({item, (name, value)} in uncovered for item in choices.items())
        if name not in _RARE:
            return newly_covered
        if value == CHOICES[name][0]:
            return newly_covered + 1 / 2
        # A pair needs only two of these at once, and a third makes a fit several times as slow.
        n_rare = sum(choices[other] != CHOICES[other][0] for other in _RARE & choices.keys())
        return newly_covered if n_rare < 2 else -1

    recipes = []
    for pair in pairs:
        if pair in uncovered:
            choices = _completed(sorted(pair), rng, merit)
            uncovered -= set(map(frozenset, combinations(choices.items(), 2)))
            recipes.append(Recipe(len(recipes), **choices))
    return recipes

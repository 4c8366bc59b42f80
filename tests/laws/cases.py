"""A small model with its data, which a law can respell, shrink or reorder."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_cmp import CMPRegression
from tests.laws import data
from tests.laws.answers import Refused, answers
from tests.laws.recipes import Recipe
from tests.laws.spellings import CONTAINERS, LABELS, MAPS, TIMES


@dataclass(frozen=True, eq=False)
class Case:
    """
    Attributes
    ----------
    recipe : Recipe
    frame : DataFrame
        The complete rows, with times as steps and levels as numbers.
    neighbours, kinship : ndarray
        Between the areas.
    time_of : callable, optional
        Gives the times of some steps, in place of the recipe's kind.
    names : dict
        Other names for some columns.
    """

    recipe: Recipe
    frame: pd.DataFrame
    neighbours: np.ndarray
    kinship: np.ndarray
    time_of: object = None
    names: dict = field(default_factory=dict)

    @classmethod
    def of(cls, recipe):
        rng = np.random.default_rng([recipe.seed, 1])
        places, neighbours, kinship = data.geography(rng)
        frame = data.with_counts(rng, data.covariates(rng, places), recipe)
        return cls(recipe, frame, neighbours, kinship)

    def but(self, **changes):
        """Return the case with other choices or other fields. The counts stay as they are."""
        choices = {name: changes.pop(name) for name in list(changes) if hasattr(self.recipe, name)}
        return replace(self, recipe=replace(self.recipe, **choices), **changes)

    def plain(self):
        """Return the case in pandas, with numbers for times, a matrix for a map and no gaps."""
        return self.but(
            container="pandas", time="numbers", labels="text", map="matrix", missing=False
        )

    def rng(self):
        return np.random.default_rng([self.recipe.seed, 2])

    # The model

    @property
    def terms(self):
        return [text for text in (self.recipe.term, self.recipe.second_term) if text]

    def has(self, *texts):
        """Tell whether any of these texts is in the fixed or the latent terms of the mean."""
        return any(text in term for text in texts for term in [self.recipe.fixed, *self.terms])

    @property
    def covariate(self):
        """The number among the fixed terms."""
        return next(name for name in ("x", "days", "east") if name in self.recipe.fixed)

    def arguments(self):
        """Return those of `CMPRegression`, but for the data."""
        recipe = self.recipe
        written = [text for text in self.terms if not text.startswith("absorb(")]
        absorbed = [text[len("absorb(") : -1] for text in self.terms if text not in written]
        if recipe.exposure == "offset()":
            written.append("offset(log(days))")
        formula = " + ".join([f"y ~ {recipe.fixed}", *written])
        arguments = {
            "formula": formula.replace("BASIS", repr(recipe.basis)),
            "dispersion": recipe.dispersion,
        }
        if recipe.family != "default":
            arguments["family"] = recipe.family
        if recipe.zeros:
            option, _, terms = recipe.zeros.partition(" ")
            arguments[option] = terms
        for option, text in arguments.items():
            for old, new in self.names.items():
                text = re.sub(rf"\b{old}\b", f"`{new}`", text)
            arguments[option] = text
        if recipe.bounds:
            option, _, side = recipe.bounds.partition(" ")
            limit = "limit" if side == "by row" else int(self.frame["limit"].iloc[0])
            arguments[option] = (limit, None) if side == "below" else (None, limit)
        if recipe.exposure in ("exposure", "offset"):
            arguments[recipe.exposure] = "days" if recipe.exposure == "exposure" else "log_days"
        if recipe.weights:
            arguments["survey_weights" if recipe.weights == "survey" else "weights"] = "w"
        if absorbed:
            arguments["absorb"] = absorbed
        return arguments

    def model(self):
        areas = np.asarray(LABELS[self.recipe.labels](range(data.AREAS)))
        W = MAPS[self.recipe.map](pd.DataFrame(self.neighbours, areas, areas))  # noqa: F841
        A = pd.DataFrame(self.kinship, areas, areas)  # noqa: F841
        return CMPRegression(data=self.data(), **self.arguments())

    @cached_property
    def answers(self):
        """Its fit or its posterior."""
        return answers(self)

    @cached_property
    def refusal(self):
        """The package's reason, if it refuses the case."""
        try:
            self.answers  # noqa: B018
        except Refused as reason:
            return reason
        return None

    @cached_property
    def as_fit(self):
        """The case by maximum likelihood."""
        return self.but(way="ML")

    # Its rows, as the user has them

    def times(self, steps):
        return (self.time_of or TIMES[self.recipe.time])(np.asarray(steps))

    def spelt(self, rows):
        """Write rows like those of `frame` in the recipe's container."""
        return CONTAINERS[self.recipe.container](self.labelled(rows))

    def data(self):
        """Return the rows to fit. Any that have a missing value come last."""
        if not self.recipe.missing:
            return self.spelt(self.frame)
        rows = self.labelled(pd.concat([self.frame, self.frame.iloc[:3]]))
        rows["y"] = rows["y"].mask(rows.index >= len(rows) - 2)
        factor = self.names.get("f", "f")
        rows[factor] = rows[factor].mask(rows.index == len(rows) - 3)
        return CONTAINERS[self.recipe.container](rows)

    def labelled(self, rows):
        """Write them in pandas, with the recipe's labels and times."""
        rows = rows.reset_index(drop=True)
        grades = ["low", "mid", "high"]
        labelled = rows.assign(
            f=np.array(["a", "b", "c"])[rows["f"]],
            o=pd.Categorical.from_codes(rows["o"], grades, ordered=True),
            t=self.times(rows["t"]),
            **{name: LABELS[self.recipe.labels](rows[name]) for name in ("g", "h", "area")},
        )
        return labelled.rename(columns=self.names)

    @property
    def weights(self):
        return self.frame["w"].to_numpy() if self.recipe.weights else np.ones(len(self.frame))

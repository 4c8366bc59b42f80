"""A small change in one covariate, over which a slope is taken by central differences."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_cmp.regression.data import is_categorical
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.layout import Design
from pymc_cmp.regression.design.variables import Variables

# The step, as a share of the covariate's sd. One that is always positive may be under a log, so its
# step is that share of its least value, down to this share of the sd.
_STEP, _NEAR_ZERO = 1e-4, 1e-3
# A column that moves by this share of its range over two steps has jumped, as I(x > 5) does.
_JUMP = 0.05


class Shift(NamedTuple):
    """Adds a ``step`` to a column, whose training rows lie between some ``ends``.

    ``codes`` make factors of it, as ``C(t % 12)`` does, which keep their levels.
    """

    name: str
    step: Any
    ends: tuple[Any, Any]
    codes: list[str]

    @classmethod
    def of(cls, designer: Designer, name: Any) -> Self:
        """Return the shift upwards."""
        variables = Variables(designer)
        if is_categorical(column := variables.seen(name := variables.named(name))) or (
            name in designer.truths
        ):
            raise ValueError(
                f"{name!r} is a factor, so it has no slope. Compare its levels with "
                f"marginal_means({name!r}).pairs()."
            )
        sd, least = column.std(), column.min()
        if isinstance(sd, float) and least > 0:
            sd = np.clip(least, _NEAR_ZERO * sd, sd)
        codes = [code for code, own in variables.computed.items() if own == name]
        return cls(name, _STEP * sd, (least, column.max()), codes)

    @property
    def width(self) -> float:
        """The distance from the shift down to the shift up; for dates, in days."""
        return 2 * (self.step if isinstance(self.step, float) else self.step / pd.Timedelta(days=1))

    def down(self) -> Self:
        """Return the opposite shift."""
        return self._replace(step=-self.step)

    def applied(self, frame: pd.DataFrame, instead: dict) -> tuple[pd.DataFrame, dict]:
        """Return these arguments of `Terms.evaluate`, shifted. A spline may end with the data."""
        (low, high), x = self.ends, frame[self.name]
        x = x.mask(x.between(low, high), x.clip(low + abs(self.step), high - abs(self.step)))
        return frame.assign(**{self.name: x + self.step}), dict.fromkeys(
            self.codes, frame
        ) | instead


def without_jumps(above: Design, below: Design, training: Design) -> Design:
    """Return the design shifted up, with a slope of 0 wherever one of its columns has a step."""

    def evened(one: Any, other: Any, seen: Any) -> Any:
        is_jump = np.abs(one.matrix - other.matrix) > _JUMP * np.ptp(seen.matrix, axis=0)
        return replace(one, matrix=np.where(is_jump, other.matrix, one.matrix))

    predictors, latent = (
        {key: evened(x, other[key], seen[key]) for key, x in one.items()}
        for one, other, seen in (
            (above.predictors, below.predictors, training.predictors),
            (above.groups, below.groups, training.groups),
        )
    )
    return replace(above, predictors=predictors, latent=above.latent | latent)

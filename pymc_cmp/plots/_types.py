"""Names for the types in the plots' signatures. They load neither matplotlib nor Bambi."""

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import bambi
    import pymc as pm
    from matplotlib.artist import Artist
    from matplotlib.container import Container
    from matplotlib.figure import Figure, SubFigure

    from pymc_cmp.regression import CMPRegression, CMPResults, Posterior

Regression: TypeAlias = "CMPResults | Posterior | CMPRegression"
"""A fit, a posterior, or a model whose draws are given beside it."""

Model: TypeAlias = "pm.Model | bambi.Model"
"""A model that was built without `CMPRegression`."""

Canvas: TypeAlias = "Figure | SubFigure"
"""What several axes can be drawn on."""

Handle: TypeAlias = "Artist | Container | tuple[Artist, ...]"
"""What a legend shows beside a label."""

LegendEntries: TypeAlias = "dict[str, Handle]"
"""What each label of a legend stands for. The artists of a tuple are drawn over one another."""

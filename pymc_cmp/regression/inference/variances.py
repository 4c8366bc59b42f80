"""The parameters of the latent terms on the user's scale, with their intervals.

Each term turns its own part of θ into named `Component` rows, such as sds and correlations. This
module gathers the rows, and says where an interval is missing or cannot be trusted.
"""

import numpy as np
import pandas as pd

from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import critical_value, percentiles
from pymc_cmp.regression.likelihood.identifiability import confounded
from pymc_cmp.regression.reports import captioned
from pymc_cmp.regression.terms import Component


def variance_components(point: PointEstimate, alpha: float) -> pd.DataFrame:
    """Return the table of ``CMPResults.variance_components``."""
    rows = _fitted_components(point, alpha)
    index = pd.MultiIndex.from_tuples(list(rows), names=["group", "parameter"])
    table = unbounded(point.design, pd.DataFrame(list(rows.values()), index, Component._fields))

    facts = conservative_intervals(table)
    is_undetermined = table["ci_lower"].isna() & ~table["singular"].astype(bool)
    if is_undetermined.any() and point.maximum.status == "converged":
        names = ", ".join(f"the {name} of {group}" for group, name in table.index[is_undetermined])
        facts["No interval"] = f"the likelihood is level in {names}, so other values fit as well"
    return captioned(table, "Variance components", facts)


def posterior_components(drawn: Draws, alpha: float) -> pd.DataFrame:
    """Return the same table from a posterior, in which no parameter is on a bound."""
    by_name = component_draws(drawn.regression.design, drawn.draws)
    index = pd.MultiIndex.from_tuples(list(by_name), names=["group", "parameter"])
    rows = [
        Component(draws.mean(), draws.std(), *percentiles(draws, alpha))
        for draws in by_name.values()
    ]
    return pd.DataFrame(rows, index, Component._fields)


def _fitted_components(point: PointEstimate, alpha: float) -> dict[tuple[str, str], Component]:
    """Return each row of the table, by its term's key and its parameter's name."""
    design = point.design
    root = point.known_root()
    rows = {}
    for key, span in design.layout.theta.items():
        term = design.latent[key]
        critical = 0.0  # A term that is not random has no variance to give an interval.
        if key in design.random:
            # Without REML the df are the fit's own, and infinite ones give normal intervals.
            df = design.between_df(term) if design.reml else point.degrees.most
            critical = critical_value(alpha, df)
        with np.errstate(all="ignore"):
            by_name = term.components(point.maximum.params[span], root[span], critical)
        for name, component in by_name.items():
            rows[key, name] = component
    return rows


def conservative_intervals(table: pd.DataFrame) -> dict[str, str]:
    """Return a caption's line on any interval in a table that is known to cover too often."""
    if "spatial share" not in table.index.get_level_values("parameter"):
        return {}
    return {"Spatial share": "its interval is wider than it need be, and all but always holds"}


def unbounded(design: TrainingDesign, table: pd.DataFrame) -> pd.DataFrame:
    """Give the limits 0 and infinity to each sd whose effects the fixed terms already give.

    As in ``y ~ g + (1 | g)``, the data then say nothing of the sd. The table of components is
    changed in place, and returned.
    """
    for key, column in confounded(design):
        table.loc[(key, f"sd({column})"), ["se", "ci_lower", "ci_upper"]] = np.nan, 0.0, np.inf
    return table


def component_draws(design: Design, draws: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
    """Return the draws of each variance component, by its term's key and its parameter's name.

    ``draws`` has a row of all the parameters for each draw.
    """
    return {
        (key, name): values
        for key, theta in design.theta(draws).items()
        for name, values in design.latent[key].natural(theta).items()
    }

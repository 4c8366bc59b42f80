"""The parameters of the latent terms on the user's scale, with their intervals."""

import numpy as np
import pandas as pd

from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import critical_value
from pymc_cmp.regression.likelihood.identifiability import confounded
from pymc_cmp.regression.reports import captioned
from pymc_cmp.regression.terms import Component


@np.errstate(all="ignore")
def _components(design: Design, params: np.ndarray, root: np.ndarray, critical: dict) -> dict:
    return {
        (key, name): row
        for key, span in design.layout.theta.items()
        for name, row in design.latent[key]
        .components(params[span], root[span], critical.get(key, 0.0))
        .items()
    }


def variance_components(point: PointEstimate, alpha: float) -> pd.DataFrame:
    """Return the table of ``CMPResults.variance_components``."""
    design = point.design
    critical = {
        key: critical_value(alpha, design.between_df(term) if design.reml else point.degrees.most)
        for key, term in design.random.items()
    }
    rows = _components(design, point.maximum.params, point.known_root(), critical)
    index = pd.MultiIndex.from_tuples(list(rows), names=["group", "parameter"])
    table = unbounded(design, pd.DataFrame(list(rows.values()), index, Component._fields))
    is_level = table["ci_lower"].isna() & ~table["singular"].astype(bool)
    facts = conservative_intervals(table)
    if is_level.any() and point.maximum.status == "converged":
        names = ", ".join(f"the {name} of {group}" for group, name in table.index[is_level])
        facts["No interval"] = f"the likelihood is level in {names}, so other values fit as well"
    return captioned(table, "Variance components", facts) if facts else table


def conservative_intervals(table: pd.DataFrame) -> dict[str, str]:
    """Return a caption's line on any interval that is known to hold too often."""
    if "spatial share" not in table.index.get_level_values("parameter"):
        return {}
    return {"Spatial share": "its interval is wider than it need be, and all but always holds"}


def unbounded(design: TrainingDesign, table: pd.DataFrame) -> pd.DataFrame:
    """Take the limits off each sd whose effects the fixed terms already give."""
    for key, column in confounded(design):
        table.loc[(key, f"sd({column})"), ["se", "ci_lower", "ci_upper"]] = np.nan, 0.0, np.inf
    return table


def components(design: Design, draws: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
    """Return the draws of each row of that table, from those of the parameters."""
    return {
        (key, name): values
        for key, theta in design.theta(draws).items()
        for name, values in design.latent[key].natural(theta).items()
    }

"""The influence of each observation on its own fitted mean, and on the estimates."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp._messages import listing
from pymc_cmp._storage import Stored
from pymc_cmp.regression.estimates.point import Errors, PointEstimate, along
from pymc_cmp.regression.reports import Reported, Summary, captioned

_SHOWN = 10
# An observation that holds all but this share of the information on some parameter decides it.
_ALONE = 1e-7


@dataclass(frozen=True, repr=False, eq=False)
class Influence(Reported, Stored, kind="regression.influence"):
    """Leverage and Cook's distance, as ``get_influence`` returns them, under statsmodels' names.

    It shows as a table of the ten most influential rows. With frequency weights, each figure is
    that of one of the row's observations.

    Attributes
    ----------
    index : pandas.Index
        The labels of the rows.
    hat_matrix_diag : ndarray
        The variance of the fitted mean over that of the count: the usual hat value for a Poisson.
    resid_studentized : ndarray
        Pearson's residual over the root of 1 less the leverage.
    cooks_distance : tuple of ndarray
        Cook's distance, and the share of an F distribution above it. The distance is that between
        the estimates and those without the observation, in their covariance, over their number.
        It is NaN for an observation that alone decides some estimate.
    d_params, dfbetas : pandas.DataFrame
        What the observation adds to each coefficient, by one step of Newton's method; and the same
        in standard errors.
    """

    index: pd.Index
    hat_matrix_diag: np.ndarray
    resid_studentized: np.ndarray
    cooks_distance: tuple[np.ndarray, np.ndarray]
    d_params: pd.DataFrame
    _errors: np.ndarray

    @property
    def dfbetas(self) -> pd.DataFrame:
        """What each observation adds to each coefficient, in standard errors."""
        return self.d_params / self._errors

    def _measures(self) -> pd.DataFrame:
        values = self.cooks_distance[0], self.resid_studentized, self.hat_matrix_diag
        return pd.DataFrame(
            np.transpose(values), self.index, ["cooks_d", "standard_resid", "hat_diag"]
        )

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate ``dfb_<coefficient>``, ``cooks_d``, ``standard_resid`` and ``hat_diag``."""
        measures = {name: column.to_numpy() for name, column in self._measures().items()}
        table = self.dfbetas.add_prefix("dfb_").assign(**measures)
        return captioned(table, "Influence", self._reasons())

    def _reasons(self) -> dict[str, str]:
        """Return a caption's line on the rows that have a NaN, if there are any."""
        alone = self.index[self._measures().isna().any(axis=1)]
        if not len(alone):
            return {}
        return {"No measure": f"rows {listing(alone, 5)} decide their own mean, or some estimate"}

    def _report(self) -> Summary:
        table = self._measures().sort_values("cooks_d", ascending=False, na_position="first")
        title = f"The most influential of {len(table)} rows"
        return Summary(title, self._reasons(), table.head(_SHOWN), [])


@np.errstate(all="ignore")
def leverages(point: PointEstimate, errors: Errors | None = None) -> np.ndarray:
    """Return the variance of each row's fitted mean over that of its count."""
    design = point.design
    error = point.each(design, point.quantity(design, "mean"), errors).error
    return np.minimum(error**2 / point.family.moments(point.at(design)).variance, 1)


def influence(point: PointEstimate) -> Influence:
    """Measure it, under the model's own covariance."""
    point.require_maximum("get_influence")
    errors = point.predictor_errors(design := point.design)
    moments = point.family.moments(point.at(design))
    leverage = leverages(point, errors)
    with np.errstate(all="ignore"):
        residuals = (design.response - moments.mean) / np.sqrt(moments.variance * (1 - leverage))
    steps = _steps(point, *errors)
    distances, layout = (steps**2).sum(axis=1) / design.layout.size, design.layout
    is_shown = ~np.isin(layout.names, layout.hidden)
    root, names = (
        point.known_root()[: len(is_shown)][is_shown],
        list(compress(layout.names, is_shown)),
    )
    return Influence(
        design.table.index,
        leverage,
        np.where(leverage < 1 - _ALONE, residuals, np.nan),
        (
            distances,
            special.fdtrc(design.layout.size, design.n_counts - design.n_parameters, distances),
        ),
        pd.DataFrame(steps @ root.T, design.table.index, names, copy=False),
        np.linalg.norm(root, axis=1),
    )


def _steps(
    point: PointEstimate,
    factors: dict[str, np.ndarray],
    conditional: dict[tuple[str, str], np.ndarray],
) -> np.ndarray:
    """Return each observation's Newton step, along the columns of the root of the covariance.

    Leaving one out changes the Hessian only within its own few predictors, so by Woodbury's
    identity Newton's step needs only their covariance.
    """
    rows, names, size = point.row_derivatives(), list(factors), point.design.table.size
    covariance, curvature = np.zeros((2, size, len(names), len(names)))
    scores = np.column_stack([np.broadcast_to(rows.first[name], size) for name in names])
    for i, a in enumerate(names):
        for j, b in enumerate(names):
            covariance[:, i, j] = np.einsum("...c,...c->...", factors[a], factors[b])
            covariance[:, i, j] += conditional.get((a, b), 0.0)
            curvature[:, i, j] = rows.second_by(a, b)
    rest = np.eye(len(names)) + curvature @ covariance
    is_alone = ~(np.abs(np.linalg.det(rest)) > _ALONE)
    rest[is_alone] = np.eye(len(names))
    steps = np.linalg.solve(rest, scores[..., None])
    steps[is_alone] = np.nan
    return along(factors, dict(zip(names, steps[..., 0].T, strict=True)))

"""The influence of each observation on its own fitted mean, and on the estimates.

An observation's leverage is the variance of its fitted mean over that of its count.

Its pull on the estimates is approximated by one step of Newton's method, as in Pregibon (1981). Let
R R' be the covariance of the estimates, and F the change in the row's few predictors along the
columns of R. The row has the scores s and the second derivatives H by those predictors, whose
covariance V is F F' plus any part from latent effects. Leaving the observation out changes the
Hessian only through those predictors, so by Woodbury's identity the estimates move by -R d, with

    d = F' (I + H V)^-1 s.

Cook's distance (Cook 1977) is d'd over the number of parameters.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import listing
from pymc_cmp._storage import Stored
from pymc_cmp.regression.estimates.point import PointEstimate, PredictorErrors, chain_rule
from pymc_cmp.regression.reports import Reported, Summary, captioned

# The printed table has this many rows.
_SHOWN = 10
# An observation that holds all but this share of the information on some parameter decides it.
_ALONE = 1e-7


@dataclass(frozen=True, repr=False, eq=False)
@methods_on_one_thread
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
    d_params : pandas.DataFrame
        What the observation adds to each coefficient, by one step of Newton's method.
    dfbetas : pandas.DataFrame
        The same, in standard errors.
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

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate ``dfb_<coefficient>``, ``cooks_d``, ``standard_resid`` and ``hat_diag``."""
        # As arrays, since the labels of the rows may repeat.
        measures = {name: column.to_numpy() for name, column in self._measures().items()}
        table = self.dfbetas.add_prefix("dfb_").assign(**measures)
        return captioned(table, "Influence", self._reasons())

    def _measures(self) -> pd.DataFrame:
        """Tabulate each row's Cook's distance, studentised residual and leverage."""
        distances, _ = self.cooks_distance
        values = np.transpose([distances, self.resid_studentized, self.hat_matrix_diag])
        columns = ["cooks_d", "standard_resid", "hat_diag"]
        return pd.DataFrame(values, index=self.index, columns=columns)

    def _reasons(self) -> dict[str, str]:
        """Return a caption's line on the rows that have a NaN, if there are any."""
        labels = self.index[self._measures().isna().any(axis=1)]
        if not len(labels):
            return {}
        return {"No measure": f"rows {listing(labels, 5)} decide their own mean, or some estimate"}

    def _report(self) -> Summary:
        table = self._measures().sort_values("cooks_d", ascending=False, na_position="first")
        title = f"The most influential of {len(table)} rows"
        return Summary(title, self._reasons(), table.head(_SHOWN), [])


def influence(point: PointEstimate) -> Influence:
    """Measure the influence of each row on a fit, under the model's own covariance."""
    point.require_maximum("get_influence")
    design = point.design
    layout = design.layout
    errors = point.predictor_errors(design)

    moments = point.family.moments(point.at(design))
    leverage = leverages(point, errors)
    with np.errstate(all="ignore"):
        residuals = (design.response - moments.mean) / np.sqrt(moments.variance * (1 - leverage))

    steps = _newton_steps(point, errors)
    distances = (steps**2).sum(axis=1) / layout.size
    residual_df = design.n_counts - design.n_parameters

    shown = np.flatnonzero(~np.isin(layout.names, layout.hidden))
    names = [layout.names[j] for j in shown]
    root = point.known_root()[shown]
    return Influence(
        index=design.table.index,
        hat_matrix_diag=leverage,
        resid_studentized=np.where(leverage < 1 - _ALONE, residuals, np.nan),
        cooks_distance=(distances, special.fdtrc(layout.size, residual_df, distances)),
        d_params=pd.DataFrame(steps @ root.T, index=design.table.index, columns=names, copy=False),
        _errors=np.linalg.norm(root, axis=1),
    )


@np.errstate(all="ignore")
def leverages(point: PointEstimate, errors: PredictorErrors | None = None) -> np.ndarray:
    """Return the variance of each row's fitted mean over that of its count.

    A caller that has the fit's ``predictor_errors`` at hand passes them as ``errors``.
    """
    design = point.design
    error_of_mean = point.in_each_row(design, point.quantity(design, "mean"), errors).error
    variance = point.family.moments(point.at(design)).variance
    return np.minimum(error_of_mean**2 / variance, 1)


def _newton_steps(point: PointEstimate, errors: PredictorErrors) -> np.ndarray:
    """Return d for each observation, of the shape (rows, columns of R).

    ``errors`` has F for each predictor, and the part of V that comes from latent effects. The step
    is NaN for an observation that alone decides some estimate.
    """
    factors, from_effects = errors
    names = list(factors)
    n_rows = point.design.table.size
    log_pmf = point.row_derivatives()

    scores = np.column_stack([np.broadcast_to(log_pmf.first[name], n_rows) for name in names])
    covariance = np.zeros((n_rows, len(names), len(names)))  # V
    hessian = np.zeros((n_rows, len(names), len(names)))  # H
    for i, a in enumerate(names):
        for j, b in enumerate(names):
            covariance[:, i, j] = np.einsum("...c,...c->...", factors[a], factors[b])
            covariance[:, i, j] += from_effects.get((a, b), 0.0)
            hessian[:, i, j] = log_pmf.second_by(a, b)

    # I + H V is the share of the information on the row's predictors that the other rows hold.
    identity = np.eye(len(names))
    share_left = identity + hessian @ covariance
    is_alone = ~(np.abs(np.linalg.det(share_left)) > _ALONE)  # NaN counts as alone.
    share_left[is_alone] = identity
    solved = np.linalg.solve(share_left, scores[..., None])[..., 0]
    solved[is_alone] = np.nan
    return chain_rule(factors, {name: solved[:, j] for j, name in enumerate(names)})

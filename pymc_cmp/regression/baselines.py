"""The Poisson and quasi-Poisson regressions on a model's design."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.likelihood import Maximum
from pymc_cmp.regression.prediction import Prediction
from pymc_cmp.regression.predictor import Predictor
from pymc_cmp.regression.results import CMPResults

if TYPE_CHECKING:
    from pymc_cmp.regression.model import CMPRegression


def _equidispersed(design: Design) -> Any:
    return replace(design, dispersion=Predictor.fixed(0.0, len(design.frame)))


class PoissonResults(CMPResults):
    """A Poisson fit by statsmodels, with the methods of ``CMPResults``.

    Attributes
    ----------
    deviance : float
    scale : float
        The variance over the mean: 1, or for quasi-Poisson the Pearson estimate.
    """

    _name = "Poisson"

    def __init__(self, model: "CMPRegression") -> None:
        from statsmodels.genmod.families import Poisson
        from statsmodels.genmod.generalized_linear_model import GLM

        design = _equidispersed(model._design)
        basis = design.mean.basis
        if not design.mean.columns:
            raise ValueError("The formula leaves the Poisson baseline nothing to estimate.")
        # In the orthogonal basis, as statsmodels' pseudo-inverse drops columns in small units.
        glm = GLM(
            design.response,
            basis.q,
            Poisson(),
            offset=design.mean.offset,
            freq_weights=design.weights,
        ).fit(tol=1e-10, tol_criterion="params")
        self.deviance = float(glm.deviance)
        if not self._has_likelihood:
            self._scale = float(glm.pearson_chi2 / glm.df_resid)
        self.scale = self._scale
        maximum = Maximum(
            basis.r_inverse @ glm.params,
            glm.llf if self._has_likelihood else np.nan,
            basis.r_inverse @ np.linalg.cholesky(self.scale * glm.cov_params()),
            np.full(len(glm.params), glm.converged),
            "converged" if glm.converged else "stalled",
        )
        problem = None if glm.converged else f"The {self._name} fit did not converge."
        super().__init__(model, self._name, design, maximum, problem)

    @property
    def _kernel_family(self) -> Parametrisation:
        return Parametrisation.CMP  # At phi = 0 it is the Poisson.

    def get_prediction(
        self, new_data: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Predict with intervals: call ``summary_frame()`` on the result."""
        design = self.model._design_for(new_data, offset=offset, exposure=exposure)
        return Prediction(self, _equidispersed(design))


class QuasiPoissonResults(PoissonResults):
    """The Poisson estimates, with variances times ``scale`` and t in place of the normal."""

    _name = "quasi-Poisson"
    _has_likelihood = False

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from Student's t."""
        return 2 * special.stdtr(self.df_resid, -self.tvalues.abs())

    def _critical_value(self, alpha: float) -> float:
        return float(-special.stdtrit(self.df_resid, alpha / 2))

    def _measures(self) -> dict[str, str]:
        return {"Deviance": f"{self.deviance:.3f}", "Scale": f"{self.scale:.4g}"}

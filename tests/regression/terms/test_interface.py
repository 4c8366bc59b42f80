"""A kind of term that the package lacks, written on the interface alone, against dense algebra."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools import numdiff

from pymc_cmp import CMPRegression
from pymc_cmp.regression.design import designer
from pymc_cmp.regression.terms import Component, LatentTerm
from pymc_cmp.regression.terms.base import Precision
from tests.regression.likelihood.support import dense_laplace

pytestmark = pytest.mark.filterwarnings("error")


@dataclass(frozen=True, eq=False)
class Series(LatentTerm):
    """An autoregression over the column t. θ is the sd and the inverse tanh of rho."""

    @classmethod
    def build(cls, rows):
        yield cls("mu", "t", np.ones((rows.table.size, 1)), ["Intercept"], *rows.code("t", ("t",)))

    def __str__(self):
        return "ar1(t)"

    @property
    def lambda_derivatives(self):
        return np.array([[[1.0]], [[0.0]]])

    @property
    def links(self):
        return np.arange(len(self.levels) - 1) + np.array([[0], [1]])

    def _tridiagonal(self, ends, inner, beside, log_det):
        steps = len(self.levels) - 1
        diagonal = np.r_[ends, np.full(steps - 1, inner), ends][:, None]
        return Precision(diagonal, np.full(steps, beside), steps * log_det)

    def precision(self, theta):
        c, s = np.cosh(theta[1]), np.sinh(theta[1])
        return self._tridiagonal(c * c, c * c + s * s, -s * c, 2 * np.log(c))

    def precision_derivatives(self, theta):
        c, s = np.cosh(theta[1]), np.sinh(theta[1])
        return {1: self._tridiagonal(2 * s * c, 4 * s * c, -c * c - s * s, 2 * s / c)}

    def draw(self, rng, theta, fitted):
        root = np.linalg.cholesky(correlations(np.tanh(theta[1]), len(self.levels)))
        return (theta[0] * root @ rng.normal(size=len(root)))[self.codes]

    def components(self, theta, errors, critical):
        return {"sd": Component(theta[0]), "rho": Component(np.tanh(theta[1]))}


def correlations(rho, size):
    return rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


@pytest.mark.parametrize("times", [40, 200], ids=["dense", "sparse"])
def test_a_series(times, monkeypatch):
    rng, t = np.random.default_rng(0), np.repeat(np.arange(times), 2)
    field = 0.6 * np.linalg.cholesky(correlations(0.8, times)) @ rng.normal(size=times)
    data = pd.DataFrame({"t": t, "y": rng.poisson(np.exp(1.5 + field[t]))})
    monkeypatch.setattr(designer, "KINDS", (*designer.KINDS, Series))
    fit = CMPRegression("y ~ t", data, family="Poisson").fit()

    def laplace(p):
        root = p[2] * np.linalg.cholesky(correlations(np.tanh(p[3]), times))
        return dense_laplace(data.y.to_numpy(), p[0] + p[1] * t / times, np.eye(times)[t], root)

    sd, rho = fit.variance_components()["estimate"]
    point = np.r_[fit.params * [1, times], sd, np.arctanh(rho)]
    value, mode, covariance = laplace(point)
    assert fit.converged
    assert fit.llf == pytest.approx(value, abs=1e-6)
    assert_allclose(
        numdiff.approx_fprime(point, lambda p: laplace(p)[0], 1e-4, centered=True), 0, atol=2e-3
    )
    assert_allclose(fit.random_effects["t"]["Intercept"], mode, atol=1e-5)
    assert_allclose(
        fit.random_effects_sd["t"]["Intercept"], covariance.diagonal() ** 0.5, atol=1e-5
    )
    if times > 40:
        return
    inverse = np.linalg.inv(-numdiff.approx_hess3(point, lambda p: laplace(p)[0], 2e-3))
    assert_allclose(fit.bse * [1, times], inverse.diagonal()[:2] ** 0.5, rtol=5e-3)
    follows = numdiff.approx_fprime(point, lambda p: p[0] + laplace(p)[1][:1], 1e-4, centered=True)
    row = fit.get_prediction(data[:1]).summary_frame().iloc[0]
    expected = np.sqrt(follows @ inverse @ follows + covariance[0, 0])
    assert row["mean_se"] / row["mean"] == pytest.approx(expected, rel=1e-3)
    assert fit.drop1().loc["ar1(t)", "df"] == 2
    assert fit.bootstrap(5, random_seed=0, progressbar=False).variance_components()["se"].min() > 0
    assert "t: rho" in str(fit.summary())

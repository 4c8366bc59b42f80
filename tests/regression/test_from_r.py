"""The recipes of docs/from-r.md, against lmerTest, glmmTMB and sandwich."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression
from tests.data import from_r
from tests.regression.inference.test_small_samples import nearly_normal

pytestmark = pytest.mark.slow


def test_lmertests_anova_is_of_type_3_with_sum_contrasts():
    oats = from_r("MASS/oats").drop([0, 1, 4, 13, 14, 26, 39, 40, 41, 65])
    formula = "y ~ C(V, Sum) * C(N, Sum) + (1 | B/V)"
    fit = nearly_normal(formula, oats, oats["Y"] / 8000).fit(reml=True)
    table = fit.wald_test_terms().table[1:4]
    assert_allclose(table["df_denom"], [8.9872, 34.6033, 34.4838], rtol=0.04)
    # Our errors also allow for the estimated variances, which lowers F a little if unbalanced.
    of_type_3 = table["statistic"] / [1.4256, 26.6077, 0.1813]
    of_type_2 = fit.wald_test_terms(type=2).table["statistic"] / [1.42113, 26.88235, 0.1813]
    assert of_type_3.between(0.96, 1).all()
    assert of_type_2.between(0.96, 1).all()
    at_baseline = fit.model.update("y ~ V * N + (1 | B/V)").fit(reml=True).wald_test_terms()
    assert at_baseline.table["statistic"]["N"] < 26.6077 / 2


def test_glmmtmbs_ar1_steps_by_the_rank_of_a_time():
    data = from_r("MASS/epil")
    data = data.assign(t=np.array([1990, 1995, 2005, 2010])[data["period"] - 1])
    data["step"] = data["t"].rank(method="dense")
    by_level = CMPRegression("y ~ lbase + ar1(step | subject)", data, family="Poisson").fit()
    assert by_level.llf == pytest.approx(-631.29539, abs=1e-4)
    assert_allclose(by_level.variance_components()["estimate"], [0.611736, 0.714088], rtol=1e-5)
    by_value = by_level.model.update("y ~ lbase + ar1(t | subject)").fit()
    assert by_value.llf == pytest.approx(-632.44646, abs=1e-4)  # That of its ou().


def test_cr2_is_only_near_hc2_where_the_mean_varies_within_clusters():
    model = CMPRegression("y ~ trt + lbase + V4", from_r("MASS/epil"), family="Poisson")
    errors = model.fit(cov_type="CR2", cov_kwds={"groups": "subject"}).bse
    gaps = np.abs(errors / [0.17179820, 0.22333553, 0.18867738, 0.06556658] - 1)
    assert 0.001 < gaps.max() < 0.03

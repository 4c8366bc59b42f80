"""Many rows are taken in parts, which must add up to the whole."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from pymc_cmp import CMPRegression
from pymc_cmp.regression.likelihood import objective
from tests.data import MIXED_FITS, reference_model
from tests.regression.likelihood.support import grouped
from tests.regression.support import assert_matches_glmmtmb


def shrink_blocks(monkeypatch):
    monkeypatch.setattr(objective, "BLOCK", 17)


def test_rows_in_blocks_match_statsmodels(monkeypatch):
    shrink_blocks(monkeypatch)
    data = grouped().assign(
        w=np.tile([1] * 18 + [2] * 6, 3)
    )  # Some blocks lack weights and levels.
    fit = CMPRegression("y ~ x + C(site)", data, family="Poisson", weights="w").fit()
    expected = smf.poisson("y ~ x + C(site)", data.loc[data.index.repeat(data.w)]).fit(disp=0)
    assert fit.llf == pytest.approx(expected.llf, rel=1e-12)
    np.testing.assert_allclose(fit.bse, expected.bse[fit.bse.index], rtol=1e-6)


@pytest.mark.parametrize("name", [name for name, case in MIXED_FITS.items() if case["mu_groups"]])
def test_levels_in_parts_match_glmmtmb(name, monkeypatch):
    monkeypatch.setattr(objective, "BLOCK", 60)
    assert_matches_glmmtmb(reference_model(name).fit(), MIXED_FITS[name])


@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.slow
def test_parts_keep_bounds_priors_and_a_level_larger_than_a_block(nodes, monkeypatch):
    data = grouped().assign(g=lambda d: d.g.clip(upper=5), top=np.tile([9, 30], 36))
    data = data.assign(y=np.minimum(data.y, data.top)).sample(frac=1, random_state=0)
    model = CMPRegression("y ~ x + (x|g)", data, censored=(None, "top"))
    whole, mode = model.fit(quadrature=nodes), model.find_map()
    shrink_blocks(monkeypatch)
    parts = model.fit(quadrature=nodes)
    assert parts.llf == pytest.approx(whole.llf, abs=1e-6)
    np.testing.assert_allclose(parts.random_effects["g"], whole.random_effects["g"], atol=1e-4)
    np.testing.assert_allclose(model.find_map(), mode, atol=1e-3)

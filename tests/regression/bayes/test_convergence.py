"""With its defaults, sample() converges on each kind of grouped model."""

import arviz as az
import pytest

from pymc_cmp import CMPRegression
from tests.regression.bayes.test_group_variants import DATA, tight_broods
from tests.sampling import QUIET

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")]


def assert_converged(idata):
    assert idata.sample_stats["diverging"].mean() < 0.005
    assert max(float(x.max()) for x in az.rhat(idata).data_vars.values()) <= 1.01


@pytest.mark.parametrize(
    ("term", "family", "options"),
    [
        ("(x|g)", "CMPmean", {"weights": "w"}),
        ("(x||g)", "CMPmu", {}),
        ("(x|g)", "CMP", {}),
        ("(x|g)", "Poisson", {"censored": (None, 40)}),
        ("(1|g)", "NegativeBinomial", {}),
        ("(1|g)", "CMPmean", {"truncated": (1, None)}),
    ],
)
def test_each_family_with_slopes_weights_or_bounds(term, family, options):
    data = DATA.assign(y=DATA.y.clip(1, 40))
    assert_converged(
        CMPRegression(f"y ~ x + {term}", data, family=family, **options).sample(**QUIET)
    )


def test_effects_on_phi_with_three_counts_a_level(caplog):
    if az.__version__ < "1":
        pytest.skip("PyMC's own NUTS takes minutes over it.")
    assert_converged(tight_broods().sample(**QUIET | {"cores": 2}))
    assert "target_accept=0.99" in caplog.text

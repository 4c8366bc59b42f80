"""Group effects with each family, with zeros, bounds and weights, and on the dispersion."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_cmp import CMPRegression
from tests.data import broods
from tests.regression.families.brute_force import PMFS, modified

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")


def counts():
    rng = np.random.default_rng(0)
    g, x = np.arange(240) % 12, rng.normal(size=240)
    level, slope, zeros = rng.normal(0, [[0.4], [0.2], [1]], (3, 12))[:, g]
    y = rng.poisson(np.exp(2 + level + (0.2 + slope) * x))
    is_counted = rng.logistic(size=240) < 0.5 + zeros
    return pd.DataFrame({"y": y, "some": y * is_counted, "x": x, "g": g, "w": 1 + g % 2})


DATA = counts()


def probe(model):
    """A function from the sampler's coordinates to the variables, the slopes and the likelihood."""
    inputs, names = model.value_vars, [x.name for x in model.free_RVs]
    likelihood = model.logp([*model.observed_RVs, *model.potentials])
    values, slopes = model.replace_rvs_by_values(model.free_RVs), pt.grad(model.logp(), inputs)
    function = pm.compile(inputs, [*values, *slopes, likelihood], mode="FAST_COMPILE")

    def at(point):
        *found, likelihood = function(*(point[name] for name in names))
        return *(dict(zip(names, found[k:], strict=False)) for k in (0, len(names))), likelihood

    return at


def normals(model, seed):
    rng = np.random.default_rng(seed)
    return {x.name: rng.normal(size=x.shape.eval(mode="FAST_COMPILE")) for x in model.free_RVs}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x + (x||g)", "CMP", {"weights": "w"}),
        ("y ~ x + (1|g)", "CMPmu", {"truncated": (2, None)}),
        ("y ~ x + (1|g)", "Poisson", {"censored": (None, 14), "weights": "w"}),
        ("some ~ x + (1|g)", "NegativeBinomial", {"hurdle": "~ (1|g)"}),
        ("some ~ x + (1|g)", "CMPmean", {"zero_inflation": "~ (1|g)"}),
    ],
)
def test_the_likelihood_is_right_and_the_effects_near_standard_normals(formula, family, options):
    bounds = {key: options[key] for key in ("truncated", "censored") if key in options}
    data = DATA.query("y >= 2") if "truncated" in bounds else DATA
    data = data.assign(y=data.y.clip(0, 14)) if "censored" in bounds else data
    model = CMPRegression(formula, data, family=family, **options).to_pymc()
    point = normals(model, 1)
    values, slopes, likelihood = probe(model)(point)

    expected = 0
    for row in data.itertuples():
        effects = values["effect_g"][row.g]
        eta = values["beta"] @ [1, row.x] + effects @ [1, row.x][: len(effects)]
        p = PMFS[family](eta, *(values[name] for name in ("phi", "log_alpha") if name in values))
        psi = values["psi"] + values["effect_psi[g]"][row.g, 0] if "psi" in values else None
        p = modified(p, psi, "hurdle" in options, **bounds)
        expected += np.log(p[getattr(row, formula.split()[0])]) * row.w ** ("weights" in options)
    assert likelihood == pytest.approx(expected, rel=1e-9)
    # A standard normal's slope is minus its value. The worst of these misses that by 0.13.
    for name in (name for name in point if name.startswith("effect")):
        assert np.sqrt(np.mean((slopes[name] + point[name]) ** 2)) < 0.2


def tight_broods(**options):
    """Three counts for each animal, far less variable than a Poisson's."""
    data = broods().query("dose < 3").assign(high=lambda d: d.dose > 2)
    formula = "young ~ 0 + brood:factor(dose) + (1|animal)"
    return CMPRegression(formula, data, "~ high + (1|animal)", **options)


@pytest.mark.slow
def test_effects_on_phi_stay_put_as_the_sd_on_the_mean_vanishes():
    model = tight_broods().to_pymc()
    at, point = probe(model), normals(model, 1)
    usual, _, _ = at(point | {"sd": np.zeros(2)})
    ends = (at(point | {"sd": np.array([end, 0.0])})[0] for end in (-8, 8))
    small = min(ends, key=lambda values: values["sd"][0])  # A coordinate has no set sign.
    assert small["sd"][0] < usual["sd"][0] / 10
    assert np.abs(small["effect_phi[animal]"]).max() < 4 * small["sd"][1]


@pytest.mark.slow
@pytest.mark.parametrize("dispersion", ["~ 1", "~ C(w)"])
def test_the_canonical_forms_effects_stay_standard_as_nu_moves(dispersion):
    """log(lam) is proportional to nu, so with high counts a line in phi would miss by many sds."""
    model = CMPRegression("y ~ x + (1|g)", DATA.assign(y=DATA.y + 100), dispersion, "CMP").to_pymc()
    point = {name: 0 * z for name, z in normals(model, 1).items()}
    _, slopes, _ = probe(model)(point | {"phi": point["phi"] + 2})
    assert np.abs(slopes["effect_g"]).max() < 1

"""What marginal means average, and what they say of it. R's values are of emmeans 2.0.4."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, problems
from tests.data import from_r
from tests.regression import variants
from tests.regression.support import DROPS_COLUMNS, SITES
from tests.sampling import as_idata

pytestmark = pytest.mark.filterwarnings("error", DROPS_COLUMNS)
CELLS = pd.DataFrame(
    {
        "b": ["u"] * 20 + ["v"] * 20,
        "a": list("pq") * 20,
        "y": [0, 0] + [4, 4, 5, 5, 6, 6] * 3 + [0] * 16 + [22, 22, 23, 23],
    }
)


def poisson(formula, data, **options):
    return CMPRegression(formula, data, family="Poisson", **options).fit()


def table(fit, *args, **options):
    return fit.marginal_means(*args, **options).summary_frame()[["mean", "mean_se"]]


@pytest.mark.parametrize("family", ["Poisson", "CMPmean", "CMPmu", "CMP"])
@pytest.mark.parametrize("zeros", ["hurdle", "zero_inflation"])
def test_four_cells_with_one_mean(family, zeros):
    fit = CMPRegression("y ~ a + b", CELLS, family=family, **{zeros: "~ b"}).fit()
    assert_allclose(table(fit, "a")["mean"], 4.5, rtol=1e-5)


def test_a_posterior_averages_the_cells_in_each_draw():
    model = CMPRegression("y ~ a + b", CELLS, family="Poisson", zero_inflation="~ b")
    beta, psi = np.random.default_rng(0).normal(size=(1, 50, 3)), np.tile([2.0, -3.0], (1, 50, 1))
    coords = {"term": ["Intercept", "a[T.q]", "b[T.v]"], "zero_term": ["Intercept", "b[T.v]"]}
    dims = {"beta": ["term"], "psi": ["zero_term"]}
    idata = as_idata({"beta": beta, "psi": psi}, coords=coords, dims=dims)
    cells = np.exp(beta @ [[1, 1], [0, 0], [0, 1]]) / (1 + np.exp([-2, 1]))
    found = model.marginal_means(idata, "a").summary_frame().loc["p", "mean"]
    assert found == pytest.approx(cells.mean())


@pytest.mark.parametrize(
    ("zeros", "expected"),
    [
        ("hurdle", [[8.344157, 0.321971], [8.168530, 0.312257]]),
        ("zero_inflation", [[8.344465, 0.322087], [8.168238, 0.312360]]),
    ],
)
def test_zeros_match_glmmtmb_with_emmeans(zeros, expected):
    data = from_r("MASS/epil").assign(late=lambda d: d.period > 2)
    fit = poisson("y ~ trt + late", data, **{zeros: "~ late"})
    assert_allclose(table(fit, "trt"), expected, rtol=1e-5)


def test_a_mean_lies_among_its_cells_when_the_dispersion_moves_it():
    rng, b = np.random.default_rng(0), np.repeat(["u", "v"], 200)
    y = np.r_[rng.binomial(12, 0.7, 200), rng.negative_binomial(3, 3 / 11.4, 200)]
    data = pd.DataFrame({"y": y, "b": b, "a": list("pq") * 200})
    fit = CMPRegression("y ~ a + b", data, "~ b", "CMP").fit()
    cells = fit.predict(pd.DataFrame({"a": "p", "b": ["u", "v"]}))
    assert table(fit, "a").loc["p", "mean"] == pytest.approx(cells.mean())


def test_very_many_cells_are_sampled():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list("abcd"), (600, 12))).add_prefix("f")
    y = rng.poisson(3, 600) * (rng.uniform(size=600) < 0.7)
    fit = poisson("y ~ " + " + ".join(data), data.assign(y=y), zero_inflation="~ 1")
    factors = (1 + np.exp(fit.params.iloc[4:-1].to_numpy().reshape(11, 3)).sum(axis=1)) / 4
    expected = np.exp(fit.params.iloc[0]) * factors.prod() / (1 + np.exp(-fit.params.iloc[-1]))
    found = fit.marginal_means("f0")
    assert found.summary_frame().loc["a", "mean"] == pytest.approx(expected, rel=2e-3)
    assert "a balanced sample" in str(found)


@pytest.mark.parametrize("formula", ["y ~ trt + site", "y ~ site + trt", "y ~ trt / site"])
def test_sites_are_averaged_within_their_treatment(formula):
    fit = poisson(formula, SITES, collinear="drop")
    assert_allclose(table(fit, "trt"), [[5, 0.8838835]] * 2, rtol=1e-6)
    assert "within trt" in str(fit.marginal_means("trt"))


def test_unequal_nesting_matches_emmeans():
    data = from_r("datasets/warpbreaks").assign(half=list("pq") * 27)
    data["loom"] = (data.wool + data.tension).replace("BH", "BM")
    fit = poisson("breaks ~ wool + loom + half", data, collinear="drop")
    assert_allclose(table(fit, "wool"), [[29.700232, 1.069270], [25.925282, 1.027037]], rtol=1e-5)
    assert_allclose(table(fit, "half"), [[28.215166, 1.044437], [27.289823, 1.017269]], rtol=1e-5)


@pytest.mark.parametrize("code", ["t % 12", "t // 12", "round(t / 50)"])
def test_a_computed_factor_is_averaged_as_a_column_is(code):
    data = from_r("datasets/Seatbelts").assign(t=np.arange(192))
    data["made"] = eval(code, {"t": data.t})
    written, made = (poisson(f"VanKilled ~ law + t + C({x})", data) for x in (code, "made"))
    assert_allclose(table(written, "law"), table(made, "law"), rtol=1e-8)
    assert_allclose(table(written, f"C({code})"), table(made, "made"), rtol=1e-8)


def test_a_truncated_mean_at_one_unit_is_not_called_a_rate():
    data = variants.frame("truncated").assign(area=lambda d: 100 + d.w)
    fit = poisson("y ~ g", data, exposure="area", truncated=(3, None))
    with pytest.warns(problems.OffsetWarning, match=r"not rates.*at=\{'area': 102\}"):
        fit.marginal_means("g")
    expected = fit.predict({"g": "a", "area": 102}).item()
    assert table(fit, "g", at={"area": 102}).loc["a", "mean"] == pytest.approx(expected)


def test_means_and_pairs_say_what_they_are():
    data = variants.frame().assign(flag=lambda d: d.site % 2, h=lambda d: "<i>" + d.h)
    means = poisson("y ~ g + h + x + flag", data).marginal_means("g")
    pairs = means.pairs("holm", alpha=0.1)
    for shown in (
        str(means),
        str(pairs),
        pairs._repr_html_(),
        str(pickle.loads(pickle.dumps(pairs))),
    ):
        assert f"x = {data.x.mean():.4g}" in shown
        assert "Averaged over" in shown
        assert "flag: held at the mean" in shown
    assert "mean counts, not logs" in str(means)
    for words in "ratios of mean counts", "Holm's", "for 3 ratios", "90%":
        assert words in str(pairs)
    assert "Dunnett's" in str(means.pairs(control="a"))
    assert "<i>" not in pairs._repr_html_()
    assert pairs.to_csv().startswith("g,ratio,")


def test_bands_are_shown_in_their_order():
    fit = poisson("Claims ~ Age", from_r("MASS/Insurance"), exposure="Holders")
    assert table(fit, "Age").index.tolist() == ["<25", "25-29", "30-35", ">35"]
    assert fit.params.index[1:].tolist() == ["Age[T.30-35]", "Age[T.<25]", "Age[T.>35]"]
    text = str(fit.summary())
    assert text.index("T.<25") < text.index("T.30-35") < text.index("T.>35")

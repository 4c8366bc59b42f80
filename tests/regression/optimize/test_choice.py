"""The default family, on real regressions."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, problems
from pymc_cmp.regression import anova
from tests.data import CORPUS, FITS, corpus_model, from_r, load
from tests.regression.support import COUNTS, assert_same_fit, log_table, make_frame
from tests.sampling import QUIET, as_idata

pytestmark = pytest.mark.filterwarnings("error")
# Release 20459bb chose CMPmu for both sets.
KEPT = {"COUNT/medpar", "wooldridge/fertil1", "HistData/Arbuthnot", "datasets/mtcars"}
SWITCHED = {"AER/Fatalities", "COUNT/fishing", "MASS/epil", "pscl/prussian", "boot/breslow"}
SWITCHED |= {"boot/cloth", "wooldridge/fertil2", "HistData/Cholera"}


def seatbelts(**options):
    data = from_r("datasets/Seatbelts").assign(t=np.arange(192), month=np.arange(192) % 12)
    return CMPRegression("VanKilled ~ law + t + C(month)", data, exposure="kms", **options)


@pytest.mark.parametrize("name", CORPUS)
def test_the_corpus(name):
    case = CORPUS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = corpus_model(name).fit()
    expected = [problems.FamilyChoiceWarning] * (name in SWITCHED)
    expected += [problems.GeometricWarning] * case["geometric"]
    assert [warning.category for warning in caught] == expected
    assert fit.family == ("CMPmu" if name in KEPT else "CMPmean")
    assert fit.summary().facts["Family"].startswith(f"{fit.family} by default, as ")
    assert fit.converged != case["geometric"]
    assert fit.bse.index[~(fit.bse > 0)].tolist() == ["phi"] * case["geometric"]
    exact = fit if fit.family == "CMPmean" else fit.model.update(family="CMPmean").fit()
    assert exact.llf == pytest.approx(case["llf_CMPmean"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*KEPT, "pscl/prussian", "MASS/epil"}))
def test_the_default_samples_cleanly_on_either_side_of_the_rule(name):
    with warnings.catch_warnings(action="ignore"):
        idata = corpus_model(name).sample(chains=2, log_likelihood=False, **QUIET)
    assert idata.sample_stats["diverging"].mean() < 0.005


PAPER = [c for c in FITS if c["family"] == "CMPmu" and c["file"].endswith(".txt")]


@pytest.mark.parametrize("case", PAPER, ids=lambda case: case["formula"] + case["dispersion"])
def test_the_papers_data_keep_cmpmu(case):
    fit = CMPRegression(case["formula"], load(case["file"]), case["dispersion"]).fit()
    assert fit.family == "CMPmu"
    assert fit.llf == pytest.approx(case["llf"], abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ x", {"exposure": "t"}, "an exposure"),
        ("y ~ x", {"offset": "x"}, "an offset"),
        ("y ~ x + offset(log(t))", {}, "an offset"),
    ],
)
def test_any_offset_means_cmpmean(formula, options, reason):
    with pytest.warns(problems.FamilyChoiceWarning, match=reason):
        fit = CMPRegression(formula, make_frame(), **options).fit()
    named = CMPRegression(formula, make_frame(), family="CMPmean", **options).fit()
    assert_same_fit(fit, named)
    assert reason in str(fit.summary())
    assert "default" not in str(named.summary())


def test_a_rate_is_taken_from_the_exact_mean():
    with pytest.warns(problems.FamilyChoiceWarning):
        means = seatbelts().fit().marginal_means("law")
    assert means.summary_frame()["mean"][0] == pytest.approx(0.00061, abs=5e-6)
    assert means.pairs()["ratio"].item() == pytest.approx(1.286, abs=5e-4)


def test_a_named_cmpmu_warns_wherever_mu_is_not_the_mean():
    fit = seatbelts(family="CMPmu").fit()
    new = pd.DataFrame({"law": 0, "t": 9, "month": 1, "kms": [15_000, 1]})
    posterior = {"beta": [[fit.params[:-1]]], "phi": [[fit.params["phi"]]]}
    idata = as_idata(posterior, coords={"term": fit.params.index[:-1]}, dims={"beta": ["term"]})
    for call in [
        lambda: fit.marginal_means("law"),
        lambda: fit.predict(new),
        lambda: fit.get_prediction(new).summary_frame(),
        lambda: fit.simulate(1, new),
        lambda: fit.bootstrap(5, random_seed=1, progressbar=False).marginal_means("law"),
        lambda: fit.model.marginal_means(idata, "law"),
        lambda: fit.model.posterior_predict(idata, new, "mean"),
    ]:
        with pytest.warns(problems.ApproximationWarning, match="CMPmean"):
            call()
    assert fit.predict(new[:1]).item() > 5
    assert fit.marginal_means("law", at={"kms": 15_000}).pairs()["ratio"].item() > 1.2


def test_the_seizures_have_the_exact_means_treatment_effect():
    with pytest.warns(problems.FamilyChoiceWarning, match="over 5% from the mean"):
        fit = corpus_model("MASS/epil").fit()
    found = fit.params["trt[T.progabide]"], fit.pvalues["trt[T.progabide]"]
    assert found == pytest.approx((-0.298, 0.006), abs=5e-4)


def test_the_choice_is_made_and_explained_once():
    model = corpus_model("MASS/epil")
    assert "CMPmean" in repr(model)
    stored = pickle.dumps(model)
    with pytest.warns(problems.FamilyChoiceWarning, match="family='CMPmean'") as caught:
        assert model.family == model.fit().family == "CMPmean"
        assert "CMPmean" in str(model.to_pymc()["y"].owner.op)
    assert [warning.filename for warning in caught] == [__file__]
    assert pickle.loads(pickle.dumps(model)).family == "CMPmean"
    with pytest.warns(problems.FamilyChoiceWarning):
        assert_same_fit(pickle.loads(stored).fit(), model.fit())
    assert corpus_model("pscl/bioChemists").update(". ~ ment").family == "CMPmean"


def test_a_default_that_is_clear_of_the_edge_is_cmpmu():
    data = make_frame()
    fit, named = (CMPRegression("y ~ x", data, family=f).fit() for f in (None, "CMPmu"))
    assert fit.family == "CMPmu"
    assert fit.params.equals(named.params)


def test_anova_refits_a_default_to_match_the_other():
    data = from_r("datasets/InsectSprays")
    with pytest.warns(problems.FamilyChoiceWarning, match="standard errors of its edge"):
        fits = [CMPRegression(f, data).fit() for f in ("count ~ 1", "count ~ spray")]
    assert {fit.family for fit in fits} == {"CMPmu", "CMPmean"}
    with pytest.warns(problems.FamilyChoiceWarning, match="all are compared as CMPmean"):
        table = anova(*fits)
    pd.testing.assert_frame_equal(
        table, anova(*(fit.model.update(family="CMPmean").fit() for fit in fits))
    )


def test_a_model_that_only_its_priors_make_estimable():
    data = make_frame()
    data.loc[data.g == "a", "y"] = 0
    model = CMPRegression("y ~ g", data)
    with pytest.raises(ValueError, match="all zeros"):
        model.fit()
    assert -10 < model.find_map()["Intercept"] < -2


def test_a_default_model_reads_draws_that_were_made_under_cmpmu():
    model = CMPRegression("y ~ 1", {"y": [0, 0, 0, 0, 1, 0, 7, 0, 2]})
    posterior = {"beta": np.zeros((1, 2, 1)), "phi": np.full((1, 2), -0.5)}
    idata = as_idata(posterior, coords={"term": ["Intercept"]}, dims={"beta": ["term"]})
    assert model.posterior_predict(idata, which="mean").mean().item() == pytest.approx(1)
    idata.posterior.attrs["family"] = "CMPmu"
    expected = np.exp(log_table([1.0], -0.5)) @ COUNTS  # 1.002
    assert_allclose(model.posterior_predict(idata, which="mean"), expected[0])

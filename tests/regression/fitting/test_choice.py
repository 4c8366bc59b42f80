"""The default family, on real regressions."""

import pickle
import warnings

import numpy as np
import pytest

from pymc_cmp import CMPRegression, problems
from tests.data import CORPUS, corpus_model
from tests.regression.support import COUNTS, assert_same_fit, log_table, make_frame
from tests.sampling import as_idata

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", CORPUS)
def test_the_corpus(name):
    case = CORPUS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = corpus_model(name).fit()
    kinds = [warning.category for warning in caught]
    assert kinds.count(problems.FamilyChoiceWarning) == (fit.family == "CMPmean")
    assert kinds.count(problems.GeometricWarning) == case["geometric"]
    others = set(kinds) - {problems.FamilyChoiceWarning, problems.GeometricWarning}
    assert others <= {problems.EdgeWarning, problems.ApproximationWarning}
    assert fit.converged != case["geometric"]
    assert fit.bse.index[~(fit.bse > 0)].tolist() == ["phi"] * case["geometric"]
    exact = fit if fit.family == "CMPmean" else fit.model.update(family="CMPmean").fit()
    assert exact.llf == pytest.approx(case["llf_CMPmean"], abs=1e-4)


def test_the_choice_is_made_and_explained_once():
    model = corpus_model("pscl/bioChemists")
    assert "CMPmean" in repr(model)
    stored = pickle.dumps(model)
    with pytest.warns(problems.FamilyChoiceWarning, match="family='CMPmean'") as caught:
        assert model.family == model.fit().family == "CMPmean"
        assert "CMPmean" in str(model.to_pymc()["art"].owner.op)
    assert [warning.filename for warning in caught] == [__file__]
    assert pickle.loads(pickle.dumps(model)).family == "CMPmean"
    with pytest.warns(problems.FamilyChoiceWarning):
        assert_same_fit(pickle.loads(stored).fit(), model.fit())
    assert model.update(". ~ ment").family == "CMPmean"


def test_a_default_that_converges_is_cmpmu():
    data = make_frame()
    fit, named = (CMPRegression("y ~ x", data, family=f).fit() for f in (None, "CMPmu"))
    assert fit.family == "CMPmu"
    assert fit.params.equals(named.params)


def test_a_model_that_only_its_priors_make_estimable():
    data = make_frame()
    data.loc[data.g == "a", "y"] = 0
    model = CMPRegression("y ~ g", data)
    with pytest.raises(ValueError, match="all zeros"):
        model.fit()
    with pytest.warns(problems.FamilyChoiceWarning):
        mode = model.find_map()
    assert -10 < mode["Intercept"] < -2


def test_a_default_model_reads_draws_that_were_made_under_cmpmu():
    model = CMPRegression("y ~ 1", {"y": [0, 0, 0, 0, 1, 0, 7, 0, 2]})
    posterior = {"beta": np.zeros((1, 2, 1)), "phi": np.full((1, 2), -0.5)}
    idata = as_idata(posterior, coords={"term": ["Intercept"]}, dims={"beta": ["term"]})
    assert model.posterior_predict(idata, which="mean").mean().item() == pytest.approx(1)
    idata.posterior.attrs["family"] = "CMPmu"
    expected = np.exp(log_table([1.0], -0.5)) @ COUNTS  # 1.002
    np.testing.assert_allclose(model.posterior_predict(idata, which="mean"), expected[0])

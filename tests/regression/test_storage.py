import copy
import pickle
import pickletools
import warnings

import numpy as np
import pytest

from pymc_cmp import CMPRegression, problems, simulation
from tests.regression.support import assert_same_fit, make_frame

pytestmark = pytest.mark.filterwarnings("error")
FACTOR = [2]


def stretch(x):
    return FACTOR[0] * x


class Mine(CMPRegression):
    pass


def everything():
    data = make_frame()
    model = CMPRegression("y ~ bs(x, df=4) + g", data, "~ k", "CMPmu", exposure=data.t, weights="w")
    fit = model.fit()
    study = simulation.run("~ x", data, [2, 0.3], 0.5, replicates=2, progressbar=False)
    prediction = fit.get_prediction(data[:3], exposure=2)
    pairs = fit.marginal_means("g", at={"exposure": 2}).pairs()
    return [model, fit, model.baseline("quasi-Poisson"), prediction, fit.summary(), study, pairs]


def test_a_pickle_names_no_path_of_ours_but_one():
    strings = {arg for _, arg, _ in pickletools.genops(pickle.dumps(everything()))}
    assert {s for s in strings if "pymc_cmp" in str(s)} == {"pymc_cmp._storage"}


def test_a_state_from_a_newer_release_is_refused():
    for stored in everything():
        create, arguments, state = stored.__reduce__()
        with pytest.raises(pickle.UnpicklingError, match=r"newer release.*Upgrade"):
            create(*arguments).__setstate__(state | {"version": state["version"] + 1})
    with pytest.raises(pickle.UnpicklingError, match="newer release"):
        create("regression.something_new")


def test_a_dot_keeps_its_meaning():
    data = make_frame()
    model = CMPRegression("y ~ log(t) + . - t - w", data, "~ . - g - x", "CMPmu", offset="flag")
    assert_same_fit(pickle.loads(pickle.dumps(model)).fit(), model.fit())


def test_a_subclass_and_added_attributes_survive():
    model = Mine("y ~ x", make_frame())
    fit = model.fit()
    model.note, fit._tag = "first", 7
    again = copy.deepcopy(fit)
    assert (type(again.model), again.model.note, again._tag) == (Mine, "first", 7)


def test_a_problem_keeps_its_class():
    with pytest.warns(problems.NoSpreadWarning) as caught:
        fit = CMPRegression("y ~ 1", {"y": [4, 5, 5] * 10}, family="CMP").fit()
    again = pickle.loads(pickle.dumps(fit))
    assert again.summary().notes == [str(caught[0].message)]
    assert isinstance(again._problems[0], problems.NoSpreadWarning)
    with warnings.catch_warnings():  # A filter written for the plain class still holds.
        warnings.filterwarnings("ignore", ".*nu grows", UserWarning)
        again.model.fit()


def test_a_function_that_changed_is_noticed(monkeypatch):
    stored = pickle.dumps(CMPRegression("y ~ stretch(x)", make_frame()).fit())
    assert np.isfinite(pickle.loads(stored).predict()).all()
    monkeypatch.setitem(globals(), "FACTOR", [3])
    with pytest.warns(UserWarning, match="no longer give the values"):
        pickle.loads(stored)

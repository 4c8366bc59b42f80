"""BLAS has one thread inside our calls, and the user's number before and after them."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_cmp import CMPRegression, _blas, datasets
from pymc_cmp.linalg import analyse
from pymc_cmp.regression.families import Poisson

FLEAS = datasets.load("nitrofen")


def threads():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


@pytest.fixture(autouse=True)
def three_threads():
    with threadpool_limits(3, "blas"):
        if threads() != {3}:
            pytest.skip("This BLAS has no threads to set.")
        yield
        assert threads() == {3}


def recording(monkeypatch, owner, name):
    """Return a set that gathers the threads at each call of a function."""
    seen = set()
    function = getattr(owner, name)

    def recorded(*args, **kwargs):
        seen.update(threads())
        return function(*args, **kwargs)

    monkeypatch.setattr(owner, name, recorded)
    return seen


def test_a_fit_and_its_answers_have_one_thread(monkeypatch):
    in_search = recording(monkeypatch, Poisson, "log_pmf")
    in_answers = recording(monkeypatch, Poisson, "moments")
    fit = CMPRegression("total ~ s(conc, k=4)", FLEAS, family="Poisson").fit()
    assert threads() == {3}
    fit.get_prediction().summary_frame()
    fit.marginal_means("conc", at={"conc": [0, 80]}).pairs()
    assert in_search == in_answers == {1}


def test_an_error_puts_the_threads_back():
    with pytest.raises(ValueError, match="family"):
        CMPRegression("total ~ conc", FLEAS, family="Normal")


@pytest.mark.parametrize(("size", "expected"), [(9, 1), (10, 3)])
def test_a_large_factor_keeps_the_threads(monkeypatch, size, expected):
    monkeypatch.setattr(_blas, "_LARGE", 10)
    seen = recording(monkeypatch, _blas.scipy.linalg.lapack, "dpotrf")

    @_blas.on_one_thread
    def factor():
        analyse(size, [(np.arange(size), np.arange(size))]).factor([np.ones(size)])
        return threads()

    assert factor() == {1}
    assert seen == {expected}


def test_calls_that_overlap_in_two_threads_leave_the_users_number():
    has_begun, may_end = threading.Event(), threading.Event()

    @_blas.on_one_thread
    def second_call():
        has_begun.set()
        may_end.wait(10)

    other = threading.Thread(target=second_call)

    @_blas.on_one_thread
    def first_call():
        other.start()
        has_begun.wait(10)

    first_call()
    may_end.set()
    other.join()
    assert threads() == {3}

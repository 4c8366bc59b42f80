"""A taped formula against the same one run by NumPy, and its derivatives against differences."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.testing import assert_allclose
from scipy import differentiate, sparse

from pymc_cmp.ops import taped
from tests.backends import PYTHON, every_backend, function

rng = np.random.default_rng(0)
DENSE, SMALL = rng.normal(size=(9, 6)), rng.normal(size=(3, 9))
SPARSE, CODES = sparse.csr_array(np.triu(rng.normal(size=(9, 9)), 2)), [2, 0, 0, 1, 2, 2, 1, 0, 1]
POINT = rng.uniform(0.3, 1, 7)


def formula(matrix, scale):
    rows = SPARSE @ np.tanh(DENSE @ matrix.flatten()) + matrix[:, 1][CODES] / scale
    columns = np.stack([np.exp(-matrix[:, 0]), np.sqrt(matrix[:, 1]), np.ones(3)], axis=-1)
    bent = np.minimum(np.logaddexp(0, rows - 1), 0.7) ** 2 * np.expm1(scale)
    return (columns * (bent @ SMALL.T)).sum(axis=-1), np.log(columns).sum() * 1 + 0, scale


def total(x):
    vector, number, scale = taped(formula, x[:6].reshape((3, 2)), x[6])
    return (vector**2).sum() * number + scale


def differences(function, x):
    return differentiate.jacobian(
        lambda z: np.apply_along_axis(function, 0, z), x, initial_step=1e-4, order=4, maxiter=1
    ).df


@every_backend
def test_values_and_gradients(backend):
    x = pt.tensor(shape=(7,), dtype="float64")
    cost = pickle.loads(pickle.dumps((x, total(x))))
    value, slope = function([cost[0]], [cost[1], pt.grad(*cost[::-1])], backend)(POINT)
    assert_allclose(value, total(POINT), rtol=1e-13)
    assert_allclose(slope, differences(total, POINT), rtol=1e-7)


def test_second_derivatives():
    x = pt.tensor(shape=(7,), dtype="float64")
    slope = pt.grad(total(x), x)
    gradient = pytensor.function([x], slope, mode=PYTHON)
    found = pt.grad(slope @ POINT[::-1], x).eval({x: POINT}, mode=PYTHON)
    assert_allclose(found, POINT[::-1] @ differences(gradient, POINT), rtol=1e-6)

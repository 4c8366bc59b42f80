"""A taped formula against the same one run by NumPy, and its derivatives against differences."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import differentiate, sparse

from pymc_cmp.ops import taped
from pymc_cmp.ops.patterns import Pattern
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


@pytest.mark.slow
def test_second_derivatives():
    x = pt.tensor(shape=(7,), dtype="float64")
    slope = pt.grad(total(x), x)
    gradient = pytensor.function([x], slope, mode=PYTHON)
    found = pt.grad(slope @ POINT[::-1], x).eval({x: POINT}, mode=PYTHON)
    assert_allclose(found, POINT[::-1] @ differences(gradient, POINT), rtol=1e-6)


@every_backend
@pytest.mark.parametrize("density", [0.15, 1])
def test_a_sparse_factor_and_its_solves(backend, density):
    links = np.array(np.nonzero(np.tril(np.random.default_rng(1).random((9, 9)) < density, -1)))
    pattern = Pattern.of(9, *links)
    places = pattern.rows, pattern.columns
    point = np.r_[np.eye(9)[places] * 5 + rng.uniform(-0.5, 0.5, len(pattern.rows)), SMALL[0]]

    def on_tape(x):
        root = pattern.cholesky(x[:-9])
        solved = pattern.solve(root, np.tanh(pattern.solve(root, x[-9:])), transposed=True)
        return solved @ SMALL[1] + np.log(root[pattern.starts[:-1]]).sum()

    def dense(x):
        matrix = np.zeros((9, 9))
        matrix[places] = x[:-9]
        root = np.linalg.cholesky(matrix)
        solved = np.linalg.solve(root.T, np.tanh(np.linalg.solve(root, x[-9:])))
        return solved @ SMALL[1] + np.log(root.diagonal()).sum()

    cost = taped(on_tape, x := pt.tensor(shape=point.shape, dtype="float64"))
    value, slope = function([x], [cost, pt.grad(cost, x)], backend)(point)
    assert_allclose(value, dense(point), rtol=1e-13)
    assert_allclose(slope, differences(dense, point), rtol=1e-6, atol=1e-9)

"""Both back ends against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from pymc_cmp.linalg import Bordered, Constrained, analyse, sparse
from pymc_cmp.linalg.block import BlockPattern
from pymc_cmp.linalg.sparse import SparsePattern

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


def matrix_of(rng, size, links):
    """A sum of a positive diagonal and of one square for each link, as entries and as a matrix."""
    (i, j), every = links[:, links[0] != links[1]], np.arange(size)
    a, b = rng.normal(size=(2, len(i)))
    entries = [(every, every), (i, i), (i, j), (j, j)]
    values = [rng.uniform(0.01, 2, size), a * a, a * b, b * b]
    columns = np.eye(size)[i] * a[:, None] + np.eye(size)[j] * b[:, None]
    return entries, values, np.diag(values[0]) + columns.T @ columns


def assert_inverts(factor, inverse, rng):
    right = rng.normal(size=(len(inverse), 3))
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-9)
    assert_allclose(factor.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-9)
    root = factor.correlate(np.eye(len(inverse)))
    assert_allclose(root @ root.T, inverse, atol=1e-9)
    for (i, j), found in zip(factor.pattern.entries, factor.selected_inverse(), strict=True):
        assert_allclose(found, inverse[i, j], atol=1e-9)


def assert_factors(pattern, values, matrix, rng):
    factor = pattern.factor(values)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    assert_inverts(factor, np.linalg.inv(matrix), rng)
    values[0][rng.integers(len(matrix))] = rng.choice([-1e6, np.nan])
    with pytest.raises(np.linalg.LinAlgError):
        pattern.factor(values)


@quick
@given(seeds, st.integers(1, 130), st.floats(0, 4), st.sampled_from([1e-9, 1, 15]), st.booleans())
def test_the_sparse_factor(seed, size, degree, indirection, has_hub):
    rng = np.random.default_rng(seed)
    links = rng.integers(size, size=(2, int(degree * size)))
    if has_hub:
        links = np.hstack([links, [np.arange(size), np.full(size, size // 2)]])
    entries, values, matrix = matrix_of(rng, size, links)
    entries.append(tuple(rng.integers(size, size=(2, 5))))  # Only their inverse is wanted.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse, "_INDIRECTION", indirection)  # It sets the size of the dense corner.
        patch.setattr(sparse, "_SAVING_BY_ENTRY", 0)
        patch.setattr(sparse, "_LEAST_SAVING", 1)
        pattern = SparsePattern(size, entries)
    assert_factors(pattern, values, matrix, rng)


@quick
@given(seeds, st.integers(0, 8), st.integers(1, 4), st.integers(0, 6))
def test_the_block_factor(seed, blocks, width, rest):
    rng, first = np.random.default_rng(seed), blocks * width
    size = max(first + rest, 1)
    links = rng.integers(size, size=(2, 12 * size))
    is_allowed = (links.max(axis=0) >= first) | (links[0] // width == links[1] // width)
    entries, values, matrix = matrix_of(rng, size, links[:, is_allowed])
    assert_factors(BlockPattern(size, entries, blocks, width), values, matrix, rng)


@quick
@given(seeds, st.integers(8, 30), st.integers(1, 6))
def test_chains(seed, size, count):
    rng = np.random.default_rng(seed)
    entries, values, matrix = matrix_of(rng, size, rng.integers(size, size=(2, 2 * size)))
    sets = [s for s in np.array_split(rng.permutation(size)[2:], count) if len(s) > 1]
    sets = sets or [np.arange(2)]
    chains = np.hstack([[members[1:], members[:-1]] for members in sets])
    constraints = np.array([np.isin(np.arange(size), members) for members in sets], float)
    factor = analyse(size, entries, chains=chains).factor(values)
    basis = linalg.null_space(constraints)
    within = basis.T @ matrix @ basis
    assert_inverts(factor, basis @ np.linalg.solve(within, basis.T), rng)
    expected = sum(np.linalg.slogdet(x)[1] for x in (within, constraints @ constraints.T))
    assert factor.log_det == pytest.approx(expected, abs=1e-8)


@quick
@given(seeds, st.integers(4, 20), st.integers(1, 3))
def test_constraints(seed, size, count):
    rng = np.random.default_rng(seed)
    entries, values, matrix = matrix_of(rng, size, rng.integers(size, size=(2, 2 * size)))
    constraints = rng.normal(size=(count, size))
    factor, basis = (
        Constrained(analyse(size, entries).factor(values), constraints),
        linalg.null_space(constraints),
    )
    within = basis.T @ matrix @ basis
    assert_inverts(factor, basis @ np.linalg.solve(within, basis.T), rng)
    expected = sum(np.linalg.slogdet(x)[1] for x in (within, constraints @ constraints.T))
    assert factor.log_det == pytest.approx(expected, abs=1e-8)


def test_a_shuffled_chain_does_not_fill_in():
    order = np.random.default_rng(0).permutation(size := 50_000)
    pattern = analyse(size, [(order, order), (order[1:], order[:-1])])
    assert len(pattern.rows) + pattern.rest**2 < 4 * size
    factor = pattern.factor([np.full(size, 2.0), np.full(size - 1, -1.0)])
    assert factor.log_det == pytest.approx(np.log(size + 1), abs=1e-5)
    k = np.arange(1, size + 1)
    assert_allclose(factor.selected_inverse()[0], k * (size + 1 - k) / (size + 1), rtol=1e-5)


def test_a_factor_that_would_fill_in_is_refused(monkeypatch):
    monkeypatch.setattr(sparse, "MOST_CELLS", 10_000)
    with pytest.raises(MemoryError, match="too closely linked"):
        analyse(1000, [tuple(np.random.default_rng(0).integers(1000, size=(2, 5000)))])


@quick
@given(seeds, st.integers(0, 30), st.integers(1, 5))
def test_a_dense_border(seed, size, width):
    rng = np.random.default_rng(seed)
    entries, values, inner = matrix_of(rng, size, rng.integers(max(size, 1), size=(2, size)))
    border, half = rng.normal(size=(size, width)), rng.normal(size=(width, width))
    corner = border.T @ np.linalg.solve(inner, border) + half @ half.T + np.eye(width)
    matrix, factor = np.block([[inner, border], [border.T, corner]]), analyse(size, entries)
    whole = Bordered(factor.factor(values), border, corner)
    assert whole.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    assert_inverts(whole, np.linalg.inv(matrix), rng)

"""A map, or a known covariance, in each form that a file or a library gives it."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag

from pymc_cmp import CMPRegression
from pymc_cmp.regression.terms.maps import read_map

# A path from 8 to 11 with a chord, and the island 12. As text, 10 would sort before 8.
AREAS = [8, 9, 10, 11, 12]
NEIGHBOURS = {8: [9, 10], 9: [8, 10], 10: [8, 9, 11], 11: [10], 12: []}
MATRIX = pd.DataFrame([[float(b in NEIGHBOURS[a]) for b in AREAS] for a in AREAS], AREAS, AREAS)
WEIGHTED = MATRIX * np.add.outer(AREAS, AREAS)
STANDARDISED = MATRIX.div(MATRIX.sum(axis=1).clip(1), axis=0)
DATA = pd.DataFrame({"a": AREAS * 2, "y": [3, 9, 20, 31, 5, 4, 12, 17, 36, 2]})


def edge_list(matrix):
    rows = [(a, b, matrix.loc[a, b]) for a in AREAS for b in NEIGHBOURS[a] or [a]]
    return pd.DataFrame(rows, columns=["focal", "neighbor", "weight"])


def through_json(value):
    return json.loads(json.dumps(value))


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(**options)))


def model(term, W, data=DATA):
    return CMPRegression(f"y ~ {term}(a, W)", data, family="Poisson")


FORMS = {
    "JSON": (through_json(NEIGHBOURS), MATRIX),
    "one-sided": ({8: [9, 10, 8], 9: 10, 10: {11}, 11: None, 12: []}, MATRIX),
    "a Series of lists": (pd.Series(NEIGHBOURS), MATRIX),
    "dict of dicts": (WEIGHTED.to_dict(), WEIGHTED),
    "JSON of dicts": (through_json(MATRIX.to_dict()), MATRIX),
    "NetworkX": ({a: {b: {} for b in x} for a, x in NEIGHBOURS.items()}, MATRIX),
    "mixed pairs": ([("8", 9), (8.0, 10), (" 9", 10), (10, "11"), (12, 12)], MATRIX),
    "edges": (edge_list(WEIGHTED), WEIGHTED),
    "edges as a Series": (edge_list(MATRIX).set_index(["focal", "neighbor"])["weight"], MATRIX),
    "edges as an index": (edge_list(MATRIX).set_index(["focal", "neighbor"]), MATRIX),
    "edges from a file": (through_csv(edge_list(STANDARDISED)), MATRIX),
    "edges in polars": (pl.from_pandas(edge_list(MATRIX)), MATRIX),
    "edges as records": (edge_list(MATRIX).to_dict("records"), MATRIX),
    "standardised": (STANDARDISED.round(4), MATRIX),
    "own neighbours": (MATRIX + np.eye(5), MATRIX),
    "no row labels": (through_csv(MATRIX, index=False), MATRIX),
    "sparse": (pd.DataFrame.sparse.from_spmatrix(sparse.csr_array(MATRIX), AREAS, AREAS), MATRIX),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_is_the_same_map(name):
    given, expected = FORMS[name]
    levels, weights = read_map(given, "W", 4)
    read = pd.DataFrame(weights.toarray(), levels.astype(int), levels.astype(int))
    assert_array_equal(read.sort_index().sort_index(axis=1), expected)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (NEIGHBOURS | {11: [10, 99]}, "gives 11 the neighbour 99, which is not one of its keys"),
        ({f"{a:02}": x for a, x in NEIGHBOURS.items()}, r"9 and '09'.*padding.*zfill\(2\)"),
        ([("08", 9), ("09", 8)], "two labels.*padding"),
        (MATRIX.set_axis(["08", "09", "10", "11", "12"], axis=1), "'08' and 8.*padding"),
        (MATRIX.rename(columns={12: 13}), "the column 13 has no row"),
        (MATRIX.to_dict("list"), "a row of a matrix"),
        (MATRIX.mask(WEIGHTED == 21), "finite number in every cell, and does not at 10, 11"),
        (edge_list(WEIGHTED + np.tri(5)), "two different weights.*between 8, 9"),
        (edge_list(-MATRIX), "negative weight, at 8, 9"),
        (sparse.csr_array(MATRIX), r"matrix.toarray\(\)"),
    ],
)
def test_a_doubtful_map_is_refused_by_name(given, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        model("bym2", given)


@pytest.mark.parametrize("term", ["bym2", "known"])
def test_lost_padding_is_named(term):
    codes = [f"{a:05}" for a in AREAS]
    W = pd.DataFrame((MATRIX + 3 * np.eye(5)).to_numpy(), codes, codes)
    with pytest.raises(ValueError, match=r"8 and '00008'.*padding.*zfill\(5\)"):
        model(term, W)
    padded = model(term, W, DATA.assign(a=DATA["a"].astype(str).str.zfill(5)))
    assert_array_equal(padded._designer.training.latent[f"{term}(a)"].codes, [0, 1, 2, 3, 4] * 2)


def test_a_known_covariance_from_json():
    covariance = MATRIX + 3 * np.eye(5)
    term = model("known", through_json(covariance.to_dict()))._designer.training.latent["known(a)"]
    assert_allclose(term.root @ term.root.T, covariance, atol=1e-7)


def test_the_map_is_stored_as_it_was_read():
    designer = pickle.loads(pickle.dumps(model("bym2", through_json(NEIGHBOURS))))._designer
    assert designer.training.latent["bym2(a)"].levels.tolist() == AREAS
    # Release 64cd7e8 took the keys and the neighbours for different areas.
    assert len(designer.as_of(3).training.latent["bym2(a)"].levels) == 9


@pytest.mark.parametrize("options", [{}, {"absorb": "period"}])
def test_a_map_in_many_parts_fits_as_its_dense_covariance_does(options):
    """Twelve paths, of which the shorter are held to a sum of 0 by chains."""
    rng = np.random.default_rng(0)
    sizes = np.arange(12) % 4 + 2
    paths = [np.eye(size, k=1) + np.eye(size, k=-1) for size in sizes]
    inverses = [np.linalg.pinv(np.diag(path.sum(axis=1)) - path) for path in paths]
    spatial = block_diag(*(x / np.exp(np.log(x.diagonal()).mean()) for x in inverses))
    areas = np.arange(sizes.sum())
    W = pd.DataFrame(block_diag(*paths), areas, areas)
    root = np.linalg.cholesky(0.3 * spatial + 0.1 * np.eye(len(areas)))
    effects = root @ rng.normal(size=len(areas))
    data = pd.DataFrame({"a": np.tile(areas, 2), "period": np.repeat([0, 1], len(areas))})
    data["y"] = rng.poisson(np.exp(3 + effects[data["a"]]))

    fit = CMPRegression("y ~ bym2(a, W)", data, family="Poisson", **options).fit()
    _, share = fit.variance_components()["estimate"]
    K = pd.DataFrame(share * spatial + (1 - share) * np.eye(len(areas)), W.index, W.columns)  # noqa: F841
    dense = CMPRegression("y ~ known(a, K)", data, family="Poisson", **options).fit()
    assert 0.1 < share < 0.99
    assert fit.llf == pytest.approx(dense.llf, abs=1e-5)
    assert_allclose(fit.predict(), dense.predict(), rtol=1e-4)
    # The rest of a mean's error is that of the parameters, of which the second fit lacks the share.
    given_parameters = [
        estimates.fitted_effects.covariances(estimates.design)["mu", "mu"]
        for estimates in (fit.__estimates__(), dense.__estimates__())
    ]
    assert_allclose(*given_parameters, rtol=1e-3)

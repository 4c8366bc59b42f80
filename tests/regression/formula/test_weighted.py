"""What a formula learns from weighted rows is what it learns from the rows repeated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression
from pymc_cmp.regression.formula.weighted import quantile

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.uniform(0, 5, 40), "z": RNG.random(40), "y": RNG.poisson(5, 40)})
DATA["g"] = np.resize(list("ab"), 40)
DATA["w"] = RNG.integers(0, 3, 40) + 4 * (DATA["x"] < 2)
REPEATED = DATA.loc[DATA.index.repeat(DATA["w"])]


def designer(terms, data, **options):
    model = CMPRegression(f"y ~ {terms}", data, family="Poisson", **options)
    return model.__specification__().designer


def columns(design):
    return np.hstack([design.predictors["mu"].matrix, *(x.matrix for x in design.latent.values())])


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 3) + center(z)",
        "scale(x) + standardize(z)",
        "scale(x, center=FALSE) + scale(poly(z, 2))",
        "ns(x, 4) + bs(z, df=5)",
        "bs(x, df=5, lower_bound=1, upper_bound=4, extrapolation='clip')",
        "cr(x, df=4, constraints='center') + cc(z, df=3, constraints='center')",
        "cut(x, quantile(x), include.lowest=TRUE) + ns(z, knots=quantile(z[x > 1], 0.4))",
        "I((x - mean(x)) / sd(x)) + I(z > median(z))",
        "g + s(x, by=g, k=5) + s(z, by=x, k=5)",
        "te(x, z, k=3) + (scale(z) | g)",
    ],
)
def test_the_columns_are_those_of_the_repeated_rows(terms):
    weighted = designer(terms, DATA, weights="w").training
    repeated = designer(terms, REPEATED).training
    assert weighted.layout.names == repeated.layout.names
    counts = weighted.weights.astype(int)
    assert_allclose(columns(weighted).repeat(counts, axis=0), columns(repeated), atol=1e-10)


def test_a_quantile_is_numpys_of_the_repeated_values():
    values, weights, shares = (
        np.array([3.0, 1, 2, 2, 7]),
        np.array([2, 1, 4, 1, 3]),
        np.r_[:41] / 40,
    )
    expected = np.quantile(values.repeat(weights), shares)
    assert_allclose(quantile(values, shares, _weights=weights), expected, rtol=1e-14)


def test_a_term_is_dropped_from_the_weighted_columns():
    weighted = designer("ns(x, 3) + z", DATA, weights="w")
    assert_allclose(weighted.without("mu", "z").matrix, columns(weighted.training)[:, :-1])


def test_the_edition_of_earlier_releases_counts_each_row_once():
    terms = "poly(z, 2) + ns(z ** 3, 3) + s(x, k=5)"
    earlier = designer(terms, DATA, weights="w").as_of(3).training
    unweighted = designer(terms, DATA[DATA["w"] > 0]).training
    np.testing.assert_array_equal(columns(earlier), columns(unweighted))

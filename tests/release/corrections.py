"""The one list of what today's code answers otherwise than a release did, on purpose.

Everything else must be exact, and an entry that excuses no difference fails. `excusing` describes
the fields. A corrected number looks like this::

    def _sums_the_allowed_counts(change):
        counts = np.arange(8)
        terms = 2.0**counts / special.factorial(counts) ** 0.015
        np.testing.assert_allclose(change.new, terms / terms.sum(), rtol=1e-10)

    Correction(
        objects=["wrong, frozen above its bound"],
        uses=["pmf"],
        reason="A huge log Z cancelled, and left each count a probability of 1.",
        check=_sums_the_allowed_counts,
    )

and an old posterior that only its own model may read, like this::

    Refusal(
        objects=["posterior, ordered by"],
        message="the model that was stored",
        reason="Its first level had a curve.",
        remedy=lambda build, stored, idata: (stored, idata),
    )
"""

import numpy as np
import pandas as pd
from scipy import stats

from tests.release import data_3
from tests.release.excusing import Correction, Refusal


def _is_the_slope_of_a_power(change):
    """With its exposure the mean is exp(a) t^(b + 1), whose slope is (b + 1) exp(a) t^b."""
    a, b = change.stored.params
    t = data_3.frame()["t"].to_numpy()
    rates = np.exp(a) * t**b
    slope = np.mean((b + 1) * rates)
    gradient = np.array([slope, np.mean(rates * (1 + (b + 1) * np.log(t)))])
    error = np.sqrt(gradient @ change.stored.cov_params().to_numpy() @ gradient)
    limits = stats.norm.interval(0.95, slope, error)
    pvalue = 2 * stats.norm.sf(slope / error)
    row = change.new[change.old.columns].iloc[0]
    np.testing.assert_allclose(row, [slope, error, *limits, pvalue], rtol=1e-5)


def _averages_the_rows_as_set(change):
    """Each level's row is that of data in which the variable has been set by hand."""
    fit = change.stored
    for level, row in change.new.iterrows():
        rows = data_3.frame().assign(**{change.new.index.name: level})
        np.testing.assert_allclose(row["mean"], fit.predict(rows).mean(), rtol=1e-9)
        by_hand = fit.marginal_means(None, over=rows).summary_frame().iloc[0]
        pd.testing.assert_series_equal(row, by_hand, check_names=False, rtol=1e-7)


EXCEPTIONS: list[Correction | Refusal] = [
    Correction(
        objects=["wrong, exposure as a covariate"],
        uses=["slopes"],
        reason="A slope along a variable held that variable fixed as the exposure.",
        check=_is_the_slope_of_a_power,
    ),
    Correction(
        objects=["wrong, covariate as a group", "analysis, ar1 within groups"],
        uses=["means", "means over the data"],
        reason="A row that was given another level kept the effect of its own group or series.",
        check=_averages_the_rows_as_set,
        columns=["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"],
    ),
]

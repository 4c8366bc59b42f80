"""A small frame, and the COM-Poisson by brute force, which shares no code with the package."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, logsumexp

COUNTS = np.arange(400)
# Filters for the warnings that some modules expect throughout.
SWITCHES_FAMILY = "ignore::pymc_cmp.problems.FamilyChoiceWarning"
FEW_CLUSTERS = "ignore:With only [1-3]. clusters"
DROPS_COLUMNS = "ignore:The collinear columns"
# Two sites to a treatment, and the same counts under each treatment.
SITES = pd.DataFrame(
    {
        "site": np.repeat(list("abdc"), 4),
        "trt": np.repeat(["C", "T"], 8),
        "y": [2, 3, 2, 3] + [9, 11, 10, 10] * 2 + [2, 3, 2, 3],
    }
)


def log_table(mu, phi):
    """CMPmu's log probabilities of COUNTS, one row for each mu."""
    mu, nu = np.asarray(mu, dtype=float)[:, None], np.exp(np.asarray(phi))[..., None]
    terms = nu * (COUNTS * np.log(mu + (nu - 1) / (2 * nu)) - gammaln(COUNTS + 1))
    return terms - logsumexp(terms, axis=1, keepdims=True)


def log_likelihood(y, mu, phi):
    return log_table(mu, phi)[np.arange(len(y)), np.asarray(y)].sum()


def make_frame(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.uniform(-1, 1, rows).round(3),
            "k": rng.integers(1, 4, rows),
            "flag": rng.integers(0, 2, rows),
            "g": np.resize(["a", "b", "c"], rows),
            "t": rng.uniform(1, 2, rows).round(2),
            "w": rng.integers(1, 4, rows),
        }
    )
    mean = frame.t * np.exp(2.3 + 0.4 * frame.x + 0.2 * (frame.g == "b"))
    return frame.assign(y=rng.binomial(60, mean / 60))


def assert_same_fit(fit, expected, names=True):
    assert fit.converged
    assert fit.nobs == expected.nobs
    if names:
        assert fit.params.index.tolist() == expected.params.index.tolist()
    np.testing.assert_allclose(fit.llf, expected.llf, rtol=1e-10)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-7)


def assert_matches_glmmtmb(fit, case):
    """The tolerances of an entry of mixed_fits.json."""
    parts = [case[name] for name in ("mu", "phi", "psi") if case[name]]
    estimates, errors = (np.concatenate([p[key] for p in parts]) for key in ("estimates", "errors"))
    assert fit.converged
    assert fit.llf == pytest.approx(case["llf"], abs=1e-3)
    np.testing.assert_allclose((fit.params - estimates) / errors, 0, atol=0.02)
    np.testing.assert_allclose(fit.bse, errors, rtol=0.02)


def clustered_frame():
    """Forty clusters of 15 rows, with a treatment, a curve and a survey's weights."""
    rng = np.random.default_rng(29)
    g = np.arange(600) // 15
    frame = pd.DataFrame({"g": g, "trt": g % 2, "x": rng.uniform(0, 6, 600)})
    frame["w"] = rng.gamma(3, 200, 600)
    log_mean = 1.3 + 0.2 * frame.trt + 0.5 * np.sin(frame.x) + rng.normal(0, 0.3, 40)[g]
    return frame.assign(y=rng.poisson(np.exp(log_mean)), t=np.arange(600) % 15)

"""Fits of every family, with zeros, bounds, weights and groups, and their pmfs by brute force."""

import functools

import numpy as np
import pandas as pd
import pytest

from pymc_cmp import CMPRegression
from tests.regression.families.brute_force import PMFS, modified

VARIANTS = {
    "CMPmu": {"family": "CMPmu"},
    "CMP, weights": {"family": "CMP", "weights": "w"},
    "CMPmean, inflated": {"family": "CMPmean", "zero_inflation": "~ 1"},
    "CMPmu, truncated": {"family": "CMPmu", "truncated": (3, None)},
    "Poisson, censored": {"family": "Poisson", "censored": (None, 12)},
    "NegativeBinomial, hurdle": {"family": "NegativeBinomial", "hurdle": "~ 1"},
    "CMPmean, groups": {"family": "CMPmean"},
    "Poisson, groups, weights, hurdle": {"family": "Poisson", "weights": "w", "hurdle": "~ 1"},
}
every_variant = pytest.mark.parametrize("name", VARIANTS)
without_groups = pytest.mark.parametrize("name", [k for k in VARIANTS if "groups" not in k])


def frame(name="", rows=150):
    """Unbalanced counts that suit a variant."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(
        {
            "x": rng.uniform(0, 2, rows),
            "g": rng.choice(list("abc"), rows, p=[0.5, 0.3, 0.2]),
            "h": rng.choice(["no", "yes"], rows, p=[0.7, 0.3]),
            "w": rng.integers(1, 4, rows),
            "site": np.arange(rows) % 15,
        },
        index=np.arange(rows) * 2 + 5,
    )
    eta = 1.5 + 0.3 * data.x + 0.3 * (data.g == "b") + 0.2 * (data.h == "yes")
    eta += rng.normal(0, 0.4, 15)[data.site] * ("groups" in name)
    y = rng.poisson(np.exp(eta) * rng.gamma(5, 1 / 5, rows))
    if "hurdle" in name or "inflated" in name:
        y *= rng.uniform(size=rows) < 0.75
    data["y"] = y.clip(0, 12) if "censored" in name else y
    return data.query("y >= 3") if "truncated" in name else data


def model(name, data=None):
    formula = "y ~ x + g + h" + " + (1|site)" * ("groups" in name)
    return CMPRegression(formula, frame(name) if data is None else data, **VARIANTS[name])


@functools.cache
def fitted(name):
    return model(name).fit()


def columns(data):
    """The columns of the mean's formula."""
    parts = np.ones(len(data)), data.x, data.g == "b", data.g == "c", data.h == "yes"
    return np.column_stack(parts).astype(float)


def pmf(name, params, row, effect=0.0):
    """The probabilities of 0, 1, ... for one row of those columns."""
    options, params = VARIANTS[name], np.asarray(params)
    dispersion = params[5:6] if options["family"] != "Poisson" else []
    p = PMFS[options["family"]](params[:5] @ row + effect, *dispersion)
    psi = params[-1] if {"hurdle", "zero_inflation"} & set(options) else None
    bounds = {key: options[key] for key in ("truncated", "censored") if key in options}
    return modified(p, psi, "hurdle" in options, **bounds)


def row_pmfs(name, data, params=None):
    """Those of each row, with its group's fitted effect."""
    fit, effects = fitted(name), np.zeros(len(data))
    if "groups" in name:
        effects = fit.random_effects["site"]["Intercept"].to_numpy()[data.site]
    params = fit.params if params is None else params
    return np.array([pmf(name, params, *x) for x in zip(columns(data), effects, strict=True)])


def jacobian(function, at, step=1e-5):
    """Central differences, with the parameters on the last axis."""
    at = np.asarray(at)
    rises = [function(at + move) - function(at - move) for move in step * np.eye(len(at))]
    return np.stack(rises, axis=-1) / (2 * step)

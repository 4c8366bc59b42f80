"""Covariances of estimates, from the curvature of likelihoods that share no code with the package.

The stored ones take minutes: `python -m tests.regression.covariances` writes them again.
"""

import itertools
import json

import numpy as np

from tests.data import REFERENCE

FILE = REFERENCE / "covariances.json"


def stored(name):
    return np.array(json.loads(FILE.read_text())[name])


def accuracy(name, otherwise):
    """With groups, a fit's Hessian comes from differences of its gradient."""
    return 1e-4 if "groups" in name else otherwise


def inverse_information(log_likelihood, at, step=4e-3):
    """By central differences at two steps, with Richardson's extrapolation."""
    at, information = np.asarray(at), np.zeros((len(at), len(at)))
    for h, weight in [(step, -1 / 3), (step / 2, 4 / 3)]:
        moves = h * np.eye(len(at))
        for i, j in itertools.combinations_with_replacement(range(len(at)), 2):
            signs = itertools.product([1, -1], repeat=2)
            rise = sum(a * b * log_likelihood(at + a * moves[i] + b * moves[j]) for a, b in signs)
            information[i, j] = information[j, i] = information[i, j] - weight * rise / (4 * h * h)
    return np.linalg.inv(information)


def laplace(log_p, effects, sd, h=0.02):
    """Integrate out normal intercepts, given each group's log_p and a start near the mode."""
    for _ in range(3):
        values = np.array([log_p(effects + k * h) for k in range(-2, 3)])
        slope = [1, -8, 0, 8, -1] @ values / (12 * h) - effects / sd**2
        information = [1, -16, 30, -16, 1] @ values / (12 * h * h) + 1 / sd**2
        mode, effects = effects, effects + slope / information
    return np.sum(values[2] - mode**2 / (2 * sd**2) - np.log(information * sd**2) / 2)


def of_variant(name):
    from tests.regression import variants

    fit, data = variants.fitted(name), variants.frame(name)
    rows = list(zip(variants.columns(data), data.y, data.site, strict=True))

    def log_p(params, effects):
        each = np.log([variants.pmf(name, params, x, effects[site])[y] for x, y, site in rows])
        return np.bincount(data.site, each * data.w ** ("weights" in name))

    if "groups" not in name:
        return inverse_information(lambda p: log_p(p, np.zeros(15)).sum(), fit.params)
    start = fit.random_effects["site"]["Intercept"].to_numpy()
    at = np.append(fit.params, np.log(fit.cov_re["site"].iloc[0, 0]) / 2)
    marginal = lambda p: laplace(lambda u: log_p(p[:-1], u), start, np.exp(p[-1]))  # noqa: E731
    return inverse_information(marginal, at)[:-1, :-1]


def of_censored_zeros(family):
    from tests.regression.results.test_zeros_and_bounds import DATA, fitted, pmf

    def log_likelihood(params):
        return np.log([pmf(family, params, row)[int(row.y)] for row in DATA.itertuples()]).sum()

    return inverse_information(log_likelihood, fitted(family).params)


if __name__ == "__main__":
    from tests.regression.variants import VARIANTS

    found = {name: of_variant(name) for name in VARIANTS}
    for family in ("CMPmean", "NegativeBinomial"):
        found[f"{family}, inflated, censored"] = of_censored_zeros(family)
    lines = (f"{json.dumps(name)}: {json.dumps(cov.tolist())}" for name, cov in found.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")

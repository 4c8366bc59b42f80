"""Grouped counts, and their likelihood by dense algebra and by brute force."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def grouped(levels=12, rows=6, seed=0, sd=0.5, mean=2.0):
    """Poisson counts with an intercept and a slope for each g, and an intercept for each h."""
    rng, n = np.random.default_rng(seed), levels * rows
    g, h, x = np.repeat(np.arange(levels), rows), rng.integers(5, size=n), rng.normal(size=n)
    a, b, c = rng.normal(size=(3, max(levels, 5)))
    eta = mean + 0.3 * x + sd * (a[g] + 0.5 * (b[g] + 0.5 * a[g]) * x + 0.6 * c[h])
    return pd.DataFrame({"y": rng.poisson(np.exp(eta)), "x": x, "g": g, "h": h, "site": g // 3})


def dense_laplace(y, fixed, z, root):
    """A Poisson model's Laplace log-likelihood, mode and inverse curvature, with no sparsity."""
    z, u = z @ root, np.zeros(len(root))

    def cost(u):
        return u @ u / 2 - stats.poisson.logpmf(y, np.exp(fixed + z @ u)).sum()

    def curvature(u):
        return np.eye(len(u)) + z.T * np.exp(fixed + z @ u) @ z

    def slope(u):
        return u - (y - np.exp(fixed + z @ u)) @ z

    u = optimize.minimize(cost, u, jac=slope, hess=curvature, method="trust-exact").x
    u -= np.linalg.solve(curvature(u), slope(u))
    value = -cost(u) - np.linalg.slogdet(curvature(u))[1] / 2
    return value, root @ u, root @ np.linalg.solve(curvature(u), root.T)


def integrated(log_p, dimensions=1, size=61):
    """The log mean of exp(log_p(z)) over standard normals, by the trapezoid rule on a fine grid."""
    line = np.linspace(-7, 7, size)
    grid = np.stack(np.meshgrid(*[line] * dimensions), axis=-1).reshape(-1, dimensions)
    weights = stats.norm.logpdf(grid).sum(axis=1) + dimensions * np.log(line[1] - line[0])
    return special.logsumexp(log_p(grid) + weights)

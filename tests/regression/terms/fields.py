"""Small data for each field, and its covariance written out in full from its definition."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

rng = np.random.default_rng(0)
SIZE = 30
LEVELS = pd.DataFrame(
    {
        "t": np.sort(rng.choice(40, SIZE, replace=False)),
        "when": rng.uniform(0, 20, SIZE),
        "g": np.arange(SIZE) % 2,
        "east": rng.random(SIZE),
        "north": rng.random(SIZE),
        "area": [f"a{j:02}" for j in range(SIZE)],
    }
)
# A grid of 20 areas, a chain of 9, and an island.
EDGES = [(j, j + 1) for j in range(28) if j > 19 or j % 5 < 4] + [(j, j + 5) for j in range(15)]
ADJACENCY = np.zeros((SIZE, SIZE))
ADJACENCY[tuple(np.transpose(EDGES))] = 1
W = pd.DataFrame(ADJACENCY + ADJACENCY.T, LEVELS["area"], LEVELS["area"])
# A tree of three generations.
KINSHIP = sum(np.equal.outer(*[np.arange(SIZE) // k] * 2) for k in (1, 3, 10)) / 2
A = pd.DataFrame(KINSHIP, LEVELS["area"], LEVELS["area"])


def gaps(rows, name):
    return np.abs(np.subtract.outer(*[rows[name].to_numpy()] * 2))


def same(rows):
    return np.equal.outer(*[rows["g"].to_numpy()] * 2)


def matern(nu):
    def correlations(rows, length):
        x = (np.sqrt(2 * nu) * cdist(*[rows[["east", "north"]]] * 2) / length).clip(1e-12)
        return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)

    return correlations


def bym2(rows, share):
    spatial, weights = np.eye(SIZE), W.to_numpy()
    for part in slice(0, 20), slice(20, 29):
        own = np.linalg.pinv(np.diag(weights[part].sum(axis=1)) - weights[part, part])
        spatial[part, part] = own / np.exp(np.log(own.diagonal()).mean())
    return (1 - share) * np.eye(SIZE) + share * spatial


# For each term: its correlations given any second parameter, and a true value for that.
FIELDS = {
    "ar1(t)": (lambda rows, rho: rho ** gaps(rows, "t"), [0.8]),
    "ar1(t | g)": (lambda rows, rho: same(rows) * rho ** gaps(rows, "t"), [0.8]),
    "ou(when | g)": (lambda rows, length: same(rows) * np.exp(-gaps(rows, "when") / length), [3]),
    "matern(east, north)": (matern(1.5), [0.3]),
    "matern(east, north, smoothness=2.5)": (matern(2.5), [0.2]),
    "bym2(area, W)": (bym2, [0.6]),
    "known(area, A)": (lambda rows: KINSHIP, []),
}


def root(term, rows, sd, *shape):
    return sd * np.linalg.cholesky(FIELDS[term][0](rows, *shape) + 1e-10 * np.eye(len(rows)))


def counts(term, seed=2):
    """Three rows of each level, in no order."""
    rng = np.random.default_rng(seed)
    effects = root(term, LEVELS, 0.6, *FIELDS[term][1]) @ rng.normal(size=SIZE)
    level = rng.permutation(3 * SIZE) % SIZE
    data = LEVELS.iloc[level].assign(level=level, x=rng.normal(size=3 * SIZE))
    return data.assign(y=rng.poisson(np.exp(2 + 0.2 * data["x"] + effects[level]))).reset_index()

"""logp and its gradient, for log-linear regressions, on the default backend."""

import itertools
import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from formulaic import model_matrix
from scipy.special import gammaln

from pymc_cmp import CMPmean, CMPmu, datasets, stats
from tests.benchmarks.timing import best_times, ratio, report
from tests.data import FITS

MEANS = [(3, 27), (100, 250), (1e4, 1e5)]
PHIS = [-1.6, -1, 0, 1.8]
CELLS = list(itertools.product(MEANS, PHIS))
LOW = (0.15, 8)  # past the edge of CMPmu
LOW_CELLS = [(LOW, phi) for phi in PHIS]


def label(n, means, phi):
    return f"n={n}, means {means[0]:g}-{means[1]:g}, phi={phi}"


def simulate(n, means, phi):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=n)
    beta = np.array([np.log(means[0]), np.log(means[1] / means[0])])
    return x, stats.cmpmean.rvs(np.exp(beta[0] + beta[1] * x), phi, random_state=rng), beta


def fixed_grid(y, mu, phi, size):
    nu, j = pt.exp(phi), np.arange(size)
    log_lam = nu * pt.log(mu + (nu - 1) / (2 * nu))
    log_z = pt.logsumexp(log_lam[:, None] * j - nu * gammaln(j + 1), axis=1)
    pm.Potential("y", y * log_lam - nu * gammaln(y + 1) - log_z)


LIKELIHOODS = {
    "Poisson": lambda y, mu, phi: pm.Poisson("y", mu, observed=y),
    "NB": lambda y, mu, phi: pm.NegativeBinomial("y", mu=mu, alpha=pt.exp(phi + 4), observed=y),
    "CMPmu": lambda y, mu, phi: CMPmu("y", mu, phi, observed=y),
    "CMPmean": lambda y, mu, phi: CMPmean("y", mu, phi, observed=y),
    "grid": lambda y, mu, phi: fixed_grid(y, mu, phi, 200),  # the least that reaches 1e-10
}


def compiled(likelihood, x, y, beta, phi, dispersion="shared"):
    """The function that NUTS calls, at the true parameters."""
    rng = np.random.default_rng(1)
    start = {"shared": phi, "groups": phi + np.linspace(-0.2, 0.2, 5), "rows": [phi, 0.2]}
    point = [beta] if likelihood == "Poisson" else [beta, np.ravel(start[dispersion])]
    with pm.Model() as model:
        b = pm.Normal("beta", 0, 10, shape=len(beta))
        mu = pt.exp(b[0] + b[1] * x if x.ndim == 1 else pt.dot(x, b))
        if likelihood != "Poisson":
            phi = pm.Normal("phi", 0, 2, shape=np.shape(start[dispersion]))
        if dispersion == "groups":
            phi = phi[rng.integers(5, size=len(y))]
        elif dispersion == "rows":
            phi = phi[0] + phi[1] * rng.uniform(-1, 1, len(y))
        LIKELIHOODS[likelihood](y, mu, phi)
    wrapper = model.logp_dlogp_function(ravel_inputs=True)
    wrapper.set_extra_values({})
    function, vector = wrapper._pytensor_function, np.concatenate(point)
    assert function(vector)[0] > -30 * len(y)  # time real work, not the barrier
    return lambda: function(vector)


def small_data():
    cells = {}
    for n, means, phi in itertools.product([50, 125, 500, 2000], [LOW, MEANS[0]], PHIS):
        data = *simulate(n, means, phi), phi
        cells[label(n, means, phi)] = ratio(compiled("CMPmean", *data), compiled("Poisson", *data))
    report("Gradient, CMPmean, 50 to 2,000 rows / Poisson", cells, 2)


def regressions():
    for n, kind, peer, target in [
        (10_000, "shared", "Poisson", 1.3),
        (100_000, "shared", "Poisson", 1.3),
        (10_000, "groups", "Poisson", 1.8),
        (10_000, "rows", "NB", 1.5),
    ]:
        cells = {"CMPmu": {}, "CMPmean": {}}
        for means, phi in CELLS + LOW_CELLS:
            data, names = (*simulate(n, means, phi), phi), list(cells)[means == LOW :]
            theirs = compiled(peer, *data, "shared" if peer == "Poisson" else kind)
            *ours, theirs = best_times(*(compiled(name, *data, kind) for name in names), theirs)
            for name, seconds in zip(names, ours, strict=True):
                cells[name][label(n, means, phi)] = seconds / theirs
        for name, own in cells.items():
            report(f"Gradient, {name}, {n:,} rows, phi {kind} / {peer}", own, target)


def other_models():
    for family, means, phi in [("CMPmu", (3, 27), -1), ("CMPmean", (0.1, 10), -4)]:
        data = *simulate(10_000, means, phi), phi
        figure = ratio(compiled(family, *data), compiled("NB", *data))
        report(f"Gradient, {family} / NegativeBinomial", {label(10_000, means, phi): figure}, 1)
    cells = {}
    for phi in PHIS:
        data = *simulate(10_000, MEANS[0], phi), phi
        figure = ratio(compiled("grid", *data), compiled("CMPmu", *data))
        cells[label(10_000, MEANS[0], phi)] = figure
    report("Gradient, fixed grid of 200 / CMPmu", cells, at_least=100)


def case_studies():
    cells = {}
    for name in ("cotton", "soybean"):
        fit = next(f for f in FITS if f["file"] == f"{name}.txt" and f["family"] == "CMPmu")
        try:
            y, x = model_matrix(fit["formula"], datasets.load(name))
        except OSError as error:
            print(f"Skipped: {error}")
            return
        beta = np.array([fit["params"][column] for column in x.columns])
        data = x.to_numpy(float), y.to_numpy().ravel(), beta, fit["params"]["phi"]
        cells[name] = ratio(compiled("CMPmu", *data), compiled("Poisson", *data))
    report("Gradient, the paper's models / Poisson", cells, 1.6)


def peak_bytes(function):
    tracemalloc.start()  # it sees NumPy's arrays, and Numba's
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling():
    times, memory, growth, beside = {}, {}, {}, {}
    for family, means in itertools.product(["CMPmu", "CMPmean"], [MEANS[0], MEANS[2]]):
        where = f"{family}, means {means[0]:g}-{means[1]:g}"
        small, large = (compiled(family, *simulate(n, means, -1), -1) for n in (10**5, 10**6))
        memory[where] = peak_bytes(compiled(family, *simulate(10**6, means, -1), -1)) / 10**6
        growth[where] = peak_bytes(large) / peak_bytes(small)
        seconds = best_times(small, large, compiled("Poisson", *simulate(10**6, means, -1), -1))
        times[where], beside[where] = seconds[1] / seconds[0], seconds[1] / seconds[2]
    report("Gradient, 1,000,000 rows / Poisson", beside, 1.3)
    report("Gradient's time, 1,000,000 rows / 100,000", times)
    report("Gradient's memory, 1,000,000 rows / 100,000", growth)
    report("Gradient's peak memory, a row", memory, 200, unit="bytes")

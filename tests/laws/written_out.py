"""A regression's log posterior density, written out with SciPy and dense matrices.

It takes the design from the package: the columns, the levels, and the times, places or neighbours
of those. How they are read from a frame is the subject of other laws. All the rest follows the
manual.
"""

import numpy as np
from scipy import linalg, optimize, special, stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from pymc_cmp.regression import terms
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.data import CENSORED, TRUNCATED

# The counts

# Counts whose log-probability is this far below the greatest are left out of a sum.
NEGLIGIBLE = 50


def com_poisson(counts, log_lam, nu):
    return special.log_softmax(counts * log_lam - nu * special.gammaln(counts + 1))


def cmpmu(counts, mu, phi):
    nu = np.exp(phi)
    with np.errstate(invalid="ignore"):  # Past the edge it is NaN.
        return com_poisson(counts, nu * np.log(np.exp(mu) + (nu - 1) / (2 * nu)), nu)


def cmpmean(counts, mu, phi):
    nu = np.exp(phi)
    if counts[-1] < 2 * np.exp(mu):
        return np.zeros(len(counts))  # Flat, so that more counts are tried.

    def excess(log_lam):
        return np.exp(com_poisson(counts, log_lam, nu)) @ counts - np.exp(mu)

    bracket = min(mu, 0) - 2, nu * np.log(np.exp(mu) + 2) + 1
    return com_poisson(counts, optimize.brentq(excess, *bracket, xtol=1e-14), nu)


LOG_PMFS = {
    "CMPmu": cmpmu,
    "CMPmean": cmpmean,
    "CMP": lambda counts, mu, phi: com_poisson(counts, mu, np.exp(phi)),
    "Poisson": lambda counts, mu: stats.poisson.logpmf(counts, np.exp(mu)),
    "NegativeBinomial": lambda counts, mu, phi: stats.nbinom.logpmf(
        counts, np.exp(phi), special.expit(phi - mu)
    ),
    "NegativeBinomial1": lambda counts, mu, phi: stats.nbinom.logpmf(
        counts, np.exp(phi + mu), special.expit(phi)
    ),
}


def log_pmf(family, zeros, count, row):
    """That of one count, given its row's predictors and bounds. NaN if there is no distribution."""
    parameters = [row[name] for name in ("mu", "phi") if name in row]
    # Without zeros, what lies above an upper bound cancels; but CMPmean needs it to find lam.
    upper = np.inf if zeros or family == "CMPmean" else row.get(TRUNCATED[1], np.inf)
    for size in int(2 * count + 64) * 4 ** np.arange(9):
        counts = np.arange(min(size, upper + 1))
        log_p = LOG_PMFS[family](counts, *parameters)
        if np.isnan(log_p).any():
            return np.nan
        if size > upper:
            break
        if log_p[-1] < log_p[max(int(count), 1)] - NEGLIGIBLE and log_p[-1] < log_p[-2]:
            break
    else:
        # It is too wide to add up. If it is still rising, an upper bound leaves only extra zeros.
        has_only_zeros = zeros and row.get(TRUNCATED[1], np.inf) < size and log_p[-1] > log_p[-2]
        return 0.0 if has_only_zeros and count == 0 else np.nan

    if zeros == "hurdle":
        log_p = np.r_[-np.inf, special.log_softmax(log_p[1:])]
    if zeros:
        log_p = log_p + special.log_expit(row["psi"])
        log_p[0] = np.logaddexp(log_p[0], special.log_expit(-row["psi"]))

    def clipped(values, roles):
        return np.clip(values, row.get(roles[0], 0), row.get(roles[1], np.inf))

    is_possible = clipped(counts, TRUNCATED) == counts
    is_recorded_alike = clipped(counts, CENSORED) == count
    log_total = special.logsumexp(log_p[is_possible])
    return special.logsumexp(log_p[is_possible & is_recorded_alike]) - log_total


def log_likelihood(model, draw):
    design = model.__specification__().design
    columns = dict(design.table.bounds)
    for name, predictor in design.predictors.items():
        columns[name] = predictor.offset + predictor.matrix @ coefficients(design, name, draw)
    for key, term in design.random.items():
        row_effects = effects(design, key, draw)[term.codes]
        columns[term.predictor] = columns[term.predictor] + (term.matrix * row_effects).sum(axis=1)

    columns = {name: np.broadcast_to(x, design.response.shape) for name, x in columns.items()}
    total = 0.0
    for i, (count, weight) in enumerate(zip(design.response, design.weights, strict=True)):
        row = {name: column[i] for name, column in columns.items()}
        total += weight * log_pmf(model.family, design.zeros, count, row)
    return total


# The variables of a draw, found by their labels


def coefficients(design, name, draw):
    if not design.predictors[name].columns:
        return np.empty(0)
    return draw[names.variable(design, name)].sel(names.coords(design, name)).to_numpy().ravel()


def effects(design, key, draw):
    variable, labels = names.effects(design)[key]
    return draw[variable].sel(labels).to_numpy()


def hyperparameters(draw):
    """Each sd, correlation, rho, range and share, under its name in ``prior_summary``."""
    return {
        f"{variable}[{label}]": value
        for variable, dimension in names.COVARIANCES.items()
        if variable in draw
        for label, value in zip(draw[dimension].values, draw[variable].values, strict=True)
    }


# The effects. Each function gives the covariance of all of a term's, level by level.


def correlation_matrix(term, key, theta):
    matrix = np.eye(len(term.columns))
    for i, j in zip(*np.tril_indices(len(matrix), -1), strict=True):
        label = f"corr[{term.columns[j]},{term.columns[i]}|{key}]"
        matrix[i, j] = matrix[j, i] = theta.get(label, 0)
    return matrix


def grouping(term, key, theta):
    sds = np.array([theta[f"sd[{column}|{key}]"] for column in term.columns])
    within_level = np.outer(sds, sds) * correlation_matrix(term, key, theta)
    return np.kron(np.eye(len(term.levels)), within_level)


def smooth(term, key, theta):
    if term.shares.shape[1] == 1:
        return theta[f"sd[{key}]"] ** 2 * np.eye(len(term.shares))
    sds = np.array([theta[f"sd[{margin}|{key}]"] for margin in term.arguments])
    return np.diag(1 / (term.shares @ sds**-2))


def series(term, key, theta, correlation):
    gaps = np.abs(np.subtract.outer(term.steps, term.steps))
    return theta[f"sd[{key}]"] ** 2 * correlation(gaps) * np.equal.outer(term.series, term.series)


def ar1(term, key, theta):
    return series(term, key, theta, lambda gaps: theta[f"rho[{key}]"] ** gaps)


def ou(term, key, theta):
    return series(term, key, theta, lambda gaps: np.exp(-gaps / theta[f"range[{key}]"]))


def matern(term, key, theta):
    """A millionth of the variance is independent."""
    nu = term.smoothness
    x = (np.sqrt(2 * nu) * cdist(term.points, term.points) / theta[f"range[{key}]"]).clip(1e-30)
    correlations = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    return theta[f"sd[{key}]"] ** 2 * ((1 - 1e-6) * correlations + 1e-6 * np.eye(len(x)))


def bym2(term, key, theta):
    """The mean of the spatial effects in a connected part of the map has an sd of 1e-4."""
    weights = -term.laplacian.toarray()
    np.fill_diagonal(weights, 0)
    laplacian = np.diag(weights.sum(axis=1)) - weights
    spatial = np.eye(len(weights))
    parts = connected_components(weights > 0)[1]
    for part in np.flatnonzero(np.bincount(parts) > 1):
        cells = np.ix_(parts == part, parts == part)
        intrinsic = np.linalg.pinv(laplacian[cells], 1e-10)
        spatial[cells] = intrinsic / stats.gmean(intrinsic.diagonal()) + 1e-4**2
    share = theta[f"share[{key}]"]
    independent = np.kron(np.eye(len(weights)), np.diag([1 - share, 0]))
    return theta[f"sd[{key}]"] ** 2 * (independent + np.kron(spatial, np.diag([0, share])))


def known(term, key, theta):
    return theta[f"sd[{key}]"] ** 2 * term.root @ term.root.T


COVARIANCES = {
    terms.Grouping: grouping,
    terms.Smooth: smooth,
    terms.Autoregression: ar1,
    terms.OrnsteinUhlenbeck: ou,
    terms.Matern: matern,
    terms.BYM2: bym2,
    terms.Known: known,
}


def log_density_of_effects(model, draw):
    design = model.__specification__().design
    total = 0.0
    for key, term in design.random.items():
        assert type(term) in COVARIANCES, f"Write out the covariance of {type(term).__name__}."
        matrix = COVARIANCES[type(term)](term, key, hyperparameters(draw))
        covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
        total += stats.multivariate_normal.logpdf(
            effects(design, key, draw).ravel(), cov=covariance
        )
    return total


# The priors


class Flat:
    def logpdf(self, value):
        return 0.0


# What ``prior_summary`` may state, with PyMC's names for the parameters.
DISTRIBUTIONS = {
    "Normal": lambda mu, sigma: stats.norm(mu, sigma),
    "HalfNormal": lambda sigma, loc=0: stats.halfnorm(loc, sigma),
    "TruncatedNormal": lambda mu, sigma, lower, upper: stats.truncnorm(
        (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
    ),
    "LogNormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "StudentT": lambda nu, mu, sigma: stats.t(nu, mu, sigma),
    "Cauchy": lambda alpha, beta: stats.cauchy(alpha, beta),
    "HalfCauchy": lambda beta: stats.halfcauchy(0, beta),
    "Laplace": lambda mu, b: stats.laplace(mu, b),
    "Exponential": lambda mu: stats.expon(0, mu),
    "Gamma": lambda alpha, scale: stats.gamma(alpha, 0, scale),
    "Uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "Beta": lambda alpha, beta: stats.beta(alpha, beta),
    "Flat": Flat,
    "HalfFlat": Flat,
    "LKJ": lambda eta: eta,
}
# A default prior is stated to three digits, so to this share of each number.
ROUNDING = 5e-3


def stated(statement, nu):
    """Read a line of ``prior_summary``. A distribution that is not listed above is a NameError."""
    return eval(statement, {**DISTRIBUTIONS, "nu": nu, "inf": np.inf})


def default_level_and_scale(model, design, name):
    """The mean and sd for the average of a predictor, less its offset: the manual's table."""
    weights, offset = design.weights, design.predictors[name].offset
    if name == "mu":
        counted = weights * (design.response > 0) if design.zeros else weights
        return np.log((counted @ design.response) / (counted @ np.exp(offset))), 2.5
    level, scale = 0, 2.5 if name == "psi" else 2
    if name == "phi" and model.family.startswith("NegativeBinomial"):
        scale = 3
    if name == "phi" and model.family == "NegativeBinomial":
        level = np.log(np.average(design.response, weights=weights)) / 2
    return level - np.average(offset, weights=weights), scale


def log_default_prior(model, name, draw, summary, nu):
    """That of a predictor's coefficients. It also checks that the summary states their margins.

    Each column has the earlier ones regressed out of it: X = residuals @ mixing. The coefficients
    of the residuals, mixing @ beta, are independent normals.
    """
    design = model.__specification__().design
    predictor, shares = design.predictors[name], design.weights / design.weights.sum()
    triangle = np.linalg.qr(predictor.matrix * np.sqrt(shares)[:, None], mode="r")
    mixing = triangle / triangle.diagonal()[:, None]
    residuals = linalg.solve_triangular(mixing, predictor.matrix.T, trans="T").T
    sds = np.abs(triangle.diagonal())
    spreads = np.maximum(2 * sds, np.abs(residuals).max(axis=0) / 2)
    is_intercept = np.equal(predictor.columns, "Intercept")
    spreads[is_intercept] = sds[is_intercept]
    constant = shares @ residuals / sds**2  # The coefficients that come nearest to a column of 1.

    level, scale = default_level_and_scale(model, design, name)
    if name == "mu":  # Under CMP the prior is that of log(lam) / nu, and log(lam) has the offset.
        offset = shares @ predictor.offset
        level, scale = nu * (level + offset) - offset, nu * scale
    means, sigmas = level * constant, scale / spreads

    rows = summary.loc[design.layout.names[design.layout.slices[name]]]
    is_default = (rows["source"] == "default").to_numpy()
    if is_default.all():
        unmixing = np.linalg.inv(mixing)
        margins = [stated(statement, nu) for statement in rows["prior"]]
        margin_sds = np.linalg.norm(unmixing * sigmas, axis=1)
        np.testing.assert_allclose([x.std() for x in margins], margin_sds, ROUNDING)
        gaps = np.abs([x.mean() for x in margins] - unmixing @ means)
        assert (gaps <= ROUNDING * (np.abs(unmixing @ means) + 5 * margin_sds)).all(), rows
    mixed = mixing @ coefficients(design, name, draw)
    return stats.norm.logpdf(mixed, means, sigmas)[is_default].sum()


def log_lkj(matrix, eta):
    """The constant is equation 16 of Lewandowski, Kurowicka and Joe (2009)."""
    k = np.arange(1, len(matrix))
    shapes = eta + (k - 1) / 2
    log_constant = k @ ((2 * eta - 2 + k) * np.log(2) + special.betaln(shapes, shapes))
    return (eta - 1) * np.linalg.slogdet(matrix)[1] - log_constant


def log_prior(model, draw, summary):
    """Return it, and how far it may be off because the summary rounds its numbers.

    It leaves out the priors that are functions, which make PyMC variables of the user's own.
    """
    design = model.__specification__().design
    nu = 1.0
    if model.family == "CMP":
        phi = design.predictors["phi"]
        each_row = phi.offset + phi.matrix @ coefficients(design, "phi", draw)
        nu = np.exp(np.average(each_row, weights=design.weights))

    total, rounding = 0.0, 0.0
    values = hyperparameters(draw)
    for name, span in design.layout.slices.items():
        values |= zip(design.layout.names[span], coefficients(design, name, draw), strict=True)
        if design.predictors[name].columns:
            total += log_default_prior(model, name, draw, summary, nu)
    assert set(values) == set(summary.index)

    functions = {str(x) for block in model._with_priors().blocks.values() for x in block.functions}
    for label, (statement, source) in summary.iterrows():
        is_counted = source == "default" and label in design.layout.names
        if is_counted or label.startswith("corr[") or statement in functions:
            continue
        prior = stated(statement, nu)
        total += prior.logpdf(values[label])
        if source == "default" and label.startswith("sd["):
            rounding += ROUNDING * (1 + values[label] ** 2 / prior.moment(2))

    for key, term in design.groups.items():
        matrix = correlation_matrix(term, key, values)
        for block in set(term.blocks):
            members = np.flatnonzero(np.equal(term.blocks, block))
            if len(members) > 1:
                label = f"corr[{term.columns[members[0]]},{term.columns[members[1]]}|{key}]"
                eta = stated(summary.loc[label, "prior"], nu)
                total += log_lkj(matrix[np.ix_(members, members)], eta)
    return total, rounding

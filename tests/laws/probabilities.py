"""The law of probabilities: they sum to 1, and tails, moments and draws agree with them.

It holds for every family and wrapper, on each of the package's three faces, at any parameters that
a search or a sampler can reach. Outside the domain of docs/numerics.md an answer may instead be
-inf, NaN or an error. `check` draws one case from a seed, and tries every law on every face.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from pymc_cmp.regression.families import FAMILIES
from tests.laws.faces import FACES, RegressionFace

ZEROS = (None, "zero_inflation", "hurdle")
SIDES = ("neither", "lower", "upper", "both")
# The families that the generator knows, each with whether it is a COM-Poisson with a free nu.
HAS_NU = {
    "CMPmu": True,
    "CMPmean": True,
    "CMP": True,
    "Poisson": False,
    "NegativeBinomial": False,
    "NegativeBinomial1": False,
}
# Counts are listed one by one within this distance of 0, of each bound, and of the mean.
REACH = 1500
LAST_ANCHOR = 1e12
DRAWS = 400


@dataclass(frozen=True)
class Case:
    """One distribution. mu, phi and psi are the regression's predictors, on their link scales."""

    family: str
    mu: float
    phi: float
    zeros: str | None = None
    psi: float = 0.0
    truncated: tuple = (None, None)
    censored: tuple = (None, None)

    @property
    def nu(self):
        return np.exp(self.phi) if HAS_NU[self.family] else 1.0

    @property
    def log_mean(self):
        """Roughly the log of the mean without zeros or bounds."""
        return self.mu / self.nu if self.family == "CMP" and self.mu > 0 else self.mu

    @property
    def centre(self):
        """The count nearest to that mean which the truncation allows."""
        lower, upper = self.truncated
        mean = np.exp(min(self.log_mean, 700))
        return np.floor(np.clip(mean, lower or 0, np.inf if upper is None else upper))

    @property
    def is_in_domain(self):
        """Whether every answer is owed. Under an upper bound no mean is too large."""
        if self.family == "CMPmu" and self.mu < np.log(max(0.501 * np.expm1(-self.phi), 1e-300)):
            return False
        least_phi, most_phi = (-10, 6) if HAS_NU[self.family] else (-30, 40)
        is_held = self.truncated[1] is not None
        is_mean_inside = np.log(1e-8) <= self.mu and (is_held or self.log_mean <= np.log(1e9))
        return is_mean_inside and least_phi <= self.phi <= most_phi

    def tolerance(self, y, value=0.0):
        """The error that docs/numerics.md allows in a log-probability at the count y."""
        cancelling = self.nu * gammaln(np.maximum(y, self.centre) + 2)
        size = np.abs(np.where(np.isfinite(value), value, 0))
        return 1e-10 * np.maximum(1, size) + 1e-14 * cancelling

    def slope_tolerance(self, y):
        """That of a derivative. CMP's by log lam is a difference of means as large as 1 / nu."""
        return 1e3 * self.tolerance(y) + (1e-14 / self.nu if self.family == "CMP" else 0)


# The generator


def draw_case(rng, family=None, wrappers=None):
    """Draw a distribution. ``wrappers`` fixes its zeros, its truncated and its censored sides."""
    family = family or str(rng.choice(list(FAMILIES)))
    zeros, truncated_sides, censored_sides = wrappers or (
        ZEROS[rng.choice(3, p=[0.5, 0.25, 0.25])],
        rng.choice(SIDES),
        rng.choice(SIDES, p=[0.55, 0.15, 0.15, 0.15]),
    )
    log_mean = _from_one_of(rng, (-2, 5), (-2, 5), (-18, 21), (21, 120), (120, 2000), (-800, -18))
    if HAS_NU[family]:
        phi = _from_one_of(rng, (-2, 2), (-2, 2), (-10, 6), (-10, 6), (-40, 24))
    else:
        phi = _from_one_of(rng, (-3, 5), (-3, 5), (-30, 40), (-30, 40), (-200, 200))
    mu = log_mean * np.exp(phi) if family == "CMP" and log_mean > 0 else log_mean
    psi = _from_one_of(rng, (-3, 3), (-3, 3), (-40, 60))

    truncated = _draw_bounds(rng, truncated_sides, 0, np.inf)
    least, most = truncated[0] or 0, np.inf if truncated[1] is None else truncated[1]
    censored = _draw_bounds(rng, censored_sides, least, most)
    return Case(family, float(mu), phi, zeros, psi, truncated, censored)


def _from_one_of(rng, *ranges):
    return round(rng.uniform(*ranges[rng.integers(len(ranges))]), 3)


def _draw_bounds(rng, sides, least, most):
    """Draw a lower and an upper bound from least to most: mostly small, and some up to 1e9."""

    def distance():
        return int(np.exp(_from_one_of(rng, (0, 1), (0, 3), (0, 3), (3, 8), (8, 20))))

    lower = int(min(least + distance(), most)) if sides in ("lower", "both") else None
    upper = int(min((lower or least) + distance(), most)) if sides in ("upper", "both") else None
    return lower, upper


class Table:
    """A face's probabilities of the counts near 0, the bounds and the mean.

    Between those runs of counts lie gaps, whose probabilities are known only from the tails.
    """

    def __init__(self, case, face):
        bounds = [bound for bound in case.truncated + case.censored if bound is not None]
        anchors = np.array([0, min(case.centre, LAST_ANCHOR), *bounds], float)
        counts = np.unique(np.add.outer(anchors, np.arange(-REACH, REACH + 1)))
        self.counts = counts[counts >= 0]
        self.log_p = face.log_pmf(self.counts)
        self.p = np.exp(self.log_p)
        self.error = np.nansum(self.p * case.tolerance(self.counts, self.log_p)) + 1e-10

        breaks = np.flatnonzero(np.diff(self.counts) > 1)
        run_ends = np.append(self.counts[breaks], self.counts[-1])
        beyond_ends = np.exp(face.log_sf(run_ends))
        from_next_starts = np.exp(face.log_sf(self.counts[breaks + 1] - 1))
        self.gaps = beyond_ends - np.append(from_next_starts, 0)
        self.error += np.nansum(beyond_ends * case.tolerance(run_ends))

        # Even a gap's fourth moment is negligible if the terms beside it are this small.
        beside_gaps = np.concatenate([self.log_p[breaks], self.log_p[breaks + 1], self.log_p[-1:]])
        negligible = np.sort(self.log_p)[-2] - 150
        is_mean_listed = case.centre <= LAST_ANCHOR or face.log_sf(run_ends[-1:])[0] < -1e4
        self.is_complete = (
            abs(self.p.sum() - 1) < 1e-6 and (beside_gaps <= negligible).all() and is_mean_listed
        )

        # The counts at which to try the laws that are costly: the likeliest, and those at the ends.
        likeliest = self.counts[np.argsort(-np.nan_to_num(self.p))[:3]]
        probes = np.unique(np.add.outer(np.concatenate([anchors, likeliest]), [-1, 0, 1]))
        self.probes = probes[probes >= 0]


def assert_close(case, what, actual, expected, tolerance):
    """Assert that two answers agree. Outside the domain, either may be missing instead."""
    actual, expected, tolerance = np.broadcast_arrays(actual, expected, tolerance)
    agrees = (actual == expected) | (np.abs(actual - expected) <= tolerance)
    if not case.is_in_domain:
        agrees |= ~np.isfinite(actual) | ~np.isfinite(expected)
    wrong = np.flatnonzero(~agrees)[:3]
    assert agrees.all(), f"{what}: {actual.flat[wrong]}, but should be {expected.flat[wrong]}"


# The laws


def probabilities_sum_to_one(case, face, table):
    total = np.nansum(table.p) + np.nansum(table.gaps)
    assert total <= 1 + 2 * table.error, f"The probabilities sum to {total}"
    if case.is_in_domain:
        assert_close(case, "The sum", table.p.sum() + table.gaps.sum(), 1, 2 * table.error)


def no_count_lies_outside_the_bounds(case, face, table):
    for lower, upper in (case.truncated, case.censored):
        outside = (table.counts < (lower or 0)) | (table.counts > (upper or np.inf))
        assert not (table.p[outside] > 0).any(), "A count outside the bounds has a probability"


def each_tail_grows_by_a_probability(case, face, table):
    """In logs, so that it holds however far out a tail is."""
    y = table.probes
    log_p = face.log_pmf(y)
    steps = [("log cdf", face.log_cdf(y), face.log_cdf(y - 1))]
    if face.has_far_upper_tail:
        steps.append(("log sf", face.log_sf(y - 1), face.log_sf(y)))
    for name, with_y, without_y in steps:
        expected = np.logaddexp(without_y, log_p)
        if not case.is_in_domain:  # A part that is missing leaves the sum unknown.
            expected[np.minimum(without_y, log_p) == -np.inf] = np.nan
        assert_close(case, name, with_y, expected, 2 * case.tolerance(y, expected))


def the_two_tails_make_one(case, face, table):
    y = table.probes
    log_cdf, log_sf = face.log_cdf(y), face.log_sf(y)
    total = np.logaddexp(log_cdf, log_sf)
    if not case.is_in_domain:
        total[np.minimum(log_cdf, log_sf) == -np.inf] = np.nan
    assert_close(case, "log(cdf + sf)", total, 0, 2 * case.tolerance(y))


def moments_are_sums_over_the_probabilities(case, face, table):
    if not (table.is_complete and face.moments):
        return
    p = table.p / table.p.sum()
    mode = table.counts[p.argmax()]
    shift = p @ (table.counts - mode)
    deviations = table.counts - mode - shift
    second, third, fourth = (p @ deviations**k for k in (2, 3, 4))
    expected = [mode + shift, second, third, fourth - 3 * second**2]
    # A probability below 1e-15 can be left out of a sum, and is worth this much of each moment.
    sizes = [mode + shift, *(p @ np.abs(deviations) ** k + 1e-6 for k in (2, 3, 4))]
    precision = np.array([1e-9, 1e-9, 1e-7, 1e-7]) + 10 * table.error
    assert_close(case, "The cumulants", face.moments(), expected, precision * sizes + 1e-300)


def quantiles_invert_the_tails(case, face, table):
    if not face.quantile:
        return
    for level in (0.03, 0.6):
        y = np.array([face.quantile(level)])
        if np.isnan(y[0]):  # Float64 holds no such count, or it is outside the domain.
            is_too_large = face.log_cdf(np.array([2.0**52]))[0] < np.log(level)
            assert is_too_large or not case.is_in_domain, f"The quantile {level} is NaN"
            continue
        slack = case.tolerance(y)
        assert not face.log_cdf(y) < np.log(level) - slack, f"The quantile {level} is above {y}"
        assert not face.log_cdf(y - 1) > np.log(level) + slack, f"The quantile {level} is below {y}"


def draws_follow_the_cdf(case, face, table):
    """By the inequality of Dvoretzky, Kiefer and Wolfowitz, at a false alarm in 1e9."""
    if not face.draws:
        return
    try:
        draws = np.sort(face.draws(DRAWS))
    except ValueError:
        is_too_large = face.log_sf(np.array([1e14]))[0] > -50
        if case.is_in_domain and not is_too_large:
            raise
        return
    y = np.unique(np.concatenate([draws[::20], draws[::20] - 1])).astype(float)
    y = y[y < 2**52]  # Float64 holds few counts beyond.
    log_cdf = face.log_cdf(y)
    # Where the count part has no answer, the extra zeros keep their own probability and no more.
    answered = np.nansum(table.p) + (np.nansum(table.gaps) if face.has_far_upper_tail else 0)
    if not case.is_in_domain and not answered > 1 - 1e-6:
        return
    observed = np.searchsorted(draws, y, side="right") / DRAWS
    allowed = np.sqrt(np.log(2e9) / (2 * DRAWS))
    expected = np.exp(log_cdf) if case.is_in_domain else np.exp(log_cdf) + 0 * log_cdf
    assert_close(case, "The share of draws up to a count", observed, expected, allowed)
    if case.is_in_domain:
        assert (face.log_pmf(draws.astype(float)) > -np.inf).all(), "An impossible count was drawn"


def scores_average_zero(case, face, table):
    """Bartlett's identities, which are the derivatives of "the probabilities sum to 1"."""
    if not (table.is_complete and face.derivatives):
        return
    is_likely = table.p > 0
    y, p = table.counts[is_likely], table.p[is_likely]
    first, second = face.derivatives("log_pmf", y)
    slack = case.slope_tolerance(y)
    for name, score in first.items():
        assert_close(
            case, f"The mean score of {name}", p @ score, 0, p @ (slack * (1 + abs(score)))
        )
    for (one, other), curvature in second.items():
        product = first[one] * first[other]
        size = (1 + abs(first[one])) * (1 + abs(first[other])) + abs(curvature)
        what = f"The information of {one} and {other}"
        assert_close(case, what, -p @ curvature, p @ product, 10 * p @ (slack * size))


def the_mean_moves_with_the_scores(case, face, table):
    if not (table.is_complete and face.mean_slopes):
        return
    is_likely = table.p > 0
    y, p = table.counts[is_likely], table.p[is_likely]
    deviations = y - y[p.argmax()]
    slopes = face.mean_slopes()
    for name, score in face.derivatives("log_pmf", y)[0].items():
        allowed = p @ (case.slope_tolerance(y) * (1 + abs(deviations)) * (1 + abs(score)))
        expected = p @ (deviations * score)
        assert_close(case, f"The mean's slope by {name}", slopes.get(name, 0), expected, allowed)


def derivatives_match_differences(case, face, table):
    """Of the log-pmf and of the log CDF, allowing for the differences' own errors."""
    # A step in mu moves neither log lam nor the log of the mean by more than 1e-4.
    step = 1e-4 * min(1, case.nu if case.family == "CMP" else 1 / case.nu)
    if not face.derivatives or step < 1e-12:
        return
    for function in ("log_pmf", "log_cdf"):
        y = table.probes[np.isfinite(getattr(face, function)(table.probes))]
        if not len(y):
            continue
        value = getattr(face, function)(y)
        first, second = face.derivatives(function, y)
        for name in first:
            ends = [replace(case, **{name: getattr(case, name) + k * step}) for k in (-1, 1)]
            faces = [type(face)(end) for end in ends]
            values = [getattr(end, function)(y) for end in faces]
            firsts, seconds = zip(*(end.derivatives(function, y) for end in faces), strict=True)
            # A chord says nothing if a step carries a narrow peak across the count.
            is_jump = np.abs(np.subtract(values, value)).max(axis=0) > 0.01 * (1 + np.abs(value))
            unknown = np.where(is_jump, np.inf, 0)

            noise = case.tolerance(y, value) + unknown
            slopes = [end[name] for end in firsts]
            _assert_slope(case, f"{function} by {name}", first[name], slopes, values, step, noise)
            for pair in (pair for pair in second if pair[0] == name):
                noise = 10 * case.tolerance(y, first[pair[1]]) * (1 + case.nu) + unknown
                slopes = [end[pair[1]] for end in firsts]
                curvatures = [end[pair] for end in seconds]
                what = f"{function} by {pair}"
                _assert_slope(case, what, second[pair], curvatures, slopes, step, noise)


def _assert_slope(case, what, slope, end_slopes, end_values, step, noise):
    """The mean value theorem: a chord's slope is among the slopes along the way."""
    chord = (end_values[1] - end_values[0]) / (2 * step)
    bend = abs(end_slopes[0] - slope) + abs(end_slopes[1] - slope)
    assert_close(case, what, slope, chord, bend + noise / step + 1e-6 * abs(chord))


def the_faces_agree(case, face, table):
    if not face.shares_parameters:
        return
    y = table.probes
    expected = RegressionFace(case).log_pmf(y)
    assert_close(case, "log p", face.log_pmf(y), expected, 2 * case.tolerance(y, expected))


LAWS = [
    probabilities_sum_to_one,
    no_count_lies_outside_the_bounds,
    each_tail_grows_by_a_probability,
    the_two_tails_make_one,
    moments_are_sums_over_the_probabilities,
    quantiles_invert_the_tails,
    draws_follow_the_cdf,
    scores_average_zero,
    the_mean_moves_with_the_scores,
    derivatives_match_differences,
    the_faces_agree,
]


def nothing_has_a_probability_past_the_edge(case, face, table):
    assert not (table.p > 0).any(), f"The probabilities sum to {np.nansum(table.p)}"


def _laws_for(case, table):
    if case.family == "CMPmu" and np.exp(case.mu) < np.expm1(-case.phi) / 2:
        return [nothing_has_a_probability_past_the_edge]
    is_answered = case.is_in_domain or np.nansum(table.p) + table.gaps.sum() > 0
    return LAWS if is_answered else [probabilities_sum_to_one]


def check_case(case, faces=tuple(FACES)):
    """Try the laws on those of the named faces that have this distribution."""
    for name in faces:
        if not FACES[name].has(case):
            continue
        law = Table
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Some parameters are past the edge")
                face = FACES[name](case)
                table = Table(case, face)
                for law in _laws_for(case, table):
                    law(case, face, table)
        except Exception as error:
            raise AssertionError(
                f"{law.__name__} fails on the {name} face. {type(error).__name__}: {error}\n\n"
                "from tests.laws.probabilities import Case, check_case\n"
                f"check_case({case!r}, [{name!r}])"
            ) from error


def check(seed: int) -> None:
    """Draw one case from the seed, and raise an AssertionError that reproduces any failure."""
    check_case(draw_case(np.random.default_rng(seed)))

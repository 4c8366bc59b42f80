"""The kernel against brute force."""

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation
from tests.oracle import Oracle, assert_within, precise_log_mass

FORMS = [Parametrisation.CMPmu, Parametrisation.CMPmean, Parametrisation.CMP]


def by_series(form, *columns):
    """The log-pmf and its derivatives, from calls with too few rows for panels."""
    columns = np.array(np.broadcast_arrays(*columns))
    parts = np.array_split(columns, columns.shape[1] // 10, axis=1)
    return np.hstack([kernel.log_pmf(form, *part, order=2) for part in parts])


def check(name, loc, phi):
    oracle, family, eta = Oracle(name, loc, phi, depth=90), Parametrisation[name], np.log(loc)
    y = oracle.counts(7)
    context = y, oracle.mean, phi
    assert_within(kernel.log_pmf(family, y, eta, phi)[0], oracle.logp(y), *context)
    for lower, upper in [(0 * y, y), (y + 1, y + np.inf), (y, y + y // 3)]:
        expected = [oracle.log_mass(*bounds) for bounds in zip(lower, upper, strict=True)]
        assert_within(kernel.log_mass(family, lower, upper, eta, phi)[0], expected, *context)
    summary = kernel.describe(family, eta, phi)
    np.testing.assert_allclose(summary[:2], np.float64([oracle.mean, oracle.var]), rtol=1e-9)
    assert summary.entropy == pytest.approx(float(-(oracle.p * oracle.log_p).sum()), abs=1e-9)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.sampled_from([form.name for form in FORMS]), st.floats(-8, 5), st.floats(-10, 6))
def test_anywhere_in_the_domain(name, log10_size, phi):
    size, nu = 10**log10_size, np.exp(phi)
    assume(min(size / nu, size**2) < 1e6)
    if name == "CMPmu":
        assume(phi > -7 and size > 1e-3)
        check(name, size + max(0, (1 - nu) / (2 * nu)), phi)
    elif name == "CMP":
        assume(abs(nu * np.log(size)) < 600 and phi > -7)
        check(name, size**nu, phi)
    else:
        check(name, size, phi)


# The peak and nu at which the method changes.
SWITCHES = {
    "expansion, small nu": (225, 0.2),
    "expansion, small peak": (16, 4),
    "expansion, narrow": (200, 100),
    "smooth rule, nu": (30, 0.6),
    "smooth rule, lam": (np.exp(-2), 0.5),
    "end of the table": (1440, 0.02),
}


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize("factor", [0.97, 1 - 1e-9, 1 + 1e-9, 1.03])
def test_both_sides_of_each_switch(switch, factor):
    a, nu = SWITCHES[switch]
    a, nu = (a, nu * factor) if switch.endswith("rule, nu") else (a * factor, nu)
    check("CMP", a**nu, np.log(nu))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loc", "phi"),
    [
        ("CMPmean", 1e-8, -10),
        ("CMPmean", 1e-8, 6),
        ("CMPmean", 5000, -10),
        ("CMPmean", 3, 6),
        ("CMPmean", 3.5, 6),
        ("CMPmean", 700.2, 6),
        ("CMPmu", 1e-8, 0),
        ("CMPmu", 2e4, -10),
        ("CMPmu", 1e9, 6),
    ],
)
def test_corners_of_the_domain(name, loc, phi):
    check(name, loc, phi)


@pytest.mark.parametrize("name", [form.name for form in FORMS])
@pytest.mark.parametrize(("loc", "phi"), [(2.5, -0.6), (0.3, 0.0), (17.0, 1.2)])
@pytest.mark.parametrize("bounds", [(3, 3), (2, 16)])
def test_first_and_second_derivatives(name, loc, phi, bounds):
    eta = np.log(loc)
    with mpmath.workdps(25):
        expected = [
            float(mpmath.diff(lambda *x: precise_log_mass(name, *bounds, *x, 90), (eta, phi), n))
            for n in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
        ]
    actual = kernel.log_mass(Parametrisation[name], *bounds, eta, phi, order=2)
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-10)
    if bounds == (3, 3):
        actual = kernel.log_pmf(Parametrisation[name], 3, eta, phi, order=2)
        np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "loc", "phi", "lower", "upper"),
    [
        ("CMPmean", 1e-8, -1, 1, np.inf),
        ("CMPmean", 2.5, -4, 0.5, 7.5),
        ("CMPmean", 3, 0.5, 40, np.inf),
        ("CMPmean", 200, -1, -np.inf, 5),
        ("CMPmean", 200, -1, 1, np.inf),
        ("CMPmu", 200, 1, 190, 203),
        ("CMPmu", 5e4, -1, 50_100, np.inf),
        ("CMP", 3, 0.3, 4, 4),
    ],
)
def test_a_confined_count_is_described(name, loc, phi, lower, upper):
    def confined(step_eta=0, step_phi=0):
        oracle = Oracle(name, loc * np.exp(np.longdouble(step_eta)), phi + step_phi, depth=400)
        inside = (oracle.y >= lower) & (oracle.y <= upper)
        log_p = oracle.log_p[inside] - np.logaddexp.reduce(oracle.log_p[inside])
        return oracle.y[inside], np.exp(log_p), log_p

    def slope(*step):
        (y1, p1, _), (y0, p0, _) = confined(*step), confined(*np.negative(step))
        return (p1 @ (y1 - y[0]) - p0 @ (y0 - y[0])) / (2 * sum(step))

    y, p, log_p = confined()
    m2, m3, m4 = (p @ (y - p @ y) ** k for k in (2, 3, 4))
    found = kernel.describe(Parametrisation[name], np.log(loc), phi, lower, upper)
    actual = found.mean, found.variance, found.third, found.fourth, found.entropy
    expected = np.float64([p @ y, m2, m3, m4 - 3 * m2**2, -p @ log_p])
    np.testing.assert_allclose(actual, expected, rtol=1e-9)
    expected = np.float64([slope(1e-6, 0), slope(0, 1e-6)])
    slopes = found.mean_by_eta, found.mean_by_phi
    np.testing.assert_allclose(slopes, expected, rtol=1e-6, atol=1e-12 * m2)  # differences round


def test_an_empty_range_has_no_description():
    lower, upper = [3.2, 5, np.inf, np.nan, 0, 0], [3.8, 4, np.inf, 4, np.nan, -1]
    assert np.isnan(kernel.describe(Parametrisation.CMPmean, 1, 0, lower, upper)).all()


@pytest.mark.parametrize("family", FORMS)
@pytest.mark.parametrize(("phi", "spread"), [(-1.0, 0.5), (0.7, 1.0), (-6.0, 4.0), (4.0, 0.1)])
@pytest.mark.parametrize("start", [-3.0, 0.9, 4.0, 7.0, 16.0])
def test_a_row_does_not_depend_on_its_neighbours(family, phi, spread, start):
    rng = np.random.default_rng(0)
    eta = (start + 3 * rng.random(4000)) * (np.exp(phi) if family == Parametrisation.CMP else 1)
    for phis in (np.full(1, phi), phi + spread * rng.integers(3, size=eta.size) / 10):
        rows = np.broadcast_to(phis, eta.shape)[:40]
        mean = np.nan_to_num(kernel.describe(family, eta[:40], rows).mean)
        y = np.resize(rng.poisson(mean * rng.choice([0.5, 1, 3], 40)), eta.size)
        together = kernel.log_pmf(family, y, eta, phis, order=2)[:, :40]
        alone = by_series(family, y[:40], eta[:40], rows)
        assert_within(together[0], alone[0], y[:40], mean, rows)
        assert_within(together[1:], alone[1:], y[:40], mean, rows, gradient=True)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("phi", "spread"), [(-1.0, 0.0), (0.7, 1e-3), (-6.0, 0.0), (4.0, 0.0)])
@pytest.mark.parametrize("start", [-18.0, -2.5, 0.0, 4.0, 9.0, 16.0])
def test_a_range_does_not_depend_on_its_neighbours(form, phi, spread, start):
    rng, n, few = np.random.default_rng(0), 1500, 45
    eta = (start + 3 * rng.random(n)) * (np.exp(phi) if form == Parametrisation.CMP else 1)
    phis = phi + spread * rng.random(n)
    found = kernel.describe(form, eta[:few], phis[:few])
    mean, sd = np.nan_to_num([found.mean, np.sqrt(found.variance)])
    y = np.abs(np.round(mean + (sd + 0.3) * rng.choice([-30, -3, -0.4, 0, 0.4, 3, 30], few)))
    for lower, upper in [(1, np.inf), (0, y), (y + 1, np.inf), (y, y + 2), (1, y), (0, np.inf)]:
        # The other rows are there to be fitted, and need sum nothing.
        bounds = np.zeros(n), np.full(n, np.inf)
        bounds[0][:few], bounds[1][:few] = lower, upper
        alone = kernel.log_mass(form, lower, upper, eta[:few], phis[:few], order=2)
        possible = alone[0] > -np.inf
        context = y[possible], mean[possible], phi
        for order in (1, 2):
            together = kernel.log_mass(form, *bounds, eta, phis, order)[:, :few]
            np.testing.assert_array_equal(together[0] > -np.inf, possible)
            actual, expected = together[:, possible], alone[: 3 * order, possible]
            assert_within(actual[0], expected[0], *context)
            assert_within(actual[1:], expected[1:], *context, gradient=True)
            np.testing.assert_allclose(actual[0], expected[0], rtol=1e-6, atol=1e-300)  # near 0 too


@pytest.mark.parametrize("order", [0, 1])
def test_many_ranges_match_the_poisson(order):
    mu = np.geomspace(1e-8, 300, 5000)
    y, form = np.random.default_rng(0).poisson(mu + 0.3), Parametrisation.CMPmean
    for bounds, expected in [
        ((1, np.inf), np.log(-np.expm1(-mu))),
        ((0, y), stats.poisson.logcdf(y, mu)),
        ((y + 1, np.inf), stats.poisson.logsf(y, mu)),
    ]:
        assert_within(kernel.log_mass(form, *bounds, np.log(mu), 0, order)[0], expected, y, mu, 0)


def test_quantiles_invert_the_tails_of_order_zero():
    eta, form = np.linspace(1, 2, 500), Parametrisation.CMPmean
    cdf = np.exp(kernel.log_mass(form, 0, 4, eta, -0.5, order=0)[0])
    assert (kernel.quantile(form, cdf, eta, -0.5) == 4).all()


@pytest.mark.parametrize(
    ("name", "eta"), [("CMPmean", -np.inf), ("CMPmean", -750), ("CMP", -np.inf)]
)
@pytest.mark.parametrize("phi", [-np.inf, 0.0, 6.0])
def test_a_mean_of_zero_is_a_certain_zero(name, eta, phi):
    form, expected = Parametrisation[name], [[0, -np.inf, -np.inf]] + [[0, 0, 0]] * 5
    assert kernel.log_pmf(form, [0, 1, -1], eta, phi, order=2).tolist() == expected
    assert kernel.log_mass(form, [0, 1, 0], [3, np.inf, -1], eta, phi, order=2).tolist() == expected
    for upper_tail in (False, True):
        assert kernel.quantile(form, [0, 0.3, 1], eta, phi, upper_tail).tolist() == [0, 0, 0]
    found = kernel.describe(form, eta, phi, lower=[0, 2])
    assert found.mean.tolist() == [0, 2]
    assert not np.any([found.variance, found.mean_by_eta, found.mean_by_phi, found.entropy])
    assert kernel.draw(np.random.default_rng(), form, eta, phi, lower=[0, 2]).tolist() == [0, 2]


@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf, 750.0, -750.0])
@pytest.mark.parametrize("column", ["eta", "phi"])
def test_a_bad_row_spoils_only_itself(odd, column):
    mu = np.linspace(1, 30, 2000)
    values = {"eta": np.log(mu), "phi": np.zeros(2000)}
    values[column][7] = odd
    out = kernel.log_pmf(Parametrisation.CMPmu, 4, values["eta"], values["phi"])
    assert out[:, 7].tolist() == [-np.inf, 0, 0]
    np.testing.assert_allclose(np.delete(out[0] - stats.poisson.logpmf(4, mu), 7), 0, atol=1e-10)


@pytest.mark.parametrize("family", [Parametrisation.CMPmu, Parametrisation.CMPmean])
@pytest.mark.parametrize("eta", [40.0, 300.0, 700.0])
@pytest.mark.parametrize("phi", [-5.0, 0.0, 3.0])
def test_huge_means_stay_finite_and_right(family, eta, phi):
    expected = -np.exp(eta + phi)  # all other terms are below its rounding, or nearly
    np.testing.assert_allclose(kernel.log_pmf(family, 3, eta, phi), expected, rtol=1e-10)
    np.testing.assert_allclose(kernel.log_mass(family, 0, 3, eta, phi), expected, rtol=1e-10)


@pytest.mark.parametrize("phi", [24.0, 26.0, 45.0, 600.0])
def test_huge_phi_stays_finite_and_right(phi):
    # All mass is on 3 (CMPmu, with peak 3.7), on 3 and 4 (CMPmean), or on 0 and 1 (CMP).
    for family, slope in zip(FORMS, [3.7**3 / 120, 4**2 / 30, 1 / 720], strict=True):
        value, _, by_phi = kernel.log_pmf(family, 6, np.log(3.2), phi)
        assert (value, by_phi) == pytest.approx([np.exp(phi) * np.log(slope)] * 2, rel=1e-8)


def test_absurd_parameters_give_no_nan_and_no_probability_above_one():
    values = [1e308, 750, 700, 100, 37, 24.9, 20, 1, 1e-20, 0, np.inf, np.nan]
    eta, phi, y = np.meshgrid(*[np.outer([1, -1], values).ravel()] * 2, [0, 3, 1e6, 1e18, 1e300])
    for family in FORMS:
        for out in (
            kernel.log_pmf(family, y, eta, phi),
            kernel.log_mass(family, 0, y, eta, phi),
            kernel.log_mass(family, y, np.inf, eta, phi),
        ):
            assert np.isfinite(out[1:, y < 10]).all()
            assert (out[0] <= 0).all()
            assert not np.isnan(out[0]).any()


@pytest.mark.parametrize(
    ("phi", "least", "greatest"),
    [
        (1.9648, -0.45, 2.18),
        (3.36962, 3.27839, 4.36689),
        (3.94659, 3.91927, 5.42069),
        (5.731655, -0.383057, 2.481934),
    ],
)
def test_panels_do_not_pass_over_the_ripples_of_a_narrow_distribution(phi, least, greatest):
    eta = np.linspace(least, greatest, 4000)
    y, rows = np.round(np.exp(eta)), slice(None, None, 20)
    found = kernel.log_pmf(Parametrisation.CMPmu, y, eta, phi)[0, rows]
    expected = [Oracle("CMPmu", mu, phi).logp(np.array([round(mu)]))[0] for mu in np.exp(eta[rows])]
    assert_within(found, expected, y[rows], np.exp(eta[rows]), phi)

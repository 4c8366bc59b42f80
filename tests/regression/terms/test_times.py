"""Times in every zone and container, against the same counts at the times 0, 1, 2, ..."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from pymc_cmp import CMPRegression, plots, problems
from pymc_cmp.regression.data import times
from pymc_cmp.regression.terms.ties import longest_tie

SIZE = 60
rng = np.random.default_rng(0)
COUNTS = rng.poisson(np.exp(3 + lfilter([0.35], [1, -0.7], rng.normal(size=SIZE))))
# Berlin's clocks go forward on 31 March 2024, and back on 27 October.
DAYS = pd.date_range("2024-03-01", periods=SIZE)
BERLIN = DAYS.tz_localize("Europe/Berlin")
HOURS = pd.date_range("2024-10-26", periods=SIZE, freq="h", tz="Europe/Berlin")


def frame(t):
    return pd.DataFrame({"t": t, "y": COUNTS})


def poisson(term, data):
    return CMPRegression(f"y ~ {term}", data, family="Poisson")


@cache
def by_number(term):
    return poisson(term, frame(np.arange(SIZE))).fit()


def steps(fitted, new=None):
    clock = times.learn(pd.Series(fitted), "t")
    return clock.steps(clock.on_face(pd.Series(fitted if new is None else new), "t"), "t")


def local(start, freq, zone):
    wall = pd.date_range(start, periods=SIZE, freq=freq)
    return wall.tz_localize(zone, nonexistent="shift_forward")


EVEN_TIMES = {
    "days as text": BERLIN.astype(str),
    "days in UTC": BERLIN.tz_convert("UTC"),
    "days with Z": BERLIN.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ"),
    "days in UTC without a zone": BERLIN.tz_convert(None),
    "UTC days in Berlin": DAYS.tz_localize("UTC").tz_convert("Europe/Berlin"),
    "offsets of no zone": [
        f"{x:%Y-%m-%d}T00:00+0{1 + (x.day > 9 or x.month > 3)}:00" for x in DAYS
    ],
    "a skipped midnight": local("2023-08-20", "D", "America/Santiago"),
    "weeks": local("2023-01-01 09:30", "W", "America/New_York").astype(str),
    "months": local("2019-01-01", "MS", "Australia/Sydney").tz_convert("UTC"),
    "months' ends": local("2019-01-01", "ME", "Asia/Tokyo").tz_convert("UTC"),
    "the 30th": [pd.Timestamp("2019-01-30") + pd.DateOffset(months=j) for j in range(SIZE)],
    "quarters": local("2005-01-01", "QS", "Europe/Berlin").astype(str),
    "centuries": pd.date_range("1680", periods=SIZE, freq="9YS", unit="ns"),
    "six hours of the wall clock": local("2024-03-25", "6h", "Europe/Berlin"),
    "the repeated hour": HOURS.astype(str),
    "nanoseconds": pd.date_range("2024-01-01", periods=SIZE, freq="7ns"),
    "epoch nanoseconds": 1_700_000_000 * 10**9 + 1001 * np.arange(SIZE),
    "date objects": DAYS.date,
    "categories": pd.Categorical(BERLIN, BERLIN[::-1]),
    "date32": pd.array(DAYS.date, "date32[pyarrow]"),
    "Arrow's zones": pd.array(BERLIN, pd.ArrowDtype(pa.timestamp("s", "Europe/Berlin"))),
    "Arrow's durations": pd.array(HOURS - HOURS[0], pd.ArrowDtype(pa.duration("ms"))),
    "weeks as text": pd.period_range("2024-01-01", periods=SIZE, freq="W").astype(str),
    "names of months": DAYS.strftime("%d %b %Y"),
    **{x: pd.period_range("2024-01-01", periods=SIZE, freq=x) for x in ("15min", "2W", "2Q")},
}


@pytest.mark.parametrize("name", EVEN_TIMES)
def test_even_times_are_one_step_apart_alone_or_together(name):
    column = pd.Series(EVEN_TIMES[name])
    assert_allclose(steps(column), range(SIZE), atol=1e-9)
    assert_allclose(steps(column, column[-1:]), [SIZE - 1])


def test_hours_that_merely_alternate_are_not_days():
    mornings = DAYS.tz_localize("UTC") + pd.to_timedelta(9 + np.arange(SIZE) % 2, "h")
    assert_array_equal(steps(mornings)[:3], [0, 25, 48])


def test_a_winter_of_text_forecasts_a_summer():
    assert_array_equal(steps(BERLIN[:20].astype(str), BERLIN[-1:].astype(str)), [SIZE - 1])


def test_a_date_is_in_its_period():
    quarters = pd.period_range("2024-01-01", periods=8, freq="15min")
    assert_array_equal(steps(quarters, pd.to_datetime(["2024-01-01 02:44"])), [10])
    assert_array_equal(steps(quarters, ["2024-01-01 02:45"]), [11])


@pytest.mark.parametrize(
    ("term", "data"),
    [
        ("ar1(t)", pl.from_pandas(frame(BERLIN))),
        ("ou(t)", pa.Table.from_pandas(frame(BERLIN.astype(str)))),
        ("s(t)", frame(BERLIN.astype(str))),
        ("ns(t, 3)", frame(DAYS.date)),
    ],
)
def test_an_instant_has_one_answer(term, data):
    fit = pickle.loads(pickle.dumps(poisson(term, data[:50]).fit()))
    expected = poisson(term, frame(np.arange(SIZE))[:50]).fit()
    is_zoned = not term.startswith("ns")
    last = BERLIN[-1:].tz_convert("Asia/Tokyo") if is_zoned else DAYS[-1:]
    with pytest.warns() if "s(" in term else np.errstate():
        answers = [fit.predict({"t": x}).item() for x in (last, last.astype(str), DAYS[-1:])]
        assert_allclose(answers, expected.predict({"t": [SIZE - 1]}).item(), rtol=1e-6)


def test_one_zoned_hour_is_its_fitted_row():
    fit = poisson("ar1(t)", frame(HOURS)).fit()
    assert_allclose(fit.predict({"t": HOURS[27:28]}), by_number("ar1(t)").predict()[27], rtol=1e-6)
    with pytest.raises(ValueError, match="show 2024-10-27 02:00:00 twice or never"):
        fit.predict({"t": ["2024-10-27 02:00"]})


def test_a_group_is_matched_by_its_instant():
    fit = poisson("(1 | t)", frame(HOURS)).fit()
    assert_allclose(fit.predict({"t": HOURS[5:6].tz_convert("UTC")}), fit.predict()[5])


@pytest.mark.parametrize("t", [DAYS.as_unit("s"), BERLIN, EVEN_TIMES["date32"]])
def test_a_slope_is_by_the_day(t):
    slopes = poisson("poly(t, 2)", frame(t)).fit().marginal_slopes("t", at={"t": "2024-03-31"})
    plain = by_number("t + I(t**2)").params
    expected = plain.iloc[1] + 2 * 30 * plain.iloc[2]
    assert slopes.summary_frame()["slope"].item() == pytest.approx(expected, rel=1e-6)


def test_arguments_that_name_a_time():
    def answers(t):
        model = poisson("1", frame(t))
        errors = model.fit(cov_type="HAC", cov_kwds={"time": "t", "maxlags": 3}).bse
        scores = model.cross_validate(2, time="t")
        check = model.fit().check(40, time="t", random_seed=0, progressbar=False).table
        return errors.item(), scores.select_dtypes("number").sum().sum(), check["advice"].iloc[-1]

    expected = answers(np.arange(SIZE))
    assert answers(EVEN_TIMES["date32"]) == pytest.approx(expected)
    assert answers(BERLIN.astype(str)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("fitted", "new", "cause"),
    [
        (DAYS, BERLIN, "has a time zone, but the fitted times had none"),
        (DAYS, [3], "must hold times like 2024-03-01"),
        (DAYS, ["01/02/2024"], "'01/02/2024', which could start with its day or its month"),
        (["2024-01-01T00:00Z", "2024-01-02"], None, "Give one to all"),
        (DAYS.to_period("D"), DAYS.to_period("M"), "of frequency D"),
        (["2024-01-15", "2024-02-15"], ["2024-03-16"], "same place in its month"),
    ],
)
def test_times_that_cannot_be_placed(fitted, new, cause):
    with pytest.raises(ValueError, match=cause):
        steps(fitted, new)


def test_dates_packed_into_numbers_are_noticed():
    packed = DAYS.strftime("%Y%m%d").astype(int)
    with pytest.warns(problems.FormulaWarning, match="20240301.*format='%Y%m%d'"):
        poisson("ar1(t)", frame(packed))
    assert_array_equal(steps(pd.to_datetime(packed.astype(str), format="%Y%m%d")), range(SIZE))


@pytest.mark.parametrize("term", ["ar1(t)", "s(t, k=4) + ar1(t)"])
def test_a_series_of_text_is_drawn_over_its_dates(term):
    fit = poisson(term, frame(DAYS.astype(str))).fit()
    t, means = plots.fitted(fit, x="t", ax=Figure().subplots()).lines[-1].get_data()
    assert_array_equal(pd.DatetimeIndex(t), DAYS)
    assert_allclose(means, fit.predict())


def test_months_are_shown_on_their_last_day_but_one():
    t = pd.Series(pd.date_range("2021-01-31", periods=5, freq="ME") - pd.Timedelta(days=1))
    model = CMPRegression("y ~ ar1(t)", {"y": [1, 3, 2, 5, 4], "t": t}, family="Poisson")
    [series] = model.__specification__().design.latent.values()
    assert_array_equal(series.clock.after_steps(np.arange(5)), t)


def test_edition_3_keeps_its_steps():
    # Release 64cd7e8 stepped by the hour through these days, and by the minute through the periods.
    for data, gaps in [
        (frame(BERLIN.astype(str)), [23, 24]),
        (pl.from_pandas(frame(BERLIN)), [23, 24]),
        (frame(EVEN_TIMES["15min"]), [15]),
    ]:
        designer = poisson("ar1(t)", data)._designer.as_of(3)
        assert_array_equal(designer.training.latent["ar1(t)"].gaps[0], gaps)


ROWS = np.arange(120)
PAIRED_COUNTS = np.random.default_rng(0).poisson(np.exp(2 + 0.5 * np.sin(ROWS // 2 / 3)))


@cache
def nearly_tied(term, gap):
    data = {"t": ROWS // 2 + gap * (ROWS % 2), "north": 5e6 + 0 * ROWS, "y": PAIRED_COUNTS}
    return poisson(term, data).fit()


@pytest.mark.parametrize(
    ("term", "gap"),
    [("ou(t)", 1e-14), ("ou(t)", 1e-8), ("ou(t)", 1e-4), ("matern(t, north)", 1e-9)],
)
def test_near_ties_are_nearly_ties(term, gap):
    near, exact = nearly_tied(term, gap), nearly_tied(term, 0)
    assert near.converged
    assert near.llf == pytest.approx(exact.llf, abs=1e-5 + 10 * gap)
    assert_allclose(
        near.variance_components()["estimate"], exact.variance_components()["estimate"], 1e-3
    )
    ends = near._spec.design.latent[term].hyperparameters[1].ends  # Those of the default prior
    assert_allclose(ends, [1, 59], rtol=1e-3)


def test_close_times_are_not_always_ties():
    assert longest_tie(np.random.default_rng(0).exponential(size=5000)) == 0
    office_hours = np.tile([1.0] * 8 + [16], 20)
    assert longest_tie(office_hours) == 0
    weekly_sessions_by_the_minute = np.tile([1.0] * 29 + [10_000], 20)
    assert longest_tie(weekly_sessions_by_the_minute) == 0


@pytest.mark.slow
def test_the_posterior_of_near_ties():
    options = {"draws": 500, "tune": 400, "chains": 2, "cores": 1, "progressbar": False}
    near, exact = (
        nearly_tied("ou(t)", x).model.sample(random_seed=1, **options) for x in (1e-14, 0)
    )
    assert near.sample_stats["diverging"].sum() < 10
    for name in "sd", "range":
        logs = [np.log(x.posterior[name].to_numpy()) for x in (near, exact)]
        assert logs[0].mean() == pytest.approx(logs[1].mean(), abs=0.3 * logs[1].std())


@pytest.mark.parametrize("term", ["ou(t)", "matern(t, north)"])
def test_times_and_places_that_differ_by_rounding_are_one_level(term):
    fit = nearly_tied(term, 1e-13)
    assert fit.llf == pytest.approx(nearly_tied(term, 0).llf, abs=1e-9)
    rows = {"t": [7 - 1e-13, 7, 7 + 1e-13], "north": [5e6] * 3}
    frame = fit.get_prediction(rows).summary_frame()
    assert_allclose(frame, fit.get_prediction().summary_frame().iloc[[14] * 3], rtol=1e-9)


@pytest.mark.parametrize("as_dates", [False, True])
def test_readings_milliseconds_apart_in_years_of_data_are_distinct(as_dates):
    seconds = 1.4e9 + 1e8 * (ROWS // 30) + 0.02 * (ROWS % 30)
    t = pd.to_datetime(seconds, unit="s") if as_dates else seconds
    model = poisson("ou(t | g)", {"t": t, "g": ROWS // 30, "y": PAIRED_COUNTS})
    [series] = model.__specification__().design.latent.values()
    assert len(series.levels) == len(ROWS)

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from pymc_cmp import CMPRegression, datasets, plots
from tests.data import corpus_model, from_r
from tests.regression.support import COUNTS, log_table
from tests.sampling import as_idata

DATA = datasets.load("nitrofen").assign(dose=lambda d: d["conc"] / 100, g=["a", "b"] * 25)
REG = CMPRegression("total ~ dose + g", DATA)
CHECKS = [plots.rootogram, plots.residuals, plots.pit, plots.dispersion]


def new_axes():
    return Figure().subplots()


def two_draws():
    """A posterior of two Poissons, with means 20 and 30 in every row."""
    posterior = {"beta": [[[np.log(20), 0, 0], [np.log(30), 0, 0]]], "phi": [[0.0, 0.0]]}
    terms = ["Intercept", "dose", "g[T.b]"]
    return as_idata(posterior, coords={"term": terms}, dims={"beta": ["term"]})


def points(ax, which=-1):
    return np.asarray(ax.collections[which].get_offsets()).T


def limits(band):
    heights = band.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_partial_residuals_take_out_the_other_terms():
    data = pd.DataFrame({"x": np.tile(np.arange(4.0), 2), "g": np.repeat(["a", "b"], 4)})
    data["y"] = 2 ** data["x"] * np.where(data["g"] == "a", 3, 30)
    fit = CMPRegression("y ~ x + g", data, family="Poisson").fit()
    x, y = points(ax := plots.fitted(fit, at={"g": "a"}, ax=new_axes()), 0)
    np.testing.assert_allclose(y, 3 * 2**x, rtol=1e-6)
    assert "partial residuals" in ax.get_ylabel()
    assert len(plots.fitted(fit, points=False, ax=new_axes()).collections) == 2


def test_pictures_of_means_and_ratios():
    fit = CMPRegression("total ~ C(dose) * g", DATA, family="Poisson").fit()
    means, cells = fit.marginal_means("dose", by="g"), DATA.groupby(["g", "dose"])["total"].mean()
    ax = plots.interaction(means, letters=True, ax=new_axes())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), cells["a"])
    np.testing.assert_allclose(ax.get_xticks(), 4 * cells["a"].index / DATA["dose"].max())
    assert [x.get_text() for x in ax.texts] == means.letters()["letters"].tolist()
    ax = plots.forest(fit, select="g[T.b]", ax=new_axes())
    np.testing.assert_allclose(ax.lines[1].get_xdata(), cells["b", 0] / cells["a", 0])
    ax = plots.forest(means.pairs(control=0), ax=new_axes())
    np.testing.assert_allclose(ax.lines[1].get_xdata()[:4], cells["a"].iloc[1:] / cells["a", 0])
    assert ax.get_xscale() == "log" and "simultaneous" in ax.get_xlabel()


def test_a_forest_prints_digits_that_tell_the_limits_apart():
    table = pd.DataFrame({"ratio": [1.0002, 120, np.nan]})
    table = table.assign(ratio_ci_lower=[1.0001, 100, np.nan], ratio_ci_upper=[1.0003, 150, np.nan])
    [right] = plots.forest(table, ax=new_axes()).child_axes
    texts = [x.get_text() for x in right.get_yticklabels()]
    assert texts == ["1.0002 (1.0001 to 1.0003)", "120 (100 to 150)", "not estimable"]


def test_an_interaction_has_ticks_and_room_for_its_legend():
    data = pd.DataFrame({"a": np.resize(["u", "v"], 2000), "b": np.repeat(["u", "v"], 1000)})
    data["y"] = np.resize([0, 1, 2, 0, 30], 2000) * np.where(data["a"] == "u", 1, 50)
    fit = CMPRegression("y ~ a + b", data, family="Poisson", hurdle="~ a").fit()
    for which in ("mean", "psi"):
        ax = plots.interaction(fit.marginal_means("a", "b", which=which), ax=new_axes())
        ax.figure.draw_without_rendering()
        (low, high), ticks = ax.get_ylim(), ax.get_yticks()
        assert ((low < ticks) & (ticks < high)).sum() > 2
        top = ax.transData.transform(ax.collections[0].get_segments()[1])[:, 1].max()
        assert top < ax.get_legend().get_window_extent().y0


@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning")
def test_periods_are_drawn_as_dates():
    data = DATA.assign(month=pd.period_range("2000", periods=50, freq="M"))
    fit = CMPRegression("total ~ s(month, k=4)", data, family="Poisson").fit()
    x, y = plots.fitted(fit, ax=new_axes()).lines[0].get_data()
    assert list(x) == list(pd.date_range("2000", periods=50, freq="MS"))
    np.testing.assert_allclose(y, fit.predict())


def test_the_curve_is_the_exact_mean():
    fit = REG.fit()
    ax = plots.fitted(fit, at={"g": "b"}, points="raw", ax=new_axes())
    x, y = ax.lines[0].get_data()
    b = fit.params
    mu = np.exp(b["Intercept"] + b["g[T.b]"] + b["dose"] * x)
    np.testing.assert_allclose(y, np.exp(log_table(mu, b["phi"])) @ COUNTS, rtol=1e-9)
    ties = DATA.groupby(["dose", "total"], sort=False).size()
    np.testing.assert_allclose(points(ax, 0), ties.index.to_frame().T)
    areas = ax.collections[0].get_sizes()
    np.testing.assert_allclose(areas / areas.min(), ties)
    assert ax.get_legend().get_texts()[-1].get_text() == f"{ties.max()} observations"
    assert ax.get_title() == "CMPmu at g = b" and len(ax.collections) == 3


def test_a_posteriors_bands_are_those_of_the_mixture():
    ax = plots.fitted(REG, two_draws(), ax=new_axes())
    cdf = (stats.poisson.cdf(COUNTS, 20) + stats.poisson.cdf(COUNTS, 30)) / 2
    assert limits(ax.collections[1]) == tuple(np.searchsorted(cdf, [0.025, 0.975]))
    np.testing.assert_allclose(limits(ax.collections[2]), [20.25, 29.75])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 25)


def test_numbers_used_as_levels():
    ax = plots.fitted(CMPRegression("total ~ C(conc)", DATA).baseline(), ax=new_axes())
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0", "80", "160", "235", "310"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), DATA.groupby("conc")["total"].mean())


@pytest.mark.parametrize("how", ["column", "array", "formula"])
def test_counts_are_brought_to_the_median_exposure(how):
    data = DATA.assign(t=np.tile([1.0, 2, 2, 2, 4], 10))
    formula = "total ~ dose" + " + offset(np.log(t))" * (how == "formula")
    exposure = {"column": "t", "array": data["t"].to_numpy()}.get(how)
    fit = CMPRegression(formula, data, family="CMPmean", exposure=exposure).fit()
    ax = plots.fitted(fit, ax=new_axes())
    expected = np.unique(np.c_[data["dose"], 2 * data["total"] / data["t"]], axis=0)
    np.testing.assert_allclose(np.unique(points(ax, 0).T.round(9), axis=0), expected)
    assert ax.lines[0].get_ydata()[0] == pytest.approx(2 * np.exp(fit.params["Intercept"]))


@pytest.mark.parametrize("how", ["column", "formula"])
def test_an_exposure_that_is_a_covariate_follows_x_and_at(how):
    """The mean is exp(a + b conc) t^(1 + c)."""
    data = DATA.assign(t=np.tile([1.0, 2, 2, 2, 4], 10))
    formula = "total ~ conc + log(t)" + " + offset(log(t))" * (how == "formula")
    exposure = {"column": "t"}.get(how)
    fit = CMPRegression(formula, data, family="Poisson", exposure=exposure).fit()
    a, b, c = fit.params
    t, mean = plots.fitted(fit, x="t", at={"conc": 80}, ax=new_axes()).lines[0].get_data()
    np.testing.assert_allclose(mean, np.exp(a + 80 * b) * t ** (1 + c))
    ax = plots.fitted(fit, x="conc", at={"t": 4}, ax=new_axes())
    conc, mean = ax.lines[0].get_data()
    np.testing.assert_allclose(mean, np.exp(a + b * conc) * 4 ** (1 + c))
    assert "median" not in ax.get_ylabel()


def test_a_curve_along_a_bound_is_drawn_at_the_bounds_own_values():
    data = DATA.assign(most=np.tile([40, 45, 45, 50, 60], 10))
    fit = CMPRegression("total ~ most", data, family="Poisson", truncated=(0, "most")).fit()
    most, mean = plots.fitted(fit, ax=new_axes()).lines[0].get_data()
    np.testing.assert_array_equal(most, [40, 45, 50, 60])
    np.testing.assert_allclose(mean, fit.predict({"most": most}))


def test_the_rootogram_hangs_observed_from_expected():
    ax = plots.rootogram(REG, two_draws(), max_count=40, ax=new_axes())
    expected = 25 * (stats.poisson.pmf(COUNTS[:41], 20) + stats.poisson.pmf(COUNTS[:41], 30))
    np.testing.assert_allclose(
        [bar.get_y() + bar.get_height() for bar in ax.patches], expected**0.5, atol=1e-9
    )
    observed = np.bincount(DATA["total"], minlength=41)
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in ax.patches], observed)


def test_large_counts_make_few_bars():
    data = {"y": np.random.default_rng(0).poisson(1e6, 400)}
    ax = plots.rootogram(CMPRegression("y ~ 1", data).fit(), ax=new_axes())
    assert len(ax.patches) <= 50
    assert sum(bar.get_height() ** 2 for bar in ax.patches) == pytest.approx(400)


def test_the_pit_is_uniform_despite_ties():
    y = np.random.default_rng(0).choice(COUNTS, 500, p=np.exp(log_table([2], np.log(10)))[0])
    reg = CMPRegression("y ~ 1", {"y": y}, family="CMPmean")

    def p_value(fit):
        heights = [bar.get_height() for bar in plots.pit(fit, ax=new_axes()).containers[0]]
        return stats.chisquare(np.array(heights) * 50).pvalue

    assert p_value(reg.fit()) > 0.05
    assert p_value(reg.baseline()) < 1e-10


def test_each_residual_lies_in_its_counts_interval():
    _, found = points(plots.residuals(REG, two_draws(), x="dose", ax=new_axes()))
    low, high = (stats.poisson.cdf(DATA["total"] - k, [[20], [30]]).mean(axis=0) for k in (1, 0))
    assert ((low < stats.norm.cdf(found)) & (stats.norm.cdf(found) < high)).all()


def test_an_outliers_residual_is_finite():
    fit = CMPRegression("y ~ 1", {"y": [1, 2] * 100 + [200]}).baseline()
    largest = points(plots.residuals(fit, ax=new_axes()))[1].max()
    bounds = stats.norm.isf(stats.poisson.sf([199, 200], 500 / 201))
    assert bounds[0] < largest < bounds[1]


def test_the_dispersion_check_of_a_poisson_fit():
    fit = CMPRegression("total ~ C(conc)", DATA).baseline()
    ax, groups = plots.dispersion(fit, x="conc", ax=new_axes()), DATA.groupby("conc")["total"]
    np.testing.assert_allclose(points(ax, 0)[1], groups.var() / groups.mean())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1)
    band = ax.collections[1].get_segments()[0][:, 1]
    np.testing.assert_allclose(band, stats.chi2(9).ppf([0.025, 0.975]) / 9, rtol=0.03)


@pytest.mark.parametrize("plot", CHECKS)
def test_weights_equal_repeated_rows(plot):
    weights = np.arange(50) % 4
    fits = [
        CMPRegression("total ~ dose", DATA, weights=weights).fit(),
        CMPRegression("total ~ dose", DATA.loc[DATA.index.repeat(weights)]).fit(),
    ]
    one, other = (plot(fit, ax=new_axes()) for fit in fits)
    if plot in (plots.rootogram, plots.pit):
        found = [[(bar.get_y(), bar.get_height()) for bar in ax.patches] for ax in (one, other)]
    else:
        found = [points(ax, -1 if plot is plots.residuals else 0)[1] for ax in (one, other)]
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_labels_stay_text():
    data = DATA.assign(g=["_a", "$b^^$"] * 25).rename(columns={"g": "$g^^$", "total": "$y^^$"})
    fit = CMPRegression("`$y^^$` ~ dose + `$g^^$`", data).fit()
    figure = Figure()
    axes = figure.subplots(5)
    plots.fitted(fit, by="$g^^$", ax=axes[0])
    plots.fitted(fit, ax=axes[1])
    plots.fitted(fit, x="$g^^$", ax=axes[2])
    plots.dispersion(fit, x="$g^^$", ax=axes[3])
    plots.rootogram(fit, ax=axes[4])
    figure.draw_without_rendering()  # Mathtext would fail on these.
    assert {text.get_text() for text in axes[0].get_legend().get_texts()} >= {"_a", "$b^^$"}


@pytest.mark.parametrize("columns", [1, 2])
def test_a_long_title_stays_over_its_axes(columns):
    rng = np.random.default_rng(0)
    more = {f"a_long_covariate_name_{k}": rng.normal(size=50) for k in range(5)}
    fit = CMPRegression(f"total ~ dose + {' + '.join(more)}", DATA.assign(**more)).fit()
    figure = Figure((9, 4), layout="constrained")
    ax = plots.fitted(fit, ax=figure.subplots(1, columns, squeeze=False)[0, 0])
    figure.draw_without_rendering()
    assert all(name in ax.get_title() for name in more)
    assert ax.title.get_window_extent().width < ax.bbox.width


def test_plots_that_share_an_axis_both_fit_it():
    left, right = Figure().subplots(1, 2, sharey=True)
    plots.pit(REG.fit(), bins=2, ax=left)
    plots.pit(REG.fit(), bins=40, ax=right)
    assert right.get_ylim()[1] > max(bar.get_height() for bar in right.containers[0]) > 2


def test_marginal_means_are_drawn_with_their_intervals():
    data = DATA.assign(g=["_a", "$b^^$"] * 25)
    means = (
        CMPRegression("total ~ g * C(conc)", data, family="Poisson")
        .fit()
        .marginal_means("conc", "g")
    )
    ax, groups = plots.marginal_means(means, ax=new_axes()), data.groupby(["g", "conc"])["total"]
    ax.figure.draw_without_rendering()
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in ax.lines]), groups.mean())
    ends = np.concatenate([np.array(bars.get_segments())[..., 1] for bars in ax.collections])
    reach = np.outer(groups.sum() ** -0.5, stats.norm.interval(0.95))
    np.testing.assert_allclose(ends, groups.mean().to_numpy()[:, None] * np.exp(reach), rtol=1e-6)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$b^^$", "_a"]


def test_without_axes_a_new_figure_is_made():
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    one, other = plots.pit(REG.fit()), plots.pit(REG.fit())
    assert one.figure is not other.figure
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.pit(REG), "or a posterior"),
        (lambda: plots.fitted(REG.fit(), "dose"), "x='dose'"),
        (lambda: plots.fitted(REG.fit(), x="dsoe"), "Did you mean 'dose'"),
        (lambda: plots.fitted(REG.fit(), at={"dose": 1}), "but x and by"),
        (lambda: plots.fitted(REG.fit(), x="g", by="g"), "differ from x"),
        (lambda: plots.fitted(CMPRegression("total ~ 1", DATA).fit()), "no covariate"),
        (lambda: plots.pit(REG.baseline("quasi-Poisson")), "no distribution"),
        (lambda: plots.pit(REG.fit(), bins=0), "bins"),
        (lambda: plots.pit(REG.fit(), ax=pd.Index([])), "one matplotlib Axes"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_zero_has_its_own_bar_in_a_grouped_rootogram():
    fit = corpus_model("AER/NMES1988", family="CMPmean").fit()
    y = from_r("AER/NMES1988")["visits"]
    bars = plots.rootogram(fit, ax=Figure().subplots()).containers[0]
    frequencies = np.array([bar.get_height() for bar in bars]) ** 2
    assert len(bars) < y.max()
    np.testing.assert_allclose(frequencies[:2], [(y == 0).sum(), y.between(1, 2).sum()])
    assert frequencies.sum() == pytest.approx(len(y))
    assert bars[0].get_x() + bars[0].get_width() < bars[1].get_x()


@pytest.mark.parametrize("plot", [plots.residuals, plots.dispersion])
@pytest.mark.parametrize("is_posterior", [False, True])
def test_a_series_is_paired_by_its_index(plot, is_posterior):
    data = DATA.assign(other=np.arange(50.0) ** 2)
    data.loc[3, "dose"] = np.nan
    model = CMPRegression("total ~ dose + g", data)
    subject = (model, two_draws()) if is_posterior else (model.fit(),)

    def drawn(x):
        ax = plot(*subject, x=x, ax=new_axes())
        return np.concatenate([line.get_xydata() for line in ax.lines] + [points(ax, 0).T])

    expected = drawn(data.other.drop(3).to_numpy())
    for x in "other", data.other, data.other[::-1], data.other.drop(3).sample(49, random_state=0):
        np.testing.assert_array_equal(drawn(x), expected)
    assert not np.array_equal(drawn(data.other.drop(3).to_numpy()[::-1]), expected)


def test_a_header_with_a_trailing_space():
    fit = CMPRegression("total ~ dose + g", DATA.rename(columns={"dose": "dose ", "g": " g"})).fit()
    expected = plots.fitted(REG.fit(), x="dose", by="g", ax=new_axes()).lines[1].get_xydata()
    for x, by in ("dose", "g"), ("dose ", " g"):
        found = plots.fitted(fit, x=x, by=by, ax=new_axes()).lines[1].get_xydata()
        np.testing.assert_allclose(found, expected)


def test_a_number_that_is_also_a_factor_is_drawn_at_its_values():
    data = DATA.assign(t=np.arange(50))
    fit = CMPRegression("total ~ t + C(t % 5)", data, family="Poisson").fit()
    x, y = plots.fitted(fit, x="t", ax=new_axes()).lines[0].get_data()
    np.testing.assert_allclose([x, y], [data.t, fit.predict()])


def test_bands_are_drawn_in_their_order():
    fit = CMPRegression("Claims ~ Age", from_r("MASS/Insurance"), family="Poisson").fit()
    for plot in plots.fitted, plots.residuals:
        labels = plot(fit, x="Age", ax=new_axes()).get_xticklabels()
        assert [label.get_text() for label in labels] == ["<25", "25-29", "30-35", ">35"]


def species(n_species):
    """Each species rises at its own rate. The first has one wild count."""
    name, year = np.divmod(np.arange(20 * n_species), 20)
    means = (1 + name) * np.exp(0.02 * name * year)
    counts = np.random.default_rng(0).poisson(means)
    counts[5] = 60
    data = pd.DataFrame({"name": [f"$s^^{j:02}$" for j in name], "year": 1980 + year, "n": counts})
    return CMPRegression("n ~ name * year", data, family="Poisson").fit(), data


@pytest.fixture
def closing():
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.usefixtures("closing")
def test_many_levels_get_a_panel_each_whose_curve_sets_its_height():
    fit, data = species(12)
    figure = plots.fitted(fit, x="year", by="name").figure
    figure.draw_without_rendering()
    assert [ax.get_title() for ax in figure.axes] == sorted(set(data["name"]))
    for ax in figure.axes:
        year, mean = ax.lines[0].get_data()
        np.testing.assert_allclose(mean, fit.predict({"year": year, "name": ax.get_title()}))
        assert mean.max() > ax.get_ylim()[1] / 6
    assert [text.get_text() for text in figure.axes[0].texts] == ["1 point off the scale"]
    with pytest.raises(ValueError, match=r"room for 10\. Leave out ax="):
        plots.fitted(fit, x="year", by="name", ax=new_axes())


@pytest.mark.usefixtures("closing")
def test_means_over_many_years_are_lines_with_ribbons():
    fit, _ = species(6)
    years = np.arange(1980, 2000)
    means = fit.marginal_means("year", by="name", at={"year": years})
    panels = plots.marginal_means(means).figure.axes
    assert len(panels) == 6
    assert len(plots.marginal_means(means, ax=new_axes()).lines) == 6
    expected = fit.get_prediction({"year": years, "name": panels[2].get_title()}).summary_frame()
    np.testing.assert_allclose(panels[2].lines[0].get_data(), [years, expected["mean"]])
    ends = expected["mean_ci_lower"].min(), expected["mean_ci_upper"].max()
    np.testing.assert_allclose(limits(panels[2].collections[0]), ends)


def test_the_time_of_a_series_is_an_axis_of_numbers():
    data = DATA.assign(year=1950 + 2 * np.arange(50))
    fit = CMPRegression("total ~ ar1(year)", data, family="Poisson").fit()
    ax = plots.fitted(fit, x="year", ax=new_axes())
    np.testing.assert_allclose(ax.lines[0].get_data(), [data["year"], fit.predict()])
    assert len(ax.get_xticks()) < 12


def test_a_forest_calls_no_coefficient_of_a_spline_a_ratio():
    fit = CMPRegression("total ~ g + bs(dose, df=3)", DATA, family="Poisson").fit()
    ax = plots.forest(fit, ax=new_axes())
    assert [text.get_text() for text in ax.get_yticklabels()] == ["g[T.b]"]
    assert "rate ratio" in ax.get_xlabel() and "not shown: bs(dose, df=3)" in ax.get_title()
    chosen = plots.forest(fit, select=fit.params.index[-1], ax=new_axes())
    assert chosen.get_xlabel().startswith("exp(coefficient)")

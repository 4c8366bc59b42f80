"""The three experiments, each fitted as Poisson, CMP, CMPmu and quasi-Poisson."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from report import Report

from pymc_cmp import CMPRegression, datasets
from pymc_cmp.regression import CMPResults, anova

DOSE_CURVES = {
    "linear": "total ~ dose",
    "quadratic": "total ~ dose + I(dose^2)",
    "cubic": "total ~ dose + I(dose^2) + I(dose^3)",
}
STAGES = ["vegetative", "flower bud", "blossom", "boll", "boll open"]


class Case(NamedTuple):
    """A model; the paper's symbol for each coefficient; and the x axis and panels of its curves."""

    formula: str
    symbols: dict[str, str]
    x: str
    panels: str | None = None


CASES = {
    "cotton": Case(
        "bolls ~ stage:(defol + I(defol^2))",
        {"Intercept": "beta0"}
        | {f"stage[{s}]:defol": f"beta1{j}" for j, s in enumerate(STAGES, 1)}
        | {f"stage[{s}]:I(defol ** 2)": f"beta2{j}" for j, s in enumerate(STAGES, 1)},
        "defol",
        "stage",
    ),
    "soybean": Case(
        "seeds ~ block + C(water)*K + I(K^2)",
        {"Intercept": "beta0"}
        | {f"block[T.{b}]": f"gamma{i}" for i, b in enumerate(["II", "III", "IV", "V"], 1)}
        | {"C(water)[T.50.0]": "tau1", "C(water)[T.62.5]": "tau2"}
        | {"K": "beta1", "I(K ** 2)": "beta2"}
        | {"C(water)[T.50.0]:K": "beta31", "C(water)[T.62.5]:K": "beta32"},
        "K",
        "water",
    ),
    "nitrofen": Case(
        DOSE_CURVES["cubic"],
        {"Intercept": "beta0", "dose": "beta1", "I(dose ** 2)": "beta2", "I(dose ** 3)": "beta3"},
        "dose",
    ),
}


def load(name: str) -> pd.DataFrame:
    """Load a data set as the paper had it."""
    data = datasets.load(name)
    if name == "nitrofen":
        print("\nNitrofen: the first total is set to 37, as the paper had it. The source has 27.")
        data.loc[0, "total"] = 37
        data["dose"] = data["conc"] / 100
    return data


def fit_four(formula: str, data: pd.DataFrame) -> dict[str, CMPResults]:
    """Fit the paper's four models."""
    model = CMPRegression(formula, data)
    return {
        "Poisson": model.baseline(),
        "CMP": CMPRegression(formula, data, family="CMP").fit(),
        "CMPmu": model.fit(),
        "quasi-Poisson": model.baseline("quasi-Poisson"),
    }


def estimates(case: Case, fits: dict[str, CMPResults]) -> pd.DataFrame:
    """Lay the fits out as the paper does, under its symbols."""
    symbols, columns = {"phi": "phi or sigma"} | case.symbols, {}
    for family, fit in fits.items():
        values = fit.params.to_dict() | {"LogLik": fit.llf, "AIC": fit.aic, "BIC": fit.bic}
        if family == "quasi-Poisson":
            values["phi"] = fit.scale
        columns |= {f"{family} Est": pd.Series(values), f"{family} Est/SE": fit.tvalues}
    return pd.DataFrame(columns).loc[[*symbols, "LogLik", "AIC", "BIC"]].rename(symbols)


def curves(case: Case, data: pd.DataFrame, fits: dict[str, CMPResults]) -> Figure:
    """Draw each fit's mean, with its 95% band, over the counts."""
    groups = list(data.groupby(case.panels, observed=True)) if case.panels else [(None, data)]
    figure, [row] = plt.subplots(
        1, len(groups), figsize=(4 + 2 * len(groups), 4.2), layout="constrained",
        sharey=True, squeeze=False,
    )  # fmt: skip
    response, x = case.formula.split()[0], np.linspace(0, data[case.x].max(), 60)
    for ax, (level, rows) in zip(row, groups, strict=True):
        new = pd.DataFrame({case.x: x})
        if case.panels:
            new[case.panels] = level
            ax.set_title(f"{case.panels}: {level}")
        if "block" in data:  # The middle one of the five block effects.
            new["block"] = "III"
            figure.suptitle("Curves for block III; counts from all blocks")
        for i, (family, fit) in enumerate(fits.items()):
            band = fit.get_prediction(new).summary_frame()
            style = {"color": f"C{i}", "linestyle": ["-", "--", "-.", ":"][i]}
            ax.plot(x, band["mean"], label=family, **style)
            ax.plot(x, band[["mean_ci_lower", "mean_ci_upper"]], linewidth=0.8, **style)
            ax.fill_between(x, band["mean_ci_lower"], band["mean_ci_upper"], fc=f"C{i}", alpha=0.07)
        ax.plot(rows[case.x], rows[response], "k.", alpha=0.5)
        ax.set_xlabel(case.x)
    row[0].set_ylabel(response)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def describe_soybean(data: pd.DataFrame) -> Figure:
    """Draw the counts, and each treatment's variance against its mean."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for water, rows in data.groupby("water"):
        [line] = left.plot(rows.groupby("K")["seeds"].mean(), label=f"water: {water}")
        left.plot(rows["K"], rows["seeds"], ".", color=line.get_color())
    left.set(xlabel="K", ylabel="seeds", title="Counts and treatment averages")
    left.legend()
    cells = data.groupby(["water", "K"])["seeds"].agg(["mean", "var"])
    right.plot(cells["mean"], cells["var"], "k.")
    line = np.polynomial.Polynomial.fit(cells["mean"], cells["var"], 1)
    right.plot(*line.linspace(), label="least squares")
    right.plot(line.domain, line.domain, "k:", label="Poisson")
    right.set(xlabel="sample mean", ylabel="sample variance", title="The 15 treatments")
    right.legend()
    return figure


def dose_tests(report: Report, data: pd.DataFrame) -> None:
    """Test each power of the dose, under each of the four models."""
    fits = [fit_four(formula, data) for formula in DOSE_CURVES.values()]
    tables = {
        family: anova(*(fit[family] for fit in fits)).set_axis(
            [f"{family} {curve}" for curve in DOSE_CURVES]
        )
        for family in fits[0]
    }
    quasi = tables.pop("quasi-Poisson")
    report.table("nitrofen_tests", "Nitrofen: likelihood-ratio tests", pd.concat(tables.values()))
    report.table("nitrofen_f_tests", "Nitrofen: F tests", quasi)


def run(report: Report, name: str) -> bool:
    """Make one experiment's tables and figures; return whether its data could be had."""
    try:
        data = load(name)
    except OSError as error:
        print(f"\nSkipping {name}. {error}")
        return False
    case, title = CASES[name], name.capitalize()
    fits = fit_four(case.formula, data)
    both = {family: fits[family] for family in ("CMP", "CMPmu")}
    key = "\n".join(f"  {symbol}: {term}" for term, symbol in case.symbols.items())
    report.table(f"{name}_estimates", f"{title}: {case.formula}", estimates(case, fits), key)
    report.table(
        f"{name}_poisson_test",
        f"{title}: tests against the Poisson",
        pd.DataFrame([fit.poisson_test() for fit in both.values()], list(both)),
        "The statistic is twice the gain in log-likelihood.",
    )
    correlations = pd.DataFrame({family: fit.corr_params()["phi"] for family, fit in both.items()})
    report.table(
        f"{name}_correlations",
        f"{title}: correlations with the estimate of phi",
        correlations.loc[list(case.symbols)].rename(case.symbols),
        "The paper's table repeats its cotton one by mistake." if name == "soybean" else "",
    )
    if name == "nitrofen":
        dose_tests(report, data)
    if name == "soybean":
        report.figure("soybean_data", describe_soybean(data))
    report.figure(f"{name}_curves", curves(case, data, fits))
    return True

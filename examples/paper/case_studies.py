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
LABELS = {
    "bolls": "Bolls in a pot",
    "defol": "Defoliation (share of leaf area)",
    "stage": "Stage: {}",
    "seeds": "Seeds in a pot",
    "K": "Potassium (100 mg/dm³)",
    "water": "Water: {:g}% of pores",
    "total": "Live offspring",
    "dose": "Nitrofen (100 µg/l)",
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
    """Draw each fit's mean and 95% band over the counts, a panel each, with CMPmu's to compare."""
    groups = list(data.groupby(case.panels, observed=True)) if case.panels else [(None, data)]
    shape = (len(fits), len(groups)) if case.panels else (1, len(fits))
    size = 1.5 + 2.1 * shape[1], 1.6 + 1.8 * shape[0]
    figure, grid = plt.subplots(
        *shape, figsize=size, layout="constrained", sharex=True, sharey=True
    )
    response, x = case.formula.split()[0], np.linspace(0, data[case.x].max(), 60)
    limits = ["mean_ci_lower", "mean_ci_upper"]
    for column, (level, rows) in zip(grid.reshape(len(fits), -1).T, groups, strict=True):
        # Block III has the middle one of the five block effects.
        new = pd.DataFrame({case.x: x, case.panels or "level": level, "block": "III"})
        bands = {family: fit.get_prediction(new).summary_frame() for family, fit in fits.items()}
        tally = rows.groupby([case.x, response]).size().reset_index(name="n")
        for ax, (family, band) in zip(column, bands.items(), strict=True):
            keys = [
                ax.scatter(tally[case.x], tally[response], 9 * tally["n"], "0.2", lw=0, zorder=3),
                *ax.plot(x, band["mean"], "C0"),
                ax.fill_between(x, *band[limits].T.to_numpy(), fc="C0", alpha=0.25),
                ax.plot(x, bands["CMPmu"][limits], "C3--", linewidth=0.8)[0],
            ]
            if not case.panels:
                ax.set_title(family)
            elif ax.get_subplotspec().is_first_col():
                ax.set_ylabel(family)
        if case.panels:
            column[0].set_title(LABELS[case.panels].format(level), fontsize="medium")
    figure.supxlabel(LABELS[case.x])
    figure.supylabel(LABELS[response])
    names = ["Counts (area: ties)", "Fitted mean", "95% band", "95% band of CMPmu"]
    title = "Curves for block III; counts from all blocks" if "block" in data else None
    figure.legend(keys, names, loc="outside upper center", ncols=4, title=title, frameon=False)
    return figure


def describe_soybean(data: pd.DataFrame) -> Figure:
    """Draw the counts, and each treatment's variance against its mean."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for water, rows in data.groupby("water"):
        [line] = left.plot(rows.groupby("K")["seeds"].mean(), label=LABELS["water"].format(water))
        left.plot(rows["K"], rows["seeds"], ".", color=line.get_color())
    left.set(xlabel=LABELS["K"], ylabel=LABELS["seeds"], title="Counts and treatment averages")
    left.set_ylim(bottom=60)
    left.legend(loc="lower right")
    cells = data.groupby(["water", "K"])["seeds"].agg(["mean", "var"])
    right.plot(cells["mean"], cells["var"], "k.", label="Treatment")
    line = np.polynomial.Polynomial.fit(cells["mean"], cells["var"], 1)
    right.plot(*line.linspace(), label="Least squares")
    right.plot(line.domain, line.domain, "k:", label="Poisson")
    right.set(xlabel="Sample mean", ylabel="Sample variance", title="The 15 treatments")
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

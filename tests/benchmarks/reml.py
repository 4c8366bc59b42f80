"""A fit by REML beside the same by maximum likelihood, from formula to p-values."""

from functools import partial

from pymc_cmp import CMPRegression
from tests.benchmarks import mixed, panels
from tests.benchmarks.timing import ratio, report
from tests.data import LATENT_FITS, MIXED_FITS, broods, from_r


def pvalues(formula, data, options, reml):
    model = CMPRegression(formula, data, family="CMPmean", **options)
    return model.fit(reml=reml, progressbar=False).pvalues


def against_maximum_likelihood():
    cases = {
        name: (case["formula"], from_r(case["data"], case["query"]), {})
        for name, case in LATENT_FITS.items()
        if name.endswith("REML")
    }
    for name, case in MIXED_FITS.items():
        if case["mu_groups"]:
            data = broods() if case["data"] == "broods" else from_r(case["data"])
            options = {key: case[key] for key in ("dispersion", "zero_inflation", "hurdle")}
            cases[name] = case["formula"], data, options
    data, formula = mixed.simulate(50_000, 2500)
    cases["50,000 rows"], cases["50,000 grouped rows"] = ("y ~ x", data, {}), (formula, data, {})
    cases["60,000 absorbed rows"] = "y ~ x", panels.simulate(5000), {"absorb": ["unit", "year"]}
    cells = {
        name: ratio(partial(pvalues, *case, True), partial(pvalues, *case, False))
        for name, case in cases.items()
    }
    print({name: round(figure, 2) for name, figure in cells.items()})
    report("fit(reml=True) / fit()", cells, 2)

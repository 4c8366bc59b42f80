"""Absorbed effects, beside the same factors as random effects and beside pyfixest."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd

from pymc_cmp import stats
from tests.benchmarks.gradients import peak_bytes
from tests.benchmarks.mixed import fit
from tests.benchmarks.timing import best_times, report

UNITS, YEARS = (5_000, 50_000), 12


def simulate(units):
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(units * YEARS), YEARS)
    effects = rng.normal(0, 0.6, units)[unit] + rng.normal(0, 0.2, YEARS)[year]
    x = rng.normal(size=len(unit)) + effects / 2
    y = stats.cmpmean.rvs(np.exp(1 + 0.3 * x + effects), -0.5, random_state=rng)
    return pd.DataFrame({"y": y, "x": x, "unit": unit, "year": year})


def absorbed(data, **options):
    return fit(data, "y ~ x", absorb=["unit", "year"], **options)


def against_random():
    cells = {}
    for data in map(simulate, UNITS):
        for family in ("CMPmean", "Poisson"):
            fixed, random = best_times(
                partial(absorbed, data, family=family),
                partial(fit, data, "y ~ x + (1|unit) + (1|year)", family=family),
                rounds=2,
            )
            cells[f"{family}, {len(data):,} rows, {fixed:.2f} s"] = fixed / random
    print({name: round(figure, 2) for name, figure in cells.items()})
    report("absorb= / the same factors as random effects", cells, 1.5)
    small, big = (peak_bytes(partial(absorbed, simulate(units))) for units in UNITS)
    report("Its memory, 600,000 rows / 60,000", {f"{big / 1e6:.0f} MB": big / small}, 12)


def against_pyfixest():
    if not find_spec("pyfixest"):
        print("Skipped: pyfixest is not installed")
        return
    import pyfixest

    cells = {}
    for data in map(simulate, UNITS):
        peer = partial(pyfixest.fepois, "y ~ x | unit + year", data, vcov="iid")
        assert abs(peer().coef()["x"] - absorbed(data, family="Poisson").params["x"]) < 1e-6
        for family in ("CMPmean", "Poisson"):
            ours, theirs = best_times(partial(absorbed, data, family=family), peer, rounds=2)
            cells[f"{family}, {len(data):,} rows, {ours:.2f} s"] = ours / theirs
    print({name: round(figure, 2) for name, figure in cells.items()})
    report("absorb= / pyfixest's fepois", cells)

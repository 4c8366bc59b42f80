"""The command that reproduces the paper, against the printed numbers and the reference fits."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests.data import FITS, load

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
CASES = ["cotton", "soybean", "nitrofen"]
CONVERGED = {
    "largest squared error of the mean": "0.0386",  # printed cut short, as 0.038
    "largest squared error of the variance": "70.64",  # printed as 63.903
    "smallest dispersion index": "0.168",  # as printed
    "largest dispersion index": "4.209",  # printed as 4.213
}


def command(folder, *arguments, **environment):
    done = subprocess.run(
        [sys.executable, ROOT / "examples/paper", "--out", folder, *arguments],
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"} | environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    (folder / "screen.txt").write_text(command(folder, "--quick"), encoding="utf-8")
    return folder


def read(out, name):
    if (case := name.split("_")[0]) in CASES:
        load(f"{case}.txt")  # skips if the data cannot be had
    return pd.read_csv(out / f"{name}.csv", dtype={"printed": str})


def agree(table, tolerance=0.0):
    """Require every printed value to be within ``tolerance`` of ours, after its own rounding."""
    table = table.dropna(subset="printed")
    assert len(table)
    for row, column, ours, printed in table.itertuples(index=False):
        digits, _, exponent = printed.partition("e")
        rounding = 0.5 * 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        assert abs(ours - float(printed)) <= rounding + tolerance, (row, column, ours, printed)


def test_z(out):
    table = read(out, "z")
    is_word = table["printed"].isin(["divergent", "overflow"])
    agree(table[~is_word])
    assert np.isinf(table["ours"]).equals(is_word)
    log_z = pd.read_csv(out / "log_z.csv", index_col=0).to_numpy().ravel()
    np.testing.assert_array_equal(np.isfinite(log_z), table["printed"] != "divergent")
    assert "3.17e+273 [3.17e+273]" in (out / "screen.txt").read_text(encoding="utf-8")


def test_approximations_are_those_of_converged_sums(out):
    # The paper's sums on this grid (55 values of mu from 3 to 30, 50 of phi from -1.5 to 1.8) do
    # not agree with converged ones. These come from summing each pmf to convergence, without the
    # package; test_the_overriding_approximations_are_direct_sums repeats that.
    agree(read(out, "approximations").assign(printed=list(CONVERGED.values())))


def test_the_overriding_approximations_are_direct_sums():
    mu, phi = np.meshgrid(np.linspace(3, 30, 55), np.linspace(-1.5, 1.8, 50))
    nu, y = np.exp(phi), np.arange(1000)[:, None, None]
    pmf = special.softmax(nu * (y * np.log(mu + (nu - 1) / (2 * nu)) - special.gammaln(y + 1)), 0)
    mean = (y * pmf).sum(axis=0)
    variance = ((y - mean) ** 2 * pmf).sum(axis=0)
    errors, index = [(mean - mu) ** 2, (variance - mu / nu) ** 2], variance / mean
    sums = [errors[0].max(), errors[1].max(), index.min(), index.max()]
    table = {"row": list(CONVERGED), "column": "", "ours": sums, "printed": CONVERGED.values()}
    agree(pd.DataFrame(table))


@pytest.mark.parametrize("case", CASES)
def test_estimates(out, case):
    table = read(out, f"{case}_estimates")
    agree(table[table["column"].isin(["Poisson Est", "quasi-Poisson Est"])], 1e-4)
    ours = table[table["column"] == "CMPmu Est"]
    agree(ours[ours["row"].str.islower()], 2e-3 if case == "nitrofen" else 1e-4)
    for family in ("CMP", "CMPmu"):
        reference = [
            fit["llf"]
            for fit in FITS
            if (fit["file"], fit["family"], fit["dispersion"]) == (f"{case}.txt", family, "~ 1")
        ][-1]
        llf = table.set_index(["row", "column"]).loc[("LogLik", f"{family} Est"), "ours"]
        assert llf == pytest.approx(reference, abs=1e-6, rel=0)
    assert (out / f"{case}_curves.png").stat().st_size > 10_000


@pytest.mark.parametrize("case", ["cotton", "soybean"])
def test_likelihoods(out, case):
    table = read(out, f"{case}_estimates")
    agree(table[table["row"] == "LogLik"], 1e-3)
    agree(table[table["row"].isin(["AIC", "BIC"])], 2e-3)
    agree(read(out, f"{case}_poisson_test"), 2e-3)


def test_soybean_goes_on_to_the_maximum(out):
    table = read(out, "soybean_estimates")
    # The paper prints phi = -0.7785 and an intercept of 2.2320, where its optimiser stopped short.
    # These are the maximum, from the independent fit of soybean.txt as CMP in reference/fits.json.
    [maximum] = [f["params"] for f in FITS if (f["file"], f["family"]) == ("soybean.txt", "CMP")]
    converged = [f"{maximum[name]:.4f}" for name in ("phi", "Intercept")]
    agree(table[table["column"] == "CMP Est"][:2].assign(printed=converged))


def test_nested_tests(out):
    for name in ("nitrofen_tests", "nitrofen_f_tests"):
        table = read(out, name)
        is_p = table["column"] == "pvalue"
        agree(table[is_p])
        agree(table[~is_p], 1e-3)


@pytest.mark.parametrize("case", CASES)
def test_correlations(out, case):
    table = read(out, f"{case}_correlations")
    assert table["ours"][table["column"] == "CMPmu"].abs().max() < 0.005
    assert table["ours"][table["column"] == "CMP"].iloc[0] > 0.99
    if case != "soybean":  # whose printed table is cotton's
        agree(table, 1e-3 if case == "cotton" else 3e-3)


def test_simulation(out):
    fits = pd.read_csv(out / "simulation_fits.csv", index_col=["phi", "n"])
    assert fits.sum(axis=1).tolist() == [50] * 16
    summary = pd.read_csv(out / "simulation_summary.csv")
    large, is_phi = summary["n"] >= 300, summary["parameter"] == "phi"
    assert summary["coverage"][large].mean() == pytest.approx(0.95, abs=0.025)
    assert (summary["bias"] / summary["bias_mcse"])[~is_phi].abs().max() < 4
    assert summary["bias"][is_phi & (summary["n"] == 50)].mean() > 0.05
    correlations = pd.read_csv(out / "contour_correlations.csv")
    assert correlations["CMP"].min() > 0.95
    assert correlations["CMPmu"].abs().max() < 0.2


def test_figures(out):
    names = {"approximation_errors", "pmf_shapes", "indexes", "deviance_contours"}
    names |= {f"simulation_{name}" for name in ("scenarios", "bias", "coverage", "correlations")}
    assert names <= {path.stem for path in out.glob("*.png")}


def test_missing_data_are_skipped_aloud(tmp_path):
    screen = command(tmp_path, "--only", *CASES, PYMC_CMP_DATA=str(tmp_path))
    assert "Skipped for want of data: cotton, soybean." in screen
    assert {path.name.split("_")[0] for path in tmp_path.iterdir()} == {"nitrofen"}

"""Recompute the tables and figures of Ribeiro Jr et al. (2018).

Run ``python examples/paper``. The modules beside this one follow the paper's sections, and
printed.csv holds the numbers that it prints.
"""

import argparse
from pathlib import Path

import case_studies
import estimators
import matplotlib
import properties
from report import Report

PARTS = ["properties", "simulation", *case_studies.CASES]


def main() -> None:
    """Run the parts that the command line asks for."""
    parser = argparse.ArgumentParser("python examples/paper", description=__doc__.split("\n")[0])
    parser.add_argument("--out", type=Path, default="paper_output", help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="simulate 50 data sets, not 1,000")
    parser.add_argument("--jobs", type=int, default=1, help="processes; -1 for one a core")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="parts to run")
    options = parser.parse_args()
    if options.jobs == 0:
        parser.error("--jobs must be positive, or -1 for one process a core")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must name a folder that can be written: {error}")

    matplotlib.use("agg")
    report = Report(options.out)
    print("Each cell is our value, then [the paper's] where it prints one.")
    if "properties" in options.only:
        properties.run(report)
    if "simulation" in options.only:
        estimators.run(report, 50 if options.quick else 1000, options.jobs)
    skipped = [
        name for name in case_studies.CASES
        if name in options.only and not case_studies.run(report, name)
    ]  # fmt: skip
    print(f"\nThe tables and figures are in {options.out}.")
    if skipped:
        print(f"Skipped for want of data: {', '.join(skipped)}.")


if __name__ == "__main__":
    main()

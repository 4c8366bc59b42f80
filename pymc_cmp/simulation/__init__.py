"""Simulation studies of a fit's estimates: their bias, coverage, power and correlation."""

# `runner` lays out a study. For each size and phi, `truth` reads the true parameters, a `scenario`
# draws the data sets, and `fitting` fits them. `study` holds the results, and draws its `figures`.

from pymc_cmp.simulation.runner import paper, run
from pymc_cmp.simulation.study import Study

__all__ = ["Study", "paper", "run"]

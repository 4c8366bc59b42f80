"""Simulation studies of a fit's estimates: their bias, coverage, power and correlation."""

from pymc_cmp.simulation.runner import paper, run
from pymc_cmp.simulation.study import Study

__all__ = ["Study", "paper", "run"]

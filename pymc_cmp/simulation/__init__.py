"""Simulation studies of the maximum-likelihood estimates: their bias, coverage and correlation."""

from pymc_cmp.simulation.runner import paper, run
from pymc_cmp.simulation.study import Study

__all__ = ["Study", "paper", "run"]

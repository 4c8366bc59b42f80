"""The COM-Poisson distribution and regression for PyMC."""

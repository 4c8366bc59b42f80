"""The Bayesian methods of ``CMPRegression``."""


class BayesianMethods:
    """The part of ``CMPRegression`` that needs PyMC."""

    def _check_priors(self) -> None:
        """Validate ``self.priors``; called at the end of ``CMPRegression.__init__``."""

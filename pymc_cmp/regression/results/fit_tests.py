"""A fit's tests of hypotheses, by Wald statistics and by likelihood ratios."""

from collections.abc import Sequence

import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import warn
from pymc_cmp.regression.inference import deletion
from pymc_cmp.regression.inference.constraints import Hypothesis
from pymc_cmp.regression.inference.likelihood_ratio import (
    LikelihoodRatio,
    against_poisson,
    misleading_dispersion,
)
from pymc_cmp.regression.inference.term_tests import NamedHypotheses, term_tests
from pymc_cmp.regression.inference.wald import Contrasts, Tester, WaldTests
from pymc_cmp.regression.results.base import FitBase


@methods_on_one_thread
class FitTests(FitBase):
    """The methods of `CMPResults` that test hypotheses."""

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> Contrasts:
        """Test each of some linear constraints on the parameters.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Equations in the names of ``params``, such as ``"x = 0, g[T.b] = g[T.c]"``; a matrix
            with a column for each of ``params``, in their order; a frame whose columns name some
            of them; or either with its right sides.
        cov_p : array_like, optional
            A covariance to use in place of `cov_params`.
        use_t : bool, optional
            Whether to use Student's t, with `df_resid` or, for clustered errors, the clusters less
            one. By default only quasi-Poisson fits do, and those by REML or with CR2 errors, which
            have degrees of freedom of their own.

        Returns
        -------
        Contrasts
        """
        return Tester(self.__estimates__(), cov_p, use_t).t_test(r_matrix)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> WaldTests:
        """Test some linear constraints on the parameters jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`. A constraint that follows from the others is not counted.
        invcov : array_like, optional
            The inverse of the covariance of the constraints themselves.
        use_f : bool, optional
            Whether to use F, not chi-squared. The default is as for ``use_t``.
        df_constraints : int, optional
            Degrees of freedom to use in place of the number of constraints.
        scalar : bool
            Taken as in statsmodels; the statistic is a single number either way.

        Returns
        -------
        WaldTests
        """
        tester = Tester(self.__estimates__(), cov_p, use_f)
        return tester.wald_test(r_matrix, invcov, df_constraints)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: NamedHypotheses | None = None,
        combine_terms: str | Sequence[str] | None = None,
        scalar: bool = True,
        *,
        type: int = 3,
    ) -> WaldTests:
        """Test each term of each formula.

        Of a term with collinear columns, only what can be estimated is tested. One that cannot be
        tested gets NaN. The printed table says why, and what was tested.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have one coefficient.
        extra_constraints : list of tuple, optional
            More tests, each a name and a hypothesis as in `t_test`.
        combine_terms : list of str, optional
            For each, a test of all the coefficients whose names contain it.
        scalar : bool
            As in `wald_test`.
        type : {3, 2}
            As in R's ``car::Anova``. Type 3 tests that the term's coefficients are 0, so a main
            effect under an interaction is tested at the other factor's reference level. Type 2
            tests it as if the interactions that contain it were absent, whatever the coding.

        Returns
        -------
        WaldTests
        """
        tester = Tester(self.__estimates__())
        return term_tests(tester, type, skip_single, extra_constraints, combine_terms)

    def drop1(self) -> pd.DataFrame:
        """Refit without each term that no interaction contains, in every formula, on the same rows.

        Returns
        -------
        pandas.DataFrame
            A row ``"<none>"`` for this fit, and one for each term, such as ``"x"``, ``"phi[x]"`` or
            ``"(1 | g)"``. The columns are the ``df`` dropped, ``llf``, ``aic``, the likelihood
            ratio ``statistic`` and its ``pvalue``; with group terms, a ``note`` on their boundary.
            Under REML the statistic is F, with ``df_denom``, and a fixed term has no ``llf``.
        """
        self._spec.design.require_likelihood("drop1", "Use wald_test_terms().")
        point = self.__estimates__()
        warn(point.not_robust("drop1", "wald_test_terms()"))
        return deletion.drop1(point)

    def poisson_test(self) -> LikelihoodRatio:
        """Test the fit against the Poisson regression with the same terms, zeros and bounds.

        The Poisson is on the negative binomial's boundary, so that p-value is halved; with a
        dispersion formula it cannot be corrected, and a warning says so.

        Returns
        -------
        LikelihoodRatio
            A named tuple of ``statistic``, ``df`` and ``pvalue``; NaN if either search stalled.
        """
        self._spec.design.require_likelihood("poisson_test", "Read the Wald test in summary().")
        point = self.__estimates__()
        test, note = against_poisson(point)
        warn(point.not_robust("poisson_test", "t_test()"))
        if note:
            warn(note.warning)
        warn(misleading_dispersion(point, test.pvalue))
        return test

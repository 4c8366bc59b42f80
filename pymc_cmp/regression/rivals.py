"""One formula in several families."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.fitting.specification import FALLBACK
from pymc_cmp.regression.model import CMPRegression
from pymc_cmp.regression.results import baseline
from pymc_cmp.regression.results.comparison import side_by_side


def compare(
    formula: str,
    data: Any,
    *,
    families: Sequence[str] = ("Poisson", "CMP", "CMPmu", "quasi-Poisson", "CMPmean"),
    **options: Any,
) -> pd.DataFrame:
    """Fit one formula in several families, and set the results side by side.

    Parameters
    ----------
    formula : str
    data : DataFrame
    families : sequence of str
        Any of "Poisson", "quasi-Poisson", "CMP", "CMPmu" and "CMPmean".
    **options
        ``dispersion``, ``offset``, ``exposure``, ``weights`` or ``missing``, as in
        `CMPRegression`.

    Returns
    -------
    pandas.DataFrame
        Two columns for each family, ``Est`` and ``Est/SE``. The rows are the parameters, then
        the quasi-Poisson ``scale``, ``LogLik``, ``AIC``, ``BIC``, and ``Converged`` as 1 or 0. A
        search that found no maximum has no log-likelihood or criteria; one whose maximum is on a
        boundary has them. The coefficients of CMP are those of log lam, so they are on another
        scale than the rest.
    """
    families = [families] if isinstance(families, str) else list(families)
    if not families or "family" in options:
        raise ValueError("Name what to compare in families=, such as ['Poisson', 'CMPmean'].")
    known = [*FAMILIES, *baseline.NAMES]
    for family in families:
        if family not in known:
            raise ValueError(f"There is no family {family!r}. {suggestion(str(family), known)}")
    model = CMPRegression(formula, data, family=FALLBACK, **options)
    fits = {
        name: model.update(family=name).fit() if name in FAMILIES else model.baseline(name)
        for name in families
    }
    return side_by_side(fits, model.__specification__().design.layout.written)

"""Several models of the same counts, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.families import FAMILIES, QuasiPoisson
from pymc_cmp.regression.fitting.arguments import FALLBACK
from pymc_cmp.regression.model import CMPRegression
from pymc_cmp.regression.results import CMPResults, baseline
from pymc_cmp.regression.results.comparison import side_by_side

_DEFAULTS = ("Poisson", "CMP", "CMPmu", "quasi-Poisson", "CMPmean")


def compare(
    formula: Any,
    data: Any = None,
    *others: CMPRegression | CMPResults,
    families: Sequence[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Set fits to the same counts side by side, and say which has the least AIC.

    Call it as ``compare(formula, data, ...)`` to fit one formula in several families, or give it
    models or fits of your own: ``compare(one, other)``, or a dict of them by name.

    Parameters
    ----------
    formula : str
    data : DataFrame
    families : sequence of str, optional
        Any family of `CMPRegression`, or "quasi-Poisson". By default "Poisson", "CMP", "CMPmu",
        "quasi-Poisson" (unless there are zeros, bounds or groups) and "CMPmean".
    **options
        Other arguments of `CMPRegression`. The Poissons leave out any ``dispersion``.

    Returns
    -------
    pandas.DataFrame
        Two columns for each fit, ``Est`` and ``Est/SE``. The rows are the parameters; the
        quasi-Poisson ``scale``; ``LogLik``, ``AIC`` and ``BIC``; ``Converged``, as 1 or 0;
        ``dAIC``, the AIC less the least; and ``Best``, which is 1 where that is 0. A search that
        found no maximum has no log-likelihood or criteria; one whose maximum is on a boundary has
        them. The coefficients of CMP are those of log lam, so they are on another scale than the
        rest.

    Examples
    --------
    >>> from pymc_cmp import CMPRegression, datasets
    >>> plain = CMPRegression("brood3 ~ conc", datasets.load("nitrofen"), family="CMPmean")
    >>> compare(plain, plain.update(hurdle="~ 1")).loc["Best"].idxmax()
    ('hurdle CMPmean', 'Est')
    """
    if isinstance(formula, str) and not others:
        return side_by_side(_by_family(formula, data, families, options))
    if not isinstance(formula, Mapping | list | tuple):
        formula, data, others = [formula, data, *others], None, ()
    given = list(formula.values() if isinstance(formula, Mapping) else formula)
    is_alone = data is None and families is None and not others and not options
    if not (is_alone and given and all(isinstance(x, CMPRegression | CMPResults) for x in given)):
        raise TypeError(
            "compare takes a formula with its data and options, or else only models or fits, as in "
            "compare(one, other)."
        )
    fits = [x.fit() if isinstance(x, CMPRegression) else x for x in given]
    titles = [fit.__estimates__().family.title for fit in fits]
    names = [t if titles.count(t) == 1 else f"{t} ({j + 1})" for j, t in enumerate(titles)]
    return side_by_side(
        dict(zip(formula if isinstance(formula, Mapping) else names, fits, strict=True))
    )


def _by_family(
    formula: str, data: Any, families: Sequence[str] | None, options: dict[str, Any]
) -> dict[str, CMPResults]:
    names = (
        [families]
        if isinstance(families, str)
        else list(_DEFAULTS if families is None else families)
    )
    if not names or "family" in options:
        raise ValueError("Name what to compare in families=, such as ['Poisson', 'CMPmean'].")
    known = [*FAMILIES, QuasiPoisson.name]
    for name in names:
        if name not in known:
            raise ValueError(f"There is no family {name!r}. {suggestion(str(name), known)}")
    model = CMPRegression(formula, data, family=FALLBACK, **options)
    if families is None and not model.__specification__().is_plain:
        names.remove(QuasiPoisson.name)
    return {
        name: model.baseline(name) if name in baseline.NAMES else model.update(family=name).fit()
        for name in names
    }

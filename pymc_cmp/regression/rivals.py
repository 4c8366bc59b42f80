"""Several models of the same counts, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pymc_cmp._messages import muted, suggestion, warn
from pymc_cmp.problems import ApproximationWarning, BoundaryWarning, ConvergenceWarning, EdgeWarning
from pymc_cmp.regression.families import FAMILIES, QuasiPoisson
from pymc_cmp.regression.likelihood.arguments import FALLBACK
from pymc_cmp.regression.model import CMPRegression
from pymc_cmp.regression.results import CMPResults, baseline
from pymc_cmp.regression.results.comparison import ranked, side_by_side
from pymc_cmp.regression.results.facts import rows_dropped

_DEFAULTS = ("Poisson", "CMP", "CMPmu", "quasi-Poisson", "CMPmean")
_RANKED = ("Poisson", "CMP", "CMPmu", "CMPmean", "NegativeBinomial", "NegativeBinomial1")
# The short form has a note in place of each of these.
_NOTED = (ApproximationWarning, BoundaryWarning, ConvergenceWarning, EdgeWarning)


def compare(
    formula: Any,
    data: Any = None,
    *others: CMPRegression | CMPResults,
    families: Sequence[str] | None = None,
    short: bool = False,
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
        "quasi-Poisson" (unless there are zeros, bounds or groups) and "CMPmean". In the short
        form the two negative binomials take the place of "quasi-Poisson", which has no AIC.
    short : bool
        Whether to give a row for each model, and no estimates.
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

        The short form is in order of ``AIC``, with the columns ``dAIC``, ``BIC``, ``LogLik``,
        ``n_params`` and ``Converged``. A ``note`` takes the place of a fit's warning.

    Examples
    --------
    >>> from pymc_cmp import CMPRegression, datasets
    >>> plain = CMPRegression("brood3 ~ conc", datasets.load("nitrofen"), family="CMPmean")
    >>> compare(plain, plain.update(hurdle="~ 1")).loc["Best"].idxmax()
    ('hurdle CMPmean', 'Est')
    """
    with muted(*(_NOTED if short else ())):
        if isinstance(formula, str) and not others:
            fits = _by_family(formula, data, families, _RANKED if short else _DEFAULTS, options)
        else:
            fits = _as_given(formula, data, others, families is None and not options)
    table = (ranked if short else side_by_side)(fits)
    warn(rows_dropped(next(iter(fits.values())).__estimates__().spec))
    return table


def _as_given(formula: Any, data: Any, others: tuple, is_alone: bool) -> dict[str, CMPResults]:
    if not isinstance(formula, Mapping | list | tuple):
        formula, data, others = [formula, data, *others], None, ()
    given = list(formula.values() if isinstance(formula, Mapping) else formula)
    is_alone = is_alone and data is None and not others
    if not (is_alone and given and all(isinstance(x, CMPRegression | CMPResults) for x in given)):
        raise TypeError(
            "compare takes a formula with its data and options, or else only models or fits, as in "
            "compare(one, other)."
        )
    fits = [x.fit() if isinstance(x, CMPRegression) else x for x in given]
    titles = [fit.__estimates__().family.title for fit in fits]
    names = [t if titles.count(t) == 1 else f"{t} ({j + 1})" for j, t in enumerate(titles)]
    return dict(zip(formula if isinstance(formula, Mapping) else names, fits, strict=True))


def _by_family(
    formula: str,
    data: Any,
    families: Sequence[str] | None,
    defaults: Sequence[str],
    options: dict[str, Any],
) -> dict[str, CMPResults]:
    names = (
        [families]
        if isinstance(families, str)
        else list(defaults if families is None else families)
    )
    if not names or "family" in options:
        raise ValueError("Name what to compare in families=, such as ['Poisson', 'CMPmean'].")
    known = [*FAMILIES, QuasiPoisson.name]
    for name in names:
        if name not in known:
            raise ValueError(f"There is no family {name!r}. {suggestion(str(name), known)}")
    model = CMPRegression(formula, data, family=FALLBACK, **options)
    if families is None and not model.__specification__().is_plain:
        names = [name for name in names if name != QuasiPoisson.name]
    return {
        name: model.baseline(name) if name in baseline.NAMES else model.update(family=name).fit()
        for name in names
    }

"""Several models of the same counts, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, cast

import pandas as pd

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import muted, suggestion, warn
from pymc_cmp._typing import Data
from pymc_cmp.problems import ApproximationWarning, BoundaryWarning, ConvergenceWarning, EdgeWarning
from pymc_cmp.regression.families import FAMILIES, QuasiPoisson
from pymc_cmp.regression.likelihood.arguments import FALLBACK
from pymc_cmp.regression.model import CMPRegression
from pymc_cmp.regression.results import CMPResults, baseline
from pymc_cmp.regression.results.comparison import ranked, side_by_side
from pymc_cmp.regression.results.facts import rows_dropped

Rival: TypeAlias = CMPRegression | CMPResults
"""A model, which is fitted with the default options, or a fit."""

Rivals: TypeAlias = Sequence[Rival] | Mapping[str, Rival]
"""Several rivals, perhaps by name."""

# The families that are compared by default, in the full table and in the short one.
_FULL_FAMILIES = ("Poisson", "CMP", "CMPmu", "quasi-Poisson", "CMPmean")
_SHORT_FAMILIES = ("Poisson", "CMP", "CMPmu", "CMPmean", "NegativeBinomial", "NegativeBinomial1")
# The short table has a note in place of each of these warnings.
_NOTED_WARNINGS = (ApproximationWarning, BoundaryWarning, ConvergenceWarning, EdgeWarning)


@on_one_thread
def compare(
    formula: str | Rival | Rivals,
    data: Data | Rival | None = None,
    *others: Rival,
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
        "quasi-Poisson" (unless there are zeros, bounds, groups, smooths or fields) and "CMPmean".
        In the short form the two negative binomials take the place of "quasi-Poisson", which has
        no AIC.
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
    silenced = _NOTED_WARNINGS if short else ()
    with muted(*silenced):
        if isinstance(formula, str) and not others:
            defaults = _SHORT_FAMILIES if short else _FULL_FAMILIES
            fits = _fit_families(formula, cast(Data, data), families, defaults, options)
        else:
            has_options = families is not None or bool(options)
            fits = _fit_rivals(_read_rivals(formula, data, others, has_options))
    table = ranked(fits) if short else side_by_side(fits)
    first_fit = next(iter(fits.values()))
    warn(rows_dropped(first_fit.__estimates__().spec))
    return table


def _read_rivals(
    first: str | Rival | Rivals,
    second: Data | Rival | None,
    others: tuple[Rival, ...],
    has_options: bool,
) -> Rivals:
    """Check that the arguments of `compare` are only rivals: one by one, or in one collection."""
    rivals: Sequence[object] | Mapping[str, object]
    if isinstance(first, Mapping | list | tuple):
        rivals = first
        has_other_arguments = has_options or second is not None or bool(others)
    else:
        rivals = [first, second, *others]
        has_other_arguments = has_options
    entries = rivals.values() if isinstance(rivals, Mapping) else rivals
    are_all_rivals = all(isinstance(entry, CMPRegression | CMPResults) for entry in entries)
    if has_other_arguments or not rivals or not are_all_rivals:
        raise TypeError(
            "compare takes a formula with its data and options, or else only models or fits, as in "
            "compare(one, other)."
        )
    return cast(Rivals, rivals)


def _fit_rivals(rivals: Rivals) -> dict[str, CMPResults]:
    """Fit any models among the rivals. Without names, each fit is named by its family."""
    if isinstance(rivals, Mapping):
        return {name: _fitted(rival) for name, rival in rivals.items()}
    fits = [_fitted(rival) for rival in rivals]
    titles = [fit.__estimates__().family.title for fit in fits]
    names = [
        title if titles.count(title) == 1 else f"{title} ({number})"
        for number, title in enumerate(titles, start=1)
    ]
    return dict(zip(names, fits, strict=True))


def _fitted(rival: Rival) -> CMPResults:
    return rival.fit() if isinstance(rival, CMPRegression) else rival


def _fit_families(
    formula: str,
    data: Data,
    families: Sequence[str] | None,
    defaults: Sequence[str],
    options: dict[str, Any],
) -> dict[str, CMPResults]:
    """Fit one formula in each of the families named, or else in each of the defaults."""
    if families is None:
        names = list(defaults)
    elif isinstance(families, str):
        names = [families]
    else:
        names = list(families)
    if not names or "family" in options:
        raise ValueError("Name what to compare in families=, such as ['Poisson', 'CMPmean'].")
    known = [*FAMILIES, QuasiPoisson.name]
    for name in names:
        if name not in known:
            raise ValueError(f"There is no family {name!r}. {suggestion(str(name), known)}")

    # The data are read once, in a family that takes every option, and the others update this model.
    model = CMPRegression(formula, data, family=FALLBACK, **options)
    if families is None and not model.__specification__().is_plain:
        names = [name for name in names if name != QuasiPoisson.name]
    return {
        name: model.baseline(name) if name in baseline.NAMES else model.update(family=name).fit()
        for name in names
    }

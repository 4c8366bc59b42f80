"""Check the arguments of ``CMPRegression`` that can be judged before the data are read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_cmp._messages import listing
from pymc_cmp.regression.data import BOUNDS
from pymc_cmp.regression.families import FAMILIES

# The family of a model that names none, and has no zeros, bounds or latent terms, unless
# `optimize.choice` finds a reason against it.
PREFERRED = "CMPmu"
# The family that such a model takes where the preferred one will not do.
FALLBACK = "CMPmean"


def family_name(family: object) -> str | None:
    """Return the name of a family that was given by name, or as the distribution itself."""
    name = getattr(family, "__name__", family)
    if name is not None and (not isinstance(name, str) or name not in FAMILIES):
        raise ValueError(
            f"family must be one of {listing(FAMILIES)}, not {name!r}. A quasi-Poisson fit comes "
            "from the method baseline()."
        )
    return name


def formulas(
    formula: str, dispersion: str, **zeros: str | None
) -> tuple[dict[str, str], str | None]:
    """Return each predictor's formula, and the name of the argument for zeros that was given.

    ``zeros`` has the arguments ``zero_inflation`` and ``hurdle``.
    """
    given = {name: text for name, text in zeros.items() if text is not None}
    for name, text in {"formula": formula, "dispersion": dispersion, **given}.items():
        if not isinstance(text, str):
            example = "'y ~ x'" if name == "formula" else "'~ 1'"
            raise TypeError(
                f"{name} must be a string, not {type(text).__name__}, as in {name}={example}."
            )
    if len(given) > 1:
        raise ValueError(
            "zero_inflation= and hurdle= cannot be combined: a hurdle already accounts for every "
            "zero. Choose one."
        )
    texts = {"mu": formula, "phi": dispersion}
    if not given:
        return texts, None
    [(kind_of_zeros, text)] = given.items()
    return texts | {"psi": text}, kind_of_zeros


def bounds(**pairs: object) -> dict[str, Any]:
    """Return the bounds that ``truncated=`` and ``censored=`` give, by their roles in `BOUNDS`."""
    by_role = {}
    for name, pair in pairs.items():
        if pair is None:
            continue
        if not isinstance(pair, tuple | list) or len(pair) != 2 or any(map(np.ndim, pair)):
            raise ValueError(
                f"{name} must be a pair (lower, upper), each a number, a column's name or None, "
                f"as in {name}=(1, None). For bounds that differ by row, name a column."
            )
        for role, bound in zip(BOUNDS[name], pair, strict=True):
            if bound is not None:
                by_role[role] = bound
    return by_role


def absorbed(absorb: object) -> tuple[str, ...]:
    """Return the names that ``absorb=`` gives, once each."""
    if absorb is None:
        return ()
    names: Sequence[Any] = absorb if isinstance(absorb, list | tuple) else [absorb]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            "absorb must be a column's name or a list of them, as in absorb=['firm', 'year']. "
            "Write 'state:year' for a level of each combination."
        )
    return tuple(dict.fromkeys(names))

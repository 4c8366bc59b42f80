"""Check that two fits are of the same events, and that one is a special case of the other."""

import numpy as np

from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.results.fit import CMPResults

# Columns of length 1 span no direction whose singular value is below this.
_RANK_TOLERANCE = 1e-9


def label(fit: CMPResults) -> str:
    """Name a fit by its family and its formulas, leaving out any that is only an intercept."""
    spec = fit.__estimates__().spec
    formulas = spec.designer.formulas.texts
    words = {"phi": "dispersion", "psi": "psi"}
    parts = [f"{spec.family.title}: {formulas['mu']}"]
    for name, predictor in spec.design.predictors.items():
        if name not in words:
            continue
        has_covariates = predictor.columns not in ([], ["Intercept"])
        has_groups = "|" in formulas[name]
        if has_covariates or has_groups:
            parts.append(f"{words[name]} {formulas[name]}")
    parts += map(str, spec.design.maximised.values())
    return ", ".join(parts)


def _both(first: CMPResults, second: CMPResults) -> str:
    """Name two fits, as the subject of an error."""
    return f"{label(first)!r} and {label(second)!r}"


def _bounds(fit: CMPResults, roles: tuple[str, ...]) -> dict[str, bytes]:
    """Return some kinds of a fit's bounds, in a form that ``==`` can compare."""
    bounds = fit.__estimates__().design.table.bounds
    return {role: bounds[role].tobytes() for role in roles if role in bounds}


def _require_same_rows(first: CMPResults, second: CMPResults) -> None:
    """Raise unless two fits are to the same counts, with the same weights."""
    first_design = first.__estimates__().design
    second_design = second.__estimates__().design
    has_same_counts = np.array_equal(first_design.response, second_design.response)
    if has_same_counts and np.array_equal(first_design.weights, second_design.weights):
        return
    if first_design.table.uninformative or second_design.table.uninformative:
        remedy = "Make the smaller model from the one that dropped levels, by its update()."
    else:
        remedy = "Give both the same frame, with incomplete rows dropped beforehand."
    raise ValueError(
        f"{_both(first, second)} were not fitted to the same rows ({first.nobs} and {second.nobs} "
        f"observations). {remedy}"
    )


def require_same_events(first: CMPResults, second: CMPResults) -> None:
    """Raise unless two likelihoods are of the same counts, censored in the same way."""
    _require_same_rows(first, second)
    if _bounds(first, CENSORED) != _bounds(second, CENSORED):
        raise ValueError(
            f"{_both(first, second)} are censored differently, so their "
            "likelihoods are of different events. Give both the same censored=."
        )


def require_nested(small: CMPResults, large: CMPResults) -> int:
    """Raise unless one fit is a special case of another.

    Return the number of the larger fit's parameters that are on a boundary in that case.
    """
    _require_same_rows(small, large)
    inner = small.__estimates__().spec
    outer = large.__estimates__().spec

    is_poisson_case = small.family == "Poisson" and outer.family.has_likelihood
    if small.family != large.family and not is_poisson_case:
        raise ValueError(
            f"{_both(small, large)} are of families that are not nested. Name one family for "
            "both, or use compare() or the AIC."
        )

    inner_zeros = inner.designer.options.get("zeros")
    outer_zeros = outer.designer.options.get("zeros")
    adds_inflation = inner_zeros is None and outer_zeros == "zero_inflation"
    has_nested_zeros = inner_zeros == outer_zeros or adds_inflation
    has_same_bounds = _bounds(small, TRUNCATED + CENSORED) == _bounds(large, TRUNCATED + CENSORED)
    if not (has_nested_zeros and has_same_bounds):
        raise ValueError(
            f"{_both(small, large)} are not nested: their zeros or bounds differ. Use compare()."
        )

    n_coefficients = _count_infinite_coefficients(inner, outer)
    n_variances = _count_zero_variances(inner.design, outer.design)
    if n_coefficients is None or n_variances is None:
        raise ValueError(
            f"{_both(small, large)} are not nested: one must be the other with terms added. "
            "Compare their AIC, by maximum likelihood."
        )
    return n_coefficients + n_variances


def _count_infinite_coefficients(inner: Specification, outer: Specification) -> int | None:
    """Count the outer model's coefficients of predictors that are infinite in the inner model.

    The inner model is the smaller. Return None if the outer one's fixed terms cannot give all that
    the inner one's do.
    """
    # A predictor that the inner model lacks is there at the value that switches it off.
    off_values = {"phi": outer.family.poisson_phi, "psi": np.inf}
    count = 0
    for name, predictor in outer.design.predictors.items():
        if name in inner.design.predictors:
            narrower = inner.design.predictors[name]
            # The outer columns must give the inner ones, and make up any difference in offset.
            needed = np.c_[narrower.basis.q, narrower.offset - predictor.offset]
            if not outer.design.spans(name, needed):
                return None
        elif not predictor.reaches(off_values[name]):
            return None
        elif np.isinf(off_values[name]):
            count += len(predictor.columns)

    for term in inner.design.maximised.values():
        if not outer.design.spans_levels(term.predictor, term.codes):
            return None
    return count


def _count_zero_variances(inner: Design, outer: Design) -> int | None:
    """Count the outer design's variances that are 0 in the inner; None if they do not nest."""
    n_shared = _count_shared_group_variances(inner, outer)
    if n_shared is None:
        return None
    # A smooth or a field must be the same in both.
    for key, term in inner.structured.items():
        if key not in outer.structured or not term.is_same(outer.structured[key]):
            return None
    others = [term for key, term in outer.random.items() if key not in inner.structured]
    return sum(term.n_variances for term in others) - n_shared


def _count_shared_group_variances(inner: Design, outer: Design) -> int | None:
    """Count the directions among the outer design's group effects in which the inner's vary too.

    Return None if some block of the inner design's correlated effects lies in no outer grouping.
    """
    # The finest factor is tried first, so that a factor that both have is its own match.
    candidates = sorted(outer.groups, key=lambda key: -len(outer.groups[key].levels))
    directions: dict[str, list[np.ndarray]] = {}
    for grouping in inner.groups.values():
        for block in set(grouping.blocks):
            for key in candidates:
                columns = outer.groups[key].embedding(grouping, block)
                if columns is not None:
                    lengths = np.linalg.norm(columns, axis=0).clip(1e-300)
                    directions.setdefault(key, []).append(columns / lengths)
                    break
            else:
                return None
    matrices = [np.hstack(parts) for parts in directions.values()]
    return int(sum(np.linalg.matrix_rank(matrix, _RANK_TOLERANCE) for matrix in matrices))

"""Recognise data that cannot be fitted and fits that cannot be trusted, and say why."""

import numpy as np

from pymc_cmp._messages import listing, show
from pymc_cmp.problems import (
    AliasWarning,
    BoundaryWarning,
    ConvergenceWarning,
    EdgeWarning,
    FitWarning,
    NoSpreadWarning,
    OffsetWarning,
)
from pymc_cmp.regression.design import TRUNCATED, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.fitting.maximum import Maximum

# An sd whose standard error is this large, in the units of its predictor, is not determined.
_VAGUE = 10.0


def check_design(design: TrainingDesign, family: Family) -> None:
    """Raise if the data cannot tell the parameters apart."""
    names, predictors = design.layout.names, design.predictors.values()
    rows, size = len(design.response), len(names)
    if size > design.nobs or max(len(p.columns) for p in predictors) > rows:
        terms = {term: columns for p in predictors for term, columns in p.terms.items()}
        largest = max(terms, key=lambda term: len(terms[term]))
        width = len(terms[largest])
        culprit = f" ({largest!r} alone has {width})" if width > 1 else ""
        raise ValueError(
            f"There are more terms than rows: {size} parameters{culprit}, counting the "
            f"dispersion, for {rows} rows. Simplify the formula."
        )
    if not design.layout.size:
        raise ValueError("The formulas leave nothing to estimate. Add a term or an intercept.")
    if len(set(names)) < size:
        twice = max(names, key=names.count)
        raise ValueError(f"A column has the name of another parameter, {twice!r}. Rename it.")
    if "psi" in design.predictors and np.min(design.table.bounds.get(TRUNCATED[0], 0)) > 0:
        raise ValueError(
            "truncated= leaves no room for a zero, so it cannot be combined with zero_inflation= "
            "or hurdle=. Drop one of them: a hurdle truncates its count part by itself."
        )
    if not design.response.any():
        raise ValueError(
            f"The response {design.response_name!r} is constant: it has no positive counts, so "
            "there is no mean to estimate."
        )
    if "phi" in family.labels and design.response.min() == design.response.max():
        raise ValueError(
            f"The response {design.response_name!r} is constant: every count is "
            f"{show(design.response[0])}, so there is no dispersion to estimate."
        )
    for grouping in design.groups.values():
        is_spare = grouping.predictor == "mu" and "phi" not in family.labels
        if len(grouping.levels) == design.nobs and not (is_spare and len(grouping.columns) == 1):
            raise ValueError(
                f"The grouping factor {grouping.factor!r} has as many levels as there are rows, so "
                "its effects cannot be told from the counts' own variation. Drop its term, or keep "
                "only an intercept in the mean, with family='Poisson'."
            )
    for predictor in predictors:
        _ = predictor.basis  # Raises for collinear terms.


def absorbed_effects(design: TrainingDesign) -> list[tuple[str, str]]:
    """List each grouping and column whose effects the fixed terms already give to every level."""
    return [
        (key, name)
        for key, grouping in design.groups.items()
        for name, column in zip(grouping.columns, grouping.matrix.T, strict=True)
        if design.predictors[grouping.predictor].spans_levels(grouping.codes, column)
    ]


def fixed_and_random(design: TrainingDesign) -> AliasWarning | None:
    """Warn of a factor that has both a coefficient and a group effect for each level."""
    if not (found := absorbed_effects(design)):
        return None
    factors = listing({design.groups[key].factor: None for key, _ in found})
    return AliasWarning(
        f"{factors} is both fixed and random: the other terms already give each level a "
        f"coefficient of its own, so the data say nothing of "
        f"{', '.join(f'sd({column} | {key})' for key, column in found)}. Drop the group term, or "
        "the fixed terms that tell its levels apart."
    )


def boundaries(design: TrainingDesign, family: Family, found: Maximum) -> list[FitWarning]:
    """Say, as the ends of sentences, where the predictors that have no estimate were heading."""
    if found.status == "converged":
        return []
    determined = design.layout.split(found.determined)
    heading = family.boundaries(design, design.at(found.estimates))
    if found.status == "stalled":  # Group effects go astray where Laplace's approximation fails.
        astray = {grouping.predictor for grouping in design.groups.values()}
        heading = {name: problem for name, problem in heading.items() if name not in astray}
    return [problem for name, problem in heading.items() if not determined[name].all()]


def _vague_variances(design: TrainingDesign, found: Maximum) -> FitWarning | None:
    """Warn of group effects whose covariance could as well be another."""
    for key, span in design.layout.roots.items():
        grouping = design.groups[key]
        white = np.linalg.solve(grouping.whitening, grouping.root(found.root[span].T))
        is_vague = not found.determined[span].all() or np.linalg.norm(white, axis=0).max() > _VAGUE
        is_singular = not grouping.root(found.params[span]).diagonal().all()
        others = (other for other in design.groups.values() if other is not grouping)
        if (is_vague and not is_singular) or any(map(grouping.repeats, others)):
            return ConvergenceWarning(
                f"The data do not determine the variances of {key!r}: other values fit as well. "
                "Drop a slope that does not vary within the levels, or a repeated factor."
            )
    return None


def search_problems(
    design: TrainingDesign, family: Family, found: Maximum, cause: FitWarning | None = None
) -> list[FitWarning]:
    """Return the warnings that a search for the maximum deserves; a known cause comes first."""
    caution = cause or family.caution(design.at(found.estimates))
    if found.status == "converged":
        if (
            design.groups
            and design.nodes == 1
            and "phi" in family.labels
            and design.response.max() == 1
        ):
            caution = NoSpreadWarning(
                f"{design.response_name!r} is only ever 0 or 1, so its dispersion has no finite "
                "estimate; this one comes from Laplace's approximation. Use a binary model."
            )
        return [problem for problem in (caution, _vague_variances(design, found)) if problem]
    kind: type[FitWarning] = ConvergenceWarning
    verdict = "The fit did not converge, and its numbers are not estimates"
    if found.status == "boundary":
        kind, lost = BoundaryWarning, listing(found.lost(design))
        verdict = f"The maximum is on the boundary, with no standard error for {lost}"
    if not cause and (reasons := boundaries(design, family, found)):
        return [type(reason)(f"{verdict}: {reason}") for reason in reasons]
    if not cause and (span := np.ptp(design.predictors["mu"].offset)) > 30:
        caution = OffsetWarning(
            f"The offset spans {span:.3g} on the log scale: if it is a time or a size, pass it as "
            "exposure= instead."
        )
    remedy = "Simplify the formulas, try another family, or use priors: find_map() or sample()."
    if design.nodes == 1 and any(g.predictor != "mu" for g in design.groups.values()):
        remedy = (
            "Laplace's approximation can break down for effects on the zeros or the dispersion. "
            "With one grouping factor, use fit(quadrature=15); otherwise drop a group term."
        )
    if family.has_edge and design.groups and not cause:  # The effects stop short of it.
        caution = EdgeWarning(f"The group effects probably reach the edge. {family.domain}")
    return [(type(caution) if caution else kind)(f"{verdict}. {caution or remedy}")]

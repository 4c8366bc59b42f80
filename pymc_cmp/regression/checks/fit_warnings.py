"""Recognise a fit or a posterior that cannot be trusted, and say why."""

from typing import Any

import numpy as np

from pymc_cmp._messages import listing
from pymc_cmp.problems import (
    AliasWarning,
    BoundaryWarning,
    ConvergenceWarning,
    EdgeWarning,
    FitWarning,
    NoSpreadWarning,
    OffsetWarning,
)
from pymc_cmp.regression.checks.offsets import unlogged
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.identifiability import absorbed_effects
from pymc_cmp.regression.likelihood.specification import Specification, misplaced_offset
from pymc_cmp.regression.optimize import Maximum, maximize

# An sd whose standard error is this large, in the units of its predictor, is not determined.
_VAGUE = 10.0
# A posterior is judged on about this many rows times draws.
_CELLS = 5_000_000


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


def posterior_problem(posterior: Draws, idata: Any) -> FitWarning | None:
    """Return the warning that some draws deserve, naming the cause of any divergences."""
    design, family, stats = posterior.design, posterior.family, getattr(idata, "sample_stats", {})
    diverged = int(stats["diverging"].sum()) if "diverging" in stats else 0
    at = design.at(posterior.spaced(np.clip(_CELLS // design.table.size, 20, 200)))
    if (caution := family.caution(at, diverged > 0)) or not diverged:
        return caution
    for cause in boundaries(design, family, maximize(design, family)):
        return type(cause)(
            f"The divergences ({diverged}) probably come from a boundary, which only the priors "
            f"keep the draws from: {cause}"
        )
    return None


def fit_problems(spec: Specification, found: Maximum) -> list[FitWarning]:
    """Return the warnings that a maximum-likelihood fit deserves."""
    cause = unlogged(spec)
    of_model = [None if cause else misplaced_offset(spec), fixed_and_random(spec.design)]
    return [*filter(None, of_model), *search_problems(spec.design, spec.family, found, cause)]

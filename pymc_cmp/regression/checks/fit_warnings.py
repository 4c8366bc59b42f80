"""Recognise a fit or a posterior that cannot be trusted, and say why."""

from typing import Any

import numpy as np

from pymc_cmp._messages import counted, listing
from pymc_cmp.problems import (
    AliasWarning,
    BoundaryWarning,
    ConvergenceWarning,
    EdgeWarning,
    FitWarning,
    NoSpreadWarning,
    OffsetWarning,
    RunawayMeanWarning,
)
from pymc_cmp.regression.checks.offsets import unlogged
from pymc_cmp.regression.checks.smooths import smooth_problems
from pymc_cmp.regression.checks.structured import field_or_dispersion, unbounded_field
from pymc_cmp.regression.checks.weights import weights_of_a_survey
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.identifiability import confounded
from pymc_cmp.regression.likelihood.quadrature import affordable_nodes, ample_nodes
from pymc_cmp.regression.likelihood.specification import Specification, misplaced_offset
from pymc_cmp.regression.optimize import Maximum, maximize

# An sd whose standard error is this large, in the units of its predictor, is not determined.
_VAGUE = 10.0
# With this many absorbed effects for each row, a nominal 5% test rejects about 6% of true nulls.
_SHORT = 0.07
# A posterior is judged on about this many rows times draws.
_CELLS = 5_000_000
# This share of divergences is enough to bias a posterior.
_DIVERGENT = 0.005


def fixed_and_random(design: TrainingDesign) -> AliasWarning | None:
    """Warn of a factor that has both a coefficient and a group effect for each level."""
    if not (found := confounded(design)):
        return None
    factors = listing({design.latent[key].factor: None for key, _ in found})
    return AliasWarning(
        f"{factors} is both fixed and random: the other terms already give each level a "
        f"coefficient of its own, so the data say nothing of "
        f"{', '.join(f'sd({column} | {key})' for key, column in found)}. Drop the group term, or "
        "the fixed terms that tell its levels apart."
    )


def _infinite_effects(design: TrainingDesign) -> BoundaryWarning | None:
    """Warn of absorbed levels that had to stay, although their effects have no finite estimate."""
    counts = {x.factor: np.count_nonzero(x.infinite_sign) for x in design.absorbed.values()}
    if not (
        which := [f"{counted(int(n), 'level')} of {factor!r}" for factor, n in counts.items() if n]
    ):
        return None
    return BoundaryWarning(
        f"The effects of {' and '.join(which)} have no finite estimate, as their counts are all "
        "the least or the greatest that the count part can give. Their rows are kept, for psi."
    )


def _short_panel(design: TrainingDesign) -> FitWarning | None:
    """Warn of the incidental parameters problem (Neyman and Scott 1948)."""
    share = design.n_absorbed / design.n_counts
    if design.reml or not ((phi := design.predictors.get("phi")) and phi.columns) or share < _SHORT:
        return None
    return FitWarning(
        f"The panel is short: there are {1 / share:.1f} rows for each absorbed effect, so maximum "
        f"likelihood overrates {design.labels['phi']}, by about {-np.log1p(-share):.2f} or more. "
        f"The model's own standard errors are then about {1 - np.sqrt(1 - share):.0%} too small. "
        "Use fit(reml=True)."
    )


def boundaries(design: TrainingDesign, family: Family, found: Maximum) -> list[FitWarning]:
    """Say, as the ends of sentences, where the predictors that have no estimate were heading."""
    if found.status == "converged":
        return []
    determined = design.layout.split(found.determined)
    heading = family.boundaries(design, design.at(found.estimates))
    if found.status == "stalled":  # Group effects go astray where Laplace's approximation fails.
        astray = {grouping.predictor for grouping in design.random.values()}
        heading = {
            name: problem
            for name, problem in heading.items()
            if name not in astray or isinstance(problem, RunawayMeanWarning)
        }
    # One cause can take several predictors with it, and is given once.
    causes = (problem for name, problem in heading.items() if not determined[name].all())
    return list(dict.fromkeys(causes))


def _vague_variances(design: TrainingDesign, found: Maximum) -> FitWarning | None:
    """Warn of group effects whose covariance could as well be another."""
    for key, grouping in design.groups.items():
        span = design.layout.theta[key]
        white = np.linalg.solve(grouping.whitening, grouping.covariance_factor(found.root[span].T))
        is_vague = not found.determined[span].all() or np.linalg.norm(white, axis=0).max() > _VAGUE
        is_singular = not grouping.covariance_factor(found.params[span]).diagonal().all()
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
            design.random
            and found.nodes == 1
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
        kind, lost = BoundaryWarning, listing(found.undetermined(design))
        verdict = f"The maximum is on the boundary, with no standard error for {lost}"
    if not cause and (reasons := boundaries(design, family, found)):
        at = design.at(found.estimates)
        for name, value, _ in family.caps(design) if found.nodes > 1 else ():
            if (at[name] == value).all():
                verdict += f" (held at {value:.2f}, so the log-likelihood is a lower bound)"
        return [type(reason)(f"{verdict}: {reason}") for reason in reasons]
    if not cause and (span := np.ptp(design.predictors["mu"].offset)) > 30:
        caution = OffsetWarning(
            f"The offset spans {span:.3g} on the log scale: if it is a time or a size, pass it as "
            "exposure= instead."
        )
    remedy = "Simplify the formulas, try another family, or use priors: find_map() or sample()."
    if found.nodes == 1 and design.random:
        nodes = 0 if affordable_nodes(design) else ample_nodes(design)  # Or else it was tried.
        if nodes or any(g.predictor != "mu" for g in design.random.values()):
            way = f"Use fit(quadrature={nodes})" if nodes else "Drop a group term, or use sample()"
            remedy = f"Laplace's approximation can break down with zeros or small counts. {way}."
    if family.has_edge and design.latent and not cause:  # The effects stop short of it.
        caution = EdgeWarning(f"The effects probably reach the edge. {family.domain}")
    return [(type(caution) if caution else kind)(f"{verdict}. {caution or remedy}")]


def posterior_problem(posterior: Draws, idata: Any) -> FitWarning | None:
    """Return the warning that some draws deserve, naming the cause of any divergences."""
    design, family, stats = posterior.design, posterior.family, getattr(idata, "sample_stats", {})
    diverged = int(stats["diverging"].sum()) if "diverging" in stats else 0
    at = design.at(posterior.spaced(np.clip(_CELLS // design.table.size, 20, 200)))
    if (caution := family.caution(at, diverged > 0)) or not diverged:
        return caution
    on_phi = [key for key, term in design.groups.items() if term.predictor == "phi"]
    if on_phi and diverged >= _DIVERGENT * len(posterior.draws):
        return ConvergenceWarning(
            f"The divergences ({diverged}) probably come from the effects of {listing(on_phi)}: a "
            "level whose few counts lie close to their means can take a dispersion so extreme that "
            "it walls the means in. Drop them, or hold them with a prior such as "
            f"priors={{'sd[{on_phi[0]}]': pm.HalfNormal.dist(0.3)}}."
        )
    for cause in boundaries(design, family, maximize(design, family)):
        return type(cause)(
            f"The divergences ({diverged}) probably come from a boundary, which only the priors "
            f"keep the draws from: {cause}"
        )
    return None


def fit_problems(spec: Specification, found: Maximum) -> list[FitWarning]:
    """Return the warnings that a maximum-likelihood fit deserves."""
    cause = unlogged(spec)
    of_model: list[FitWarning | None] = [None if cause else misplaced_offset(spec)]
    checks = weights_of_a_survey, fixed_and_random, _infinite_effects, _short_panel
    of_model += [check(spec.design) for check in checks]
    of_model += smooth_problems(spec, found if found.status == "converged" else None)
    of_model.append(
        unbounded_field(spec.design, found) or field_or_dispersion(spec.design, spec.family, found)
    )
    if found.nodes > spec.design.nodes:
        text = (
            "Laplace's approximation broke down, so this fit is by quadrature. Pass "
            f"quadrature={found.nodes} to do without this warning, and for any fit to be compared "
            "with it."
        )
        of_model.append(FitWarning(text))
    return [*filter(None, of_model), *search_problems(spec.design, spec.family, found, cause)]

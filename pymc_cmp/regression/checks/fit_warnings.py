"""Recognise a fit or a posterior that cannot be trusted, and say why.

`fit_problems` and `posterior_problem` are the ways in. The functions here return warnings, or None,
and leave it to their callers to issue them.
"""

import numpy as np

from pymc_cmp._messages import counted, listing
from pymc_cmp._typing import InferenceResult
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
from pymc_cmp.regression.data import TRUNCATED
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.identifiability import confounded
from pymc_cmp.regression.likelihood.quadrature import affordable_nodes, ample_nodes
from pymc_cmp.regression.likelihood.specification import Specification, misplaced_offset
from pymc_cmp.regression.optimize import Maximum, maximize

# An sd whose standard error is this large, in the units of its predictor, is not determined.
_VAGUE_ERROR = 10.0
# With this many absorbed effects for each row, a nominal 5% test rejects about 6% of true nulls.
_SHORT_PANEL_SHARE = 0.07
# An offset that spans more than this was probably not logged: it makes means differ by 1e13.
_WIDE_OFFSET = 30
# A fitted mean is wild at this many times the largest count.
_WILD_MEAN = 1000
# A count part lies above an upper bound if the bound keeps less than this share of it.
_LITTLE_KEPT = 0.05
# A posterior is judged on about this many rows times draws, with from 20 to 200 draws.
_CELLS = 1_000_000
# This share of divergences is enough to bias a posterior.
_DIVERGENT_SHARE = 0.005


def fit_problems(spec: Specification, maximum: Maximum) -> list[FitWarning]:
    """Return the warnings of a maximum-likelihood fit: those on its model, then on its search."""
    design = spec.design
    unlogged_offset = unlogged(spec)
    converged_maximum = maximum if maximum.status == "converged" else None
    problems = [
        None if unlogged_offset else misplaced_offset(spec),
        weights_of_a_survey(design),
        fixed_and_random(design),
        _infinite_effects(design),
        _short_panel(design),
        *smooth_problems(spec, converged_maximum),
        unbounded_field(design, maximum) or field_or_dispersion(design, spec.family, maximum),
        _switched_to_quadrature(design, maximum),
        _wild_means_of_zeros(design, spec.family, maximum),
        _zeros_beyond_bound(design, spec.family, maximum),
        *search_problems(design, spec.family, maximum, cause=unlogged_offset),
    ]
    return [problem for problem in problems if problem]


# What the design alone shows


def fixed_and_random(design: TrainingDesign) -> AliasWarning | None:
    """Warn of a factor that has both a coefficient and a group effect for each level."""
    effects = confounded(design)
    if not effects:
        return None
    factors = dict.fromkeys(design.latent[key].factor for key, _ in effects)
    sds = ", ".join(f"sd({column} | {key})" for key, column in effects)
    return AliasWarning(
        f"{listing(factors)} is both fixed and random: the other terms already give each level a "
        f"coefficient of its own, so the data say nothing of {sds}. Drop the group term, or the "
        "fixed terms that tell its levels apart."
    )


def _infinite_effects(design: TrainingDesign) -> BoundaryWarning | None:
    """Warn of levels that had to stay, although their effects have no finite estimate."""
    n_infinite = {
        term.factor: len(np.unique(term.codes[~term.has_finite_effects]))
        for term in design.maximised.values()
    }
    levels = [f"{counted(n, 'level')} of {factor!r}" for factor, n in n_infinite.items() if n]
    if not levels:
        return None
    return BoundaryWarning(
        f"The effects of {' and '.join(levels)} have no finite estimate, as their counts are all "
        "the least or the greatest that the count part can give. Their rows are kept, for psi."
    )


def _short_panel(design: TrainingDesign) -> FitWarning | None:
    """Warn of the incidental parameters problem (Neyman and Scott 1948).

    If there is a share s of absorbed effects to each row, the variance comes out too small by a
    factor of about 1 - s.
    """
    share = design.n_absorbed / design.n_counts
    dispersion = design.predictors.get("phi")
    if design.reml or dispersion is None or not dispersion.columns or share < _SHORT_PANEL_SHARE:
        return None
    return FitWarning(
        f"The panel is short: there are {1 / share:.1f} rows for each absorbed effect, so maximum "
        f"likelihood overrates {design.labels['phi']}, by about {-np.log1p(-share):.2f} or more. "
        f"The model's own standard errors are then about {1 - np.sqrt(1 - share):.0%} too small. "
        "Use fit(reml=True)."
    )


# What a search shows


def search_problems(
    design: TrainingDesign, family: Family, maximum: Maximum, cause: FitWarning | None = None
) -> list[FitWarning]:
    """Return the warnings that a search for the maximum deserves.

    A ``cause`` is a fault already found in the model. If the search failed, it is given as the
    reason, and no other is looked for.
    """
    caution = cause or family.caution(design.at(maximum.estimates))
    if maximum.status == "converged":
        caution = _binary_response(design, family, maximum) or caution
        return [problem for problem in (caution, _vague_variances(design, maximum)) if problem]

    kind: type[FitWarning]
    if maximum.status == "boundary":
        kind = BoundaryWarning
        undetermined = listing(maximum.undetermined(design))
        verdict = f"The maximum is on the boundary, with no standard error for {undetermined}"
    else:
        kind = ConvergenceWarning
        verdict = "The fit did not converge, and its numbers are not estimates"

    if not cause:
        reasons = boundaries(design, family, maximum)
        if reasons:
            verdict += _note_on_caps(design, family, maximum)
            return [type(reason)(f"{verdict}: {reason}") for reason in reasons]
        caution = _effects_at_edge(design, family) or _wide_offset(design) or caution
    if caution:
        return [type(caution)(f"{verdict}. {caution}")]
    return [kind(f"{verdict}. {_remedy(design, maximum)}")]


def boundaries(design: TrainingDesign, family: Family, maximum: Maximum) -> list[FitWarning]:
    """Say, as the ends of sentences, where the predictors that have no estimate were heading."""
    if maximum.status == "converged":
        return []
    determined = design.layout.split(maximum.determined)
    # A search may stall because Laplace's approximation fails. The group effects then go astray,
    # so that their predictor only seems to head for a limit.
    astray = set()
    if maximum.status == "stalled":
        astray = {term.predictor for term in design.random.values()}

    causes = []
    for name, problem in family.boundaries(design, design.at(maximum.estimates)).items():
        is_real = name not in astray or isinstance(problem, RunawayMeanWarning)
        if is_real and not determined[name].all():
            causes.append(problem)
    # One cause can take several predictors with it, and is given once.
    return list(dict.fromkeys(causes))


def _binary_response(
    design: TrainingDesign, family: Family, maximum: Maximum
) -> NoSpreadWarning | None:
    """Warn of a dispersion for counts of 0 and 1, which is finite only by approximation."""
    is_by_laplace = bool(design.random) and maximum.nodes == 1
    if not (is_by_laplace and "phi" in family.labels and design.response.max() == 1):
        return None
    return NoSpreadWarning(
        f"{design.response_name!r} is only ever 0 or 1, so its dispersion has no finite "
        "estimate; this one comes from Laplace's approximation. Use a binary model."
    )


def _vague_variances(design: TrainingDesign, maximum: Maximum) -> ConvergenceWarning | None:
    """Warn of group effects whose covariance could as well be another."""
    for key, grouping in design.groups.items():
        span = design.layout.theta[key]
        # The standard error of each entry of the covariance's factor, in the predictor's units.
        # The factor is linear in θ, so each column of the root gives a move: (columns, q, q).
        factor_moves = grouping.covariance_factor(maximum.root[span].T)
        errors = np.linalg.norm(np.linalg.solve(grouping.whitening, factor_moves), axis=0)
        is_vague = not maximum.determined[span].all() or errors.max() > _VAGUE_ERROR
        # A variance of 0 has no standard error either, but it is an estimate.
        is_singular = not grouping.covariance_factor(maximum.params[span]).diagonal().all()
        is_repeated = any(
            grouping.repeats(other) for other in design.groups.values() if other is not grouping
        )
        if (is_vague and not is_singular) or is_repeated:
            return ConvergenceWarning(
                f"The data do not determine the variances of {key!r}: other values fit as well. "
                "Drop a slope that does not vary within the levels, or a repeated factor."
            )
    return None


def _switched_to_quadrature(design: TrainingDesign, maximum: Maximum) -> FitWarning | None:
    """Warn if the search had to take more nodes than the user asked for."""
    if maximum.nodes <= design.nodes:
        return None
    return FitWarning(
        "Laplace's approximation broke down, so this fit is by quadrature. Pass "
        f"quadrature={maximum.nodes} to do without this warning, and for any fit to be compared "
        "with it."
    )


def _wild_means_of_zeros(
    design: TrainingDesign, family: Family, maximum: Maximum
) -> FitWarning | None:
    """Warn of rows whose zero is put down to psi, and whose mean is far beyond every count.

    Any other row's count holds its own mean in check.
    """
    if "psi" not in family.labels or maximum.status == "stalled":
        return None
    largest_count = design.response.max()
    with np.errstate(all="ignore"):
        means = family.rough_mean(design.at(maximum.estimates))
    means = np.broadcast_to(means, design.response.shape)
    is_wild = (means > _WILD_MEAN * (largest_count + 1)) & (design.weights > 0)
    if not is_wild.any():
        return None
    return FitWarning(
        f"The fitted mean of {counted(int(is_wild.sum()), 'row')} is wild: it reaches "
        f"{means[is_wild].max():.2g}, and no count is above {largest_count:.0f}. A zero says "
        "little or nothing of the count part, which is extrapolated to such rows. They will ruin "
        "any total or average. Look for outlying terms in the rows with the greatest predict()."
    )


def _zeros_beyond_bound(
    design: TrainingDesign, family: Family, maximum: Maximum
) -> ConvergenceWarning | None:
    """Warn if random effects can explain a zero in two ways, and so have several modes.

    Truncation leaves only the extra zeros of a row whose count part lies above its upper bound.
    So a zero is explained by psi, or by a high effect. Laplace's approximation sees only one.
    """
    upper = design.table.bounds.get(TRUNCATED[1])
    has_random_mean = any(term.predictor == "mu" for term in design.random.values())
    if upper is None or not (design.zeros and has_random_mean) or maximum.status != "converged":
        return None
    with np.errstate(all="ignore"):
        log_kept = family.core.log_mass(0, upper, design.at(maximum.estimates)).value
    n_rows = int(np.sum((design.response == 0) & (log_kept < np.log(_LITTLE_KEPT))))
    if not n_rows:
        return None
    return ConvergenceWarning(
        f"The zeros of {counted(n_rows, 'row')} are explained by a mean above the upper bound, "
        "which leaves only the extra zeros. Effects that can do so have several modes, so this "
        "may not be the highest maximum. If counts above the bound were recorded at it, use "
        "censored= in place of truncated=."
    )


def _note_on_caps(design: TrainingDesign, family: Family, maximum: Maximum) -> str:
    """Return a clause on any predictor that a fit by quadrature held short of its limit."""
    if maximum.nodes <= 1:
        return ""
    at = design.at(maximum.estimates)
    return "".join(
        f" (held at {cap.value:.2f}, so the log-likelihood is a lower bound)"
        for cap in family.caps(design)
        if (at[cap.predictor] == cap.value).all()
    )


def _effects_at_edge(design: TrainingDesign, family: Family) -> EdgeWarning | None:
    """Blame the edge for a failed search with latent terms.

    The effects stop short of the edge, so the family's own caution would not notice.
    """
    if not (family.has_edge and design.latent):
        return None
    return EdgeWarning(f"The effects probably reach the edge. {family.domain}")


def _wide_offset(design: TrainingDesign) -> OffsetWarning | None:
    """Blame a failed search on an offset that is too wide to be a log."""
    span = np.ptp(design.predictors["mu"].offset)
    if not span > _WIDE_OFFSET:
        return None
    return OffsetWarning(
        f"The offset spans {span:.3g} on the log scale: if it is a time or a size, pass it as "
        "exposure= instead."
    )


def _remedy(design: TrainingDesign, maximum: Maximum) -> str:
    """Say what to try after a search that failed for no known reason."""
    if design.random and maximum.nodes == 1:
        breakdown = "Laplace's approximation can break down with zeros or small counts."
        # If quadrature was affordable, the search has tried it already.
        untried_nodes = 0 if affordable_nodes(design) else ample_nodes(design)
        if untried_nodes:
            return f"{breakdown} Use fit(quadrature={untried_nodes})."
        if any(term.predictor != "mu" for term in design.random.values()):
            return f"{breakdown} Drop a group term, or use sample()."
    return "Simplify the formulas, try another family, or use priors: find_map() or sample()."


# What a posterior shows


def posterior_problem(posterior: Draws, idata: InferenceResult) -> FitWarning | None:
    """Return the warning that some draws deserve, naming the cause of any divergences."""
    design = posterior.design
    family = posterior.family
    sample_stats = getattr(idata, "sample_stats", {})
    diverged = np.asarray(sample_stats["diverging"]) if "diverging" in sample_stats else np.empty(0)
    n_divergent = int(diverged.sum())

    some_draws = posterior.spaced(np.clip(_CELLS // design.table.size, 20, 200))
    caution = family.caution(design.at(some_draws), n_divergent > 0)
    if caution or not n_divergent:
        return caution

    on_phi = [key for key, term in design.groups.items() if term.predictor == "phi"]
    if on_phi and n_divergent >= _DIVERGENT_SHARE * diverged.size:
        return ConvergenceWarning(
            f"The divergences ({n_divergent}) probably come from the effects of {listing(on_phi)}: "
            "a level whose few counts lie close to their means can take a dispersion so extreme "
            "that it walls the means in. Drop them, or hold them with a prior such as "
            f"priors={{'sd[{on_phi[0]}]': pm.HalfNormal.dist(0.3)}}."
        )

    causes = boundaries(design, family, maximize(design, family))
    if not causes:
        return None
    return type(causes[0])(
        f"The divergences ({n_divergent}) probably come from a boundary, which only the priors "
        f"keep the draws from: {causes[0]}"
    )

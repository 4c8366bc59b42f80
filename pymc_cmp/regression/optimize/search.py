"""Maximise the likelihood of a design, with or without a penalty."""

from dataclasses import replace

import numpy as np

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import AT_LIMIT, Family, Limit
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.likelihood import separation
from pymc_cmp.regression.likelihood.identifiability import check_design
from pymc_cmp.regression.likelihood.objective import Objective, Penalty
from pymc_cmp.regression.likelihood.quadrature import affordable_nodes
from pymc_cmp.regression.optimize import nested, runaway
from pymc_cmp.regression.optimize.latent import LatentOptimizer
from pymc_cmp.regression.optimize.maximum import Maximum, Status
from pymc_cmp.regression.optimize.optimizer import Optimizer
from pymc_cmp.regression.optimize.restarts import restart_points

# Two searches that end this close in log-likelihood have found the same supremum.
_NO_GAIN = 1e-6
# A gain of this much is beyond the noise in the value of a search that stalled.
_CLEAR_GAIN = 0.01
# No limit is this much higher than a search that was heading for it.
_OUT_OF_REACH = 10.0


def maximize(
    design: TrainingDesign,
    family: Family,
    *,
    penalty: Penalty | None = None,
    start: np.ndarray | None = None,
    to_beat: float = -np.inf,
    is_rough: bool = False,
) -> Maximum:
    """Maximise the log-likelihood plus ``penalty``, from ``start`` or from the Poisson fit.

    It neither warns nor raises when the search fails: read the ``status``. It gives up, as
    stalled, once it clearly cannot reach the value ``to_beat``. A search that ``is_rough`` is for
    the fitted distributions alone: it stops short of any limit, and its errors mean nothing.
    """
    search = (
        LatentOptimizer(design, family, penalty)
        if design.latent or (design.reml and design.predictors["mu"].columns)
        else Optimizer(Objective(design, family, penalty))
    )
    search.to_beat, search.is_rough = to_beat, is_rough
    with np.errstate(all="ignore"):
        points = search.warm_start(start) or search.starting_points()
        x, found = search.run(points[0])
        for point in points[1:]:
            search.to_beat = max(to_beat, found.value if found.status != "stalled" else -np.inf)
            other_x, other = search.run(point, known=found)
            if _best(found, [other], finite_first=False) is other:
                x, found = other_x, other
        if not isinstance(search, LatentOptimizer) and runaway.is_stuck(search, found):
            x, found = runaway.follow(search, x)
        is_done = is_rough or penalty or found.value < to_beat - _OUT_OF_REACH
        for limit in () if is_done else family.limits:
            if found.status != "converged" or (limit.may_be_global and start is None):
                ways = restart_points(search.objective, x, design.at(found.estimates), limit)
                others = [search.run(search.evaluate(way))[1] for way in ways]
                found = _best(_at_limit(design, family, limit, found), others, finite_first=True)
        if found.status == "stalled" and design.nodes > 1 and not penalty:
            found = _at_cap(design, family, found, start)
    return found._replace(reml=design.reml)


def estimate(design: TrainingDesign, family: Family) -> Maximum:
    """Maximise the likelihood, or raise a ``ValueError`` if the counts cannot be fitted.

    Where Laplace's approximation breaks down, quadrature takes its place if it can.
    """
    check_design(design, family)
    if separated := separation.find(design):
        raise separation.refusal(design, separated)
    found = maximize(design, family)
    if design.absorbed:
        eta = design.at(found.estimates)["mu"]
        if separated := separation.find_beside_absorbed(design, eta):
            raise separation.refusal(design, separated)
    if found.status == "stalled" and design.nodes == 1 and (nodes := affordable_nodes(design)):
        by_quadrature = maximize(replace(design, nodes=nodes), family)
        found = found if by_quadrature.status == "stalled" else by_quadrature
    return _above_nested(replace(design, nodes=found.nodes), family, found)


def highest(design: TrainingDesign, family: Family) -> Maximum:
    """Maximise the likelihood as `estimate` does, but without its checks or its quadrature."""
    return _above_nested(design, family, maximize(design, family))


def _above_nested(design: TrainingDesign, family: Family, best: Maximum) -> Maximum:
    """Search again from any nested model that is higher than a maximum which is in doubt."""
    for start in nested.exchanged_starts(design, best):
        other = maximize(design, family, start=start, to_beat=best.value)
        best = _best(best, [other], finite_first=False)
    if not nested.is_in_doubt(design, family, best):
        return best
    for smaller, its_family in nested.nested_models(design, family):
        rival = maximize(smaller, its_family, to_beat=best.value)
        if rival.status == "stalled" or not rival.value > best.value + _NO_GAIN:
            continue
        rival = _above_nested(smaller, its_family, rival)
        climbed = maximize(design, family, start=nested.embedded(design, family, smaller, rival))
        # A search that stalled well above the nested maximum has shown that it is not ours.
        least_gain = _CLEAR_GAIN if climbed.status == "stalled" else -_NO_GAIN
        has_climbed = climbed.value > rival.value + least_gain
        if not has_climbed and nested.lacks_only_terms(design, smaller):
            best = nested.widened(design, smaller, rival)
            if climbed.status == "stalled" and not climbed.value > rival.value - _CLEAR_GAIN:
                best = best.stalled()  # No search came near enough to show that it is a maximum.
        elif climbed.value > best.value:  # Even if it stalled, the first was not the maximum.
            best = climbed
    return best


def _best(found: Maximum, others: list[Maximum], finite_first: bool) -> Maximum:
    """Choose among the maxima that are above the one found, or any if that search stalled.

    The likelihood can often gain a little more by giving one outlying row a dispersion of its own,
    so a finite maximum may be preferred to the highest.
    """
    floor = found.value + (-_NO_GAIN if found.status == "stalled" else _NO_GAIN)
    above = [m for m in others if m.status != "stalled" and not m.value <= floor]
    return max(
        above, key=lambda m: (finite_first and m.status == "converged", m.value), default=found
    )


def _at_cap(
    design: TrainingDesign, family: Family, found: Maximum, start: np.ndarray | None
) -> Maximum:
    """Return the fit with a predictor held far out, if the search stalled on its way there.

    A ``start`` that is itself at a cap is climbed from with the predictor held there.
    """

    def is_bound_for(limit: Limit, end: Maximum) -> bool:
        return limit.predictor in family.boundaries(design, design.at(end.estimates))

    unscored = found._replace(value=-np.inf)  # Its value is not to be trusted, nor is its place.
    caps = family.caps(design)
    attempts = [(cap._replace(may_be_global=True), unscored) for cap in caps]
    for cap in caps:
        if start is not None and np.allclose(start[design.layout.slices[cap.predictor]], cap.value):
            attempts.insert(0, (cap, unscored._replace(params=start)))
    for cap, origin in attempts:
        if is_bound_for(cap, found):
            held = _at_limit(design, family, cap, origin)
            if held.status != "stalled" and is_bound_for(cap, held):
                return held
    return found


def _at_limit(design: TrainingDesign, family: Family, limit: Limit, found: Maximum) -> Maximum:
    """Return the fit with every row at a limit, if the search was heading there or fell short."""
    predictor, span = design.predictors[limit.predictor], design.layout.slices[limit.predictor]
    rows = design.table.size
    is_heading = (limit.value * predictor.at(found.params[span]) > 0).all()
    if not (predictor.columns and (is_heading or limit.may_be_global)):
        return found
    held = design.replacing(limit.predictor, Predictor.fixed(limit.value, rows))
    held = held.without_latent(limit.predictor)
    if predictor.is_shared:
        own, gain = (
            np.array([limit.value]),
            -_NO_GAIN if design.latent or design.reml else -1e-9 * abs(found.value),
        )
    elif predictor.reaches(limit.value):  # Infinite coefficients would multiply zeros.
        distance = np.sign(limit.value) * (AT_LIMIT + np.abs(predictor.offset).max())
        own = predictor.basis.r_inverse @ predictor.basis.project(np.full(rows, distance))
        gain = _NO_GAIN if found.status != "stalled" and not limit.may_be_global else -_NO_GAIN
    else:
        return found
    at = design.at(found.estimates) | {limit.predictor: np.array([limit.value])}
    if not limit.may_be_global and family.log_pmf(design.response, at).value.min() == -np.inf:
        return found  # As a hurdle's zero is, some count is impossible there.
    # The predictor's coefficients go, and with them any group effects of its own.
    kept = np.ones(design.layout.size, bool)
    kept[span] = False
    for key in design.latent.keys() - held.latent.keys():
        kept[design.layout.theta[key]] = False
    # A rival is fitted afresh, just as it would be as a model of its own.
    start = None if limit.may_be_global else found.params[kept]
    rest = maximize(held, family, start=start, to_beat=found.value)
    if not rest.value >= found.value + (max(gain, _NO_GAIN) if rest.status == "stalled" else gain):
        return found
    if limit.predictor == "psi" and family.is_beyond_bound(held.at(rest.estimates)).any():
        # No finite logit makes up for a count part that lies wholly beyond its bound.
        if "Intercept" not in predictor.columns:
            return found
        own = np.where(np.array(predictor.columns) == "Intercept", limit.value, 0.0)
    at_limit = nested.widened(design, held, rest, span)
    at_limit.params[span] = own
    status: Status = "stalled" if rest.status == "stalled" else "boundary"
    return at_limit._replace(status=status)

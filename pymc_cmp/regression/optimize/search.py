"""Maximise the likelihood of a design.

One climb ends at the nearest maximum, and only if that is finite. So a search has more steps.

1. Climb from each start that the family suggests, and keep the best end.
2. If a mean is running away beyond an upper bound, follow it.
3. For each limit of the family, such as no zero inflation, try the fit with every row at that
   limit, and climb again from ways back from it.
4. If a climb by quadrature stalled on its way to a limit, hold the predictor at a cap short of it.

Those are `maximize`. `highest` adds step 5, and `estimate` adds the checks of the data.

5. If the maximum is in doubt, climb from other starts and from the maxima of the nested models.
"""

from dataclasses import replace

import numpy as np

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import AT_LIMIT, Family, Limit
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.likelihood import separation
from pymc_cmp.regression.likelihood.identifiability import check_design
from pymc_cmp.regression.likelihood.objective import Objective, Penalty
from pymc_cmp.regression.likelihood.quadrature import affordable_nodes
from pymc_cmp.regression.optimize import nested, rivals, runaway
from pymc_cmp.regression.optimize.latent import LatentOptimizer
from pymc_cmp.regression.optimize.maximum import Maximum, Status
from pymc_cmp.regression.optimize.optimizer import End, Optimizer
from pymc_cmp.regression.optimize.restarts import restart_points

# Two searches that end this close in log-likelihood have found the same supremum.
_NO_GAIN = 1e-6
# Without latent terms, a log-likelihood is exact to this share of itself.
_ROUNDING = 1e-9
# A gain of this much is beyond the noise in the value of a search that stalled.
_CLEAR_GAIN = 0.01
# No limit is this much higher than a search that was heading for it.
_OUT_OF_REACH = 10.0


def estimate(design: TrainingDesign, family: Family) -> Maximum:
    """Maximise the likelihood as ``fit()`` does.

    Where Laplace's approximation breaks down, quadrature takes its place if it can.

    Raises
    ------
    ValueError
        If the counts cannot be fitted.
    """
    check_design(design, family)
    separated = separation.find(design)
    if separated:
        raise separation.refusal(design, separated)

    maximum = maximize(design, family)
    if design.maximised:
        log_means = design.at(maximum.estimates)["mu"]
        separated = separation.find_beside_absorbed(design, log_means)
        if separated:
            raise separation.refusal(design, separated)

    if maximum.status == "stalled" and design.nodes == 1:
        nodes = affordable_nodes(design)
        if nodes:
            by_quadrature = maximize(replace(design, nodes=nodes), family)
            if by_quadrature.status != "stalled":
                maximum = by_quadrature
    return _above_nested(replace(design, nodes=maximum.nodes), family, maximum)


def highest(design: TrainingDesign, family: Family) -> Maximum:
    """Maximise the likelihood as `estimate` does, but without its checks or its quadrature."""
    return _above_nested(design, family, maximize(design, family))


def maximize(
    design: TrainingDesign,
    family: Family,
    *,
    penalty: Penalty | None = None,
    start: np.ndarray | None = None,
    to_beat: float = -np.inf,
    is_rough: bool = False,
) -> Maximum:
    """Maximise the log-likelihood. A failure is told by the result's status, and by nothing else.

    Parameters
    ----------
    design : TrainingDesign
    family : Family
    penalty : Penalty, optional
        A term to add, such as a log prior. It is taken to keep the parameters finite.
    start : ndarray, optional
        Parameters to climb from. Without them, or if they will not do, the family's starts serve.
    to_beat : float
        The search gives up, as stalled, once it clearly cannot reach this value.
    is_rough : bool
        Whether only the fitted distributions are wanted. The search then stops short of any limit,
        and its standard errors mean nothing.
    """
    optimizer = _optimizer(design, family, penalty)
    optimizer.to_beat = to_beat
    optimizer.is_rough = is_rough
    with np.errstate(all="ignore"):
        end = _best_climb(optimizer, start)
        if not isinstance(optimizer, LatentOptimizer) and runaway.is_stuck(optimizer, end.maximum):
            end = runaway.follow(optimizer, end.x)
        maximum = end.maximum

        is_out_of_reach = maximum.value < to_beat - _OUT_OF_REACH
        limits = () if is_rough or penalty or is_out_of_reach else family.limits
        for limit in limits:
            if maximum.status == "converged" and not (limit.may_be_global and start is None):
                continue
            at = design.at(maximum.estimates)
            ways_back = restart_points(optimizer.objective, end.x, at, limit)
            returned = [optimizer.run(optimizer.evaluate(x)).maximum for x in ways_back]
            maximum = _best(_at_limit(design, family, limit, maximum), returned, prefer_finite=True)
            if maximum.status == "boundary":
                maximum = _unless_exceeded(maximum, returned)

        if maximum.status == "stalled" and design.nodes > 1 and not penalty:
            maximum = _at_cap(design, family, maximum, start)
    return maximum._replace(reml=design.reml)


def _optimizer(design: TrainingDesign, family: Family, penalty: Penalty | None) -> Optimizer:
    """Return the optimizer that suits a design. Under REML the coefficients are latent too."""
    if design.latent or (design.reml and design.predictors["mu"].columns):
        return LatentOptimizer(design, family, penalty)
    return Optimizer(Objective(design, family, penalty))


def _best_climb(optimizer: Optimizer, start: np.ndarray | None) -> End:
    """Climb from some parameters, or else from each of the family's starts; return the best end."""
    warm = None if start is None else optimizer.warm_start(start)
    first, *others = optimizer.starting_points() if warm is None else [warm]
    to_beat = optimizer.to_beat
    best = optimizer.run(first)
    for point in others:
        reached = -np.inf if best.maximum.status == "stalled" else best.maximum.value
        optimizer.to_beat = max(to_beat, reached)
        end = optimizer.run(point, known=best.maximum)
        if _best(best.maximum, [end.maximum]) is end.maximum:
            best = end
    return best


def _best(incumbent: Maximum, challengers: list[Maximum], prefer_finite: bool = False) -> Maximum:
    """Return the highest challenger that beats the incumbent, or else the incumbent.

    A challenger that stalled never wins. Any other need only tie with an incumbent that stalled.
    The likelihood can often gain a little more by giving one outlying row a dispersion of its own,
    so with ``prefer_finite`` a challenger that converged wins over one on a boundary.
    """
    margin = -_NO_GAIN if incumbent.status == "stalled" else _NO_GAIN
    # With "not <=", an incumbent whose value is NaN loses.
    winners = [
        challenger
        for challenger in challengers
        if challenger.status != "stalled" and not challenger.value <= incumbent.value + margin
    ]

    def rank(maximum: Maximum) -> tuple[bool, float]:
        return prefer_finite and maximum.status == "converged", maximum.value

    return max(winners, key=rank, default=incumbent)


# Step 3: the limits


def _at_limit(design: TrainingDesign, family: Family, limit: Limit, maximum: Maximum) -> Maximum:
    """Return the fit with every row at a limit, or ``maximum`` if that fit is no better.

    The limit is tried only if it may be the global maximum, or if the search was heading there:
    that is, if the predictor has the limit's sign in every row. `_least_gain` settles a tie.
    """
    name = limit.predictor
    predictor = design.predictors[name]
    span = design.layout.slices[name]
    is_heading_there = (limit.value * predictor.at(maximum.params[span]) > 0).all()
    if not (predictor.columns and (is_heading_there or limit.may_be_global)):
        return maximum
    if not (predictor.is_shared or predictor.reaches(limit.value)):
        return maximum
    if not limit.may_be_global:
        at = design.at(maximum.estimates) | {name: np.array([limit.value])}
        if family.log_pmf(design.response, at).value.min() == -np.inf:
            return maximum  # Some count is impossible there, as a hurdle's zero is.

    held = design.replacing(name, Predictor.fixed(limit.value, design.table.size))
    held = held.without_latent(name)
    # A limit that may be global is fitted afresh, just as it would be as a model of its own.
    start = None if limit.may_be_global else _without(design, held, span, maximum.params)
    rest = maximize(held, family, start=start, to_beat=maximum.value)
    # With "not >=", a NaN on either side keeps `maximum`.
    if not rest.value >= maximum.value + _least_gain(design, limit, maximum, rest):
        return maximum

    coefficients = _coefficients_at(predictor, limit.value)
    if name == "psi" and family.is_beyond_bound(held.at(rest.estimates)).any():
        # No finite logit makes up for a count part that lies wholly beyond its bound.
        if "Intercept" not in predictor.columns:
            return maximum
        coefficients = np.where(np.array(predictor.columns) == "Intercept", limit.value, 0.0)
    at_limit = nested.widened(design, held, rest, span)
    at_limit.params[span] = coefficients
    status: Status = "stalled" if rest.status == "stalled" else "boundary"
    return at_limit._replace(status=status)


def _unless_exceeded(supremum: Maximum, others: list[Maximum]) -> Maximum:
    """Return a supremum, unless a climb that stalled clearly above it has shown it to be false."""
    above = [other for other in others if other.value > supremum.value + _CLEAR_GAIN]
    return max(above, key=lambda other: other.value, default=supremum)


def _without(
    design: TrainingDesign, held: TrainingDesign, span: slice, params: np.ndarray
) -> np.ndarray:
    """Drop from ``params`` the coefficients in ``span``, and the θ of terms that ``held`` lacks."""
    is_kept = np.ones(design.layout.size, bool)
    is_kept[span] = False
    for key in design.latent.keys() - held.latent.keys():
        is_kept[design.layout.theta[key]] = False
    return params[is_kept]


def _coefficients_at(predictor: Predictor, limit: float) -> np.ndarray:
    """Return coefficients that put every row of a predictor at a limit."""
    if predictor.is_shared:
        return np.array([limit])
    # Infinite coefficients would multiply zeros, so these are only as good as infinite.
    distance = np.sign(limit) * (AT_LIMIT + np.abs(predictor.offset).max())
    in_every_row = np.full(len(predictor.offset), distance)
    return predictor.basis.r_inverse @ predictor.basis.project(in_every_row)


def _least_gain(design: TrainingDesign, limit: Limit, maximum: Maximum, rest: Maximum) -> float:
    """Return by how much the fit ``rest``, at a limit, must exceed ``maximum`` to replace it.

    It is negative where a tie is enough, as the limit is then the simpler account of the counts.
    """
    if rest.status == "stalled":
        return _NO_GAIN
    if design.predictors[limit.predictor].is_shared:
        is_exact = not (design.latent or design.reml)
        return -_ROUNDING * abs(maximum.value) if is_exact else -_NO_GAIN
    # A formula that reached the same height has said which of its rows are at the limit.
    return -_NO_GAIN if maximum.status == "stalled" or limit.may_be_global else _NO_GAIN


# Step 4: the caps


def _at_cap(
    design: TrainingDesign, family: Family, stalled: Maximum, start: np.ndarray | None
) -> Maximum:
    """Return the fit with a predictor held at a cap, if the search stalled on its way there.

    The caps are tried from the furthest, each afresh. But if the search's ``start`` was itself at a
    cap, the first try climbs from there.
    """

    def is_bound_for(cap: Limit, maximum: Maximum) -> bool:
        return cap.predictor in family.boundaries(design, design.at(maximum.estimates))

    unscored = stalled._replace(value=-np.inf)  # Its value is not to be trusted, nor is its place.
    caps = family.caps(design)
    # As a limit that may be global, a cap is fitted afresh, wherever the search was heading.
    attempts = [(cap._replace(may_be_global=True), unscored) for cap in caps]
    for cap in caps:
        if start is not None and np.allclose(start[design.layout.slices[cap.predictor]], cap.value):
            attempts.insert(0, (cap, unscored._replace(params=start)))

    for cap, origin in attempts:
        if is_bound_for(cap, stalled):
            held = _at_limit(design, family, cap, origin)
            if held.status != "stalled" and is_bound_for(cap, held):
                return held
    return stalled


# Step 5: other maxima


def _above_nested(design: TrainingDesign, family: Family, best: Maximum) -> Maximum:
    """Return a maximum that no nested model exceeds, given the ``best`` of `maximize`."""
    for start in rivals.other_starts(design, best):
        best = _best(best, [maximize(design, family, start=start, to_beat=best.value)])
    if not rivals.is_in_doubt(design, family, best):
        return best

    for nested_design, nested_family in nested.nested_models(design, family):
        nested_best = maximize(nested_design, nested_family, to_beat=best.value)
        if nested_best.status == "stalled" or not nested_best.value > best.value + _NO_GAIN:
            continue
        nested_best = _above_nested(nested_design, nested_family, nested_best)
        start = nested.embedded(design, family, nested_design, nested_best)
        climbed = maximize(design, family, start=start)

        # A climb that stalled well above the nested maximum has still shown that the whole model's
        # maximum is higher.
        has_stalled = climbed.status == "stalled"
        least_gain = _CLEAR_GAIN if has_stalled else -_NO_GAIN
        has_climbed = climbed.value > nested_best.value + least_gain
        if not has_climbed and nested.lacks_only_terms(design, nested_design):
            best = nested.widened(design, nested_design, nested_best)
            if has_stalled and not climbed.value > nested_best.value - _CLEAR_GAIN:
                best = best.stalled()  # No climb came near enough to show that it is a maximum.
        elif climbed.value > best.value:  # Even if it stalled, the first was not the maximum.
            best = climbed
    return best

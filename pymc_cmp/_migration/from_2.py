"""From format 2 to format 3."""

from pymc_cmp._migration.states import State, Upgrades, renamed, today, without


def _model(old: State) -> State:
    reason = "" if old["is_named"] else "the release that stored the model chose it"
    return old | {"reason": reason, "is_switch": False, "has_warned": False, "truths": ()}


def _fit(old: State) -> State:
    """Recover the number of clusters, which was stored only in the errors' description."""
    attributes = old["attributes"]
    if attributes.get("cov_type") != "cluster":
        return old
    description = attributes["_robust"][1]  # such as "robust (cluster, 12 clusters)"
    n_clusters = int(description.split()[-2])
    return old | {"attributes": attributes | {"_clusters": (n_clusters, [])}}


def _marginal_means(old: State) -> State:
    kind, fields = old["_means"]
    if kind == "delta method":
        degrees = today("regression.estimates.degrees:DegreesOfFreedom")(fields["df"])
        uncertainty = {"factor": fields["spread"], "degrees": degrees}
    else:
        uncertainty = {"draws": fields["spread"]}
    return old | {"_means": (kind, {"value": fields["value"], **uncertainty}), "_size": None}


def _scenario(old: State) -> State:
    return old | {"design": without(old["design"], "groups")}


def _prediction(old: State) -> State:
    return {"groups": "fitted"} | old


def _group_coordinates(old: State) -> State:
    return renamed(old, tilt="dispersion_slopes", blur="marginalised")


UPGRADES: Upgrades = {
    "regression.model": _model,
    "regression.fit": _fit,
    "regression.means": _marginal_means,
    "regression.prediction": _prediction,
    "regression.standardising": _group_coordinates,
    "regression.stretching": _group_coordinates,
    "simulation.scenario": _scenario,
}

"""A posterior's draws, and what they say about a set of rows."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_cmp import _compat
from pymc_cmp._messages import listing, warn
from pymc_cmp.counts.scan import least_count
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.design import Design, RowParameters, TrainingDesign, sd_of
from pymc_cmp.regression.estimates.base import Blocks, Estimates, cut, drawn_at, over_draws, summed
from pymc_cmp.regression.estimates.fitted_counts import Seed
from pymc_cmp.regression.estimates.integrated import ClusterLikelihood
from pymc_cmp.regression.estimates.quantities import Quantity
from pymc_cmp.regression.estimates.uncertainty import Sampled
from pymc_cmp.regression.estimates.unseen import UnseenFields, with_shared_ranges
from pymc_cmp.regression.families import FAMILIES, Family
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.terms.added import Added

# Draws are processed in blocks of about this many cells, to keep the kernel's scratch space small.
_BLOCK = 500_000
# A log-likelihood group with more values than this (2 GB) could cost the user their draws.
_MAX_CELLS = 250_000_000
# A function that evaluates all the rows is applied to at most this many draws.
_MOST_WHOLE = 1000
# The quantiles of a new count average over this many.
_COUNT_DRAWS = 200
_THIN = "Pass fewer draws, as in idata.isel(draw=slice(None, None, 10))"
_ADDED = "the term added to "
_VARIABLES = {"psi", *(family.labels.get("phi") for family in FAMILIES.values())}


class Placement(NamedTuple):
    """How a regression stands in a PyMC model: its names' prefixes, and what was added to it."""

    variables: str = ""
    dimensions: str = ""
    added: Sequence[str] = ()


def _own_group(idata: Any, placement: Placement) -> Any:
    """Return a group of draws under the regression's own names."""
    if not hasattr(group := getattr(idata, "posterior", idata), "data_vars"):
        raise TypeError(
            "Expected what sample() returns, or one group of draws such as idata.prior, not "
            f"{type(idata).__name__}."
        )
    if not (prefix := placement.variables):
        return group
    own = {k.removeprefix(prefix): group[k] for k in group.data_vars if k.startswith(prefix)}
    prefix = placement.dimensions
    # A variable of the user's may have the prefix too, and a dimension "obs" beside "b_obs".
    clashing = {str(dim).removeprefix(prefix) for dim in group.dims if str(dim).startswith(prefix)}
    own = {name: x for name, x in own.items() if not prefix or clashing.isdisjoint(x.dims)}
    group = xr.Dataset(own)
    return group.rename({x: str(x).removeprefix(prefix) for x in group.dims})


class Draws(Estimates):
    """Draws of a regression's parameters, found by their names. `Origin` checks a user's.

    Attributes
    ----------
    idata : InferenceData, DataTree or Dataset
        What they were read from.
    regression : Specification
        The model that they are of, without any added terms.
    added : list of str
        The predictors that have a term of the user's, which is known only in the training rows.
    """

    def __init__(self, spec: Specification, idata: Any, placement: Placement = Placement()) -> None:  # noqa: B008
        group, family = _own_group(idata, placement), spec.family.title
        self._placement = placement
        self.idata = idata
        self.regression = spec
        for name in _VARIABLES.intersection(group.data_vars):
            if name not in spec.design.labels.values():
                raise ValueError(f"These draws are for another model: this one has no {name!r}.")
        blocks = [b for name in spec.design.predictors for b in _block(group, spec.design, name)]
        blocks += _group_blocks(group, spec.design)
        added = _added_blocks(group, spec.design, placement)
        response = placement.variables + names.response_variable(spec.design)
        seen = getattr(idata, "observed_data", {}).get(response, spec.design.response)
        if added and not np.array_equal(seen, spec.design.response):
            raise ValueError(
                "These draws hold an added term for other rows than this regression's. Build "
                "it on the rows that were sampled, as by reg.update(data=...)."
            )
        blocks, self.added = blocks + list(added.values()), list(added)
        self._template = template = blocks[0].isel(column=0, drop=True)
        blocks = [block.transpose(*template.dims, "column") for block in blocks]
        draws = np.hstack([block.to_numpy().reshape(template.size, -1) for block in blocks])
        if spec.design.random:  # The layout has θ in their place.
            covariances = Covariances(spec.design)
            theta = covariances.theta({k: draws[:, x].T for k, x in covariances.spans.items()})
            draws[:, covariances.spans["sd"].start : spec.design.layout.size] = np.column_stack(
                theta
            )
        if added:
            terms = {_ADDED + name: Added.to(name, spec.design.table.size) for name in added}
            spec = copy(spec)
            spec.design = replace(spec.design, latent=spec.design.latent | terms)
        super().__init__(spec, draws, f"{family} posterior")

    def require_added(self, design: Design) -> None:
        """Raise if some rows would be left without the user's own term."""
        if self.added and not (design.view == "fitted" and _ADDED + self.added[0] in design.latent):
            raise ValueError(
                f"The model added a term of its own to {listing(self.added)}, which these draws "
                "hold for the fitted rows alone. For other rows, call set_data(new), set the "
                "term's own data, and use pm.sample_posterior_predictive."
            )

    def _blocks(self, design: Design) -> Iterator[tuple[slice, RowParameters]]:
        self.require_added(design)
        size = 1 + _BLOCK // max(design.table.size, 1)
        for rows in (slice(start, start + size) for start in range(0, len(self.draws), size)):
            yield rows, design.at(self.draws[rows])

    def label(self, values: np.ndarray, name: str, dim: str, labels: Any = None) -> xr.DataArray:
        """Give a row for each draw the dimensions of the posterior, and one more."""
        template, (of_variables, of_dimensions, _) = self._template, self._placement
        shaped, dim = values.reshape(*template.shape, values.shape[-1]), of_dimensions + dim
        result = xr.DataArray(shaped, template.coords, (*template.dims, dim), of_variables + name)
        return result if labels is None else result.assign_coords({dim: labels})

    def _observations(self, design: TrainingDesign) -> tuple[np.ndarray, str, np.ndarray]:
        """Return each observation's row, and the name and the labels of their dimension."""
        rows = np.repeat(np.arange(design.table.size), design.repeats)
        if design.is_repeated:
            return rows, "observation", np.arange(design.n_counts)
        return rows, "obs", names.row_labels(design)

    def _too_large(self, size: int) -> str | None:
        cells = len(self.draws) * size
        return f"it would take {8e-9 * cells:.1f} GB" if cells > _MAX_CELLS else None

    def add_log_likelihood(self, idata: Any) -> None:
        """Store the log-probability of each observation under each draw, if there is room."""
        if cause := self._too_large(self.design.n_counts):
            warn(
                f"The log_likelihood group was left out, as {cause}. Take fewer draws if you need "
                "az.loo, or pass log_likelihood=False."
            )
        else:
            _compat.set_group(idata, "log_likelihood", self.log_likelihood(self.design, {}))

    def log_likelihood(
        self,
        design: TrainingDesign,
        integrated: dict[str, np.ndarray],
        by: tuple[str, pd.Index, np.ndarray] | None = None,
    ) -> xr.DataArray:
        """Return that of each observation, or of each level of a named and coded factor.

        ``integrated`` marks, for some terms, the rows in which the effects are integrated out.
        """
        self.require_added(design)
        name = names.response_variable(self.design)
        if cause := self._too_large(len(by[1]) if by else design.n_counts):
            raise ValueError(f"There is no room for the log-likelihood: {cause}. {_THIN}.")
        if by:
            values = ClusterLikelihood(design, self.family, by[2], integrated)(self.draws)
            return self.label(values, name, by[0], names.level_labels(by[1]))
        # Cross-validation must leave out one observation, not a whole row.
        single, each = design.weighing(np.ones(design.table.size)), np.arange(design.table.size)
        if any(term.has_unseen for term in design.structured.values()):
            family = self.family_on(design)
            parts = (family.log_pmf(design.response, at).value for _, at in self._blocks(design))
            values = np.concatenate(list(parts))
        else:
            values = ClusterLikelihood(single, self.family, each, integrated)(self.draws)
        rows, dim, labels = self._observations(design)
        if design.is_repeated:
            values = values[:, rows]
        elif design.is_weighted:  # To leave out such a row is to take away its weighted term.
            values = values * design.weights
        return self.label(values, name, dim, labels)

    def expanded(self, seed: Seed) -> Any:
        """Return the result of ``CMPRegression.expand_weights``."""
        if self.design.is_weighted and not self.design.is_repeated:
            raise ValueError(
                "Only whole weights can be expanded into repeated rows. For a check that counts "
                "each row by its weight, use plots.rootogram(reg, idata)."
            )
        if cause := self._too_large(self.design.n_counts):
            raise ValueError(
                f"There is no room for a value for each observation and draw: {cause}. {_THIN}, "
                "or use plots.pit(reg, idata)."
            )
        rows, dim, labels = self._observations(self.design)
        design, rng, other = self.design.take(rows), np.random.default_rng(seed), self.idata.copy()
        counts = np.concatenate([self.family.draw(rng, at) for _, at in self._blocks(design)])
        drawn = self.label(counts, names.response_variable(self.design), dim, labels)
        _compat.set_group(other, "posterior_predictive", drawn)
        dim = str(drawn.dims[-1])
        observed = xr.DataArray(design.response.astype(np.int64), {dim: labels}, dim, drawn.name)
        _compat.set_group(other, "observed_data", observed)
        self.add_log_likelihood(other)
        return other

    def predict(self, design: Design, which: str, seed: Seed = None) -> xr.DataArray:
        """Return a count, a moment or a parameter for each row under each draw."""
        family, table, is_count = self.family, design.table, which == "count"
        draw = partial(family.draw, rng := np.random.default_rng(seed))
        quantity = draw if is_count else self.quantity(design, which, "count").value
        values = np.empty((len(self.draws), table.size), np.int64 if is_count else float)
        past_edge = np.zeros(table.size, bool)
        warn(self.approximation(design, which))
        for rows, at in self._blocks(design):
            if is_count and design.is_averaged:
                at = drawn_at(design, self.draws[rows], rng)
            values[rows] = quantity(at)
            if which in ("count", "mean", "var") and family.has_edge:
                # A new group's effects can reach past it, though a typical group is inside.
                is_lost = np.isnan(values[rows]) & design.is_averaged
                past_edge |= (is_lost | (family.margin(at) <= 0)).any(axis=0)
        if past_edge.any():
            warn(
                f"In rows {listing(table.index[past_edge], 5)}, some draws are past the edge of "
                f"{family.name} and give {'a count of 0' if is_count else 'NaN'}. {family.domain}"
            )
        if not (isinstance(design, TrainingDesign) or table.kept.all()):
            values = table.reindex(values.T).T
        name = names.response_variable(self.design) if is_count else which
        return self.label(values, name, "obs", names.row_labels(design))

    def each(self, design: Design, quantity: Quantity) -> Sampled:
        self.require_added(design)
        return Sampled.of(np.hstack(list(over_draws(self.draws, design, quantity.value))))

    @np.errstate(all="ignore")
    def sums(
        self, blocks: Blocks, quantity: Quantity, link: str, is_realised: bool = True
    ) -> Sampled:
        expected: Any = 0
        at_centre: Any = 0
        centre = self.draws.mean(axis=0)
        unseen = UnseenFields()
        for design, weights in blocks():
            self.require_added(design)
            draws, order = with_shared_ranges(design, self.draws)
            expected = expected + summed(draws, design, weights, quantity)[:, np.argsort(order)]
            if is_realised and any(term.is_kriged for term in design.latent.values()):
                for part, part_weights in cut(design, weights, _BLOCK):
                    at = part.at(centre)
                    at_centre = at_centre + part_weights @ quantity.value(at)
                    if part.unseen_fields:
                        unseen.add(part, part_weights, quantity.slopes(at))
        realised = expected
        for sds, normals in unseen.draw(self.design.theta(self.draws)):
            if link == "log":  # A sum of log-normals is about log-normal (Fenton 1960).
                log_sds = np.nan_to_num(sds / at_centre[:, None])
                realised = realised * np.exp(log_sds * normals - log_sds**2 / 2)
            else:
                realised = realised + sds * normals
        return Sampled(expected.mean(axis=1), realised)

    def apply(
        self, function: Callable[[np.ndarray], np.ndarray], is_whole: bool = False
    ) -> Sampled:
        draws = self.spaced(_MOST_WHOLE) if is_whole else self.draws
        return Sampled.of(np.column_stack([function(draw) for draw in draws]))

    def predictor(self, design: Design, name: str) -> Sampled:
        """Return a predictor in each kept row under each draw, drawing any unknown effect."""
        self.require_added(design)
        some = self.spaced(self.most_draws(design.table.size))
        values = drawn_at(design, some, np.random.default_rng(0))[name]
        return Sampled.of(np.broadcast_to(values, (len(some), design.table.size)).T)

    def provenance(self) -> dict[str, str]:
        """Say what a table of these draws holds."""
        return {"Columns": "the posterior's mean, sd and percentiles"}

    def bands(self, design: Design, alpha: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return each row's mean, and the limits for a new "count" and for the "mean"."""
        means = self.predict(design, "mean").to_numpy().reshape(len(self.draws), -1)
        means = means[:, design.table.kept]
        mean = np.nanmean(means, axis=0)
        if design.unseen_fields:
            means = self._realised_means(design)
        return mean, {
            "count": self.count_limits(design, alpha),
            "mean": np.nanquantile(means, [alpha / 2, 1 - alpha / 2], axis=0),
        }

    @np.errstate(all="ignore")
    def _realised_means(self, design: Design) -> np.ndarray:
        """Return the rows' means with the field to come. They share its draw, for a smooth band."""
        draws = self.spaced(_MOST_WHOLE)
        at = design.at(draws)
        variance = design.unseen_field_variance(draws)
        ranks = np.random.default_rng(0).permutation(len(draws))
        normals = special.ndtri((ranks[:, None] + 0.5) / len(draws))
        at["mu"] = at["mu"] + np.sqrt(variance) * normals
        at[sd_of("mu")] = np.sqrt((at[sd_of("mu")] ** 2 - variance).clip(0))
        return self.family_on(design).rough_mean(at)

    def count_limits(self, design: Design, alpha: float) -> np.ndarray:
        at = design.at(self.spaced(_COUNT_DRAWS))
        guess = np.nanmedian(self.family.moments(at).mean, axis=0)
        family = self.family_on(design)
        return np.array([_quantile(family, p, at, guess) for p in (alpha / 2, 1 - alpha / 2)])


def _quantile(family: Family, p: float, at: RowParameters, guess: np.ndarray) -> np.ndarray:
    """Bisect the CDF averaged over draws, as a band of simulated counts would be ragged."""
    exists = family.exists(at)  # Where it does not, a count is 0.

    def is_enough(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        def pick(x: np.ndarray) -> np.ndarray:
            return x if x.shape[-1] == 1 else x[..., rows]

        log_cdf = family.log_mass(0, y, {name: pick(x) for name, x in at.items()}).value
        return np.where(pick(exists), np.exp(log_cdf), 1).mean(axis=0) >= p

    return least_count(is_enough, np.nan_to_num(guess), np.arange(len(guess)))


def _block(group: xr.Dataset, design: Design, predictor: str) -> list[xr.DataArray]:
    """Return a predictor's draws over a dimension "column", in its order; none if it has none."""
    name, dim = names.variable(design, predictor), names.dimension(design, predictor)
    if not (columns := design.predictors[predictor].columns):
        if name in group.data_vars:
            raise ValueError(f"These draws are for another model: this one has no {name!r}.")
        return []
    draws = _variable(group, name)
    held = [d for d in names.DIMENSIONS.values() if d in draws.dims]
    terms = draws[held[0]].to_numpy().tolist() if held else ["Intercept"]
    if held != ([dim] if dim else []) or set(terms) != set(columns):
        raise ValueError(
            f"These draws are for another model: their {name!r} has the terms {listing(terms)}, "
            f"where this model has {listing(columns)}."
        )
    if not dim:
        return [draws.expand_dims("column")]
    return [draws.sel({dim: columns}).drop_vars(dim).rename({dim: "column"})]


def _group_blocks(group: xr.Dataset, design: Design) -> list[xr.DataArray]:
    """Return the draws of the sds, the correlations and the effects, as `_block` does."""
    wanted: dict[str, dict[str, list[Any]]] = {}
    for name, (dim, labels) in names.covariance_labels(Covariances(design)).items():
        if labels:
            wanted[name] = {dim: labels}
        elif name in group.data_vars and dim in group[name].dims:
            raise ValueError(f"These draws are for another model: this one has no {name!r}.")
    blocks = []
    for name, coords in (wanted | dict(names.effects(design).values())).items():
        draws = _variable(group, name)
        for dim, own in coords.items():
            held = draws[dim].to_numpy().tolist() if dim in draws.dims else []
            if set(held) == set(map(str, own)):  # Earlier releases held unsigned levels as text.
                coords[dim] = own = list(map(str, own))
            if odd := set(held) ^ set(own):
                raise ValueError(
                    f"These draws are for another model: their {name!r} and this model's differ "
                    f"in {listing(sorted(map(str, odd)), 5)}."
                )
        draws = draws.sel(coords).drop_vars(list(coords))
        blocks.append(draws.stack(column=list(coords), create_index=False))
    return blocks


def _added_blocks(
    group: xr.Dataset, design: TrainingDesign, placement: Placement
) -> dict[str, xr.DataArray]:
    """Return the draws of each term that the user added, as `_block` does."""
    found = {}
    for name in design.predictors:
        if (title := names.added(design, name)) in group.data_vars:
            if group[title].sizes.get("obs") != design.table.size:
                raise ValueError(f"These draws are for other rows: {title!r} has another length.")
            found[name] = group[title].drop_vars("obs", errors="ignore").rename(obs="column")
        elif name in placement.added:
            raise ValueError(
                f"to_pymc added a term to {name!r}, but these draws hold no {title!r}: keep it "
                "among the var_names. For draws without the term, use a copy: reg.update()."
            )
    return found


def _variable(group: xr.Dataset, name: str) -> xr.DataArray:
    if name not in group.data_vars:
        raise ValueError(
            f"The draws hold no {name!r}. Pass what this model's sample() returned, or one group "
            "of draws such as idata.prior."
        )
    return group[name]

"""A posterior's draws, and what they say about a set of rows."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from pymc_cmp import _compat
from pymc_cmp._messages import listing, warn
from pymc_cmp._typing import InferenceResult, Seed
from pymc_cmp.counts.scan import least_count
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.design import Design, RowParameters, TrainingDesign, sd_of
from pymc_cmp.regression.estimates.base import (
    Blocks,
    Columns,
    Estimates,
    VectorFunction,
    in_row_blocks,
    split_block,
    sums_by_draw,
    values_by_draw,
    with_unknown_effects_drawn,
)
from pymc_cmp.regression.estimates.integrated import ClusterLikelihood
from pymc_cmp.regression.estimates.quantities import Quantity, RowFunction
from pymc_cmp.regression.estimates.uncertainty import Sampled, Uncertain
from pymc_cmp.regression.estimates.unseen import UnseenFields, with_shared_ranges
from pymc_cmp.regression.estimates.variables import Placement, read_draws
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.terms.added import Added

# Draws are taken in batches of about this many cells, to keep the kernel's scratch space small.
_BATCH_CELLS = 500_000
# A log-likelihood group with more values than this (2 GB) could cost the user their draws.
_MAX_CELLS = 250_000_000
# A function that evaluates all the rows is applied to at most this many draws.
_MOST_WHOLE_DRAWS = 1000
# The quantiles of a new count average over at most this many draws.
_MOST_COUNT_DRAWS = 200
# The end of the distributions' stated domain.
_LARGEST_MEAN = 1e9

_ADVICE_TO_THIN = "Pass fewer draws, as in idata.isel(draw=slice(None, None, 10))"
# Among the latent terms, a user's own has this key, followed by its predictor's name.
_ADDED_KEY = "the term added to "


class _Observations(NamedTuple):
    """A design's single counts: the row of each, and the name and labels of their dimension."""

    rows: np.ndarray
    dim: str
    labels: np.ndarray


def _observations(design: TrainingDesign) -> _Observations:
    """List a design's observations. A row whose weight is a repeat holds several."""
    rows = np.repeat(np.arange(design.table.size), design.repeats)
    if design.is_repeated:
        return _Observations(rows, "observation", np.arange(design.n_counts))
    return _Observations(rows, "obs", names.row_labels(design))


class Draws(Estimates):
    """Draws of a regression's parameters, found by their names.

    Draws that a user passes must come through `Origin`, which checks that they are of this model.

    Attributes
    ----------
    idata : InferenceData, DataTree or Dataset
        What they were read from.
    regression : Specification
        The model that they are of, without any added terms. ``spec`` has those as latent terms.
    added : list of str
        The predictors that have a term of the user's, which is known only in the training rows.
    is_of_other_rows : bool
        Whether `Origin` found that they were sampled on other rows, whose terms meant the same.
    attrs : dict
        Those of the group of draws.
    """

    def __init__(
        self,
        spec: Specification,
        idata: "InferenceResult | xr.Dataset",
        placement: Placement = Placement(),  # noqa: B008
    ) -> None:
        matrix = read_draws(idata, spec.design, placement)
        self.idata = idata
        self.regression = spec
        self.added = matrix.added
        self.is_of_other_rows = False
        self.attrs = getattr(idata, "posterior", idata).attrs
        self._placement = placement
        self._template = matrix.template
        if self.added:
            n_rows = spec.design.table.size
            terms = {_ADDED_KEY + name: Added.to(name, n_rows) for name in self.added}
            spec = copy(spec)
            spec.design = replace(spec.design, latent=spec.design.latent | terms)
        super().__init__(spec, matrix.draws, f"{spec.family.title} posterior")

    @property
    def is_approximate(self) -> bool:
        """Whether they are from nested Laplace approximations, and not of the exact posterior."""
        return names.APPROXIMATION in self.attrs

    def require_added(self, design: Design) -> None:
        """Raise if the model has a term of the user's, and these rows would be left without it."""
        if not self.added:
            return
        if design.view != "fitted" or _ADDED_KEY + self.added[0] not in design.latent:
            raise ValueError(
                f"The model added a term of its own to {listing(self.added)}, which these draws "
                "hold for the fitted rows alone. For other rows, call set_data(new), set the "
                "term's own data, and use pm.sample_posterior_predictive."
            )

    def label(
        self, values: np.ndarray, name: str, dim: str, labels: ArrayLike | None = None
    ) -> xr.DataArray:
        """Return a matrix with a row for each draw as a variable of the posterior.

        The rows get the posterior's dimensions, such as chain and draw, and the columns get ``dim``
        with its ``labels``. Both ``name`` and ``dim`` get the regression's prefixes.
        """
        template = self._template
        dim = self._placement.dimensions + dim
        variable = xr.DataArray(
            values.reshape(*template.shape, values.shape[-1]),
            coords=template.coords,
            dims=(*template.dims, dim),
            name=self._placement.variables + name,
        )
        return variable if labels is None else variable.assign_coords({dim: labels})

    def provenance(self) -> dict[str, str]:
        subject = "the approximate posterior's" if self.is_approximate else "the posterior's"
        return {"Columns": f"{subject} mean, sd and percentiles"}

    def _batches(self, design: Design, cost: int = 1) -> Iterator[tuple[slice, RowParameters]]:
        """Yield the draws a batch at a time: their places, and the rows' predictors under them.

        ``cost`` is the number of values that the caller will find for each row under each draw.
        """
        self.require_added(design)
        size = 1 + _BATCH_CELLS // max(design.table.size * cost, 1)
        for start in range(0, len(self.draws), size):
            batch = slice(start, start + size)
            yield batch, design.at(self.draws[batch])

    # The groups that ArviZ reads

    def _too_large(self, values_per_draw: int) -> str | None:
        """Say why there is no room for a group of this size; None if there is room."""
        cells = len(self.draws) * values_per_draw
        if cells <= _MAX_CELLS:
            return None
        return f"it would take {8e-9 * cells:.1f} GB"

    def require_room(self, subject: str, remedy: str, values_per_draw: int) -> None:
        """Raise if there is no room for a group of this size."""
        cause = self._too_large(values_per_draw)
        if cause:
            raise ValueError(f"There is no room for {subject}: {cause}. {remedy}.")

    def add_log_likelihood(self, idata: InferenceResult) -> None:
        """Store the log-probability of each observation under each draw, if there is room."""
        cause = self._too_large(self.design.n_counts)
        if cause:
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
        """Return the log-likelihood of each observation, or of each cluster, under each draw.

        Parameters
        ----------
        design : TrainingDesign
            The rows to score.
        integrated : dict
            For some terms, the rows in which their effects are integrated out.
        by : tuple, optional
            A factor whose levels are the clusters: its name, its levels, and each row's code.
        """
        self.require_added(design)
        response = names.response_variable(self.design)
        if by is not None:
            factor, levels, codes = by
            self.require_room("the log-likelihood", _ADVICE_TO_THIN, len(levels))
            values = ClusterLikelihood(design, self.family, codes, integrated)(self.draws)
            return self.label(values, response, factor, names.level_labels(levels))

        self.require_room("the log-likelihood", _ADVICE_TO_THIN, design.n_counts)
        # Cross-validation must leave out one observation, not a whole row.
        values = self._unweighted_log_likelihood(design, integrated)
        observations = _observations(design)
        if design.is_repeated:
            values = values[:, observations.rows]
        elif design.is_weighted:  # To leave out such a row is to take away its weighted term.
            values = values * design.weights
        return self.label(values, response, observations.dim, observations.labels)

    def _unweighted_log_likelihood(
        self, design: TrainingDesign, integrated: dict[str, np.ndarray]
    ) -> np.ndarray:
        """Return the log-probability of one count of each row, as draws by rows."""
        if any(term.has_unseen for term in design.structured.values()):
            family = self.family_on(design)  # It averages over the field to come.
            parts = [family.log_pmf(design.response, at).value for _, at in self._batches(design)]
            return np.concatenate(parts)
        unweighted = design.weighing(np.ones(design.table.size))
        one_row_each = np.arange(design.table.size)
        return ClusterLikelihood(unweighted, self.family, one_row_each, integrated)(self.draws)

    def expanded(self, seed: Seed) -> InferenceResult:
        """Return a copy of the draws with a value for each observation, for ``expand_weights``.

        It has new groups of observed counts, predicted counts and log-likelihoods.
        """
        if self.design.is_weighted and not self.design.is_repeated:
            raise ValueError(
                "Only whole weights can be expanded into repeated rows. For a check that counts "
                "each row by its weight, use plots.rootogram(reg, idata)."
            )
        self.require_room(
            "a value for each observation and draw",
            f"{_ADVICE_TO_THIN}, or use plots.pit(reg, idata)",
            self.design.n_counts,
        )
        observations = _observations(self.design)
        design = self.design.take(observations.rows)
        rng = np.random.default_rng(seed)
        expanded = self.idata.copy()

        counts = np.concatenate([self.family.draw(rng, at) for _, at in self._batches(design)])
        response = names.response_variable(self.design)
        predicted = self.label(counts, response, observations.dim, observations.labels)
        _compat.set_group(expanded, "posterior_predictive", predicted)

        prefixed_dim = str(predicted.dims[-1])
        observed = xr.DataArray(
            design.response.astype(np.int64),
            coords={prefixed_dim: observations.labels},
            dims=prefixed_dim,
            name=predicted.name,
        )
        _compat.set_group(expanded, "observed_data", observed)
        self.add_log_likelihood(expanded)
        return expanded

    # Any function of the estimates

    def in_each_row(self, design: Design, quantity: Quantity) -> Sampled:
        self.require_added(design)
        return Sampled.of(values_by_draw(self.draws, design, quantity.value))

    @np.errstate(all="ignore")
    def sums(
        self, blocks: Blocks, quantity: Quantity, link: str, is_realised: bool = True
    ) -> Sampled:
        # These totals take their shapes from the first block.
        expected = np.zeros(())  # The sums under each draw.
        at_centre = np.zeros(())  # The sums at the posterior mean, where `unseen` takes its slopes.
        centre = self.draws.mean(axis=0)
        unseen = UnseenFields()
        for design, weights in blocks():
            self.require_added(design)
            draws, order = with_shared_ranges(design, self.draws)
            block_sums = sums_by_draw(draws, design, weights, quantity)
            expected = expected + block_sums[:, np.argsort(order)]
            if is_realised and any(term.is_kriged for term in design.latent.values()):
                for part, part_weights in split_block(design, weights, _BATCH_CELLS):
                    at = part.at(centre)
                    at_centre = at_centre + part_weights @ quantity.value(at)
                    if part.unseen_fields:
                        unseen.add(part, part_weights, quantity.slopes(at))

        realised = expected
        for sds, normals in unseen.draw(self.design.theta(self.draws)):
            if link == "log":  # A sum of log-normals is about log-normal (Fenton 1960).
                log_scale_sds = np.nan_to_num(sds / at_centre[:, None])
                realised = realised * np.exp(log_scale_sds * normals - log_scale_sds**2 / 2)
            else:
                realised = realised + sds * normals
        # The field's noise has the mean 0, so it widens the draws but is kept out of the estimate.
        return Sampled(expected.mean(axis=1), realised)

    def jointly(self, design: Design, quantity: Quantity) -> Uncertain:
        if design.unseen_fields:
            return self._as_sums(design, quantity)
        return self.in_each_row(design, quantity)

    def apply(self, function: VectorFunction, is_whole: bool = False) -> Sampled:
        draws = self.spaced(_MOST_WHOLE_DRAWS) if is_whole else self.draws
        return Sampled.of(np.column_stack([function(draw) for draw in draws]))

    def predictor(self, design: Design, name: str) -> Sampled:
        """Return a predictor in each kept row under some draws, drawing any unknown effect."""
        self.require_added(design)
        draws = self.spaced(self.most_draws(design.table.size))
        at = with_unknown_effects_drawn(design, draws, np.random.default_rng(0))
        return Sampled.of(np.broadcast_to(at[name], (len(draws), design.table.size)).T)

    # Predictions

    def average(self, design: Design, function: RowFunction, cost: int = 1) -> np.ndarray:
        totals = sum(function(at).sum(axis=0) for _, at in self._batches(design, cost))
        return np.asarray(totals) / len(self.draws)

    def row_columns(self, design: Design, which: str, alpha: float) -> Columns:
        quantity = self.quantity(design, which)

        def of_block(block: Design) -> Columns:
            values = self.in_each_row(block, quantity)
            if block.unseen_fields:  # A forecast's band is for the field to come.
                realised = quantity.value(_with_field_drawn(block, self.draws))
                values = Sampled(values.value, realised.T)
            return values.columns("mean", alpha)

        return in_row_blocks(design, len(self.draws), of_block)

    def intervals(self, design: Design, alpha: float) -> Columns:
        def limits_of_block(block: Design) -> Columns:
            lower, upper = self.count_limits(block, alpha)
            return {"obs_ci_lower": lower, "obs_ci_upper": upper}

        columns = self.row_columns(design, "mean", alpha)
        columns["var"] = self.average(design, self.quantity(design, "var").value)
        for name, limits in in_row_blocks(design, _MOST_COUNT_DRAWS, limits_of_block).items():
            columns[name] = np.where(np.isnan(columns["mean"]), np.nan, limits)
        return columns

    def predict(
        self, design: Design, which: str, seed: Seed = None, caps_means: bool = False
    ) -> xr.DataArray:
        """Return a new "count", a moment or a parameter, for each row under each draw.

        Wide priors give some means at which no count can be drawn. ``caps_means`` lowers those.
        """
        family = self.family
        table = design.table
        rng = np.random.default_rng(seed)
        is_count = which == "count"
        if is_count:
            evaluate: RowFunction = partial(family.draw, rng)
        else:
            evaluate = self.quantity(design, which, "count").value
        warn(self.approximation(design, which))

        values = np.empty((len(self.draws), table.size), np.int64 if is_count else float)
        is_past_edge = np.zeros(table.size, bool)
        for batch, at in self._batches(design):
            if is_count and design.is_averaged:
                at = with_unknown_effects_drawn(design, self.draws[batch], rng)
            if caps_means:
                at = _with_means_capped(family, at)
            values[batch] = evaluate(at)
            if which in ("count", "mean", "var") and family.has_edge:
                # A new group's effects can reach past the edge, though a typical group is inside.
                is_lost = np.isnan(values[batch]) & design.is_averaged
                is_past_edge |= (is_lost | (family.edge_margin(at) <= 0)).any(axis=0)
        if is_past_edge.any():
            result = "a count of 0" if is_count else "NaN"
            warn(
                f"In rows {listing(table.index[is_past_edge], 5)}, some draws are past the edge of "
                f"{family.name} and give {result}. {family.domain}"
            )

        if not isinstance(design, TrainingDesign) and not table.kept.all():
            values = table.reindex(values.T).T  # A new row with a missing value gets NaN.
        name = names.response_variable(self.design) if is_count else which
        return self.label(values, name, "obs", names.row_labels(design))

    def bands(self, design: Design, alpha: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        means = self.predict(design, "mean").to_numpy().reshape(len(self.draws), -1)
        means = means[:, design.table.kept]
        posterior_mean = np.nanmean(means, axis=0)
        if design.unseen_fields:
            at = _with_field_drawn(design, self.spaced(_MOST_WHOLE_DRAWS))
            with np.errstate(all="ignore"):
                means = self.family_on(design).rough_mean(at)
        limits = {
            "count": self.count_limits(design, alpha),
            "mean": np.nanquantile(means, [alpha / 2, 1 - alpha / 2], axis=0),
        }
        return posterior_mean, limits

    def count_limits(self, design: Design, alpha: float) -> np.ndarray:
        at = design.at(self.spaced(_MOST_COUNT_DRAWS))
        guess = np.nanmedian(self.family.moments(at).mean, axis=0)
        family = self.family_on(design)
        lower = _predictive_quantile(family, alpha / 2, at, guess)
        upper = _predictive_quantile(family, 1 - alpha / 2, at, guess)
        return np.array([lower, upper])


@np.errstate(all="ignore")
def _with_field_drawn(design: Design, draws: np.ndarray) -> RowParameters:
    """Return the predictors under some draws, each with a draw of the field to come.

    The rows all share one normal under each draw, so that their band is smooth. Those normals are
    evenly spaced quantiles, in a random order.
    """
    at = design.at(draws)
    field_variance = design.unseen_field_variance(draws)
    ranks = np.random.default_rng(0).permutation(len(draws))
    normals = special.ndtri((ranks[:, None] + 0.5) / len(draws))
    at["mu"] = at["mu"] + np.sqrt(field_variance) * normals
    # The field is now drawn, and is no longer among what the rows average over.
    at[sd_of("mu")] = np.sqrt((at[sd_of("mu")] ** 2 - field_variance).clip(0))
    return at


def _with_means_capped(family: Family, at: RowParameters) -> RowParameters:
    """Return the predictors with no mean, before zeros and bounds, far above `_LARGEST_MEAN`."""
    nu = np.exp(at["phi"]) if family.is_canonical else 1.0  # log lam is about nu log(mean).
    return at | {"mu": np.minimum(at["mu"], nu * np.log(_LARGEST_MEAN))}


def _predictive_quantile(
    family: Family, probability: float, at: RowParameters, guess: np.ndarray
) -> np.ndarray:
    """Return each row's least count at which the CDF, averaged over draws, reaches a probability.

    ``at`` is draws by rows, and the search starts at each row's ``guess``. Quantiles of simulated
    counts would be simpler, but would make a ragged band.
    """
    exists = family.exists(at)

    def is_enough(counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        def in_rows(values: np.ndarray) -> np.ndarray:
            is_shared_by_rows = values.shape[-1] == 1
            return values if is_shared_by_rows else values[..., rows]

        at_rows = {name: in_rows(values) for name, values in at.items()}
        cdf = np.exp(family.log_mass(0, counts, at_rows).value)
        # Under a draw that has no distribution, the count is 0.
        return np.where(in_rows(exists), cdf, 1).mean(axis=0) >= probability

    return least_count(is_enough, np.nan_to_num(guess), np.arange(len(guess)))

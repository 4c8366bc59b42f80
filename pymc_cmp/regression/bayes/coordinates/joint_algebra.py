"""The joint precision of the mean's coefficients and all the effects, and its sparse factor.

Call those the unknowns w, and all other coefficients the given ones. The log-likelihood is taken as
quadratic about the centre, in each predictor a by itself. With J_a the derivative of a by w, and
W_aa the rows' information on it, w has the precision and the score

    A = P + exp(κ Δ) H_mu + sum_others H_a,    H_a = J_a' W_aa J_a,
    s = s_prior + exp(κ_s Δ) s_mu + sum_others s_a.

P is the prior's precision at the present hyperparameters, Δ is the change in the average phi, and
κ is the `dispersion_power`. κ_s is κ, or κ + 1 in the canonical form. Each s_a falls linearly with
the shifts δ of the given coefficients, and with any term ξ that the user adds.

With A = L L', the map is w = L'⁻¹ (z + L⁻¹ s), as in Rue (2001). L' is an upper triangle, so the
variables are made from the last block of w to the first.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_cmp.ops.patterns import Pattern, add_up, minimum_degree
from pymc_cmp.ops.tracing import Traced
from pymc_cmp.regression.bayes import triangles
from pymc_cmp.regression.bayes.arrays import Array, join, stack
from pymc_cmp.regression.bayes.coordinates.information import dispersion_power
from pymc_cmp.regression.bayes.coordinates.joint_map import Basis, TriangularMap
from pymc_cmp.regression.bayes.coordinates.maps import Bounds
from pymc_cmp.regression.bayes.coordinates.rotation import Rotation
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.bayes.priors.effects import Graph
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.terms.base import differencing
from pymc_cmp.regression.terms.dense import DenseField

COEFFICIENTS = ""
"""The key of the mean's coefficients among those of the terms."""

# The most products in one factorisation: a tenth of a second, for each step of the sampler.
_MOST_WORK = 2e8


class _Expansion(NamedTuple):
    """What the counts say of the unknowns by way of one predictor, at the centre."""

    weighted_jacobian: sparse.csr_array  # J' W
    information: sparse.csr_array  # H = J' W J
    score: np.ndarray  # s, which is the derivative of the quadratic at w = 0.
    links: np.ndarray  # Minus the derivative of s by the given coefficients.


class JointPrecision:
    """All of A and s that does not change from one point to the next.

    The unknowns run from the largest sparse term, through any smooths, to the coefficients. Those
    of each term are in an order that makes little fill.

    Attributes
    ----------
    keys : list of str
        The variables, in the order in which they are made: the reverse of that of the unknowns.
    terms : list of str
        The same, without `COEFFICIENTS`.
    """

    def __init__(self, posterior: BayesianModel, family: Family, estimates: np.ndarray) -> None:
        design = posterior.design
        self._posterior = posterior
        # The mean's coefficients lead the layout, so their positions are also their places in it.
        self._free = posterior.blocks["mu"].free
        self._given = [j for j in range(len(design.layout.names)) if j not in self._free]
        self._given_at_centre = estimates[self._given]
        self._number_unknowns()

        self._power = dispersion_power(design, family, design.at(estimates))
        self._expansions = self._expand(family, estimates)
        of_mean, *of_others = (part.information for part in self._expansions.values())
        of_rest = sum(of_others, sparse.csr_array(of_mean.shape))

        self._rotations: dict[str, Rotation] = {}
        for key, theta in design.theta(estimates).items():
            term = design.random[key]
            if isinstance(term, DenseField):
                span = self._spans[key]
                self._rotations[key] = Rotation.of(term, theta, of_mean.diagonal()[span])
                of_mean = self._rotations[key].applied_to(of_mean, span)
        self._bases: dict[str, Basis] = {**self._graphs, **self._rotations}

        of_coefficients, self._prior_score = self._coefficients_prior(estimates)
        self._lay_out(of_mean, of_rest, of_coefficients)

    # At the centre

    def _number_unknowns(self) -> None:
        terms = self._posterior.design.random
        by_size = sorted(terms, key=lambda key: (terms[key].is_smooth, -np.prod(terms[key].shape)))
        self._graphs = {key: Graph.of(terms[key]) for key in by_size}
        if self._free:
            self._graphs[COEFFICIENTS] = Graph.unlinked(len(self._free))
        self.keys = list(reversed(self._graphs))
        self.terms = list(reversed(by_size))

        self._orders: dict[str, np.ndarray] = {}
        self._spans: dict[str, slice] = {}
        self._size = 0
        for key, graph in self._graphs.items():
            self._orders[key] = minimum_degree(graph.size, graph.links)
            self._spans[key] = slice(self._size, self._size + graph.size)
            self._size += graph.size

    def _jacobian(self, name: str) -> sparse.csr_array:
        """Return J, the derivative of a predictor by the unknowns."""
        design = self._posterior.design
        blocks = []
        for key, graph in self._graphs.items():
            if key == COEFFICIENTS and name == "mu":
                by_effects = design.predictors["mu"].matrix[:, self._free]
            elif key != COEFFICIENTS and name == design.random[key].predictor:
                by_effects = design.random[key].z
            else:
                blocks.append(sparse.csr_array((design.table.size, graph.size)))
                continue
            by_nodes = sparse.csr_array(by_effects) @ differencing(graph.size, graph.differences)
            blocks.append(by_nodes[:, self._orders[key]])
        return sparse.hstack(blocks, format="csr")

    def _expand(self, family: Family, estimates: np.ndarray) -> dict[str, _Expansion]:
        """Expand the log-likelihood in each predictor, the mean first."""
        design = self._posterior.design
        at = design.at(estimates)
        rows = family.log_pmf(design.response, at, True, design.log_factorial)
        only_given = np.zeros(len(estimates))
        only_given[self._given] = self._given_at_centre
        without_unknowns = design.without_latent().at(only_given)

        expansions = {}
        for name in design.predictors:
            between = {
                other: -rows.second_by(name, other) * design.weights for other in design.predictors
            }
            # A row's log-probability need not be concave, but A must be positive at any sd.
            between[name] = between[name].clip(0)
            if name == "mu":  # What the dispersion does to the mean's score is in exp(κ_s Δ).
                between["phi"] = np.zeros(design.table.size)

            jacobian = self._jacobian(name)
            weighted = jacobian.T @ sparse.diags_array(between[name])
            # This is J w at the centre, so `score` is that at the centre plus H w.
            of_unknowns = np.broadcast_to(at[name] - without_unknowns[name], design.table.size)
            score = jacobian.T @ (rows.first[name] * design.weights) + weighted @ of_unknowns
            by_coefficients = [
                predictor.matrix * between[other][:, None]
                for other, predictor in design.predictors.items()
            ]
            links = jacobian.T @ np.hstack(by_coefficients)[:, self._given]
            expansions[name] = _Expansion(weighted, weighted @ jacobian, score, links)
        return expansions

    def _coefficients_prior(self, estimates: np.ndarray) -> tuple[sparse.coo_array, np.ndarray]:
        """Return the lower triangle of the coefficients' part of P, and s_prior.

        Each of their priors is taken as normal, at the centre's nu.
        """
        posterior = self._posterior
        free = self._free
        nu = posterior.average_nu(posterior.design.layout.split(estimates).get("phi"))
        mean, sd = posterior.normal_prior("mu", nu)
        scaled = (posterior.blocks["mu"].mixing / sd[:, None])[np.ix_(free, free)]

        first = self._size - len(free)
        rows, columns = np.tril_indices(len(free))
        values = (scaled.T @ scaled)[rows, columns]
        cells = first + rows, first + columns
        precision = sparse.coo_array((values, cells), (self._size, self._size))
        return precision, np.r_[np.zeros(first), (mean / sd)[free] @ scaled]

    def _cells_of_priors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells of the effects' part of P, and which of `_prior_entries` each holds.

        The cells have the shape (2, n): two unknowns each, in either order, and each pair once.
        """
        groups = self._posterior.design.groups
        cells = []
        entries = []
        n_entries = 0
        for key in self.terms:
            graph = self._graphs[key]
            if key in groups:  # Every level has the same triangle.
                n_levels, width = groups[key].shape
                triangle = np.array(np.tril_indices(width))
                pairs = (triangle[:, None] + width * np.arange(n_levels)[:, None]).reshape(2, -1)
                which = np.tile(np.arange(triangle.shape[1]), n_levels)
            else:
                diagonal = np.tile(np.arange(graph.size), (2, 1))
                pairs = np.hstack([diagonal, graph.links])
                which = np.arange(pairs.shape[1])
            places = self._spans[key].start + np.argsort(self._orders[key])
            cells.append(places[pairs])
            entries.append(n_entries + which)
            n_entries += int(which.max()) + 1
        return np.hstack(cells), np.concatenate(entries)

    def _lay_out(
        self, of_mean: sparse.sparray, of_rest: sparse.sparray, of_coefficients: sparse.coo_array
    ) -> None:
        """Find the pattern of L, and put the parts of A in it."""
        of_mean = sparse.tril(of_mean, format="coo")
        of_rest = sparse.tril(of_rest, format="coo")
        prior_cells, prior_entries = self._cells_of_priors()
        cells = np.hstack([of_mean.coords, of_rest.coords, of_coefficients.coords, prior_cells])
        pattern = Pattern.of(self._size, *cells)
        # A column of L with c entries takes about c² / 2 products to eliminate.
        if (np.diff(pattern.starts) ** 2).sum() / 2 > _MOST_WORK:
            raise ValueError(
                f"The {self._size:,} effects are linked too densely to sample. Use fit(), or a "
                "smooth in place of the largest field."
            )

        def in_pattern(matrix: sparse.coo_array) -> np.ndarray:
            return np.bincount(pattern.places(*matrix.coords), matrix.data, len(pattern.rows))

        self._pattern = pattern
        self._information_of_mean = in_pattern(of_mean)
        self._constant_precision = in_pattern(of_rest) + in_pattern(of_coefficients)
        self._prior_to_pattern = sparse.csr_array(
            (np.ones(len(prior_entries)), (pattern.places(*prior_cells), prior_entries)),
            (len(pattern.rows), prior_entries.max() + 1),
        )

    # At each point

    def factor(self, added: list[str], given: Array, *others: Array) -> tuple[Array, Array]:
        """Return the entries of L, and L⁻¹ s.

        Parameters
        ----------
        added : list of str
            The predictors to which the user adds a term.
        given : Array
            The given coefficients.
        *others : Array
            Those added terms, and then the `Variables.effects_prior` of each of the ``terms``.
        """
        added_terms = dict(zip(added, others, strict=False))
        priors = zip(self.terms, others[len(added) :], strict=True)
        prior_entries = join([self._prior_entries(key, prior) for key, prior in priors])
        shifts = given - self._given_at_centre if self._given else np.empty(0)
        phi_change = self._average_phi_slopes() @ shifts

        precision = self._prior_to_pattern @ prior_entries + self._constant_precision
        precision = precision + self._information_of_mean * np.exp(self._power * phi_change)
        root: Traced = self._pattern.cholesky(precision)
        score = self._score(shifts, phi_change, added_terms)
        return root, self._pattern.solve(root, root.tape.held(score))

    def _prior_entries(self, key: str, prior: Array) -> Array:
        """Return the distinct entries of a term's part of P."""
        groups = self._posterior.design.groups
        if key in groups:
            factor = triangles.unpack(prior, groups[key].shape[1])
            return stack(triangles.entries_of(triangles.inverse_square(factor)))
        if key in self._rotations:
            return self._rotations[key].precisions(prior)
        return prior[:-1]  # The last is the log-determinant.

    def _average_phi_slopes(self) -> np.ndarray:
        """Return the derivative of the average phi by the given coefficients."""
        design = self._posterior.design
        slopes = np.zeros(len(design.layout.names))
        if "phi" in design.predictors:
            column_means = design.weights @ design.predictors["phi"].matrix / design.nobs
            slopes[design.layout.slices["phi"]] = column_means
        return slopes[self._given]

    def _score(self, shifts: Array, phi_change: Array, added: dict[str, Array]) -> Array:
        """Return s, over the nodes."""
        posterior = self._posterior
        total: Array = self._prior_score
        for name, expansion in self._expansions.items():
            score: Array = expansion.score
            if name in added:
                each_row = added[name] * np.ones(posterior.design.table.size)
                score = score - expansion.weighted_jacobian @ each_row
            if expansion.links.any():
                score = score - expansion.links @ shifts
            if name == "mu":
                # The canonical form's log(lam) is itself proportional to nu.
                power = self._power + 1 if posterior.family.is_canonical else self._power
                score = score * np.exp(power * phi_change)
            total = total + score

        for key, rotation in self._rotations.items():
            span = self._spans[key]
            parts = [total[: span.start], rotation.axes.T @ total[span], total[span.stop :]]
            total = join([part for part in parts if part.size])
        return total

    def conditioning(self, root: Array, white_mean: Array, *earlier: Array) -> Array:
        """Return what the next variable's `map` reads, given `factor` and the variables so far.

        That is its diagonal block of L, and ζ = (L⁻¹ s)_j - L_ej' w_e for its block j. The
        ``earlier`` variables e are made before it, and so come after it in w.
        """
        span = self._spans[self.keys[len(earlier)]]
        rows = self._pattern.rows
        columns = self._pattern.columns
        in_its_columns = (span.start <= columns) & (columns < span.stop)
        white_mean = white_mean[span]

        links = np.flatnonzero(in_its_columns & (rows >= span.stop))
        if len(links):
            nodes = [
                self._bases[key].nodes(value)[self._orders[key]]
                for key, value in zip(self.keys, earlier, strict=False)
            ]
            later_unknowns = join(nodes[::-1])
            products = root[links] * later_unknowns[rows[links] - span.stop]
            white_mean = white_mean - add_up(products, columns[links] - span.start, white_mean.size)
        return join([root[in_its_columns & (rows < span.stop)], white_mean])

    def map(self, key: str, bounds: Bounds) -> TriangularMap:
        """Return the map of one variable, which has its diagonal block of L."""
        span = self._spans[key]
        rows = self._pattern.rows
        columns = self._pattern.columns
        in_block = (span.start <= columns) & (rows < span.stop)
        starts = np.searchsorted(columns[in_block], np.arange(span.start, span.stop + 1))
        pattern = Pattern(starts, rows[in_block] - span.start)
        return TriangularMap(pattern, self._bases[key], self._orders[key], bounds)

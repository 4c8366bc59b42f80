"""Write a regression as the variables of a PyMC model."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cmp._messages import listing
from pymc_cmp._private.pymc import change_dist_size
from pymc_cmp.distributions.weighted import weighted
from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.arrays import Array, ArrayOrFloat, join
from pymc_cmp.regression.bayes.coordinates import Step, Variables, coordinates_at
from pymc_cmp.regression.bayes.mode import find_centre
from pymc_cmp.regression.bayes.model import added
from pymc_cmp.regression.bayes.model.data import register_rows
from pymc_cmp.regression.bayes.model.effects import effects_variable
from pymc_cmp.regression.bayes.model.parameters import coefficients_variable, correlations_variable
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.bayes.rows import linear_predictor, row_arrays


class Builder(Variables):
    """Adds a regression to a PyMC model, in coordinates that are centred on the posterior's mode.

    Parameters
    ----------
    posterior : BayesianModel
    model : pymc.Model, optional
        By default a new one.
    prefix : str
        Goes before the name of each variable and dimension.

    Attributes
    ----------
    users_variables : list of TensorVariable
        The random variables that the user's prior functions made.
    added : list of str
        The predictors that have a term of the user's.
    """

    def __init__(
        self, posterior: BayesianModel, model: pm.Model | None = None, prefix: str = ""
    ) -> None:
        super().__init__(posterior)
        self._coordinates = coordinates_at(posterior, find_centre(posterior))
        self._design = posterior.design
        self._prefix = prefix
        self._from_functions: dict[str, TensorVariable] = {}
        self.model = pm.Model(model=None) if model is None else model
        self.users_variables: list[TensorVariable] = []
        self.added: list[str] = []

    def build_priors(self) -> pm.Model:
        """Add the parameters and the effects, but no counts."""
        with self.model:
            self._coordinates.walk(self, added={})
        return self.model

    def build(self, add: added.AddArgument = None, rows_as_data: bool = True) -> pm.Model:
        """Add the whole regression.

        Without ``rows_as_data`` the rows are constants, and the predictors are not named.
        """
        design = self._design
        spec = self.posterior.spec
        terms = added.read(add, design, self.model)
        self.added = list(terms)
        self._check_names_are_free()
        obs = self._prefix + "obs"
        if obs not in self.model.coords:  # The user's own dimension serves, whatever its labels.
            self.model.add_coord(obs, names.row_labels(design))

        with self.model:
            self._coordinates.walk(self, added.frozen(terms, self.model))
            if rows_as_data:
                rows = register_rows(spec, self._prefix)
            else:
                rows = {key: pt.constant(x) for key, x in row_arrays(spec, design).items()}

            at = design.table.bounds | rows
            for name in design.predictors:
                eta = linear_predictor(design, name, rows, self.values, self.effects)
                at[name] = pt.as_tensor_variable(eta)
                if name in terms:
                    at[name] += self._register_added_term(name, terms[name], obs)
                if rows_as_data:
                    self._name_predictor(name, at[name], obs)
            self._add_counts(at, obs)
        return self.model

    # The steps of the coordinates

    def call_prior_functions(self, name: str) -> Array:
        block_coords = names.coords(self._design, name)
        block_dim = next(iter(block_coords), None)
        block_labels = [name] if block_dim is None else block_coords[block_dim]

        n_before = len(self.model.free_RVs)
        vectors = []
        for prior in self.posterior.blocks[name].functions:
            variable = f"prior_{names.storable([prior.key])[prior.key]}"
            labels = [block_labels[j] for j in prior.positions]
            # A function for the whole block shares the block's dimension.
            dim = block_dim if block_dim and labels == block_labels else f"{variable}_term"
            dim = self._add_dimension(dim, labels)
            vector = prior.create(self._prefix + variable, dim, self.model)
            if name == "sd":
                prior.require_positive(vector)
            vectors.append(vector)
        self.users_variables += self.model.free_RVs[n_before:]
        self._from_functions[name] = join(vectors)
        return self._from_functions[name]

    def add_parameters(self, name: str, step: Step | None) -> None:
        if name in self._from_functions:
            self.values[name] = self._joined_with_functions(name, step).flatten()
            return
        assert step is not None
        if name == "corr":
            sizes = self.posterior.covariances.sizes
            rv = correlations_variable(step.start, sizes, step.conditioning, self.posterior.etas)
        else:
            rv = self._block_variable(name, step)
        named = names.Named(names.variable(self._design, name), names.coords(self._design, name))
        self.values[name] = self._register(rv, named, step).flatten()

    def add_effects(self, key: str, step: Step) -> None:
        term = self._design.random[key]
        rv = effects_variable(term, step.start, self.effects_prior(key), step.conditioning)
        self.effects[key] = self._register(rv, names.effects(self._design)[key], step)

    def _joined_with_functions(self, name: str, step: Step | None) -> TensorVariable:
        """Return a block as a deterministic of what functions made, and of any other parameters."""
        block = self.posterior.blocks[name]
        variable = names.variable(self._design, name)
        coords = names.coords(self._design, name)
        vector = self._from_functions[name]
        if step is not None:
            [(dim, labels)] = coords.items()
            other_labels = [labels[j] for j in block.free]
            others = names.Named(f"other_{variable}", {f"other_{dim}": other_labels})
            vector = join([vector, self._register(self._block_variable(name, step), others, step)])
        in_order = vector[np.argsort(block.function_positions + block.free)]
        dims = self._add_dimensions(coords)
        value = in_order if dims else in_order[0]
        return pm.Deterministic(self._prefix + variable, value, dims=dims)

    def _block_variable(self, name: str, step: Step) -> TensorVariable:
        """Return the random variable of those parameters in a block that no function makes."""
        block = self.posterior.blocks[name]
        parts = [prior.fresh() for prior in block.given]
        positions = [prior.positions for prior in block.given]
        if block.default:
            parts.append(self._default_distribution(name))
            positions.append(block.default)
        mixing = block.mixing[np.ix_(np.concatenate(positions), block.free)]
        sizes = [len(of_part) for of_part in positions]
        return coefficients_variable(step.start, mixing, step.conditioning, sizes, parts)

    def _default_distribution(self, name: str) -> TensorVariable:
        """Return the default distribution of a block's mixed parameters."""
        block = self.posterior.blocks[name]
        size = len(block.default)
        mean, sd = self.posterior.default_prior(name, self._average_nu())
        if name == "sd":
            return pm.HalfNormal.dist(sd[block.default], shape=size)
        mean = mean[block.default]
        if block.functions:  # Their part of the mixture is known by now, so it moves to the mean.
            mixing = block.mixing[np.ix_(block.default, block.function_positions)]
            mean = mean - self._from_functions[name] @ mixing.T
        return pm.Normal.dist(mean, sd[block.default], shape=size)

    def _average_nu(self) -> ArrayOrFloat:
        if self.posterior.family.is_canonical and "phi" in self.values:
            return taped(self.posterior.average_nu, self.values["phi"])
        return self.posterior.average_nu()

    # The predictors and the counts

    def _register_added_term(self, name: str, term: TensorVariable, obs: str) -> TensorVariable:
        """Have the posterior store the user's term in a predictor, with a value for each row."""
        each_row = term if term.ndim else pt.full(self.model.dim_lengths[obs], term)
        return pm.Deterministic(self._prefix + names.added(self._design, name), each_row, dims=obs)

    def _name_predictor(self, name: str, eta: TensorVariable, obs: str) -> None:
        """Let the user reach a predictor by name, without the posterior's storing it."""
        each_row = pt.broadcast_to(eta, (self.model.dim_lengths[obs],)).copy()
        each_row.name = self.model.name_for(self._prefix + names.predictor(self._design, name))
        self.model.add_named_variable(each_row, (obs,))

    def _add_counts(self, at: dict[str, Array], obs: str) -> None:
        """Add the observed variable, given the predictors, the bounds and the rows."""
        distribution, arguments = self.posterior.family.variable(at)
        name = self._prefix + names.response_variable(self._design)
        if "weights" not in at:
            distribution(name, **arguments, observed=at["counts"], dims=obs)
            return
        each_row = change_dist_size(distribution.dist(**arguments), (self.model.dim_lengths[obs],))
        rv = weighted(each_row, at["weights"])
        self.model.register_rv(rv, name, observed=at["counts"], dims=(obs,))

    # Names

    def _register(self, rv: TensorVariable, named: names.Named, step: Step) -> TensorVariable:
        dims = self._add_dimensions(named.coords)
        name = self._prefix + named.name
        return self.model.register_rv(rv, name, dims=dims, default_transform=step.map)

    def _add_dimension(self, dim: str, labels: Sequence[str | float]) -> str:
        self.model.add_coord(self._prefix + dim, labels)
        return self._prefix + dim

    def _add_dimensions(self, coords: names.Coords) -> tuple[str, ...] | None:
        return tuple(self._add_dimension(dim, labels) for dim, labels in coords.items()) or None

    def _check_names_are_free(self) -> None:
        """Raise if the model has one of our variables, or our dimensions with other labels."""
        design = self._design
        model = self.model
        prefix = self._prefix
        variables = [
            names.Named(names.variable(design, name), names.coords(design, name))
            for name in self.posterior.spans
        ]
        variables += [*names.effects(design).values()]
        variables.append(names.Named(names.response_variable(design), {}))

        taken = [name for name, _ in variables if model.name_for(prefix + name) in model.named_vars]
        for _, coords in variables:
            for dim, labels in coords.items():
                if prefix + dim in model.coords and model.coords[prefix + dim] != tuple(labels):
                    taken.append(dim)
        n_rows = model.dim_lengths.get(f"{prefix}obs")
        if n_rows is not None and n_rows.eval(mode="FAST_COMPILE") != design.table.size:
            taken.append("obs")
        if taken:
            raise ValueError(
                f"The model already has {listing(prefix + name for name in taken)}. Give this "
                "regression a prefix of its own, as in to_pymc(model, name='second')."
            )

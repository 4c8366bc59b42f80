"""Find the parameters that each key of ``priors=`` names.

A key may name a whole variable (``"beta"``, ``"sd"``), a term (``"g"``, ``"sd[g]"``), or one
parameter (``"g[T.b]"``, ``"sd[x|g]"``). Where several name a parameter, the narrowest wins.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_cmp._messages import listing, suggestion
from pymc_cmp._private.pymc import change_dist_size
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.arrays import evaluate
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.bayes.priors.given import (
    EXAMPLE,
    FunctionPrior,
    is_word,
    read_lkj_shape,
    read_prior,
)
from pymc_cmp.regression.formula import canonical

PriorsArgument: TypeAlias = Mapping[str, Any] | str | None
"""The argument ``priors`` of a regression."""


class Assigned(NamedTuple):
    """A prior with the positions of its parameters. That of correlations is their LKJ shape."""

    positions: list[int]
    prior: TensorVariable | FunctionPrior | float


def assign(priors: PriorsArgument, covariances: Covariances) -> list[Assigned]:
    """Pair each given prior with its positions in a vector of all the parameters."""
    if priors is None:
        return []
    keys = _Keys(covariances)
    if is_word(priors, "flat"):
        return [
            Assigned(positions, 1.0 if name == "corr" else pm.Flat.dist(shape=len(positions)))
            for name, positions in keys.variables.items()
        ]
    if not isinstance(priors, Mapping):
        error = ValueError if isinstance(priors, str) else TypeError
        raise error(f"priors must be None, 'flat' or a dict, {EXAMPLE}, not {priors!r}.")

    chosen: dict[str, TensorVariable | FunctionPrior | float | None] = {}
    for written, prior in priors.items():
        key = keys.find(written)
        if is_word(prior, "default"):
            chosen[key] = None  # It still takes its positions, so that no wider key can.
        elif keys.positions[key][0] >= covariances.spans["corr"].start:
            chosen[key] = read_lkj_shape(prior, written)
        else:
            chosen[key] = read_prior(prior, written)

    assigned = []
    taken: set[int] = set()
    for key in sorted(chosen, key=keys.breadth):
        positions = [j for j in keys.positions[key] if j not in taken]
        taken.update(positions)
        prior = chosen[key]
        if prior is None or not positions:
            continue
        if not isinstance(prior, float | FunctionPrior):
            prior = _with_an_element_each(prior, key, [keys.labels[j] for j in positions])
        assigned.append(Assigned(positions, prior))
    return assigned


def within(assigned: list[Assigned], span: slice) -> list[Assigned]:
    """Return the priors of one block, with their positions counted from its start."""
    return [
        Assigned([j - span.start for j in positions], prior)
        for positions, prior in assigned
        if span.start <= positions[0] < span.stop
    ]


class _Keys:
    """All the keys that a model's priors may have.

    Attributes
    ----------
    positions : dict
        The parameters that each key names.
    variables : dict
        The same, for the keys that name a whole variable.
    labels : list of str
        The name of each parameter.
    """

    def __init__(self, covariances: Covariances) -> None:
        design = covariances.design
        layout = design.layout
        self.variables: dict[str, list[int]] = {}
        self.labels = list(layout.names)

        of_terms = {}
        for name, span in layout.slices.items():
            if span.stop > span.start:
                self.variables[names.variable(design, name)] = list(range(span.start, span.stop))
            for term, columns in design.predictors[name].terms.items():
                key = term if name == "mu" else f"{design.labels[name]}[{term}]"
                of_terms[key] = [span.start + j for j in columns]

        of_latent_terms: dict[str, list[int]] = {}
        for name, (_, labels) in names.covariance_labels(covariances).items():
            for label, (key, _) in zip(labels, covariances.members[name], strict=True):
                position = len(self.labels)
                self.labels.append(f"{name}[{label}]")
                self.variables.setdefault(name, []).append(position)
                of_latent_terms.setdefault(f"{name}[{key}]", []).append(position)
                if name == "sd":
                    of_latent_terms[f"sd[{label}]"] = [position]

        of_coefficients = {label: [j] for j, label in enumerate(layout.names)}
        self.positions = self.variables | of_latent_terms | of_terms | of_coefficients
        # The keys, such as "sd[g]", that name one kind of hyperparameter of a whole term.
        self._groupings = of_latent_terms.keys() - self.labels
        self._spellings = {canonical(key): key for key in self.positions}

    def find(self, written: str) -> str:
        """Return the key that the user meant, however they spaced or quoted it."""
        key = written if written in self.positions else self._spellings.get(canonical(written))
        if not key:
            hint = suggestion(str(written), self.positions)
            raise ValueError(f"priors names {written!r}, which is no term. {hint}")
        return key

    def breadth(self, key: str) -> tuple[bool, int, bool]:
        """Rank a key, the narrowest first. Even a grouping with one sd is wider than that sd."""
        return key in self.variables, len(self.positions[key]), key in self._groupings


def _with_an_element_each(dist: TensorVariable, key: str, labels: list[str]) -> TensorVariable:
    """Return a distribution with an element for each of some parameters, or raise."""
    if dist.ndim == 0:
        return change_dist_size(dist, (len(labels),))
    shape = tuple(evaluate(dist.shape).tolist())
    if shape != (len(labels),):
        raise ValueError(
            f"The prior for {key!r} has shape {shape}. Give a scalar distribution, or one "
            f"with an element for each of {listing(labels)}."
        )
    return dist

"""The priors written out as distributions, of the parameters as the user's formulas name them."""

import inspect
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.arrays import evaluate
from pymc_cmp.regression.bayes.priors.bayesian_model import BayesianModel
from pymc_cmp.regression.bayes.priors.block import LIMITS, Block
from pymc_cmp.regression.bayes.priors.given import is_random_variable

# A mean that follows other parameters is written with at most this many terms.
_MOST_TERMS = 4
# A term that is this small beside the prior's sd is rounding error.
_ROUNDING = 1e-9


class _Row(NamedTuple):
    """A row of the table."""

    prior: str
    source: str


class _Call(NamedTuple):
    """A distribution's name, the names of its parameters if they are known, and their values."""

    title: str
    keywords: list[str]
    parameters: list[TensorVariable]


def prior_table(posterior: BayesianModel) -> pd.DataFrame:
    """Return the result of ``CMPRegression.prior_summary``."""
    layout = posterior.design.layout
    rows: dict[str, _Row] = {}
    for name, span in layout.slices.items():
        by_position = _given_rows(posterior.blocks[name]) | _default_coefficients(posterior, name)
        for j, label in enumerate(layout.names[span]):
            rows[label] = by_position[j]

    hyperparameters = {"sd": _default_sds(posterior) | _given_rows(posterior.blocks["sd"])}
    for name in LIMITS:
        if name in posterior.blocks:
            hyperparameters[name] = _given_rows(posterior.blocks[name])
    hyperparameters["corr"] = _correlation_rows(posterior)

    dimensions = names.covariance_labels(posterior.covariances)
    for name, by_position in hyperparameters.items():
        for j, label in enumerate(dimensions[name].labels):
            rows[f"{name}[{label}]"] = by_position[j]
    return pd.DataFrame(list(rows.values()), list(rows), ["prior", "source"])


def _default_coefficients(posterior: BayesianModel, name: str) -> dict[int, _Row]:
    """Return each default normal, averaged over the other defaults and given all the rest."""
    block = posterior.blocks[name]
    layout = posterior.design.layout
    labels = layout.names[layout.slices[name]]
    others = [j for j in range(len(block.mean)) if j not in block.default]
    unmixing = np.linalg.inv(block.mixing[np.ix_(block.default, block.default)])

    # The mean is linear in nu and in the other coefficients, and the sd in nu.
    mean_at_0, sd_at_0 = posterior.default_prior(name, 0.0)
    mean_at_1, sd_at_1 = posterior.default_prior(name, 1.0)
    mixed_slopes = np.column_stack([mean_at_0, mean_at_1 - mean_at_0, -block.mixing[:, others]])
    all_slopes = unmixing @ mixed_slopes[block.default]
    factors = ["", " * nu", *(f" * {labels[j]}" for j in others)]
    # A typical size of each factor, by which to judge whether its term is only rounding.
    factor_sizes = np.r_[1, 1, block.sd[others]]
    sigmas = np.linalg.norm(unmixing * sd_at_1[block.default], axis=1)
    sigma_factor = " * nu" if np.any(sd_at_0 != sd_at_1) else ""

    rows = {}
    for j, slopes, sigma in zip(block.default, all_slopes, sigmas, strict=True):
        kept = np.flatnonzero(np.abs(slopes) * factor_sizes > _ROUNDING * sigma)
        terms = [f"{slopes[k]:.3g}{factors[k]}" for k in kept[:_MOST_TERMS]]
        if len(kept) > _MOST_TERMS:
            terms.append("...")
        mean = " + ".join(terms).replace("+ -", "- ") or "0"
        rows[j] = _Row(f"Normal(mu={mean}, sigma={sigma:.3g}{sigma_factor})", "default")
    return rows


def _default_sds(posterior: BayesianModel) -> dict[int, _Row]:
    block = posterior.blocks["sd"]
    _, sd_at_another_nu = posterior.default_prior("sd", 2.0)
    rows = {}
    for j in block.default:
        factor = "" if sd_at_another_nu[j] == block.sd[j] else " * nu"
        rows[j] = _Row(f"HalfNormal(sigma={block.sd[j]:.3g}{factor})", "default")
    return rows


def _correlation_rows(posterior: BayesianModel) -> dict[int, _Row]:
    return {
        j: _Row(f"LKJ(eta={eta:g})", "given" if j in posterior.given_etas else "default")
        for j, eta in enumerate(posterior.etas)
    }


def _given_rows(block: Block) -> dict[int, _Row]:
    """Return the row of each position that has a distribution or a function."""
    rows = {}
    for prior in block.given:
        for element, j in enumerate(prior.positions):
            rows[j] = _Row(_written(prior.dist, element), prior.source)
    for function in block.functions:
        for j in function.positions:
            rows[j] = _Row(str(function), "given")
    return rows


def _written(value: TensorVariable, element: int | None) -> str:
    """Write a distribution or a parameter: one element of it, or with None all."""
    if not is_random_variable(value):
        numbers = evaluate(value).squeeze()
        if element is not None and numbers.ndim == 1:
            numbers = numbers[element]
        text = np.array2string(numbers, separator=", ", formatter={"all": "{:g}".format})
        return " ".join(text.split())

    call = _as_call(value)
    # A mixture's weights run over its components, not over the coefficients.
    if value.owner.op.ndim_supp or call.title == "Mixture":
        element = None
    texts = [_written(parameter, element) for parameter in call.parameters]
    if len(call.keywords) == len(texts):
        texts = [f"{keyword}={text}" for keyword, text in zip(call.keywords, texts, strict=True)]
    return f"{call.title}({', '.join(texts)})"


def _as_call(dist: TensorVariable) -> _Call:
    """Return the call that would make a distribution.

    The keywords matter: PyMC keeps an exponential's scale, whether it was given that or the rate.
    """
    op = dist.owner.op
    if isinstance(op, pm.Truncated.rv_type):
        *base_inputs, lower, upper = dist.owner.inputs
        base = op.base_rv_op.make_node(*base_inputs).default_output()
        return _Call("Truncated", ["dist", "lower", "upper"], [base, lower, upper])

    inputs = op.dist_params(dist.owner)
    parameters = [tensor for tensor in inputs if isinstance(tensor, TensorVariable)]
    for title, distribution in vars(pm.distributions).items():
        if getattr(distribution, "rv_type", None) is type(op):
            logp = getattr(distribution, "logp", lambda value: None)
            _value, *keywords = inspect.signature(logp).parameters
            return _Call(title, keywords, parameters)
    return _Call(type(op).__name__.removesuffix("RV"), [], parameters)

"""The priors written out as distributions, of the parameters as the user's formulas name them."""

import inspect
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm
from pymc.logprob.abstract import MeasurableOp
from pytensor.tensor import TensorVariable

from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel
from pymc_cmp.regression.bayes.coefficients import evaluate
from pymc_cmp.regression.bayes.priors import Block

# A mean that follows other parameters is written with at most this many terms.
_MOST_TERMS = 4
# A term that is this small beside the prior's sd is rounding error.
_ROUNDING = 1e-9

Row = tuple[str, str]


def prior_table(model: BayesianModel) -> pd.DataFrame:
    """Return the result of ``CMPRegression.prior_summary``."""
    layout, rows = model.design.layout, dict[str, Row]()
    for name, span in layout.slices.items():
        own = dict(_given(model.blocks[name])) | dict(_default_coefficients(model, name))
        rows |= {label: own[j] for j, label in enumerate(layout.names[span])}

    labels, sds = names.covariance_labels(model.covariances), model.blocks["sd"]
    given, is_tied = dict(_given(sds)), model.default_prior("sd", 2.0)[1] != sds.sd
    for j, label in enumerate(labels["sd"][1]):
        default = f"HalfNormal(sigma={sds.sd[j]:.3g}{' * nu' * int(is_tied[j])})", "default"
        rows[f"sd[{label}]"] = given.get(j, default)
    for name in (name for name in model.blocks if name in labels and name != "sd"):
        rows |= {
            f"{name}[{labels[name][1][j]}]": row for j, row in sorted(_given(model.blocks[name]))
        }
    for j, label in enumerate(labels["corr"][1]):
        source = "given" if j in model.given_etas else "default"
        rows[f"corr[{label}]"] = f"LKJ(eta={model.etas[j]:g})", source
    return pd.DataFrame(list(rows.values()), list(rows), ["prior", "source"])


def _default_coefficients(model: BayesianModel, name: str) -> Iterator[tuple[int, Row]]:
    """Yield each one's normal, averaged over the other defaults and given all the rest."""
    block, labels = model.blocks[name], model.design.layout.names[model.design.layout.slices[name]]
    own, others = block.default, [j for j in range(len(block.mean)) if j not in block.default]
    unmixing = np.linalg.inv(block.mixing[np.ix_(own, own)])
    # The mean and the sd are linear in nu.
    (fixed, fixed_sd), (mean, sd) = (model.default_prior(name, nu) for nu in (0.0, 1.0))
    parts = np.column_stack([fixed, mean - fixed, -block.mixing[:, others]])[own]
    factors, scale = ["", " * nu", *(f" * {labels[j]}" for j in others)], ""
    if (fixed_sd != sd).any():
        scale = " * nu"
    sigmas = np.linalg.norm(unmixing * sd[own], axis=1)
    units = np.r_[1, 1, block.sd[others]]
    for j, row, sigma in zip(own, unmixing @ parts, sigmas, strict=True):
        kept = np.flatnonzero(np.abs(row) * units > _ROUNDING * sigma)
        terms = [f"{row[k]:.3g}{factors[k]}" for k in kept[:_MOST_TERMS]]
        centre = " + ".join(terms + ["..."] * (len(kept) > _MOST_TERMS)).replace("+ -", "- ")
        yield j, (f"Normal(mu={centre or 0}, sigma={sigma:.3g}{scale})", "default")


def _given(block: Block) -> Iterator[tuple[int, Row]]:
    for prior in block.given:
        for k, j in enumerate(prior.positions):
            yield j, (_written(prior.dist, k), prior.source)
    for made in block.made:
        yield from ((j, (str(made), "given")) for j in made.positions)


def _written(value: TensorVariable, element: int | None) -> str:
    """Write a distribution or a parameter: one element of it, or with None all."""
    op = value.owner and value.owner.op
    if not isinstance(op, MeasurableOp):
        numbers = evaluate(value).squeeze()
        if element is not None and numbers.ndim == 1:
            numbers = numbers[element]
        text = np.array2string(numbers, separator=", ", formatter={"all": "{:g}".format})
        return " ".join(text.split())
    title, keywords, parameters = _call(value)
    # A mixture's weights run over its components, not over the coefficients.
    element = None if value.owner.op.ndim_supp or title == "Mixture" else element
    texts = [_written(x, element) for x in parameters]
    if len(keywords) == len(texts):
        texts = [f"{keyword}={text}" for keyword, text in zip(keywords, texts, strict=True)]
    return f"{title}({', '.join(texts)})"


def _call(dist: TensorVariable) -> tuple[str, list[str], list[TensorVariable]]:
    """Return a distribution's name, and its parameters with their names where those are known.

    The names matter: PyMC keeps an exponential's scale, whether it was given that or the rate.
    """
    op, inputs = dist.owner.op, dist.owner.inputs
    if isinstance(op, pm.Truncated.rv_type):
        base = op.base_rv_op.make_node(*inputs[:-2]).default_output()
        return "Truncated", ["dist", "lower", "upper"], [base, *inputs[-2:]]
    parameters = [x for x in op.dist_params(dist.owner) if isinstance(x, TensorVariable)]
    for title, kind in vars(pm.distributions).items():
        if getattr(kind, "rv_type", None) is type(op):
            logp = getattr(kind, "logp", lambda value: None)
            return title, list(inspect.signature(logp).parameters)[1:], parameters
    return type(op).__name__.removesuffix("RV"), [], parameters

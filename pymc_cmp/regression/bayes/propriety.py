"""Recognise flat priors that leave a posterior improper although it has a mode."""

import numpy as np
import pymc as pm

from pymc_cmp._messages import listing
from pymc_cmp.problems import ImproperPosteriorWarning
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.pymc_model import BayesianModel
from pymc_cmp.regression.fitting.diagnostics import one_way


def impropriety(model: BayesianModel, mode: np.ndarray) -> ImproperPosteriorWarning | None:
    """Warn if flat coefficients can take rows to a limit, where the likelihood stays above zero."""
    design = model.design
    for name, value, _ in model.family.limits:
        block, predictor = model.blocks[name], design.predictors[name]
        least = {
            j: -1 if isinstance(prior.dist.owner.op, pm.Flat) else 0
            for prior in block.given
            for j in prior.positions
            if isinstance(prior.dist.owner.op, (pm.Flat, pm.HalfFlat))
        }
        # A prior tied to nu sends the mean's variance to infinity with it, and the likelihood to 0.
        if not least or (name == "phi" and model.has_tied_prior):
            continue
        moves = -np.sign(value) * predictor.matrix @ np.linalg.inv(block.mixing)[:, list(least)]
        # A row that is impossible at the limit, as a hurdle's zero is, has to stay.
        at = design.at(mode) | {name: np.array([value])}
        is_impossible = model.family.log_pmf(design.response, at).value == -np.inf
        moves = np.vstack([moves, -moves[is_impossible & model.family.exists(at)]])
        direction = one_way(moves / np.abs(moves).max(axis=0), list(least.values()))
        if direction is not None:
            labels = design.layout.names[design.layout.slices[name]]
            free = [labels[j] for j, step in zip(least, direction, strict=True) if step]
            variable = names.variable(design, name)
            return ImproperPosteriorWarning(
                f"A flat prior on {listing(free)} leaves the posterior improper: the likelihood "
                f"levels off as {variable} goes to {value}, and a chain that gets there never "
                f"returns. Leave {variable} its default prior, as in priors={{'beta': 'flat'}}."
            )
    return None

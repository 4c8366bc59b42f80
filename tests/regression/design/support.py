"""Designs without a fit."""

import numpy as np
import pandas as pd

from pymc_cmp.regression.design import Designer


def read(formula, data, dispersion="~ 1", **scope):
    """Build a designer, as if called by a user whose variables are ``scope``."""
    arguments = (
        {"mu": formula, "phi": dispersion},
        data,
        {"missing": "drop", "collinear": "raise"},
        {},
    )
    names = {"Designer": Designer, "arguments": arguments, "np": np, "pd": pd}
    return eval("Designer.read(*arguments)", names | scope)


def fitted(designer, name="mu"):
    return designer.training.predictors[name]


def on(designer, new, name="mu"):
    return designer.new(designer.read_new(new, "fitted"), "fitted").predictors[name]

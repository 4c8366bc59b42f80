"""The manual's hand-written models have the likelihoods that it says. `test_docs` samples them."""

import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from statsmodels.distributions.copula.api import FrankCopula

from pymc_cmp import CMPmean, datasets
from tests.test_docs import BLOCK

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_compiler")]


@pytest.fixture
def recipes():
    """Run each recipe as far as its call to pm.sample, and return their names."""
    page = (Path(__file__).parents[2] / "docs/distributions.md").read_text(encoding="utf-8")
    section = page.partition("## Recipes")[2].partition("\n## ")[0]
    names = {"pm": pm, "CMPmean": CMPmean, "fleas": datasets.load("nitrofen")}
    for block in BLOCK.findall(section):
        exec(re.split(r"\w+ = pm\.sample", block)[0], names)
    return names


def log_likelihood(model, **values):
    fixed = pm.do(model, {name: np.array(value, float) for name, value in values.items()})
    return fixed.compile_logp()({})


def test_the_ingarch(recipes):
    y = recipes["y"]
    means = [3.0]
    for count in y[:-1]:
        means.append(0.2 * 3 + 0.3 * count + 0.5 * means[-1])
    actual = log_likelihood(recipes["ingarch"], level=3, shares=[0.2, 0.3, 0.5], phi=0)
    assert actual == pytest.approx(stats.poisson.logpmf(y, means).sum())


def test_the_hidden_markov_model(recipes):
    moves = np.array([[0.9, 0.1], [0.3, 0.7]])
    emissions = stats.poisson.pmf(recipes["y"][:, None], [2, 5])
    joint = emissions[0] / 2
    for emission in emissions[1:]:
        joint = joint @ moves * emission
    actual = log_likelihood(recipes["hidden_markov"], low=2, rise=3, moves=moves, phi=0)
    assert actual == pytest.approx(np.log(joint.sum()))


def test_the_copula(recipes):
    def cdf(*shift):
        return FrankCopula(2.0).cdf(stats.poisson.cdf(recipes["pairs"] - shift, [10, 14]))

    expected = np.log(cdf(0, 0) - cdf(1, 0) - cdf(0, 1) + cdf(1, 1)).sum()
    actual = log_likelihood(recipes["copula"], mu=[10, 14], phi=[0, 0], theta=2)
    assert actual == pytest.approx(expected)

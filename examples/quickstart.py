"""A Bayesian COM-Poisson regression from start to finish, on data that come with the package.

Water fleas were kept in the herbicide nitrofen (Bailer and Oris 1994). These are the second broods
of the thirty at the lower doses. Run ``python examples/quickstart.py [picture.png]``.
"""

import sys
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

from pymc_cmp import CMPmu, datasets


def build_model(dose: np.ndarray, counts: np.ndarray) -> pm.Model:
    """Let the log of the mean be linear in the standardised dose."""
    x = (dose - dose.mean()) / dose.std()
    with pm.Model(coords={"term": ["intercept", "dose"]}) as model:
        beta = pm.Normal("beta", mu=[2.5, 0], sigma=0.5, dims="term")
        phi = pm.Normal("phi", mu=0, sigma=1)  # 0 is the Poisson; above 0 is less variable
        CMPmu("young", mu=pm.math.exp(beta[0] + beta[1] * x), phi=phi, observed=counts)
    return model


def plot_check(counts: np.ndarray, replicates: np.ndarray, path: str) -> None:
    """Draw how often each count was seen, beside the model's replicates and a Poisson."""
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    y = np.arange(3, 22)
    tallies = (replicates[..., None] == y).sum(axis=1)
    ax.bar(y, (counts[:, None] == y).sum(axis=0), color="0.8", label="observed")
    ax.plot(y, len(counts) * stats.poisson.pmf(y, counts.mean()), "C3s--", label="Poisson")
    ax.plot(y, tallies.mean(axis=0), "C0o-", label="COM-Poisson, with\n90% of replicates")
    ax.vlines(y, *np.quantile(tallies, [0.05, 0.95], axis=0), "C0")
    ax.set(xlabel="young in the second brood", ylabel="fleas", title="Posterior predictive check")
    ax.locator_params(integer=True)
    ax.legend(fontsize="small", frameon=False)
    figure.savefig(path, dpi=150)


def main(path: str = "quickstart.png") -> None:
    """Find the mode, sample the posterior and check the fit."""
    data = datasets.load("nitrofen").query("conc <= 160")
    dose, counts = data["conc"].to_numpy(), data["brood2"].to_numpy()
    with build_model(dose, counts):
        # PyMC 6 announces changes to find_MAP's defaults, with options that PyMC 5 does not have.
        warnings.filterwarnings("ignore", "`find_MAP` will", FutureWarning)
        mode = pm.find_MAP(progressbar=False)
        print(f"MAP: beta = {mode['beta'].round(3)}, phi = {mode['phi']:.3f}")
        idata = pm.sample(chains=4, random_seed=1)
        predictive = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)

    print(az.summary(idata))
    share = float((idata.posterior["phi"] > 0).mean())
    print(f"The probability that the broods vary less than a Poisson allows is {share:.3f}.")
    replicates = predictive.posterior_predictive["young"].to_numpy().reshape(-1, len(counts))
    plot_check(counts, replicates, path)
    print(f"Saved the posterior predictive check as {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])

"""A Bayesian COM-Poisson regression from start to finish, on data that come with the package.

Water fleas were kept in five concentrations of the herbicide nitrofen, and their offspring
counted (Bailer and Oris 1994). Run ``python examples/quickstart.py [picture.png]``.
"""

import sys
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_cmp import CMPmu, datasets


def build_model(dose: np.ndarray, counts: np.ndarray) -> pm.Model:
    """Let the log of the mean be quadratic in the standardised dose."""
    x = (dose - dose.mean()) / dose.std()
    with pm.Model(coords={"term": ["intercept", "dose", "dose^2"]}) as model:
        beta = pm.Normal("beta", mu=[3, 0, 0], sigma=0.5, dims="term")
        phi = pm.Normal("phi", mu=0, sigma=1)  # 0 is the Poisson; above 0 is less variable
        mu = pm.math.exp(beta[0] + beta[1] * x + beta[2] * x**2)
        CMPmu("offspring", mu=mu, phi=phi, observed=counts)
    return model


def plot_check(dose: np.ndarray, counts: np.ndarray, replicates: np.ndarray, path: str) -> None:
    """Draw the counts over the ranges of data replicated from the model."""
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    levels = np.unique(dose)
    for share, colour in [(0.9, "#c6dbef"), (0.5, "#6baed6")]:
        tails = [(1 - share) / 2, (1 + share) / 2]
        low, high = np.transpose([np.quantile(replicates[:, dose == d], tails) for d in levels])
        ax.bar(levels, high - low, 36, low, color=colour, label=f"{share:.0%} of replicates")
    nudge = np.resize(np.linspace(-14, 14, 10), len(dose))  # ten animals to a dose
    ax.plot(dose + nudge, counts, "k.", label="observed")
    ax.set(xlabel="nitrofen (µg/l)", ylabel="offspring", xticks=levels, ylim=(-1, 50))
    ax.set_title("Posterior predictive check")
    ax.legend()
    figure.savefig(path, dpi=120)


def main(path: str = "quickstart.png") -> None:
    """Find the mode, sample the posterior and check the fit."""
    data = datasets.load("nitrofen")
    dose, counts = data["conc"].to_numpy(), data["total"].to_numpy()
    with build_model(dose, counts):
        print("Finding the mode. The first run compiles, which takes up to a minute.")
        # PyMC 6 announces changes to find_MAP's defaults, with options that PyMC 5 does not have.
        warnings.filterwarnings("ignore", "`find_MAP` will", FutureWarning)
        mode = pm.find_MAP(progressbar=False)
        print(f"MAP: beta = {mode['beta'].round(3)}, phi = {mode['phi']:.3f}")
        idata = pm.sample(chains=4, random_seed=1)
        predictive = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)

    print(az.summary(idata))
    print("phi = 0 is the Poisson; below 0 the counts vary more, and above 0 less.")
    replicates = predictive.posterior_predictive["offspring"].to_numpy().reshape(-1, len(counts))
    plot_check(dose, counts, replicates, path)
    print(f"Saved the posterior predictive check as {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])

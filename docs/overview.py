"""Draw overview.png, the picture in the README: python docs/overview.py."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pymc_cmp import CMPRegression, datasets, plots, stats

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
y = np.arange(26)
for phi, name in [(1.5, "underdispersed"), (0, "Poisson"), (-1.2, "overdispersed")]:
    left.plot(y, stats.cmpmean.pmf(y, 10, phi), "o-", ms=4, lw=1, label=f"phi = {phi}: {name}")
left.set(title="One mean, three dispersions", xlabel="count", ylabel="probability")
left.legend(frameon=False, fontsize=9, handlelength=1)

fit = CMPRegression("total ~ conc + I(conc^2) + I(conc^3)", datasets.load("nitrofen")).fit()
plots.fitted(fit, x="conc", ax=right)
right.set(title="Water fleas in a herbicide", xlabel="nitrofen (µg/l)", ylabel="offspring")
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)

"""Draw overview.png, the picture on the manual's first page: python docs/overview.py."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pymc_cmp import CMPRegression, datasets

STYLES = {"Poisson": ("Poisson", "C3"), "CMPmu": ("COM-Poisson", "C0")}
fleas = datasets.load("nitrofen").query("conc <= 160")
broods = fleas.melt([], ["brood1", "brood2", "brood3"], "brood", "young")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")

y, places = np.arange(3, 22), np.arange(3)
left.bar(y, [(fleas["brood2"] == k).sum() for k in y], color="0.8", label="observed")
for shift, (family, (name, colour)) in zip([-0.36, 0.36], STYLES.items(), strict=True):
    fit = CMPRegression("brood2 ~ 1", fleas, family=family).fit()
    expected = fit.predict(which="prob", y_values=y).sum()
    left.plot(y, expected, "o-", color=colour, markersize=4, label=name)
    fit = CMPRegression("young ~ brood", broods, family=family).fit()
    limits = fit.get_distribution(broods.drop_duplicates("brood")).interval(0.95)
    right.vlines(places + shift, *limits, colour, linewidth=4, label=f"{name}: 95% of counts")

ties = broods.groupby(["brood", "young"])["young"]
across = broods["brood"].factorize()[0] + 0.037 * (
    ties.cumcount() - (ties.transform("size") - 1) / 2
)
right.plot(across, broods["young"], "o", color="0.35", markersize=3)
right.set_xticks(places, ["first", "second", "third"])
left.set(title="Second broods of 30 water fleas", xlabel="young", ylabel="fleas")
right.set(title="All three broods", xlabel="brood", ylabel="young", ylim=(0, 26))
left.locator_params(integer=True)
for ax in (left, right):
    ax.legend(frameon=False, loc="upper left", fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=150)

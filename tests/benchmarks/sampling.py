"""Effective draws per second: ``sample()`` against plain PyMC with a fixed-grid normaliser.

python -m tests.benchmarks.sampling
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from pymc_cmp import CMPRegression, datasets

CASES = {
    "cotton": ("bolls ~ stage:(defol + I(defol**2))", 100),
    "soybean": ("seeds ~ block + C(water)*K + I(K**2)", 700),
}
# One chain of each stack's default sampler. Its clock covers warm-up, and not compilation.
OPTIONS = {
    "draws": 500,
    "tune": 500,
    "chains": 1,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}


def plain_model(reg, terms):
    """The same posterior as one would write it without the package, started at its mode."""
    posterior = reg._with_priors()
    design = posterior.design
    beta = posterior.blocks["mu"]
    phi = posterior.blocks["phi"]
    grid = np.arange(terms)
    unmixing = np.linalg.inv(beta.mixing)
    root = unmixing * beta.sd
    y = design.response
    with pm.Model() as model:
        beta = pm.MvNormal("beta", unmixing @ beta.mean, root @ root.T)
        nu = pt.exp(pm.Normal("phi", phi.mean[0], phi.sd[0]))
        log_lam = nu * pt.log(pt.exp(design.predictors["mu"].matrix @ beta) + (nu - 1) / (2 * nu))
        log_z = pt.logsumexp(log_lam[:, None] * grid - nu * gammaln(grid + 1), axis=1)
        pm.Potential("y", y * log_lam - nu * gammaln(y + 1) - log_z)
    mode = reg.find_map().to_numpy()
    return model, {"beta": mode[:-1], "phi": mode[-1]}


def head_start(model, idata):
    """Options that favour the plain model, which a jittered start can strand beyond its grid."""
    if not hasattr(idata, "add_groups"):  # PyMC 6, which samples with nutpie
        return {"compile_kwargs": {"jitter_rvs": set()}}
    # PyMC's own NUTS would spend minutes finding these scales, so it is given them.
    variances = [idata.posterior[rv.name].var(["chain", "draw"]) for rv in model.free_RVs]
    step = pm.NUTS(model=model, scaling=np.hstack(variances), is_cov=True, rng=1)
    return {"step": step, "tune": 40, "draws": 300}


def ess_per_second(idata):
    """Every run is charged for a warm-up as long as its draws, at its average pace."""
    ess, posterior = az.ess(idata, method="bulk"), idata.posterior
    draws = posterior.sizes["draw"]
    pace = posterior.attrs["sampling_time"] / (draws + posterior.attrs["tuning_steps"])
    return min(float(ess["beta"].min()), float(ess["phi"])) / (2 * draws * pace)


def ess_ratio(name: str) -> float:
    """The smallest bulk ESS per second of ``sample()``, over that of the plain model."""
    formula, terms = CASES[name]
    reg = CMPRegression(formula, datasets.load(name))
    reg.sample(**OPTIONS | {"draws": 5, "tune": 5})  # Keeps one-off imports off the clock.
    ours = reg.sample(**OPTIONS)
    model, start = plain_model(reg, terms)
    plain = pm.sample(model=model, initvals=start, **OPTIONS | head_start(model, ours))
    # A baseline that never found the posterior would flatter the ratio.
    for variable in ("beta", "phi"):
        draws = ours.posterior[variable].to_numpy()[0]
        gap = plain.posterior[variable].to_numpy()[0].mean(axis=0) - draws.mean(axis=0)
        if (np.abs(gap) > draws.std(axis=0)).any():
            raise RuntimeError(f"The two posteriors of {variable} differ for {name}.")
    return ess_per_second(ours) / ess_per_second(plain)


if __name__ == "__main__":
    for case in CASES:
        print(f"{case}: {ess_ratio(case):.0f} times the effective draws per second")

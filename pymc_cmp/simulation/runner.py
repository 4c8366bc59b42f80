"""Lay out the scenarios of a study, and share their fits among joblib's workers."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_positive_integer
from pymc_cmp._workers import run_batches
from pymc_cmp.regression import as_frame
from pymc_cmp.simulation.scenario import Scenario, specify
from pymc_cmp.simulation.study import Cell, Study

# A fit takes about a millisecond, so this many outweigh the cost of sending a task.
_BATCH = 100


def run(
    formula: str,
    covariates: Any,
    beta: Any,
    phi: Any,
    *,
    sizes: Any = None,
    replicates: int = 1000,
    dispersion: str = "~ 1",
    family: str = "CMPmu",
    random_seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Study:
    """Draw data sets from a regression, and fit each by maximum likelihood.

    Parameters
    ----------
    formula : str
        The terms of the mean, such as ``"~ x + g + offset(log(t))"``. A response is ignored.
    covariates : DataFrame or callable
        The rows of the design, or a function from a sample size to that many rows.
    beta : sequence, dict or Series
        The true coefficients, in the order of ``fit.params`` or by name.
    phi : float or sequence
        The true phi of each scenario. Under a dispersion formula, each is a sequence or a dict of
        that formula's coefficients. For the negative binomial it is log alpha; for the Poisson, 0.
    sizes : int or sequence of int, optional
        The sample sizes. A frame is repeated to fill them, so they must be multiples of its
        length, which is the default.
    replicates : int
        The data sets for each phi and size.
    dispersion, family : str
        As in `~pymc_cmp.CMPRegression`, both to draw and to fit.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same data sets, whatever the workers.
    n_jobs : int, optional
        The number of processes; -1 for one a core. By default one, or what
        ``joblib.parallel_config`` says.
    progressbar : bool
        Whether to show progress, and the failed fits so far.

    Returns
    -------
    Study
    """
    check_positive_integer(replicates, "replicates")
    if not callable(covariates):
        covariates = as_frame(covariates)
        sizes = len(covariates) if sizes is None else sizes
    elif sizes is None:
        raise ValueError("covariates is a function, so pass the sample sizes in sizes=.")
    sizes = _listed(sizes)
    models = [specify(formula, _rows(covariates, n), dispersion, family) for n in sizes]
    if len({tuple(model.design.layout.names) for model in models}) > 1:
        raise ValueError("The terms differ between sizes. Give each size every factor's levels.")
    phis = _listed(phi)
    entropy = np.random.default_rng(random_seed).integers(2**32, size=4).tolist()
    plan = [
        (Scenario.of(model, beta, value), np.random.SeedSequence(entropy, spawn_key=(i,)))
        for i, value in enumerate(phis)
        for model in models
    ]
    if not plan or len({(s.label, s.design.nobs) for s, _ in plan}) < len(plan):
        raise ValueError("phi and sizes each need at least one value, and none twice.")
    return Study(_execute(plan, replicates, n_jobs, progressbar))


def paper(**options: Any) -> Study:
    """Run the study of Ribeiro Jr et al. (2018): 4 dispersions, 4 sizes, 1,000 data sets each.

    The covariate ``x1`` runs evenly from 0 to 1, and ``x2`` cycles through a, b and c.

    Parameters
    ----------
    **options
        Arguments of `run`, such as ``random_seed`` and ``n_jobs``. They override the paper's.

    Returns
    -------
    Study
    """
    settings: dict[str, Any] = {
        "formula": "~ x1 + x2",
        "covariates": _paper_covariates,
        "beta": [2, 0.5, 0.8, -0.8],
        "phi": [-1.6, -1.0, 0.0, 1.8],
        "sizes": [50, 100, 300, 1000],
    }
    return run(**settings | options)


def _paper_covariates(n: int) -> pd.DataFrame:
    return pd.DataFrame({"x1": np.linspace(0, 1, n), "x2": np.resize(["a", "b", "c"], n)})


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, Mapping) or not np.iterable(values) else list(values)


def _rows(covariates: Any, n: int) -> pd.DataFrame:
    check_positive_integer(n, "A sample size")
    if callable(covariates):
        frame = as_frame(covariates(n))
        if len(frame) != n:
            raise ValueError(f"covariates({n}) must return {n} rows, not {len(frame)}.")
        return frame
    if not len(covariates) or n % len(covariates):
        raise ValueError(
            f"The size {n} is not a multiple of the design's {len(covariates)} rows. For other "
            "sizes, pass a function from the size to the rows."
        )
    return pd.concat([covariates] * (n // len(covariates)))


def _execute(plan: list[Any], replicates: int, n_jobs: int | None, progressbar: bool) -> list[Cell]:
    scenario, seed = plan[0]
    scenario.refit(seed, range(1))  # Compile the kernel once here, not in every worker.
    batches = [range(replicates)[i : i + _BATCH] for i in range(0, replicates, _BATCH)]
    tasks = [(partial(s.refit, seed), batch) for s, seed in plan for batch in batches]
    done = run_batches(tasks, lambda x: len(x[0]) - x[0].count("converged"), n_jobs, progressbar)
    k = len(batches)
    return [
        Cell(scenario, seed, *map(np.concatenate, zip(*done[i * k : (i + 1) * k], strict=True)))
        for i, (scenario, seed) in enumerate(plan)
    ]

"""Lay out the scenarios of a study, and share their fits among joblib's workers."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_positive_integer, listing, suggestion, warn
from pymc_cmp._workers import run_batches
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression import CMPRegression, Specification, as_frame, check_size
from pymc_cmp.simulation.fitting import Fits, Fitter
from pymc_cmp.simulation.scenario import Scenario, specify
from pymc_cmp.simulation.study import Cell, Study
from pymc_cmp.simulation.truth import read_truth

# A plain fit takes about a millisecond, so this many outweigh the cost of sending a task.
_BATCH = 100
_OF_FIT = {"cov_type", "cov_kwds", "quadrature", "reml"}
_OF_MODEL = inspect.signature(CMPRegression).parameters.keys() - {"formula", "data"}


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
    psi: Any = None,
    sd: Any = None,
    corr: Any = None,
    rho: Any = None,
    range: Any = None,
    share: Any = None,
    curves: Any = None,
    **options: Any,
) -> Study:
    """Draw data sets from a regression, and fit each.

    Parameters
    ----------
    formula : str
        The terms of the mean, such as ``"~ x + s(z) + (1 | g)"``. A response is ignored.
    covariates : DataFrame or callable
        The rows of the design, or a function from a sample size to that many rows.
    beta : sequence, dict or Series
        The true coefficients, in the order of ``fit.params`` or by name. A smooth has none here.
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
    psi : float, sequence or dict, optional
        The true coefficients of the formula in ``zero_inflation=`` or ``hurdle=``.
    sd, corr, rho, range, share : dict, optional
        The true parameters of the group effects, series and fields, under the names that
        ``variance_components`` gives their terms, as in ``sd={"clinic": 0.3, "ar1(t)": 0.2}``.
        Their effects are drawn afresh for each data set, and so are an absorbed factor's. A group
        with slopes has an sd for each, and a ``corr`` that is one number or a matrix, by default 0.
    curves : dict, optional
        For each smooth, a function of its covariates, as in ``curves={"s(z)": np.sin}``.
    **options
        Other arguments of `~pymc_cmp.CMPRegression` and of its ``fit``, such as ``hurdle``,
        ``exposure``, ``reml`` and ``cov_type``.

    Returns
    -------
    Study

    Examples
    --------
    >>> plan = {"clinic": np.arange(200) // 10, "trt": np.arange(200) // 100}
    >>> truth = {"beta": [1.5, 0.3], "phi": 0.5, "sd": {"clinic": 0.2}}
    >>> options = {"reml": True, "replicates": 9, "progressbar": False}
    >>> study = run("~ trt + (1 | clinic)", plan, **truth, **options)
    >>> study.summary()["power"].index.get_level_values("parameter").tolist()
    ['Intercept', 'trt', 'phi']
    """
    check_positive_integer(replicates, "replicates")
    for name in options.keys() - _OF_FIT - _OF_MODEL:
        known = [*inspect.signature(run).parameters, *_OF_FIT, *_OF_MODEL]
        raise TypeError(f"There is no argument {name!r}. {suggestion(name, known)}")
    of_fit = {name: value for name, value in options.items() if name in _OF_FIT}
    of_model = {name: options[name] for name in options.keys() - _OF_FIT - {"priors"}}
    of_model |= {"dispersion": dispersion, "family": family}
    given = {"psi": psi, "curves": curves, "sd": sd, "corr": corr}
    given |= {"rho": rho, "range": range, "share": share}

    if not callable(covariates):
        covariates = as_frame(covariates)
        sizes = len(covariates) if sizes is None else sizes
    elif sizes is None:
        raise ValueError("covariates is a function, so pass the sample sizes in sizes=.")
    sizes = _listed(sizes)
    models = [specify(formula, _rows(covariates, n), of_model) for n in sizes]
    if len({tuple(model.design.layout.names) for model in models}) > 1:
        raise ValueError("The terms differ between sizes. Give each size every factor's levels.")
    for model in models:
        check_size(model.design)

    entropy = np.random.default_rng(random_seed).integers(2**32, size=4).tolist()
    fitters = []
    for i, value in enumerate(_listed(phi)):
        seed = np.random.SeedSequence(entropy, spawn_key=(i,))
        for model in models:
            truth = read_truth(model, beta, value, given)
            scenario = Scenario.of(model, truth, of_fit.get("cov_kwds"))
            fitters.append(Fitter.read(model, scenario, seed, **of_fit))
    if not fitters or len({(x.scenario.label, x.scenario.size) for x in fitters}) < len(fitters):
        raise ValueError("phi and sizes each need at least one value, and none twice.")
    if not callable(covariates) and max(sizes) > len(covariates):
        warn(_repeated_levels(models[0], fitters[0]))
    return Study(_execute(fitters, replicates, n_jobs, progressbar))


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


def _repeated_levels(model: Specification, fitter: Fitter) -> FitWarning | None:
    """Return the warning for sizes that repeat a frame with groups, times or clusters."""
    factors = [term.factor for term in model.design.latent.values() if not term.is_smooth]
    if factors:
        levels = f"levels of {listing(dict.fromkeys(factors))}"
    elif fitter.sandwich and fitter.sandwich.clusters:
        levels = "clusters"
    else:
        return None
    return FitWarning(
        f"sizes= repeats the frame, so a larger size has more rows in the same {levels}. For more "
        "clusters, pass as covariates a function from the size to the rows."
    )


def _count_failures(fits: Fits) -> int:
    return len(fits.status) - fits.status.count("converged")


def _execute(
    fitters: list[Fitter], replicates: int, n_jobs: int | None, progressbar: bool
) -> list[Cell]:
    fitters[0].fit(range(1))  # Compile the kernel once here, not in every worker.
    batches = [range(replicates)[i : i + _BATCH] for i in range(0, replicates, _BATCH)]
    tasks = [(fitter.fit, batch) for fitter in fitters for batch in batches]
    done = iter(run_batches(tasks, _count_failures, n_jobs, progressbar))
    cells = []
    for fitter in fitters:
        fields = zip(*(next(done) for _ in batches), strict=True)
        cells.append(Cell(fitter.scenario, fitter.seed, *map(np.concatenate, fields)))
    return cells

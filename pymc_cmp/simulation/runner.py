"""Lay out the scenarios of a study, and share their fits among joblib's workers."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import check_positive_integer, listing, suggestion, warn
from pymc_cmp._typing import Data, Seed
from pymc_cmp._workers import run_batches
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression import CMPRegression, Specification, as_frame, check_size
from pymc_cmp.simulation.fitting import Fits, Fitter
from pymc_cmp.simulation.scenario import Scenario, specify
from pymc_cmp.simulation.study import Cell, Study
from pymc_cmp.simulation.truth import Coefficients, Curves, TermValues, TrueValues, read_truth

RowsOfSize: TypeAlias = Callable[[int], Data]
"""A function from a sample size to that many rows of covariates."""

# A plain fit takes about a millisecond, so this many outweigh the cost of sending a task.
_BATCH = 100
_FIT_OPTIONS = {"cov_type", "cov_kwds", "quadrature", "reml"}
_MODEL_OPTIONS = inspect.signature(CMPRegression).parameters.keys() - {"formula", "data"}


@on_one_thread
def run(
    formula: str,
    covariates: Data | RowsOfSize,
    beta: Coefficients,
    phi: Coefficients | Iterable[Coefficients],
    *,
    sizes: int | Iterable[int] | None = None,
    replicates: int = 1000,
    dispersion: str = "~ 1",
    family: str = "CMPmu",
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
    psi: Coefficients | None = None,
    sd: TermValues | None = None,
    corr: TermValues | None = None,
    rho: TermValues | None = None,
    range: TermValues | None = None,
    share: TermValues | None = None,
    curves: Curves | None = None,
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
    fit_options, model_options = _split_options(options)
    model_options |= {"dispersion": dispersion, "family": family}

    source = covariates if callable(covariates) else as_frame(covariates)
    if sizes is None:
        if callable(source):
            raise ValueError("covariates is a function, so pass the sample sizes in sizes=.")
        sizes = len(source)
    sample_sizes = _listed(sizes)
    models = [specify(formula, _rows(source, n), model_options) for n in sample_sizes]
    _check_models(models)

    latent = {"sd": sd, "corr": corr, "rho": rho, "range": range, "share": share}
    truths = [TrueValues(beta, value, psi, latent, curves) for value in _listed(phi)]
    fitters = _fitters(models, truths, random_seed, fit_options)
    if not callable(source) and max(sample_sizes) > len(source):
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
    return run(**(settings | options))


def _paper_covariates(n: int) -> pd.DataFrame:
    return pd.DataFrame({"x1": np.linspace(0, 1, n), "x2": np.resize(["a", "b", "c"], n)})


def _split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options that are for ``fit()``, and those that are for ``CMPRegression``."""
    fit_options = {}
    model_options = {}
    for name, value in options.items():
        if name in _FIT_OPTIONS:
            fit_options[name] = value
        elif name in _MODEL_OPTIONS:
            model_options[name] = value
        else:
            known = [*inspect.signature(run).parameters, *_FIT_OPTIONS, *_MODEL_OPTIONS]
            raise TypeError(f"There is no argument {name!r}. {suggestion(name, known)}")
    model_options.pop("priors", None)  # A maximum-likelihood fit does not read them.
    return fit_options, model_options


def _listed(values: object) -> list[Any]:
    """Return an argument that may be one value or several as a list. A dict is one value."""
    if isinstance(values, Mapping) or not np.iterable(values):
        return [values]
    return list(values)


def _rows(source: pd.DataFrame | RowsOfSize, n: int) -> pd.DataFrame:
    """Return n rows of covariates, by calling a function or by repeating a frame."""
    check_positive_integer(n, "A sample size")
    if callable(source):
        frame = as_frame(source(n))
        if len(frame) != n:
            raise ValueError(f"covariates({n}) must return {n} rows, not {len(frame)}.")
        return frame
    if len(source) == 0 or n % len(source) != 0:
        raise ValueError(
            f"The size {n} is not a multiple of the design's {len(source)} rows. For other "
            "sizes, pass a function from the size to the rows."
        )
    return pd.concat([source] * (n // len(source)))


def _check_models(models: list[Specification]) -> None:
    """Raise unless the models of all the sizes have the same coefficients, and can be simulated."""
    distinct_names = {tuple(model.design.layout.names) for model in models}
    if len(distinct_names) > 1:
        raise ValueError("The terms differ between sizes. Give each size every factor's levels.")
    for model in models:
        check_size(model.design)


def _fitters(
    models: list[Specification],
    truths: list[TrueValues],
    random_seed: Seed,
    fit_options: dict[str, Any],
) -> list[Fitter]:
    """Return a fitter for each scenario: each phi's true values, with each size's model."""
    entropy = np.random.default_rng(random_seed).integers(2**32, size=4).tolist()
    fitters = []
    for i, true_values in enumerate(truths):
        # `Scenario.draw` adds the size and the replicate to this key.
        seed = np.random.SeedSequence(entropy, spawn_key=(i,))
        for model in models:
            truth = read_truth(model, true_values)
            scenario = Scenario.of(model, truth, fit_options.get("cov_kwds"))
            fitters.append(Fitter.read(model, scenario, seed, **fit_options))
    distinct = {(fitter.scenario.label, fitter.scenario.size) for fitter in fitters}
    if not fitters or len(distinct) < len(fitters):
        raise ValueError("phi and sizes each need at least one value, and none twice.")
    return fitters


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
    """Fit the data sets of every scenario, in batches, and gather each scenario's in a cell."""
    fitters[0].fit(range(1))  # Compile the kernel once here, not in every worker.
    starts = range(0, replicates, _BATCH)
    batches = [range(start, min(start + _BATCH, replicates)) for start in starts]
    tasks = [(fitter.fit, batch) for fitter in fitters for batch in batches]
    results = iter(run_batches(tasks, _count_failures, n_jobs, progressbar))

    cells = []
    for fitter in fitters:
        by_batch = [next(results) for _ in batches]  # They come in the order of the tasks.
        cell = Cell(
            fitter.scenario,
            fitter.seed,
            status=np.concatenate([fits.status for fits in by_batch]),
            params=np.concatenate([fits.params for fits in by_batch]),
            covariances=np.concatenate([fits.covariances for fits in by_batch]),
            df=np.concatenate([fits.df for fits in by_batch]),
        )
        cells.append(cell)
    return cells

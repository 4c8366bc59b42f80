"""Fit or sample a case in its own way, and ask the result questions by one set of names."""

import dis
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import pymc_cmp
from pymc_cmp import _compat, problems
from pymc_cmp.linalg import newton
from pymc_cmp.regression.optimize.optimizer import Optimizer
from tests.sampling import few_nodes

_PACKAGE = Path(pymc_cmp.__file__).parent


class Refused(Exception):
    """The package would not build, fit or sample a model, and said why."""


def is_ours(error):
    """Tell whether an error comes from a ``raise`` in the package, and so has words of ours."""
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    code = last.tb_frame.f_code
    is_raised = dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    is_in_package = _PACKAGE in Path(code.co_filename).parents
    return is_raised and is_in_package and type(error) in (ValueError, TypeError)


@contextmanager
def listening():
    """Collect the warnings, and turn an error of ours into `Refused`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield caught
        except (ValueError, TypeError) as error:
            if is_ours(error):
                raise Refused(str(error)) from error
            raise


class Fit:
    """
    Attributes
    ----------
    model : CMPRegression
    result : CMPResults
    warnings : list
        What the package said as it built and fitted the model.
    """

    def __init__(self, model, result, warnings):
        self.model = model
        self.result = result
        self.warnings = warnings

    def ask(self, method, *args, **kwargs):
        return getattr(self.result, method)(*args, **kwargs)

    def table(self, rows=None, **options):
        """Return each row's mean, its standard error, and whatever else is predicted."""
        return self.result.get_prediction(rows, **options).summary_frame()

    def means(self, rows=None, **options):
        return self.result.predict(rows, **options).to_numpy()

    def said(self, *texts):
        """Tell whether some warning has any of these texts."""
        return any(text in str(warning.message) for warning in self.warnings for text in texts)

    @property
    def is_robust(self):
        return getattr(self.result, "cov_type", "nonrobust") != "nonrobust"

    @property
    def has_estimates(self):
        """Whether it claims to have found the maximum, be that on a boundary."""
        return not self.said("did not converge", "may be a false one")

    @property
    def is_regular(self):
        """Whether it claims too that the maximum is inside, and that all is determined there."""
        doubts = problems.BoundaryWarning, problems.ConvergenceWarning, problems.AliasWarning
        has_doubt = any(issubclass(warning.category, doubts) for warning in self.warnings)
        return self.has_estimates and self.result.converged and not has_doubt


class Posterior(Fit):
    """Its `result` is what ``model.posterior`` returns."""

    has_estimates = True
    is_regular = True


def fit_options(case):
    way = case.recipe.way
    if way == "robust":
        has_groups = any("|" in text for text in case.arguments().values() if isinstance(text, str))
        if has_groups or case.recipe.seed % 2:
            kind = "CR2" if case.recipe.seed % 3 else "cluster"
            return {"cov_type": kind, "cov_kwds": {"groups": "h" if case.has("| h") else "g"}}
        return {"cov_type": "HC1"}
    return {"reml": way.startswith("REML"), "quadrature": 7 if way == "quadrature" else 1}


def answers(case):
    """Return a `Fit` or a `Posterior`, or raise `Refused`."""
    with listening() as caught:
        model = case.model()
        if case.recipe.is_sampled:
            return Posterior(model, model.posterior(_draws(case, model)), caught)
        with _cut_short(case) if case.recipe.way.endswith("cut short") else nullcontext():
            return Fit(model, model.fit(progressbar=False, **fit_options(case)), caught)


def _draws(case, model):
    """The laws hold for any draws, so the chains need not converge, nor the nodes be many."""
    short = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
    if case.recipe.way == "Laplace":
        with few_nodes():
            return model.sample(15, method="laplace", **short)
    idata = model.sample(15, tune=30, **short)
    return idata if case.recipe.seed % 3 else _interrupted(idata)


def _interrupted(idata):
    """End the last chain early, as nutpie does at Ctrl-C."""
    posterior = _compat.groups(idata)["posterior"]
    is_finished = (posterior["chain"] == 0) | (posterior["draw"] < 4)
    _compat.set_group(idata, "posterior", posterior.where(is_finished))
    return idata


def _cut_short(case):
    """Make the search fail: where it started, or else in finding the effects' mode too."""
    if case.recipe.seed % 3:
        return mock.patch.object(Optimizer, "_step_length", return_value=0.0)
    return mock.patch.object(newton, "_MAX_STEPS", 1)

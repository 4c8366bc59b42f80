"""Our Newton search beside SciPy's optimisers, on the same objective from the same start."""

from functools import partial

import numpy as np
from scipy import optimize

from pymc_cmp.linalg import newton
from pymc_cmp.regression.likelihood.objective import Objective
from pymc_cmp.regression.optimize.optimizer import Optimizer
from tests.benchmarks.timing import best_times, report
from tests.data import CORPUS, corpus_model


def by_scipy(objective, start, method):
    seen = {}

    def at(x):
        if (key := x.tobytes()) not in seen:
            seen[key] = objective.evaluate(x.copy())
        return seen[key]

    return -optimize.minimize(
        lambda x: -at(x).value if at(x).is_finite else np.inf,
        start,
        jac=lambda x: -np.nan_to_num(at(x).gradient),
        hess=(lambda x: -np.nan_to_num(at(x).hessian)) if method == "trust-exact" else None,
        method=method,
    ).fun


@np.errstate(all="ignore")
def against_scipy():
    ratios, short = {"trust-exact": [], "BFGS": []}, {"trust-exact": 0, "BFGS": 0}
    for name in CORPUS:
        spec = corpus_model(name, family="CMPmean").__specification__()
        optimizer = Optimizer(objective := Objective(spec.design, spec.family))
        [point] = optimizer.starting_points()
        ours = partial(newton.ascend, objective.evaluate, point, step_length=optimizer._step_length)
        for method, found in ratios.items():
            theirs = partial(by_scipy, objective, point.x, method)
            short[method] += theirs() < ours()[0].value - 1e-6
            found.append(np.divide(*best_times(theirs, ours, seconds=0.1)))
    for method, found in ratios.items():
        cell = {f"median of the corpus; {short[method]} end lower": np.median(found)}
        report(f"SciPy's {method} / our search", cell, at_least=1)

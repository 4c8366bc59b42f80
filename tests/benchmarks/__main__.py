"""Print the figures of docs/performance.md: python -m tests.benchmarks [section ...]."""

import os
import platform
import sys
import warnings

import pymc as pm
from llvmlite.binding import get_host_cpu_features

from tests.benchmarks import (
    after_fit,
    defaults,
    fast_paths,
    gradients,
    jax_routes,
    mixed,
    mixed_sampling,
    optimisers,
    others,
    panels,
    posteriors,
    reml,
    sampling,
    start_up,
    structured,
    waiting,
    wrappers,
)
from tests.benchmarks.timing import report


def effective_draws():
    try:
        cells = {name: sampling.ess_ratio(name) for name in ("cotton", "soybean")}
    except OSError as error:
        print(f"Skipped: {error}")
        return
    report("sample()'s ESS a second / fixed grid's", cells, at_least=30)


SECTIONS = {
    "threads": [defaults.threads],
    "loops": [defaults.loops],
    "awkward": [defaults.once, defaults.awkward],
    "small": [gradients.small_data],
    "gradients": [gradients.regressions, gradients.other_models, gradients.case_studies],
    "scaling": [gradients.scaling],
    "wrappers": [wrappers.gradients, wrappers.tails, wrappers.scaling],
    "draws": [others.draws],
    "fits": [others.fits, others.glmmtmb],
    "inflated": [others.inflated_fits],
    "mixed": [mixed.references, mixed.large, mixed.scaling],
    "panels": [panels.against_random, panels.against_pyfixest],
    "reml": [reml.against_maximum_likelihood],
    "structured": [structured.references, structured.three_smooths, structured.scaling],
    "structured-sampling": [structured.sampling],
    "optimisers": [optimisers.against_scipy],
    "after-fit": [after_fit.memory, after_fit.replicates],
    "sampling": [effective_draws],
    "mixed-sampling": [mixed_sampling.against_bambi],
    "posteriors": [posteriors.laplace, posteriors.memory, posteriors.a_million_rows],
    "approximation": [posteriors.accuracy],
    "large-nuts": [posteriors.nuts],
    "waiting": [waiting.against_poisson],
    "kernel": [others.dearest, others.threads],
    "fast-paths": [fast_paths.gains],
    "start-up": [start_up.warm, start_up.cold, start_up.first_use],
    "jax": [jax_routes.routes],  # last: JAX's threads do not mix with forked chains
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or SECTIONS
    if not set(chosen) <= set(SECTIONS):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore")
    print(f"Python {platform.python_version()}, PyMC {pm.__version__}, {platform.machine()}")
    features = os.environ.get("NUMBA_CPU_FEATURES") or get_host_cpu_features().flatten()
    print("Numba's vectors:", *(x for x in ("avx2", "avx512f", "neon") if f"+{x}" in features))
    for section in chosen:
        for benchmark in SECTIONS[section]:
            benchmark()

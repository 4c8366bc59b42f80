"""At phi = 0, whatever is done to one of our variables gives what it does for ``pm.Poisson``.

A *form* makes a variable from its mean, once as ours and once as PyMC's. A *use* takes either
maker, and returns some numbers. Those of a sampler are a posterior's mean and sd.
"""

from functools import cache
from itertools import accumulate
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.moments.means import mean
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.scan.op import Scan
from scipy import stats

from pymc_cmp import CMP, CMPmean, CMPmu, Hurdle, ZeroInflated, check_edge, plots, problems
from pymc_cmp.ops.rows import LogPmf
from pymc_cmp.plots.model_counts import ModelCounts
from tests.backends import MODES, PYTHON, every_backend, function
from tests.oracle import Oracle
from tests.sampling import as_idata

pytestmark = pytest.mark.filterwarnings("ignore")

PSI = 0.8
COUNTS = np.array([3, 5, 2, 8, 4, 6, 1, 4, 7, 3, 5, 4])
X = np.linspace(-1, 1, len(COUNTS))
QUIET = {"progressbar": False, "random_seed": 1}


def maker(distribution, arguments):
    """Return ``make(mu, name=None, **options)``, which without a name makes a ``.dist``."""

    def make(mu, name=None, **options):
        if name is None:
            return distribution.dist(**arguments(mu), **options)
        return distribution(name, **arguments(mu), **options)

    return make


def bounded(wrapper, make, **bounds):
    return maker(wrapper, lambda mu: {"dist": make(mu)} | bounds)


def with_zeros(wrapper, make):
    return maker(wrapper, lambda mu: {"psi": PSI, "dist": make(mu)})


poisson = maker(pm.Poisson, lambda mu: {"mu": mu})
cmpmu = maker(CMPmu, lambda mu: {"mu": mu, "phi": 0})
cmpmean = maker(CMPmean, lambda mu: {"mu": mu, "phi": 0})
cmp = maker(CMP, lambda mu: {"lam": mu, "phi": 0})

# Each form, as ours and as PyMC's.
FORMS = {
    "CMPmu": (cmpmu, poisson),
    "CMPmean": (cmpmean, poisson),
    "CMP": (cmp, poisson),
    "inflated": (
        with_zeros(ZeroInflated, cmpmean),
        maker(pm.ZeroInflatedPoisson, lambda mu: {"psi": PSI, "mu": mu}),
    ),
    "hurdle": (
        with_zeros(Hurdle, cmpmu),
        maker(pm.HurdlePoisson, lambda mu: {"psi": PSI, "mu": mu}),
    ),
    "truncated": tuple(bounded(pm.Truncated, make, lower=1) for make in (cmp, poisson)),
    "censored": tuple(
        bounded(pm.Censored, make, lower=None, upper=8) for make in (cmpmean, poisson)
    ),
}


def regression(make, counts=COUNTS, x=X, **options):
    with pm.Model() as model:
        a = pm.Normal("a", 1, 1)
        make(pt.exp(a + pm.Normal("b") * x), "y", observed=counts, **options)
    return model


def density(model, mode=PYTHON):
    """Return a model's logp and its gradient, a little way from its initial point."""
    counts = [rv.name for rv in model.free_RVs if rv.name.endswith("_unobserved")]
    parameters = [rv for rv in model.free_RVs if rv.name not in counts]
    logp_and_gradient = model.compile_fn([model.logp(), model.dlogp(parameters)], mode=mode)
    point = model.initial_point(0)
    for name, value in point.items():
        # The support point of a count is each distribution's own choice.
        point[name] = np.full_like(value, 3) if name in counts else value + 0.2
    return np.hstack(logp_and_gradient(point))


def mean_and_sd(idata):
    draws = idata.posterior["a"].to_numpy()
    return [draws.mean(), draws.std()]


def extras(module="pymc_extras"):
    return pytest.importorskip(module)


class Use(NamedTuple):
    function: object
    tolerance: float
    is_slow: bool


USES = {}


def use(tolerance=1e-9, is_slow=False):
    def register(do):
        USES[do.__name__] = Use(do, tolerance, is_slow)
        return do

    return register


# What has an exact answer


@use()
def gradient(make):
    return density(regression(make))


@use(1e-5)
def third_derivative(make):
    eta = pt.scalar()
    logp = pm.logp(make(pt.exp(eta)), COUNTS).sum()
    return pt.grad(pt.grad(pt.grad(logp, eta), eta), eta).eval({eta: 1.3}, mode=PYTHON)


@use()
def cdf(make):
    return pm.logcdf(make(4.0), np.arange(1, 8)).eval(mode=PYTHON)


@use()
def expectation(make):
    eta = pt.scalar()
    expected = mean(make(pt.exp(eta) * np.arange(1, 4), size=(2, 3)))
    outputs = [expected.ravel(), pt.grad(expected.sum(), eta)]
    return np.hstack(pytensor.function([eta], outputs, mode=PYTHON)(0.5))


@use(is_slow=True)
def vectorising(make):
    eta, batch = pt.scalar(), pt.vector()
    logp = vectorize_graph(pm.logp(make(pt.exp(eta)), COUNTS), {eta: batch})
    return logp.eval({batch: [0.5, 1.5]}, mode=PYTHON)


@use(is_slow=True)
def mixture(make):
    with pm.Model() as model:
        mu = pt.exp(pm.Normal("a", [0.5, 2]))
        pm.Mixture("apart", [0.3, 0.7], [make(mu[0]), make(mu[1])], observed=COUNTS)
        pm.Mixture("together", [0.3, 0.7], make(mu), observed=COUNTS)
    return density(model)


@use(is_slow=True)
def imputation(make):
    return density(regression(make, np.where(np.arange(len(X)) % 5, COUNTS, np.nan)))


@use(is_slow=True)
def doing_and_observing(make):
    with pm.Model() as model:
        y = make(pt.exp(pm.Normal("a") + pm.Normal("b") * X), "y")
        make(1 + y, "later", observed=COUNTS)
    return np.r_[
        density(pm.observe(pm.do(model, {"b": 0.3}), {"y": COUNTS[::-1]})),
        density(pm.do(model, {"y": COUNTS[::-1].astype(y.dtype)})),
    ]


@use(is_slow=True)
def new_data(make):
    with pm.Model() as model:
        x, y = pm.Data("x", X), pm.Data("counts", COUNTS)
        make(pt.exp(pm.Normal("a") + x), "y", observed=y, shape=x.shape)
        pm.set_data({"x": X[:5], "counts": COUNTS[2:7]})
    return density(model)


@use(is_slow=True)
def minibatches(make):
    """All the rows are the same, so every batch is."""
    x, y = pm.Minibatch(np.ones(40), np.full(40, 3, "int32"), batch_size=5)
    return density(regression(make, y, x, total_size=40))


@use()
def autoregression(make):
    """The log mean follows the last two counts, and its own last value."""

    def series(a, b, size):
        def step(x, before_last, last, eta, a, b):
            eta = a * x + b * pt.log1p(last) + 0.1 * pt.log1p(before_last) + 0.3 * eta
            count = make(pt.exp(eta))
            return [count, eta], pm.pytensorf.collect_default_updates(
                inputs=[a, b], outputs=[count]
            )

        first_counts = pt.as_tensor(COUNTS[:2]).astype(make(1.0).dtype)
        states = [{"initial": first_counts, "taps": [-2, -1]}, pt.constant(1.0, dtype="float64")]
        (counts, _), _ = pytensor.scan(step, [pt.as_tensor(X)], states, [a, b], strict=True)
        return counts

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("a"), pm.Normal("b"), dist=series, observed=COUNTS)
    return density(model)


@use(is_slow=True)
def marginalised_classes(make):
    with pm.Model() as model:
        is_high = pm.Bernoulli("is_high", 0.4, shape=len(X))
        make(pt.exp(pm.Normal("a") + is_high), "y", observed=COUNTS)
    return density(extras().marginalize(model, ["is_high"]))


@use(is_slow=True)
def marginalised_hidden_markov_model(make):
    chain = extras("pymc_extras.distributions").DiscreteMarkovChain
    with pm.Model() as model:
        first = pm.Categorical.dist([0.5, 0.5])
        state = chain("state", P=[[0.9, 0.1], [0.2, 0.8]], init_dist=first, shape=len(X))
        make(pt.exp(pm.Normal("a", [0.5, 2]))[state], "y", observed=COUNTS)
    return density(extras().marginalize(model, ["state"]))


@use(1e-5, is_slow=True)
def laplace_marginalisation(make):
    marginalize = extras().marginalize
    if "laplace_approx" not in marginalize.__code__.co_varnames:
        pytest.skip("This pymc-extras cannot marginalise by Laplace's method.")
    with pm.Model() as model:
        precision = 4 * np.eye(3)
        effects = pm.MvNormal("effects", pm.Normal("a", 1) * np.ones(3), tau=precision)
        make(pt.exp(effects[np.arange(len(X)) % 3]), "y", observed=COUNTS)
    exactly = {"method": "L-BFGS-B", "optimizer_kwargs": {"tol": 1e-14}}
    return density(
        marginalize(model, laplace_approx={"effects": precision}, minimizer_kwargs=exactly)
    )


@use(1e-4, is_slow=True)
def mode_and_hessian(make):
    model = regression(make)
    found = pm.find_MAP(model=model, progressbar=False)
    point = {name: np.squeeze(getattr(found, "posterior", found)[name]) for name in "ab"}
    point = {name: np.asarray(value) for name, value in point.items()}
    return np.r_[list(point.values()), pm.find_hessian(point, model=model).ravel()]


def on_backend(name):
    def gradient_on_backend(make):
        if name == "JAX":
            pytest.importorskip("jax")
        return density(regression(make), MODES[name])

    return Use(gradient_on_backend, 1e-9, is_slow=True)


USES |= {f"{name}_backend": on_backend(name) for name in MODES}


# What is random. The posterior's sd is about 0.15, and the tolerance a third of that.

SAMPLING_ERROR = 0.05


@use(SAMPLING_ERROR, is_slow=True)
def prior_prediction(make):
    counts = pm.draw(make(4.0, size=100_000), random_seed=1)
    return [counts.mean(), counts.std(), np.mean(counts == 0)]


@use(SAMPLING_ERROR, is_slow=True)
def advi(make):
    fitted = pm.fit(
        4000, model=regression(make), obj_optimizer=pm.adam(learning_rate=3e-3), **QUIET
    )
    return mean_and_sd(fitted.sample(1000, random_seed=1))


@use(SAMPLING_ERROR, is_slow=True)
def smc(make):
    return mean_and_sd(pm.sample_smc(500, chains=1, cores=1, model=regression(make), **QUIET))


def by_sampler(step=None, nuts_sampler="pymc"):
    def sampled(make):
        if nuts_sampler != "pymc":
            pytest.importorskip(nuts_sampler)
        with regression(make):
            options = {"step": step()} if step else {"nuts_sampler": nuts_sampler}
            draws = 3000 if step is pm.Metropolis else 600
            idata = pm.sample(
                draws, tune=300, chains=1, compute_convergence_checks=False, **options, **QUIET
            )
        return mean_and_sd(idata)

    return Use(sampled, SAMPLING_ERROR, is_slow=True)


USES |= {name: by_sampler(nuts_sampler=name) for name in ("pymc", "nutpie", "numpyro", "blackjax")}
USES |= {step.__name__: by_sampler(step) for step in (pm.Metropolis, pm.Slice)}


# PyMC cannot do these with its own Poisson, so there is nothing to compare.
BEYOND_PYMC = {
    "expectation": ["hurdle", "truncated", "censored"],
    "mixture": ["censored"],
    "marginalised_classes": ["hurdle", "truncated"],
    "marginalised_hidden_markov_model": ["hurdle", "truncated"],
}


def cases():
    """Give each use every form, but each of the dear ones a plain form and one other."""
    plain, wrapped = list(FORMS)[:3], list(FORMS)[3:]
    for number, (name, (_, tolerance, is_slow)) in enumerate(USES.items()):
        is_dear = tolerance == SAMPLING_ERROR or name.endswith("backend")
        forms = [plain[number % 3], wrapped[number % 4]] if is_dear else FORMS
        for form in forms:
            if form not in BEYOND_PYMC.get(name, []):
                is_quick = not is_slow and form == list(FORMS)[number % 4]
                marks = [] if is_quick else [pytest.mark.slow]
                yield pytest.param(name, form, marks=marks, id=f"{name}-{form}")


@cache
def poissons_answer(name, make):
    return USES[name].function(make)


@pytest.mark.parametrize(("name", "form"), list(cases()))
def test_as_a_poisson(name, form):
    ours, theirs = FORMS[form]
    do, tolerance, _ = USES[name]
    flags = {} if name in ("C_backend", "nutpie") else {"mode": PYTHON, "cxx": ""}
    with pytensor.config.change_flags(**flags):
        expected = poissons_answer(name, theirs)
        actual = do(ours)
    np.testing.assert_allclose(actual, expected, rtol=min(tolerance, 1e-4), atol=tolerance)


# What PyMC's Poisson has no answer for


@pytest.mark.parametrize(("lower", "upper", "psi"), [(0, None, 1), (1, None, 0.7), (2, 6, 1)])
def test_the_mean_away_from_the_poisson(lower, upper, psi):
    oracle = Oracle("CMPmu", 3.0, -0.7)
    is_kept = (oracle.y >= lower) & (oracle.y <= (upper or np.inf))
    expected = psi * np.average(oracle.y[is_kept], weights=oracle.p[is_kept])
    dist = CMPmu.dist(3.0, -0.7)
    if lower:
        dist = pm.Truncated.dist(dist, lower, upper) if upper else Hurdle.dist(psi, dist)
    assert mean(dist).eval(mode=PYTHON) == pytest.approx(float(expected), rel=1e-10)


@pytest.mark.slow
@every_backend
def test_the_mean_and_its_gradient_on_each_backend(backend):
    eta, phi = pt.scalars("eta", "phi")
    expected = mean(CMPmu.dist(pt.exp(eta), phi))
    actual = function([eta, phi], [expected, *pt.grad(expected, [eta, phi])], backend)(1.0, -0.7)

    def precise(eta, phi):
        return Oracle("CMPmu", np.exp(eta), phi).mean

    by_eta = (precise(1 + 1e-5, -0.7) - precise(1 - 1e-5, -0.7)) / 2e-5
    by_phi = (precise(1, -0.7 + 1e-5) - precise(1, -0.7 - 1e-5)) / 2e-5
    np.testing.assert_allclose(actual, np.array([precise(1, -0.7), by_eta, by_phi], float), 1e-6)


def test_a_loop_keeps_no_log_probability_that_it_does_not_read():
    counts, mu = pt.as_tensor(COUNTS), pt.scalar()

    def step(y, level):
        return 0.5 * (level + y), pm.logp(cmpmean(level), y)

    (_, logp), _ = pytensor.scan(step, [counts], [mu, None])
    compiled = pytensor.function([mu], logp, mode=PYTHON)
    loops = [node.op for node in compiled.maker.fgraph.apply_nodes if isinstance(node.op, Scan)]
    assert loops
    assert not any(isinstance(n.op, LogPmf) for loop in loops for n in loop.fgraph.apply_nodes)
    levels = list(accumulate(COUNTS[:-1], lambda level, y: 0.5 * (level + y), initial=2.0))
    np.testing.assert_allclose(compiled(2.0), stats.poisson.logpmf(COUNTS, levels))


@pytest.mark.slow
@pytest.mark.parametrize(
    "score",
    [
        lambda make, y, t: pm.logp(make(1 + y[:t].mean()), y[t]),
        lambda make, y, t: pm.logp(make(4.0), y[t : 2 * t]).sum(),
        lambda make, y, t: pm.logp(make(4.0), y[pt.eq(y, t)]).sum(),
        lambda make, y, t: pytensor.ifelse(t < 5, pm.logp(make(4.0), y[t + 7]), np.float64(0)),
    ],
)
def test_a_loop_whose_steps_differ_in_shape_is_left_whole(score):
    def scores(make):
        y = pt.lvector()
        each, _ = pytensor.scan(lambda t, y: score(make, y, t), [pt.arange(1, 8)], None, [y])
        return each.eval({y: COUNTS}, mode=Mode("vm", "fast_run").excluding("fusion", "cxx_only"))

    np.testing.assert_allclose(scores(cmpmean), scores(poisson))


@pytest.mark.slow
def test_bad_parameters_in_a_loop_raise_no_error_in_a_model():
    def logp(make, slope):
        def step(last, slope):
            count = make(0.5 + slope * last)
            return count, pm.pytensorf.collect_default_updates(inputs=[slope], outputs=[count])

        def series(slope, size):
            first = pt.constant(1, dtype="int64")
            return pytensor.scan(step, [], [first], [slope], n_steps=len(COUNTS))[0]

        with pm.Model() as model:
            pm.CustomDist("y", pm.Flat("slope"), dist=series, observed=COUNTS)
        return model.compile_logp(mode=PYTHON)({"slope": slope})

    assert logp(cmpmean, -1.0) == -np.inf
    assert -np.inf < logp(lambda mu: CMPmu.dist(mu, -1.0), 0.3) < -1000  # The barrier.


# A model that pymc-extras has marginalised

TWO_MEANS = np.array([0.5, 9.0])


def two_states(is_markov):
    """Return a model, the same marginalised, and some draws. The states are equally likely."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(TWO_MEANS[np.arange(60) // 10 % 2])
    with pm.Model() as model:
        if is_markov:
            chain = extras("pymc_extras.distributions").DiscreteMarkovChain
            first = pm.Categorical.dist([0.5, 0.5])
            state = chain("state", P=[[0.9, 0.1], [0.1, 0.9]], init_dist=first, shape=60)
        else:
            state = pm.Bernoulli("state", 0.5, shape=60)
        CMPmu("y", pt.as_tensor(TWO_MEANS)[state], pm.Normal("phi"), observed=counts)
    return model, extras().marginalize(model, ["state"])


@pytest.mark.slow
@pytest.mark.parametrize("is_markov", [False, True])
def test_the_checks_of_a_marginalised_model(is_markov):
    _, marginal = two_states(is_markov)
    idata = as_idata({"phi": np.zeros((1, 20))})
    counts = ModelCounts(marginal, idata, None)
    assert counts.title == "marginalised CMPmu posterior, by simulation"
    expected = stats.poisson.cdf(3, TWO_MEANS).mean()
    np.testing.assert_allclose(np.exp(counts.log_mass(0, 3)), expected, atol=0.04)
    plt.close(plots.rootogram(marginal, idata).figure)


@pytest.mark.slow
def test_check_edge_says_how_to_check_a_marginalised_model():
    model, marginal = two_states(is_markov=False)
    idata = as_idata({"phi": np.full((1, 20), -0.68)})  # The edge is at 0.487.
    with pytest.warns(problems.FitWarning, match="depends on a marginalised variable"):
        check_edge(idata, marginal)
    recover = getattr(extras("pymc_extras.marginal"), "recover", None) or extras().recover_marginals
    idata = recover(idata, model=marginal, random_seed=1)
    with pytest.warns(problems.EdgeWarning):
        check_edge(idata, model)


@pytest.mark.slow
def test_the_checks_take_two_marginalised_variables_and_refuse_a_parent_that_depends_on_one():
    def marginalised(has_parent):
        with pm.Model() as model:
            first = pm.Bernoulli("first", 0.5, shape=len(X))
            second = pm.Bernoulli("second", 0.2 + 0.6 * first)
            shift = pm.HalfNormal("parent", 1 + first) if has_parent else 1
            CMPmean("y", shift + 4 * second, pm.Normal("phi"), observed=COUNTS)
        return extras().marginalize(model, ["first", "second"])

    draws = {"phi": np.zeros((1, 20))}
    counts = ModelCounts(marginalised(False), as_idata(draws), None)
    assert counts.moments().mean.mean() == pytest.approx(3, abs=0.05)
    idata = as_idata(draws | {"parent": np.ones((1, 20, len(X)))})
    with pytest.raises(ValueError, match=r"^'y' cannot be simulated.*depends on 'parent'"):
        plots.rootogram(marginalised(True), idata)

import pickle
import subprocess
import sys

import cloudpickle
import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import vectorize_graph
from scipy import special, stats

from pymc_cmp import CMPmean, CMPmu, ops
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.ops.rows import LogPmf
from pymc_cmp.ops.summing import LogLikelihood
from tests.backends import MODES, PYTHON, every_backend, function
from tests.oracle import Oracle, precise_log_mass


@every_backend
@pytest.mark.slow
def test_broadcasting_and_its_gradient(backend):
    eta, phi = pt.tensor(shape=(None, 1)), pt.tensor(shape=(2, 1, 1))
    y = np.array([0, 2, 5, 9])
    logp = ops.log_pmf(Parametrisation.CMPmean, y, eta, phi)
    mu = np.array([[1.0], [4.0], [8.0]])
    outputs = function([eta, phi], [logp, *pt.grad(logp.sum(), [eta, phi])], backend)
    value, by_eta, by_phi = outputs(np.log(mu), np.zeros((2, 1, 1)))
    np.testing.assert_allclose(value, [stats.poisson.logpmf(y, mu)] * 2)
    np.testing.assert_allclose(by_eta, 2 * (y - mu).sum(axis=1, keepdims=True), atol=1e-12)
    assert by_phi.shape == (2, 1, 1)


def reference_hessian(bounds, point):
    with mpmath.workdps(25):
        ee, ep, pp = (
            float(mpmath.diff(lambda *x: precise_log_mass("CMPmu", *bounds, *x, 60), point, n))
            for n in [(2, 0), (1, 1), (0, 2)]
        )
    return np.array([[ee, ep], [ep, pp]])


@every_backend
@pytest.mark.slow
def test_second_derivatives(backend):
    x, point = pt.vector(shape=(2,)), (1.2, 0.3)
    total = ops.log_pmf(Parametrisation.CMPmu, 4, x[0], x[1]) + ops.log_mass(
        Parametrisation.CMPmu, 1, 3, x[0], x[1]
    )
    gradient = pt.grad(total, x)
    hessian = function([x], pt.stack([pt.grad(gradient[i], x) for i in range(2)]), backend)
    expected = reference_hessian((4, 4), point) + reference_hessian((1, 3), point)
    np.testing.assert_allclose(hessian(np.array(point)), expected, rtol=1e-8)


def test_jax_differentiates_and_vectorises_by_itself():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    x, point = pt.vector(shape=(2,)), (1.2, 0.3)
    graph = get_jaxified_graph([x], [ops.log_pmf(Parametrisation.CMPmu, [4, 4], x[0], x[1]).sum()])
    points = np.array([point, (2.0, 0.0)])
    hessians = jax.jit(jax.vmap(jax.hessian(lambda x: graph(x)[0])))(points)
    np.testing.assert_allclose(hessians[0], 2 * reference_hessian((4, 4), point), rtol=1e-8)
    gradients = jax.jit(jax.vmap(jax.grad(lambda x: graph(x)[0])))(points)
    assert gradients[1, 0] == pytest.approx(2 * (4 - np.exp(2)))
    thirds = jax.jit(jax.jacfwd(jax.hessian(lambda x: graph(x)[0])))(points[1])
    assert thirds[0, 0, 0] == pytest.approx(-2 * np.exp(2))


def reference_third(family, bounds, point, terms=60):
    """Return eee, eep, epp and ppp of log P(lower <= Y <= upper)."""

    def log_mass(eta, phi):
        return precise_log_mass(family, *bounds, eta, phi, terms)

    with mpmath.workdps(40):
        orders = [(3, 0), (2, 1), (1, 2), (0, 3)]
        return [float(mpmath.diff(log_mass, point, n, h=mpmath.mpf("1e-9"))) for n in orders]


def third_derivatives(value, eta, phi):
    ee, _ = pt.grad(pt.grad(value, eta), [eta, phi])
    _, pp = pt.grad(pt.grad(value, phi), [eta, phi])
    return [*pt.grad(ee, [eta, phi]), *pt.grad(pp, [eta, phi])]


@every_backend
@pytest.mark.slow
def test_third_derivatives(backend):
    eta, phi = pt.scalars("eta", "phi")
    form, point = Parametrisation.CMPmu, (1.2, 0.3)
    total = ops.log_pmf(form, 4, eta, phi) + ops.log_mass(form, 1, 3, eta, phi)
    actual = function([eta, phi], third_derivatives(total, eta, phi), backend)(*point)
    expected = np.add(*(reference_third("CMPmu", bounds, point) for bounds in [(4, 4), (1, 3)]))
    np.testing.assert_allclose(actual, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "eta", "phi", "bounds", "terms"),
    [
        ("CMPmean", -6.0, -1.0, (1, 1), 30),
        ("CMPmean", 1.5, 1.0, (0, 2), 40),
        ("CMPmean", np.log(3.01), 4.0, (4, 4), 12),  # The mean is about to cross a whole number.
        ("CMPmu", np.log(5.5), 6.0, (5, 5), 12),  # All the mass is about to move to the next count.
        ("CMPmu", np.log(0.861), -1.0, (2, 2), 60),  # The edge is at 0.859.
        pytest.param("CMPmu", np.log(400), 0.5, (0, 410), 650, marks=pytest.mark.slow),
        pytest.param("CMP", -0.05, -6.0, (3, 3), 1200, marks=pytest.mark.slow),  # Nearly geometric
        ("CMP", 30.0, 2.5, (12, 14), 40),
    ],
)
def test_third_derivatives_where_the_second_change_fast(family, eta, phi, bounds, terms):
    e, p = pt.scalars("eta", "phi")
    form = Parametrisation[family]
    is_one_count = bounds[0] == bounds[1]
    value = (
        ops.log_pmf(form, bounds[0], e, p) if is_one_count else ops.log_mass(form, *bounds, e, p)
    )
    actual = pytensor.function([e, p], third_derivatives(value, e, p), mode=PYTHON)(eta, phi)
    expected = reference_third(family, bounds, (eta, phi), terms)
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-7)


def test_the_third_derivative_of_every_tail_at_a_large_mean():
    """Under CMP, that of log P(Y <= y) by eta is a difference of two third cumulants."""
    oracle = Oracle("CMP", 1e5, 0.0)
    z = oracle.y - oracle.mean
    m1, m2, m3 = (np.cumsum(oracle.p * z**k) / np.cumsum(oracle.p) for k in (1, 2, 3))
    cumulants = (m3 - 3 * m1 * m2 + 2 * m1**3).astype(float)
    is_tried = (np.abs(z) < 700) & (oracle.y % 3 == 0)
    eta = pt.vector()
    value = ops.log_mass(Parametrisation.CMP, 0, oracle.y[is_tried], eta, 0.0)
    for _ in range(3):
        value = pt.grad(value.sum(), eta)
    actual = value.eval({eta: np.full(is_tried.sum(), np.log(1e5))}, mode=PYTHON)
    np.testing.assert_allclose(actual, cumulants[is_tried] - cumulants[-1], rtol=1e-5)


def test_a_fourth_derivative_is_refused():
    eta, phi = pt.scalars("eta", "phi")
    third, *_ = third_derivatives(ops.log_pmf(Parametrisation.CMP, 1, eta, phi), eta, phi)
    with pytest.raises(NullTypeGradError, match="no derivatives of order 4"):
        pt.grad(third, eta)


def test_vectorising_keeps_one_array_op():
    eta, batch = pt.scalar(), pt.vector()
    logp = vectorize_graph(ops.log_pmf(Parametrisation.CMP, [1, 2, 3], eta, 0), {eta: batch})
    assert isinstance(logp.owner.op, LogPmf)
    actual = logp.eval({batch: np.log([2.0, 5.0])}, mode=PYTHON)
    np.testing.assert_allclose(actual, stats.poisson.logpmf([1, 2, 3], [[2], [5]]))


@pytest.mark.parametrize("backend", ["C", "Numba"])
def test_lengths_that_differ_at_run_time(backend):
    y, eta = pt.vector(), pt.vector()
    logp = function([y, eta], LogPmf(Parametrisation.CMP, 1)(y, y, eta, 0)[0], backend)
    assert logp(np.zeros(0), np.zeros(0)).shape == (0,)
    for n in (1, 2):
        with pytest.raises(ValueError, match="differ in shape"):
            logp(np.zeros(3), np.zeros(n))


def has_inner_sum(compiled):
    return any(isinstance(x.op, LogLikelihood) for x in compiled.maker.fgraph.apply_nodes)


@pytest.mark.parametrize("backend", ["C", pytest.param("Numba", marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_shared", [True, False])
def test_a_summed_log_pmf_is_summed_inside_the_kernel(backend, is_shared):
    y, eta, phi = pt.vector(), pt.vector(), pt.scalar() if is_shared else pt.vector()
    total = ops.log_pmf(Parametrisation.CMP, y, eta + 1, phi).sum()
    outputs = [total, *pt.grad(total, [eta, phi]), (eta + 1).sum()]
    compiled = function([y, eta, phi], outputs, backend)
    assert has_inner_sum(compiled)
    rng, counts = np.random.default_rng(0), np.arange(80)
    for n in (0, 1, 7, 128, 301):
        mu, zero = rng.uniform(1, 9, n), 0.0 if is_shared else np.zeros(n)
        k = rng.poisson(mu).astype(float)
        value, by_eta, by_phi, other = compiled(k, np.log(mu) - 1, zero)
        assert other == pytest.approx(np.log(mu).sum())  # taken before eta is overwritten
        expected = stats.poisson.pmf(counts, mu[:, None]) @ special.gammaln(counts + 1)
        expected -= special.gammaln(k + 1)
        assert value == pytest.approx(stats.poisson.logpmf(k, mu).sum(), abs=1e-9)
        np.testing.assert_allclose(by_eta, k - mu, atol=1e-9)
        np.testing.assert_allclose(by_phi, expected.sum() if is_shared else expected, atol=1e-8)
    k[200] = -1
    assert compiled(k, np.log(mu), zero)[0] == -np.inf
    with pytest.raises(ValueError, match="differ in shape"):
        compiled(k[:5], np.log(mu), zero)


def test_nothing_is_summed_inside_if_the_terms_or_eta_are_still_wanted():
    x, zeros = pt.vector(), np.zeros(2)
    terms = ops.log_pmf(Parametrisation.CMP, [0, 2], 2 * x, 0)
    of_input = ops.log_pmf(Parametrisation.CMP, [0, 2], x, 0).sum()
    expected = stats.poisson.logpmf([0, 2], 1)
    for total, other, value in [
        (terms.sum(), terms, expected),
        (terms.sum(), 2 * x, 0),
        (of_input, x + 1, 1),
    ]:
        compiled = function([x], [total, other], "C")
        found = compiled(zeros)
        assert not has_inner_sum(compiled) and not zeros.any()
        assert found[0] == pytest.approx(expected.sum())
        np.testing.assert_allclose(found[1], value)


def test_an_eta_that_cannot_be_written_is_left_alone():
    class ReadOnly(pytensor.graph.Op):  # as an array that comes from JAX is
        itypes = otypes = (pt.dvector,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.frombuffer(inputs[0].tobytes())

    x = pt.dvector()
    compiled = function([x], ops.log_pmf(Parametrisation.CMP, [0, 2], ReadOnly()(x), 0).sum(), "C")
    assert has_inner_sum(compiled)
    assert compiled([0, 0]) == pytest.approx(stats.poisson.logpmf([0, 2], 1).sum())


def test_a_gradient_takes_one_pass_and_no_exp():
    with pm.Model() as model:
        CMPmu("y", pt.exp(pm.Flat("b") * np.arange(3.0)), pm.Flat("phi"), observed=[1, 2, 3])
    compiled = model.logp_dlogp_function(ravel_inputs=True, mode=PYTHON)._pytensor_function
    names = [str(node.op) for node in compiled.maker.fgraph.apply_nodes]
    assert [name for name in names if "CMPmu" in name] == ["LogPmf{CMPmu, 1}"]
    assert not {"Exp", "Log", "Gammaln"} & set(names)


@pytest.mark.slow
def test_models_and_compiled_functions_open_in_a_new_process(tmp_path):
    with pm.Model() as model:
        CMPmean("y", pm.Flat("mu"), 0, observed=[1, 4])
    mu = pt.scalar()
    logp = pytensor.function([mu], pm.logp(CMPmean.dist(mu, 0), [1, 4]).sum(), mode=MODES["Numba"])
    (tmp_path / "saved").write_bytes(cloudpickle.dumps((model, logp)))
    code = (
        "import pickle, warnings; warnings.filterwarnings('error', '.*object mode')\n"
        f"model, logp = pickle.load(open({str(tmp_path / 'saved')!r}, 'rb'))\n"
        "print(logp(3.0), model.compile_logp()({'mu': 3.0}))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    np.testing.assert_allclose(np.float64(printed.split()), stats.poisson.logpmf([1, 4], 3).sum())


def test_ops_survive_pickling_as_equals():
    for op in (LogPmf(Parametrisation.CMP, 2), CMPmu.rv_op):
        assert pickle.loads(pickle.dumps(op)) == op
        assert type(op).__name__.encode() not in pickle.dumps(op)  # a kind, and not a path
    assert CMPmu.rv_op != CMPmean.rv_op

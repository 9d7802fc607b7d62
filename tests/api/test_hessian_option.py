"""Whole solves with the self-scaled models. Each program is slow to compile, so they are few."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
import scipy.optimize

from jaxtrs import Solver, Status, interop, minimize
from jaxtrs.problems import rosenbrock, sphere
from tests.oracles import positive_definite, relative_error

pytestmark = pytest.mark.slow

HESSIANS = ["ss-lbfgs", "ssbroyden"]


def squares(x, A, b):
    return sphere(A @ x - b)


def in_turn(function):
    return lambda *batches: jax.lax.map(lambda member: function(*member), batches)


@pytest.mark.parametrize(("hessian", "batched"), [("ss-lbfgs", in_turn), ("ssbroyden", jax.vmap)])
def test_a_batch_with_bounds_in_float32_and_random_units(hessian, batched):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(24, 30, 12)) + 2 * rng.normal(size=(24, 30, 1))
    b, units = rng.normal(size=(24, 30)) + A.sum(axis=2), 10 ** rng.uniform(-7, 7, (24, 12))
    b[0], b[1::2] = np.nan, rng.normal(size=(12, 30))  # one fails, and half lean on their bounds

    def solve(A, b):
        return minimize(squares, jnp.zeros(12, A.dtype), (A, b), lower=0, hessian=hessian)

    result = jax.jit(batched(solve))(np.float32(A / units[:, None]), np.float32(b))
    assert result.x.dtype == np.float32
    assert result.status.tolist() == [Status.NONFINITE_VALUE] + [Status.CONVERGED] * 23
    exact = [scipy.optimize.nnls(*problem)[0] for problem in zip(A[1:], b[1:], strict=True)]
    np.testing.assert_allclose((result.x / units)[1:], exact, atol=1e-4)


@pytest.mark.parametrize("hessian", HESSIANS)
def test_bad_conditioning_costs_few_evaluations_and_hides_no_flat_direction(hessian):
    def solve(A, **options):
        data = A, A @ np.ones(40)
        return minimize(squares, jnp.zeros(40), data, hessian=hessian, memory=50, **options)

    for seed in range(5):
        rng = np.random.default_rng(seed)
        A = positive_definite(rng, 40, 1e4)
        result = solve(A)
        assert result.success and result.nfev < 2000 and np.abs(result.x - 1).max() < 1e-8
        rotation = np.linalg.qr(rng.normal(size=(40, 40)))[0]
        flat = solve(np.append(np.linspace(1, 0.5, 39), 3e-7)[:, None] * rotation)
        assert flat.success and np.abs(flat.x - 1).max() < 1e-2
    short = solve(A, maxiter=3)
    assert short.status == Status.MAXITER and 'hessian="ss-lbfgs"' in short.message
    with pytest.raises(ValueError, match=f"made with hessian='{hessian}', but hessian is 'lbfgs'"):
        minimize(squares, jnp.zeros(40), (A, A[0]), state=short.state)


def test_the_derivative_of_the_solution():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(7, 3)), rng.normal(size=7)

    def solve(b):
        return minimize(squares, jnp.zeros(3), (A, b), hessian="ssbroyden").x

    assert relative_error(jax.jit(jax.jacrev(solve))(b), np.linalg.pinv(A)) < 1e-8


def test_the_dense_matrix_is_stored_once():
    solve = jax.jit(lambda x: minimize(sphere, x, hessian="ssbroyden"))
    used = solve.lower(jax.ShapeDtypeStruct((20_000,), float)).compile().memory_analysis()
    assert used.temp_size_in_bytes + used.output_size_in_bytes < 1.05 * 8 * 20_000**2


def test_bad_options_are_refused_before_anything_is_compiled():
    large = np.zeros(20_001)
    with pytest.raises(ValueError, match=r'n = 20,001\. Use hessian="ss-lbfgs"'):
        minimize(sphere, large, hessian="ssbroyden")
    with pytest.raises(ValueError, match="limited to n = 20,000"):
        Solver(hessian="ssbroyden").init(large, 0.0, large)
    with pytest.raises(ValueError, match="hessian must be"):
        minimize(sphere, 1.0, hessian="bfgs")
    with pytest.raises(ValueError, match="hessian must be"):
        interop.optimistix.TrustLBFGS(0, 0, hessian="bfgs")
    with pytest.raises(ValueError, match='needs hessian="lbfgs"'):
        minimize(sphere, 1.0, hessian="ss-lbfgs", subproblem="dnr")


def test_the_scipy_adapter():
    options = {"method": interop.scipy.trust_lbfgs, "options": {"hessian": "ssbroyden"}}
    result = scipy.optimize.minimize(scipy.optimize.rosen, np.zeros(4), **options)
    assert result.success and np.abs(result.x - 1).max() < 1e-5
    # The errors of finite differences can leave an eigenvalue that is zero to within rounding.
    assert np.linalg.eigvalsh(result.hess_inv.todense())[0] > -1e-15

    options["jac"] = scipy.optimize.rosen_der
    result = scipy.optimize.minimize(scipy.optimize.rosen, np.zeros(4), **options)
    exact = np.linalg.inv(scipy.optimize.rosen_hess(np.ones(4)))
    found = np.linalg.eigvalsh(result.hess_inv.todense())
    np.testing.assert_allclose(found, np.linalg.eigvalsh(exact), rtol=0.5)
    assert not hasattr(result.hess_inv, "sk")


def test_the_optax_adapter():
    optimizer, x = interop.optax.trust_lbfgs(memory_size=3, hessian="ss-lbfgs"), jnp.zeros(4)

    @jax.jit
    def update(x, state):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        step, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(x, step), state

    state = optimizer.init(x)
    assert "ss-lbfgs" in repr(state.inner.merge())
    for _ in range(150):
        x, state = update(x, state)
    assert state.status == Status.CONVERGED and np.abs(x - 1).max() < 1e-8


def test_the_optimistix_adapter():
    solver = interop.optimistix.TrustLBFGS(1e-9, 1e-9, hessian="ssbroyden")
    solution = optimistix.minimise(lambda y, _: rosenbrock(y), solver, jnp.zeros(4))
    assert "ssbroyden" in repr(solution.state.inner) and np.abs(solution.value - 1).max() < 1e-7

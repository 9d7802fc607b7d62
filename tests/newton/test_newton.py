"""Whole solves with `hessian="exact"`. Problems of one size and precision share their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.statuses.families import FAMILIES
from benchmarks.statuses.judge import MINIMUM, judge
from benchmarks.statuses.solvers import run_jaxtrs
from jaxtrs import Constraint, Solver, Status, interop, minimize
from jaxtrs.problems import rosenbrock


def newton(fun, x0, *args, **options):
    return minimize(fun, x0, args, hessian="exact", **options)


def test_a_quadratic_takes_one_step_and_no_probe():
    A, b = np.array([[1e8, 999.0], [999.0, 0.01]]), np.array([3.0, -1e-4])
    result = newton(lambda x: x @ A @ x / 2 - b @ x + 1, np.zeros(2))
    assert result.success and result.nit <= 2 and result.nhvp == 2 * result.nfev
    assert_allclose(result.x, np.linalg.solve(A, b), rtol=1e-10)


def test_the_steps_do_not_depend_on_the_units():
    def run(units, size):
        return newton(lambda x: size * rosenbrock(x / units), units * np.array([-1.2, 1.0]))

    plain, scaled = run(np.ones(2), 1.0), run(2.0 ** np.array([-40, 30]), 2.0**-20)
    assert plain.success and scaled.success and plain.nit == scaled.nit < 35
    assert_allclose(plain.x, 1, rtol=1e-12)


@pytest.mark.parametrize(
    ("fun", "start", "least"),
    [
        (lambda x: (x[0] * x[1] - 1) ** 2, [0, 0], 0),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], 0),  # the hard case
        (lambda x: x[0] ** 2 + x[1] ** 3 + x[1] ** 4, [1, 1], -27 / 256),  # past an inflection
        (lambda x: jnp.sum((x - 2) ** 4), [1, 1], 0),
        (lambda x: jnp.sum(abs(x) ** 1.5 - 1.5 * x), [0, 0], -1),  # H is not finite at the start
        (lambda x: jnp.sum(jnp.sqrt(1 + (x * np.array([1e-6, 1e5]) - 50) ** 2)), [1, 1], 2),
    ],
)
def test_hard_starts_reach_the_minimum(fun, start, least):
    result = newton(fun, np.array(start, float))
    assert result.success and result.fun == pytest.approx(least, abs=1e-12)


@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: x[0] ** 2 + jnp.exp(-x[1]) + 1, Status.PLATEAU),
        (lambda x: x[0] ** 2 - x[1] ** 2, Status.UNBOUNDED),
        (lambda x: x[0] ** 2 + x[1], Status.UNBOUNDED),
    ],
)
def test_no_minimum_is_no_success(fun, status):
    assert newton(fun, np.ones(2)).status == status


def test_resuming_changes_no_step():
    whole, first = (newton(rosenbrock, -np.ones(2), maxiter=limit) for limit in (100, 5))
    rest = newton(rosenbrock, -np.ones(2), maxiter=100, state=first.state)
    assert rest.success and 5 + rest.nit == whole.nit and rest.nhvp == 2 * rest.nfev
    with pytest.raises(ValueError, match="hessian='exact'"):
        minimize(rosenbrock, -np.ones(2), state=first.state)


def test_what_it_cannot_do_is_refused_with_a_remedy():
    def in_numpy(x):
        return jax.pure_callback(lambda x: (x @ x, 2 * x), (x[0], x), x)

    with pytest.raises(ValueError, match=r"second derivatives.*callback.*Leave hessian out"):
        newton(in_numpy, jnp.ones(2), jac=True)
    with pytest.raises(ValueError, match="no constraints"):
        newton(rosenbrock, np.ones(2), constraints=Constraint(jnp.sum, upper=1))
    with pytest.raises(ValueError, match="noise=0"):
        newton(rosenbrock, np.ones(2), noise=0.1)
    for make in (
        Solver,
        interop.optax.trust_lbfgs,
        lambda **option: interop.optimistix.TrustLBFGS(0, 0, **option),
        lambda **option: interop.scipy.trust_lbfgs(np.sum, np.ones(2), **option),
    ):
        with pytest.raises(ValueError, match=r"Call jaxtrs\.minimize"):
            make(hessian="exact")


@pytest.mark.slow
def test_a_bounded_pytree_under_vmap_and_its_derivatives():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(20, 10)), rng.normal(size=(3, 20))

    def solve(b):
        def f(p):
            return jnp.sum((A @ jnp.append(p["a"], p["b"]) - b) ** 2)

        result = newton(f, {"a": jnp.ones(9), "b": 1.0}, lower=0)
        return result.x["a"].sum() + result.x["b"], result.success

    (totals, successes), slopes = jax.vmap(jax.value_and_grad(solve, has_aux=True))(b)
    for one, total, slope in zip(b, totals, slopes, strict=True):
        x = scipy.optimize.nnls(A, one)[0]
        assert total == pytest.approx(x.sum())
        assert_allclose(slope, np.linalg.pinv(A[:, x > 0]).sum(axis=0), atol=1e-10)
    assert successes.all()


@pytest.mark.slow
def test_many_unknowns_take_only_products_which_are_counted():
    n, calls = 300, []
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, n)

    def counted(v):
        return jax.pure_callback(lambda v: calls.append(1) or v, v, v)

    @jax.custom_vjp
    def watched(x):
        return x

    watched.defvjp(lambda x: (x, None), lambda _, v: (counted(v),))

    def f(u):
        return jnp.sum(jnp.cosh(u - jnp.linspace(-1, 2, n))) + 50 * jnp.sum(jnp.diff(u) ** 2)

    def jac(x):
        return jax.grad(f)(watched(x) / units) / units

    result = newton(lambda x: f(x / units), np.ones(n) * units, jac=jac, lower=0)
    expected = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(f)), np.ones(n), jac=True, bounds=[(0, None)] * n, tol=1e-15
    )
    assert result.success and result.nhvp == len(calls) > 0
    assert_allclose(result.x / units, expected.x, atol=1e-4)
    assert max(leaf.size for leaf in jax.tree.leaves(result)) < n * n / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seeds", "has_minimum"),
    [
        ("gmm/same-start", [0, 1], True),
        ("humped", [1, 4, 7], True),
        ("separable/partly", [3, 4], False),
        ("saturation/convex", [13, 19], True),
    ],
)
def test_the_status_is_true_in_float32(family, seeds, has_minimum):
    for problem in map(FAMILIES[family].problem, seeds):
        answer = run_jaxtrs(problem, "minimize", "float32", hessian="exact")
        is_minimum = judge(problem, answer.x, "float32").verdict == MINIMUM
        assert (answer.status == "CONVERGED") == is_minimum == has_minimum


def test_a_value_that_starts_near_zero_by_chance_freezes_no_variable():
    y = np.random.default_rng(0).normal(1e-12, 1e-13, 100)
    result = newton(lambda p: jnp.sum(p[1] + ((y - p[0]) * jnp.exp(-p[1])) ** 2 / 2), np.zeros(2))
    assert result.success and result.nit < 200
    assert_allclose(result.x, [y.mean(), np.log(y.std())], rtol=1e-8)


@pytest.mark.slow
def test_bounded_fits_in_float32_and_any_units_end_exactly_on_their_bounds():
    @jax.jit
    def solve(A, y):
        return newton(lambda x: jnp.sum((A @ x - y) ** 2), jnp.ones(5, A.dtype), lower=0)

    for rng in map(np.random.default_rng, range(200)):
        A, y = rng.normal(size=(40, 5)) + 2 * rng.normal(size=(40, 1)), rng.normal(size=40)
        result = solve(np.float32(A * 10 ** rng.uniform(-5, 5, 5)), np.float32(y))
        assert result.success and np.array_equal(result.x == 0, scipy.optimize.nnls(A, y)[0] == 0)

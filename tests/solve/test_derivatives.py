import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrs import minimize
from jaxtrs.problems import rosenbrock, sphere
from tests.oracles import positive_definite, relative_error


def test_a_value_that_is_closed_over():
    def solve(p):
        return minimize(lambda z: (6 - p * z) ** 2 / 2, 0.0).x

    assert jax.value_and_grad(solve)(2.0) == pytest.approx((3, -1.5))


def test_first_and_second_derivatives_under_jit_and_vmap():
    def solve(t):
        result = minimize(lambda x, t: (x - 1) ** 2 / 2 + t * x**2 / 2, 0.0, (t,))
        return jnp.stack([result.x, result.fun])

    def derivatives(t):
        return jax.jvp(solve, (t,), (1.0,))[1], jax.hessian(solve)(t)

    t = np.array([1.0, 3.0])
    first, second = jax.jit(jax.vmap(derivatives))(t)
    np.testing.assert_allclose(first.T, [-1 / (1 + t) ** 2, 0.5 / (1 + t) ** 2])
    np.testing.assert_allclose(second.T, [2 / (1 + t) ** 3, -1 / (1 + t) ** 3])


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_aux_also_from_a_start_at_the_minimum(start):
    def aux(a):
        return minimize(lambda x: ((x - a) ** 2, (x**2, 7)), start, has_aux=True).aux[0]

    assert jax.value_and_grad(aux)(3.0) == pytest.approx((9, 6))


@pytest.mark.parametrize(
    ("a", "lower", "upper", "dx", "df"),
    [
        (0.5, 0.0, 10.0, (1, 0, 0), (0, 0, 0)),
        (20.0, 0.0, 10.0, (0, 0, 1), (11, 0, -11)),
        (-5.0, 0.0, 10.0, (0, 1, 0), (-4, 4, 0)),
        (20.0, 10.0, 10.0, (0, 0, 1), (11, 0, -11)),
    ],
)
def test_bounds_active_or_not(a, lower, upper, dx, df):
    def solve(a, lower, upper):
        result = minimize(lambda x: (x - 1 - a) ** 2 / 2, 0.0, lower=lower, upper=upper)
        return result.x, result.fun

    np.testing.assert_allclose(jax.jacrev(solve, (0, 1, 2))(a, lower, upper), [dx, df], atol=1e-9)


def test_coupled_variables_at_bounds_against_finite_differences():
    def solve(p):
        return minimize(lambda x: rosenbrock(x) + p[0] * sphere(x), jnp.zeros(4), upper=p[1:]).x

    p, h = jnp.array([0.1, 2, 0.4, 2, 2]), 1e-5
    assert solve(p)[1] == 0.4
    differences = [(solve(p + h * e) - solve(p - h * e)) / (2 * h) for e in np.eye(5)]
    np.testing.assert_allclose(jax.jacfwd(solve)(p).T, differences, atol=1e-6)


def test_hypergradients_of_ridge_regression():
    rng = np.random.default_rng(0)
    X, y, target = rng.normal(size=(1200, 1000)), rng.normal(size=1200), rng.normal(size=1000)

    def outer(penalties):
        fit = minimize(lambda w: sphere(X @ w - y) + penalties @ w**2, jnp.zeros(1000))
        return sphere(fit.x - target)

    penalties = np.exp(rng.normal(size=1000))
    H = X.T @ X + np.diag(penalties)
    w = np.linalg.solve(H, X.T @ y)
    exact = -2 * w * np.linalg.solve(H, w - target)
    assert relative_error(jax.grad(outer)(penalties), exact) < 1e-8


@pytest.mark.parametrize(
    ("dtype", "condition", "factor", "tolerance"),
    [
        *[(np.float64, condition, 1.0, 1e-6) for condition in (1e2, 1e5, 1e8)],
        *[(np.float64, 1e3, factor, 1e-9) for factor in (1e-150, 1e150)],
        *[(np.float32, 1e3, factor, 1e-3) for factor in (1.0, 1e18)],
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_ill_conditioned_and_ill_scaled_problems(dtype, condition, factor, tolerance, seed):
    rng = np.random.default_rng(seed)
    H, b, c = positive_definite(rng, 8, condition), rng.normal(size=8), rng.normal(size=8)

    def outer(b, H, factor):
        return minimize(lambda x: factor * (x @ H @ x / 2 - b @ x), np.zeros(8, dtype)).x @ dtype(c)

    found = jax.grad(outer)(dtype(b), dtype(H), dtype(factor))
    assert relative_error(found, np.linalg.solve(H, c)) < tolerance


def test_an_unused_variable_follows_the_start():
    def solve(a, start):
        return minimize(lambda x: (x[0] - a) ** 2, start).x

    by_a, by_start = jax.jacrev(solve, (0, 1))(3.0, jnp.ones(2))
    np.testing.assert_allclose(by_a, [1, 0])
    np.testing.assert_allclose(by_start, [[0, 0], [0, 1]])


def test_a_singular_hessian_gives_what_is_determined_and_nan_for_the_rest():
    def outer(a, weights):
        return minimize(lambda x: (x[0] + 2 * x[1] - a) ** 2, jnp.zeros(2)).x @ weights

    assert jax.grad(outer)(3.0, jnp.array([1.0, 2.0])) == pytest.approx(1)
    assert np.isnan(jax.grad(outer)(3.0, jnp.array([1.0, 0.0])))


def test_a_minimum_without_curvature_gives_nan_not_zero():
    assert np.isnan(jax.grad(lambda a: minimize(lambda x: (x - a) ** 4, 3.0).x)(3.0))


def test_a_failed_solve_gives_nan():
    def solve(a, maxiter):
        result = minimize(lambda x: rosenbrock(x - a) + a, jnp.zeros(2), maxiter=maxiter)
        return result.x[0], result.fun

    assert np.isnan(jax.jacrev(solve)(0.5, 3)).all()
    assert jax.jacrev(solve)(0.5, 500) == pytest.approx((1, 1))


def test_complex_unknowns_and_a_custom_vjp():
    square = jax.custom_vjp(lambda r: r**2)
    square.defvjp(lambda r: (square(r), r), lambda r, ct: (2 * r * ct,))

    def outer(a):
        z = minimize(lambda z: jnp.expm1(square(z.real - a)) + (z.imag - 2 * a) ** 2, 0j).x
        return jnp.abs(z) ** 2

    assert jax.grad(outer)(0.5) == pytest.approx(5)


def test_only_the_derivative_of_x_needs_a_linear_solve():
    def loops(function):
        return jax.jit(function).lower(2.0).as_text().count("stablehlo.while")

    def solve(a):
        return minimize(lambda x: rosenbrock(x) + a * sphere(x), jnp.zeros(4))

    def value(a):
        return solve(a).fun

    def first(a):
        return solve(a).x[0]

    assert loops(value) <= loops(jax.grad(value)) < loops(jax.grad(first))
    assert "custom_linear_solve" not in str(jax.make_jaxpr(first)(2.0))
    assert "custom_linear_solve" not in str(jax.make_jaxpr(jax.grad(value))(2.0))

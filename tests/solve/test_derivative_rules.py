"""Custom derivative rules, and objectives that have no second derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxtrs import minimize

pytestmark = pytest.mark.slow

A = np.float64(2)  # of one type in every mode, so that they share the compiled solve


def with_jvp(k):
    identity = jax.custom_jvp(lambda a: a)
    identity.defjvp(lambda primals, tangents: (primals[0], k * tangents[0]))
    return identity


def with_vjp(k):
    identity = jax.custom_vjp(lambda a: a)
    identity.defvjp(lambda a: (a, None), lambda _, cotangent: (np.array([k])[0] * cotangent,))
    return identity


def solution(s):
    return lambda a: minimize(lambda x: (x - s(a)) ** 2, 0.0).x


@pytest.mark.parametrize(
    ("rule", "derivative"),
    [
        (with_jvp, jax.grad),
        (with_vjp, jax.grad),
    ],
)
def test_a_changed_rule_changes_the_derivative(rule, derivative):
    assert [derivative(solution(rule(k)))(A) for k in (1.0, -1.0)] == pytest.approx([1, -1])


def test_a_changed_rule_under_jit():
    def program(k):
        return jax.jit(jax.grad(jax.jit(solution(with_jvp(k))))).lower(A).as_text()

    assert "1.250000e+00" in program(1.25) and "1.250000e+00" not in program(2.5)


def test_a_rule_that_shows_only_in_the_second_derivative():
    def half_square(k):
        function = jax.custom_jvp(lambda a: a**2 / 2)
        function.defjvp(lambda primals, d: (function(*primals), with_jvp(k)(*primals) * d[0]))
        return function

    found = [jax.grad(jax.grad(solution(half_square(k))))(A) for k in (1.0, -1.0)]
    assert found == pytest.approx([1, -1])


def test_the_value_follows_a_rule_that_x_passes_through():
    def value(a):
        return minimize(lambda x: with_vjp(3.0)((x - 1) ** 2 + a), 1.0).fun

    assert jax.grad(value)(A) == pytest.approx(3)


def test_a_new_lambda_with_the_same_rules_compiles_nothing(caplog):
    def derivative(shift):
        def solve(a):
            return minimize(lambda x: jax.nn.softplus(x - shift) - with_jvp(2.0)(a) * x, 0.0).x

        return jax.grad(solve)(0.25)

    with jax.log_compiles():
        derivative(0.5)
        assert "Compiling" in caplog.text
        caplog.clear()
        found = derivative(1.5)
    assert "Compiling" not in caplog.text
    assert found == pytest.approx(2 / (0.25 * 0.75))


def slope_on_the_host(x, a):
    return 2 * (x - a)


def from_the_host(a):
    def jac(x, a):
        return jax.pure_callback(slope_on_the_host, x, x, a, vmap_method="sequential")

    return minimize(lambda x, a: (x - a) ** 2 + a**2, 0.0, (a,), jac=jac)


EXPLAINED = r"result\.x.*do not support JVP.*custom_jvp"


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_missing_derivative_is_explained_whenever_it_is_used(mode):
    assert mode(lambda a: from_the_host(a).fun)(jnp.float64(3)) == pytest.approx(6)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match=EXPLAINED):
            assert np.isnan(mode(lambda a: from_the_host(a).x)(jnp.float64(3)))


@pytest.mark.parametrize("mode", [jax.jacfwd, lambda function: jax.grad(jax.jit(function))])
def test_under_jit_it_is_explained_before_compiling(mode):
    jax.jit(mode(lambda a: from_the_host(a).fun)).lower(jnp.float64(3))
    with pytest.warns(RuntimeWarning, match=EXPLAINED):
        jax.jit(mode(lambda a: from_the_host(a).x)).lower(jnp.float64(3))


@pytest.mark.parametrize("error", [TypeError, ValueError, NotImplementedError])
def test_a_bug_in_a_rule_is_raised(error):
    identity = jax.custom_jvp(lambda a: a)

    @identity.defjvp
    def _(primals, tangents):
        raise error("a bug")

    with pytest.raises(error, match="a bug"):
        jax.grad(solution(identity))(A)


def test_a_gradient_with_a_while_loop_in_forward_mode():
    def jac(x, a):
        cube = lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]
        return cube - a

    def solve(a):
        return minimize(lambda x, a: x**4 / 4 - a * x, 1.0, (a,), jac=jac).x

    assert jax.jacfwd(solve)(8.0) == pytest.approx(1 / 12)

"""Custom derivative rules, and objectives that have no second derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxtrs import minimize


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
        (with_jvp, jax.jacfwd),
        (with_jvp, lambda function: jax.grad(jax.jit(function))),
        (with_vjp, jax.grad),
    ],
)
def test_a_changed_rule_changes_the_derivative(rule, derivative):
    assert [derivative(solution(rule(k)))(2.0) for k in (1.0, -1.0)] == pytest.approx([1, -1])


def test_a_rule_that_shows_only_in_the_second_derivative():
    def half_square(k):
        function = jax.custom_jvp(lambda a: a**2 / 2)
        function.defjvp(lambda primals, d: (function(*primals), with_jvp(k)(*primals) * d[0]))
        return function

    found = [jax.grad(jax.grad(solution(half_square(k))))(2.0) for k in (1.0, -1.0)]
    assert found == pytest.approx([1, -1])


def test_the_value_follows_a_rule_that_x_passes_through():
    def value(a):
        return minimize(lambda x: with_vjp(3.0)((x - 1) ** 2 + a), 1.0).fun

    assert jax.grad(value)(2.0) == pytest.approx(3)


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


def from_the_host(a):
    def jac(x, a):
        return jax.pure_callback(lambda x, a: 2 * (x - a), x, x, a, vmap_method="sequential")

    return minimize(lambda x, a: (x - a) ** 2 + a**2, 0.0, (a,), jac=jac)


MODES = {
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "jit of jacfwd": lambda function: jax.jit(jax.jacfwd(function)),
    "grad of jit": lambda function: jax.grad(jax.jit(function)),
    "jacfwd of vmap": lambda function: jax.jacfwd(lambda a: jax.vmap(function)(jnp.r_[a])[0]),
}


@pytest.mark.parametrize("derivative", MODES.values(), ids=MODES)
def test_a_missing_derivative_is_explained_only_if_it_is_used(derivative):
    assert derivative(lambda a: from_the_host(a).fun)(3.0) == pytest.approx(6)
    for _ in range(1 if derivative is MODES["jit of jacfwd"] else 2):
        with pytest.warns(RuntimeWarning, match=r"result\.x.*do not support JVP.*custom_jvp"):
            assert np.isnan(derivative(lambda a: from_the_host(a).x)(3.0))


@pytest.mark.parametrize("error", [TypeError, ValueError, NotImplementedError])
def test_a_bug_in_a_rule_is_raised(error):
    identity = jax.custom_jvp(lambda a: a)

    @identity.defjvp
    def _(primals, tangents):
        raise error("a bug")

    with pytest.raises(error, match="a bug"):
        jax.grad(solution(identity))(2.0)


def test_a_gradient_with_a_while_loop_in_forward_mode():
    def jac(x, a):
        cube = lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]
        return cube - a

    def solve(a):
        return minimize(lambda x, a: x**4 / 4 - a * x, 1.0, (a,), jac=jac).x

    assert jax.jacfwd(solve)(8.0) == pytest.approx(1 / 12)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxtrs import Constraint, minimize

pytestmark = pytest.mark.slow

UNITS = np.array([1e-4, 1.0, 1e5])


def solved(numbers):
    """The lowest point of a ball in the direction q, with x₂ on a bound, and a slack constraint."""
    q, (squared_radius, least, centre) = numbers[:3], numbers[3:]
    units = UNITS.astype(numbers.dtype)
    ball = Constraint(lambda p, q: jnp.sum((p * units - centre) ** 2), upper=squared_radius)
    slack = Constraint(lambda p, q: p[0] * units[0], lower=-9 * squared_radius)
    lower = jnp.array([-np.inf, -np.inf, least]) / units
    result = minimize(
        lambda p, q: q @ (p * units), 1 / units, (q,), lower=lower, constraints=[ball, slack]
    )
    outputs = result.x * units, result.fun, result.jac / units, result.multipliers, result.violation
    return ravel_pytree(outputs)[0]


def exact(numbers):
    q, (squared_radius, least, centre) = numbers[:3], numbers[3:]
    radius, slope = jnp.sqrt(squared_radius - (least - centre) ** 2), jnp.linalg.norm(q[:2])
    x = jnp.append(centre - radius * q[:2] / slope, least)
    return ravel_pytree((x, q @ x, q, -slope / (2 * radius), 0.0, 0.0))[0]


@pytest.mark.parametrize(
    "mode, dtype, tol", [(jax.jacfwd, np.float32, 1e-4), (jax.jacrev, np.float64, 1e-9)]
)
def test_by_args_closed_over_values_bounds_and_sides(mode, dtype, tol):
    derivative = jax.jit(mode(solved))
    numbers = np.array([1, 2, 3, 4, -0.5, 0.2])
    assert_allclose(derivative(numbers.astype(dtype)), jax.jacfwd(exact)(numbers), atol=tol)
    numbers[3] = -1  # no ball is that small
    assert np.isnan(derivative(numbers.astype(dtype))[:4, 3]).all()


def test_two_equal_constraints_give_no_derivative_by_one_of_their_sides():
    def x_of(side):
        rows = [Constraint(jnp.sum, 1.0, 1.0), Constraint(jnp.sum, side, side)]
        return minimize(lambda x: x @ x, jnp.arange(2.0), constraints=rows).x[0]

    assert np.isnan(jax.jit(jax.grad(x_of))(1.0))

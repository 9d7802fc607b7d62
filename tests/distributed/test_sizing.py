"""Constraints on unbounded variables whose starts say nothing of their units, or mislead."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrs import Constraint, distributed
from tests.distributed.executors import Inline

UNITS = np.array([1e-6, 1e5])
NEAREST = np.array([2, 1]) / 5**0.5  # to (2, 1), on the unit disc


def minimize(outputs, start, units, dtype=np.float64, **options):
    """Of the first output, where the second is at most 0."""
    return distributed.minimize(
        lambda x: dtype(outputs(x / units)),
        start,
        objective=lambda x, y: y[0],
        constraints=Constraint(lambda x, y: y[1], upper=0),
        **{"executor": Inline(), "max_simulations": 400, **options},
    )


def disc(u):
    return [np.sum((u - [2, 1]) ** 2), u @ u - 1]


@pytest.mark.parametrize(
    ("start", "dtype"), [([0, 0], np.float32), ([0, 5e4], np.float32), ([1, 1], np.float64)]
)
def test_least_squares(start, dtype, inline):
    result = distributed.least_squares(
        lambda x: dtype(x / UNITS - [2, 1]),
        start,
        constraints=Constraint(lambda x, y: jnp.sum((x / UNITS) ** 2), upper=1),
        executor=inline,
        max_simulations=400,
    )
    assert result.success
    np.testing.assert_allclose(result.x / UNITS, NEAREST, atol=1e-3)


@pytest.mark.parametrize("start", [[0, 0], [1, 1]])
def test_pareto(start, inline):
    def simulate(x):
        u = x / UNITS
        return np.float32([np.sum((u - [0, 1]) ** 2), np.sum((u - [2, 1]) ** 2), u[0]])

    front = distributed.pareto(
        simulate,
        start,
        objectives=(lambda x, y: y[0], lambda x, y: y[1]),
        constraints=Constraint(lambda x, y: y[2], upper=1.5),
        tradeoffs=4,
        executor=inline,
    )
    assert front.success and len(front.points) == 4
    np.testing.assert_allclose(front.points[[0, -1], 0] / UNITS[0], [0, 1.5], atol=0.01)
    np.testing.assert_allclose(front.points[:, 1] / UNITS[1], 1, atol=0.01)


def test_a_start_on_the_constraint():
    result = minimize(disc, [0, 1e-6], UNITS[::-1])
    assert result.success
    np.testing.assert_allclose(result.x / UNITS[::-1], NEAREST, atol=1e-4)


def test_a_start_at_which_every_function_is_zero():
    units = np.array([1e-13, 1e-12])
    result = minimize(lambda u: [u.sum(), u @ u - 2 * u[0]], [0, 0], units)
    assert result.success
    np.testing.assert_allclose(result.x / units, [1 - 0.5**0.5, -(0.5**0.5)], atol=1e-4)


def test_a_minimum_at_zero_does_not_shrink_the_scale_for_ever():
    result = minimize(lambda u: [u @ u, u[0] - u[1]], [0.3, 0.1], 1, np.float32)
    assert result.success and result.nsim < 80
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


def test_bounded_integer_fixed_and_idle_variables_beside_an_open_one():
    units = np.r_[UNITS, 1, 1, 1]
    box = {"lower": [0, 0, None, 7, None], "upper": [None, 3e5, None, 7, None], "integers": [2]}
    result = minimize(
        lambda u: np.add(disc(u[:2]), [(u[2] - 3) ** 2, 0]), np.zeros(5), units, **box
    )
    assert result.success
    np.testing.assert_allclose((result.x / units)[:4], [*NEAREST, 3, 7], atol=1e-4)


def test_a_budget_that_ends_in_the_last_check_is_no_success_and_resumes(tmp_path):
    whole, store = minimize(disc, [0, 0], UNITS), tmp_path / "runs.sqlite"
    short = minimize(disc, [0, 0], UNITS, store=store, max_simulations=whole.nsim - 1)
    assert whole.success and not short.success and "max_simulations" in short.message
    np.testing.assert_array_equal(minimize(disc, [0, 0], UNITS, store=store).x, whole.x)


def test_a_variable_that_is_large_but_varies_little():
    result = minimize(lambda u: disc(u - [1e4, 0]), [1e4, 0], 1)
    assert result.success
    assert result.fun == pytest.approx((5**0.5 - 1) ** 2, abs=1e-4)

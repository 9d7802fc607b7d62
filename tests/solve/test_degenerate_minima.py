"""Minima at which the Hessian is singular, or nearly: each derivative is right or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxtrs import minimize
from tests.solve.family import solve

pytestmark = pytest.mark.slow

FORWARD, REVERSE = 0, 1
in_both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@in_both_precisions
@pytest.mark.parametrize("how", [{"reads": [1, 0]}, {"weights": [1, 0]}])
def test_an_unused_variable_follows_the_start(dtype, how):
    by = solve(dtype, a=3, targets=[1], start=[1, 1], **how).by
    np.testing.assert_allclose(by["a"][:, :2], [[1, 0]] * 2, rtol=1e-6)
    np.testing.assert_array_equal(by["start"][:, :2, :2], [[[0, 0], [0, 1]]] * 2)


@in_both_precisions
def test_a_slope_on_an_unused_variable_leaves_no_minimum(dtype):
    by = solve(dtype, a=3, targets=[1], weights=[1, 0]).by
    assert np.isnan(by["b"][:, :2, 1]).all()
    np.testing.assert_allclose(by["b"][:, 0, 0], 0.5, rtol=1e-6)


@in_both_precisions
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8, 1e15])
@pytest.mark.parametrize("a", [0, 3])
def test_a_minimum_without_curvature_gives_nan_in_any_units(dtype, unit, a):
    unit = 2.0 ** np.round(np.log2(unit))  # so that the start is the minimum exactly
    answer = solve(dtype, a=a, weights=[0], quartic=[1], units=[unit], start=[a * unit])
    assert answer.outputs[0] == a
    assert np.isnan(answer.by["a"][:, 0]).all()


@in_both_precisions
@pytest.mark.parametrize("weight", [1e-9, 1e-12, 1e-18, 1e-24])
def test_a_curvature_that_is_lost_in_rounding_is_not_taken_for_none(dtype, weight):
    """The minimum is at (a, 0). Without the weak term, (a/2, a/2) would do as well."""
    terms = {"J": [[1, 1], [1, -1]], "weights": [1, weight], "targets": [1, 1]}
    found = solve(dtype, a=2, start=[2, 0], **terms).by["a"][:, :2]
    if weight < np.finfo(dtype).eps:
        assert np.isnan(found).all()
    else:
        np.testing.assert_allclose(found, [[1, 0]] * 2, atol=1e-3)


def test_a_tilt_is_seen_beside_a_parameter_in_a_large_unit():
    def total(p):
        start = jnp.zeros(2)
        return minimize(lambda x: (x.sum() - 1 - 1e15 * p[0]) ** 2 + p[1] * x[0], start).x.sum()

    slopes = jax.jit(jax.grad(total))(np.zeros(2))
    assert slopes[0] == pytest.approx(1e15, rel=1e-5) and np.isnan(slopes[1])


@in_both_precisions
def test_a_line_of_minima_gives_what_is_determined_and_nan_for_the_rest(dtype):
    """(u₀ + 2u₁ − a)² + (u₂ − a)². Any b along the line makes it unbounded."""
    by = solve(dtype, a=3, J=[[1, 2]], weights=[1, 0], targets=[1, 0, 1]).by
    assert by["a"][FORWARD, :2] @ [1, 2] == pytest.approx(1)
    assert np.isnan(by["a"][REVERSE, :2]).all()
    np.testing.assert_allclose(by["a"][:, 2], 1, rtol=1e-6)
    assert np.isnan(by["b"][:, 2, :2]).all()
    np.testing.assert_allclose(by["b"][:, 2, 2], 0.5, rtol=1e-6)


TIMES = np.linspace(0, 1, 30, dtype=np.float32)


@jax.jit
def _redundant_fit(y, start, units, penalty):
    """The derivatives of a·b and of a by the data, for the fit a·b·t + c."""

    def fit(y):
        def f(x):
            a, b, c = x / units
            return jnp.sum((a * b * TIMES + c - y) ** 2) + penalty * (a**2 + b**2)

        a, b, _ = minimize(f, start * units).x / units
        return jnp.stack([a * b, a])

    _, linear = jax.linearize(fit, y)
    forward = lax.map(linear, jnp.eye(len(y), dtype=y.dtype)).T
    return forward, *lax.map(jax.linear_transpose(linear, y), jnp.eye(2, dtype=y.dtype))


@pytest.mark.parametrize("seed", range(12))
def test_a_curve_of_minima_gives_what_is_determined(seed):
    rng = np.random.default_rng(seed)
    y = 2 * TIMES + 1 + rng.normal(size=len(TIMES)) * 10.0 ** -(seed % 3)
    start, units = rng.uniform(0.5, 2, 3), 10 ** (rng.uniform(-6, 6, 3) * (seed % 2))
    forward, reverse = _redundant_fit(*map(np.float32, (y, start, units, 0)))
    of_slope = np.linalg.pinv(np.c_[TIMES, np.ones(len(TIMES))])[0]
    np.testing.assert_allclose([forward[0], reverse[0]], [of_slope] * 2, atol=1e-4)
    assert np.isnan(reverse[1]).all()


def test_a_curve_that_a_slight_penalty_tilts_is_not_taken_for_flat():
    """The penalty makes a = b, but its curvature is under one rounding error of the largest."""
    y = 2 * TIMES + 1 + np.random.default_rng(0).normal(size=len(TIMES))
    forward, _ = _redundant_fit(*map(np.float32, (y, np.ones(3), np.ones(3), 5e-7)))
    assert np.isnan(forward).all()

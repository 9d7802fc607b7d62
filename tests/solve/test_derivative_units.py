"""Weak variables, mixed units and bad conditioning, at the sizes that each method serves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrs import minimize
from tests.oracles import positive_definite
from tests.solve import family


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.mark.parametrize(
    ("weight", "unit", "start"),
    [(1e-6, 1, (0, 0)), (1e-8, 1, (0, 0)), (1e-14, 1, (0, 2)), (1, 1e6, (1, 2e6))],
)
def test_a_weak_variable_or_one_in_other_units(dtype, weight, unit, start):
    terms = {"weights": [1, weight], "units": [1, unit], "targets": [1, 1]}
    by_a = family.solve(dtype, a=2, start=start, **terms).by["a"]
    np.testing.assert_allclose(by_a[:, :2], 1, rtol=1e-5)


def chains(a, weights, units):
    """Rows of coupled variables, each row with a weight of its own. The minimum is at `a`."""

    def f(x):
        error = x / units - a
        return weights @ (jnp.sum(error**2, 1) + 5 * jnp.sum(jnp.diff(error) ** 2, 1))

    return minimize(f, jax.lax.stop_gradient(a) * units).x / units


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_thousands_of_variables_each_to_its_own_precision(dtype):
    rng, shape = np.random.default_rng(0), (30, 100)
    a, direction = dtype(rng.normal(size=(2, *shape)))

    @jax.jit
    def both_modes(d, *rest):
        _, forward = jax.linearize(lambda a: chains(a, *rest), a)
        return forward(d), *jax.linear_transpose(forward, a)(d)

    one_entry = np.zeros(shape, dtype)
    one_entry[-1, 50] = 1
    for weakest, octaves in (1, 0), (1e-20, 0), (1, 23), (1e-12, 23):
        weights = np.geomspace(1, weakest, len(a), dtype=dtype)
        units = dtype(2.0 ** rng.integers(-octaves, octaves + 1, shape))
        for d in direction, one_entry:
            for found in both_modes(d, weights, units):
                np.testing.assert_allclose(found, d, rtol=0, atol=200 * np.finfo(dtype).eps)


# The first is factored at once, and the second after iterating has failed.
@pytest.mark.parametrize(("dtype", "n"), [(np.float32, 200), (np.float64, 300)], indirect=["dtype"])
def test_a_rotated_quadratic_is_as_accurate_as_a_dense_solve(dtype, n):
    @jax.jit
    def derivative(H, direction):
        def solve(a):
            return minimize(lambda x: (x - a) @ H @ (x - a) / 2, jnp.zeros(n)).x

        return jax.jvp(solve, (jnp.zeros(n),), (direction,))[1]

    rng = np.random.default_rng(0)
    hard, hopeless = (1e6, 1e10) if dtype == np.float32 else (1e12, 1e20)
    H, direction = dtype(positive_definite(rng, n, hard)), dtype(rng.normal(size=n))
    dense = jnp.linalg.solve(H, H @ direction)
    error = np.linalg.norm(derivative(H, direction) - direction)
    assert error <= 3 * np.linalg.norm(dense - direction)
    assert np.isnan(derivative(dtype(positive_definite(rng, n, hopeless)), direction)).all()

"""Random problems against dense float64 references."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import lu_factor, lu_solve

from jaxtrs import minimize
from tests.oracles import positive_definite

pytestmark = pytest.mark.slow

# The accuracy that the manual states: this many times eps · condition, and never worse than a half.
ACCURACY, WORST = 4, 0.5


class Problem(NamedTuple):
    """½ uᵀHu + Σ uᵢ⁴ / 4 − bᵀu for u = x / units, above the bounds, with its minimum at `start`."""

    H: np.ndarray
    quartic: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    units: np.ndarray
    start: np.ndarray


def draw(rng, n, dtype):
    """A problem, its Hessian in u, and which variables are free."""
    eps = np.finfo(dtype).eps
    H = positive_definite(rng, n, (100 / eps) ** rng.uniform())
    H = dtype((H + H.T) / 2 / np.linalg.norm(H, 2))
    is_free = rng.uniform(size=n) >= rng.choice([0, 0.3])
    is_free[0] = True
    u, quartic = dtype(rng.normal(size=n)), dtype(rng.choice([0, 0, 0, 0.1]))
    b = np.float64(H) @ u + quartic * np.float64(u) ** 3 - np.where(is_free, 0, 1)
    lower = np.where(is_free, rng.choice([-np.inf, -10], n), u)
    units = 2.0 ** (rng.integers(-23, 24, n) * rng.integers(2))
    problem = Problem(*map(dtype, (H, quartic, b, lower, units, u * units)))
    return problem, H + np.diag(3 * quartic * np.float64(u) ** 2), is_free


@jax.jit
def derivatives(problem, d_b, d_lower, weights):
    def solve(b, lower):
        def f(x):
            u = x / problem.units
            return u @ problem.H @ u / 2 + problem.quartic * jnp.sum(u**4) / 4 - b @ u

        # The start is the minimum, so only the derivative is on trial.
        result = minimize(f, problem.start, lower=lower * problem.units, gtol=1e30)
        return result.x / problem.units

    _, forward = jax.linearize(solve, problem.b, problem.lower)
    backward = jax.linear_transpose(forward, problem.b, problem.lower)
    return forward(d_b, d_lower), backward(weights)


@pytest.mark.parametrize(
    ("dtype", "n", "count"), [(np.float32, 6, 300), (np.float64, 40, 300), (np.float32, 280, 20)]
)
def test_every_answer_is_within_the_stated_accuracy_or_nan(dtype, n, count):
    rng, eps, answered = np.random.default_rng(n), np.finfo(dtype).eps, 0
    for _ in range(count):
        problem, H, free = draw(rng, n, dtype)
        d_b, d_lower, weights = directions = dtype(rng.normal(size=(3, n)))
        with jax.enable_x64(dtype == np.float64):
            du, (by_b, by_lower) = jax.device_get(derivatives(problem, *directions))

        H_free, coupling = H[free][:, free], H[free][:, ~free]
        scale = np.diag(H_free) ** 0.5
        condition = np.linalg.cond(H_free / scale / scale[:, None])
        np.testing.assert_array_equal(du[~free], d_lower[~free])
        sides = d_b[free] - coupling @ d_lower[~free], np.float64(weights[free])
        for found, side in zip((du[free], by_b[free]), sides, strict=True):
            if np.isnan(found).any():
                assert eps * condition > 0.1, "a dense solve would have had two digits"
                continue
            exact = np.linalg.solve(H_free, side)
            error = np.max(np.abs(scale * (found - exact))) / np.max(np.abs(scale * exact))
            assert error <= min(ACCURACY * eps * condition, WORST)
            answered += 1
        if np.isfinite(by_b).all():
            expected = weights[~free] - by_b[free] @ coupling
            margin = 10 * eps * (1 + np.abs(by_b[free]) @ np.abs(coupling))
            assert np.all(np.abs(by_lower[~free] - expected) <= margin)
            assert not by_lower[free].any() and not by_b[~free].any()
    assert answered > 1.5 * count


# The first is factored at once, and the second after iterating has failed.
@pytest.mark.parametrize(
    ("dtype", "n", "hard", "hopeless"), [(np.float64, 40, 1e12, 1e20), (np.float32, 280, 1e6, 1e10)]
)
def test_a_rotated_quadratic_is_as_accurate_as_a_dense_solve(dtype, n, hard, hopeless):
    rng, zeros = np.random.default_rng(0), np.zeros(n)

    def derivative(H, d_b):
        problem = Problem(*map(dtype, (H, 0, zeros, zeros - np.inf, zeros + 1, zeros)))
        with jax.enable_x64(dtype == np.float64):
            return np.asarray(derivatives(problem, *dtype([d_b, zeros, zeros]))[0])

    H, exact = dtype(positive_definite(rng, n, hard)), dtype(rng.normal(size=n))
    dense = lu_solve(lu_factor(H), H @ exact)
    assert np.linalg.norm(derivative(H, H @ exact) - exact) <= 3 * np.linalg.norm(dense - exact)
    assert np.isnan(derivative(positive_definite(rng, n, hopeless), exact)).all()


@pytest.mark.parametrize(("quartic", "accuracy"), [(0, 1e-5), (0.1, 3e-3)])
def test_a_rough_x_loosens_the_solve_only_if_the_hessian_varies(quartic, accuracy):
    rng, n = np.random.default_rng(0), 280
    H = positive_definite(rng, n, 20)
    H, (u, d_b), zeros = H / np.linalg.norm(H, 2), rng.normal(size=(2, n)), np.zeros(n)
    units = 2.0 ** rng.integers(-20, 21, n)
    problem = Problem(*map(np.float32, (H, quartic, zeros, zeros - np.inf, units, u * units)))
    with jax.enable_x64(False):
        found = derivatives(problem, *np.float32([d_b, zeros, zeros]))[0]
    exact = np.linalg.solve(H + np.diag(3 * quartic * u**2), d_b)
    np.testing.assert_allclose(found, exact, rtol=0, atol=accuracy * np.abs(exact).max())

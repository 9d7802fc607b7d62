"""The subproblems of Newton's method, against NumPy's eigenvalues and a search for λ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from jaxtrs._subproblem import indefinite, truncated

EPS = float(np.finfo(float).eps)


def best_reduction(H, g, radius):
    """By duality, which has no gap here, and no special case."""
    values, V = np.linalg.eigh(H)
    least = max(-values[0], 0)

    def dual(power):
        shift = least + 10**power
        return np.sum((g @ V) ** 2 / (values + shift)) / 2 + shift * radius**2 / 2

    return minimize_scalar(dual, bounds=(-13, 6), method="bounded", options={"xatol": 1e-9}).fun


def draw(kind, n, rng):
    V, values, u = (
        np.linalg.qr(rng.normal(size=(n, n)))[0],
        rng.uniform(1, 9, n),
        rng.normal(size=n),
    )
    if kind != "definite":
        values[0] = 0 if kind == "singular" else -2
    u *= {"hard": np.arange(n) > 0, "saddle": 0}.get(kind, 1)
    return V * values @ V.T, V @ u, 10 ** rng.uniform(-1, 1)


@pytest.mark.parametrize("n", [4, 20])
def test_a_full_hessian_gives_nearly_the_best_step(n):
    solve, rng = jax.jit(indefinite.solve, static_argnums=4), np.random.default_rng(n)
    for kind in ["definite", "indefinite", "singular", "hard", "saddle"] * 8:
        H, g, radius = draw(kind, n, rng)
        uphill, reduction = jax.device_get(solve(H, g, jnp.float64(radius), 0.0, EPS))
        assert np.linalg.norm(uphill) <= radius * (1 + 1e-12)
        assert reduction == pytest.approx(g @ uphill - uphill @ H @ uphill / 2, rel=1e-9)
        assert reduction >= 0.9 * best_reduction(H, g, radius), kind


def test_products_give_newtons_step_or_end_on_the_boundary():
    @jax.jit
    def solve(H, g, radius):
        return truncated.solve(lambda v: H @ v, lambda v: v / 3, g, radius, 1e-10, 100)

    rng = np.random.default_rng(0)
    for kind in ["definite", "indefinite"] * 8:
        H, g, radius = draw(kind, 20, rng)
        step, reduction, products = jax.device_get(solve(H, g, jnp.float64(radius)))
        newton = -np.linalg.solve(H, g)
        assert reduction == pytest.approx(-g @ step - step @ H @ step / 2) and products <= 21
        if kind == "definite" and np.linalg.norm(newton) < radius:
            np.testing.assert_allclose(step, newton, atol=1e-9)
        else:
            assert np.linalg.norm(step) == pytest.approx(radius)
        if kind == "definite":  # Yuan (2000)
            assert reduction >= best_reduction(H, g, radius) / 2

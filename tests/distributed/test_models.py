"""The fit, the Hessians and the steps, each against plain linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtrs.distributed._surrogate.fit import Surrogate
from jaxtrs.distributed._surrogate.hessians import BFGS, SR1, GaussNewton, LimitedMemory
from jaxtrs.distributed._surrogate.indefinite import solve_indefinite
from jaxtrs.distributed._surrogate.step import feasible_step, reduction

N = 5


def assert_global_minimum(H, g, radius, s, tol=1e-8):
    """The conditions of Moré and Sorensen, which are necessary and sufficient."""
    length = np.linalg.norm(s)
    multiplier = -s @ (H @ s + g) / length**2
    assert length <= radius * (1 + tol)
    assert_allclose(H @ s + multiplier * s, -g, atol=10 * tol)
    assert multiplier >= -tol and np.linalg.eigvalsh(H)[0] + multiplier >= -tol
    assert abs(multiplier * (radius - length)) <= 10 * tol


@pytest.mark.parametrize("overlap", [1, 1e-9, 1e-200, 0])
@pytest.mark.parametrize("rotate", [True, False])
def test_indefinite_subproblem_and_its_hard_case(overlap, rotate):
    rng = np.random.default_rng(0)
    for _ in range(100):
        Q = np.linalg.qr(rng.normal(size=(N, N)))[0] if rotate else np.eye(N)
        w = np.sort(rng.integers(-3, 6, N)).astype(float)
        a = rng.normal(size=N) * np.where(w == w[0], overlap, 1)
        H, g, radius = Q * w @ Q.T, Q @ a, 10 ** rng.uniform(-1, 1)
        if g.any():
            assert_global_minimum(H, g, radius, solve_indefinite(H, g, radius))


def bfgs(H, s, z):
    return H - np.outer(H @ s, H @ s) / (s @ H @ s) + np.outer(z, z) / (s @ z)


def sr1(H, s, z):
    r = z - H @ s
    return H + np.outer(r, r) / (r @ s)


@pytest.mark.parametrize(
    ("make", "update", "scaling_pair"),
    [(lambda: LimitedMemory(N, 4), bfgs, -1), (lambda: BFGS(N), bfgs, 0), (lambda: SR1(N), sr1, 0)],
)
def test_quasi_newton_with_amended_pairs_is_the_recursion(make, update, scaling_pair):
    rng = np.random.default_rng(1)
    hessian, g, pairs = make(), rng.normal(size=N), []
    hessian.observe(g, None, 1.0)
    for k in range(3):
        s, change = rng.normal(size=N), 0.1 * rng.normal(size=N) * (k > 0)
        hessian.learn(s, np.arange(1, N + 1) * s, moved=True)
        hessian.amend(change)
        pairs.append((s, np.arange(1, N + 1) * s + change))
    s, z = pairs[scaling_pair]
    H = z @ z / (s @ z) * np.eye(N)
    for s, z in pairs:
        H = update(H, s, z)
    assert_allclose(hessian.times(g), H @ g)
    for free in (np.ones(N, bool), np.arange(N) != 2):
        step = hessian.solve(g * free, free, 0.2)
        assert not step[~free].any()
        assert_global_minimum(H[np.ix_(free, free)], g[free], 0.2, step[free], tol=1e-5)


@pytest.mark.parametrize("prior", [0, 1, np.eye(N) + 0.5])
def test_gauss_newton_steps_respect_bounds_and_beat_steepest_descent(prior):
    rng = np.random.default_rng(2)
    for _ in range(30):
        J, g = rng.normal(size=(3, N)), rng.normal(size=N)
        hessian = GaussNewton(prior=prior)
        hessian.observe(g, J, 1.0)
        assert_allclose(hessian.times(g), 2 * (J.T @ J + np.dot(prior, np.eye(N))) @ g)
        lower, upper = -rng.choice([0, 0.3, 9], N), rng.choice([0, 0.3, 9], N)
        step = feasible_step(hessian, g, lower, upper, 1.0, np.zeros(N))
        assert (lower <= step).all() and (step <= upper).all() and step @ step <= 1 + 1e-9
        path = np.clip(-np.outer(np.linspace(0, 1, 50), g) / np.linalg.norm(g), lower, upper)
        assert reduction(hessian, g, step) >= 0.5 * max(reduction(hessian, g, s) for s in path)


def test_repeated_fits_learn_a_quadratic_and_forget_a_wild_output():
    rng = np.random.default_rng(3)
    J, C = rng.normal(size=(2, N)), rng.normal(size=(2, N, N))
    C += C.transpose(0, 2, 1)
    surrogate, weights = Surrogate(N, 2), np.array([1.0, -2.0])
    for k in range(40):
        S = 0.1 * rng.normal(size=(3 * N, N))
        changes = S @ J.T + np.einsum("mi,kij,mj->mk", S, C, S) / 2
        changes[0] += 1e12 * (k == 0)
        fit = surrogate.fit(S, changes, weights, 0.2)
    assert_allclose(fit.jacobian, J, atol=1e-3)
    assert_allclose(surrogate.bend(weights, S[0]), weights @ (C @ S[0]), atol=1e-2)

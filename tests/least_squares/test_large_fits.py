"""Fits that are solved by triangles, and that form no Jacobian for a point that they reject."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxtrs import least_squares
from jaxtrs._arrays import basis
from jaxtrs._subproblem import factored

M, N = 900, 70


def absorbed(x, paths, seen):
    return jnp.exp(-paths @ jnp.exp(x)) - seen


def rays(seed, dtype=np.float64):
    random = np.random.default_rng(seed)
    paths = random.exponential(0.5, (M, N)) * (random.random((M, N)) < 0.1)
    seen = np.exp(-paths @ np.exp(random.normal(-1, 0.5, N))) + random.normal(0, 1e-2, M)
    return dtype(paths), dtype(seen)


def reference(data, **options):
    jacobian = jax.jit(jax.jacfwd(absorbed))
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    data = tuple(map(np.float64, data))
    return scipy.optimize.least_squares(
        absorbed, -np.ones(N), jacobian, args=data, **tight, **options
    )


@pytest.mark.parametrize("condition", [1e1, 1e9, np.inf])
@pytest.mark.parametrize("kind", ["triangle", "full", "held"])
def test_the_step_is_that_of_dense_algebra_at_any_radius(condition, kind):
    random, n = np.random.default_rng(0), 20
    U, V = (np.linalg.qr(random.normal(size=(n, n)))[0] for _ in range(2))
    sigma = np.geomspace(1, 1 / condition, n) if condition < np.inf else 1.0 * (np.arange(n) > 2)
    A = U * sigma @ V
    A = A if kind == "full" else np.linalg.qr(A, mode="r")
    A = A * (np.arange(n) % 7 > 0) if kind == "held" else A
    r = random.normal(size=n)
    solve = jax.jit(factored.solve, static_argnums=3)
    whole = np.linalg.norm(np.linalg.lstsq(A, r, rcond=1e-13)[0])
    for radius in whole * np.array([2, 0.5, 1e-2, 1e-5]):
        s, reduction = solve(A, A.T @ r, radius, 2.0**-52)
        length = np.linalg.norm(s)

        def gain(log_multiplier):
            stacked = np.vstack([A, np.exp(log_multiplier / 2) * np.eye(n)])
            s = np.linalg.lstsq(stacked, np.r_[r, np.zeros(n)], rcond=1e-13)[0]
            return np.linalg.norm(s), (r @ r - np.sum((A @ s - r) ** 2)) / 2

        assert_allclose(length, min(whole, radius), rtol=0.1)
        root = -70.0
        if radius < whole:
            root = scipy.optimize.brentq(lambda t, at=length: gain(t)[0] - at, -70, 30)
        assert_allclose(reduction, (r @ r - np.sum((A @ s - r) ** 2)) / 2, rtol=1e-3)
        assert_allclose(reduction, gain(root)[1], rtol=2e-2)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-3), (np.float64, 1e-7)])
def test_a_large_fit_has_scipys_answer_and_errors_from_fewer_jacobians(dtype, error):
    data = rays(0, dtype)
    fit = least_squares(absorbed, np.ones(N, dtype), data, history=True, maxiter=200)
    known = reference(data)
    variances = np.diag(np.linalg.inv(known.jac.T @ known.jac)) * 2 * known.cost / (M - N)
    assert fit.success
    assert_allclose(fit.x, known.x, atol=error)
    assert_allclose(fit.stderr, variances**0.5, rtol=10 * error)
    assert 1 + fit.history.accepted.sum() <= fit.njev < fit.nfev


def test_a_large_fit_resumes_from_any_step_as_if_it_had_not_paused():
    data = rays(1)
    whole = least_squares(absorbed, np.ones(N), data)
    for pause in range(1, int(whole.nit), 3):
        first = least_squares(absorbed, np.ones(N), data, maxiter=pause)
        second = least_squares(absorbed, np.ones(N), data, state=first.state)
        assert second.success and first.njev + second.njev == whole.njev + 1
        assert_allclose(second.x, whole.x, atol=1e-9)


def test_a_nan_that_only_reverse_mode_meets_does_no_harm():
    def masked(x, A, y, errors):
        return jnp.where(errors > 0, (A @ x - y) / errors, 0)

    A, y = rays(2)
    errors = 1.0 * (np.arange(M) != 5)
    fit = least_squares(masked, np.ones(N), (A, y, errors))
    assert fit.success
    assert_allclose(fit.x, np.linalg.lstsq(A * errors[:, None], y * errors)[0], atol=1e-10)


def test_a_point_whose_jacobian_is_nan_is_not_taken():
    (A, y), t = rays(3), np.linspace(0, 4, M)

    def onset(x):
        return A[:, 2:] @ x[2:] + x[0] * jnp.sqrt(jax.nn.relu(t - x[1])) - y - np.maximum(t - 2, 0)

    fit = least_squares(onset, jnp.ones(N).at[1].set(-1), maxiter=200)
    assert fit.x[1] <= 0 and (fit.stderr > 0).all()
    assert np.isnan(least_squares(onset, jnp.ones(N)).stderr).all()


@pytest.mark.slow
def test_a_batch_of_large_fits_with_active_bounds():
    data = jax.tree.map(lambda *arrays: np.stack(arrays), *map(rays, range(3)))
    fits = jax.jit(jax.vmap(lambda *d: least_squares(absorbed, -np.ones(N), d, upper=-0.8)))(*data)
    assert fits.success.all() and (fits.x == -0.8).any(axis=1).all()
    for seed, x in enumerate(fits.x):
        assert_allclose(x, reference(rays(seed), bounds=(-np.inf, -0.8)).x, atol=1e-6)


def test_products_of_very_long_rows():
    a, b = np.random.default_rng(0).normal(size=(2, 3, 2**18 + 77))
    assert_allclose(jax.jit(basis.cross)(a, b[:2]), a @ b[:2].T, rtol=1e-10)


@pytest.mark.parametrize("condition", [1e4, 1e7])
def test_an_ill_conditioned_fit_with_many_active_bounds_does_not_crawl(condition):
    n = 12
    for seed in range(4):
        random = np.random.default_rng(seed)
        U, V = (np.linalg.qr(random.normal(size=(m, n)))[0] for m in (2 * n, n))
        A = U * np.geomspace(1, 1 / condition, n) @ V
        b = A @ random.normal(size=n) + 1e-4 * random.normal(size=2 * n)
        fit = least_squares(linear, np.zeros(n), args=(A, b), lower=-0.7, upper=0.7)
        exact = scipy.optimize.lsq_linear(A, b, (-0.7, 0.7), method="bvls", tol=1e-15)
        assert fit.success
        assert fit.nfev < 40
        assert_allclose(fit.fun, 2 * exact.cost, rtol=1e-8)


def linear(x, A, b):
    return A @ x - b

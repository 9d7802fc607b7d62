"""The two linear solvers alone, on Hessians that are singular or nearly so."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrs._solve.linear import dense, iterative

METHODS = {"dense": dense.solve, "iterative": partial(iterative.solve, products=10_000)}
N, CLASSES = 15, 3


@partial(jax.jit, static_argnums=(0, 1))
def solve(method, f, x, data, b):
    _, pull_back = jax.vjp(lambda x: jax.grad(f)(x, data), x)
    return METHODS[method](lambda v: pull_back(*v), (jnp.ones(N, bool),), (b,))[0]


def softmax(x, X):
    return jnp.sum(jax.nn.logsumexp(X @ x.reshape(-1, CLASSES), axis=1))


def squares(x, A):
    return jnp.sum((A @ x) ** 2) / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_symmetry_leaves_what_it_does_not_touch(method, dtype):
    rng = np.random.default_rng(0)
    for _ in range(10):
        X, x = rng.normal(size=(500, N // CLASSES)), rng.normal(size=N) / 3
        p = np.exp(X @ x.reshape(-1, CLASSES))
        p /= p.sum(1, keepdims=True)
        spread = p[:, :, None] * (np.eye(CLASSES) - p[:, None, :])
        H = np.einsum("mi,mj,mkl->ikjl", X, X, spread).reshape(N, N)
        v = rng.normal(size=N)
        found = solve(method, softmax, dtype(x), dtype(X), dtype(H @ v))
        # Only the differences between the classes are determined.
        error = np.diff((found - v).reshape(-1, CLASSES))
        np.testing.assert_allclose(error, 0, atol=300 * np.finfo(dtype).eps)
        assert np.isnan(solve(method, softmax, dtype(x), dtype(X), dtype(v))).all()


@pytest.mark.parametrize("method", METHODS)
def test_nearly_collinear_data_are_not_taken_for_collinear(method):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(rows, N)))[0] for rows in (2 * N, N))
    y = U @ np.ones(N)

    def fit(weakest):
        A = U * np.r_[weakest, np.linspace(0.1, 1, N - 1)] @ V
        return A, solve(method, squares, np.zeros(N), A, A.T @ y)

    A, found = fit(0)
    np.testing.assert_allclose(A @ found, A @ np.linalg.lstsq(A, y, rcond=1e-14)[0], atol=1e-12)
    assert np.isnan(fit(1e-9)[1]).all()
    if method == "dense":  # it also resolves a curvature that leaves no mark on b
        assert np.isnan(fit(1e-12)[1]).all()


@pytest.mark.parametrize("method", METHODS)
def test_zero_and_non_finite_inputs(method):
    A, zeros = np.eye(2 * N, N), np.zeros(N)
    np.testing.assert_array_equal(solve(method, squares, zeros, A, zeros), 0)
    for bad in np.nan, np.inf:
        assert np.isnan(solve(method, squares, zeros, A, np.r_[bad, zeros[1:]])).all()
    for entry in 0, np.nan:
        A[0, 0] = entry
        assert np.isnan(solve(method, squares, zeros, A, zeros)).all()

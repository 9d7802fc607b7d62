"""Fits as users of diffrax and Flax write them, and a Gaussian process in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrs import minimize
from tests.oracles import relative_error

pytestmark = pytest.mark.slow


def decay_rate(y, **adjoint):
    """The k for which u′ = −ku takes u from 1 to y, with a penalty that gives `fun` a slope."""
    diffrax = pytest.importorskip("diffrax")

    def misfit(k):
        term = diffrax.ODETerm(lambda t, u, k: -k * u)
        ends = diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, 1, 0.01, 1.0, k, max_steps=128, **adjoint
        )
        return (ends.ys[0] - y) ** 2 + y**2

    return minimize(misfit, 1.0)


def test_an_ode_fit_with_the_direct_adjoint():
    adjoint = pytest.importorskip("diffrax").DirectAdjoint()
    assert jax.grad(lambda y: decay_rate(y, adjoint=adjoint).x)(0.5) == pytest.approx(-2, rel=1e-4)


def test_an_ode_fit_with_the_default_adjoint(caplog):
    y = jnp.float64(0.5)  # of one type whether differentiated or not, so that the solve is shared
    assert decay_rate(y).x == pytest.approx(np.log(2), rel=1e-4)
    other = y / 2
    with jax.log_compiles():
        decay_rate(other)
    assert "Compiling" not in caplog.text
    assert jax.grad(lambda y: decay_rate(y).fun)(y) == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match=r"while_loop.*diffrax\.DirectAdjoint\(\)"):
        assert np.isnan(jax.grad(lambda y: decay_rate(y).x)(y))


def test_the_parameters_of_a_flax_model_with_batch_norm():
    nnx = pytest.importorskip("flax.nnx")
    rng = np.random.default_rng(0)
    X, y = np.float32(rng.normal(2, 3, (40, 3))), np.float32(rng.normal(size=40))
    with jax.enable_x64(False):
        norm = nnx.BatchNorm(3, use_scale=False, use_bias=False, momentum=0.9, rngs=nnx.Rngs(0))
        model = nnx.Sequential(norm, nnx.Linear(3, 1, rngs=nnx.Rngs(0)))
        graph, parameters, statistics = nnx.split(model, nnx.Param, ...)

        def loss(parameters, y):
            model = nnx.merge(graph, parameters, statistics, copy=True)
            return jnp.sum((model(X)[:, 0] - y) ** 2), nnx.state(model, nnx.BatchStat)

        def first_weight(y):
            result = minimize(loss, parameters, (y,), has_aux=True)
            return result.x["layers"][1]["kernel"][0, 0], result

        by_y, result = jax.grad(first_weight, has_aux=True)(y)
        nnx.update(model, result.x, result.aux)
    inverse = np.linalg.pinv(np.c_[(X - X.mean(0)) / X.std(0), np.ones(40)])
    assert relative_error(model.layers[1].kernel[:, 0], inverse[:3] @ y) < 1e-3
    assert relative_error(by_y, inverse[0]) < 1e-4
    assert relative_error(norm.mean[...], 0.1 * X.mean(0)) < 1e-5


def test_a_gaussian_process_in_float32():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 10, 100))
    y = np.sin(t) + 0.1 * rng.normal(size=100)

    def evidence(logs, y):
        length, signal, noise = jnp.exp(logs)
        distances = jnp.asarray(t[:, None] - t) / length
        L = jnp.linalg.cholesky(signal**2 * jnp.exp(-(distances**2) / 2) + noise**2 * jnp.eye(100))
        whitened = jax.scipy.linalg.solve_triangular(L, y, lower=True)
        return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(L)))

    def fit(y):
        return (minimize(evidence, jnp.array([0.0, 0.0, -1.0]), (y,)).x,) * 2

    with jax.enable_x64(False):
        found, logs = jax.jit(jax.jacrev(fit, has_aux=True))(np.float32(y))
    second = jax.jit(jax.jacfwd(jax.grad(evidence), (0, 1)))
    H, mixed = second(np.float64(logs), y)
    for row, exact in zip(found, -np.linalg.solve(H, mixed), strict=True):
        assert relative_error(row, exact) < 0.01

"""Flat directions among many variables, by products alone and in float32."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrs._solve.linear import iterative
from jaxtrs._solve.linear.leftover import Leftover
from jaxtrs._solve.linear.probes import probe

N = 120


@jax.jit
def _solve(J, b):
    def times_H(v):
        return (J @ v) @ J

    exact = Leftover(jnp.zeros_like(b), lambda _, v: (jnp.zeros_like(b), times_H(v)))
    return iterative.solve(times_H, exact, jnp.ones(N, bool), b, products=4000)


def solve(J, b):
    return jax.device_get(_solve(np.float32(J), np.float32(b)))


def test_a_side_with_a_part_along_a_flat_direction_has_no_solution():
    rng, answered = np.random.default_rng(0), 0
    Q = np.linalg.qr(rng.normal(size=(N, N)))[0]
    for trial in range(120):
        flat = np.linalg.qr(rng.normal(size=(N, 1 + trial % 3)))[0]
        J = np.geomspace(1, rng.uniform(0.02, 0.1), N)[:, None] * Q
        J -= J @ flat @ flat.T
        v, units = rng.normal(size=N), 10 ** rng.uniform(-6, 6, N)
        b, tilt = J.T @ J @ v, 10 ** rng.uniform(-2, 0) * flat[:, 0]
        assert np.isnan(solve(J / units, (b + tilt) / units).v).all(), trial
        found = solve(J / units, b / units).v / units
        if np.isfinite(found).all():
            np.testing.assert_allclose(J @ found, J @ v, atol=1e-3)
            answered += 1
    assert answered > 110


def test_two_equal_columns_are_seen_where_the_probe_hardly_tells_them_apart():
    start = np.asarray(probe(np.zeros(N, np.float32), 0))
    gaps = np.abs(start - start[:, None])
    pairs = np.argwhere(np.triu((gaps > 5e-5) & (gaps < 1e-3)))
    assert len(pairs) > 3
    for i, j in pairs:
        J = np.diag(np.linspace(0.7, 1, N))
        J[:, j] = J[:, i] = J[:, i] / 2**0.5
        flat = solve(J, np.zeros(N)).flat
        assert set(np.argsort(-np.abs(flat))[:2]) == {i, j} and flat[i] * flat[j] < 0

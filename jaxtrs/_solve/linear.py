"""Solving with the true Hessian, by conjugate gradients that the L-BFGS matrix preconditions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._step.run import Run

Operator = Callable[[Vector], Vector]


def solve_with_hessian(gradient: Operator, x: Vector, free: Vector, run: Run, b: Vector) -> Vector:
    """The v that is zero outside `free` and has Hv = b inside, or NaN if none is found."""
    # H is symmetric, so reverse mode will do, which also passes through a `custom_vjp`.
    _, pull_back = jax.vjp(gradient, x)
    weights = vectors.mask(free, run.scale)

    def scaled_hessian(v: Vector) -> Vector:
        product = vectors.mask(free, pull_back(vectors.multiply(weights, v))[0])
        return vectors.multiply(weights, product)

    # A variable that is used but has no curvature would pass for one that does not move.
    probe = probe_like(x)
    response = lax.stop_gradient(scaled_hessian(probe))
    curved = vectors.every(vectors.each(lambda free, h: ~free | (h != 0), free, response))
    size = vectors.norm(response) / vectors.norm(probe)

    def precondition(v: Vector) -> Vector:
        inverse = run.model.inverse_times(vectors.mask(free, v))
        return vectors.mask(free, vectors.times(run.model.alpha, inverse))

    def solve(times_H: Operator, b: Vector) -> Vector:
        # In units where H and b are of size one, so that no square overflows.
        b = vectors.mask(free, b)
        per_H, b_norm = vectors.reciprocal(size), vectors.norm(b)
        v = _checked_cg(
            lambda v: vectors.times(per_H, times_H(v)),
            vectors.times(vectors.reciprocal(b_norm), b),
            precondition,
        )
        return vectors.times(jnp.where(curved, b_norm * per_H, jnp.nan), v)

    b = vectors.multiply(weights, vectors.mask(free, b))
    v = lax.custom_linear_solve(scaled_hessian, b, solve, symmetric=True)
    return vectors.mask(free, vectors.multiply(weights, v))


def probe_like(x: Vector) -> Vector:
    """A fixed vector with no pattern that an objective could share."""

    def block(like: Array) -> Array:
        draws = jax.random.uniform(jax.random.key(like.size), like.shape, like.dtype, -1, 1)
        return jnp.zeros_like(like) + draws + jnp.sign(draws)

    return vectors.each(block, x)


def _checked_cg(times_H: Operator, b: Vector, precondition: Operator) -> Vector:
    """Solve, for H and b of size one."""
    eps = float(jnp.finfo(vectors.dtype(b)).eps)
    limit = 10_000 + min(10 * vectors.size(b), 40_000)
    v, _ = cg(times_H, b, tol=eps**0.85, maxiter=limit, M=precondition)
    residual = vectors.norm(vectors.add(b, times_H(v), -1))
    # The first test fails if the iteration fell short, the second if H is singular along b.
    converged = (residual <= eps**0.7 * (1 + vectors.norm(v))) & (residual <= eps ** (1 / 3))
    return vectors.each(lambda block: jnp.where(converged, block, jnp.nan), v)

"""The subproblem by Cholesky factorisations: DNR, DIQ (Algorithms 2 and 3) and Gauss-Newton."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import matmul
from jaxtrs._subproblem import secular
from jaxtrs._subproblem.secular import Probe, Search, Solution

# The matrix, its shifted copy and the factor take 24n² bytes in float64: 6 GiB at this size.
DENSE_LIMIT = 16_384


def check_size(name: str, n: int) -> None:
    if n > DENSE_LIMIT:
        raise ValueError(
            f"{name} needs dense n × n matrices, and is limited to n = {DENSE_LIMIT:,}, but "
            f'n = {n:,}. Use "mil", whose memory grows only like n.'
        )


def dnr(H: Array, g: Array, radius: Array, tol: ArrayLike, maxiter: ArrayLike) -> Solution:
    return _solve(partial(_factorise, H), g, radius, tol, maxiter, secular.newton)


def diq(H: Array, g: Array, radius: Array, tol: ArrayLike, maxiter: ArrayLike) -> Solution:
    probe_at = partial(_factorise, H, derivative=False)
    return _solve(probe_at, g, radius, tol, maxiter, secular.interpolate)


def gauss_newton(J: Array, g: Array, radius: Array, tol: ArrayLike, maxiter: ArrayLike) -> Solution:
    """H = I + JᵀJ, through the smaller of JᵀJ and JJᵀ."""
    d, n = J.shape
    if d >= n:
        return dnr(_shift(matmul(J.T, J), 1), g, radius, tol, maxiter)
    return _solve(partial(_lemma, J, matmul(J, J.T)), g, radius, tol, maxiter, secular.newton)


def _solve(
    probe_at: Callable[[Array, Array], Probe],
    g: Array,
    radius: Array,
    tol: ArrayLike,
    maxiter: ArrayLike,
    guess: Callable[[Search, Array], Array],
) -> Solution:
    first = probe_at(g, jnp.zeros_like(radius))
    probe, iterations = secular.find_multiplier(
        partial(probe_at, g), first, radius, vectors.norm(g) / radius, tol, maxiter, guess
    )
    slope = matmul(g, probe.payload * vectors.reciprocal(probe.length))
    factor, reduction = secular.shorten(probe, slope, radius)
    return Solution(
        step=factor * probe.payload,
        multiplier=probe.multiplier,
        predicted_reduction=reduction,
        iterations=iterations,
        on_boundary=(probe.multiplier > 0) | (factor < 1),
        converged=secular.settled(probe, radius, tol),
    )


def _factorise(H: Array, g: Array, multiplier: Array, derivative: bool = True) -> Probe:
    # The factor is NaN unless the matrix is positive definite, and the search then stops.
    G = _cholesky(H, multiplier)
    s = -cho_solve((G, True), g)
    length = vectors.norm(s)
    if not derivative:
        return Probe(multiplier, length, jnp.zeros_like(length), s)
    w = solve_triangular(G, s / length, lower=True)
    return Probe(multiplier, length, 1 / matmul(w, w), s)


def _lemma(J: Array, JJt: Array, g: Array, multiplier: Array) -> Probe:
    gamma = 1 + multiplier
    G = _cholesky(JJt, gamma)

    def inverse_times(v: Array) -> Array:
        return (v - matmul(cho_solve((G, True), matmul(J, v)), J)) / gamma

    s = -inverse_times(g)
    length = vectors.norm(s)
    return Probe(multiplier, length, 1 / matmul(s / length, inverse_times(s / length)), s)


def _cholesky(matrix: Array, shift: Array) -> Array:
    # The transpose of a symmetric matrix is itself, already in LAPACK's column order.
    return lax.linalg.cholesky(_shift(matrix, shift).T, symmetrize_input=False)


def _shift(matrix: Array, amount: ArrayLike) -> Array:
    return matrix + amount * jnp.eye(len(matrix), dtype=matrix.dtype)

"""The solvers as users call them: with checked arguments, on plain arrays."""

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrs._api.formats import StoredMemory
from jaxtrs._arrays import vectors
from jaxtrs._checks import check_number
from jaxtrs._models.lbfgs import hessian, memory
from jaxtrs._models.lbfgs.memory import Memory
from jaxtrs._subproblem import dense
from jaxtrs._subproblem.secular import Solution, default_tolerance


@jax.jit
def from_pairs(S: ArrayLike, Z: ArrayLike) -> Memory:
    """Build the L-BFGS matrix H, as an opaque object to pass to `mil` or `dense_hessian`.

    Args:
        S: the steps s, as the columns of an n × l matrix, oldest first.
        Z: the change of gradient z over each step. A pair (s, z) is skipped unless sᵀz is safely
            positive. If all are skipped, H is the identity.
    """
    S, Z = jnp.asarray(S), jnp.asarray(Z)
    if S.ndim != 2 or S.shape != Z.shape or 0 in S.shape:
        raise ValueError(f"S and Z must both be n × l matrices, but are {S.shape} and {Z.shape}.")
    pairs = jnp.stack([S.T, Z.T], axis=1).astype(_float_type(S, Z))
    zero = jnp.zeros_like(pairs[0, 0])

    def learn(known: Memory, pair: Array) -> tuple[Memory, None]:
        return memory.update(known, memory.make_pair(pair[0], pair[1]), zero), None

    return lax.scan(learn, memory.empty(zero, len(pairs)), pairs)[0]


@jax.jit
def dense_hessian(pairs: Memory) -> Array:
    """Form H as an n × n matrix, from the result of `from_pairs` (Algorithm 1)."""
    dense.check_size("dense_hessian", _unknowns(pairs))
    return hessian.dense(Memory(*pairs))


def mil(
    pairs: Memory, g: ArrayLike, radius: ArrayLike, *, tol: float | None = None, maxiter: int = 50
) -> Solution:
    """Solve by the matrix inversion lemma (Algorithm 5), in O(l·n) for l pairs.

    `pairs` is the result of `from_pairs`.
    """
    return _solve_mil(pairs, *_checked(_unknowns(pairs), pairs.V.dtype, g, radius, tol, maxiter))


def dnr(
    H: ArrayLike, g: ArrayLike, radius: ArrayLike, *, tol: float | None = None, maxiter: int = 50
) -> Solution:
    """Solve by Newton's method on λ, safeguarded by bisection (Algorithm 2), in O(n³).

    If the symmetric matrix H is not positive definite, `converged` is false and the step is NaN.
    """
    H = _square("dnr", H, g)
    return _solve_dnr(H, *_checked(len(H), H.dtype, g, radius, tol, maxiter))


def diq(
    H: ArrayLike, g: ArrayLike, radius: ArrayLike, *, tol: float | None = None, maxiter: int = 50
) -> Solution:
    """Solve by inverse quadratic interpolation on λ (Algorithm 3), in O(n³).

    If the symmetric matrix H is not positive definite, `converged` is false and the step is NaN.
    """
    H = _square("diq", H, g)
    return _solve_diq(H, *_checked(len(H), H.dtype, g, radius, tol, maxiter))


def gauss_newton(
    J: ArrayLike, g: ArrayLike, radius: ArrayLike, *, tol: float | None = None, maxiter: int = 50
) -> Solution:
    """Solve for H = I + JᵀJ, where J is d × n, factorising matrices of order min(d, n)."""
    shape = _check_shape(J, (None, None), "J must be a d × n matrix")
    dense.check_size("gauss_newton", min(shape))
    J = jnp.asarray(J, _float_type(J, g))
    return _solve_gauss_newton(J, *_checked(shape[1], J.dtype, g, radius, tol, maxiter))


_solve_dnr = jax.jit(dense.dnr)
_solve_diq = jax.jit(dense.diq)
_solve_gauss_newton = jax.jit(dense.gauss_newton)


@jax.jit
def _solve_mil(pairs: Memory, g: Array, radius: Array, tol: Array, maxiter: Array) -> Solution:
    pairs = Memory(*pairs)
    pairs = pairs._replace(u=memory.project(pairs, g))
    solution, formula = hessian.solve_subproblem(pairs, g, vectors.norm(g), radius, tol, maxiter)
    # The formula for ‖s‖ can lose digits, so the step itself has the last word.
    length = vectors.norm(solution.step)
    return solution._replace(
        step=solution.step * jnp.minimum(1, radius / length),
        converged=solution.converged & (jnp.abs(length - formula.length) <= 10 * tol * radius),
    )


def _check_shape(array: ArrayLike, expected: tuple[int | None, ...], rule: str) -> tuple[int, ...]:
    found = jax.ShapeDtypeStruct(jnp.shape(array), float)
    message = f"{rule}, but has shape {found.shape}."
    chex.assert_shape(
        found,
        expected,
        custom_message=message,
        include_default_message=False,
        exception_type=ValueError,
    )
    return found.shape


def _float_type(*arrays: ArrayLike) -> jnp.dtype:
    dtype = jnp.result_type(*arrays, float)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"The subproblem must be real, but its dtype is {dtype}.")
    return jnp.promote_types(dtype, jnp.float32)


def _unknowns(pairs: Memory) -> int:
    if not isinstance(pairs, Memory | StoredMemory):  # the second comes from an old pickle
        raise TypeError(f"pairs must come from from_pairs(S, Z), but is {type(pairs).__name__}.")
    return pairs.V.shape[-1]


def _square(name: str, H: ArrayLike, g: ArrayLike) -> Array:
    shape = _check_shape(H, 2 * (jnp.shape(H)[:1] or (None,)), "H must be a square matrix")
    dense.check_size(name, shape[0])
    return jnp.asarray(H, _float_type(H, g))


def _checked(
    n: int, dtype: jnp.dtype, g: ArrayLike, radius: ArrayLike, tol: float | None, maxiter: int
) -> tuple[Array, Array, Array, int]:
    _check_shape(g, (n,), f"g must have shape ({n},), to match H")
    tol = default_tolerance(dtype) if tol is None else tol
    check_number("radius", radius, positive=True)
    check_number("tol", tol)
    check_number("maxiter", maxiter, integer=True)
    return jnp.asarray(g, dtype), jnp.asarray(radius, dtype), jnp.asarray(tol, dtype), maxiter

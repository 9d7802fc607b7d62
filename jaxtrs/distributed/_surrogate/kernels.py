"""The solvers that this package borrows from the rest of jaxtrs.

The memory and the subproblem solvers are compiled for one thread's NumPy vectors. Call them with
float64 enabled.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrs._api.covariance import covariance as covariance
from jaxtrs._api.covariance import errors_and_correlations as errors_and_correlations
from jaxtrs._api.covariance import plus_minus as plus_minus
from jaxtrs._checks import check_choice as check_choice
from jaxtrs._jax.devices import on_cpu as on_cpu
from jaxtrs._models.lbfgs import hessian as _hessian
from jaxtrs._models.lbfgs import memory as _memory
from jaxtrs._models.lbfgs.memory import Memory
from jaxtrs._optional import require as require
from jaxtrs._subproblem import dense as _dense

_TOLERANCE, _ITERATIONS = 1e-6, 50


@partial(jax.jit, static_argnums=(0, 1))
def empty(n: int, limit: int) -> Memory:
    return _memory.empty(jnp.zeros(n), limit)


@jax.jit
def update(memory: Memory, s: ArrayLike, z: ArrayLike, g: ArrayLike, moved: bool) -> Memory:
    return _memory.update(memory, _memory.make_pair(s, z), g, has_moved=moved)


amend = jax.jit(_memory.amend)


@jax.jit
def times(memory: Memory, first_alpha: float, v: ArrayLike) -> Array:
    """Hv. While the memory is empty, H is `first_alpha` times the identity."""
    return _hessian.times(_memory.with_first_alpha(memory, first_alpha), v)


@jax.jit
def mil(memory: Memory, first_alpha: float, g: Array, free: Array, radius: Array) -> Array:
    memory = _memory.with_first_alpha(memory, first_alpha)._replace(u=_memory.project(memory, g))
    g_norm = jnp.linalg.norm(g)
    return _hessian.solve_subproblem(memory, g, g_norm, radius, _TOLERANCE, _ITERATIONS, free)[
        0
    ].step


@jax.jit
def dnr(H: Array, g: Array, radius: Array) -> Array:
    return _dense.dnr(H, g, radius, _TOLERANCE, _ITERATIONS).step


@jax.jit
def gauss_newton(J: Array, g: Array, radius: Array) -> Array:
    """For H = I + JᵀJ."""
    return _dense.gauss_newton(J, g, radius, _TOLERANCE, _ITERATIONS).step

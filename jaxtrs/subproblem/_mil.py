"""The subproblem in 2·LM unknowns, by the matrix inversion lemma (Algorithm 5).

In units where α = 1 and ‖g‖ = 1, with γ = 1 + λ and the symbols of `_hessian`:

    D = γW⁻¹ − P,    v = D⁻¹u,    t = g + Vv,    s(λ) = −t / γ
    Vᵀt = u + Pv,    gᵀt = 1 + uᵀv,    tᵀt = gᵀt + vᵀ(Vᵀt)

So the search for λ touches no n-vector. To hold some variables fixed, take P and u over the
others and leave W as it is.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrs import _hessian, _memory
from jaxtrs import _vectors as vectors
from jaxtrs._control import when
from jaxtrs._memory import Memory
from jaxtrs._vectors import Vector, matmul
from jaxtrs.subproblem._secular import Probe, Solution, find_multiplier, settled, shorten


class Recurrence(NamedTuple):
    """What the formulas say of the step, without looking at it."""

    length: Array
    Vs: Array  # Vᵀs / ‖s‖
    gain: Array  # how much an error in P is magnified in `length`


class _Terms(NamedTuple):
    v: Array
    Vt: Array
    gt: Array
    tt: Array


def solve(
    memory: Memory,
    g: Vector,
    g_norm: Array,
    radius: Array,
    tol: ArrayLike,
    maxiter: ArrayLike,
    free: Vector | None = None,
) -> tuple[Solution, Recurrence]:
    """The step for a memory whose u is Vᵀg. If `free` is given, g is zero outside it."""
    per_g = vectors.reciprocal(g_norm)
    u, unit = memory.u * per_g, g_norm / memory.alpha
    reach = radius / unit
    if free is None:
        probe, iterations = _search_all(memory._replace(V=None), u, reach, tol, maxiter)
    else:
        P = memory.P - _memory.gram(memory, vectors.each(jnp.logical_not, free))
        probe_at = partial(_factorise, _hessian.W_inverse(memory), P, u)
        first = probe_at(jnp.zeros_like(reach))
        probe, iterations = find_multiplier(probe_at, first, reach, 1 / reach, tol, maxiter)

    # If rounding has ruined the small system, −g is still a way down.
    sound = (probe.payload.gt > 0) & jnp.isfinite(probe.length)
    converged = sound & settled(probe, reach, tol)
    one = jnp.ones_like(reach)
    steepest = Probe(0 * one, one, one, _Terms(jnp.zeros_like(u), u, one, one))
    probe = vectors.select(sound, probe, steepest)

    v, Vt, gt, tt = probe.payload
    factor, reduction = shorten(probe, -gt / jnp.sqrt(tt), reach)
    t = vectors.add(_memory.combine(memory, v), g, per_g)
    step = vectors.times(-unit * (factor / (1 + probe.multiplier)), t)
    solution = Solution(
        step=step if free is None else vectors.mask(free, step),
        multiplier=memory.alpha * probe.multiplier,
        predicted_reduction=g_norm * (unit * reduction),
        iterations=iterations,
        on_boundary=(probe.multiplier > 0) | (factor < 1),
        converged=converged,
    )
    gain = (1 + jnp.sum(v * v)) / tt
    return solution, Recurrence(unit * factor * probe.length, -Vt / jnp.sqrt(tt), gain)


def _search_all(
    memory: Memory, u: Array, reach: Array, tol: ArrayLike, maxiter: ArrayLike
) -> tuple[Probe, Array]:
    """With every variable free, λ = 0 needs no factorisation, and is usually the answer."""
    # Only a second try would need the derivative at the first.
    several = not (isinstance(maxiter, int) and maxiter == 1)

    def to_boundary(
        found: tuple[Probe, Array],
        memory: Memory,
        u: Array,
        reach: Array,
        limits: tuple[Array, Array],
    ) -> tuple[Probe, Array]:
        first = _with_stiffness(found[0], partial(_hessian.solve_unshifted, memory))
        probe_at = partial(_factorise, _hessian.W_inverse(memory), memory.P, u, derivative=several)
        return find_multiplier(probe_at, first, reach, 1 / reach, *limits)

    first = _probe(jnp.zeros_like(reach), memory.P, u, _hessian.solve_unshifted(memory, u))
    outside = ~settled(first, reach, tol)
    return when(outside, to_boundary, (first, jnp.int32(0)), memory, u, reach, (tol, maxiter))


def _factorise(
    W_inverse: Array, P: Array, u: Array, multiplier: Array, derivative: bool = True
) -> Probe:
    # The brackets matter: equal blocks must cancel exactly.
    D = (W_inverse - _hessian.square(P)) + multiplier * W_inverse
    if not derivative:
        return _probe(multiplier, P, u, _hessian.solve(D, u.reshape(-1, 1)).reshape(u.shape))
    solved = _hessian.solve(D, jnp.column_stack([jnp.eye(u.size, dtype=u.dtype), u.ravel()]))
    probe = _probe(multiplier, P, u, solved[:, -1].reshape(u.shape))
    return _with_stiffness(probe, lambda p: matmul(solved[:, :-1], p.ravel()).reshape(p.shape))


def _probe(multiplier: Array, P: Array, u: Array, v: Array) -> Probe:
    Vt = u + matmul(_hessian.square(P), v.ravel()).reshape(u.shape)
    (uv, vVt), _ = vectors.survey([u * v, v * Vt])
    gt = 1 + uv
    # Cancellation can take the sum below the Cauchy-Schwarz bound, and even below zero.
    tt = jnp.maximum(gt + vVt, gt * gt)
    gamma = 1 + multiplier
    return Probe(multiplier, jnp.sqrt(tt) / gamma, gamma, _Terms(v, Vt, gt, tt))


def _with_stiffness(probe: Probe, solve_D: Callable[[Array], Array]) -> Probe:
    _, Vt, _, tt = probe.payload
    return probe._replace(stiffness=(1 + probe.multiplier) * tt / (tt + jnp.sum(Vt * solve_D(Vt))))

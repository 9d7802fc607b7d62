"""Derivatives of the solution, by the implicit function theorem.

With θ for everything that the objective reads, the gradient g(x, θ) stays zero on the free
variables as θ changes. So, with H the true Hessian and F the free variables,

    H_FF dx_F = −(∂g/∂θ dθ + H dx_pinned)_F,    df = ∂f/∂θ dθ + gᵀdx_pinned

where a pinned variable moves with its bound, or, if the objective does not use it, with x0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._solve.linear import probe_like, solve_with_hessian
from jaxtrs._status import Status
from jaxtrs._step.points import Box, Point, clip
from jaxtrs._step.run import Run

# What JAX raises when an operation, such as a host callback, has no derivative.
_NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)


@jax.custom_jvp
def differentiable(
    objective: Any,
    box: Box | None,
    x0: Vector,
    run: Run,
    point: Point,
    status: Array,
) -> Point:
    """`point`, as a function of the first three arguments."""
    return point


@partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiate(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    objective, box, x0, run, _, status = primals
    point = differentiable(*primals)
    d_numbers = jax.tree.leaves(tangents[0])
    d_box, d_x0 = jax.tree.map(_instantiate, tangents[1:3], (box, x0))

    gradient, dtype = objective.grad, point.value.dtype

    def change(output: str, dx: Vector | None) -> Any:
        return _change(objective, output, d_numbers, point.x, dx)

    free, d_pinned = _pinned(gradient, point, box, d_box, d_x0)

    def d_value() -> Array:
        at_bounds = vectors.mask(vectors.each(jnp.logical_not, free), point.grad)
        return change("value", None) + vectors.dot(at_bounds, d_pinned)

    def d_rest() -> tuple[Vector, Vector]:
        push = change("grad", None if box is None else d_pinned)
        d_free = solve_with_hessian(gradient, point.x, free, run, vectors.times(-1, push))
        dx = vectors.add(d_pinned, d_free)
        return dx, change("grad", dx)

    # A NaN must be reached by multiplying, or reverse mode would lose it.
    seed = _sum_of([*d_numbers, *jax.tree.leaves(tangents[1:3])], dtype)
    value = _or_nan(d_value, point.value, seed)
    x, grad = _or_nan(d_rest, (point.x, point.grad), seed)
    aux = _or_nan(lambda: change("aux", x), point.aux, seed)
    solved = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    tangent = Point(x, value, grad, aux, jnp.zeros_like(point.steepness))
    return point, _times(jnp.where(solved, 1, jnp.nan), tangent)


def _pinned(
    gradient: Callable[[Vector], Vector], point: Point, box: Box | None, d_box: Any, d_x0: Vector
) -> tuple[Vector, Vector]:
    """Which variables are free, and how the others move."""
    x = jax.lax.stop_gradient(point.x)
    nearby = vectors.each(lambda x, r: x + 1e-3 * r * (1 + jnp.abs(x)), x, probe_like(x))
    elsewhere = gradient(clip(nearby, box))
    used = vectors.each(lambda here, there: (here != 0) | (there != 0), point.grad, elsewhere)
    d_unused = vectors.mask(vectors.each(jnp.logical_not, used), d_x0)
    if box is None:
        return used, d_unused

    def follow(x: Array, g: Array, *blocks: Array) -> Array:
        lower, upper, d_lower, d_upper, d_unused = blocks
        at_lower = (x <= lower) & ((x < upper) | (g >= 0))
        return jnp.where(at_lower, d_lower, jnp.where(x >= upper, d_upper, d_unused))

    free = vectors.each(jnp.logical_and, used, box.inside(x))
    return free, vectors.each(follow, x, point.grad, *box, *d_box, d_unused)


def _change(objective: Any, output: str, d_numbers: list[Any], x: Vector, dx: Vector | None) -> Any:
    """The change in one output of the objective as its numbers, and perhaps x, move."""
    numbers, structure = jax.tree.flatten(objective)
    moving = {i: d for i, d in enumerate(d_numbers) if _is_moving(d)}

    def at(changed: dict[int, Array], moved: Vector | None) -> Any:
        merged = structure.unflatten(changed.get(i, number) for i, number in enumerate(numbers))
        return getattr(merged, output)(x if moved is None else moved)

    return jax.jvp(at, ({i: numbers[i] for i in moving}, None if dx is None else x), (moving, dx))[
        1
    ]


def _or_nan(derivative: Callable[[], Any], like: Any, seed: Array) -> Any:
    def unknown(leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.full_like(leaf, jnp.nan) * seed.astype(leaf.dtype)

    try:
        return derivative()
    except _NO_DERIVATIVE:
        return jax.tree.map(unknown, like)


def _times(factor: Array, tangents: Any) -> Any:
    return jax.tree.map(lambda d: d * factor.astype(d.dtype) if _is_moving(d) else d, tangents)


def _sum_of(tangents: list[Any], dtype: Any) -> Array:
    sums = [jnp.sum(d).real.astype(dtype) for d in tangents if _is_moving(d)]
    return sum(sums[1:], sums[0]) if sums else jnp.zeros((), dtype)


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _instantiate(tangent: Any, primal: Array) -> Array:
    return tangent if _is_moving(tangent) else jnp.zeros_like(primal)

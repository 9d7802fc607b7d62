"""Evaluations of the objective, and the box that they must lie in."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector


class Evaluation(NamedTuple):
    """What the objective returns."""

    value: Array
    grad: Vector
    aux: Any = None
    jacobian: Any = None  # the residuals' factor, or the constraints' `Rows`
    change: Vector | None = None  # of the gradient, if the model is to learn another than its own
    is_spared: Array | None = None  # whether that factor was not formed: see `Trial.ceiling`


class Point(NamedTuple):
    """An evaluation and its place, in the user's units."""

    x: Vector
    value: Array
    grad: Vector
    aux: Any
    steepness: Array  # max |projected gradient|


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    @staticmethod
    def has_room(lower: Array, upper: Array) -> Array:
        return (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)

    @property
    def is_valid(self) -> Array:
        return vectors.every(vectors.each(self.has_room, *self))

    def inside(self, x: Vector) -> Vector:
        return vectors.each(lambda x, lower, upper: (lower < x) & (x < upper), x, *self)

    def share_of_room(self, x: Vector, change: Vector) -> Array:
        """The largest part of its way to a bound that a variable goes."""

        def share(x: Array, change: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(change == 0, 0, change / (jnp.where(change > 0, upper, lower) - x))

        return vectors.max_abs(vectors.each(share, x, change, *self))

    def free(self, x: Vector, grad: Vector) -> Vector:
        """Which variables are off their bounds, or would go downhill by leaving them."""

        def is_free(x: Array, grad: Array, lower: Array, upper: Array) -> Array:
            return ~(((x <= lower) & (grad >= 0)) | ((x >= upper) & (grad <= 0)))

        return vectors.each(is_free, x, grad, *self)

    def movable(self, x: Vector, grad: Vector) -> Vector:
        """Which variables are off their bounds, or could leave them without going uphill."""

        def is_movable(x: Array, grad: Array, lower: Array, upper: Array) -> Array:
            return ((x > lower) | (grad <= 0)) & ((x < upper) | (grad >= 0)) & (lower < upper)

        return vectors.each(is_movable, x, grad, *self)


def clip(x: Vector, box: Box | None) -> Vector:
    return x if box is None else vectors.each(jnp.clip, x, *box)


def projected(x: Vector, grad: Vector, box: Box | None) -> Vector:
    """The gradient without the parts that push against a bound."""
    return grad if box is None else vectors.mask(box.free(x, grad), grad)


def make_point(x: Vector, seen: Evaluation, box: Box | None) -> Point:
    steepness = vectors.max_abs(projected(x, seen.grad, box))
    return Point(x, seen.value.astype(vectors.dtype(x)), seen.grad, seen.aux, steepness)


def unevaluated(x: Vector, aux: Any) -> Point:
    """A stand-in for x until it is evaluated, which is never the lowest point."""
    zero = jnp.zeros((), vectors.dtype(x))
    return Point(x, zero + jnp.inf, vectors.zeros_like(x), aux, zero)


def nowhere(like: Point) -> Point:
    """A point that is never the lowest."""
    return like._replace(value=jnp.full_like(like.value, jnp.inf))

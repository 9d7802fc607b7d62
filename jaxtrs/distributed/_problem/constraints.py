"""The user's constraints lower ≤ c(x, y) ≤ upper, as one vector of rows."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtrs._api.constraints import (
    Constraint,
    as_sequence,
    check_rows,
    check_sides,
    checked_output,
)
from jaxtrs._arrays.vectors import flat

Constraints = Constraint | Sequence[Constraint] | None


class Rows:
    """All the constraints, differentiated by JAX. Use it with float64 enabled.

    Attributes:
        lower: The rows' lower sides. Like their number, they are known after the first `at`.
        upper: Likewise.
    """

    lower = upper = np.zeros(0)

    def __init__(self, constraints: tuple[Constraint, ...]) -> None:
        self._constraints = constraints
        self._shapes: Any = None
        self._known: dict[bytes, np.ndarray] = {}

        def values(x: Array, y: Array) -> Array:
            return flat(self._outputs(x, y))

        def slopes(x: Array, y: Array, dx: Array, dy: Array) -> Array:
            along = jax.linearize(values, x, y)[1]
            return jax.vmap(along, out_axes=1)(dx, dy.reshape(len(dx), *y.shape))

        self._values, self._slopes = jax.jit(values), jax.jit(slopes)
        self._partials = jax.jit(jax.grad(lambda x, y, weights: weights @ values(x, y), (0, 1)))

    def __bool__(self) -> bool:
        return bool(self._constraints)

    @classmethod
    def of(cls, constraints: Constraints) -> "Rows":
        given = as_sequence(constraints)
        for index, constraint in enumerate(given):
            if not _takes_two_arguments(constraint.fun):
                raise TypeError(
                    f"The function of constraint {index} must take two arguments: the variables x "
                    "and the simulator's output y."
                )
        return cls(given)

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The values for a simulation. All threads ask for them, so they are kept."""
        if not self:
            return np.zeros(0)
        if (key := x.tobytes()) not in self._known:
            if self._shapes is None:
                self._read_sides(x, y)
            self._known[key] = self.values(x, y)
        return self._known[key]

    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.asarray(self._values(x, y))

    def slopes(self, x: np.ndarray, y: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The derivatives along each row of `dx` and `dy`, as columns."""
        return np.asarray(self._slopes(x, y, dx, dy))

    def partials(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of weightsᵀc by x and by y, both as vectors."""
        in_x, in_y = self._partials(x, y, weights)
        return np.asarray(in_x), np.asarray(in_y).ravel()

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values - np.clip(values, self.lower, self.upper))

    def spread(self, numbers: np.ndarray) -> tuple[Any, ...]:
        """A number for each row, in the form of the constraints' outputs."""
        if not self:
            return ()
        shapes, tree = jax.tree.flatten(self._shapes)
        ends = np.cumsum([shape.size for shape in shapes])
        parts = np.split(np.broadcast_to(numbers, ends[-1]).copy(), ends[:-1])
        leaves = [part.reshape(like.shape)[()] for part, like in zip(parts, shapes, strict=True)]
        return jax.tree.unflatten(tree, leaves)

    def _outputs(self, x: Array, y: Array) -> tuple[Any, ...]:
        outputs = []
        for index, constraint in enumerate(self._constraints):
            try:
                outputs.append(checked_output(index, constraint.fun(x, y)))
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    f"Constraint {index} must be written in JAX (jax.numpy, and jnp.where for "
                    "branches), so that it can be differentiated. Other code belongs in the "
                    "simulator."
                ) from error
        return jax.tree.map(lambda leaf: leaf.astype(float), tuple(outputs))

    def _read_sides(self, x: np.ndarray, y: np.ndarray) -> None:
        shapes = jax.eval_shape(self._outputs, x, y)
        check_rows(sum(leaf.size for leaf in jax.tree.leaves(shapes)), len(x))
        sides = [
            check_sides(index, output, (one.lower, one.upper))
            for index, (output, one) in enumerate(zip(shapes, self._constraints, strict=True))
        ]
        self.lower, self.upper = (
            np.concatenate([np.ravel(leaf) for leaves in side for leaf in leaves]).astype(float)
            for side in zip(*sides, strict=True)
        )
        self._shapes = shapes


def _takes_two_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # it has no signature to tell by
        pass
    return True

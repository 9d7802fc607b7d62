"""The user's constraints, as one vector of rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef

from jaxtrs._api.layout import Layout
from jaxtrs._arrays.vectors import unflat
from jaxtrs._checks import is_traced
from jaxtrs._jax.matrices import jacobian
from jaxtrs._jax.tracing import Traced, trace
from jaxtrs._jax.trees import Split, floating, is_numeric, split, static_field
from jaxtrs._step.constraints.state import Rows
from jaxtrs._step.points import Box

ROWS_LIMIT, ENTRIES_LIMIT = 2_000, 100_000_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """`Constraint(fun, lower, upper)` requires `lower ≤ fun(x, *args) ≤ upper` for each entry.

    For an equality, give the same value as `lower` and `upper`.

    Attributes:
        fun: a smooth function, written in JAX. It gets the same arguments as the objective, and
            returns a real number, an array or a pytree of arrays.
        lower: a scalar, or a pytree or pytree prefix like that output. None or -inf means no limit.
        upper: the upper limit, in the same form. At least one of the two must be given.

    Examples:
        >>> import jax.numpy as jnp, jaxtrs
        >>> disc = jaxtrs.Constraint(lambda x: x @ x, upper=2.0)
        >>> result = jaxtrs.minimize(jnp.sum, jnp.zeros(2), constraints=disc)
        >>> print(result.x.round(3), result.multipliers[0].round(3))
        [-1. -1.] -0.5
    """

    fun: Callable[..., Any] = static_field()
    lower: Any = None
    upper: Any = None


def as_sequence(constraints: Any) -> tuple[Constraint, ...]:
    given = constraints if isinstance(constraints, Sequence) else [constraints]
    for index, one in enumerate(() if constraints is None else given):
        if not isinstance(one, Constraint):
            raise TypeError(
                f"constraints must be a jaxtrs.Constraint or a sequence of them, but holds "
                f"{one!r}. For SciPy's forms, use jaxtrs.interop.scipy."
            )
        if not callable(one.fun):
            raise TypeError(f"Constraint {index} needs a function, but has {one.fun!r}.")
        if one.lower is None and one.upper is None:
            raise ValueError(f"Constraint {index} needs lower, upper or both.")
    return () if constraints is None else tuple(given)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedConstraints:
    """All the constraints, as functions of the unknown leaves."""

    linearized: Traced  # to `Rows`
    # To the outputs, the lower sides and the upper sides, with custom derivative rules intact.
    original: Traced | None
    shapes: Split  # of the outputs, as a tuple with an entry for each constraint

    @property
    def count(self) -> int:
        return self.linearized.output_types.values.shape[0]

    @property
    def eps(self) -> float:
        return max(kind.eps for kind in self.shapes.leaves())

    def spread(self, flat: Array) -> tuple[Any, ...]:
        """A number for each row, in the form of the constraints' outputs."""
        zeros = jax.tree.map(lambda kind: jnp.zeros(kind.shape, flat.dtype), self.shapes.merge())
        return unflat(flat, zeros)


def trace_constraints(
    constraints: tuple[Constraint, ...], layout: Layout, x0: list[Array], args: tuple[Any, ...]
) -> TracedConstraints:
    sides = [(one.lower, one.upper) for one in constraints]
    data = layout, split(args, is_numeric), split(jax.tree.map(floating, sides), is_numeric)

    def outputs(data: tuple[Layout, Split, Split], leaves: list[Array]) -> tuple[Any, ...]:
        x, args = data[0].fill(leaves), data[1].merge()
        return tuple(checked_output(i, one.fun(x, *args)) for i, one in enumerate(constraints))

    def original(data: tuple[Layout, Split, Split], leaves: list[Array]) -> tuple[Array, ...]:
        return _flatten(outputs(data, leaves), data[2].merge(), layout.dtype)

    def linearized(data: tuple[Layout, Split, Split], leaves: list[Array]) -> Rows:
        def at(flat: Array) -> tuple[Array, tuple[Array, ...]]:
            values, *sides = original(data, layout.cut(unflatten(flat)))
            return values, tuple(sides)

        flat, unflatten = ravel_pytree(layout.join(leaves))
        values, (lower, upper), J = jacobian(at, flat)
        return Rows(values, lower, upper, J)

    shapes = jax.eval_shape(lambda *inputs: outputs(*inputs), data, x0)
    check_rows(sum(kind.size for kind in jax.tree.leaves(shapes)), layout.size)
    for index, (output, pair) in enumerate(zip(shapes, sides, strict=True)):
        check_sides(index, output, pair)
    traced = trace(linearized, data, x0)
    return TracedConstraints(
        traced, trace(original, data, x0), split(jax.tree.map(_Kind.of, shapes))
    )


@dataclasses.dataclass(frozen=True)
class _Kind:
    shape: tuple[int, ...]
    eps: float

    @classmethod
    def of(cls, leaf: Any) -> "_Kind":
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return cls(leaf.shape, float(jnp.finfo(leaf.dtype).eps) if is_float else 0.0)


def checked_output(index: int, output: Any) -> Any:
    if (isinstance(output, list | tuple) and not output) or output is None:
        raise TypeError(f"Constraint {index} must return real numbers, but returned {output!r}.")
    for leaf in jax.tree.leaves(output):
        if not is_numeric(leaf) or jnp.result_type(leaf).kind in "bc":
            raise TypeError(
                f"Constraint {index} must return real numbers, but returned {leaf!r}. Return the "
                "quantity itself, and give its limits as lower and upper."
            )
    return jax.tree.map(jnp.asarray, output)


def _flatten(
    outputs: tuple[Any, ...], sides: list[tuple[Any, Any]], dtype: Any
) -> tuple[Array, ...]:
    """The values, the lower sides and the upper sides."""
    parts = [
        (jax.tree.leaves(output), *_spread(i, output, pair))
        for i, (output, pair) in enumerate(zip(outputs, sides, strict=True))
    ]
    return tuple(
        jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaves in column for leaf in leaves])
        for column in zip(*parts, strict=True)
    )


def _spread(index: int, output: Any, pair: tuple[Any, Any]) -> tuple[list[Any], ...]:
    """One constraint's two sides, each with an array for each leaf of its output."""

    def spread(name: str, side: Any, open_side: float) -> list[Any]:
        if isinstance(side, list | tuple) and hasattr(output, "shape"):
            entries = [open_side if entry is None else entry for entry in side]
            side = (jnp if any(map(is_traced, jax.tree.leaves(side))) else np).asarray(entries)
        prefix: PyTreeDef
        parts, prefix = jax.tree.flatten(side, is_leaf=lambda part: part is None)
        parts = [open_side if part is None else part for part in parts]
        if not all(is_numeric(part) and not jnp.iscomplexobj(part) for part in parts):
            raise TypeError(f"{name} of constraint {index} must be real numbers, but is {side!r}.")
        try:
            return [
                (jnp if is_traced(part) else np).broadcast_to(part, leaf.shape)
                for part, subtree in zip(parts, prefix.flatten_up_to(output), strict=True)
                for leaf in jax.tree.leaves(subtree)
            ]
        except (TypeError, ValueError):
            found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (side, output))
            raise ValueError(
                f"{name} of constraint {index} has the shape {found}, which does not fit that of "
                f"its output, {wanted}."
            ) from None

    return spread("lower", pair[0], -np.inf), spread("upper", pair[1], np.inf)


def check_rows(m: int, n: int) -> None:
    if not m:
        raise ValueError("The constraints returned no numbers.")
    if m > ROWS_LIMIT or m * n > ENTRIES_LIMIT:
        raise ValueError(
            f"There are m = {m:,} constraints on n = {n:,} unknowns, but the limits are m = "
            f"{ROWS_LIMIT:,} and m·n = {ENTRIES_LIMIT:,}, since their Jacobian is held in full. "
            "Give limits on single variables as lower and upper of the call, which do not count."
        )


def check_sides(index: int, output: Any, pair: tuple[Any, Any]) -> tuple[list[Any], ...]:
    """`_spread`, for sides that leave room. Those that are traced are refused by the status."""
    sides = _spread(index, output, pair)
    for lower, upper in zip(*sides, strict=True):
        if not is_traced(lower) and not is_traced(upper):
            for i in np.flatnonzero(~Box.has_room(lower, upper))[:1]:
                found = f"lower = {lower.flat[i]} and upper = {upper.flat[i]}"
                raise ValueError(f"Constraint {index} can never be met: it has {found}.")
    return sides

"""Compiling work on small arrays as one CPU kernel.

XLA makes a kernel of every few operations, and each takes about 0.1 µs to call and 20 ms to
compile, however little it does. A step has a hundred such, for its decisions and small matrices.
These decorators change no result but by rounding, and do nothing on other devices.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.extend.core import Literal

from jaxtrs._kernels import _call, _stages, _support
from jaxtrs._kernels._support import is_light

__all__ = ["in_kernels", "is_light", "one_kernel"]

F = TypeVar("F", bound=Callable[..., Any])


def one_kernel(function: F, *, in_turn: bool = False) -> F:
    """`function` as one kernel, if all of it can be.

    If not, it is compiled as usual. The same goes under `vmap`, unless the members are to go
    through the kernel `in_turn`.
    """

    def call(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        if not all(_support.is_small(jax.typeof(leaf)) for leaf in leaves):
            return function(*arguments)
        # A new function each time, or JAX would keep every program that it has seen.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        count = len(closed.consts)

        def traced(*inputs: Array) -> list[Array]:
            return jax.core.eval_jaxpr(closed.jaxpr, inputs[:count], *inputs[count:])

        inputs = *closed.consts, *leaves
        if all(map(_support.fits, closed.eqns)):
            outputs = _call.call(traced, inputs, closed.out_avals, in_turn)
        else:
            outputs = traced(*inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return cast(F, call)


def in_kernels(function: F) -> F:
    """A pure `function`, with the small work between its long passes gathered in kernels."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        values = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
        for stage, small in _stages.split(closed.jaxpr):
            run = functools.partial(jax.core.eval_jaxpr, stage, ())
            inputs, types = [values[v] for v in stage.invars], [v.aval for v in stage.outvars]
            outputs = _call.call(run, inputs, types) if small else run(*inputs)
            values.update(zip(stage.outvars, outputs, strict=True))
        outputs = [v.val if isinstance(v, Literal) else values[v] for v in closed.jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return cast(F, call)

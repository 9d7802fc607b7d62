"""Compiling work on small arrays as one CPU kernel.

XLA makes a kernel of every few operations, and each takes about 0.1 µs to call and 20 ms to
compile, however little it does. Its cure for tiny loops is to mark them `xla_cpu_small_call`, and
emit each as one function. The mark works on any call, but is not documented, and compiling fails
on what that emitter lacks. So it is set only on operations and versions that have been tested.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

F = TypeVar("F", bound=Callable[..., Any])
Flat = Callable[..., Sequence[Array]]

LONGEST_SUM = 4095  # XLA hands longer ones to a library, as it does products of two matrices
_LARGEST_ARRAY = 2**15  # beyond this, several cores are of more use
_NEWEST_JAX = (0, 12)
_DTYPES = frozenset({"bool", "int32", "int64", "uint32", "float32", "float64"})
_SUMS = frozenset({"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"})
_OPERATIONS = _SUMS | frozenset(
    """
    abs add add_any and atan2 clamp convert_element_type cos div eq erf exp expm1 ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n sign sin
    sqrt square stop_gradient sub tanh
    argmax dot_general reduce
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather iota pad reshape rev
    slice split squeeze stack transpose unstack
    closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call jit one_kernel platform_index
    scan while
    """.split()  # noqa: SIM905
)


def one_kernel(function: F, *, otherwise: F | None = None, in_turn: bool = False) -> F:
    """`function` as one kernel, if it is small and plain enough and runs on one CPU device.

    If not, it is compiled as usual, or `otherwise` is. The same goes under `vmap`, unless the
    members are to go through the kernel `in_turn`.
    """

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        tested = jax.__version_info__[:2] <= _NEWEST_JAX
        if not (tested and all(_is_small(jax.typeof(leaf)) for leaf in leaves)):
            return (otherwise or function)(*arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        count = len(closed.consts)

        def traced(*inputs: Array) -> Sequence[Array]:
            return jax.core.eval_jaxpr(closed.jaxpr, inputs[:count], *inputs[count:])

        def plain(*inputs: Array) -> Sequence[Array]:
            if otherwise is None:
                return traced(*inputs)
            return jax.tree.leaves(otherwise(*jax.tree.unflatten(structure, inputs[count:])))

        inputs = *closed.consts, *leaves
        if _fits(closed.jaxpr):
            fast, types = partial(_marked, traced, closed.out_avals), tuple(closed.out_avals)
            outputs = _choice.bind(*inputs, fast=fast, plain=plain, types=types, in_turn=in_turn)
        else:
            outputs = plain(*inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return cast(F, call)


def _marked(function: Flat, types: Sequence[Any], *inputs: Array) -> Sequence[Array]:
    from jax.experimental.scheduling_groups import xla_metadata_call

    def guarded(*inputs: Array) -> Sequence[Array]:
        # The emitter cannot take an unused argument, nor an operation split between threads.
        # This condition always holds, but uses them all, and XLA splits nothing in a branch.
        firsts = sum(jnp.ravel(leaf)[0].astype(jnp.float32) for leaf in inputs)
        blank = [jnp.zeros(kind.shape, kind.dtype) for kind in types]
        return lax.cond(~(jnp.abs(firsts) < -1), function, lambda *_: blank, *inputs)

    return xla_metadata_call(guarded, xla_cpu_small_call="true", inlineable="false")(*inputs)


def _lower_for_cpu(context: Any, *inputs: Any, fast: Flat, plain: Flat, **_: Any) -> Any:
    # With several devices, XLA may add communication to any operation.
    alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    return mlir.lower_fun(fast if alone else plain)(context, *inputs)


def _batch(
    axis: Any, inputs: Sequence[Array], axes: Sequence[int | None], **choice: Any
) -> tuple[Sequence[Array], Sequence[int | None]]:
    def in_turn(*inputs: Array) -> Sequence[Array]:
        def member(index: Array) -> Sequence[Array]:
            own = [
                leaf if along is None else lax.dynamic_index_in_dim(leaf, index, along, False)
                for leaf, along in zip(inputs, axes, strict=True)
            ]
            return choice["fast"](*own)

        return lax.map(member, jnp.arange(axis.size))

    if all(along is None for along in axes):
        return _choice.bind(*inputs, **choice), [None] * len(choice["types"])
    plain = jax.vmap(choice["plain"], tuple(axes))
    if choice["in_turn"] and axis.size and all(jax.typeof(x).sharding.mesh.empty for x in inputs):
        types = tuple(ShapedArray((axis.size, *t.shape), t.dtype) for t in choice["types"])
        outputs = _choice.bind(*inputs, fast=in_turn, plain=plain, types=types, in_turn=True)
    else:
        outputs = plain(*inputs)
    return outputs, [0] * len(outputs)


def _differentiate(primals: Any, tangents: Any, *, plain: Flat, **_: Any) -> Any:
    return jax.jvp(plain, list(primals), list(map(ad.instantiate_zeros, tangents)))


# A primitive, so that the choice between `fast` and `plain` can wait until the devices are known.
_choice = Primitive("one_kernel")
_choice.multiple_results = True
_choice.def_impl(lambda *inputs, plain, **_: plain(*inputs))
_choice.def_abstract_eval(lambda *inputs, types, **_: types)
mlir.register_lowering(_choice, mlir.lower_fun(lambda *inputs, plain, **_: plain(*inputs)))
mlir.register_lowering(_choice, _lower_for_cpu, platform="cpu")
batching.fancy_primitive_batchers[_choice] = _batch
ad.primitive_jvps[_choice] = _differentiate


def _fits(jaxpr: Jaxpr) -> bool:
    return not jaxpr.effects and all(map(_is_supported, _equations(jaxpr)))


def _equations(within: Any) -> Iterator[JaxprEqn]:
    if isinstance(within, Jaxpr | ClosedJaxpr):
        for equation in within.eqns:
            yield equation
            yield from _equations(tuple(equation.params.values()))
    elif isinstance(within, tuple):
        for part in within:
            yield from _equations(part)


def _is_supported(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    arrays: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name not in _OPERATIONS or not all(map(_is_small, arrays)):
        return False
    if name == "dot_general":
        (summed, _), (stacked, _) = equation.params["dimension_numbers"]
        terms = math.prod(arrays[0].shape[axis] for axis in summed)
        return not stacked and terms <= LONGEST_SUM and terms in (arrays[0].size, arrays[1].size)
    return name not in _SUMS or arrays[0].size <= LONGEST_SUM


def _is_small(array: Any) -> bool:
    small = str(getattr(array, "dtype", "")) in _DTYPES and 0 < array.size <= _LARGEST_ARRAY
    return small and array.sharding.mesh.empty

"""What a kernel can hold. Compiling fails on anything else, so only what is tested is listed."""

import functools
import math
import os
import platform
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_LONGEST_SUM = 4095  # XLA hands longer ones to a library, as it does products of two matrices
_LARGEST_ARRAY = 2**15  # beyond this, several cores are of more use
_LARGEST_IN_TURN = 128
_LARGEST_JACOBIAN_IN_TURN = 2**14  # factoring it does not gain from a batch
_WIDEST_BRANCH = 128  # arrays. Work on so many is alike for each, which XLA alone compiles once
_NEWEST_JAX = (0, 12, 2)
_DTYPES = frozenset(map(np.dtype, ["bool", "int32", "int64", "uint32", "float32", "float64"]))
_SUMS = frozenset({"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"})
_OPERATIONS = _SUMS | frozenset(
    """
    abs add add_any and atan2 clamp convert_element_type cos div eq erf exp expm1 ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n sign sin
    sqrt square stop_gradient sub tanh
    argmax dot_general reduce
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather iota pad reshape rev
    slice split squeeze stack transpose unstack
    by_platform closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call jit one_kernel
    optimization_barrier platform_index scan while
    """.split()  # noqa: SIM905
)


def is_tested() -> bool:
    known = jax.__version_info__[:3] <= _NEWEST_JAX and platform.machine() == "x86_64"
    return known and os.environ.get("JAXTRS_KERNELS") != "0"


def is_light(jaxpr: Jaxpr, has_jacobian: bool = False) -> bool:
    """Whether a batch of these is better done in turn on one core than together on all."""
    largest = _LARGEST_JACOBIAN_IN_TURN if has_jacobian else _LARGEST_IN_TURN
    return all(fits(equation, largest) for equation in jaxpr.eqns)


def fits(equation: JaxprEqn, largest: int = _LARGEST_ARRAY) -> bool:
    """Whether the equation, and all within it, can be part of a kernel."""
    supported = all(_is_supported(part, largest) for part in _walk(equation))
    return supported and not equation.effects and is_tested()


@functools.lru_cache(1024)
def is_small(array: Any, largest: int = _LARGEST_ARRAY) -> bool:
    # An exported program may have sizes that are symbols.
    plain = getattr(array, "dtype", None) in _DTYPES and isinstance(array.size, int)
    return plain and 0 < array.size <= largest and array.sharding.mesh.empty


def _walk(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    left: list[Any] = [equation]
    while left:
        part = left.pop()
        if isinstance(part, JaxprEqn):
            yield part
            left += part.params.values()
        elif isinstance(part, (Jaxpr, ClosedJaxpr)):
            left += part.eqns
        elif isinstance(part, tuple):
            left += part


def _is_supported(equation: JaxprEqn, largest: int) -> bool:
    name = equation.primitive.name
    arrays: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name not in _OPERATIONS or not all(is_small(array, largest) for array in arrays):
        return False
    if name == "cond":
        return len(arrays) <= _WIDEST_BRANCH
    if name == "while":
        return len(equation.outvars) > 1  # or its last operation might be split between threads
    if name == "dot_general":
        (summed, _), (stacked, _) = equation.params["dimension_numbers"]
        terms = math.prod(arrays[0].shape[axis] for axis in summed)
        return not stacked and terms <= _LONGEST_SUM and terms in (arrays[0].size, arrays[1].size)
    is_sum = name in _SUMS or (name == "reduce" and len(equation.outvars) == 1)
    return not is_sum or arrays[0].size <= _LONGEST_SUM

"""A linear solve for a pytree of unknowns, which can be differentiated any number of times."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxtrs._jax.matrices import with_constant_closure

T = TypeVar("T")


def symmetric_solve(times_A: Callable[[T], T], b: T, solve: Callable[[T], T]) -> T:
    """`solve(b)`, with the derivatives of A⁻¹b. `solve` itself is never differentiated.

    `lax.custom_linear_solve` fails if only some leaves of b have a tangent, so they are tied
    together wherever they enter it. It also fails if only what `solve` closes over has one.
    """
    solve = with_constant_closure(solve, b)
    v = lax.custom_linear_solve(
        lambda v: _tied(times_A(v)), _tied(b), lambda _, b: solve(b), symmetric=True
    )
    return _tied(v)


def _tied(tree: T) -> T:
    """The same leaves, of which JAX believes that each depends on all."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _tie.bind(*leaves))


def _jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _tie.bind(*primals), _tie.bind(*map(ad.instantiate_zeros, tangents))


def _transpose(cotangents: Any, *inputs: Any) -> list[Any]:
    tied = _tie.bind(*map(ad.instantiate_zeros, cotangents))
    return [c if ad.is_undefined_primal(a) else None for c, a in zip(tied, inputs, strict=True)]


_tie = Primitive("tie")
_tie.multiple_results = True
_tie.def_impl(lambda *leaves: leaves)
_tie.def_abstract_eval(lambda *kinds: kinds)
mlir.register_lowering(_tie, lambda _, *leaves: leaves)
ad.primitive_jvps[_tie] = _jvp
ad.primitive_transposes[_tie] = _transpose
batching.fancy_primitive_batchers[_tie] = lambda _, leaves, axes: (_tie.bind(*leaves), axes)

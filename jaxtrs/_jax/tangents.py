"""Marks on tangents that change no value, and act in whichever direction the tangent is used."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxtrs._jax.barriers import materialized


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def zero_tangent(primal: Any) -> SymbolicZero:
    return SymbolicZero(jax.typeof(primal).to_tangent_aval())


def materialized_both_ways(tangents: Any) -> Any:
    """The tangents, `materialized`. In reverse mode, so are their cotangents."""
    return jax.tree.map(lambda d: _materialize.bind(d) if is_moving(d) else d, tangents)


def warn_if_used(message: str, tangents: Any) -> Any:
    """The tangents, which warn if they are computed or compiled, or are given a cotangent."""
    return jax.tree.map(lambda d: _warn.bind(d, message=message) if is_moving(d) else d, tangents)


def without_a_derivative(message: str, values: Any, witness: Array) -> Any:
    """The values, whose tangents are NaN, and warn if used, whenever the witness has one."""

    @jax.custom_jvp
    def attach(values: Any, witness: Array) -> Any:
        return values

    @attach.defjvp
    def _(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Any, Any]:
        def unknown(leaf: Array) -> Array:
            return jax.numpy.full_like(leaf, jax.numpy.nan) * tangents[1].sum().astype(leaf.dtype)

        return attach(*primals), warn_if_used(message, jax.tree.map(unknown, primals[0]))

    return attach(values, witness)


def warn_if_read(message: str, primals: Any) -> Any:
    """For an eager `jvp`, which computes every tangent: values that warn if theirs is read."""

    def watch(leaf: Any) -> Any:
        if isinstance(leaf, ad.JVPTracer):
            return _WatchedTracer(leaf._trace, leaf.primal, leaf.tangent, message)
        if type(leaf).__name__ == "BatchTracer":
            return type(leaf)(leaf._trace, watch(leaf.val), leaf.batch_dim)
        return leaf

    return jax.tree.map(watch, primals)


class _WatchedTracer(ad.JVPTracer):
    __slots__ = ["_message", "_tangent"]

    def __init__(self, trace: Any, primal: Any, tangent: Any, message: str) -> None:
        self._message = message
        super().__init__(trace, primal, tangent)

    @property
    def tangent(self) -> Any:
        return _warned(self._tangent, message=self._message)

    @tangent.setter
    def tangent(self, tangent: Any) -> None:
        self._tangent = tangent

    def full_lower(self) -> Any:
        return self  # the inherited method reads the tangent


def _warned(tangent: Any, *, message: str) -> Any:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return tangent


def _linear_identity(name: str, action: Callable[..., Array]) -> Primitive:
    """An operation that stays itself under every transformation, and at last does `action`."""
    primitive = Primitive(name)

    def transpose(cotangent: Any, _: Any, **params: Any) -> list[Any]:
        is_zero = isinstance(cotangent, ad.Zero)
        return [cotangent if is_zero else primitive.bind(cotangent, **params)]

    def batch(_: Any, inputs: Any, axes: Any, **params: Any) -> tuple[Array, int | None]:
        return primitive.bind(*inputs, **params), axes[0]

    primitive.def_impl(action)
    primitive.def_abstract_eval(lambda kind, **_: kind)
    mlir.register_lowering(primitive, mlir.lower_fun(action, multiple_results=False))
    ad.deflinear2(primitive, transpose)
    batching.fancy_primitive_batchers[primitive] = batch
    return primitive


_materialize = _linear_identity("materialize", materialized)
_warn = _linear_identity("warn_if_used", _warned)

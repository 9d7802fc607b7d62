"""The user's objective, in its several conventions, as one traced function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._layout import Layout
from jaxtrs._options import check_value
from jaxtrs._tracing import Traced, trace
from jaxtrs._trees import Split, is_numeric, split


class Evaluation(NamedTuple):
    value: Array
    grad: list[Array]  # a leaf for each unknown
    aux: Split | None


def trace_objective(
    fun: Callable[..., Any], jac: Any, has_aux: bool, layout: Layout, x0: list[Array], args: Any
) -> tuple[Traced, Evaluation]:
    """The function from the unknown leaves to an `Evaluation`, and the shapes in that."""
    if not callable(fun):
        raise TypeError(f"fun must be a function, but is {fun!r}.")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be None, True or a function, but is {jac!r}.")

    def value_and_aux(output: Any) -> tuple[Array, Split | None]:
        if not has_aux:
            hint = " For a pair, set has_aux=True or jac=True." * isinstance(output, tuple)
            return check_value(output, "fun returned", hint), None
        value, aux = _pair(output, "(value, aux)", "has_aux=True")
        return check_value(value, "fun returned"), split(aux, is_numeric)

    def evaluate(data: tuple[Layout, Split], leaves: list[Array]) -> Evaluation:
        layout, extra = data[0], data[1].merge()

        def call(function: Callable[..., Any], leaves: list[Array]) -> Any:
            return function(layout.fill(leaves), *extra)

        if jac is True:
            output, grad = _pair(call(fun, leaves), "(value, gradient)", "jac=True")
            (value, aux), grad = value_and_aux(output), layout.select(grad, "The gradient")
        elif callable(jac):
            value, aux = value_and_aux(call(fun, leaves))
            grad = layout.select(call(jac, leaves), "The gradient from jac")
        else:
            both = jax.value_and_grad(lambda x: value_and_aux(call(fun, x)), has_aux=True)
            (value, aux), grad = both(leaves)
        return Evaluation(value, grad, jax.tree.map(_strongly_typed, aux))

    extra = args if isinstance(args, tuple) else (args,)
    return trace(evaluate, (layout, split(extra, is_numeric)), x0)


def _pair(output: Any, form: str, option: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        found = jax.tree.structure(output) if isinstance(output, tuple | list) else "one value"
        raise TypeError(f"With {option}, fun must return {form}, but it returned {found}.")
    return output[0], output[1]


def _strongly_typed(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if array.weak_type else array

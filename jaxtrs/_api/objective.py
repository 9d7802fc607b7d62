"""The user's objective, in its several conventions, as one traced function."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._api.constraints import TracedConstraints, as_sequence, trace_constraints
from jaxtrs._api.layout import Layout
from jaxtrs._api.options import check_value
from jaxtrs._arrays.vectors import Vector
from jaxtrs._checks import is_traced
from jaxtrs._jax.custom_rules import has_custom_rules
from jaxtrs._jax.tracing import Program, Traced, trace, zeros_of_type
from jaxtrs._jax.trees import Split, is_numeric, split
from jaxtrs._step.points import Evaluation


class Outputs(NamedTuple):
    value: Array
    grad: list[Array]  # a leaf for each unknown
    aux: Split | None
    jacobian: Any = None  # for the model
    is_spared: Array | None = None  # see `Evaluation`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The function from a vector to its `Evaluation`. Its leaves are all else that it reads."""

    traced: Traced  # from the unknown leaves to `Outputs`. With a Jacobian, it takes a ceiling too
    layout: Layout
    # Taking the gradient uses up the custom derivative rules that x passes through. Where that
    # may matter, this is the same function with its rules intact, and with no gradient.
    original: Traced | None = None
    constraints: TracedConstraints | None = None

    def __call__(self, x: Vector, ceiling: Array | None = None) -> Evaluation:
        """Where f is above the ceiling, the Jacobian of any residuals is not wanted."""
        if ceiling is None and self.traced.output_types.jacobian is not None:
            ceiling = jnp.array(jnp.inf, self.layout.dtype)
        value, grad, aux, jacobian, is_spared = self.traced((self.layout.cut(x), ceiling))
        if self.constraints is not None:
            jacobian = self.constraints.linearized(self.layout.cut(x))
        value, grad = value.astype(self.layout.dtype), self.layout.join_gradient(grad)
        return Evaluation(value, grad, aux, jacobian, is_spared=is_spared)

    def value(self, x: Vector) -> Array:
        return (self.original or self.traced).part(0)(self.layout.cut(x)).astype(self.layout.dtype)

    def grad(self, x: Vector) -> Vector:
        return self.layout.join_gradient(self.traced.part(1)(self.layout.cut(x)))

    jac = grad  # the gradient that a result reports

    def aux(self, x: Vector) -> Split | None:
        return (self.original or self.traced).part(2)(self.layout.cut(x))

    def for_search(self) -> "Objective":
        """Without what only the derivatives of the solution need."""
        constraints = self.constraints and dataclasses.replace(self.constraints, original=None)
        return dataclasses.replace(self, original=None, constraints=constraints)

    def subject_to(self, constraints: Any, x0: list[Array], args: Any) -> "Objective":
        given = as_sequence(constraints)
        traced = trace_constraints(given, self.layout, x0, as_tuple(args)) if given else None
        return dataclasses.replace(self, constraints=traced)

    @property
    def programs(self) -> tuple[Program, ...]:
        functions = [self.traced, self.original]
        if self.constraints is not None:
            functions += [self.constraints.linearized, self.constraints.original]
        return tuple(traced.program for traced in functions if traced)

    @property
    def value_type(self) -> np.dtype:
        return self.traced.output_types.value.dtype

    def blank_aux(self) -> Split | None:
        return jax.tree.map(zeros_of_type, self.traced.output_types.aux)


def trace_objective(
    fun: Callable[..., Any], jac: Any, has_aux: bool, layout: Layout, x0: list[Array], args: Any
) -> Objective:
    if not callable(fun):
        raise TypeError(f"fun must be a function, but is {fun!r}.")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be None, True or a function, but is {jac!r}.")

    def value_and_aux(output: Any) -> tuple[Array, Split | None]:
        if not has_aux:
            hint = " For a pair, set has_aux=True or jac=True." * isinstance(output, tuple)
            return check_value(output, "fun returned", hint), None
        value, aux = pair_of(output, "(value, aux)", "has_aux=True")
        return check_value(value, "fun returned"), split_aux(aux)

    def evaluate(data: tuple[Layout, Split], leaves: list[Array]) -> Outputs:
        layout, extra = data[0], data[1].merge()

        def call(function: Callable[..., Any], leaves: list[Array]) -> Any:
            return function(layout.fill(leaves), *extra)

        if jac is True:
            output, grad = pair_of(call(fun, leaves), "(value, gradient)", "jac=True")
            (value, aux), grad = value_and_aux(output), layout.select(grad, "The gradient")
        elif callable(jac):
            value, aux = value_and_aux(call(fun, leaves))
            grad = layout.select(call(jac, leaves), "The gradient from jac")
        else:
            both = jax.value_and_grad(lambda x: value_and_aux(call(fun, x)), has_aux=True)
            (value, aux), grad = both(leaves)
        return Outputs(value, grad, aux)

    def without_gradient(data: tuple[Layout, Split], leaves: list[Array]) -> Outputs:
        value, aux = value_and_aux(fun(data[0].fill(leaves), *data[1].merge()))
        return Outputs(value, [], aux)

    data = layout, split(as_tuple(args), is_numeric)
    traced = trace(evaluate, data, x0)
    if not jac and any(map(is_traced, traced.numbers)):
        original = trace(without_gradient, data, x0)
        if has_custom_rules(original.program.jaxpr):
            return Objective(traced, layout, original)
    return Objective(traced, layout)


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def split_aux(aux: Any) -> Split:
    return jax.tree.map(_strongly_typed, split(aux, is_numeric))


def pair_of(output: Any, form: str, option: str, name: str = "fun") -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        found = jax.tree.structure(output) if isinstance(output, tuple | list) else "one value"
        raise TypeError(f"With {option}, {name} must return {form}, but it returned {found}.")
    return output[0], output[1]


def _strongly_typed(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if array.weak_type else array

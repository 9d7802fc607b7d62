"""A Python function as data: its program, and apart from that the numbers it reads.

`jax.jit` knows a function by its identity. So it compiles again for every new lambda, and misses
a change in a global array. Here the function is traced on every call, which is quick, and two
programs are equal if they do the same operations, whatever the numbers. Their derivatives may
still differ: see `custom_rules`.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters.ad import Zero, instantiate_zeros
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef

from jaxtrs._jax.trees import Static, static_field

# Any more are an unrolled table, which compiles much faster as constants.
_LITERALS = 64
# A larger constant of an inner `jit` is known by its identity: reading it at each call is slow.
_LARGEST_COMPARED = 4096


class Program:
    """A jaxpr with no constants of its own, equal to any other of the same structure."""

    def __init__(self, jaxpr: Jaxpr, outputs: PyTreeDef) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self._key = fingerprint(jaxpr), outputs
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that is a pytree. Its leaves are everything it reads besides its argument."""

    numbers: list[Any]
    program: Program = static_field()

    def __call__(self, argument: Any) -> Any:
        inputs = *self.numbers, *jax.tree.leaves(argument)
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, (), *inputs)
        # An output that is a constant of the program may come back as a Python number.
        return self.program.outputs.unflatten(map(jax.numpy.asarray, outputs))

    @property
    def output_types(self) -> Any:
        return self.program.outputs.unflatten(atom.aval for atom in self.program.jaxpr.outvars)

    def part(self, index: int) -> "Traced":
        """The function that computes only one of the outputs."""
        children = self.program.outputs.children()
        used = [i == index for i, child in enumerate(children) for _ in range(child.num_leaves)]
        jaxpr, _ = dce_jaxpr(self.program.jaxpr, used, instantiate=True)
        return Traced(self.numbers, Program(jaxpr, children[index]))


def trace(function: Callable[[Any, Any], Any], data: Any, example: Any) -> Traced:
    """`function(data, ·)` for arguments like `example`."""
    # A new function each time, or JAX would answer from its cache.
    tracer = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)
    closed, shapes = tracer(data, example)
    jaxpr = closed.jaxpr
    literals, eqns = _hoist_literals(jaxpr)
    inputs = [*literals, *jaxpr.constvars, *jaxpr.invars]
    debug_info = jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    jaxpr = jaxpr.replace(constvars=[], invars=inputs, eqns=eqns, debug_info=debug_info)
    numbers = [*literals.values(), *closed.consts, *jax.tree.leaves(data)]
    return Traced(numbers, Program(jaxpr, jax.tree.structure(shapes)))


def zeros_of_type(kind: Any) -> Any:
    """Zeros for one of the `output_types`, which may also be keys or be sharded."""
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended):
        return jax.numpy.zeros(kind.shape, kind.dtype)
    return instantiate_zeros(Zero(kind))


def fingerprint(value: Any) -> Hashable:
    """A key that two jaxprs, or parameters of equations, share only if they give equal values."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        return _operations(jaxpr), *map(_constant, getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    return Static(value)


def equations(within: Any) -> Iterator[JaxprEqn]:
    """Every equation of a jaxpr, and of the jaxprs inside it."""
    if isinstance(within, Jaxpr | ClosedJaxpr):
        for equation in within.eqns:
            yield equation
            yield from equations(tuple(equation.params.values()))
    elif isinstance(within, tuple | list):
        for part in within:
            yield from equations(part)


def has_custom_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def _hoist_literals(jaxpr: Jaxpr) -> tuple[dict[Var, Any], list[Any]]:
    """Turn the floats that are written into the program into inputs."""
    literals: dict[Var, Any] = {}

    def hoist(atom: Any) -> Any:
        if not isinstance(atom, Literal) or np.asarray(atom.val).dtype.kind not in "fc":
            return atom
        variable = Var(atom.aval)
        literals[variable] = atom.val
        return variable

    # A known exponent makes a power many times as fast.
    eqns = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(hoist, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    return (literals, eqns) if len(literals) <= _LITERALS else ({}, jaxpr.eqns)


def _operations(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: JaxprEqn) -> Hashable:
        # Custom derivative rules are wrapped anew at each trace, and do not change the values.
        params = eqn.params["call_jaxpr"] if has_custom_rule(eqn) else sorted(eqn.params.items())
        return eqn.primitive, fingerprint(params), eqn.ctx, *map(name, (*eqn.invars, *eqn.outvars))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _constant(value: Any) -> Hashable:
    is_readable = (
        not isinstance(value, jax.core.Tracer)
        and isinstance(getattr(value, "dtype", None), np.dtype)  # unlike that of a random key
        and hasattr(value, "__array__")
        and getattr(value, "is_fully_addressable", True)
        and value.size <= _LARGEST_COMPARED
    )
    return np.asarray(value).tobytes() if is_readable else Static(value)

"""Sorting a pure program into stages, which by turns work on small arrays alone and on any."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxtrs._jax.kernels import support

_LARGEST_ARRAY = 2**13  # longer vectors are better left for XLA to update in place
_FEWEST_EQUATIONS = 8


def split(jaxpr: Jaxpr) -> Iterator[tuple[Jaxpr, bool]]:
    """Each stage as a program, in order, and whether it should be a kernel."""
    stages = _assign(jaxpr)
    for number, equations in sorted(stages.items()):
        later = [e for other, those in stages.items() if other > number for e in those]
        made = _variables(v for e in equations for v in e.outvars)
        wanted = _read_by(later) | _variables(jaxpr.outvars)
        inputs = [v for v in _read_by(equations) if v not in made]
        outputs = [v for v in made if v in wanted]
        stage = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
        worthwhile = len(equations) >= _FEWEST_EQUATIONS and inputs and outputs
        yield stage, number % 2 == 0 and bool(worthwhile)


def _assign(jaxpr: Jaxpr) -> dict[int, list[JaxprEqn]]:
    """Put each equation in the first stage that it can be in. The even stages are the small."""
    stage_of = dict.fromkeys([*jaxpr.constvars, *jaxpr.invars], 0)
    numbers: list[int | None] = []  # None for a small constant
    for equation in jaxpr.eqns:
        small = support.fits(equation, _LARGEST_ARRAY)
        waits = [stage_of[v] for v in _read_by([equation]) if v in stage_of]
        ready = max(waits, default=None if small else 0)
        if ready is not None:
            ready += (ready % 2 == 0) != small
            stage_of.update(dict.fromkeys(equation.outvars, ready))
        numbers.append(ready)

    # XLA can fold a constant only where it sees it made, so every stage makes its own.
    stages, needs = defaultdict(list), defaultdict(set)
    for v in _variables(jaxpr.outvars):
        needs[v].add(-1)
    for equation, number in zip(reversed(jaxpr.eqns), reversed(numbers), strict=True):
        users = set().union(*(needs[v] for v in equation.outvars))
        for stage in users if number is None or not users else [number]:
            stages[stage].append(equation)
            for v in _read_by([equation]):
                needs[v].add(stage)
    return {number: equations[::-1] for number, equations in stages.items()}


def _read_by(equations: Iterable[JaxprEqn]) -> dict[Var, None]:
    return _variables(v for equation in equations for v in equation.invars)


def _variables(atoms: Iterable[Any]) -> dict[Var, None]:
    """An ordered set, so that the same function always gives the same program."""
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))

"""Sorting a pure program into stages, which by turns work on small arrays alone and on any."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var

_FEWEST_EQUATIONS = 8


def split(jaxpr: Jaxpr, is_small: Callable[[JaxprEqn], bool]) -> Iterator[tuple[Jaxpr, bool]]:
    """Each stage as a program, in order, and whether it should be a kernel."""
    stages = _assign(jaxpr, is_small)
    for number, equations in sorted(stages.items()):
        later = [e for other, those in stages.items() if other > number for e in those]
        made = _variables(v for e in equations for v in e.outvars)
        wanted = _read_by(later) | _variables(jaxpr.outvars)
        inputs = [v for v in _read_by(equations) if v not in made]
        outputs = [v for v in made if v in wanted]
        stage = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
        worthwhile = len(equations) >= _FEWEST_EQUATIONS and inputs and outputs
        yield stage, number % 2 == 0 and bool(worthwhile)


def _assign(jaxpr: Jaxpr, is_small: Callable[[JaxprEqn], bool]) -> dict[int, list[JaxprEqn]]:
    """Put each equation in the last stage that it can be in, so that few results are handed on.

    They count back from 0, and the even ones are the small. Stage 1 makes the constant results.
    """
    constants: set[Var] = set()
    for equation in jaxpr.eqns:
        if constants.issuperset(_read_by([equation])) and is_small(equation):
            constants.update(equation.outvars)

    stages, readers = defaultdict(list), defaultdict(set)
    for v in _variables(jaxpr.outvars):
        readers[v].add(1 if v in constants else 0)
    for equation in reversed(jaxpr.eqns):
        numbers = set().union(*(readers[v] for v in equation.outvars))
        # XLA can fold a constant only where it sees it made, so every stage makes its own.
        if numbers and not constants.issuperset(equation.outvars):
            last = min(numbers)
            numbers = {last if (last % 2 == 0) == is_small(equation) else last - 1}
        for number in numbers:
            stages[number].append(equation)
        for v in _read_by([equation]):
            readers[v] |= numbers
    return {number: equations[::-1] for number, equations in stages.items()}


def _read_by(equations: Iterable[JaxprEqn]) -> dict[Var, None]:
    return _variables(v for equation in equations for v in equation.invars)


def _variables(atoms: Iterable[Any]) -> dict[Var, None]:
    """An ordered set, so that the same function always gives the same program."""
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))

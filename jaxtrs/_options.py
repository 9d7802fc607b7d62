"""The arguments that `minimize` and `Solver` share: checked, then cast for one problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._checks import check_choice, check_number, is_traced
from jaxtrs._layout import Layout
from jaxtrs._status import Status
from jaxtrs._step.bounds import Box
from jaxtrs._step.propose import SUBPROBLEMS
from jaxtrs._step.rules import RULES, Rules
from jaxtrs._step.state import Settings
from jaxtrs._trees import Split, is_numeric, split, static_field
from jaxtrs.subproblem._dense import check_size

MEMORY_LIMIT = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    bounds: Split | None
    gtol: Any
    maxiter: Any
    radius: Any
    noise: Any  # None for a plain zero, which leaves the averaging out of the program
    memory: int = static_field()
    subproblem: str = static_field()
    rules: Rules = static_field()

    def settings(self, layout: Layout, eps: float) -> Settings:
        if self.subproblem != "mil":
            check_size(f'subproblem="{self.subproblem}"', layout.size)
        return Settings(
            gtol=_cast(self.gtol, layout.dtype),
            maxiter=_cast(self.maxiter, jnp.int32),
            noise=jnp.asarray(0 if self.noise is None else self.noise, layout.dtype),
            noisy=self.noise is not None,
            eps=eps,
            subproblem=self.subproblem,
            rules=self.rules,
        )

    def box(self, layout: Layout) -> Box | None:
        if self.bounds is None:
            return None
        lower, upper = self.bounds.merge()
        return Box(layout.spread(lower, "lower", -np.inf), layout.spread(upper, "upper", np.inf))

    def first_radius(self, layout: Layout) -> Array | None:
        return _cast(self.radius, layout.dtype)


def make_options(
    memory: Any,
    lower: Any,
    upper: Any,
    subproblem: Any,
    gtol: Any,
    maxiter: Any,
    radius: Any,
    noise: Any,
    rules: Any,
) -> Options:
    check_static("memory", memory, "it sets the size of the buffers")
    check_number("memory", memory, positive=True, integer=True)
    if memory > MEMORY_LIMIT:
        raise ValueError(f"memory must be at most {MEMORY_LIMIT}, but is {memory}. 10 is usual.")
    check_choice("subproblem", subproblem, SUBPROBLEMS)
    check_choice("rules", rules, RULES)
    check_number("noise", noise, finite=True)
    if gtol is not None:
        check_number("gtol", gtol)
    if radius is not None:
        check_number("radius", radius, positive=True, finite=True)
    if maxiter is not None:
        check_number("maxiter", maxiter, integer=True)
        maxiter = maxiter if is_traced(maxiter) else min(int(maxiter), np.iinfo(np.int32).max)
    noise = None if not is_traced(noise) and noise == 0 else noise
    unbounded = lower is None and upper is None
    return Options(
        None if unbounded else split(jax.tree.map(_floating, (lower, upper)), is_numeric),
        *(_floating(gtol), maxiter, _floating(radius), _floating(noise)),
        *(int(memory), subproblem, RULES[rules]),
    )


def check_static(name: str, value: Any, reason: str) -> None:
    if is_traced(value):
        raise TypeError(f"{name} must be a Python integer, not a traced one, because {reason}.")


def check_value(value: Any, what: str, hint: str = "") -> Array:
    """The objective's value, which must be a real scalar."""
    if not is_numeric(value):
        found = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(f"{what} {found}, but a real scalar was expected.{hint}")
    array = jnp.asarray(value)
    if array.shape != () or jnp.iscomplexobj(array):
        found = f"{array.dtype} with shape {array.shape}"
        raise TypeError(f"{what} {found}, but a real scalar was expected.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def coarsest_eps(layout: Layout, value_type: Any) -> float:
    return max(layout.eps, float(jnp.finfo(value_type).eps))


def refuse_invalid_bounds(box: Box | None, status: Array) -> None:
    """Raise, if the bounds are known by now. Under a transformation, the status has to do."""
    if box is None or is_traced(status) or int(status) != Status.INVALID_BOUNDS:
        return
    for lower, upper in zip(*jax.device_get(box), strict=True):
        for index in np.flatnonzero(~Box.has_room(lower, upper))[:1]:
            found = f"lower = {lower.flat[index]} and upper = {upper.flat[index]}"
            raise ValueError(f"{Status.INVALID_BOUNDS.message} Found {found}.")


def _floating(number: Any) -> Any:
    # 0 and 0.5 must have one type, or going from one to the other would compile again.
    return float(number) if type(number) is int else number


def _cast(number: Any, dtype: Any) -> Array | None:
    return None if number is None else jnp.asarray(number, dtype)

"""The solver without one of the rules of its check, to show what that rule is worth.

Which rule is off is a traced number, so that one compiled solve serves for them all.
"""

import contextlib
import pkgutil
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax import Array


def _never(*_: Any) -> Any:
    return False


# Each rule, the name in `jaxtrs._step` that holds it, and a value that turns it off.
RULES: dict[str, tuple[str, Any]] = {
    "detours": ("check.detour.starts", _never),
    "fine checks": ("check.reading.can_be_fine", lambda *_: jnp.bool_(False)),
    "bent fine probes": ("check.reading._STRAIGHT", jnp.inf),
    "close agreement": ("check.reading._CLOSE", 0),
    "surer in valleys": ("check.conjugate._SURER", 1),
    "steady slopes": ("check.conjugate._STEADY", 0),
    "long Newton step": ("check.conjugate._is_far_off", _never),
    "last direction reversed": ("check.conjugate._has_few_unknowns", _never),
    "weak multipliers": ("check.near_bounds._least_multiplier", lambda *_: 0),
    "held in a box": ("check.near_bounds._FIRST_CHANCES", 99),
    "falling away": ("check.reading.has_fallen_away", _never),
    "secants": ("check.reading._ROUGH_DIRECTIONS", 0),
    "room in a box": ("check.near_bounds.fitted", lambda _, offset, run: offset),
    "idle variables": (
        "check.plateau.onward",
        lambda _, s, z, run: jax.tree.map(jnp.zeros_like, s),
    ),
    "dead variables": ("check.plateau.has_dead_variable", _never),
    "plunge to zero": ("check.plateau._has_plunged", lambda _: True),
    "coasting": ("check.plateau._FEW_ERRORS", 0),
    "hidden slope": ("check.plateau._BLIND_POWER", -10),
    "underflow": ("check.plateau.has_faded", _never),
    "lost rank": ("methods.jacobian.Jacobian.has_lost_rank", _never),
    "vanished columns": (
        "methods.jacobian.Jacobian.is_described",
        lambda _, run: jax.tree.map(lambda x: jnp.ones(x.shape, bool), run.here.x),
    ),
    "measured error": ("check.rounding.seen", lambda *_: 0),
    "creep": ("check.rounding.creep", lambda *_: 0),
    "creep with a bias": ("check.rounding._FEW_DIGITS", jnp.inf),
    "slight gains": ("check.sequence._SLIGHT", 0),
    "climbing steps": ("check.sequence._has_climbed", _never),
    "denied falls": ("check.sequence._is_denied", _never),
    "running away": ("constraints.feasibility.has_run_away", _never),
    "owed gain": ("check.sequence._OWED", 0),
    "periodic check": ("agenda._CHECK_PERIOD", 2**30),
    "zero": ("zero.is_due", _never),
    "wide zero": ("zero._WIDE_POWER", 0.5),
}


def number(rule: str) -> int:
    """For `without`. Any other name leaves every rule on."""
    return list(RULES).index(rule) if rule in RULES else -1


@contextlib.contextmanager
def without(rule: Array) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for index, (name, off) in enumerate(RULES.values()):
            path = f"jaxtrs._step.{name}"
            stack.enter_context(
                mock.patch(path, _either(rule == index, off, pkgutil.resolve_name(path)))
            )
        yield


def _either(is_off: Array, off: Any, on: Any) -> Any:
    if not callable(on):
        return jnp.where(is_off, off, on)
    return lambda *inputs: jax.tree.map(partial(jnp.where, is_off), off(*inputs), on(*inputs))

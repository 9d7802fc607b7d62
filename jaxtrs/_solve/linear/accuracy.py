"""What both methods ask of an answer. All of it is in units where the rows of H are of size one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxtrs._arrays.vectors import Vector

Operator = Callable[[Vector], Vector]


class Solution(NamedTuple):
    v: Vector  # in the variables' own units. NaN if it cannot be trusted
    flat: Vector  # a random direction in which A has no curvature, or zero if there is none
    scale: Vector  # the diagonal of the D for which the rows of A = DHD are of size one


# An answer whose estimated relative error is larger is replaced by NaN.
LARGEST_ERROR = 0.1
# An eigenvalue under this many rounding errors of the largest may be zero, since long sums can
# leave that much error in A.
PERHAPS_FLAT = 32

_CLEAR_POWER = 0.6  # gives 7e-5 in float32, and 4e-10 in float64
_NEGLIGIBLE_POWER = 0.7  # gives 1e-5 and 1e-11


def rounding(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def clear_of_rounding(dtype: Any) -> float:
    """A curvature above this is surely not zero, whatever rounding has done to it."""
    return rounding(dtype) ** _CLEAR_POWER


def negligible_residual(dtype: Any) -> float:
    """The share of an equation's terms that may be left over. It allows for cancellation in b."""
    return rounding(dtype) ** _NEGLIGIBLE_POWER

"""What both methods ask of an answer. All of it is in units where the rows of H are of size one."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxtrs._arrays.vectors import Vector

Operator = Callable[[Vector], Vector]

# An answer whose estimated relative error is larger is replaced by NaN.
LARGEST_ERROR = 0.1

_CLEAR_POWER = 0.6  # gives 7e-5 in float32, and 4e-10 in float64
_NEGLIGIBLE_POWER = 0.7  # gives 1e-5 and 1e-11


def rounding(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def clear_of_rounding(dtype: Any) -> float:
    """H is singular, not just ill-conditioned, if each curvature is mere rounding or above this."""
    return rounding(dtype) ** _CLEAR_POWER


def negligible_residual(dtype: Any) -> float:
    """The share of an equation's terms that may be left over. It allows for cancellation in b."""
    return rounding(dtype) ** _NEGLIGIBLE_POWER

"""What both methods ask of an answer. All of it is in units where the rows of H are of size one."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxtrs._arrays.vectors import Vector

Operator = Callable[[Vector], Vector]

# An answer whose estimated relative error is larger is replaced by NaN.
LARGEST_ERROR = 0.05

_CLEAR_POWER = 0.6  # gives 7e-5 in float32, and 4e-10 in float64


def rounding(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def clear_of_rounding(dtype: Any) -> float:
    """The smallest relative size that is surely not rounding error, even after cancellation.

    H counts as singular, and not as too ill-conditioned, only if each of its curvatures is either
    mere rounding or above this. The equations then have a solution if the residual is below it.
    """
    return rounding(dtype) ** _CLEAR_POWER

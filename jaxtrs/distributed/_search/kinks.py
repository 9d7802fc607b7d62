"""Finds a kink in an active constraint, such as one that takes the largest of several outputs.

A thread crawls along a kink, and its radius collapses there as if at a minimum. The constraints
are cheap, so looking for one costs no simulation: over ever shorter stretches, the change in a
smooth gradient vanishes, and a jump does not.
"""

import numpy as np

from jaxtrs.distributed._search.region import Region

_REACH = 3  # radii
_RANDOM_LINES = 2  # beside the line of the next step
_BISECTIONS = 12
_JUMP = 0.1  # the share of the whole change that a kink keeps within the last stretch
_NEGLIGIBLE = 1e-6  # change, as a share of the gradient


def is_at_kink(region: Region) -> bool:
    if not region.values.objective.weights.any():
        return False
    lines = region.rng.standard_normal((_RANDOM_LINES, region.space.size))
    lines = np.vstack([region.model.step(*region.room(), region.radius), lines])
    lines *= region.space.spacing == 0
    ways = (_REACH * region.radius * line / np.linalg.norm(line) for line in lines if line.any())
    return any(_has_jump(region, -way, way) for way in ways)


def _has_jump(region: Region, first: np.ndarray, last: np.ndarray) -> bool:
    """Between the ends of two steps."""
    model, norm = region.model, np.linalg.norm
    at_first, at_last = model.constraints_gradient(first), model.constraints_gradient(last)
    if not (change := norm(at_last - at_first)) > _NEGLIGIBLE * norm(at_first):
        return False
    for _ in range(_BISECTIONS):
        middle = (first + last) / 2
        at_middle = model.constraints_gradient(middle)
        if norm(at_middle - at_first) > norm(at_last - at_middle):
            last, at_last = middle, at_middle
        else:
            first, at_first = middle, at_middle
    return bool(norm(at_last - at_first) > _JUMP * change)

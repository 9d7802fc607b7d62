"""The multipliers that the user is given.

Those in φ have only to be good enough for its minimum, and large penalties magnify their rounding.
These come from the balance of the gradients at the end, by least squares.
"""

import numpy as np
from scipy.optimize import nnls

from jaxtrs.distributed._search.constrained import ConstrainedRegion

_ACTIVE = 2  # radii, within which a side counts as active


def estimate_multipliers(region: ConstrainedRegion) -> np.ndarray:
    """For each row, the derivative of the least f by its active side."""
    assert region.center is not None
    rows, space, values = region.rows, region.space, region.values.rows_of(region.center)
    is_free = (space.spacing == 0) & (space.lower < region.u) & (region.u < space.upper)
    near = region.change_over(_ACTIVE * region.radius) + region.tolerances
    is_active = np.r_[values - rows.lower <= near, rows.upper - values <= near]
    directions = region.model.slopes[:, is_free] / region.lengths[:, None]
    sizes = np.zeros(len(is_active))
    if is_active.any() and is_free.any():
        inwards = np.vstack([directions, -directions])[is_active]
        try:
            sizes[is_active] = nnls(inwards.T, region.model.plain_gradient()[is_free])[0]
        except RuntimeError:  # too many iterations
            sizes[is_active] = np.nan
    at_lower, at_upper = np.split(sizes, 2)
    return (at_lower - at_upper) / region.lengths

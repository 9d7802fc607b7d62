"""The multipliers that the user is given.

Those in φ have only to be good enough for its minimum, and large penalties magnify their rounding.
These come from the balance of the gradients at the end, by least squares.
"""

import numpy as np
from scipy.optimize import nnls

from jaxtrs.distributed._search.pricing import Pricing
from jaxtrs.distributed._search.region import Region

_ACTIVE = 2  # radii, within which a side or a bound counts as active
_UNBALANCED = 0.1  # the share of f's gradient that the constraints may leave unexplained


def active_sides(region: Region, pricing: Pricing) -> np.ndarray:
    """Whether each row is at its lower side, and in a second row, at its upper one."""
    rows, values = region.rows, region.row_values
    near = pricing.change_over(_ACTIVE * region.radius) + pricing.hidden_gaps()
    return np.array([values - rows.lower <= near, rows.upper - values <= near])


def estimate_multipliers(region: Region, pricing: Pricing) -> np.ndarray:
    """For each row, the derivative of the least f by its active side. NaN if that is unclear."""
    values, is_active = region.row_values, active_sides(region, pricing).ravel()
    is_continuous, reach = region.space.spacing == 0, _ACTIVE * region.radius
    if not is_active.any() or not is_continuous.any():
        return np.zeros(len(values))
    lower, upper = region.room()
    is_active = np.r_[is_active, -lower <= reach, upper <= reach]
    normals, axes = region.model.slopes / pricing.lengths[:, None], np.eye(len(lower))
    inwards = np.vstack([normals, -normals, axes, -axes])[np.ix_(is_active, is_continuous)]
    gradient, sizes = region.model.objective_gradient()[is_continuous], np.zeros(len(is_active))
    try:
        sizes[is_active], unexplained = nnls(inwards.T, gradient)
    except RuntimeError:  # too many iterations
        unexplained = np.inf
    if unexplained > _UNBALANCED * pricing.force:
        return np.full(len(values), np.nan)
    at_lower, at_upper = np.split(sizes[: 2 * len(values)], 2)
    return (at_lower - at_upper) / pricing.lengths

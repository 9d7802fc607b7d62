"""Two ways in which the last radius can mislead: nothing changes within it, or far too much."""

import numpy as np

from jaxtrs.distributed._search.region import Region

AROUND = 2  # last radii, within which lie the points that the last model rests on
ROUNDING = 1e-14  # change, as a share of the objective, that float64 alone can explain
_SCATTER = 15  # times a rough estimate of the noise: how far apart it can put equal values
_REFINEMENT = 0.01  # of the last radius, each time
_FINEST = 1e-12  # of the user's


def is_flat(region: Region, noise: float = 0.0) -> bool:
    """Whether the thread has gained nothing, and all points around it have its value."""
    hidden = max(ROUNDING * abs(region.value), _SCATTER * noise)
    if region.first_value - region.value > hidden:
        return False
    distances = region.training.distances(region.u)
    others = np.flatnonzero(np.isfinite(distances) & (distances > 0))
    around = others[distances[others] <= region.settings.radius]
    around = around if around.size else others
    changes = np.array([region.values[number] for number in around]) - region.value
    return bool(around.size and (np.abs(changes) <= hidden).all())


def refine(region: Region) -> bool:
    """Lower the last radius if a scale that was only guessed has made it too coarse.

    It is so if the objective changes within it by a fair part of all that it has changed; or if
    the variables are far smaller than their scales, and the change is not negligible.
    """
    xtol, radius = region.settings.xtol, region.last_radius
    if not region.space.is_guessed or region.noise or radius > region.xtol:
        return False
    change = np.abs(changes_around(region)).max(initial=0)
    size = abs(region.value) + (region.first_value - region.value)
    fitting = xtol * region.space.fineness(region.u)
    if size > 0 and change > np.sqrt(xtol) * size and radius > _FINEST * xtol:
        region.xtol = _REFINEMENT * radius
    elif change > xtol * abs(region.value) and radius > 2 * fitting:
        region.xtol = max(_REFINEMENT * radius, fitting)
    else:
        return False
    region.renew(radius)
    return True


def changes_around(region: Region) -> np.ndarray:
    """Of the objective, from the center to the points at the last radius."""
    around = region.nearby(AROUND * region.last_radius)
    return np.array([region.values[number] for number in around]) - region.value

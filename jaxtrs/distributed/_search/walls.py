"""Steps along the edge of a region in which the simulator fails.

Near a thread, the edge is taken for the plane that parts the failures from the successes by the
widest margin. Failures that no plane parts from them are taken for chance.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from jaxtrs.distributed._search.region import Asking, Region, Trial

_REACHES = (6.0, 3.0, 1.5)  # radii; a curved wall is a plane only over the shorter ones
_MOST_POINTS = 10  # for each variable, the nearest
_NARROWEST = 1e-6  # margin, in radii
_WORTHWHILE = 0.01  # share of the blocked step's gain, that a step along the wall must promise
_BISECTIONS = 12
_SIDEWAYS = (0.3, 0.03, 0.003)  # first radii: the lengths of the probes, tried in turn
_TILT = 0.05  # of a probe from the objective's contour, downhill


def step_along_wall(region: Region, blocked: Trial) -> Trial | None:
    """The model's best step on the near side of the wall, if there is a wall and such a step."""
    walls = (_find_wall(region, reach * region.radius) for reach in _REACHES)
    if (wall := next((wall for wall in walls if wall is not None), None)) is None:
        return None
    normal, offset = wall
    model, gradient = region.model, region.model.gradient
    # The multiplier of the constraint normal·s ≤ offset.
    low, high, best = 0.0, 2 * float(np.linalg.norm(gradient)), np.zeros_like(gradient)
    for _ in range(_BISECTIONS):
        multiplier = (low + high) / 2
        step = model.step(*region.room(), region.radius, tilt=multiplier * normal)
        if normal @ step <= offset:
            high, best = multiplier, step
        else:
            low = multiplier
    predicted = model.reduction(best)
    return Trial(best, predicted) if predicted > _WORTHWHILE * blocked.predicted else None


def probe_sideways(region: Region) -> Asking[bool]:
    """Returns whether a thread that seems blocked has found a way on along the wall.

    Steps that all went downhill cannot tell how the wall lies. Unless it faces straight uphill,
    some step that nearly follows the contour gets past it.
    """
    downhill = np.where(region.model.pressed, 0, -region.model.gradient)
    if not downhill.any() or not (contour := null_space(downhill[None]).T).size:
        return False
    before = region.value
    for length in np.multiply(_SIDEWAYS, region.settings.radius):
        turn = np.linalg.qr(region.rng.standard_normal((len(contour),) * 2))[0]
        level = np.vstack([turn @ contour, -turn @ contour])
        yield from region.simulate(length * (level + _TILT * downhill / np.linalg.norm(downhill)))
        if before - region.value > region.noise:
            region.renew(length)
            return True
    return False


def _find_wall(region: Region, reach: float) -> tuple[np.ndarray, float] | None:
    """A unit normal that points to the failures, and how far along it successes have come."""
    distances = region.training.distances(region.here, to_failures=True)
    near = np.argsort(distances, kind="stable")[: _MOST_POINTS * (region.space.size + 1)]
    near = near[distances[near] <= reach]
    is_good = np.isin(near, region.nearby(reach)) | (near == region.center)
    if is_good.all():
        return None
    offsets = region.training.u(near) - region.u
    good, bad = offsets[is_good], offsets[~is_good]
    gap = _shortest_gap(good / region.radius, bad / region.radius)
    if (width := np.linalg.norm(gap)) < _NARROWEST:
        return None
    inner, outer = np.max(good @ gap / width), np.min(bad @ gap / width)
    return (gap / width, float(inner)) if inner < outer else None


def _shortest_gap(good: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """The shortest vector from the convex hull of the `good` rows to that of the `bad` ones."""
    firmness = 1e3  # of the two equations that make each side's weights add up to 1
    is_bad = np.arange(len(good) + len(bad)) >= len(good)
    points = np.vstack([-good, bad]).T
    matrix = np.vstack([points, firmness * is_bad, firmness * ~is_bad])
    try:
        return points @ nnls(matrix, np.r_[np.zeros(len(points)), firmness, firmness])[0]
    except RuntimeError:  # too many iterations
        return np.zeros(len(points))

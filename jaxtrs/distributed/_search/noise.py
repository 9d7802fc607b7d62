"""Finds out whether noise has ended a descent, and if so restarts it at a larger radius.

Noise makes good steps look bad, so the radius collapses wherever the thread happens to be. A
smooth objective hardly changes over a tiny step, and a noisy one as much as over a long one.
"""

import numpy as np

from jaxtrs.distributed._search.convergence import changes_around
from jaxtrs.distributed._search.region import Asking, Region
from jaxtrs.distributed._search.rounding import (
    FLOAT64,
    TINY,
    last_digit,
    probe,
    rounding_of_outputs,
)

_PROBES = 3  # that measure the noise, once one has shown it
_NEGLIGIBLE = 0.01  # noise, as a share of the largest change within the last radius
_CLEAR = 3  # a difference of so many times the noise is real
_SIGNAL = 300  # times the noise: the change of the objective that sets the radius of a restart
_RESTARTS = (1.0, 3.0, 0.3)  # multiples of that radius, tried in turn until one gains


class NoiseWatch:
    def __init__(self, region: Region) -> None:
        self._region = region
        self._fruitless = 0  # restarts in a row
        self._value = np.inf  # at the last restart that followed a gain

    def restart(self) -> Asking[bool]:
        """Call at the end of a descent. Returns whether another is to follow."""
        region = self._region
        if not region.noise or self._value - region.value > _CLEAR * region.noise:
            had_noise, region.noise = region.noise, (yield from _measure(region))
            self._fruitless, self._value, region.blur = 0, region.value, 0.0
            if not region.noise:
                return bool(had_noise)  # it has shrunk with the objective, so descend to the end
        radius, region.blur = _distances(region)
        if self._fruitless == len(_RESTARTS):
            return False
        region.renew(radius * _RESTARTS[self._fruitless])
        self._fruitless += 1
        yield from region.sample()
        return True


def _measure(region: Region) -> Asking[float]:
    """The standard deviation of the objective at the center, or 0 if it is too small to matter."""
    is_continuous = region.space.spacing == 0
    is_known_smooth = region.model.is_exact or all(region.foreseen)
    if not is_continuous.any() or (is_known_smooth and not region.noise):
        return last_digit(region)
    assert region.center is not None
    center, values = region.center, [region.value]
    change = np.abs(changes_around(region)).max(initial=0)
    least = max(_NEGLIGIBLE * change, FLOAT64 * abs(region.value))
    quantum = last_digit(region)
    for count in (1, _PROBES - 1):
        usable = yield from probe(region, TINY, count)
        values += [region.values[number] for number in usable]
        if usable and np.ptp(values) <= least:
            return max(quantum, (yield from rounding_of_outputs(region, center, usable[0])))
    return max(float(np.std(values, ddof=1)) if len(values) > 1 else 0.0, quantum)


def _distances(region: Region) -> tuple[float, float]:
    """How far the objective takes to rise well above the noise, and how far it stays within it."""
    first = region.settings.radius
    near = region.nearby(first)
    distances = region.training.distances(region.u)[near]
    rises = np.abs([region.values[number] - region.value for number in near]) / region.noise
    radius = distances[rises > _SIGNAL].min(initial=first)
    return float(radius), 2 * float(distances[rises < 2 * _CLEAR].max(initial=0))

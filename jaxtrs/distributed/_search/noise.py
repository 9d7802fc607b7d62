"""The one estimate of noise, whether it is random, or comes from rounding or a solver's tolerance.

All kinds show in the same way: as the radius shrinks, the fit needs ever more curvature to explain
what it sees. The noise is then measured along a line, as the scatter about a parabola (after Moré
and Wild, 2011). The line is as long as the earlier curvature takes to matter as much, since on a
shorter one a solver's errors look smooth, and rounded outputs do not change.

Noise makes good steps look bad, so the radius has collapsed wherever the thread happened to be.
It starts again from a radius over which the signal is far above the noise.
"""

import numpy as np

from jaxtrs.distributed._search.region import AROUND, CLEAR, ROUNDING, Asking, Region

_ROUGHER = 100  # times the curvature that a larger radius showed: cause to measure
_LARGER = 4  # times the present radius
_EXPLAINED = 0.003  # the least share of the fit's misfit that noise must account for
_LINE = np.array([0, 0.11, 0.27, 0.41, 0.59, 0.72, 0.89, 1])  # uneven, or rounding could keep step
_SMOOTH = 0.1  # of the scatter about a parabola: if a quartic leaves less, it is no noise
_LONGER = 10  # the next line, if all values on one are equal
_RESTARTS = (2.0, 6.0)  # multiples of the floor, tried in turn until one gains
_OUTDATED = 30  # times the noise: a gain after which that is measured again


class NoiseWatch:
    def __init__(self, region: Region) -> None:
        self._region, self._space = region, region.space
        self._curvatures: dict[float, float] = {}  # that the fits needed, by their radii
        self._fruitless = 0  # restarts in a row
        self._measured_at = self._restarted_at = 0  # centers
        self._of_outputs = 0.0  # the noise over the size of ∇ᵧF

    def notice(self, is_end: bool) -> Asking[bool]:
        """Call after each step. Returns whether noise was found, and the descent begins again."""
        region = self._region
        if region.noise or region.space.spacing.all():
            return False
        radius, curvature = region.radius, region.model.roughness / _weight(region)
        earlier = self._curvatures if region.space is self._space else {}
        self._space = region.space
        self._curvatures = {r: c for r, c in earlier.items() if r > radius}
        smooth = np.median([c for r, c in earlier.items() if r >= _LARGER * radius] or np.inf)
        misfit = region.model.roughness * radius**2
        if np.inf > curvature > _ROUGHER * smooth and _EXPLAINED * misfit > region.hidden:
            length = radius * np.sqrt(curvature / smooth)
        elif is_end and _has_ties(region):
            length, misfit = _LONGER * radius, 0.0
        else:
            self._curvatures |= {radius: curvature} if np.isfinite(curvature) else {}
            return False
        self._curvatures = {}
        noise, length = yield from self._measure(min(length, region.settings.radius))
        if noise <= max(_EXPLAINED * misfit, region.hidden):
            region.refit()
            return False
        self._fruitless, self._restarted_at = 0, region.here
        self._set(noise, length)
        return (yield from self.restart())

    def restart(self) -> Asking[bool]:
        """Call at the end of a descent. Returns whether another is to follow."""
        region = self._region
        if not region.noise:
            return False
        if region.rises([self._measured_at])[0] > _OUTDATED * region.noise:
            noise, length = yield from self._measure(region.floor)
            if noise <= ROUNDING * abs(region.value):  # it has shrunk with the objective
                region.noise = region.floor = region.blur = 0.0
                region.refit()
                return True
            self._set(noise, length * min(np.sqrt(noise / _weight(region) / self._of_outputs), 1))
        if region.rises([self._restarted_at])[0] > CLEAR * region.noise:
            self._fruitless, self._restarted_at = 0, region.here
        near = region.nearby(region.settings.radius)
        is_level = np.abs(region.rises(near)) < 2 * CLEAR * region.noise
        region.blur = 2 * region.distances()[near][is_level].max(initial=0)
        if self._fruitless == len(_RESTARTS):
            return False
        region.renew(min(region.floor * _RESTARTS[self._fruitless], region.longest_step))
        self._fruitless += 1
        yield from region.sample()
        return True

    def _set(self, noise: float, floor: float) -> None:
        self._region.noise, self._region.floor = noise, floor
        self._of_outputs = noise / _weight(self._region)

    def _measure(self, length: float) -> Asking[tuple[float, float]]:
        """The standard deviation of φ, or 0 if it seems smooth, and the length that it took."""
        region = self._region
        way = region.rng.standard_normal(region.space.size) * (region.space.spacing == 0)
        way /= np.linalg.norm(way)
        while True:
            (lower, upper), end = region.room(), length * way
            end = np.clip(np.where((lower < end) & (end < upper), end, -end), lower, upper)
            numbers = yield from region.visit(region.u + np.outer(_LINE, end))
            self._measured_at, is_known = region.here, numbers >= 0
            outputs = region.training.outputs([region.here, *numbers[is_known]])
            values = (outputs[1:] - outputs[0]) @ region.model.weights
            if values.any() or length >= region.settings.radius:
                return _scatter(_LINE[is_known], values), length
            length = min(_LONGER * length, region.settings.radius)


def _weight(region: Region) -> float:
    return np.linalg.norm(region.model.weights)


def _has_ties(region: Region) -> bool:
    """Whether a step has left the outputs that matter as they were, as rounding does."""
    outputs = region.training.outputs([region.here, *region.nearby(AROUND * region.radius)])
    matters = region.model.weights != 0
    return bool(matters.any() and (outputs[1:] == outputs[0])[:, matters].all(axis=1).any())


def _scatter(places: np.ndarray, values: np.ndarray) -> float:
    """About a parabola."""

    def misfit(degree: int) -> float:
        squares = np.linalg.lstsq(np.vander(places, degree + 1), values)[1].sum()
        return float(np.sqrt(squares / (len(places) - degree - 1)))

    if len(places) < len(_LINE) - 2:
        return 0.0
    gaps = np.diff(np.unique(values))
    if 0 < len(gaps) < len(values) - 1:  # some are equal, so this is their last digit
        return float(gaps.min())
    return misfit(2) if misfit(4) > _SMOOTH * misfit(2) else 0.0

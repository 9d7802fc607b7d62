"""The one estimate of noise, whether it is random, or comes from rounding or a solver's tolerance.

All kinds show in the same way: as the radius shrinks, the fit needs ever more curvature to explain
what it sees. The noise is then measured along a line, as the scatter about a parabola (after Moré
and Wild, 2011). The line is long enough for the true curvature to be as large as the misfit. On a
shorter one a solver's errors look smooth, and rounded outputs do not change. The radius then stays
above that length.

Noise makes good steps look bad, so a descent may have ended anywhere. The thread starts again from
a large radius, until its model promises no more than the noise, or that gains nothing.
"""

import numpy as np

from jaxtrs.distributed._search.region import CLEAR, Asking, Region

_ROUGHER = 10  # times the curvature that larger radii showed: cause to measure
_LARGER = 4  # times the present radius
_EXPLAINED = 0.003  # the least share of the fit's misfit that noise must account for
_LINE = np.array([0, 0.11, 0.27, 0.41, 0.59, 0.72, 0.89, 1])  # uneven, or rounding could keep step
_SMOOTH, _DOUBTFUL = 0.1, 0.4  # see `_roughness`
_LONGER, _SHORTER = 10, 4  # factors on the next line, if one has not told
_RESTARTS = (0.5, 1.5)  # first radii, tried in turn until one gains


class NoiseWatch:
    """It sets the region's `noise`, `floor` and `blur`."""

    def __init__(self, region: Region) -> None:
        self._region, self._space = region, region.space
        self._curvatures: dict[float, float] = {}  # that the fits needed, by their radii
        self._fruitless = 0  # restarts in a row
        self._measured_at = 0  # a center

    def notice(self) -> Asking[bool]:
        """Call after each step. Returns whether it has found noise."""
        region = self._region
        if (
            region.noise
            or region.space.spacing.all()
            or region.model.is_linear(region.settings.xtol)
        ):
            return False
        misfit, length = region.model.roughness * region.radius**2, self._suspect_length()
        if not (length and _EXPLAINED * misfit > region.hidden):
            return False
        self._curvatures = {}
        noise, length = yield from self._measure(min(length, region.settings.radius))
        if noise <= max(_EXPLAINED * misfit, region.hidden):
            region.refit()
            return False
        self._set(noise, length)
        return True

    def descend_again(self) -> Asking[bool]:
        """Call at the end of a descent. Returns whether another is to follow."""
        region = self._region
        if not region.noise:
            return False
        region.move_to(min(region.visits.numbers, key=region.values.__getitem__))
        if region.rises([self._measured_at])[0] > CLEAR * region.noise:
            yield from self._measure_again()
            if not region.noise:
                region.refit()
                return True
        region.blur = _blur(region)
        region.renew(region.settings.radius * _RESTARTS[self._fruitless % len(_RESTARTS)])
        if self._fruitless == len(_RESTARTS):
            return False
        self._fruitless += 1
        yield from region.sample()
        if region.propose(*region.room(), region.longest_step).predicted < region.noise:
            return False
        # The center is low partly by luck, which no step near it may match. So leave it.
        step = region.propose(*region.room(), region.radius).step
        for number in (yield from region.simulate([step])):
            region.move_to(number)
        region.refit()
        return True

    def _suspect_length(self) -> float:
        """That of the line, if the fit has become far rougher than at larger radii. Else 0."""
        region, weights = self._region, self._region.model.weights
        radius, curvature = region.radius, region.model.roughness / np.linalg.norm(weights)
        earlier = self._curvatures if region.space is self._space else {}
        self._space = region.space
        self._curvatures = {r: c for r, c in earlier.items() if r > radius}
        if not np.isfinite(curvature):
            return 0.0
        self._curvatures[radius] = curvature
        smooth = np.median([c for r, c in earlier.items() if r >= _LARGER * radius] or np.inf)
        return radius * np.sqrt(curvature / smooth) if curvature > _ROUGHER * smooth else 0.0

    def _measure_again(self) -> Asking[None]:
        """After a gain. Noise may shrink with φ, and the floor with it, but no faster."""
        region, before = self._region, self._region.values[self._measured_at]
        share = min(abs(region.value / before), 1) if before else 1
        noise, length = yield from self._measure(region.floor)
        noise = noise or share * region.noise
        self._set(noise, length * np.sqrt(np.clip(noise / region.noise, share, 1)))

    def _set(self, noise: float, floor: float) -> None:
        self._region.noise, self._region.floor, self._region.blur = noise, floor, 0.0
        self._fruitless = 0

    def _measure(self, length: float) -> Asking[tuple[float, float]]:
        """The standard deviation of φ, or 0 if it seems smooth, and the length that it took."""
        region = self._region
        way = region.rng.standard_normal(region.space.size) * (region.space.spacing == 0)
        way /= np.linalg.norm(way)
        places, values = yield from _along(region, length * way)
        while not values.any() and length < region.settings.radius:
            length = min(_LONGER * length, region.settings.radius)
            places, values = yield from _along(region, length * way)
        # A narrow but smooth feature may fit a quartic only so well, but not on a shorter line.
        is_smooth = False
        if _SMOOTH < _roughness(places, values) < _DOUBTFUL:
            is_smooth = not _scatter(*(yield from _along(region, length / _SHORTER * way)))
        self._measured_at = region.here
        return 0.0 if is_smooth else _scatter(places, values), length


def _along(region: Region, end: np.ndarray) -> Asking[tuple[np.ndarray, np.ndarray]]:
    """The places on a line that have a value, and the change of the weighted outputs at each."""
    (lower, upper), center = region.room(), region.here
    end = np.clip(np.where((lower < end) & (end < upper), end, -end), lower, upper)
    numbers = yield from region.visit(region.u + np.outer(_LINE, end))
    outputs = region.training.outputs([center, *numbers[numbers >= 0]])
    return _LINE[numbers >= 0], (outputs[1:] - outputs[0]) @ region.model.weights


def _roughness(places: np.ndarray, values: np.ndarray) -> float:
    """The scatter about a quartic over that about a parabola. For noise it is about one."""
    if len(places) < len(_LINE) - 2 or not (scatter := _misfit(places, values, 2)):
        return 0.0
    return _misfit(places, values, 4) / scatter


def _scatter(places: np.ndarray, values: np.ndarray) -> float:
    """About a parabola, or 0 if the values lie on a smooth curve."""
    gaps = np.diff(np.unique(values))
    if 0 < len(gaps) < len(values) - 1:  # some are equal, so this is their last digit
        return float(gaps.min())
    if _roughness(places, values) <= _SMOOTH:
        return 0.0
    # A solver's errors have long tails, so the worst point is left out.
    kept = ~np.eye(len(places), dtype=bool)
    return min(_misfit(places[rest], values[rest], 2) for rest in kept)


def _misfit(places: np.ndarray, values: np.ndarray, degree: int) -> float:
    squares = np.linalg.lstsq(np.vander(places, degree + 1), values)[1].sum()
    return float(np.sqrt(squares / (len(places) - degree - 1)))


def _blur(region: Region) -> float:
    """How far φ stays within the noise."""
    near = region.nearby(region.settings.radius)
    is_level = np.abs(region.rises(near)) < 2 * CLEAR * region.noise
    return 2 * float(region.distances()[near][is_level].max(initial=0))

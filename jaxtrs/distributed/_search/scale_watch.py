"""Keeps a thread's scale in step with its variables as they move."""

import numpy as np

from jaxtrs.distributed._search.region import AROUND, CLEAR, Asking, Region
from jaxtrs.distributed._search.scale import Probes, Scale, own_sizes

_CHANGED = 3  # the factor on a size or a scale for which a thread gives up its Hessian
_FAR_OFF = 1000  # the factor between a size and its scale that puts an answer in doubt
_PATIENCE = 10  # steps for each variable, after which the scale is measured again
_COARSE = 1e-7  # curvature's part in φ within the last radius, as a share of φ and its gain
_FINER, _MOST_CHECKS = 100, 8
_REMOTE = 1e12  # times its first scale, or times 1: a variable that has come so far has diverged


class ScaleWatch:
    def __init__(self, region: Region, scale: Scale | None) -> None:
        self._region, self._measured = region, scale
        scales = region.space.pull_back(np.ones(len(region.start)), region.start)
        self._remote = _REMOTE * np.abs(scales).max(initial=1)
        self._sizes = np.ones(0) if scale is None else scale.sizes  # when it last followed them
        self._steps, self._next_look = 0, _PATIENCE * (region.space.size + 1)
        self._checks = 0
        self._has_allowed_for_noise = False

    @property
    def idle(self) -> np.ndarray:
        if self._measured is None:
            return np.zeros(self._region.space.size, bool)
        return self._measured.is_idle

    @property
    def has_diverged(self) -> bool:
        return bool(np.abs(self._region.x - self._region.start).max() > self._remote)

    def follow(self) -> Asking[None]:
        """Call before each step. It takes probes only if the thread is slow."""
        region, box = self._region, self._region.space.box
        if self._measured is None or self._measured.is_given:
            return
        self._steps += 1
        if self._steps == self._next_look:
            self._next_look *= 2
            yield from self._measure(noise=0.0)
        sizes, scale = own_sizes(box, region.x), region.space.scale
        wanted = np.where(
            ~self.idle & (sizes > _CHANGED * self._sizes), np.maximum(scale, sizes), scale
        )
        # A variable that may reach zero has no size there, so only a probe can shrink its scale.
        keeps_sign = ((box.lower > 0) | (box.upper < 0))[box.is_free] & (region.space.spacing == 0)
        wanted = np.where(
            keeps_sign & (_CHANGED * sizes < self._sizes), np.minimum(scale, sizes), wanted
        )
        if _differ(wanted, scale):
            self._sizes = sizes
            region.rescale(wanted, region.radius)

    def check(self) -> Asking[bool]:
        """Call at the end of a descent. Returns whether another is to follow."""
        region, measured = self._region, self._measured
        if measured is None or self._checks == _MOST_CHECKS:
            return False
        self._checks += 1
        sizes, scale = own_sizes(region.space.box, region.x), region.space.scale
        is_inside = np.logical_and(*region.room())
        has_shrunk = is_inside & (_FAR_OFF * sizes < np.minimum(scale, measured.sizes))
        has_changed = has_shrunk | (sizes > _FAR_OFF * measured.lengths) | measured.is_unsettled
        if measured.is_idle.any() or (has_changed.any() and not measured.is_given):
            yield from self._try_zero()
            # In far too large a scale, a smooth function looks like noise.
            if (yield from self._measure(noise=0.0)):
                return True
        if measured.is_given or region.noise or not _is_coarse(region):
            return False
        finer = np.where(region.space.spacing > 0, scale, scale / _FINER)
        region.rescale(finer, _FINER * region.radius)
        return True

    def check_against_noise(self) -> Asking[bool]:
        """Once, for variables whose effect the noise hides. Returns as `check` does."""
        if self._measured is None or not self._region.noise or self._has_allowed_for_noise:
            return False
        self._has_allowed_for_noise = True
        return (yield from self._measure(self._region.noise))

    def restore_idle(self) -> Asking[None]:
        """Put the variables that have no effect back where they began, if that changes nothing."""
        region, x = self._region, self._region.x.copy()
        if not self.idle.any():
            return
        chosen = np.flatnonzero(region.space.box.is_free)[self.idle]
        x[chosen], center, value = region.start[chosen], region.here, region.value
        yield [x]
        number = region.training.find(x)
        is_level = number is not None and region.values[number] <= value + CLEAR * region.hidden
        is_same = number is not None and is_level and region.visits.is_feasible(number)
        region.move_to(number if number is not None and is_same else center)

    def _measure(self, noise: float) -> Asking[bool]:
        """Returns whether the thread has a new scale, or has moved."""
        region, scale = self._region, self._region.space.scale
        assert self._measured is not None
        center, sizes = region.here, own_sizes(region.space.box, region.x)
        probes = Probes(region.training, center, [region.objective], region.rows, noise)
        self._measured = yield from probes.measure(self._measured._replace(lengths=scale), sizes)
        has_moved = region.rises([center])[0] > CLEAR * region.hidden
        if is_new := _differ(self._measured.lengths, scale):
            self._sizes = sizes
            if np.any(scale > _CHANGED * self._measured.lengths):
                region.forget_noise()
            region.rescale(self._measured.lengths, region.settings.radius)
        else:
            region.resize(region.settings.radius if has_moved else region.radius)
        return is_new or has_moved

    def _try_zero(self) -> Asking[None]:
        """A minimum at zero has no size, and its scale would otherwise shrink without end."""
        region, box = self._region, self._region.space.box
        x, free = region.x.copy(), np.flatnonzero(box.is_free)
        x[free[(np.abs(x[free]) < region.resolution * region.space.scale) & ~box.logs[free]]] = 0
        yield [x := box.nearest(x)]
        if (number := region.training.find(x)) is not None and region.values[
            number
        ] <= region.value:
            region.move_to(number)


def _differ(scale: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.any((scale > _CHANGED * other) | (other > _CHANGED * scale)))


def _is_coarse(region: Region) -> bool:
    """Whether the last radius is too long, as where variables are large but vary little."""
    around = region.nearby(AROUND * region.last_radius)
    steps = region.training.u(around) - region.u
    pressure = steps @ np.where(region.model.pressed, region.model.gradient, 0)
    size = abs(region.value) + abs(region.gain)
    return all(region.foreseen) and bool(
        np.abs(region.rises(around) - pressure).max(initial=0) > _COARSE * size > 0
    )

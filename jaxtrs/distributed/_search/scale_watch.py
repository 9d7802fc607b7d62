"""Keeps a thread's scale in step with its variables as they move."""

import numpy as np

from jaxtrs.distributed._problem.constraints import Rows
from jaxtrs.distributed._search.region import AROUND, CLEAR, SCATTER, Asking, Region
from jaxtrs.distributed._search.scale import FARTHEST, Probes, Scale, own_sizes

_CHANGED = 3  # the factor on a size or a scale for which a thread gives up its Hessian
_FAR_OFF = 1000  # the factor between a size and its scale that puts an answer in doubt
_PATIENCE = 10  # steps for each variable, after which the scale is measured again
_VANISHING = 0.1  # of its start: a variable of a slow thread that may be on its way to zero
_COARSE = 1e-7  # curvature's part in φ within the last radius, as a share of φ and its gain
_FINER, _MOST_CHECKS = 100, 8
_REMOTE = 1e25  # times the first scale, or times 1: a variable that has come so far has diverged
_REMOTE_LOG = 200
_MOST_RUNGS = 20  # factors of ten, over which a faint variable is tried


class ScaleWatch:
    def __init__(self, region: Region, scale: Scale | None) -> None:
        self._region, self._measured = region, scale
        is_log = region.space.box.logs[region.space.box.is_free]
        self._is_log, self._first = is_log, region.space.plain(region.start)
        self._remote = np.where(is_log, _REMOTE_LOG, _REMOTE * region.space.scale.max(initial=1))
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
        space = self._region.space
        way = space.plain(self._region.x) - self._first
        is_open = ~space.box.is_bounded[space.box.is_free]
        return bool(np.any(is_open & (np.abs(way) > self._remote)))

    def follow(self) -> Asking[None]:
        """Call before each step. It takes probes only if the thread is slow."""
        region, box = self._region, self._region.space.box
        if self._measured is None or self._measured.is_given:
            return
        self._steps += 1
        if self._steps == self._next_look:
            self._next_look *= 2
            # Towards a singular minimum the variables shrink very slowly.
            yield from self._try_zero(_VANISHING * abs(self._first))
            yield from self._measure()
        sizes, scale = own_sizes(box, region.x), region.space.scale
        # A scale that was found to be below the variable's size stays so, in proportion.
        grown = np.maximum(scale, sizes * np.minimum(scale / self._sizes, 1))
        wanted = np.where(~self.idle & (sizes > self._sizes), grown, scale)
        # A variable that may reach zero has no size there, so only a probe can shrink its scale.
        keeps_sign = ((box.lower > 0) | (box.upper < 0))[box.is_free] & (region.space.spacing == 0)
        wanted = np.where(keeps_sign & (sizes < self._sizes), np.minimum(scale, sizes), wanted)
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
        has_changed = has_shrunk | (sizes > _FAR_OFF * measured.lengths) | measured.is_faint
        travelled = abs(region.space.plain(region.x) - self._first)
        has_changed |= self._is_log & (travelled > np.log(_FAR_OFF))
        if measured.is_idle.any() or (has_changed.any() and not measured.is_given):
            yield from self._try_zero(region.resolution * scale)
            if (yield from self._measure()) or (yield from self._leave_plateau()):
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
        return (yield from self._measure())

    def restore_idle(self) -> Asking[None]:
        """Put the variables that have no effect back where they began, unless that has one."""
        region, x = self._region, self._region.x.copy()
        if self._measured is None or not self.idle.any():
            return
        chosen = np.flatnonzero(region.space.box.is_free)[self.idle]
        x[chosen], center = region.start[chosen], region.here
        yield [x]
        region.move_to(center)
        number = region.training.find(x)
        if number is not None and self._is_level(number) and region.visits.is_feasible(number):
            region.move_to(number)
        else:
            self._measured = self._measured._replace(is_idle=self.idle & False)

    def _is_level(self, number: int) -> bool:
        return bool(abs(self._region.rises([number])[0]) <= CLEAR * SCATTER * self._region.hidden)

    def _leave_plateau(self) -> Asking[bool]:
        """A variable may be faint only because it is too large, or a logarithm too small.

        So try it at other orders of magnitude. Returns whether that has found a lower point.
        """
        region, box, measured = self._region, self._region.space.box, self._measured
        assert measured is not None
        is_in_doubt = (measured.is_idle | measured.is_faint) & (region.space.spacing == 0)
        if measured.is_given or not is_in_doubt.any():
            return False
        center, points = region.here, {}
        for i in np.flatnonzero(box.is_free)[is_in_doubt]:
            x, start, reach = region.x[i], region.start[i], np.log10(FARTHEST)
            highest = max(np.log10(start / x), 0) + reach if box.logs[i] else -1
            powers = np.linspace(-reach, highest, int(min(highest + reach + 1, _MOST_RUNGS)))
            factors = np.where(np.arange(len(region.x)) == i, 10 ** powers[:, None], 1)
            points[i] = box.nearest(factors * region.x)
        yield list(np.vstack(list(points.values())))
        if region.rises([center])[0] > SCATTER * region.hidden:
            self._sizes = own_sizes(box, region.x)
            scale = np.where(is_in_doubt & (self._sizes > 0), self._sizes, region.space.scale)
            region.rescale(scale, region.settings.radius)
            self._measured = measured._replace(is_idle=self.idle & False, is_faint=is_in_doubt)
            return True
        region.move_to(center)
        return False

    def _measure(self) -> Asking[bool]:
        """Returns whether the thread has a new scale, or has moved."""
        region, scale = self._region, self._region.space.scale
        assert self._measured is not None
        center, sizes = region.here, own_sizes(region.space.box, region.x)
        # In far too large a scale a smooth function looks like noise, so at first that is doubted.
        noise = region.noise if self._has_allowed_for_noise else 0.0
        # A variable that noise hides is no less hidden for moving a constraint that is not active.
        rows = region.rows if region.model.is_engaged or not noise else Rows.of(())
        probes = Probes(region.training, center, [region.objective], rows, noise)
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

    def _try_zero(self, below: np.ndarray) -> Asking[None]:
        """A minimum at zero has no size, and its scale would otherwise shrink without end."""
        region, box = self._region, self._region.space.box
        x, free = region.x.copy(), np.flatnonzero(box.is_free)
        x[free[(np.abs(x[free]) < below) & ~box.logs[free]]] = 0
        yield [x := box.nearest(x)]
        number = region.training.find(x)
        if number is not None and region.values[number] <= region.value:
            region.move_to(number)


def _differ(scale: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.any((scale > _CHANGED * other) | (other > _CHANGED * scale)))


def _is_coarse(region: Region) -> bool:
    """Whether the last radius is too long, as where variables are large but vary little."""
    around = region.nearby(AROUND * region.last_radius)
    steps = region.training.u(around) - region.u
    pressure = steps @ np.where(region.model.pressed, region.model.gradient, 0)
    size = abs(region.value) + abs(region.gain)
    bend = np.abs(region.rises(around) - pressure).max(initial=0)
    return bool(bend > _COARSE * size > 0)

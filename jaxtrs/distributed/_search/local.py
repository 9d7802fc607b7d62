"""One local search, from its start to its verdict."""

from typing import NamedTuple

import numpy as np

from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.descent import follow_earlier_search, take_step
from jaxtrs.distributed._search.feasibility import step_inside
from jaxtrs.distributed._search.integers import try_neighbours
from jaxtrs.distributed._search.kinks import is_at_kink
from jaxtrs.distributed._search.multipliers import active_sides, estimate_multipliers
from jaxtrs.distributed._search.noise import NoiseWatch
from jaxtrs.distributed._search.pricing import Pricing
from jaxtrs.distributed._search.region import CLEAR, ROUNDING, SCATTER, Asking, Region
from jaxtrs.distributed._search.scale import Scale
from jaxtrs.distributed._search.scale_watch import ScaleWatch
from jaxtrs.distributed._search.start import find_start, sample_first
from jaxtrs.distributed._search.valleys import check_curvature
from jaxtrs.distributed._search.walls import probe_sideways

_SLOW, _SLOW_PER_VARIABLE = 60, 20  # steps, after which a descent may be crawling along a valley
_NEXT_TO_NOTHING = 1e-3  # the gain of so many steps, as a share of φ and of the gain before
_TRIES, _BACK_OFF = 2, 3  # further descents after a blocked one, and the factor on their radius


class Findings(NamedTuple):
    multipliers: np.ndarray
    jacobian: np.ndarray | None  # of the outputs by x, if they are residuals
    normals: np.ndarray  # the active constraints' gradients by x
    slope_error: float  # relative, in that Jacobian
    idle: np.ndarray  # the variables that have no effect


class LocalSearch:
    """`scale` is None if the space is to stay as it is, and is not to be probed."""

    def __init__(self, region: Region, scale: Scale | None) -> None:
        self._region, self._pricing = region, Pricing(region)
        self._noise, self._scale = NoiseWatch(region), ScaleWatch(region, scale)
        self._tries_left = _TRIES

    def run(self) -> Asking[Ending]:
        region, visits = self._region, self._region.visits
        if not (yield from find_start(region)):
            return Ending.NO_START
        ending = (yield from self._minimize()) if region.space.size else Ending.CONVERGED
        if ending in (Ending.CONVERGED, Ending.BLOCKED) and region.space.size:
            yield from step_inside(region, self._pricing)
            yield from self._scale.restore_idle()
        if ending is Ending.CONVERGED and not visits.is_feasible(region.here):
            return Ending.STALLED if visits.is_feasible(visits.best()) else Ending.INFEASIBLE
        return ending

    def _minimize(self) -> Asking[Ending]:
        """Descend, and go on for as long as any check doubts that the end is a minimum."""
        region = self._region
        yield from sample_first(region)
        while True:
            before = region.here
            ending = yield from self._descend()
            if is_at_kink(region):
                return Ending.KINK
            if ending is None:
                yield from check_curvature(region)
                if self._is_next_to_nothing(region.rises([before])[0]):
                    return Ending.STALLED
            elif ending not in (Ending.CONVERGED, Ending.BLOCKED):
                return ending
            elif not (yield from self._find_way_on(ending)):
                return Ending.FLAT if _is_flat(region) else ending

    def _descend(self) -> Asking[Ending | None]:
        """Take steps until the least radius is reached, or noise is found.

        Returns the ending that is then to be checked, or None if that takes long. Noise ends a
        descent as convergence does, since the checks then begin another above it.
        """
        region = self._region
        for _ in range(_SLOW + _SLOW_PER_VARIABLE * region.space.size):
            if self._scale.has_diverged:
                return Ending.DIVERGED
            if region.steps_left <= 0:
                return Ending.STALLED
            region.steps_left -= 1
            follow_earlier_search(region)
            yield from self._scale.follow()
            self._pricing.update()
            ending = yield from take_step(region)
            if (yield from self._noise.notice()):
                return Ending.CONVERGED
            if ending is not None:
                return ending
        return None

    def _find_way_on(self, ending: Ending) -> Asking[bool]:
        region = self._region
        if (yield from self._scale.check()) or (yield from self._noise.descend_again()):
            return True
        if (yield from self._scale.check_against_noise()):
            return True
        if _is_flat(region):
            return False
        if self._pricing.tighten():
            return True
        if ending is Ending.BLOCKED:
            return self._try_again() or (yield from probe_sideways(region))
        return (yield from check_curvature(region)) or (yield from try_neighbours(region))

    def _try_again(self) -> bool:
        """A wall blocks other points too, but failures that came by chance do not."""
        if not self._tries_left:
            return False
        self._tries_left -= 1
        self._region.renew(_BACK_OFF * self._region.radius)
        return True

    def _is_next_to_nothing(self, gain: float) -> bool:
        region = self._region
        return gain <= CLEAR * region.hidden + _NEXT_TO_NOTHING * min(
            abs(region.value), region.gain
        )

    def findings(self) -> Findings:
        """Call once it has converged."""
        region, box = self._region, self._region.space.box
        multipliers, normals = np.zeros(len(region.row_values)), np.zeros((0, len(region.x)))
        idle, jacobian = np.zeros(len(region.x), bool), None
        if not region.space.size:
            return Findings(multipliers + np.nan, None, normals, 0.0, idle)
        idle[box.is_free] = self._scale.idle
        x_by_u = region.space.pull_back(np.ones(len(region.x)), region.x)  # it is diagonal
        u_by_x = (np.eye(len(idle))[box.is_free] * ~idle) / x_by_u[:, None]
        if region.rows:
            multipliers = estimate_multipliers(region, self._pricing)
            normals = region.model.slopes[active_sides(region, self._pricing).any(axis=0)] @ u_by_x
        if region.model.hessian.is_of_squares:
            jacobian = np.linalg.qr(region.model.tangent()[1], mode="r") @ u_by_x
        return Findings(multipliers, jacobian, normals, region.model.slope_error, idle)


def _is_flat(region: Region) -> bool:
    """Whether the thread has gained nothing, and all points around it have its value."""
    hidden = max(ROUNDING * abs(region.value), SCATTER * region.noise)
    if region.gain > hidden:
        return False
    distances = region.distances()
    others = np.flatnonzero(np.isfinite(distances) & (distances > 0))
    around = others[distances[others] <= region.settings.radius]
    around = around if around.size else others
    return bool(around.size and (np.abs(region.rises(around)) <= hidden).all())

"""The trust-region iteration: try a step, and move, improve the fit, or shrink the radius."""

from typing import NamedTuple

import numpy as np

from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.region import AT_EDGE, CLEAR, Asking, Region, Trial
from jaxtrs.distributed._search.walls import step_along_wall

_POOR, _GOOD = 0.1, 0.7  # ratios of the actual to the predicted reduction
_FAIR_SHRINK = 0.7  # of the radius, after a step that was neither
_FASTEST_SHRINK = 0.1
_SHORTEST_TRIAL = 0.1  # last radii
_CLOSING = 1e4  # last radii: from a larger radius, a short step is more likely a fault of the fit
_SPARE_SLIDES = 2  # beyond n, which is how many failures it takes to place a wall


class _Attempt(NamedTuple):
    length: float
    ratio: float  # of the actual to the predicted reduction; −∞ if there is none
    usable: list[int]  # its simulation, unless that failed or was not worth running
    has_failed: bool


def take_step(region: Region) -> Asking[Ending | None]:
    """Returns an ending if the last radius is reached, or noise hides what is left to gain."""
    trial, radius = region.propose(*region.room(), region.radius), region.radius
    is_last, before = radius <= max(region.last_radius, region.floor), region.value
    is_near = np.linalg.norm(trial.step) < region.last_radius
    is_last |= bool(is_near and region.model.is_linear(region.settings.xtol))
    attempt = yield from _try(region, trial)
    if attempt.has_failed and not is_last:
        attempt = (yield from _slide(region, trial)) or attempt
    is_long = attempt.length >= radius / 2 or before - region.value > region.noise > 0
    if attempt.ratio >= _POOR and (is_long or not is_last):
        region.resize(min(_next_radius(radius, attempt), region.longest_step))
        return None
    region.refit(rejected=attempt.usable)
    # The fault may lie with the fit and not with the radius. But if the last radius is next,
    # the samples that it needs in any case will show that.
    is_closing = attempt.length < region.last_radius and radius < _CLOSING * region.last_radius
    if (is_last or not is_closing) and (yield from region.sample()):
        return None
    if is_last:
        meets_wall = attempt.has_failed and attempt.length > AT_EDGE * radius
        meets_wall &= trial.predicted >= CLEAR * region.noise
        return Ending.BLOCKED if meets_wall or region.is_hemmed_in else Ending.CONVERGED
    was_tried = attempt.has_failed or attempt.usable
    region.resize(max(attempt.length / 2, _FASTEST_SHRINK * radius if was_tried else 0))
    return None


def follow_earlier_search(region: Region) -> None:
    """Move down through the stored simulations, by steps within the radius. That costs none."""
    inherited, first = region.training.inherited, region.here
    while inherited:
        near = np.intersect1d(region.nearby(region.radius), inherited).tolist()
        lowest = min(near, key=region.values.__getitem__, default=region.here)
        if not region.values.is_lower(lowest, region.here):
            break
        region.move_to(lowest)
        region.visits.numbers.append(lowest)
    if region.here != first:
        region.refit()


def _try(region: Region, trial: Trial) -> Asking[_Attempt]:
    length = float(np.linalg.norm(trial.step))
    if not (trial.predicted > 0 and length > _SHORTEST_TRIAL * region.last_radius):
        return _Attempt(length, -np.inf, [], has_failed=False)
    before, region.trial = region.value, trial
    usable = yield from region.simulate([trial.step])
    ratio = (before - region.values[usable[0]]) / trial.predicted if usable else -np.inf
    return _Attempt(length, ratio, usable, has_failed=not usable)


def _slide(region: Region, blocked: Trial) -> Asking[_Attempt | None]:
    """Look for a step past the failures. Each new one turns the wall that the next keeps to."""
    for _ in range(region.space.size + _SPARE_SLIDES):
        if (trial := step_along_wall(region, blocked)) is None:
            break
        attempt = yield from _try(region, trial)
        if attempt.usable:
            return attempt
    return None


def _next_radius(radius: float, attempt: _Attempt) -> float:
    """After a step that succeeded. The radius follows short steps down, and the fit with it."""
    wanted = 2 * attempt.length
    if attempt.ratio <= _GOOD:
        wanted = float(np.clip(_FAIR_SHRINK * radius, attempt.length, wanted))
    return max(wanted, _FASTEST_SHRINK * radius)

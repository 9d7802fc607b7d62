"""Ends the threads that have met a better one, or are about to."""

import numpy as np

from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.region import Region
from jaxtrs.distributed._search.thread import Thread

_REACH = 1.5  # radii, within which a thread's model is asked about another thread
_AIM = 0.3  # a step that lands this near to a thread, as a share of the distance, aims at it
_FAR = 0.2  # first radii
_FORETOLD = (0.6, 1.5)  # the ratios of the actual to the predicted fall that bear a model out


def merge(rivals: list[Thread], busy: set[Thread]) -> None:
    """`rivals` share one objective. The `busy` ones await simulations, and do not end now."""
    standing = [t for t in rivals if t.center is not None and t.ending in (None, Ending.CONVERGED)]
    if len(standing) < 2:
        return
    standing.sort(key=lambda thread: thread.value)
    centers = np.array([thread.center for thread in standing])
    resolutions = np.array([thread.region.resolution for thread in standing])
    for rank, thread in enumerate(standing):
        if thread in busy:
            continue
        region = thread.region
        offsets = region.training.u(centers[:rank]) - region.u
        if thread.findings is not None:  # points that differ in nothing that matters are one
            offsets = offsets[:, ~thread.findings.idle[region.space.box.is_free]]
        distances = np.linalg.norm(offsets, axis=1)
        same = distances < np.maximum(resolutions[:rank], resolutions[rank])
        near = np.flatnonzero(same | (distances <= _REACH * region.radius))
        for i in near[np.argsort(distances[near], kind="stable")]:
            other = standing[i]
            if other.ending is not Ending.MERGED and (same[i] or _leads_to(region, other.region)):
                thread.end(Ending.MERGED, other)
                break


def _leads_to(region: Region, better: Region) -> bool:
    """Whether the step that a thread is about to try goes where a better thread already is."""
    # From far outside the constraints, a step says little of the minimum that it will lead to.
    is_far_outside = region.visits.distance_outside(region.here) > _FAR * region.settings.radius
    if region.trial is None or is_far_outside:
        return False
    step, hoped = region.trial
    offset, fall = region.training.u(better.here) - region.u, -region.rises([better.here])[0]
    aims_at_it = np.linalg.norm(offset - step) < _AIM * np.linalg.norm(offset) and fall > hoped / 2
    # A model that foretells the other's value leaves no room for a ridge between them.
    predicted = region.model.reduction(offset)
    least, most = _FORETOLD
    foretells_it = predicted > hoped / 2 and least * predicted <= fall <= most * predicted
    return bool(aims_at_it or foretells_it)

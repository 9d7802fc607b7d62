"""The search among the neighbours of a point, in its integer variables."""

import numpy as np

from jaxtrs.distributed._search.region import Asking, Region

_FOLLOWING = 3  # radii, that the other variables may move to follow an integer


def try_neighbours(region: Region) -> Asking[bool]:
    """Look for a better point one away in an integer variable. Returns whether it moved."""
    spacing, center = region.space.spacing, region.center
    lower, upper = region.room()
    moves = [
        (i, move)
        for i in np.flatnonzero(spacing)
        for move in (spacing[i], -spacing[i])
        if lower[i] <= move / 2 <= upper[i]
    ]
    if not moves:
        return False
    axes = np.eye(len(spacing))
    neighbours = yield from region.simulate([move * axes[i] for i, move in moves])
    region.resize(max(region.settings.radius, spacing.max()))
    if region.center == center:
        yield from region.sample()
    if region.center == center:
        # In a narrow valley, a move pays only if the other variables follow it.
        region.refit(rejected=neighbours)
        trials = []
        for i, move in moves:
            lower, upper = region.room()
            lower[i] = upper[i] = move
            trials.append(region.propose(lower, upper, _FOLLOWING * region.radius))
        yield from region.simulate([trial.step for trial in trials if trial.predicted > 0])
        region.refit()
    return region.center != center

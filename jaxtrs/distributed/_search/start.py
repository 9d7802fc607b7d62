"""A thread's first point and first model."""

import numpy as np

from jaxtrs.distributed._search.region import Asking, Region
from jaxtrs.distributed._surrogate.fit import SPARE_POINTS

_ATTEMPTS = 4  # pairs of points that are tried around a start that fails


def find_start(region: Region) -> Asking[bool]:
    """If the start fails, try ever farther around it, and towards the nearest success."""
    space, training = region.space, region.training
    yield [region.start]
    u = space.to_u(region.start)
    for attempt in range(_ATTEMPTS):
        if region.center is not None:
            break
        direction = region.rng.standard_normal(len(u))
        step = region.radius * 2**attempt * direction / np.linalg.norm(direction)
        steps = [step, -step]
        start = training.find(region.start)
        if start is not None and np.isfinite(distances := training.distances(start)).any():
            steps[1] = (training.u(np.argmin(distances)) - u) * (attempt + 1) / _ATTEMPTS
        yield [space.to_x(u + step) for step in steps]
    return region.center is not None


def sample_first(region: Region) -> Asking[None]:
    region.renew(region.radius)
    # Between them the threads first sample just enough to show if the outputs are linear.
    enough, crowd = region.space.size + SPARE_POINTS, region.settings.crowd
    if 1 < crowd <= enough:
        yield from region.sample(most=enough // crowd)
    elif len(region.training) < crowd:  # other starts are yet to end, and may save it the rest
        yield from region.sample(most=1)
    yield from region.sample()

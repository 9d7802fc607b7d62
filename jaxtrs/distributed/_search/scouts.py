"""Where the scouts of a global search start: threads that only look for more basins."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxtrs.distributed._problem.box import Box
from jaxtrs.distributed._problem.gaussian import Covariance

_SAMPLES_PER_SCOUT = 10
_REACH = 3.0  # deviations of the prior, beyond the distance of its typical draw
_CANDIDATES = 20  # for each scout


def scout_starts(
    box: Box, mean: np.ndarray, prior: Covariance, starts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Points that the prior still allows, far from the samples' `starts` and from each other."""
    count, n = -(-len(starts) // _SAMPLES_PER_SCOUT), len(mean)
    white = rng.standard_normal((_CANDIDATES * count, n))
    lengths = (np.sqrt(n) + _REACH) * rng.random(len(white)) ** (1 / n)  # uniform in a ball
    white *= (lengths / np.linalg.norm(white, axis=1))[:, None]
    candidates = box.nearest(mean + prior.colour(white))
    places, taken = (prior.whiten((x - mean).T).T for x in (candidates, starts))
    room = np.array([cdist([place], taken).min() for place in places])
    chosen = []
    for _ in range(count):
        chosen.append(np.argmax(room))
        room = np.minimum(room, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return candidates[chosen]

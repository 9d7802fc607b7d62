"""Where to look for the minima that the first threads missed."""

import numpy as np
from scipy.spatial.distance import cdist

_CANDIDATES = 20  # for each restart


def restart_points(
    starts: np.ndarray, ends: np.ndarray, minima: np.ndarray, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """`count` points in the box that the starts span, far from the minima and from each other.

    Two kinds take turns. One is a + (b − c) for three known minima, as in differential evolution:
    a change that led from one minimum to another may do so from a third. The other lies behind
    a start, as seen from where its thread ended: it may have stood beside a ridge.
    """
    a, b, c = rng.choice(minima, (3, _CANDIDATES * count))
    kinds = [a + (b - c), starts + (starts - ends) / 2]
    candidates = np.clip(np.vstack(kinds), starts.min(axis=0), starts.max(axis=0))
    kind = np.repeat([0, 1], [len(points) for points in kinds])
    room = cdist(candidates, minima).min(axis=1)
    chosen = []
    for turn in range(count):
        chosen.append(candidates[np.argmax(np.where(kind == turn % 2, room, 0))])
        room = np.minimum(room, np.linalg.norm(candidates - chosen[-1], axis=1))
    return chosen

"""Where to simulate so that a thread's fit knows every direction. Lengths are in trust radii."""

from collections.abc import Callable

import numpy as np

from jaxtrs.distributed._surrogate.fit import variance
from jaxtrs.distributed._surrogate.step import snap

_LENGTH = 0.5  # of a sampling step


def missing_steps(
    information: np.ndarray,
    tolerance: float,
    gradient: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    spacing: np.ndarray,
    most: int,
    is_new: Callable[[np.ndarray], bool],
    rng: np.random.Generator,
) -> list[np.ndarray] | None:
    """Up to `most` steps that bring the variance of the slope below `tolerance`.

    Each is the one along which the slope is least certain, given those before it, much as in a
    pivoted QR factorisation. Returns None if no direction is missing.
    """
    movable = spacing <= 2  # an integer variable rests once the radius cannot reach its neighbours
    w, V = np.linalg.eigh(information[np.ix_(movable, movable)])
    weak = w < 1 / tolerance
    if not weak.any():
        return None
    axes = np.eye(len(spacing))[movable]
    V = axes.T @ V
    root = V / np.sqrt(np.maximum(w, 1e-4))  # of the slope's covariance

    # Turned at random, so that threads that lack the same directions ask for different ones.
    turn = np.linalg.qr(rng.standard_normal((weak.sum(), weak.sum())))[0]
    # The axes stay independent where bounds and rounding bend the other directions together.
    directions = np.vstack([turn @ V[:, weak].T * _LENGTH, axes * np.maximum(spacing, _LENGTH)])
    downhill = directions * np.where(directions @ gradient > 0, -1, 1)[:, None]
    steps = np.clip(snap(np.vstack([downhill, -downhill]), spacing), lower, upper)
    squares = np.einsum("ij,ij->i", steps, steps)
    preference = np.repeat([1.0, 0.9], len(downhill)) / np.maximum(squares, _LENGTH**2)

    spread = steps @ root
    doubt = np.einsum("ij,ij->i", spread, spread)
    chosen: list[np.ndarray] = []
    explained = np.empty((min(most, len(steps)), len(steps)))
    while len(chosen) < len(explained):
        best = np.argmax(doubt * preference)
        if doubt[best] * preference[best] < (tolerance if chosen else 0.25 * tolerance):
            break
        preference[best] = 0
        if is_new(steps[best]):
            k = len(chosen)
            shared = spread @ spread[best] - explained[:k, best] @ explained[:k]
            explained[k] = shared / np.sqrt(doubt[best] + variance(squares[best]))
            doubt = doubt - explained[k] ** 2
            chosen.append(steps[best])
    return chosen

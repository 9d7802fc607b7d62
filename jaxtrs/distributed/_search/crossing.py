"""Minima that no thread has found, predicted from three that have been.

Where parts of x act separately, each part has its own basins, and any combination of them is a
basin of the whole: too many for the starts to cover. But the move between two known minima, from c
to b, then also leads from a third, a, to the minimum a + (b − c).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_MOST_BASINS = 60  # that are combined
_MOST_SOLVED = 30  # combinations whose minimum is computed
_BENT = 0.5  # a model's error at a point in another basin, as a share of the predicted change
_SEPARATE = 0.25  # the largest relative change that one move may make in the slope along the other


class Linear(NamedTuple):
    """Stacked models of a sample's whitened residuals: `residuals + slopes @ s` at u + s."""

    u: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray


class Crossing(NamedTuple):
    value: float  # that is predicted
    u: np.ndarray
    parents: tuple[int, int, int]  # the models a, b and c


def crossings(models: Linear, prior_rows: int, here: np.ndarray) -> list[Crossing]:
    """The predicted minima a + (b − c), lowest first, where a is the model nearest to `here`.

    With c = a, they include the known minima b. The first `prior_rows` residuals are the prior's.
    """
    a = int(np.argmin(np.linalg.norm(models.u - here, axis=1)))
    others = np.fromiter(_other_basins(models, a), int)
    if not len(others):
        return []
    b, c = others[_separate_pairs(models, a, others)].T
    b, c = np.r_[others, b], np.r_[np.full(len(others), a), c]
    residuals = models.residuals[a] + models.residuals[b] - models.residuals[c]
    lowest = np.argsort(np.sum(residuals**2, axis=1), kind="stable")[:_MOST_SOLVED]
    b, c = b[lowest], c[lowest]
    combined = Linear(*(part[a] + part[b] - part[c] for part in models))
    bend = np.linalg.norm(models.slopes[others] - models.slopes[a])
    bend /= np.linalg.norm(models.u[others] - models.u[a]) or 1.0
    values, places = _cautious_minima(combined, prior_rows, float(bend))
    order = np.argsort(values, kind="stable")
    return [Crossing(values[k], places[k], (a, int(b[k]), int(c[k]))) for k in order]


def _cautious_minima(models: Linear, prior_rows: int, bend: float) -> tuple[np.ndarray, np.ndarray]:
    """The values and places of the minima, if the slopes change by about `bend` a unit of u.

    The objective's curvature then has a part, misfit times bend, that a linear model lacks. Without
    it, a model on a hump of the outputs would promise a long way down.
    """
    u, residuals, slopes = models
    U, sizes, Vt = np.linalg.svd(slopes, full_matrices=False)
    parts = np.einsum("krn,kr->kn", U, residuals)
    misfits = (residuals - np.einsum("krn,kn->kr", U, parts))[:, prior_rows:]
    steps = -sizes * parts / (sizes**2 + bend * np.linalg.norm(misfits, axis=1, keepdims=True))
    values = np.sum(residuals**2, axis=1) + np.sum(sizes * parts * steps, axis=1)
    return values, u + np.einsum("kn,knm->km", steps, Vt)


def _other_basins(models: Linear, last: int) -> Iterator[int]:
    """The lowest model in each basin but that of `last`."""
    left = np.argsort(np.sum(models.residuals**2, axis=1), kind="stable")
    for _ in range(_MOST_BASINS):
        changes = (models.u[left] - models.u[last]) @ models.slopes[last].T
        errors = models.residuals[left] - models.residuals[last] - changes
        # An error of one deviation of the noise does not make another basin.
        left = left[np.linalg.norm(errors, axis=1) > 1 + _BENT * np.linalg.norm(changes, axis=1)]
        if not len(left):
            return
        yield (last := int(left[0]))


def _separate_pairs(models: Linear, a: int, others: np.ndarray) -> np.ndarray:
    """Rows (b, c) of places in `others`, for which the moves from c to a and to b act apart."""
    u, slopes = models.u[others], models.slopes[others]
    is_separate = np.zeros((len(others), len(others)), bool)
    for c in range(len(others)):
        to_b, to_a = u - u[c], models.u[a] - u[c]
        b_from_c, b_from_a = to_b @ slopes[c].T, to_b @ models.slopes[a].T
        at_b = np.einsum("brn,bn->br", slopes, to_b)
        is_separate[:, c] = _are_alike(b_from_c, b_from_a, at_b) & _are_alike(
            slopes[c] @ to_a, slopes @ to_a, models.slopes[a] @ to_a
        )
    np.fill_diagonal(is_separate, False)
    return np.argwhere(is_separate)


def _are_alike(first: np.ndarray, second: np.ndarray, at_end: np.ndarray) -> np.ndarray:
    """For slopes along a move at two starts. That at its end gives a size where both are flat."""
    size = np.maximum(np.linalg.norm(first, axis=-1), np.linalg.norm(at_end, axis=-1))
    return np.linalg.norm(first - second, axis=-1) <= _SEPARATE * size

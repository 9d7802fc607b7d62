"""The noise of outputs that are rounded, as to float32 or in a text file.

Unlike random noise, it does not show over a tiny step, which leaves such outputs as they are.
"""

import numpy as np

from jaxtrs.distributed._search.convergence import AROUND, changes_around
from jaxtrs.distributed._search.region import Asking, Region

TINY = 1e-4  # last radii: the length of the tiny step
FLOAT64 = 1e-13  # noise, as a share of a number, that float64 alone explains
_LONGER_PROBE = 3e-3  # last radii: rounding that hides this step too matters
_TIES = 0.5  # the least share of the points around that tie, if the last radius is too fine
_JUMP = 10  # times the change that an output's slope explains
_MOST_CANCELLATION = 10  # of the outputs' rounding, in the changes of the objective that were seen


def last_digit(region: Region) -> float:
    """If the outputs are rounded, so that nearby points tie, the least change that they show."""
    changes = changes_around(region)
    if not changes.size or np.mean(changes == 0) < _TIES:
        return 0.0
    higher = [n for n in region.nearby(region.settings.radius) if region.values[n] > region.value]
    if not higher:
        return 0.0
    rises = np.array([region.values[number] for number in higher]) - region.value
    around = region.nearby(AROUND * region.last_radius)
    if np.mean(_uncancelled_changes(region, around.tolist()) == 0) >= _TIES:
        rises = np.maximum(rises, _uncancelled_changes(region, higher))
    return float(rises.min())


def _uncancelled_changes(region: Region, numbers: list[int]) -> np.ndarray:
    """What the objective would change by, if the outputs' changes did not cancel in it."""
    assert region.center is not None
    outputs = region.training.outputs([region.center, *numbers])
    return np.linalg.norm((outputs[1:] - outputs[0]) * region.model.weights, axis=1)


def rounding_of_outputs(region: Region, center: int, probed: int) -> Asking[float]:
    """The noise from outputs that are rounded, where the objective has no ties to show it.

    That is so at an active constraint, where the outputs are still steep. Short steps leave them
    as they are, and the least change that they show is their last digit. Without constraints the
    end needs no accurate slopes, so this would only cost simulations.
    """
    training = region.training
    if not region.is_constrained or not (around := region.nearby(AROUND * region.last_radius)).size:
        return 0.0
    y = training.outputs([center])[0]
    changes = np.abs(training.outputs(around) - y)
    is_steep = TINY * changes.max(axis=0) > FLOAT64 * np.abs(y)
    weights = np.abs(region.model.weights) * is_steep
    effects = weights * changes.max(axis=0)

    def is_rough(number: int, length: float) -> bool:
        """Whether most of the outputs stood still, or jumped, over a step this short."""
        change = np.abs(training.outputs([number])[0] - y)
        jumps = change > _JUMP * length * changes.max(axis=0)
        return bool(effects @ ((change == 0) | jumps) > effects.sum() / 2)

    if not is_rough(probed, TINY):
        return 0.0
    typical = float(np.sqrt(np.mean(changes_around(region) ** 2)))
    if not all(is_rough(n, _LONGER_PROBE) for n in (yield from probe(region, _LONGER_PROBE, 1))):
        return 0.0
    digits = np.min(changes, axis=0, where=changes > 0, initial=np.inf)[is_steep]
    noise = np.linalg.norm(weights[is_steep] * digits) / np.sqrt(6)  # of two rounded numbers
    return float(np.clip(noise, typical, _MOST_CANCELLATION * typical))


def probe(region: Region, length: float, count: int) -> Asking[list[int]]:
    """Simulate random steps of so many last radii."""
    steps = region.rng.standard_normal((count, region.space.size)) * (region.space.spacing == 0)
    steps *= length * region.last_radius / np.linalg.norm(steps, axis=1, keepdims=True)
    lower, upper = region.room()
    return (yield from region.simulate(np.where((lower < steps) & (steps < upper), steps, -steps)))

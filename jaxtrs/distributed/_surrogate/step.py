"""The trust-region step, within bounds and on the lattice of the integer variables."""

import numpy as np

from jaxtrs.distributed._surrogate.hessians import Hessian


def reduction(hessian: Hessian, gradient: np.ndarray, step: np.ndarray) -> float:
    """The fall of the objective over `step`, as the quadratic model predicts it."""
    return -float(step @ (gradient + hessian.times(step) / 2))


def pressed(gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The variables that are on a bound, with the way down beyond it."""
    return ((lower == 0) & (gradient > 0)) | ((upper == 0) & (gradient < 0))


def feasible_step(
    hessian: Hessian,
    gradient: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    radius: float,
    spacing: np.ndarray,
) -> np.ndarray:
    """Lower the model over ‖s‖ ≤ radius and lower ≤ s ≤ upper, with s a multiple of `spacing`.

    Integer variables are continuous at first. Once they are rounded, which can lengthen the step,
    the others are solved for again to make up for it.
    """
    step = _bounded_step(hessian, gradient, lower, upper, radius)
    if not np.any((spacing > 0) & (lower < upper)):
        return step
    return _bounded_step(hessian, gradient, *hold_rounded(step, lower, upper, radius, spacing))


def hold_rounded(
    step: np.ndarray, lower: np.ndarray, upper: np.ndarray, radius: float, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The bounds and the radius for a step whose integer variables are those of `step`, rounded."""
    step, integers = snap(step, spacing), (spacing > 0) & (lower < upper)
    lower, upper = np.where(integers, step, lower), np.where(integers, step, upper)
    return lower, upper, float(np.hypot(radius, np.linalg.norm(step[integers])))


def snap(steps: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Round to multiples of `spacing`, where that is not zero."""
    unit = np.where(spacing > 0, spacing, 1.0)
    return np.where(spacing > 0, np.round(steps / unit) * unit, steps)


def _bounded_step(
    hessian: Hessian, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray, radius: float
) -> np.ndarray:
    """Head for the solution in the free variables, and hold those that meet a bound on the way."""
    step = np.clip(0.0, lower, upper)
    free = (lower < upper) & ~pressed(gradient, lower, upper)
    while free.any():
        held = np.where(free, 0.0, step)
        room = radius**2 - held @ held
        slope = np.where(free, gradient + hessian.times(held) if held.any() else gradient, 0.0)
        if room <= 0 or not slope.any():
            break
        target = held + hessian.solve(slope, free, float(np.sqrt(room)))
        if not np.isfinite(target).all():
            break
        clipped = np.clip(target, lower, upper)
        crossing = np.flatnonzero(clipped != target)
        if not crossing.size:
            return target
        fractions = (clipped - step)[crossing] / (target - step)[crossing]
        first = crossing[fractions == fractions.min()]
        step = np.clip(step + fractions.min() * (target - step), lower, upper)
        step[first] = clipped[first]
        # Holding them all at once, where that does no harm, saves a solve for each.
        if reduction(hessian, gradient, clipped) >= reduction(hessian, gradient, step):
            step, first = clipped, crossing
        free[first] = False
    return step

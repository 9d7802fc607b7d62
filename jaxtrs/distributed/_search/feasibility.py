"""A thread's last steps under constraints, to a point whose own simulation meets them.

A descent ends within its last radius of the constraints, on either side. From there the thread
takes the shortest step onto the equalities and just inside the inequalities, and aims further
inside each time that it falls short.
"""

import numpy as np

from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.constrained import ConstrainedRegion
from jaxtrs.distributed._search.multipliers import estimate_multipliers
from jaxtrs.distributed._search.region import Asking
from jaxtrs.distributed._surrogate.penalty import Prices, Subproblem

_ATTEMPTS = 10
_MARGIN, _GROWTH = 0.1, 3  # the first, as a share of the violation; and its factor each time
_LEAST_MARGIN = 1e-15  # as a share of the row's value
_REACH = 10  # radii: after a longer step, the point could not pass for a minimum
_DAMPING = 1e-10  # makes the step the shortest of those that close the violations
_HELPFUL = 0.5  # the most of the violation that a step worth simulating may leave


def settle(region: ConstrainedRegion, ending: Ending) -> Asking[Ending]:
    """Returns how the thread ends: as it converged or was blocked, only if it is feasible."""
    assert region.center is not None
    if region.values.prices is not None:  # otherwise no variable is free
        if region.blur > region.radius:  # the slopes are lost in the noise
            region.resize(region.blur)
        region.fix_tolerances()
        region.move_to((yield from _step_inside(region, region.center)))
        if ending is Ending.CONVERGED and region.is_feasible(region.center):
            region.multipliers = estimate_multipliers(region)
    if ending is not Ending.CONVERGED or region.is_feasible(region.center):
        return ending
    return Ending.STALLED if region.is_feasible(region.best_visited()) else Ending.INFEASIBLE


def _step_inside(region: ConstrainedRegion, here: int) -> Asking[int]:
    """Returns the first simulation that needs no further step, or else the nearest to that."""
    rows, training = region.rows, region.training
    aims = np.where(rows.lower == rows.upper, region.exactness(), 0)
    margins, tried = np.zeros(len(aims)), [here]
    for _ in range(_ATTEMPTS):
        if np.all((violations := region.violations(here)) <= aims):
            return here
        least = _MARGIN * violations + _LEAST_MARGIN * abs(region.values.rows_of(here))
        margins = np.minimum(np.maximum(_GROWTH * margins, least), (rows.upper - rows.lower) / 2)
        step, left = _shortest_step(region, here, margins)
        if np.any(left > aims):  # the constraints may leave no room for a margin
            step, left = _shortest_step(region, here, 0 * margins)
        if np.max(left / region.lengths) > _HELPFUL * np.max(violations / region.lengths):
            break
        x = region.space.to_x(training.u[here] + step)
        yield [x]
        if (number := training.find(x)) is not None and region.values[number] < np.inf:
            here = number
            tried.append(number)
    return min(
        tried, key=lambda number: np.max((region.violations(number) - aims) / region.lengths)
    )


def _shortest_step(
    region: ConstrainedRegion, here: int, margins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A step in the continuous variables, and the violations that the model expects after it."""
    rows, space, u = region.rows, region.space, region.training.u[here]
    prices = Prices(rows.lower + margins, rows.upper - margins, 0 * margins, region.lengths**-2)
    values, damping = region.values.rows_of(here), _DAMPING * np.eye(len(u))
    problem = Subproblem(np.zeros(len(u)), damping, prices, values, region.model.slopes)
    lower, upper = (np.where(space.spacing > 0, 0, side - u) for side in (space.lower, space.upper))
    step = problem.solve(lower, upper, _REACH * region.radius, space.spacing)
    return step, rows.violations(problem.reached(step))

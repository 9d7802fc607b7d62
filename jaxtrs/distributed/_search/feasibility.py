"""A thread's last steps under constraints, to a point whose own simulation meets them.

A descent ends within its last radius of the constraints, on either side. From there the thread
takes the shortest step onto the equalities and just inside the inequalities, and aims further
inside each time that it falls short.
"""

import numpy as np

from jaxtrs.distributed._search.pricing import Pricing
from jaxtrs.distributed._search.region import Asking, Region
from jaxtrs.distributed._surrogate.penalty import Prices, Subproblem

_ATTEMPTS = 10
_MARGIN, _GROWTH = 0.1, 3  # the first, as a share of the violation; and its factor each time
_LEAST_MARGIN = 1e-15  # as a share of the row's value
_REACH = 10  # radii: after a longer step, the point could not pass for a minimum
_DAMPING = 1e-10  # makes the step the shortest of those that close the violations
_HELPFUL = 0.5  # the most of the violation that a step worth simulating may leave


def step_inside(region: Region, pricing: Pricing) -> Asking[None]:
    if not region.rows:
        return
    if region.blur > region.radius:  # the slopes are lost in the noise
        region.resize(region.blur)
    # A margin keeps noise from violating an inequality, but an equality has no room for one.
    exact, is_equality = pricing.exact_tolerances(), region.rows.lower == region.rows.upper
    region.visits.tolerances = exact + is_equality * pricing.hidden_gaps()
    region.move_to((yield from _approach(region, aims=is_equality * exact)))


def _approach(region: Region, aims: np.ndarray) -> Asking[int]:
    """Returns the first simulation whose violations are within `aims`, or else the nearest."""
    rows, training, here = region.rows, region.training, region.here
    lengths = region.visits.lengths
    margins, tried = np.zeros(len(aims)), [here]
    for _ in range(_ATTEMPTS):
        if np.all((violations := region.visits.violations(here)) <= aims):
            return here
        least = _MARGIN * violations + _LEAST_MARGIN * abs(region.values.rows_of(here))
        margins = np.minimum(np.maximum(_GROWTH * margins, least), (rows.upper - rows.lower) / 2)
        step, left = _shortest_step(region, here, margins)
        if np.any(left > aims):  # the constraints may leave no room for a margin
            step, left = _shortest_step(region, here, 0 * margins)
        if np.max(left / lengths) > _HELPFUL * np.max(violations / lengths):
            break
        x = region.space.to_x(training.u(here) + step)
        yield [x]
        if (number := training.find(x)) is not None and region.values[number] < np.inf:
            here = number
            tried.append(number)
    return min(
        tried, key=lambda number: np.max((region.visits.violations(number) - aims) / lengths)
    )


def _shortest_step(region: Region, here: int, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A step in the continuous variables, and the violations that the model expects after it."""
    rows, space, u = region.rows, region.space, region.training.u(here)
    prices = Prices(
        rows.lower + margins, rows.upper - margins, 0 * margins, region.visits.lengths**-2
    )
    values, damping = region.values.rows_of(here), _DAMPING * np.eye(len(u))
    problem = Subproblem(np.zeros(len(u)), damping, prices, values, region.model.slopes)
    lower, upper = (np.where(space.spacing > 0, 0, side - u) for side in (space.lower, space.upper))
    step = problem.solve(lower, upper, _REACH * region.radius, space.spacing)
    return step, rows.violations(problem.reached(step))

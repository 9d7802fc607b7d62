"""Checks a quasi-Newton thread's end against the objective's curvature.

Short steps may only mean that its Hessian is too stiff. And on the floor of a narrow valley, the
steep sides swamp the slope along it. Only a full quadratic model can tell that from a minimum, so
where the fitted curvature is ill-conditioned one is measured, and Newton's method follows it.
"""

import numpy as np
from scipy.linalg import qr

from jaxtrs.distributed._search.convergence import AROUND
from jaxtrs.distributed._search.descent import POOR
from jaxtrs.distributed._search.region import Asking, Region
from jaxtrs.distributed._surrogate.hessians import Measured
from jaxtrs.distributed._surrogate.step import feasible_step, reduction

_WELL_CONDITIONED = 300  # the ratio of the greatest to the least curvature
_MOST_VARIABLES = 40  # a full model takes n(n + 3)/2 simulations
_CHECK_RADIUS = 10  # last radii
_LADDER = np.array([4.0, 1.0, 0.25])  # multiples of the radius, tried at once
_INDEPENDENT = 0.05  # the least singular value that lets a known point stand in for a new one
_REPAIRS = 3  # batches, to replace points of the full model that fail
_ROUNDING = 1e-14  # gain, as a share of the objective


def check_curvature(region: Region) -> Asking[bool]:
    """Returns whether the thread has found a way on."""
    free = region.space.spacing == 0
    if region.noise or not (region.model.hessian.remembers and free.any()):
        return False
    curvature = region.model.curvature(region.last_radius)
    moving = free & ~region.model.pressed
    if not (moving.any() and np.isfinite(curvature).all()):
        return False
    least, most = np.linalg.eigvalsh(curvature[np.ix_(moving, moving)])[[0, -1]]
    before = region.u.copy()
    if 1 < moving.sum() <= _MOST_VARIABLES and not least * _WELL_CONDITIONED > most:
        yield from _newton(region, moving)
    else:
        radii = np.array([_CHECK_RADIUS * region.last_radius])
        if (yield from _step(region, region.model.gradient, curvature, moving, radii)):
            region.renew(np.sqrt(region.last_radius * region.settings.radius))
            return True
    if has_moved := bool(np.linalg.norm(region.u - before) > AROUND * region.last_radius):
        region.renew(region.last_radius)
    return has_moved


def _newton(region: Region, moving: np.ndarray) -> Asking[None]:
    """Step on full quadratic models, until one finds no gain beyond the last radius."""
    radius = _CHECK_RADIUS * region.last_radius
    while region.steps_left > 0:
        if (model := (yield from _full_model(region, moving))) is None:
            return
        region.steps_left -= moving.sum()
        while not (length := (yield from _step(region, *model, moving, radius * _LADDER))):
            if radius <= _CHECK_RADIUS * region.last_radius:
                return
            radius = max(radius * _LADDER[-1] ** 3, _CHECK_RADIUS * region.last_radius)
        radius = max(_LADDER[0] * length, _CHECK_RADIUS * region.last_radius)


def _step(
    region: Region, gradient: np.ndarray, matrix: np.ndarray, moving: np.ndarray, radii: np.ndarray
) -> Asking[float]:
    """Try the model's step for each radius. Returns the length of the move, if it bore one out."""
    hessian, before, value = Measured(matrix), region.u.copy(), region.value
    lower, upper = (np.where(moving, side, 0) for side in region.room())
    steps = [feasible_step(hessian, gradient, lower, upper, r, np.zeros(len(lower))) for r in radii]
    steps = [step for step in steps if np.linalg.norm(step) > region.last_radius]
    if not steps:
        return 0.0
    yield from region.simulate(steps)
    move = region.u - before
    enough = max(POOR * reduction(hessian, gradient, move), _ROUNDING * abs(value))
    return float(np.linalg.norm(move)) if value - region.value > enough else 0.0


def _full_model(region: Region, moving: np.ndarray) -> Asking[tuple[np.ndarray, np.ndarray] | None]:
    """The gradient and Hessian at the center, from points at the last radius. None if they fail."""
    spacing, origin, value = region.last_radius, region.u.copy(), region.value
    known = region.nearby(AROUND * spacing).tolist()
    known = [n for n in known if np.array_equal(region.training.u[n, ~moving], origin[~moving])]
    lower, upper = (side[moving] / spacing for side in region.room())

    def terms() -> np.ndarray:
        return _monomials((region.training.u[known] - origin)[:, moving] / spacing)

    for attempt in range(_REPAIRS + 1):
        candidates = _stencil(lower, upper, 0.9**attempt)
        if not len(needed := _completing(terms(), _monomials(candidates))):
            break
        if attempt == _REPAIRS:
            return None
        steps = np.zeros((len(needed), len(origin)))
        steps[:, moving] = spacing * candidates[needed]
        known += yield from region.simulate(origin - region.u + steps)

    n = len(lower)
    fitted = np.linalg.lstsq(terms(), [region.values[number] - value for number in known])[0]
    gradient, matrix, half = np.zeros(len(origin)), np.zeros((len(origin),) * 2), np.zeros((n, n))
    half[np.triu_indices(n)] = fitted[n:]
    gradient[moving], matrix[np.ix_(moving, moving)] = fitted[:n] / spacing, half + half.T
    matrix /= spacing**2
    return gradient + matrix @ (region.u - origin), matrix


def _stencil(lower: np.ndarray, upper: np.ndarray, length: float) -> np.ndarray:
    """Two steps along each axis and one for each pair of axes, all within the bounds."""
    first = np.clip(np.where(upper >= -lower, length, -length), lower / 2, upper / 2)
    second = np.where((lower <= -first) & (-first <= upper), -first, 2 * first)
    axes = np.diag(first)
    i, j = np.triu_indices(len(first), 1)
    return np.vstack([axes, np.diag(second), axes[i] + axes[j]])


def _monomials(steps: np.ndarray) -> np.ndarray:
    """For each row s, the sᵢ and then the sᵢsⱼ with i ≤ j."""
    i, j = np.triu_indices(steps.shape[1])
    return np.hstack([steps, steps[:, i] * steps[:, j]])


def _completing(known: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The fewest rows of `candidates` that give `known` full rank."""
    _, singular, rows = np.linalg.svd(known) if len(known) else (0, [], np.eye(known.shape[1]))
    unknown = rows[np.sum(np.greater(singular, _INDEPENDENT)) :]
    return (
        qr(unknown @ candidates.T, mode="r", pivoting=True)[1][: len(unknown)]
        if len(unknown)
        else np.array([], int)
    )

"""Checks a quasi-Newton thread's end against the objective's curvature.

Short steps may only mean that its Hessian is too stiff. And on the floor of a narrow valley, the
steep sides or the noise swamp the slope along it. Only a full quadratic model can tell that from a
minimum, so one is measured, and Newton's method follows it.

The measurement is by central differences over a frame: n steps, stretched and turned until each
changes the objective by about the same amount, the signal. In the frame a valley looks round.
"""

import numpy as np

from jaxtrs.distributed._search.region import AROUND, Asking, Region
from jaxtrs.distributed._surrogate.hessians import Measured
from jaxtrs.distributed._surrogate.indefinite import solve_indefinite
from jaxtrs.distributed._surrogate.step import reduction

_WELL_CONDITIONED = 300  # the ratio of the greatest to the least curvature
_DISTANT = 1000  # last radii
_MOST_VARIABLES = 40  # a full model takes n(n + 1) simulations
_SIGNAL = 30  # times the noise or the rounding, at least
_OVER_NOISE = 200  # at first: with less, noise would pass for the curvature along a valley
_OF_GAIN = 0.03  # the signal's share of the last gain, so that the frame grows with the steps
_FINER = 0.1  # of the signal, after a model that promised a gain in vain
_LADDER = (0.3, 1.5, 5.0, 20.0)  # trust radii in the frame, tried at once
_MOST_STRETCH = 30.0  # of a frame's step, from one model to the next
_SETTLED = 4.0  # a frame that would stretch by less has resolved every direction
_SHORTEST = 1e-3  # step of a frame, in last radii
_MOST_FRUITLESS = 4  # models in a row


def check_curvature(region: Region) -> Asking[bool]:
    """Returns whether the thread has found a way on."""
    moving = (region.space.spacing == 0) & ~region.model.pressed
    if not ((region.model.hessian.remembers or region.model.is_engaged) and moving.any()):
        return False
    curvature = region.model.curvature(region.last_radius)
    if not np.isfinite(curvature).all():
        return False
    block = curvature[np.ix_(moving, moving)]
    least, most = np.linalg.eigvalsh(block)[[0, -1]]
    least, most = min(least, _distant_curvature(region)), region.model.blurring_curvature(most)
    is_doubtful = region.noise or not least * _WELL_CONDITIONED > most
    if not is_doubtful or moving.sum() > _MOST_VARIABLES:
        return False
    if has_gained := (yield from _newton(region, moving, block)):
        region.renew(region.last_radius)
    else:
        region.refit()  # the center may still have moved a little
    return has_gained


def _distant_curvature(region: Region) -> float:
    """That which points well beyond the last radius show. At a kink it is far below the fit's."""
    near = region.nearby(region.settings.radius)
    distances, rises = region.distances()[near], region.rises(near)
    curvatures = (2 * rises / distances**2)[distances > _DISTANT * region.last_radius]
    return float(np.median(curvatures)) if curvatures.size else np.inf


def _newton(region: Region, moving: np.ndarray, curvature: np.ndarray) -> Asking[bool]:
    """Step on measured models until they find no more to gain. Returns whether any did."""
    signal = np.linalg.norm(curvature, 2) * region.last_radius**2 / 2
    signal = first_signal = _OVER_NOISE * region.noise or max(signal, _SIGNAL * region.hidden)
    frame = _stretch(region, np.eye(len(moving))[:, moving], curvature, signal, np.inf)
    has_gained, fruitless = False, 0
    while fruitless < _MOST_FRUITLESS and region.steps_left > 0:
        region.steps_left -= moving.sum()
        before, value = region.u.copy(), region.value
        origin, frame = _within_bounds(region, frame, moving)
        if (model := (yield from _differences(region, origin, frame))) is None:
            break
        gradient, matrix = model
        steps = [solve_indefinite(matrix, gradient, r) for r in _LADDER if gradient.any()]
        promise = max((reduction(Measured(matrix), gradient, s) for s in steps), default=0.0)
        targets = [origin + frame @ step for step in steps]
        targets = [t for t in targets if np.linalg.norm(t - before) > region.last_radius]
        if is_promising := bool(targets and promise > region.hidden):
            yield from region.simulate([target - region.u for target in targets])
        has_moved = np.linalg.norm(region.u - before) > AROUND * region.last_radius
        if has_moved and value - region.value > region.hidden:
            has_gained, fruitless = True, 0
            signal = max(_OF_GAIN * (value - region.value), min(signal, first_signal))
        else:
            fruitless += 1
            if is_promising or (region.noise and fruitless > 1):
                signal = max(_FINER * signal, _SIGNAL * region.hidden)
        earlier, frame = frame, _stretch(region, frame, matrix, signal, _MOST_STRETCH)
        frame = _within_bounds(region, frame, moving)[1]
        stretches = np.linalg.svd(np.linalg.lstsq(earlier, frame)[0], compute_uv=False)
        is_settled = stretches[0] < _SETTLED and stretches[-1] > 1 / _SETTLED
        if fruitless > 2 * bool(region.noise) and is_settled and not is_promising:
            break
    return has_gained


def _stretch(
    region: Region, frame: np.ndarray, matrix: np.ndarray, signal: float, most: float
) -> np.ndarray:
    """The frame whose steps each change the objective by `signal`. `matrix` is its Hessian now."""
    curvatures, turn = np.linalg.eigh(matrix)
    factors = np.sqrt(2 * signal / np.abs(curvatures))
    longest = region.longest_step / np.linalg.norm(frame @ turn, axis=0)
    factors = np.clip(np.nan_to_num(factors, nan=np.inf), 1 / most, np.minimum(most, longest))
    axes, lengths, _ = np.linalg.svd(frame @ turn * factors, full_matrices=False)
    return axes * np.maximum(lengths, _SHORTEST * region.last_radius)


def _within_bounds(
    region: Region, frame: np.ndarray, moving: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A point at or beside the center, and the frame cut so that any two steps from there fit."""
    lower, upper = region.space.lower, region.space.upper
    margin = np.minimum(AROUND * region.last_radius, (upper - lower) / 2)
    origin = np.where(moving, np.clip(region.u, lower + margin, upper - margin), region.u)
    room = np.minimum(origin - lower, upper - origin)[moving]
    excess = (2 * np.abs(frame[moving]) / room[:, None]).max(axis=0)
    return origin, np.where(moving[:, None], frame, 0) / np.maximum(excess, 1)


def _differences(
    region: Region, origin: np.ndarray, frame: np.ndarray
) -> Asking[tuple[np.ndarray, np.ndarray] | None]:
    """The gradient and Hessian at `origin`, in the frame. None if a point fails."""
    n = frame.shape[1]
    i, j = np.triu_indices(n, 1)
    lines = np.vstack([frame.T, frame.T[i] + frame.T[j]])
    numbers = yield from region.visit(origin + np.vstack([np.zeros(len(origin)), lines, -lines]))
    if (numbers < 0).any():
        return None
    rises = region.rises(numbers)
    ahead, behind = np.split(rises[1:] - rises[0], 2)
    bends = ahead + behind
    matrix = np.diag(bends[:n])
    matrix[i, j] = matrix[j, i] = (bends[n:] - bends[i] - bends[j]) / 2
    return (ahead - behind)[:n] / 2, matrix

"""The next step of a run with constraints, and the prices that it is to be judged by."""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import flat, matmul, reciprocal
from jaxtrs._models.model import CompactModel, Prediction
from jaxtrs._step.constraints import merit
from jaxtrs._step.constraints.state import Constraints, Plan, Prices
from jaxtrs._step.inside_bounds import Move
from jaxtrs._step.points import clip
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._subproblem import active_set
from jaxtrs._subproblem.active_set import Program

_PENALTY, _UNPRICED, _SHORTEST = 1.0, 0.1, 0.1
_MUCH_LEFT, _FAR_TOO_LONG = 0.01, 0.01
_SOFTEST = 1.0
_ALPHA = 0.5
_CURV = 1.0


def step(settings: Settings, run: Run) -> tuple[Move, Plan]:
    """The subproblem's step, cut back to the radius."""
    state = run.constraints
    assert state is not None
    rows, scale, m = state.rows, flat(run.scale), len(state.y)
    program, lengths, force = _program(run, state)
    found = active_set.solve(program, _guess(run, state, lengths))
    y = found.multipliers[:m]
    y = jnp.where((found.sides[:m] * y > 0) | (rows.lower == rows.upper), y, 0) / lengths
    is_sound = jnp.all(jnp.isfinite(found.step)) & jnp.all(jnp.isfinite(y))
    y, s, Hs = vectors.select(is_sound, (y, found.step, found.Hs), (state.y, 0, 0))

    whole, change = vectors.norm(s), matmul(rows.J, scale * s)
    share = jnp.minimum(run.radius * reciprocal(whole), 1)
    leftover = _leftover(state, y, change)
    reach = jnp.maximum(share * whole, _SHORTEST * run.radius)
    pull = _UNPRICED * vectors.norm(program.g) + _CURV * share * vectors.norm(Hs)
    prices = Prices(y, _PENALTY * (abs(y) + pull / lengths) / (lengths * reach), leftover)

    s, Hs = share * s, share * Hs
    rise = jnp.sum(s * (program.g + Hs / 2)) + merit.rise(prices, rows, share * change)
    prediction = Prediction(vectors.unflat(s, run.scale), share * whole, -rise)
    x = _end_of(run, prediction.step, found.sides[m:] * (is_sound & (share == 1)))
    softness = _next_softness(settings, state, lengths, leftover, share)
    return Move(x, prediction), Plan(prices, Hs, softness)


def _program(run: Run, state: Constraints) -> tuple[Program, Array, Array]:
    """The subproblem in scaled variables, and the length that each row was divided by."""
    rows, x, scale = state.rows, flat(run.here.x), flat(run.scale)
    J, g = rows.J * scale[None], flat(run.here.grad) * scale
    reach = jnp.maximum(run.progress.longest, run.radius)
    # A row that fades where it is still violated would draw the step ever further away.
    lengths = jnp.maximum(factors.norms(J, axis=1), rows.violations / reach)
    lengths = jnp.where(lengths > 0, lengths, 1)
    force = vectors.norm(state.slopes * scale)
    force = jnp.where(force > 0, force, 1)
    distance = jnp.max(rows.violations / lengths)
    softness = state.softness * (distance / reach) * (distance / force)

    lower, upper = ((side - rows.values) / lengths for side in (rows.lower, rows.upper))
    if run.box is not None:
        lower = jnp.concatenate([lower, (flat(run.box.lower) - x) / scale])
        upper = jnp.concatenate([upper, (flat(run.box.upper) - x) / scale])
    model = run.model.with_default_alpha(force / run.radius)
    assert isinstance(model, CompactModel)
    H = model.compact(_ALPHA)
    return Program(H, g, J / lengths[:, None], softness, lower, upper), lengths, force


def _guess(run: Run, state: Constraints, lengths: Array) -> Array:
    """The last multipliers, and those that they imply for the variables on a bound."""
    if run.box is None:
        return state.y * lengths
    grad = merit.gradient(run.here.grad, state.rows, state.y)
    z = jnp.where(flat(run.box.free(run.here.x, grad)), 0, -flat(grad) * flat(run.scale))
    return jnp.concatenate([state.y * lengths, z])


def _leftover(state: Constraints, y: Array, change: Array) -> Array:
    rows = state.rows
    centred = rows._replace(lower=rows.lower - rows.values, upper=rows.upper - rows.values)
    return centred.gaps(y, change)


def _end_of(run: Run, step: vectors.Vector, sides: Array) -> vectors.Vector:
    """x + s, with the variables that reach a bound exactly on it."""
    x = clip(vectors.add(run.here.x, vectors.multiply(run.scale, step)), run.box)
    if run.box is None:
        return x
    lower, upper = map(flat, run.box)
    return vectors.unflat(jnp.where(sides > 0, upper, jnp.where(sides < 0, lower, flat(x))), x)


def _next_softness(
    settings: Settings, state: Constraints, lengths: Array, leftover: Array, share: Array
) -> Array:
    before, after = (vectors.norm(v / lengths) for v in (state.rows.violations, leftover))
    is_too_soft = (share == 1) & (after > _MUCH_LEFT * before)
    factor = jnp.where(is_too_soft, 0.1, jnp.where(share < _FAR_TOO_LONG, 10, 1))
    return jnp.clip(factor * state.softness, settings.eps**0.75, _SOFTEST)

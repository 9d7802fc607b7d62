"""Leaping along the recent drift, when the gradients disagree with the values.

Pairs of inaccurate gradients teach nothing about the flat directions, so the steps zigzag down a
valley. But zigzags cancel, and over many steps x drifts along the valley floor. So two steps in
every few go along the drift, by values alone: one to sound out the parabola, and one to leap.
Each leap is part of the next drift, so the speed builds up, as in the method of parallel tangents.

Meanwhile no step may rise. That frees `Run.best` for the start of the drift, and the oldest of
`Run.recent` for the value that was sounded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs import _vectors as vectors
from jaxtrs._control import when
from jaxtrs._step.bounds import Box
from jaxtrs._step.rules import Rules, Segment
from jaxtrs._step.state import Run
from jaxtrs._vectors import Vector

_PERIOD = 24
_DOUBTS = 16


class Phase(NamedTuple):
    """What the next step is for."""

    doubting: Array
    sounding: Array
    leaping: Array

    @property
    def on_drift(self) -> Array:
        return self.sounding | self.leaping


def phase(rules: Rules, run: Run) -> Phase:
    doubting = rules.leaps & run.live & (run.progress.doubts >= _DOUBTS)
    turn = run.progress.steps % _PERIOD
    return Phase(doubting, doubting & (turn == 0), doubting & (turn == 1))


def count_doubts(doubts: Array, now: Phase, step: Segment, error: Array) -> Array:
    """A tally that grows while two steps in three fall otherwise than their gradients say."""
    gap = jnp.abs(step.drop - step.drop_from_gradients)
    tally = jnp.clip(doubts + jnp.where(gap > 0.1 * step.descent + error, 1, -2), 0, 2 * _DOUBTS)
    return jnp.where(jnp.isfinite(gap) & ~now.on_drift, tally, doubts)


def along_drift(run: Run, now: Phase, x: Vector) -> Vector:
    """x, unless it is time to sound, as far ahead as the drift is long, or to leap."""
    behind, ahead = run.best.value - run.here.value, run.recent[0] - run.here.value
    lowest = (behind - ahead) / (2 * jnp.maximum(behind + ahead, 0))
    # The next steps soon come down from the valley's side, so it pays to go past the lowest point.
    reach = jnp.where(now.sounding, 1, jnp.fmin(jnp.fmax(1.5 * lowest, 0), 2))
    return when(now.on_drift, _extend, x, run.best.x, run.here.x, reach, run.box)


def _extend(_: Vector, start: Vector, end: Vector, reach: Array, box: Box | None) -> Vector:
    x = vectors.add(end, vectors.add(end, start, -1), reach)
    return x if box is None else box.clip(x)


def recent_values(run: Run, now: Phase, value: Array, accepted: Array) -> Array:
    """`Run.recent` after a trial with this value."""
    recent = jnp.where(accepted, jnp.append(run.recent[1:], value), run.recent)
    oldest = jnp.where(now.sounding, value, jnp.where(now.leaping, run.here.value, recent[0]))
    return jnp.where(jnp.arange(len(recent), dtype=jnp.int32) == 0, oldest, recent)

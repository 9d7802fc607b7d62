"""The stored form of a run. No other file knows it.

Users hold checkpoints, and read them into the leaves of a new `State`. So those leaves keep their
number, order, key paths, shapes and dtypes for ever, and `version` says what they mean. The
classes below are that form: their fields must not change, whatever becomes of `Run`.

Formats 1 to 3 are those of releases 0.1.0 and 0.2.0: see `_spares_of_old`. Format 4 has more to
keep than those fields name, and puts it where there is room to spare:

    two rows            the offset of the probe, or else the origin of the drift; the start
    three numbers       f at the origin of the drift; the value and the gain of the trend
    `steepest`          the error of f
    `negligible`        the small counts and flags of `_COUNTS`
    `best.steepness`    the value that the next check must beat
    `recent[0]`         the recent gain
    `recent[1:]`        before a probe, the numbers of `_PENDING`

Plain L-BFGS has the rows in its ring's spare slot, and the numbers in P, which is symmetric. Any
other model is held as it is by a `StoredModel`, so a change to its fields needs a migration here.
The same goes for the state of the constraints, in a `StoredConstrained`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import basis, vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.gauss_newton import GaussNewton
from jaxtrs._models.lbfgs.memory import Memory
from jaxtrs._models.lbfgs.model import LBFGS
from jaxtrs._status import Status
from jaxtrs._step import probe, trend, zero
from jaxtrs._step.acceptance import Acceptance
from jaxtrs._step.check import state as check
from jaxtrs._step.choices import first_of
from jaxtrs._step.constraints.state import Constraints
from jaxtrs._step.noise import leaps
from jaxtrs._step.noise.averaging import Average
from jaxtrs._step.points import Box, Point, nowhere, projected
from jaxtrs._step.probe import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.standstill import Progress
from jaxtrs._step.units.schedule import Schedule

FORMAT = 4
READABLE = (1, 2, 3, 4)

# The counts and flags that share one integer, lowest digit first, each with its number of values.
_COUNTS = {
    "stage": 16,
    "blocked": 64,
    "doubts": 64,
    "repeats": 4,
    "has_tried_zero": 2,
    "is_lenient": 2,
    "has_overshot": 2,
    "has_rescaled": 2,
    "has_faded": 2,
    "has_level_side": 2,
    "has_no_parabola": 2,
    "had_full_rank": 2,
    "is_on_detour": 2,
}
_PENDING = ("directions", "tries", "first_side", "weight", "span", "decrement", "sounded_value")


class StoredPoint(NamedTuple):
    x: Vector
    value: Array
    grad: Vector
    aux: Any
    steepness: Array


class StoredMemory(NamedTuple):
    V: Any
    P: Array
    R_inverse: Array
    u: Array
    alphas: Array
    held: Array
    oldest: Array
    anchor: Array
    anchor_z_norm: Array  # in format 2, the prior α while the memory is empty


class StoredModel(NamedTuple):
    model: Any
    rows: tuple[Vector, Vector]  # what format 2 keeps in the ring's spare slot
    numbers: tuple[Array, ...]  # and in P


class StoredConstrained(NamedTuple):
    """`StoredModel`, for a run with constraints."""

    model: Any
    rows: tuple[Vector, Vector]
    numbers: tuple[Array, ...]
    constraints: Constraints


class StoredProgress(NamedTuple):
    steps: Array
    first_step: Array
    lowest: Array
    flattest: Array
    idle: Array  # or minus the number of points in the mean
    negligible: Array  # in format 1, that count or minus the doubts
    longest: Array
    steepest: Array


class StoredBox(NamedTuple):
    lower: Vector
    upper: Vector


class StoredRun(NamedTuple):
    here: StoredPoint  # `Run.current`, with an infinite value if it has yet to be evaluated
    best: StoredPoint  # or the mean, whose value is then the last of `recent`
    memory: StoredMemory | StoredModel | StoredConstrained
    scale: Vector
    g_norm: Array
    radius: Array
    recent: Array
    last_rescale: Array  # a fit has none, and from format 4 keeps `spared_jacobians` here
    next_review: Array
    progress: StoredProgress
    status: Array
    box: StoredBox | None


def store(run: Run) -> tuple[Array, StoredRun]:
    """The version, and the run in that format."""
    progress, is_pending = run.progress, run.probe.is_pending
    best, idle = run.acceptance.best, progress.idle
    if run.average is not None:
        best = vectors.select(run.average.is_active, nowhere(run.here), best)
        idle = jnp.where(run.average.is_active, -run.average.points.astype(idle.dtype), idle)
    named = {"has_tried_zero": run.has_tried_zero}
    for part in (run.probe, run.check, run.leaps, progress):
        named |= part._asdict()
    pending = jnp.stack([named[name].astype(idle.dtype) for name in _PENDING])
    rows = vectors.select(run.probe.breaks_drift, run.probe.offset, run.leaps.origin), run.start
    numbers = run.leaps.origin_value, *(run.trend or trend.begin(run.here))[:2]
    is_fit = isinstance(run.model, GaussNewton)
    return jnp.int32(FORMAT), StoredRun(
        here=StoredPoint(*run.current),
        best=StoredPoint(*best._replace(steepness=run.check.value_to_beat)),
        memory=_store_model(run, rows, numbers),
        scale=run.scale,
        g_norm=run.model.g_norm,
        radius=run.radius,
        recent=jnp.append(
            progress.recent_gain, jnp.where(is_pending, pending, run.acceptance.recent)
        ),
        last_rescale=run.spared_jacobians if is_fit else run.schedule.last_change,
        next_review=run.schedule.next_look,
        progress=StoredProgress(
            *(run.steps, run.first_step, progress.lowest, progress.flattest),
            *(idle, _packed(named), progress.longest, run.error),
        ),
        status=run.status,
        box=run.box and StoredBox(*run.box),
    )


def load(version: Array, stored: StoredRun, settings: Settings, subproblem: str) -> Run:
    """The run, from any readable format."""
    here, best, progress = Point(*stored.here), Point(*stored.best), stored.progress
    box, spares = stored.box and Box(*stored.box), _spares_4(stored)
    spares = vectors.select(version < FORMAT, _spares_of_old(version, stored, settings), spares)
    named = _unpacked(spares.counts) | dict(zip(_PENDING, stored.recent[1:], strict=True))
    probing = _filled(probe.begin(here), named)._replace(offset=spares.row)
    drift = _filled(leaps.begin(here), named)._replace(
        origin=vectors.select(probing.breaks_drift, here.x, spares.row),
        origin_value=spares.origin_value,
    )
    recent = jnp.where(probing.is_pending, here.value, stored.recent[1:])
    best = best._replace(steepness=vectors.max_abs(projected(best.x, best.grad, box)))

    average = Average(jnp.maximum(-progress.idle, 0).astype(jnp.int32), here)
    is_evaluated = ~jnp.isposinf(here.value) | (stored.status != Status.RUNNING)
    if settings.is_noisy:
        here = vectors.select(average.is_active, best._replace(value=recent[-1]), here)
    else:
        is_evaluated &= ~average.is_active  # or the model would still be that of the mean
    run = Run(
        here=here,
        is_evaluated=is_evaluated,
        start=spares.start,
        box=box,
        model=load_model(version, stored, subproblem, settings.rules.loose_boundary),
        scale=stored.scale,
        radius=stored.radius,
        error=spares.error,
        status=stored.status,
        steps=progress.steps,
        first_step=progress.first_step,
        spared_jacobians=spared_jacobians(version, stored),
        acceptance=Acceptance(recent, best),
        progress=_load_progress(version, stored, named["blocked"]),
        trend=None if settings.ftol is None else spares.trend,
        schedule=Schedule(stored.last_rescale * (not has_jacobians(stored)), stored.next_review),
        probe=probing,
        check=_filled(check.begin(here), named)._replace(value_to_beat=spares.value_to_beat),
        has_tried_zero=named["has_tried_zero"],
        leaps=drift,
        average=average if settings.is_noisy else None,
        constraints=getattr(stored.memory, "constraints", None),
    )
    return run._replace(probe=_with_offset(settings, run))


def _with_offset(settings: Settings, run: Run) -> probe.Probe:
    """The probe and the drift share a row, so a probe that keeps the drift is planned again."""
    probing, offset = run.probe, run.probe.offset
    is_leaping = probing.is_at(Stage.SOUNDING, Stage.LEAP)
    offset = vectors.select(is_leaping, leaps.offset(run.leaps, run.here, probing.stage), offset)
    offset = vectors.select(probing.is_at(Stage.ZERO), zero.offset(settings, run), offset)
    return probing._replace(offset=offset).measured(run.scale)


def _load_progress(version: Array, stored: StoredRun, blocked: Array) -> Progress:
    return Progress(
        lowest=stored.progress.lowest,
        flattest=stored.progress.flattest,
        idle=jnp.maximum(stored.progress.idle, 0),
        is_still=jnp.bool_(False),
        longest=stored.progress.longest,
        recent_gain=jnp.where(version < FORMAT, jnp.abs(stored.here.value), stored.recent[0]),
        blocked=blocked,
    )


def _filled(part: Any, named: dict[str, Array]) -> Any:
    """A part of the run, with those of its fields that are named, each in its own dtype."""
    fields = {
        name: named[name].astype(old.dtype) for name, old in part._asdict().items() if name in named
    }
    return part._replace(**fields)


class _Spares(NamedTuple):
    """What is kept in the spare room, on which the formats differ."""

    counts: Array
    row: Vector
    start: Vector
    origin_value: Array
    trend: trend.Trend
    error: Array
    value_to_beat: Array


def _spares_4(stored: StoredRun) -> _Spares:
    rows, (origin_value, value, gain) = _spare_room(stored.memory)
    kept, progress = trend.Trend(value, gain, jnp.bool_(False)), stored.progress
    return _Spares(
        progress.negligible, *rows, origin_value, kept, progress.steepest, stored.best.steepness
    )


def _spares_of_old(version: Array, stored: StoredRun, settings: Settings) -> _Spares:
    """Whatever was under way begins again. A verdict stands until the run is resumed."""
    here, progress = Point(*stored.here), stored.progress
    start = vectors.select(version == 1, here.x, _spare_room(stored.memory)[0][1])
    # Formats 2 and 3 had the stage in bits 8 to 11, and whether x was stationary in bit 23.
    is_plateau = (version > 1) & (progress.negligible // 2**8 % 16 == 10)
    is_stationary = progress.negligible // 2**23 % 2 == 1
    if isinstance(stored.memory, StoredMemory):
        is_stationary = jnp.where(version == 1, _was_stationary(stored, settings), is_stationary)
    stage = first_of(
        ((stored.status != Status.STALLED) | (progress.idle < 0), Stage.STEP),
        (is_plateau, Stage.PLATEAU),
        (is_stationary, Stage.MINIMUM),
        otherwise=Stage.STALLED,
    )
    named = dict.fromkeys(_COUNTS, 0) | {"stage": stage, "is_lenient": 1}
    nil = jnp.zeros_like(here.value)
    return _Spares(
        _packed(named), here.x, start, nil + jnp.inf, trend.begin(here), nil, nil + jnp.inf
    )


def _was_stationary(stored: StoredRun, settings: Settings) -> Array:
    """The verdict of format 1, which had the steepest gradient so far to go by."""
    tolerance, memory, progress = settings.eps**0.4, Memory(*stored.memory), stored.progress
    stiffest = jnp.max(jnp.where(memory.filled, memory.alphas, 0))
    size = vectors.norm(vectors.divide(stored.here.x, stored.scale))
    is_flat = stored.here.steepness <= tolerance * progress.steepest
    return is_flat & (
        stored.g_norm / stiffest <= tolerance * (size + jnp.minimum(progress.longest, 1))
    )


def stage(version: Array, stored: StoredRun) -> Array:
    """`Probe.stage`, without loading the rest."""
    return jnp.where(version < FORMAT, 0, _unpacked(stored.progress.negligible)["stage"])


def with_stage(stored: StoredRun, stage: Array) -> StoredRun:
    """A run in the present format, at another stage."""
    counts = _packed(_unpacked(stored.progress.negligible) | {"stage": stage})
    return stored._replace(progress=stored.progress._replace(negligible=counts))


def _packed(named: dict[str, Any]) -> Array:
    total = jnp.int32(0)
    for name, limit in reversed(_COUNTS.items()):
        total = total * limit + jnp.int32(named[name])
    return total


def _unpacked(total: Array) -> dict[str, Any]:
    counts = {}
    for name, limit in _COUNTS.items():
        total, count = lax.div(total, jnp.int32(limit)), lax.rem(total, jnp.int32(limit))
        counts[name] = count == 1 if limit == 2 else count
    return counts


def load_model(
    version: Array, stored: StoredRun, subproblem: str = "mil", loose_boundary: bool = True
) -> Any:
    """The model alone. This also takes a batch, and NumPy's arrays."""
    stored = stored._replace(memory=jax.tree.map(jnp.asarray, stored.memory))
    if not isinstance(stored.memory, StoredMemory):
        return stored.memory.model
    memory = _without_spares(Memory(*stored.memory))
    prior_alpha = jnp.where((version == 1) | (memory.held > 0), 0, memory.anchor_z_norm)
    return LBFGS(memory, stored.g_norm, prior_alpha, subproblem, loose_boundary)


def spared_jacobians(version: Array, stored: StoredRun) -> Array:
    return jnp.where(has_jacobians(stored) & (version >= 4), stored.last_rescale, 0)


def hessian_products(stored: StoredRun) -> Array | None:
    return getattr(getattr(stored.memory, "model", None), "products", None)


def has_jacobians(stored: StoredRun) -> bool:
    return isinstance(getattr(stored.memory, "model", None), GaussNewton)


def model_options(stored: StoredRun) -> dict[str, Any]:
    """The options that chose the model."""
    memory = stored.memory
    if isinstance(memory, StoredModel):
        return {**memory.model.options, "constraints": 0}
    if isinstance(memory, StoredConstrained):
        limit, count = _length(memory.model.memory.alphas), _length(memory.constraints.y)
        return {"constraints": count, "hessian": "lbfgs", "memory": limit}
    return {"hessian": "lbfgs", "memory": _length(memory.alphas), "constraints": 0}


def _length(leaf: Any) -> int | str:
    """Of its last axis. A tree that is mapped over may hold anything for a leaf."""
    return jnp.shape(leaf)[-1] if jnp.ndim(leaf) else "?"


def _store_model(run: Run, rows: tuple[Vector, Vector], numbers: tuple[Array, ...]) -> Any:
    """The model, together with what the step has no other place for."""
    model = run.model
    if run.constraints is not None:
        return StoredConstrained(model, rows, numbers, run.constraints)
    if type(model) is not LBFGS:
        return StoredModel(model, rows, numbers)
    memory = _with_spares(model.memory, rows, numbers)
    alpha_or_norm = jnp.where(memory.held == 0, model.prior_alpha, memory.anchor_z_norm)
    return StoredMemory(*memory._replace(anchor_z_norm=alpha_or_norm))


def _without_spares(memory: Memory) -> Memory:
    P = memory.P
    for place, twin in _spare_places(memory.limit):
        true = (memory.held > 0).astype(P.dtype) if twin is None else P[..., *twin]
        start = (0,) * (P.ndim - 4) + place
        P = lax.dynamic_update_slice(P, true[..., None, None, None, None], start)
    return memory._replace(P=P)


def _spare_places(limit: int) -> list[tuple[tuple[int, ...], tuple[int, ...] | None]]:
    """Three entries of P, each with the entry that it equals, or None if it is a squared length."""
    if limit == 1:
        return [((1, 0, 0, 0), (0, 0, 1, 0)), ((0, 0, 0, 0), None), ((1, 0, 1, 0), None)]
    return [((1, i, 0, j), (0, j, 1, i)) for i, j in ((0, 1), (1, 0), (0, 0))]


def _with_spares(memory: Memory, rows: tuple[Vector, Vector], numbers: tuple[Array, ...]) -> Memory:
    P = memory.P
    for (place, _), number in zip(_spare_places(memory.limit), numbers, strict=True):
        P = lax.dynamic_update_slice(P, number.reshape(1, 1, 1, 1), place)
    # Zero times NaN is NaN, so not even the spare slot may hold one.
    rows = vectors.each(lambda row: jnp.where(jnp.isfinite(row), row, 0), rows)
    return memory._replace(P=P, V=basis.write(memory.V, memory.slot(memory.limit), *rows))


def _spare_room(stored: Any) -> tuple[tuple[Vector, Vector], Sequence[Array]]:
    if not isinstance(stored, StoredMemory):
        return stored.rows, stored.numbers
    memory = Memory(*stored)
    rows = basis.read(memory.V, memory.slot(memory.limit))
    return rows, [memory.P[place] for place, _ in _spare_places(memory.limit)]

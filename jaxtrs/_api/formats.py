"""The stored form of a run. No other file knows it.

Users hold checkpoints, and read them into the leaves of a new `State`. So those leaves keep their
number, order, key paths, shapes and dtypes for ever, and `version` says what they mean. The
classes below are that form: their fields must not change, whatever becomes of `Run`.

Format 1 is what release 0.1.0 wrote. Format 2 has more to keep, and puts it where format 1 had
room to spare:

    the ring's spare slot      the next probe, or else the origin of the drift; the start
    P, which is symmetric      the two values of `Leaps`; that of the audit, or else of the trend
    `progress.steepest`        the audit's error, or else the trend's gain
    `progress.negligible`      several small counts

Format 3 is for every model but plain L-BFGS. It is format 2 with a `StoredModel` in place of the
memory. That holds the model as it is, so a change to a model's fields needs a migration here.
A run with constraints has a `StoredConstrained` there, which holds their state as it is, too.
"""

import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import basis, vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.lbfgs.memory import Memory
from jaxtrs._models.lbfgs.model import LBFGS
from jaxtrs._status import Status
from jaxtrs._step import trend
from jaxtrs._step.acceptance import Acceptance
from jaxtrs._step.averaging import Average
from jaxtrs._step.constraints.state import Constraints
from jaxtrs._step.leaps import Leaps
from jaxtrs._step.points import Box, Point, nowhere
from jaxtrs._step.probing.state import Probing, Stage
from jaxtrs._step.probing.state import begin as begin_probing
from jaxtrs._step.rescaling import Reviews
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.stopping import Progress

LBFGS_FORMAT, MODEL_FORMAT = 2, 3
READABLE = (1, 2, 3)

# The counts and flags that share one integer, lowest digit first, each with its number of values.
_COUNTS = {
    "negligible": 4,
    "doubts": 64,
    "stage": 16,
    "evaluations": 256,
    "repeats": 8,
    "is_stationary": 2,
    "is_lenient": 2,
    "has_rescaled": 2,
    "has_tried_zero": 2,
    "had_full_rank": 2,
}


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
    last_rescale: Array
    next_review: Array
    progress: StoredProgress
    status: Array
    box: StoredBox | None


def store(run: Run) -> tuple[Array, StoredRun]:
    """The version, and the run in that format."""
    model, progress, leaps, probing = run.model, run.progress, run.leaps, run.probing
    best, idle = run.acceptance.best, progress.idle
    if run.average is not None:
        best = vectors.select(run.average.is_active, nowhere(run.here), best)
        idle = jnp.where(run.average.is_active, -run.average.points.astype(idle.dtype), idle)
    value, change = vectors.select(
        ~probing.is_audit,
        (run.trend or trend.begin(run.here))[:2],
        (probing.value, probing.error),
    )
    version, memory = _store_model(
        run,
        (vectors.select(probing.is_due, probing.offset, leaps.origin), probing.start),
        (leaps.origin_value, leaps.sounded_value, value),
    )
    counts = {**probing._asdict(), "negligible": progress.negligible, "doubts": leaps.doubts}
    return jnp.int32(version), StoredRun(
        here=StoredPoint(*run.current),
        best=StoredPoint(*best),
        memory=memory,
        scale=run.scale,
        g_norm=model.g_norm,
        radius=run.radius,
        recent=run.acceptance.recent,
        last_rescale=run.reviews.last_change,
        next_review=run.reviews.next_review,
        progress=StoredProgress(
            *(run.steps, run.first_step, progress.lowest, progress.flattest),
            *(idle, _packed(counts), progress.longest, change),
        ),
        status=run.status,
        box=run.box and StoredBox(*run.box),
    )


def load(version: Array, stored: StoredRun, settings: Settings, subproblem: str) -> Run:
    """The run, from any readable format."""
    here, best, progress = Point(*stored.here), Point(*stored.best), stored.progress
    policies = _policies_2(stored)
    if isinstance(stored.memory, StoredMemory):
        policies = vectors.select(version == 1, _policies_1(stored, settings), policies)
    average = Average(jnp.maximum(-progress.idle, 0).astype(jnp.int32), here)
    is_evaluated = ~jnp.isposinf(here.value) | (stored.status != Status.RUNNING)
    if settings.is_noisy:
        here = vectors.select(average.is_active, best._replace(value=stored.recent[-1]), here)
    else:
        is_evaluated &= ~average.is_active  # or the model would still be that of the mean
    return Run(
        here=here,
        is_evaluated=is_evaluated,
        box=stored.box and Box(*stored.box),
        scale=stored.scale,
        model=load_model(version, stored, subproblem, settings.rules.loose_boundary),
        radius=stored.radius,
        status=stored.status,
        steps=progress.steps,
        first_step=progress.first_step,
        acceptance=Acceptance(stored.recent, best),
        reviews=Reviews(stored.last_rescale, stored.next_review),
        leaps=policies.leaps,
        average=average if settings.is_noisy else None,
        progress=Progress(
            lowest=progress.lowest,
            flattest=progress.flattest,
            idle=jnp.maximum(progress.idle, 0),
            negligible=policies.negligible,
            longest=progress.longest,
        ),
        trend=None if settings.ftol is None else policies.trend,
        probing=policies.probing,
        constraints=getattr(stored.memory, "constraints", None),
    )


class _Policies(NamedTuple):
    """The part of a run on which the formats differ."""

    negligible: Array
    leaps: Leaps
    trend: trend.Trend
    probing: Probing


def _policies_1(stored: StoredRun, settings: Settings) -> _Policies:
    here, best, progress = Point(*stored.here), stored.best, stored.progress
    # Format 1 had no audit. A run that had ended keeps its verdict, and is audited if resumed.
    tolerance, memory = settings.eps**0.4, Memory(*stored.memory)
    stiffest = jnp.max(jnp.where(memory.filled, memory.alphas, 0))
    size = vectors.norm(vectors.divide(here.x, stored.scale)) + jnp.minimum(progress.longest, 1)
    is_stationary = (here.steepness <= tolerance * progress.steepest) & (
        stored.g_norm / stiffest <= tolerance * size
    )
    return _Policies(
        negligible=jnp.clip(progress.negligible, 0, 3),
        leaps=Leaps(jnp.maximum(-progress.negligible, 0), best.x, best.value, stored.recent[0]),
        trend=trend.begin(here),
        probing=begin_probing(here)._replace(is_stationary=is_stationary),
    )


def _policies_2(stored: StoredRun) -> _Policies:
    here, counts = Point(*stored.here), _unpacked(stored.progress.negligible)
    (vector, start), (origin_value, sounded_value, value) = _spares(stored.memory)
    negligible, doubts = counts.pop("negligible"), counts.pop("doubts")
    change = stored.progress.steepest
    error = jnp.where(counts["stage"] < Stage.UNITS, 0, change)
    probing = Probing(offset=vector, start=start, value=value, error=error, **counts)
    origin, fresh = vectors.select(probing.is_due, here.x, vector), trend.begin(here)
    kept = vectors.select(~probing.is_audit, fresh._replace(value=value, gain=change), fresh)
    return _Policies(negligible, Leaps(doubts, origin, origin_value, sounded_value), kept, probing)


def stage(version: Array, stored: StoredRun) -> Array:
    """`Probing.stage`, without loading the rest."""
    return jnp.where(version == 1, 0, _unpacked(stored.progress.negligible)["stage"])


def with_stage(stored: StoredRun, stage: Array) -> StoredRun:
    """A run in the present format, at another stage."""
    counts = _packed(_unpacked(stored.progress.negligible) | {"stage": stage})
    return stored._replace(progress=stored.progress._replace(negligible=counts))


def _packed(counts: dict[str, Any]) -> Array:
    total = jnp.int32(0)
    for name, limit in reversed(_COUNTS.items()):
        total = total * limit + counts[name].astype(jnp.int32)
    return total


def _unpacked(total: Array) -> dict[str, Any]:
    counts = {}
    for name, limit in _COUNTS.items():
        total, count = jnp.divmod(total, limit)
        counts[name] = count == 1 if limit == 2 else count
    return counts


def load_model(
    version: Array, stored: StoredRun, subproblem: str = "mil", loose_boundary: bool = True
) -> Any:
    """The model alone. This also takes a batch."""
    if not isinstance(stored.memory, StoredMemory):
        return stored.memory.model
    memory = _without_spares(Memory(*stored.memory))
    prior_alpha = jnp.where((version == 1) | (memory.held > 0), 0, memory.anchor_z_norm)
    return LBFGS(memory, stored.g_norm, prior_alpha, subproblem, loose_boundary)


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


def _store_model(
    run: Run, rows: tuple[Vector, Vector], numbers: tuple[Array, ...]
) -> tuple[int, Any]:
    """The version, and the model together with what the step has no other place for."""
    model = run.model
    if run.constraints is not None:
        return MODEL_FORMAT, StoredConstrained(model, rows, numbers, run.constraints)
    if type(model) is not LBFGS:
        return MODEL_FORMAT, StoredModel(model, rows, numbers)
    memory = _with_spares(model.memory, rows, numbers)
    alpha_or_norm = jnp.where(memory.held == 0, model.prior_alpha, memory.anchor_z_norm)
    return LBFGS_FORMAT, StoredMemory(*memory._replace(anchor_z_norm=alpha_or_norm))


def _without_spares(memory: Memory) -> Memory:
    P = memory.P
    for place, twin in _spare_places(memory.limit):
        true = (memory.held > 0).astype(P.dtype) if twin is None else P[..., *twin]
        P = P.at[..., *place].set(true)
    return memory._replace(P=P)


def _spare_places(limit: int) -> list[tuple[tuple[int, ...], tuple[int, ...] | None]]:
    """Three entries of P, each with the entry that it equals, or None if it is a squared length."""
    if limit == 1:
        return [((1, 0, 0, 0), (0, 0, 1, 0)), ((0, 0, 0, 0), None), ((1, 0, 1, 0), None)]
    return [((1, i, 0, j), (0, j, 1, i)) for i, j in ((0, 1), (1, 0), (0, 0))]


def _with_spares(memory: Memory, rows: tuple[Vector, Vector], numbers: tuple[Array, ...]) -> Memory:
    P = memory.P
    for (place, _), number in zip(_spare_places(memory.limit), numbers, strict=True):
        P = P.at[place].set(number)
    # Zero times NaN is NaN, so not even the spare slot may hold one.
    rows = vectors.each(lambda row: jnp.where(jnp.isfinite(row), row, 0), rows)
    return memory._replace(P=P, V=basis.write(memory.V, memory.slot(memory.limit), *rows))


def _spares(stored: Any) -> tuple[tuple[Vector, Vector], Sequence[Array]]:
    if not isinstance(stored, StoredMemory):
        return stored.rows, stored.numbers
    memory = Memory(*stored)
    rows = basis.read(memory.V, memory.slot(memory.limit))
    return rows, [memory.P[place] for place, _ in _spare_places(memory.limit)]


# Where pickles of release 0.1.0 look for a class, and where it is now.
_MOVED: dict[str, dict[str, Any]] = {
    "_layout": {"Layout": "_api.layout", "_Unknown": "_api.layout"},
    "_memory": {"Memory": StoredMemory},
    "_options": {"Options": "_api.options"},
    "_result": {
        "History": "_solve.watching",
        "InverseHessian": "_api.result",
        "Result": "_api.result",
    },
    "_solver": {"Solver": "_api.solver"},
    "_state": {"State": "_api.state"},
    "_step.bounds": {"Box": StoredBox},
    "_step.rules": {"Rules": "_step.settings"},
    "_step.state": {"Point": StoredPoint, "Progress": StoredProgress, "Run": StoredRun},
    "_trees": {"Split": "_jax.trees", "Static": "_jax.trees"},
    "_watch": {"Iterate": "_api.callback"},
    "subproblem._secular": {"Solution": "_subproblem.secular"},
}


def answer_to_old_paths() -> None:
    """Let `pickle` find each class where it used to be. The package must be fully imported."""
    for path, classes in _MOVED.items():
        module = sys.modules.setdefault(f"jaxtrs.{path}", ModuleType(f"jaxtrs.{path}"))
        for name, now in classes.items():
            found = getattr(sys.modules[f"jaxtrs.{now}"], name) if isinstance(now, str) else now
            setattr(module, name, found)

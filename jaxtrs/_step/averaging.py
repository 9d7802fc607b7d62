"""The step as its callers take it: an ordinary one, or at the noise floor an averaged one.

Once noise is all that the gradient shows, short steps teach nothing. So the run carries on from
a weighted mean of the points evaluated, whose gradient is the same mean of theirs. To step from
there by s, it evaluates a *probe* at s / w, and mixes that in with the weight w. On a quadratic
these are the ordinary steps, but with w = 1/k the noise is that of a mean of k evaluations.

No caller sees the mean. Now and then it is evaluated, and that becomes the current point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs import _vectors as vectors
from jaxtrs._control import when
from jaxtrs._kernels import in_kernels
from jaxtrs._status import Status
from jaxtrs._step import judge, propose, start, stopping
from jaxtrs._step.judge import Judgement
from jaxtrs._step.propose import Proposal
from jaxtrs._step.state import Point, Run, Settings, make_point, nowhere, with_gradient
from jaxtrs._vectors import Vector

_IDLE_STEPS = 30
_CHECK_EVERY = 24


class Trial(NamedTuple):
    x: Vector  # the point to evaluate
    proposal: Proposal
    weight: Array | None  # w


@in_kernels
def ask(settings: Settings, run: Run) -> Trial:
    if not settings.noisy:
        proposal = propose.propose(settings, run)
        return Trial(proposal.x, proposal, None)
    inner = _at_mean(run)
    proposal = propose.propose(settings, inner)
    x, change = inner.here.x, vectors.multiply(run.scale, proposal.move.step)
    weight = 1 / (1 + run.progress.averaged.astype(run.radius.dtype))
    if run.box is not None:
        weight = jnp.clip(run.box.share_of_room(x, change), weight, 1)
    probe = vectors.add(x, change, 1 / weight)
    probe = probe if run.box is None else run.box.clip(probe)
    return Trial(vectors.select(inner.live & (weight < 1), probe, proposal.x), proposal, weight)


def redirect(run: Run, trial: Trial, x: Vector) -> Trial:
    """The trial of x, which the caller evaluated in place of `trial.x`."""
    if trial.weight is None:
        return Trial(x, propose.redirect(run, trial.proposal, x), None)
    inner, same = _at_mean(run), vectors.every(vectors.each(jnp.equal, x, trial.x))
    mixed = vectors.select(same, trial.proposal.x, _mix(inner.here.x, x, trial.weight))
    return Trial(x, propose.redirect(inner, trial.proposal, mixed), trial.weight)


def amend(run: Run, trial: Trial, grad: Vector) -> tuple[Run, Trial]:
    """Take a new estimate of the current gradient, unless the step is from the mean."""
    run = when(run.progress.averaged == 0, start.amend, run, grad)
    return run, trial._replace(proposal=trial.proposal.plain())


@in_kernels
def tell(
    settings: Settings, run: Run, trial: Trial, value: Array, grad: Vector, aux: Any
) -> tuple[Run, Judgement]:
    if trial.weight is None:
        return judge.judge(settings, run, trial.proposal, value, grad, aux)

    averaging, inner, noise = run.progress.averaged > 0, _at_mean(run), settings.noise
    mean, seen = inner.here, make_point(trial.x, value, grad, aux, run.box)
    # A probe that is measurably higher has left the region where f is a quadratic.
    value = jnp.where(averaging & (seen.value > mean.value + 2 * noise), jnp.inf, seen.value)
    value, grad = _mix((mean.value, mean.grad), (value, grad), trial.weight)
    inner, (ratio, accepted) = judge.judge(settings, inner, trial.proposal, value, grad, aux)

    checked = _is_checking(run) & _is_low(run, seen, noise)
    before = run._replace(memory=run.memory._replace(V=None))
    new = when(averaging, _carry_on, inner, settings, before, trial, seen)
    unsettled = new.live | (new.status == Status.MAXITER)
    new = when(unsettled & (new.progress.idle >= _IDLE_STEPS) & (noise > 0), _begin, new, noise)
    return new, Judgement(ratio, jnp.where(averaging, checked, accepted))


def _begin(run: Run, noise: Array) -> Run:
    return run._replace(
        here=stopping.lowest_point(run, noise),
        best=nowhere(run.here),
        progress=run.progress.averaging(1),
    )


def _carry_on(inner: Run, settings: Settings, before: Run, trial: Trial, seen: Point) -> Run:
    """The run after a step from the mean, given the `inner` run that took it."""
    old, noise = before.progress, settings.noise
    checked = _is_checking(before) & _is_low(before, seen, noise)
    here = vectors.select(checked, seen, before.here)
    # If the mean is clearly better, this was no floor after all.
    better = checked & ((here.value < old.lowest - noise) | (here.steepness < old.flattest / 2))
    fresh = old._replace(lowest=jnp.fmin(old.lowest, here.value), flattest=here.steepness)
    progress = vectors.select(better, fresh.averaging(0), old.averaging(old.averaged + 1))
    progress = vectors.select(before.live, progress._replace(steps=old.steps + 1), old)
    # One noisy pair must not send the next probe far away.
    length = trial.proposal.move.length
    limit = jnp.where(before.live & ~_is_checking(before) & (length > 0), 2 * length, jnp.inf)
    run = inner._replace(
        here=here,
        best=nowhere(inner.here),
        radius=jnp.minimum(inner.radius, limit),
        progress=progress,
        status=jnp.where(before.live, stopping.status(settings, here, progress), before.status),
    )
    return when(better, with_gradient, run)


def _at_mean(run: Run) -> Run:
    """The run as the ordinary step is to see it. It stands still while the mean is checked."""
    mean = run.best._replace(value=run.recent[-1])
    return run._replace(
        here=vectors.select(run.progress.averaged > 0, mean, run.here),
        status=jnp.where(_is_checking(run), jnp.int32(Status.STOPPED), run.status),
    )


def _is_checking(run: Run) -> Array:
    count = run.progress.averaged
    return run.live & (count > 0) & (count % _CHECK_EVERY == 0)


def _is_low(run: Run, point: Point, noise: Array) -> Array:
    """Whether the point may be as low as any so far."""
    finite = jnp.isfinite(point.value) & jnp.isfinite(point.steepness)
    return finite & (point.value <= jnp.minimum(run.progress.lowest, run.here.value) + 2 * noise)


def _mix(old: Any, new: Any, weight: Array) -> Any:
    return vectors.select(weight < 1, vectors.add(old, vectors.add(new, old, -1), weight), new)

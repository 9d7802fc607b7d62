"""The step and the review as programs that hold no objective, for Python to call in turn."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.packing import Packed, packed
from jaxtrs._jax.programs import Programs, shared
from jaxtrs._solve.watching import History, latest
from jaxtrs._status import Status
from jaxtrs._step import agenda, start
from jaxtrs._step.agenda import Agenda
from jaxtrs._step.points import Evaluation, make_point
from jaxtrs._step.propose import propose as propose_trial
from jaxtrs._step.review import review as review_run
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Purpose, Trial


class Ticket(NamedTuple):
    """Stands in a run for the aux of an evaluation, so that no program depends on its type."""

    number: Any  # the evaluations of a call count from one


def is_ticket(node: object) -> bool:
    return isinstance(node, Ticket)


class Carry(NamedTuple):
    settings: Settings
    run: Run
    agenda: Agenda
    evaluations: Array


class Proposal(NamedTuple):
    x: Vector
    ceiling: Array | None
    rest: Packed[Trial]
    is_wanted: Array | None = None  # from `propose_unless_due`

    @staticmethod
    def of(trial: Trial) -> "Proposal":
        return Proposal(trial.x, trial.ceiling, packed(trial._replace(x=None, ceiling=None)))

    @property
    def trial(self) -> Trial:
        return self.rest.unpacked()._replace(x=self.x)


class News:
    """What Python needs to know after an evaluation. Reading it waits for the device."""

    def __init__(self, counts: Array, figures: Array) -> None:
        self._unread, self._figures = counts, figures

    @functools.cached_property
    def _counts(self) -> list[int]:
        return np.asarray(self._unread).tolist()

    # In the order of `_with_news`.
    was_wanted = property(lambda self: self._counts[0])
    is_live = property(lambda self: self._counts[1])
    wants_review = property(lambda self: self._counts[2] or not self.is_live)
    current_ticket = property(lambda self: self._counts[3])
    tickets = property(lambda self: self._counts[4:])

    @property
    def latest(self) -> History:
        return History(*np.asarray(self._figures))


def begin(settings: Settings, run: Run, evaluations: int = 0) -> Packed[Carry]:
    nothing = agenda.nothing_due(run, vectors.zeros_like(run.here.x))
    return packed(Carry(settings, run, nothing, jnp.int32(evaluations)))


def compile_ahead(
    programs: Programs, carry: Packed[Carry], proposal: Proposal, seen: Evaluation
) -> None:
    """Given the types of a run and of its evaluations. The longest to compile goes first."""
    programs(_review, carry, np.False_)
    programs(_conclude, carry, proposal, seen)


@shared()
def propose(carry: Packed[Carry]) -> Proposal:
    settings, run, _, _ = carry.unpacked()
    return Proposal.of(propose_trial(settings, run))


@shared()
def propose_unless_due(carry: Packed[Carry]) -> Proposal:
    """For a caller who has not read the news. If a review is due, the step does nothing."""
    settings, run, due, _ = carry.unpacked()
    trial = propose_trial(settings, run, is_waiting=due.is_due)
    return Proposal.of(trial)._replace(is_wanted=~trial.is_for(Purpose.NONE))


def conclude(
    programs: Programs, carry: Packed[Carry], proposal: Proposal, seen: Evaluation
) -> tuple[Packed[Carry], News]:
    carry, *news = programs(_conclude, carry, proposal, seen)
    return carry, News(*news)


def take_up(
    programs: Programs, carry: Packed[Carry], x: Vector, seen: Evaluation
) -> tuple[Packed[Carry], News]:
    """In place of `conclude`, for the first evaluation of a run that is being resumed."""
    carry, *news = programs(_take_up, carry, x, seen)
    return carry, News(*news)


def review(
    programs: Programs, carry: Packed[Carry], is_stopped: bool = False
) -> tuple[Packed[Carry], bool]:
    """Also says whether the run is still live."""
    carry, is_live = programs(_review, carry, np.bool_(is_stopped))
    return carry, bool(np.asarray(is_live))


@shared(donates=True)
def _conclude(
    carry: Packed[Carry], proposal: Proposal, seen: Evaluation
) -> tuple[Packed[Carry], Array, Array]:
    settings, run, waiting, count = carry.unpacked()
    run = start.counted(run, is_first=count == 0)
    seen = seen._replace(aux=run.here.aux and Ticket(count + 1))
    run, due = agenda.conclude_with_agenda(settings, run, proposal.trial, seen)
    is_wanted = proposal.is_wanted is None or proposal.is_wanted
    due = vectors.select(is_wanted, due, waiting)
    return _with_news(Carry(settings, run, due, count + 1), is_wanted)


@shared(donates=True)
def _take_up(
    carry: Packed[Carry], x: Vector, seen: Evaluation
) -> tuple[Packed[Carry], Array, Array]:
    settings, run, nothing, count = carry.unpacked()
    here = make_point(x, seen._replace(aux=Ticket(count + 1)), run.box)
    run = start.resume(settings, here, run, seen.jacobian)
    return _with_news(Carry(settings, run, nothing, count + 1))


@shared(donates=True)
def _review(carry: Packed[Carry], is_stopped: Array) -> tuple[Packed[Carry], Array]:
    settings, run, due, count = carry.unpacked()
    run = run._replace(status=jnp.where(is_stopped, jnp.int32(Status.STOPPED), run.status))
    run = review_run(settings, run, due)
    return packed(Carry(settings, run, due._replace(is_due=jnp.bool_(False)), count)), run.is_live


def _with_news(carry: Carry, was_wanted: Array | bool = True) -> tuple[Packed[Carry], Array, Array]:
    _, run, due, count = carry
    tickets = [
        run.current.aux or Ticket(count),
        *filter(is_ticket, jax.tree.leaves(run, is_ticket)),
    ]
    counts = [
        *map(jnp.int32, (was_wanted, run.is_live, due.is_due)),
        *(number for (number,) in tickets),
    ]
    figures = [figure.astype(run.radius.dtype) for figure in latest(run, due.report)]
    return packed(carry), jnp.stack(counts), jnp.stack(figures)

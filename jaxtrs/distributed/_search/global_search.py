"""RML samples that leave their local minimum for a lower one, which another thread has found.

All threads first descend until they have settled in a basin, and leave a linear model there. Each
sample then tries the minima that those models predict for its own objective, any simulation that
beats it, and combinations of the known minima. Only after that does it pay for the last digits, so
a move costs little.
"""

import numpy as np

from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.basins import FALL_ERROR, Basins, Tangent
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._search.local import LocalSearch
from jaxtrs.distributed._search.region import CLEAR, Asking, Region
from jaxtrs.distributed._search.thread import Thread
from jaxtrs.distributed._surrogate.constrained import ConstrainedModel
from jaxtrs.distributed._surrogate.model import NoGradient
from jaxtrs.distributed._surrogate.step import feasible_step, reduction

# Objectives are in units of χ², so these gains mean the same in every problem.
_SETTLED = 0.05  # a thread whose model promises less has found its basin
_UNSETTLED = 1.0  # one that gains more after that may have found another
_WORTHWHILE = 0.01  # the least gain for which a sample moves

_FALSE_LEADS = 3  # after which a sample follows no more
_FALSE_CROSSINGS = 2  # after which it tries no more from one basin
_MOST_MOVES = 10  # of one sample
_STEPS = 4  # along one lead
_UNLIMITED = 1e6  # a radius, in deviations of the prior
_ASIDE = 1e-3  # last radii, between a sample and the simulation that it has moved to
_STRAGGLERS = 0.1  # the share of threads for which an asynchronous search does not wait


class _Descent:
    """A local search that can be put aside once it has settled, and finished later."""

    def __init__(self, region: Region, basins: Basins) -> None:
        self._region, self._basins = region, basins
        self._search = LocalSearch(region, None).run()
        self._next: list[np.ndarray] = []
        self._model: ConstrainedModel | None = None  # which the region drops when its thread ends
        self._settled_value = np.inf
        self.ending: Ending | None = None

    def settle(self) -> Asking[None]:
        """Descend until the basin is known, and leave a model there."""
        while self._advance():
            if (trial := self._region.trial) is not None and trial.predicted < _SETTLED:
                break
            yield self._next
        self._leave_model()

    def finish(self) -> Asking[Ending]:
        while self.ending is None:
            assert self._model is not None
            self._region.model = self._model
            yield self._next
            self._advance()
        if self._region.value < self._settled_value - _UNSETTLED:
            self._leave_model()
        self._model = None
        return self.ending

    def _advance(self) -> bool:
        """Returns whether the search asks for more points."""
        try:
            self._next = next(self._search)
        except StopIteration as stop:
            self.ending = stop.value
        except NoGradient:
            self.ending = Ending.NO_GRADIENT
        self._model = self._region.current_model()
        return self.ending is None

    def _leave_model(self) -> None:
        self._settled_value = self._region.value
        if self._model is not None and self.ending is not Ending.NO_GRADIENT:
            self._basins.add(Tangent(*self._model.tangent()))


def _first_stage(descent: _Descent) -> Asking[Ending]:
    """A thread's search until it has settled. It must then end, to wait for the others.

    No result shows this ending: each sample is resumed, and the scouts are dismissed.
    """
    yield from descent.settle()
    return descent.ending or Ending.STALLED


class _Sample:
    """The search for one sample's global minimum."""

    def __init__(self, number: int, thread: Thread, basins: Basins) -> None:
        self._number, self._basins = number, basins
        self.thread, self._region = thread, thread.region
        self._descent = _Descent(thread.region, basins)
        self._false_leads: list[np.ndarray] = []  # where each led
        self._false_crossings: list[np.ndarray] = []
        self._visited: set[int] = set()  # simulations of other threads
        self.moves = 0
        thread.follow(_first_stage(self._descent))

    def search(self) -> Asking[Ending]:
        """Move for as long as another basin is lower, and descend to the end in the last."""
        region = self._region
        while self.moves < _MOST_MOVES and (yield from self._move()):
            self.moves += 1
            self._false_crossings.clear()  # they were predicted from the old basin
            region.start_here()
            self._descent = _Descent(region, self._basins)
            yield from self._descent.settle()
        return (yield from self._descent.finish())

    def _move(self) -> Asking[bool]:
        """Returns whether the region's center has moved."""
        region, before = self._region, self._region.center
        least_gain = _WORTHWHILE if self._descent.ending else _SETTLED
        ceiling = region.value - max(least_gain, CLEAR * region.noise)
        known = self._false_leads + ([] if before is None else [region.u])
        for lead in self._basins.leads(self._number, ceiling, known):
            if len(self._false_leads) == _FALSE_LEADS:
                break
            place = yield from self._follow(lead, ceiling)
            if region.center != before:
                return True
            if place is not None:
                self._false_leads.append(place)
                known.append(place)
        number, value = self._basins.best(self._number)
        if value < ceiling and number not in self._visited:
            self._visited.add(number)
            yield [self._beside(number)]
        if before is not None and region.center == before:
            yield from self._cross(ceiling)
        return region.center != before

    def _cross(self, ceiling: float) -> Asking[None]:
        """Try minima that only a combination of the known ones predicts."""
        region, before, tried = self._region, self._region.center, self._false_crossings
        while len(tried) < _FALSE_CROSSINGS and region.center == before:
            if (found := self._basins.crossing(self._number, ceiling, region.u, tried)) is None:
                return
            u, jacobian = found
            yield [x := region.space.to_x(u)]
            number = region.training.find(x)
            if region.center == before and number is not None and region.values[number] < np.inf:
                yield from self._follow(Tangent(number, jacobian), ceiling)
            if region.center == before:
                tried.append(u)

    def _follow(self, lead: Tangent, ceiling: float) -> Asking[np.ndarray | None]:
        """Take steps by the lead's Jacobian. Returns where the first went, if there was one."""
        region, training = self._region, self._region.training
        before, number, first = region.center, lead.number, None
        for _ in range(_STEPS):
            step, fall = self._step(number, lead.jacobian)
            hope = (1 + FALL_ERROR) * fall if first is None else fall
            if not region.values[number] - hope < ceiling:
                break
            u = training.u(number) + step
            first, x = u if first is None else first, region.space.to_x(u)
            yield [x]
            reached = training.find(x)
            if region.center != before or reached is None or region.values[reached] == np.inf:
                break
            number = reached
        return first

    def _step(self, number: int, jacobian: np.ndarray) -> tuple[np.ndarray, float]:
        """From a simulation to the model's minimum within the bounds, and the fall to it."""
        region, space = self._region, self._region.space
        direct, weights = region.objective.partials(*region.training.simulation(number))
        gradient, u = space.pull_back(direct) + weights @ jacobian, region.training.u(number)
        hessian = region.settings.make_hessian()
        hessian.observe(gradient, jacobian, _UNLIMITED)
        room = space.lower - u, space.upper - u
        step = feasible_step(hessian, gradient, *room, _UNLIMITED, space.spacing)
        return step, reduction(hessian, gradient, step)

    def _beside(self, number: int) -> np.ndarray:
        """A new point next to a simulation, so that no two samples can end as the same one."""
        region, space, u = self._region, self._region.space, self._region.training.u(number)
        step = _ASIDE * region.settings.xtol * region.rng.standard_normal(len(u))
        return space.to_x(u + step)


class GlobalSearch:
    """A thread for each sample, and the scouts, which end once they have settled."""

    def __init__(
        self, engine: Engine, basins: Basins, samples: list[Thread], scouts: list[Thread]
    ) -> None:
        self._engine, self._scouts = engine, scouts
        self._samples = [_Sample(i, thread, basins) for i, thread in enumerate(samples)]
        self._settling = list(self._samples)
        for scout in scouts:
            scout.follow(_first_stage(_Descent(scout.region, basins)))

    def run(self) -> None:
        """Afterwards the engine has only the samples' threads."""
        engine = self._engine
        engine.run(self._release)
        # A basin that was found late may be lower for a sample that had already ended.
        earlier_moves = None
        while not engine.stopped:
            if (moves := sum(sample.moves for sample in self._samples)) == earlier_moves:
                break
            earlier_moves = moves
            self._resume(self._samples)
            engine.run()
        engine.dismiss(self._scouts)

    def _release(self) -> None:
        """Let the samples that have settled go on, once the basins are known."""
        if not self._settling:
            return
        stragglers = _STRAGGLERS * len(self._samples) if self._engine.options.asynchronous else 0
        running = [sample for sample in self._settling if sample.thread.ending is None]
        if len(running) + sum(scout.ending is None for scout in self._scouts) <= stragglers:
            self._resume([sample for sample in self._settling if sample.thread.ending])
            self._settling = running

    def _resume(self, samples: list[_Sample]) -> None:
        for sample in samples:
            self._engine.resume(sample.thread, sample.search())

"""The Pareto front of two objectives.

First the threads find the front's two ends. With each objective then scaled to run from 0 to 1
between them, the thread for the trade-off t minimises max(F₁ − t, F₂ − (1 − t)). Unlike a weighted
sum, this Chebyshev form reaches the parts of a front that are not convex. Its corner is rounded
off by a log-sum-exp, which still rises with both objectives, so its minima are on the front.
"""

from collections.abc import Sequence

import numpy as np

from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._result import Ending, Front
from jaxtrs.distributed._search.arithmetic import arithmetic
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._search.thread import Thread

_ROUNDING = 0.02  # the width of the corner, where the front is 1 wide
_SPREAD_LINES = 2  # through a start, along which the objectives' sizes are measured
_UNEVEN = 5  # the factor by which the units may misjudge the shape of the front
_TIE_BREAK = 1e-4  # the weight of the other objective at an end, where one alone may not decide


class _Blend:
    """A rising function of the two objectives. Subclasses give it, and its gradient."""

    def __init__(self, pair: Sequence[Objective], origin: np.ndarray, unit: np.ndarray) -> None:
        self._pair, self._origin, self._unit = pair, origin, unit

    def _blend(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return scaled.sum(axis=-1), np.ones(2)

    def of(self, values: np.ndarray) -> np.ndarray:
        """For rows of the two objectives."""
        return self._blend((values - self._origin) / self._unit)[0]

    def value(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(self.of(_both(self._pair, x, y)))

    def partials(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = self._blend((_both(self._pair, x, y) - self._origin) / self._unit)[1] / self._unit
        in_x, in_y = zip(*(F.partials(x, y) for F in self._pair), strict=True)
        return weights @ np.array(in_x), weights @ np.array(in_y)


class _Chebyshev(_Blend):
    def _blend(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = _ROUNDING * np.logaddexp.reduce(scaled / _ROUNDING, axis=-1)
        return value, np.exp((scaled - value[..., None]) / _ROUNDING)


class FrontSearch:
    def __init__(self, engine: Engine, pair: Sequence[Objective]) -> None:
        self._engine, self._pair = engine, pair
        self._known = np.empty((0, 2))

    def _values(self) -> np.ndarray:
        """Both objectives for every simulation; NaN unless both are finite."""
        training = self._engine.training
        fresh = np.full((len(training) - len(self._known), 2), np.nan)
        with arithmetic():
            for row, number in enumerate(range(len(self._known), len(training))):
                if training.y[number] is not None:
                    fresh[row] = _both(self._pair, *training.simulation(number))
        fresh[~np.isfinite(fresh).all(axis=1)] = np.nan
        self._known = np.vstack([self._known, fresh])
        return self._known

    def find_ends(self, starts: np.ndarray) -> list[Thread]:
        """The best thread for each objective. The starts take turns between the two."""
        engine = self._engine
        starts = np.repeat(starts, 2, axis=0) if len(starts) < 4 else starts
        engine.simulate(list(starts))
        unit = self._units(starts)
        ends = self._minimize_each(starts, unit)
        if engine.stopped or any(end.standing.is_infeasible for end in ends):
            return ends
        # An objective that hardly changed around the starts has had too much weight in ties.
        extent = np.ptp(self._values()[[end.region.here for end in ends]], axis=0)
        if not extent.all() or np.ptp(np.log(extent / unit)) < np.log(_UNEVEN):
            return ends
        return self._minimize_each(np.array([end.region.x for end in ends]), extent)

    def _minimize_each(self, starts: np.ndarray, unit: np.ndarray) -> list[Thread]:
        engine = self._engine
        aims = [
            _Blend(self._pair, np.zeros(2), unit / weights)
            for weights in ([1, _TIE_BREAK], [_TIE_BREAK, 1])
        ]
        turns = [aims[i % 2] for i in range(len(starts))]
        threads = engine.start(starts, turns)
        engine.run()
        return [min(threads[end::2], key=lambda thread: thread.standing) for end in (0, 1)]

    def _units(self, starts: np.ndarray) -> np.ndarray:
        """A rough size for each objective: its spread, or failing that its magnitude, or 1."""
        engine, space = self._engine, self._engine.training.space
        if not _spread(self._values_around(starts)).all() and space.size:  # as from one start
            lines = engine.rng().standard_normal((_SPREAD_LINES, space.size))
            lines *= engine.options.radius / np.linalg.norm(lines, axis=1, keepdims=True)
            steps = np.vstack([lines, -lines])
            engine.simulate([space.to_x(space.to_u(starts[0]) + step) for step in steps])
        values = self._values_around(starts)
        spread, size = _spread(values), np.nanmax(np.abs(values), axis=0, initial=0)
        return np.where(spread > 0, spread, np.where(size > 0, size, 1.0))

    def _values_around(self, starts: np.ndarray) -> np.ndarray:
        """Leaves out the far points that measuring the scale has left."""
        engine, training = self._engine, self._engine.training
        numbers = (training.find(x) for x in starts)
        distances = [training.distances(number) for number in numbers if number is not None]
        return self._values()[np.min(distances, axis=0) <= 2 * engine.options.radius]

    def fill_in(self, ends: list[Thread], tradeoffs: int) -> list[Thread]:
        """The threads for the trade-offs between the ends."""
        engine, values = self._engine, self._values()
        if any(end.standing.is_infeasible for end in ends):
            return []
        first, second = (values[end.center] for end in ends)
        if not (first[0] < second[0] and second[1] < first[1]):
            return []  # the objectives do not conflict
        references = np.linspace(first, second, tradeoffs)[1:-1]
        aims = [_Chebyshev(self._pair, r, np.abs(second - first)) for r in references]
        # The line between the ends often runs near the front, and so offers good starts.
        places = engine.training.u([end.region.here for end in ends])
        line = np.linspace(places[0], places[1], tradeoffs)[1:-1]
        engine.simulate([engine.training.space.to_x(u) for u in line])
        values = self._values()
        with arithmetic():
            values = np.where(self._are_feasible(ends)[:, None], values, np.nan)
            starts = [engine.training.x[np.nanargmin(aim.of(values))] for aim in aims]
        threads = engine.start(starts, aims)
        engine.run()
        return threads

    def _are_feasible(self, ends: list[Thread]) -> np.ndarray:
        """For every simulation, whether it is as feasible as one of the ends had to be."""
        usable = ~np.isnan(self._values()[:, 0])
        for number in np.flatnonzero(usable).tolist():
            usable[number] = any(end.region.visits.is_feasible(number) for end in ends)
        return usable

    def front(self, threads: list[Thread]) -> Front:
        values, training = self._values(), self._engine.training
        feasible = (thread for thread in threads if not thread.standing.is_infeasible)
        centers = {thread.center for thread in feasible if thread.center is not None}
        kept: list[int] = []
        for number in sorted(centers, key=lambda number: (*values[number], number)):
            if not kept or values[number, 1] < values[kept[-1], 1]:
                kept.append(number)
        report = self._engine.report(success=all(t.ending is Ending.CONVERGED for t in threads))
        like = report["threads"][0]  # for the shapes, should no point be feasible
        return Front(
            **report,
            points=np.array([training.x[number] for number in kept]).reshape(-1, len(like.x)),
            outputs=np.array([training.y[number] for number in kept]).reshape(
                len(kept), *like.y.shape
            ),
            values=values[kept],
        )


def _both(pair: Sequence[Objective], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.array([F.value(x, y) for F in pair])


def _spread(values: np.ndarray) -> np.ndarray:
    known = values[~np.isnan(values[:, 0])]
    return np.ptp(known, axis=0) if len(known) else np.zeros(2)

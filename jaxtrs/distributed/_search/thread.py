"""One search thread: a trust-region method that asks for simulations, a round at a time."""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._surrogate.hessians import Hessian
from jaxtrs.distributed._surrogate.model import Model, NoGradient
from jaxtrs.distributed._surrogate.sampling import missing_steps
from jaxtrs.distributed._surrogate.step import feasible_step, reduction
from jaxtrs.distributed._surrogate.training import TrainingSet

T = TypeVar("T")
# Yields the points that it needs, and goes on once they are in the training set.
Asking = Generator[list[np.ndarray], None, T]

_POOR, _GOOD = 0.1, 0.7  # ratios of the actual to the predicted reduction
# The variance of a slope above which its direction counts as missing: at the start, and later.
_FIRST_VARIANCE, _VARIANCE = 4.0, 1.5
_LONGEST = 0.25  # step, so that a thread stays in its basin; more once it has travelled far
_FAR = 1e12  # a thread that has come so far has diverged


class Settings(NamedTuple):
    radius: float  # the first
    xtol: float  # the last
    crowd: int  # how many threads start together


class Thread:
    """Descends from `start`.

    Attributes:
        center: The number of its best simulation, once it has one.
        value: The objective there.
        ending: Why it ended, once it has.
        merged_into: The thread that it met.
    """

    _model: Model

    def __init__(
        self,
        training: TrainingSet,
        objective: Objective,
        make_hessian: Callable[[], Hessian],
        start: np.ndarray,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self._training, self._space = training, training.space
        self.objective, self._make_hessian = objective, make_hessian
        self.start, self._settings, self._rng = start, settings, rng
        self.center: int | None = None
        self.value = np.inf
        self.ending: Ending | None = None
        self.merged_into: Thread | None = None
        self._radius = settings.radius
        self._samples = self._lost = 0  # taken since the radius last changed, and those that failed
        self._hemmed_in = False  # whether failures have left a direction unknown
        self._trial: tuple[np.ndarray, float] | None = None  # a step, and its predicted reduction
        self._patience = iter(range(1000 + 200 * self._space.size))  # steps
        self._asked: list[np.ndarray] = []
        self._seen: dict[int, float] = {}  # the objective of those that succeeded, by number
        self._search = self._run()

    @property
    def u(self) -> np.ndarray:
        return self._training.u[self.center]

    def ask(self) -> list[np.ndarray]:
        """The points that it needs next. It may end instead."""
        self._trial = None
        try:
            self._asked = next(self._search)
        except StopIteration as stop:
            self.end(stop.value)
        except NoGradient:
            self.end(Ending.NO_GRADIENT)
        return self._asked

    def look(self) -> None:
        """Move to the best of the points that it asked for, if that is better than its own."""
        self._seen = {}
        for x in self._asked:
            number = self._training.find(x)
            if number is None or self._training.y[number] is None:
                continue
            value = self.objective.value(*self._training.simulation(number))
            if np.isfinite(value):
                self._seen[number] = value
                if value < self.value:
                    self.center, self.value = number, value

    def end(self, ending: Ending, merged_into: "Thread | None" = None) -> None:
        self.ending, self.merged_into, self._asked = ending, merged_into, []
        self._search.close()
        vars(self).pop("_model", None)  # O(n²) numbers

    @property
    def reach(self) -> float:
        """No thread farther off than this can be one that it `leads_to`."""
        return max(10 * self._xtol, 0 if self._trial is None else 1.5 * self._radius)

    def leads_to(self, other: "Thread") -> bool:
        """Whether a better thread within reach is where this one is going anyway."""
        offset = other.u - self.u
        distance = np.linalg.norm(offset)
        if distance < 10 * self._xtol:
            return True
        if self._trial is None:
            return False
        step, hoped = self._trial
        fall = self.value - other.value
        aims_at_it = np.linalg.norm(offset - step) < 0.3 * distance and fall > hoped / 2
        # A model that foretells the other's value leaves no room for a ridge between them.
        predicted = reduction(self._model.hessian, self._model.gradient, offset)
        foretells_it = predicted > hoped / 2 and 0.6 * predicted <= fall <= 1.5 * predicted
        return bool(aims_at_it or foretells_it)

    def destination(self) -> np.ndarray:
        """Where it ended, or the threads that it merged into did."""
        thread = self
        while thread.merged_into is not None:
            thread = thread.merged_into
        return thread.u

    @property
    def _xtol(self) -> float:
        """The user's, unless steps that short would be lost in rounding."""
        return max(self._settings.xtol, 1e-13 * np.abs(self.u).max(initial=0))

    def _run(self) -> Asking[Ending]:
        if not (yield from self._find_start()):
            return Ending.NO_START
        assert self.center is not None
        if self._space.size == 0:
            return Ending.CONVERGED
        outputs = self._training.simulation(self.center)[1].size
        self._model = Model(self._training, self.objective, self._make_hessian(), outputs)
        self._refit()
        # Between them the threads first sample just enough to show if the outputs are linear.
        n, crowd = self._space.size, self._settings.crowd
        if 1 < crowd < n + 4:
            yield from self._sample(_FIRST_VARIANCE, (n + 3) // crowd)
        yield from self._sample(_FIRST_VARIANCE, n)
        while (ending := (yield from self._descend())) is Ending.CONVERGED:
            if not ((yield from self._try_steepest()) or (yield from self._try_integers())):
                break
        return ending

    def _find_start(self) -> Asking[bool]:
        """If the start fails, try ever farther around it, and towards the nearest success."""
        yield [self.start]
        u = self._space.to_u(self.start)
        for attempt in range(4):
            if self.center is not None:
                break
            direction = self._rng.standard_normal(len(u))
            step = self._radius * 2**attempt * direction / np.linalg.norm(direction)
            steps = [step, -step]
            if np.isfinite(distances := self._training.distances(u)).any():
                steps[1] = (self._training.u[np.argmin(distances)] - u) * (attempt + 1) / 4
            yield [self._space.to_x(u + step) for step in steps]
        return self.center is not None

    def _descend(self) -> Asking[Ending]:
        """Take trust-region steps until none longer than xtol lowers the objective."""
        space = self._space
        origin = space.to_u(self.start)
        for _ in self._patience:
            travelled = float(np.linalg.norm(self.u - origin))
            if travelled > _FAR:
                return Ending.DIVERGED
            radius = self._radius
            step, predicted = self._step(*self._room(), radius)
            length = float(np.linalg.norm(step))
            worth_trying = predicted > 0 and length > 0.1 * self._xtol
            ratio, seen = -np.inf, {}
            if worth_trying:
                before, self._trial = self.value, (step, predicted)
                seen = yield from self._simulate([step])
                ratio = (before - min(seen.values(), default=np.inf)) / predicted

            last = radius <= self._xtol
            if ratio >= _POOR and not (last and length < radius / 2):
                longest = max(_LONGEST, self._settings.radius, travelled / 2)
                self._resize(min(_next_radius(radius, length, ratio), longest))
                self._refit()
                continue
            self._refit(rejected=list(seen))
            failed = worth_trying and not seen
            # The fault may lie with the fit and not with the radius.
            if (yield from self._sample(_VARIANCE, space.size)):
                continue
            if last:
                blocked = (failed and length > 0.9 * radius) or self._hemmed_in
                return Ending.BLOCKED if blocked else Ending.CONVERGED
            self._resize(max(length / 2, radius / 10 if worth_trying else 0))
            self._refit()
        return Ending.STALLED

    def _try_steepest(self) -> Asking[bool]:
        """Short steps may only mean that the Hessian is too stiff. If so, begin it anew."""
        model = self._model
        downhill = np.where(self._space.spacing > 0, 0, model.downhill)
        if not (model.hessian.remembers and downhill.any()):
            return False
        step = np.clip(self._xtol * downhill / np.linalg.norm(downhill), *self._room())
        before = self.value
        yield from self._simulate([step])
        if before - self.value <= downhill @ step / 2:
            return False
        model.hessian = self._make_hessian()
        self._resize(np.sqrt(self._xtol * self._settings.radius))
        self._refit()
        return True

    def _try_integers(self) -> Asking[bool]:
        """Look for a better point one away in an integer variable. Returns whether it moved."""
        spacing, center = self._space.spacing, self.center
        lower, upper = self._room()
        moves = [
            (i, move)
            for i in np.flatnonzero(spacing)
            for move in (spacing[i], -spacing[i])
            if lower[i] <= move / 2 <= upper[i]
        ]
        if not moves:
            return False
        axes = np.eye(len(spacing))
        neighbours = yield from self._simulate([move * axes[i] for i, move in moves])
        self._resize(max(self._settings.radius, spacing.max()))
        self._refit()
        if self.center == center:
            yield from self._sample(_VARIANCE, len(spacing))
        if self.center == center:
            # In a narrow valley, a move pays only if the other variables follow it.
            self._refit(rejected=list(neighbours))
            steps = []
            for i, move in moves:
                lower, upper = self._room()
                lower[i] = upper[i] = move
                step, predicted = self._step(lower, upper, 3 * self._radius)
                if predicted > 0:
                    steps.append(step)
            yield from self._simulate(steps)
            self._refit()
        return self.center != center

    def _sample(self, tolerance: float, most: int) -> Asking[bool]:
        """Simulate in the directions that the fit lacks. Returns whether there were any."""
        space, model, radius = self._space, self._model, self._radius
        self._hemmed_in = False
        if model.accurate:
            return False
        lower, upper = self._room()
        steps = missing_steps(
            model.information,
            tolerance,
            model.gradient,
            lower / radius,
            upper / radius,
            space.spacing / radius,
            min(most, max(0, 2 * space.size + 2 - self._samples)),
            lambda step: self._training.find(space.to_x(self.u + radius * step)) is None,
            self._rng,
        )
        if not steps:
            self._hemmed_in = steps is not None and self._lost > 0
            return False
        self._samples += len(steps)
        seen = yield from self._simulate([radius * step for step in steps])
        self._lost += len(steps) - len(seen)
        self._refit()
        return True

    def _simulate(self, steps: list[np.ndarray]) -> Asking[dict[int, float]]:
        """Returns the objective of those that succeeded, by number."""
        yield [self._space.to_x(self.u + step) for step in steps]
        self._model.own.extend(self._seen)
        return self._seen

    def _room(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on a step."""
        return self._space.lower - self.u, self._space.upper - self.u

    def _step(
        self, lower: np.ndarray, upper: np.ndarray, radius: float
    ) -> tuple[np.ndarray, float]:
        """The model's step, and the reduction that it predicts."""
        hessian, gradient = self._model.hessian, self._model.gradient
        step = feasible_step(hessian, gradient, lower, upper, radius, self._space.spacing)
        return step, reduction(hessian, gradient, step)

    def _refit(self, rejected: Sequence[int] = ()) -> None:
        assert self.center is not None
        self._model.refit(self.center, self._radius, rejected)

    def _resize(self, radius: float) -> None:
        self._radius, self._samples, self._lost = max(radius, self._xtol), 0, 0


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """After a step that succeeded. The radius follows short steps down, and the fit with it."""
    wanted = 2 * length if ratio > _GOOD else np.clip(0.7 * radius, length, 2 * length)
    return max(wanted, radius / 10)

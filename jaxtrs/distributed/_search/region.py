"""A thread's trust region: its best point, radius and model, and the moves that all phases use.

Points, steps and radii are in the coordinates u of `Space`.
"""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._surrogate.hessians import Hessian
from jaxtrs.distributed._surrogate.model import Model
from jaxtrs.distributed._surrogate.sampling import missing_steps
from jaxtrs.distributed._surrogate.training import TrainingSet
from jaxtrs.distributed._surrogate.values import Values

T = TypeVar("T")
# Yields the points that it needs, and goes on once they are in the training set.
Asking = Generator[list[np.ndarray], None, T]

VARIANCE = 1.5  # of a slope, above which its direction counts as missing from the fit
AT_EDGE = 0.9  # of the radius: a step this long was cut short by it
_STEPS, _STEPS_PER_VARIABLE = 1000, 200  # after which a thread has stalled
_SHORTEST = 1e-13  # step that rounding leaves intact, as a share of the largest coordinate
_LONGEST = 0.25  # step, at first
_SAME_POINT = 10  # last radii


class Settings(NamedTuple):
    radius: float  # the first
    xtol: float  # the last
    crowd: int  # how many threads run together
    make_hessian: Callable[[], Hessian]


class Trial(NamedTuple):
    step: np.ndarray
    predicted: float  # the model's reduction over it


class Standing(NamedTuple):
    """Sorts threads, best first."""

    is_infeasible: bool
    level: float  # its violation if so, and otherwise its objective


class Region:
    """The state of one thread. `ConstrainedRegion` overrides what concerns constraints.

    Attributes:
        center: The number of its best simulation, once it has one.
        value: The objective there.
        first_value: That of its first center.
        xtol: The last radius. It starts as the user's.
        trial: The step that it is waiting for, if that is a trust-region step.
        noise: The size of the objective's noise, once that has been seen to matter.
        blur: The distance within which noise hides the differences between points.
        foreseen: For its latest points, whether the model had predicted them closely.
        is_hemmed_in: Whether failures have kept its last sampling from covering all directions.
        steps_left: Until it has stalled.
    """

    model: Model
    is_constrained = False

    def __init__(
        self,
        training: TrainingSet,
        objective: Objective,
        start: np.ndarray,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self.training, self.space, self.objective = training, training.space, objective
        self.start, self.settings, self.rng = start, settings, rng
        self.values = Values(training, objective, settings.radius)
        self.center: int | None = None
        self.value = self.first_value = np.inf
        self.radius, self.xtol = settings.radius, settings.xtol
        self.trial: Trial | None = None
        self.noise = self.blur = 0.0
        self.foreseen: deque[bool] = deque([False], maxlen=2)
        self.is_hemmed_in = self._has_converged = False
        self.steps_left = _STEPS + _STEPS_PER_VARIABLE * self.space.size
        self._seen: list[int] = []  # those of its latest points that have a value
        self._samples = self._failed_samples = 0  # since the radius last changed

    @property
    def u(self) -> np.ndarray:
        return self.training.u[self.center]

    @property
    def fun(self) -> float:
        """The user's objective at the center. Under constraints, `value` has penalties besides."""
        return self.value

    @property
    def violation(self) -> float:
        return 0.0

    @property
    def standing(self) -> Standing:
        return Standing(is_infeasible=self.center is None, level=self.fun)

    @property
    def multipliers(self) -> tuple[Any, ...]:
        return ()

    @property
    def last_radius(self) -> float:
        return max(self.xtol, _SHORTEST * np.abs(self.u).max(initial=0))

    @property
    def longest_step(self) -> float:
        """Short, so that a thread stays in its basin; longer once it has travelled far."""
        return max(_LONGEST, self.settings.radius, float(np.linalg.norm(self._travelled())) / 2)

    @property
    def has_diverged(self) -> bool:
        return self.space.is_remote(self._travelled())

    def _travelled(self) -> np.ndarray:
        return self.u - self.space.to_u(self.start)

    @property
    def resolution(self) -> float:
        """A thread nearer than this is at the same point."""
        radius = self.last_radius
        if not self._has_converged:  # the scale may yet prove too coarse
            radius = min(radius, self.settings.xtol * self.space.fineness(self.u))
        return max(_SAME_POINT * radius, self.blur)

    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on a step."""
        return self.space.lower - self.u, self.space.upper - self.u

    def nearby(self, reach: float) -> np.ndarray:
        """The numbers of the other simulations within `reach` that the model may use."""
        assert self.center is not None
        distances = self.training.distances(self.u)
        near = np.flatnonzero((distances > 0) & (distances <= reach))
        return near[self.values.are_tame(self.center, near)]

    def look(self, points: Sequence[np.ndarray]) -> None:
        """Move to the best of the points, if that is better than the center."""
        numbers = (self.training.find(x) for x in points)
        self._seen = [n for n in numbers if n is not None and self.values[n] < np.inf]
        for number in self._seen:
            if self.values[number] < self.value:
                self.move_to(number)
        if self.first_value == np.inf:
            self.first_value = self.value

    def move_to(self, number: int) -> None:
        self.center, self.value = number, self.values[number]

    def simulate(self, steps: Sequence[np.ndarray] | np.ndarray) -> Asking[list[int]]:
        """Returns the numbers of those that the model may use. The center may move."""
        return (yield from self._ask([self.space.to_x(self.u + step) for step in steps]))

    def evaluate(self, places: np.ndarray) -> Asking[np.ndarray]:
        """The objective at each row, or NaN where the model may not use it. The center may move."""
        assert self.center is not None
        here = self.training.x[self.center]  # which the way through u could round to a new point
        points = [here if np.array_equal(u, self.u) else self.space.to_x(u) for u in places]
        usable = set((yield from self._ask(points)))
        numbers = (self.training.find(x) for x in points)
        return np.array([self.values[n] if n in usable else np.nan for n in numbers])

    def _ask(self, points: list[np.ndarray]) -> Asking[list[int]]:
        yield points
        assert self.center is not None
        seen = np.array(self._seen, int)
        usable = seen[self.values.are_tame(self.center, seen)].tolist()
        self.model.own.extend(usable)
        self.foreseen.extend(self.model.foresaw(number) for number in usable[-2:])
        return usable

    def sample(self, variance: float = VARIANCE, most: int | None = None) -> Asking[bool]:
        """Simulate in the directions that the fit lacks. Returns whether there were any."""
        space, model, radius = self.space, self.model, self.radius
        self.is_hemmed_in = False
        # Convergence must rest on points at the last radius, however good the fit looks.
        is_final = radius <= self.last_radius and not self.noise
        if model.is_exact or (model.is_accurate and not is_final):
            return False
        allowed = 2 * space.size + 2 - (self._failed_samples if is_final else self._samples)
        lower, upper = self.room()
        steps = missing_steps(
            model.information,
            variance,
            model.gradient,
            lower / radius,
            upper / radius,
            space.spacing / radius,
            min(most or space.size, max(0, allowed)),
            lambda step: self.training.find(space.to_x(self.u + radius * step)) is None,
            self.rng,
        )
        if not steps:
            self.is_hemmed_in = steps is not None and self._failed_samples > 0
            return False
        self._samples += len(steps)
        usable = yield from self.simulate([radius * step for step in steps])
        self._failed_samples += len(steps) - len(usable)
        self.refit()
        return True

    def plan(self) -> Trial:
        """The next step of a descent. Under constraints, the center and radius may change first."""
        return self.propose(*self.room(), self.radius)

    def is_feasible(self, number: int) -> bool:
        return True

    def is_far_outside(self) -> bool:
        """Of the constraints. Its next step then says little of the minimum that it will reach."""
        return False

    def is_at_kink(self) -> bool:
        """Whether an active constraint is not smooth here."""
        return False

    def tighten(self) -> bool:
        """After a descent: whether another must follow, since the constraints are not yet met."""
        return False

    def conclude(self, ending: Ending) -> Asking[Ending]:
        """Any last steps, and how the thread then ends."""
        yield from ()
        return ending

    def propose(self, lower: np.ndarray, upper: np.ndarray, radius: float) -> Trial:
        """The model's step within these bounds."""
        step = self.model.step(lower, upper, radius)
        return Trial(step, self.model.reduction(step))

    def refit(self, rejected: Sequence[int] = ()) -> None:
        assert self.center is not None
        self.model.refit(self.center, self.radius, self.noise, rejected)

    def resize(self, radius: float) -> None:
        """Set the radius, and fit the model for it."""
        self.radius = max(radius, self.last_radius)
        self._samples = self._failed_samples = 0
        self.refit()

    def renew(self, radius: float) -> None:
        """Begin again from the center, with a model that remembers no curvature."""
        assert self.center is not None
        self.model = self._new_model(outputs=self.training.simulation(self.center)[1].size)
        self.resize(radius)

    def restart(self) -> None:
        """Make the center the start of a new search, in a basin whose noise is not yet known."""
        assert self.center is not None
        self.start = self.training.x[self.center]
        self.radius, self.noise, self.blur = self.settings.radius, 0.0, 0.0

    def current_model(self) -> Model | None:
        """There is none before the first fit, or after `release`."""
        return vars(self).get("model")

    def _new_model(self, outputs: int) -> Model:
        return Model(self.training, self.values, self.settings.make_hessian(), outputs)

    def release(self, converged: bool) -> None:
        """Free what only a running thread needs. The model alone holds O(n²) numbers."""
        self.trial, self._has_converged = None, converged
        vars(self).pop("model", None)
        self.values.forget()

"""A thread's trust region: its best point, radius and model, and the moves that all phases use.

Points, steps and radii are in the coordinates u of `Space`. The value that it lowers is the φ of
`penalty`, which is f wherever no constraint matters.
"""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxtrs.distributed._problem.constraints import Rows
from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._search.visits import Visits
from jaxtrs.distributed._surrogate.constrained import ConstrainedModel
from jaxtrs.distributed._surrogate.hessians import Hessian
from jaxtrs.distributed._surrogate.merit import Merit
from jaxtrs.distributed._surrogate.penalty import Prices
from jaxtrs.distributed._surrogate.sampling import missing_steps
from jaxtrs.distributed._surrogate.training import TrainingSet

T = TypeVar("T")
# Yields the points that it needs, and goes on once they are in the training set.
Asking = Generator[list[np.ndarray], None, T]

_VARIANCE = 1.5  # of a slope, above which its direction counts as missing from the fit
AT_EDGE = 0.9  # of the radius: a step this long was cut short by it
AROUND = 2  # radii, within which lie the points that a model rests on
ROUNDING = 1e-14  # change, as a share of a value, that float64 alone can explain
CLEAR = 3  # a difference of so many times the noise is real
SCATTER = 10  # times a rough estimate of the noise: how far apart it can put equal values
_STEPS, _STEPS_PER_VARIABLE = 1000, 200  # after which a thread has stalled
_SHORTEST = 1e-13  # step that rounding leaves intact, as a share of the largest coordinate
_LONGEST = 0.25  # step, at first
_LONGEST_LOG = 2  # of a logarithm's travel that counts, or steps would reach absurd points
_SAME_POINT = 10  # last radii


class Settings(NamedTuple):
    radius: float  # the first
    xtol: float  # the last
    crowd: int  # how many threads run together
    make_hessian: Callable[[], Hessian]
    rows: Rows


class Trial(NamedTuple):
    step: np.ndarray
    predicted: float  # the model's reduction over it


class Region:
    """The state of one thread.

    Attributes:
        center: The number of its best simulation, once it has one.
        value: φ there, at the present prices.
        trial: The step that it is waiting for, if that is a trust-region step.
        noise: The size of the noise in φ, once that has been seen to matter.
        floor: The least radius, below which the fit would see more of the noise than of φ.
        blur: The distance within which noise hides the differences between points.
        foreseen: For its latest points, whether the model had predicted them closely.
        has_failed: Whether one of its latest points did.
        is_hemmed_in: Whether most of its last samples failed, and directions are still missing.
        steps_left: Until it has stalled.
    """

    model: ConstrainedModel

    def __init__(
        self,
        training: TrainingSet,
        objective: Objective,
        start: np.ndarray,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self.training, self.objective, self.rows = training.view(), objective, settings.rows
        self.start, self.settings, self.rng = start, settings, rng
        self.values = Merit(self.training, objective, self.rows, settings.radius)
        self.visits = Visits(self.values)
        self.center: int | None = None
        self.value = self.fun = np.inf
        self.radius = settings.radius
        self.trial: Trial | None = None
        self.noise = self.floor = self.blur = 0.0
        self.foreseen: deque[bool] = deque([False], maxlen=2)
        self.has_failed = self.is_hemmed_in = False
        self.steps_left = _STEPS + _STEPS_PER_VARIABLE * self.space.size
        self._departure = self.space.to_u(start)  # where it was when it took its present scale
        self._seen: list[int] = []  # those of its latest points that have a value
        self._samples = self._failed_samples = 0  # since the radius last changed

    @property
    def space(self) -> Space:
        return self.training.space

    @property
    def here(self) -> int:
        """The center of a thread that has one."""
        assert self.center is not None
        return self.center

    @property
    def x(self) -> np.ndarray:
        return self.training.x[self.here]

    @property
    def u(self) -> np.ndarray:
        return self.training.u(self.here)

    @property
    def row_values(self) -> np.ndarray:
        return self.values.rows_of(self.here)

    @property
    def gain(self) -> float:
        """Since its first point."""
        return self.values[self.visits.numbers[0]] - self.value

    @property
    def hidden(self) -> float:
        """The change of φ that noise or rounding can hide."""
        return max(self.noise, ROUNDING * abs(self.value))

    @property
    def last_radius(self) -> float:
        return max(self.settings.xtol, _SHORTEST * np.abs(self.u).max(initial=0))

    @property
    def longest_step(self) -> float:
        """Short, so that a thread stays in its basin; longer once it has travelled far."""
        box, travelled = self.space.box, np.abs(self.u - self._departure)
        travelled = np.where(box.logs[box.is_free], np.minimum(travelled, _LONGEST_LOG), travelled)
        return max(_LONGEST, self.settings.radius, float(np.linalg.norm(travelled)) / 2)

    @property
    def resolution(self) -> float:
        """A thread nearer than this is at the same point."""
        return max(_SAME_POINT * self.last_radius, self.blur)

    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on a step."""
        u = self.u
        return self.space.lower - u, self.space.upper - u

    def distances(self) -> np.ndarray:
        return self.training.distances(self.here)

    def nearby(self, reach: float) -> np.ndarray:
        """The numbers of the other simulations within `reach` that the model may use."""
        distances = self.distances()
        near = np.flatnonzero((distances > 0) & (distances <= reach))
        return near[self.values.are_tame(self.here, near)]

    def rises(self, numbers: np.ndarray | list[int]) -> np.ndarray:
        """Of φ, from the center to these simulations."""
        return np.array([self.values[number] for number in numbers]) - self.value

    def look(self, points: Sequence[np.ndarray]) -> None:
        """Move to the best of the points, if that is better than the center."""
        numbers = (self.training.find(x) for x in points)
        self._seen = [n for n in numbers if n is not None and self.values[n] < np.inf]
        self.visits.numbers += self._seen
        self.has_failed = len(self._seen) < len(points)
        for number in self._seen:
            if self.center is None or self.values.is_lower(number, self.center):
                self.move_to(number)

    def move_to(self, number: int) -> None:
        self.center, self.value = number, self.values[number]
        self.fun = self.values.unpenalized[number]

    def reprice(self, prices: Prices) -> None:
        self.values.prices = prices
        self.value = self.values[self.here]

    def simulate(self, steps: Sequence[np.ndarray] | np.ndarray) -> Asking[list[int]]:
        """Returns the numbers of those that the model may use. The center may move."""
        u = self.u
        return (yield from self._ask([self.space.to_x(u + step) for step in steps]))

    def visit(self, places: np.ndarray) -> Asking[np.ndarray]:
        """The simulation at each row, or −1 if the model may not use it. The center may move."""
        # The way through u could round the center to a new point.
        points = [self.x if np.array_equal(u, self.u) else self.space.to_x(u) for u in places]
        usable = set((yield from self._ask(points)))
        return np.array([n if n in usable else -1 for n in map(self.training.find, points)])

    def _ask(self, points: list[np.ndarray]) -> Asking[list[int]]:
        yield points
        seen = np.array(self._seen, int)
        usable = seen[self.values.are_tame(self.here, seen)].tolist()
        self.model.own.extend(usable)
        self.foreseen.extend(self.model.test_on(number) for number in usable[-2:])
        return usable

    def sample(self, most: int | None = None) -> Asking[bool]:
        """Simulate in the directions that the fit lacks. Returns whether there were any."""
        space, model, radius, u = self.space, self.model, self.radius, self.u
        self.is_hemmed_in = False
        # Convergence must rest on points at the last radius, however good the fit looks.
        is_final = radius <= self.last_radius and not self.noise
        if model.is_linear(self.settings.xtol) or (model.is_accurate and not is_final):
            return False
        allowed = 2 * space.size + 2 - (self._failed_samples if is_final else self._samples)
        lower, upper = self.room()
        steps = missing_steps(
            model.information,
            _VARIANCE,
            model.gradient,
            lower / radius,
            upper / radius,
            space.spacing / radius,
            min(most or space.size, max(0, allowed)),
            lambda step: self.training.find(space.to_x(u + radius * step)) is None,
            self.rng,
        )
        if not steps:
            self.is_hemmed_in = steps is not None and 2 * self._failed_samples > self._samples
            return False
        self._samples += len(steps)
        usable = yield from self.simulate([radius * step for step in steps])
        self._failed_samples += len(steps) - len(usable)
        self.refit()
        return True

    def propose(self, lower: np.ndarray, upper: np.ndarray, radius: float) -> Trial:
        """The model's step within these bounds."""
        step = self.model.step(lower, upper, radius)
        return Trial(step, self.model.reduction(step))

    def refit(self, rejected: Sequence[int] = ()) -> None:
        self.model.refit(self.here, self.radius, self.noise, rejected)

    def resize(self, radius: float) -> None:
        """Set the radius, and fit the model for it."""
        self.radius = max(radius, self.last_radius, self.floor)
        self._samples = self._failed_samples = 0
        self.refit()

    def renew(self, radius: float) -> None:
        """Begin again from the center, with a model that remembers no curvature."""
        outputs = self.training.simulation(self.here)[1].size
        hessian = self.settings.make_hessian()
        self.model = ConstrainedModel(self.training, self.values, hessian, outputs)
        self.resize(radius)

    def rescale(self, scale: np.ndarray, radius: float) -> None:
        """Go on in another scale, with a new Hessian."""
        self.model.rescale(scale / self.space.scale, self.settings.make_hessian())
        self.training.space = self.space.rescaled(self.x, scale)
        self._departure = self.u
        self.resize(min(radius, self.longest_step))

    def start_here(self) -> None:
        """Make the center the start of a new search, in a basin whose noise is not yet known."""
        self.start, self._departure = self.x, self.u
        self.radius = self.settings.radius
        self.forget_noise()

    def forget_noise(self) -> None:
        self.noise = self.floor = self.blur = 0.0

    def current_model(self) -> ConstrainedModel | None:
        """There is none before the first fit, or after `release`."""
        return vars(self).get("model")

    def release(self) -> None:
        """Free what only a running thread needs. The model alone holds O(n²) numbers."""
        self.trial = None
        vars(self).pop("model", None)
        self.values.forget()

"""A thread's model with its constraints, whose Jacobian follows from the same estimate of dy/dx."""

from collections.abc import Sequence

import numpy as np

from jaxtrs.distributed._surrogate.hessians import Hessian
from jaxtrs.distributed._surrogate.merit import Merit
from jaxtrs.distributed._surrogate.model import Model, NoGradient
from jaxtrs.distributed._surrogate.penalty import Subproblem
from jaxtrs.distributed._surrogate.training import TrainingSet

_DIFFERENCE, _LEAST_DIFFERENCE = 1e-3, 1e-7  # the step for the Hessian: in radii, and at least
_BORNE_OUT = 0.1  # share of a step's gain, that must remain once the outputs' curvature counts
_MOST_HALVINGS = 8


class ConstrainedModel(Model):
    """While no constraint is in the way, it is the plain `Model`.

    Otherwise the gradient and the Hessian are the Lagrangian's, and steps and reductions are those
    of φ. That Hessian comes from the fitted curvature of the outputs. Unlike a quasi-Newton matrix,
    it is at once right for new multipliers.

    Attributes:
        slopes: The rows' Jacobian.
    """

    slopes: np.ndarray
    _values: Merit

    def __init__(
        self, training: TrainingSet, values: Merit, hessian: Hessian, outputs: int
    ) -> None:
        super().__init__(training, values, hessian, outputs)
        self._matrix: np.ndarray | None = None  # the Hessian, once it has been asked for

    def refit(self, center: int, radius: float, noise: float, rejected: Sequence[int]) -> None:
        super().refit(center, radius, noise, rejected)
        if not self._values.rows:
            return
        x, y = self._training.simulation(center)
        axes = self._training.space.pull_back(np.eye(len(x)), x).T
        slopes = self._values.rows.slopes(x, y, axes, self._jacobian.T)
        # As for a norm at zero. If such a row comes to matter, the gradient will tell.
        self.slopes = np.where(np.isfinite(slopes), slopes, 0)
        self._matrix = None

    def reweigh(self, weights: np.ndarray) -> None:
        """Change to the Lagrangian with these multipliers."""
        assert self._center is not None
        if np.array_equal(weights, self._values.objective.weights):
            return
        self._values.objective.weights, self._matrix = weights, None
        direct, self.weights = self._partials(*self._training.simulation(self._center))
        self.gradient = direct + self.weights @ self._jacobian
        if not np.isfinite(self.gradient).all():
            raise NoGradient

    @property
    def is_engaged(self) -> bool:
        """Whether a constraint has a multiplier, or is violated here."""
        assert self._center is not None
        merit = self._values
        violations = merit.rows.violations(merit.rows_of(self._center))
        return bool(merit.objective.weights.any() or violations.any())

    def free_step(
        self, lower: np.ndarray, upper: np.ndarray, radius: float, tilt: np.ndarray | float = 0.0
    ) -> np.ndarray | None:
        """The plain model's step, unless a constraint is in its way."""
        if self.is_engaged:
            return None
        step = super().step(lower, upper, radius, tilt)
        return step if self._stays_inside(step) else None

    def objective_gradient(self) -> np.ndarray:
        """That of f."""
        weights = self._values.objective.weights
        return self.gradient - weights @ self.slopes if weights.any() else self.gradient

    def subproblem(self, tilt: np.ndarray | float = 0.0) -> Subproblem:
        merit = self._values
        assert self._center is not None and merit.prices is not None
        if self._matrix is None:
            matrix = super().curvature(max(_DIFFERENCE * self._radius, _LEAST_DIFFERENCE))
            self._matrix = np.where(np.isfinite(matrix), matrix, 0)
        gradient, values = self.objective_gradient() + tilt, merit.rows_of(self._center)
        return Subproblem(gradient, self._matrix, merit.prices, values, self.slopes)

    def curvature(self, length: float) -> np.ndarray:
        if not self.is_engaged:
            return super().curvature(length)
        problem = self.subproblem()
        return problem.hessian + problem.stiffness(np.zeros_like(self.gradient))

    def blurring_curvature(self, greatest: float) -> float:
        """How much of the greatest curvature puts an error into the fit: not the penalties'."""
        if not self.is_engaged:
            return greatest
        return min(greatest, float(np.linalg.norm(self.subproblem().hessian, 2)))

    def step(
        self, lower: np.ndarray, upper: np.ndarray, radius: float, tilt: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The subproblem's step, bent to follow curved constraints, and halved if it cannot."""
        if (step := self.free_step(lower, upper, radius, tilt)) is not None:
            return step
        problem, spacing = self.subproblem(tilt), self._training.space.spacing
        for _ in range(_MOST_HALVINGS):
            straight = problem.solve(lower, upper, radius, spacing)
            values = self._values.rows.values(*self._predict(straight)) - self.slopes @ straight
            steps = [straight]
            if np.isfinite(values).all():
                steps.append(problem._replace(values=values).solve(lower, upper, radius, spacing))
            gains = [self.reduction(step) - np.sum(tilt * step) for step in steps]
            if max(gains) >= _BORNE_OUT * problem.reduction(straight) or not straight.any():
                break
            radius = float(np.linalg.norm(straight)) / 2
        return steps[np.argmax(gains)]

    def reduction(self, step: np.ndarray) -> float:
        if not self.is_engaged and self._stays_inside(step):
            return super().reduction(step)
        assert self._center is not None
        fall = self._values[self._center] - self._values.at(*self._predict(step))
        return fall if np.isfinite(fall) else 0.0

    def constraints_gradient(self, step: np.ndarray) -> np.ndarray:
        """The constraints' part of the Lagrangian's gradient, after a step."""
        merit = self._values
        x, y = self._predict(step)
        in_x, in_y = merit.rows.partials(x, y, merit.objective.weights)
        return self._training.space.pull_back(in_x, x) + in_y @ self._jacobian

    def _stays_inside(self, step: np.ndarray) -> bool:
        rows = self._values.rows
        return not (rows and rows.violations(rows.values(*self._predict(step))).any())

    def _predict(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point that a step leads to, and the output that the fit expects there."""
        assert self._center is not None
        training = self._training
        y = training.simulation(self._center)[1]
        change = self._jacobian @ step + self._surrogate.bulge(step)
        return training.space.to_x(training.u(self._center) + step), y + change.reshape(y.shape)

"""A thread's quadratic model of its objective, built on the shared simulations."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from jaxtrs.distributed._surrogate.curved import CurvedResiduals
from jaxtrs.distributed._surrogate.fit import Surrogate
from jaxtrs.distributed._surrogate.hessians import Hessian
from jaxtrs.distributed._surrogate.step import feasible_step, pressed, reduction
from jaxtrs.distributed._surrogate.training import TrainingSet
from jaxtrs.distributed._surrogate.values import Values

_TRUST = 0.2  # a gradient with a smaller relative error needs no more samples
_ROUNDING = 1e-8  # relative error of a slope that is fitted to linear outputs
_STRAIGHT = 0.01  # radii: a smaller relative error is not merely that of a short step
_FORESEEN = 0.01  # error of a prediction, as a share of the objective's change
_CROWDED = 0.1  # radii: nearer points say little about a slope
_MOST_EXTRA = 100  # points in a fit beyond 2n, since it costs the cube of their number


class NoGradient(Exception):
    """The objective's derivative is not finite."""


class Model:
    """The gradient ∇ₓF + Jᵀ∇ᵧF at a simulated point, and a Hessian. All is in the coordinates u.

    Attributes:
        gradient: The newest estimate.
        pressed: The variables that are on a bound, with the way down beyond it.
        information: That of the fit behind the gradient.
        is_accurate: Whether the outputs are so nearly linear that more samples would add little.
        roughness: The curvature that it would take to explain how far they are from linear.
        slope_error: The relative error of the Jacobian, going by the same.
        weights: ∇ᵧF.
        own: The thread's latest simulations. They are always fitted, so that those of other
            threads cannot crowd out the directions it has sampled.
    """

    gradient: np.ndarray
    pressed: np.ndarray
    information: np.ndarray
    is_accurate: bool
    roughness: float
    slope_error: float
    _is_checked: bool
    _radius: float
    weights: np.ndarray
    _jacobian: np.ndarray

    def __init__(
        self, training: TrainingSet, values: Values, hessian: Hessian, outputs: int
    ) -> None:
        self._training, self._values, self.hessian = training, values, hessian
        self._surrogate = Surrogate(training.space.size, outputs)
        self._center: int | None = None
        self._is_curvature_right = False
        self.own: deque[int] = deque(maxlen=2 * training.space.size + 2)

    def refit(self, center: int, radius: float, noise: float, rejected: Sequence[int]) -> None:
        """Estimate the gradient anew, and tell the Hessian of a move or of `rejected` trials."""
        earlier_center, earlier_gradient = self._center, vars(self).get("gradient")
        self._fit(center, radius, noise)
        self.hessian.observe(np.where(self.pressed, 0, self.gradient), self._jacobian, radius)
        if earlier_center == center:
            self.hessian.amend(self.gradient - earlier_gradient)
        elif earlier_center is not None:
            s, z = self._pair(earlier_center)
            self.hessian.learn(-s, -z, moved=True)
        for trial in rejected:
            if trial != center:
                self.hessian.learn(*self._pair(trial), moved=False)

    def rescale(self, factors: np.ndarray, hessian: Hessian) -> None:
        """Change to units that are longer by these factors, and to a new Hessian. Then refit."""
        self._surrogate.rescale(factors)
        self.hessian, self._center = hessian, None

    def is_linear(self, xtol: float) -> bool:
        """Whether the outputs are so in every variable, as far as a minimum within `xtol` asks."""
        tolerance = max(_ROUNDING, min(xtol, _STRAIGHT * self._radius))
        return self._is_checked and self.slope_error <= tolerance

    def tangent(self) -> tuple[int, np.ndarray]:
        """The simulation at which the outputs were last fitted, and their Jacobian there."""
        assert self._center is not None
        return self._center, self._jacobian

    def step(
        self, lower: np.ndarray, upper: np.ndarray, radius: float, tilt: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The minimum within these bounds and the radius, with `tilt` added to the gradient."""
        spacing = self._training.space.spacing
        step = feasible_step(self.hessian, self.gradient + tilt, lower, upper, radius, spacing)
        if (curved := self._curved()) is None or np.any(tilt):
            return step
        return curved.improve(step, lower, upper, radius, spacing)

    def reduction(self, step: np.ndarray) -> float:
        if (curved := self._curved()) is not None:
            return curved.reduction(step)
        return reduction(self.hessian, self.gradient, step)

    def test_on(self, number: int) -> bool:
        """Judge the fitted curvature by a new simulation.

        Returns whether the fit predicted that closely, which noise would prevent.
        """
        assert self._center is not None
        training, weights = self._training, self.weights
        s = training.u(number) - training.u(self._center)
        change = np.diff(training.outputs([self._center, number]), axis=0)[0]
        missed = change - self._jacobian @ s
        error = missed - self._surrogate.bulge(s)
        self._is_curvature_right = np.linalg.norm(error) < np.linalg.norm(missed) / 2
        error = weights @ error
        return bool(abs(error) < _FORESEEN * abs(self._values[number] - self._values[self._center]))

    def curvature(self, length: float) -> np.ndarray:
        """The objective's Hessian as the fit has it, by differences of the model's gradient."""
        assert self._center is not None
        space, u = self._training.space, self._training.u(self._center)
        y = self._training.simulation(self._center)[1]
        lengths = np.where(space.upper - u >= u - space.lower, length, -length)
        columns = []
        for s in np.diag(lengths):
            moved = y + (self._jacobian @ s).reshape(y.shape)
            columns.append(self._gradient_change(s, space.to_x(u + s), moved))
        matrix = np.array(columns) / lengths[:, None]
        return (matrix + matrix.T) / 2

    def _curved(self) -> CurvedResiduals | None:
        """For a sum of squares, if the fit's curvature made its last prediction better."""
        assert self._center is not None
        if not (self.hessian.is_of_squares and self._is_curvature_right):
            return None
        r, C = self._training.outputs([self._center])[0], self._surrogate.curvature
        return None if C is None else CurvedResiduals(r, self._jacobian, C)

    def _fit(self, center: int, radius: float, noise: float) -> None:
        training, u = self._training, self._training.u(center)
        direct, weights = self._partials(*training.simulation(center))
        if not (np.isfinite(direct).all() and np.isfinite(weights).all()):
            raise NoGradient
        self._is_curvature_right &= not noise
        near = self._neighbours(center, radius, noise > 0)
        outputs = training.outputs([center, *near])
        changes = outputs[1:] - outputs[0]
        fit = self._surrogate.fit(training.u(near) - u, changes, weights, radius, noise)
        gradient = direct + weights @ fit.jacobian
        if not np.isfinite(np.linalg.norm(gradient)):
            raise NoGradient
        terms = float(np.linalg.norm(np.abs(weights) @ np.abs(fit.jacobian)))
        self.is_accurate = bool(fit.error <= _TRUST * np.linalg.norm(gradient) + _ROUNDING * terms)
        self.pressed = pressed(gradient, training.space.lower - u, training.space.upper - u)
        # No step moves a variable that has no effect or is on a bound, so none checks its slope.
        self._is_checked = bool(fit.jacobian.any(axis=0).all() and not np.any(self.pressed))
        self.slope_error = fit.error and fit.error / np.float64(terms)
        self.gradient, self.information, self.roughness = gradient, fit.information, fit.roughness
        self._center, self._jacobian, self.weights = center, fit.jacobian, weights
        self._radius = radius

    def _pair(self, other: int) -> tuple[np.ndarray, np.ndarray]:
        """The step from the center to another simulation, and the gradient's change over it."""
        assert self._center is not None
        s = self._training.u(other) - self._training.u(self._center)
        return s, self._gradient_change(s, *self._training.simulation(other))

    def _gradient_change(self, s: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # Both ends come from one fit, so that its error in J cancels.
        direct, weights = self._partials(x, y)
        return direct + weights @ self._jacobian + self._surrogate.bend(weights, s) - self.gradient

    def _partials(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        direct, weights = self._values.objective.partials(x, y)
        return self._training.space.pull_back(direct, x), weights

    def _neighbours(self, center: int, radius: float, is_noisy: bool) -> np.ndarray:
        distances = self._training.distances(center) / radius
        usable = np.flatnonzero(np.isfinite(distances) & (distances > 0))
        # Where many threads have converged, their crowded points would leave no room for others.
        rank = np.maximum(distances[usable], _CROWDED**2 / distances[usable])
        rank[np.isin(usable, self.own)] = 0
        n = self._training.space.size
        most = min((8 if is_noisy else 4) * (n + 1), 2 * n + _MOST_EXTRA)
        near = usable[np.argsort(rank, kind="stable")[:most]]
        return near[self._values.are_tame(center, near)]

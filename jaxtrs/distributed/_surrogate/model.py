"""A thread's quadratic model of its objective, built on the shared simulations."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._surrogate.fit import Surrogate
from jaxtrs.distributed._surrogate.hessians import Hessian
from jaxtrs.distributed._surrogate.step import pressed
from jaxtrs.distributed._surrogate.training import TrainingSet

_TRUST = 0.2  # a gradient with a smaller relative error needs no more samples


class NoGradient(Exception):
    """The objective's derivative is not finite."""


class Model:
    """The gradient ∇ₓF + Jᵀ∇ᵧF at a simulated point, and a Hessian. All is in the coordinates u.

    Attributes:
        gradient: The newest estimate.
        downhill: Minus the gradient, and zero where that would leave the bounds.
        information: That of the fit behind it.
        accurate: Whether the outputs are so nearly linear that more samples would add nothing.
        own: The thread's latest simulations. They are always fitted, so that those of other
            threads cannot crowd out the directions it has sampled.
    """

    gradient: np.ndarray
    downhill: np.ndarray
    information: np.ndarray
    accurate: bool

    def __init__(
        self, training: TrainingSet, objective: Objective, hessian: Hessian, outputs: int
    ) -> None:
        self._training, self._objective, self.hessian = training, objective, hessian
        self._surrogate = Surrogate(training.space.size, outputs)
        self._center: int | None = None
        self.own: deque[int] = deque(maxlen=2 * training.space.size + 2)

    def refit(self, center: int, radius: float, rejected: Sequence[int] = ()) -> None:
        """Estimate the gradient anew, and tell the Hessian of a move or of `rejected` trials."""
        training = self._training
        direct, weights = self._partials(center)
        if not (np.isfinite(direct).all() and np.isfinite(weights).all()):
            raise NoGradient
        near = self._neighbours(center, radius)
        outputs = training.outputs([center, *near])
        steps = training.u[near] - training.u[center]
        fit = self._surrogate.fit(steps, outputs[1:] - outputs[0], weights, radius)
        gradient = direct + weights @ fit.jacobian
        if not np.isfinite(np.linalg.norm(gradient)):
            raise NoGradient
        rounding = 1e-8 * np.linalg.norm(np.abs(weights) @ np.abs(fit.jacobian))
        self.accurate = bool(fit.error <= _TRUST * np.linalg.norm(gradient) + rounding)
        self.information = fit.information

        def change_to(other: int) -> tuple[np.ndarray, np.ndarray]:
            # Both ends come from one fit, so that its error in J cancels.
            s = training.u[other] - training.u[center]
            direct, weights = self._partials(other)
            return s, direct + weights @ fit.jacobian + self._surrogate.bend(weights, s) - gradient

        space, u = training.space, training.u[center]
        self.downhill = np.where(pressed(gradient, space.lower - u, space.upper - u), 0, -gradient)
        self.hessian.observe(-self.downhill, fit.jacobian, radius)
        if self._center == center:
            self.hessian.amend(gradient - self.gradient)
        elif self._center is not None:
            s, z = change_to(self._center)
            self.hessian.learn(-s, -z, moved=True)
        for trial in rejected:
            if trial != center:
                self.hessian.learn(*change_to(trial), moved=False)
        self._center, self.gradient = center, gradient

    def _partials(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        direct, weights = self._objective.partials(*self._training.simulation(number))
        return self._training.space.pull_back(direct), weights

    def _neighbours(self, center: int, radius: float) -> np.ndarray:
        distances = self._training.distances(self._training.u[center]) / radius
        usable = np.flatnonzero(np.isfinite(distances) & (distances > 0))
        # Where many threads have converged, their crowded points would leave no room for others.
        rank = np.maximum(distances[usable], 0.01 / distances[usable])
        rank[np.isin(usable, self.own)] = 0
        n = self._training.space.size
        most = min(4 * n + 4, 2 * n + 100)  # a fit costs the cube of this
        return usable[np.argsort(rank, kind="stable")[:most]]

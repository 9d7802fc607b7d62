"""A thread's quadratic model of its objective, built on the shared simulations."""

from collections import deque

import numpy as np

from jaxtrs.distributed._fit import Surrogate
from jaxtrs.distributed._hessians import Hessian
from jaxtrs.distributed._objectives import Objective
from jaxtrs.distributed._training import TrainingSet

_POINTS = 3  # in a fit, for each variable
_NEAR = 0.1  # in radii: points nearer than this tell as little as those so many times farther
_TRUST = 0.05  # a gradient with a smaller relative error needs no more samples
_PAIR = 1
_REJ = 1
_OWN = 2


class NoGradient(Exception):
    """The objective's derivative is not finite."""


class Model:
    """The gradient ∇ₓF + Jᵀ∇ᵧF at a simulated point, and a Hessian. All is in the coordinates u.

    Attributes:
        gradient: The newest estimate.
        information: That of the fit behind it.
        accurate: Whether the outputs are so nearly linear that more samples would add nothing.
        own: The thread's latest simulations. They are always fitted, so that those of other
            threads cannot crowd out the directions it has sampled.
    """

    gradient: np.ndarray
    information: np.ndarray
    accurate: bool

    def __init__(
        self, training: TrainingSet, objective: Objective, hessian: Hessian, outputs: int
    ) -> None:
        self._training, self._objective, self.hessian = training, objective, hessian
        self._surrogate = Surrogate(training.space.size, outputs)
        self._center: int | None = None
        self._previous: int | None = None
        self.own: deque[int] = deque(maxlen=int(_OWN * training.space.size) + 2)

    def refit(self, center: int, radius: float, rejected: int | None = None) -> None:
        """Estimate the gradient anew, and tell the Hessian of a move or of a `rejected` trial."""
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

        self.hessian.observe(gradient, fit.jacobian, radius)
        if self._center is not None and self._center != center:
            self._previous = self._center
            s, z = change_to(self._previous)
            self._z = -z
            self.hessian.learn(-s, -z, moved=True)
        elif self._previous is not None:
            if _PAIR == 1:
                z = -change_to(self._previous)[1]
                self.hessian.amend(z - self._z)
                self._z = z
            else:
                self.hessian.amend(gradient - self.gradient)
        if rejected is not None and rejected != center and _REJ:
            self.hessian.learn(*change_to(rejected), moved=False)
        self._center, self.gradient = center, gradient

    def _partials(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        direct, weights = self._objective.partials(*self._training.simulation(number))
        return self._training.space.pull_back(direct), weights

    def _neighbours(self, center: int, radius: float) -> np.ndarray:
        distances = self._training.distances(self._training.u[center]) / radius
        usable = np.isfinite(distances) & (distances > 0)
        rank = np.maximum(distances, _NEAR**2 / np.where(usable, distances, 1))
        rank[list(self.own)] = 0
        candidates = np.flatnonzero(usable)
        most = int(_POINTS * self._training.space.size) + 4
        return candidates[np.argsort(rank[candidates], kind="stable")[:most]]

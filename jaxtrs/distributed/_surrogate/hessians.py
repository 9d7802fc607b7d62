"""The Hessians of a thread's quadratic model: L-BFGS, dense BFGS, SR1 and Gauss-Newton."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from jaxtrs.distributed._problem.checks import count
from jaxtrs.distributed._surrogate import kernels
from jaxtrs.distributed._surrogate.indefinite import solve_indefinite

_ANGLE = 1e-8  # a pair is skipped if its update would divide by a smaller cosine


class Hessian(ABC):
    """What a thread tells its Hessian, and asks of it. Each kind listens to what it needs."""

    remembers = True  # whether it rests on earlier points, and so can be out of date
    is_of_squares = False  # whether the objective is the outputs' sum of squares, and no more

    def observe(self, g: np.ndarray, jacobian: np.ndarray, radius: float) -> None:  # noqa: B027
        """Take the newest projected gradient and Jacobian. Comes before `learn` or `amend`."""

    def learn(self, s: np.ndarray, z: np.ndarray, moved: bool) -> None:  # noqa: B027
        """The gradient changes by z over the step s, which the thread took if `moved`."""

    def amend(self, change: np.ndarray) -> None:  # noqa: B027
        """Case 1: add `change` to the z of the step that led to the thread's point."""

    @abstractmethod
    def times(self, v: np.ndarray) -> np.ndarray:
        """Hv."""

    @abstractmethod
    def solve(self, g: np.ndarray, free: np.ndarray, radius: float) -> np.ndarray:
        """The trust-region step in the `free` variables. g and the step are zero in the others."""


class LimitedMemory(Hessian):
    """L-BFGS. Vectors are padded with zeros, so that problems of like size share compiled code."""

    def __init__(self, n: int, limit: int) -> None:
        self._n, self._width = n, n + -n % 64
        self._memory = kernels.empty(self._width, limit)

    def observe(self, g: np.ndarray, jacobian: np.ndarray, radius: float) -> None:
        self._g, self._first_alpha = self._pad(g), _first_alpha(g, radius)

    def learn(self, s: np.ndarray, z: np.ndarray, moved: bool) -> None:
        z = _softened(self, s, z) if moved else z
        self._memory = kernels.update(self._memory, self._pad(s), self._pad(z), self._g, moved)

    def amend(self, change: np.ndarray) -> None:
        self._memory = kernels.amend(self._memory, self._pad(change), self._g)

    def times(self, v: np.ndarray) -> np.ndarray:
        return np.asarray(kernels.times(self._memory, self._first_alpha, self._pad(v)))[: self._n]

    def solve(self, g: np.ndarray, free: np.ndarray, radius: float) -> np.ndarray:
        step = kernels.mil(self._memory, self._first_alpha, self._pad(g), self._pad(free), radius)
        return np.asarray(step)[: self._n]

    def _pad(self, v: np.ndarray) -> np.ndarray:
        return np.concatenate([v, np.zeros(self._width - self._n, v.dtype)])


class _Dense(Hessian):
    """A quasi-Newton matrix. The newest pair stays apart from the rest while it may be amended."""

    def __init__(self, n: int) -> None:
        self._settled: np.ndarray | None = None
        self._pair: tuple[np.ndarray, np.ndarray] | None = None
        self._amendable = False
        self._H = np.eye(n)

    @staticmethod
    @abstractmethod
    def _updated(H: np.ndarray, s: np.ndarray, z: np.ndarray) -> np.ndarray: ...

    def observe(self, g: np.ndarray, jacobian: np.ndarray, radius: float) -> None:
        if self._pair is None:
            self._H = _first_alpha(g, radius) * np.eye(len(g))

    def learn(self, s: np.ndarray, z: np.ndarray, moved: bool) -> None:
        if self._pair is not None:
            self._settled = self._H
        elif _curved(s, z):
            self._settled = (z @ z) / (s @ z) * np.eye(len(s))
        if self._settled is not None:
            self._pair, self._amendable = (s, z), moved
            self._H = self._updated(self._settled, s, z)

    def amend(self, change: np.ndarray) -> None:
        if self._amendable and self._pair is not None and self._settled is not None:
            self._pair = self._pair[0], self._pair[1] + change
            self._H = self._updated(self._settled, *self._pair)

    def times(self, v: np.ndarray) -> np.ndarray:
        return self._H @ v


class BFGS(_Dense):
    def learn(self, s: np.ndarray, z: np.ndarray, moved: bool) -> None:
        super().learn(s, _softened(self, s, z) if moved else z, moved)

    @staticmethod
    def _updated(H: np.ndarray, s: np.ndarray, z: np.ndarray) -> np.ndarray:
        Hs = H @ s
        if not (_curved(s, z) and _curved(s, Hs)):
            return H
        return H - np.outer(Hs, Hs / (s @ Hs)) + np.outer(z, z / (s @ z))

    def solve(self, g: np.ndarray, free: np.ndarray, radius: float) -> np.ndarray:
        return _solve_semidefinite(self._H, g, free, radius)


class SR1(_Dense):
    @staticmethod
    def _updated(H: np.ndarray, s: np.ndarray, z: np.ndarray) -> np.ndarray:
        r = z - H @ s
        return H + np.outer(r, r / (s @ r)) if _curved(s, r) or _curved(s, -r) else H

    def solve(self, g: np.ndarray, free: np.ndarray, radius: float) -> np.ndarray:
        return _solve_any(self._H, g, free, radius)


class Measured(Hessian):
    """A given matrix, which may be indefinite."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._H = matrix

    def times(self, v: np.ndarray) -> np.ndarray:
        return self._H @ v

    def solve(self, g: np.ndarray, free: np.ndarray, radius: float) -> np.ndarray:
        return _solve_any(self._H, g, free, radius)


class GaussNewton(Hessian):
    """2(JᵀJ + prior), for a sum of squares.

    Args:
        whiten: Turns the Jacobian of the outputs into J, that of the residuals.
        prior: 0, or 1 for the identity, or a matrix.
    """

    remembers = False

    def __init__(
        self,
        whiten: Callable[[np.ndarray], np.ndarray] = np.asarray,
        prior: np.ndarray | int = 0,
    ) -> None:
        self._whiten, self._prior = whiten, prior
        self.is_of_squares = whiten is np.asarray

    def observe(self, g: np.ndarray, jacobian: np.ndarray, radius: float) -> None:
        self._J = self._whiten(jacobian)

    def times(self, v: np.ndarray) -> np.ndarray:
        return 2 * (self._J @ v @ self._J + np.dot(self._prior, v))

    def solve(self, g: np.ndarray, free: np.ndarray, radius: float) -> np.ndarray:
        if isinstance(self._prior, int) and self._prior == 1:
            return np.asarray(kernels.gauss_newton(self._J * free, g / 2, radius))
        return _solve_semidefinite(self._J.T @ self._J + self._prior, g / 2, free, radius)


def quasi_newton(kind: str, memory: int, n: int) -> Callable[[], Hessian]:
    """What makes a thread's Hessian, for the user's `hessian` and `memory`."""
    limit = count("memory", memory, most=1000)
    makers = {
        "lbfgs": lambda: LimitedMemory(n, limit),
        "bfgs": lambda: BFGS(n),
        "sr1": lambda: SR1(n),
    }
    kernels.check_choice("`hessian`", kind, makers)
    return makers[kind]


def _solve_semidefinite(
    H: np.ndarray, g: np.ndarray, free: np.ndarray, radius: float
) -> np.ndarray:
    """By DNR, with just enough on the diagonal for a Cholesky factor to exist."""
    ridge = 1e-12 * (np.abs(np.diag(H)) + _first_alpha(g, radius))
    H = np.where(np.outer(free, free), H, 0) + np.diag(ridge)
    step = np.asarray(kernels.dnr(H, g, radius))
    # Many updates can leave a matrix indefinite by rounding.
    return step if np.isfinite(step).all() else _solve_any(H, g, free, radius)


def _solve_any(H: np.ndarray, g: np.ndarray, free: np.ndarray, radius: float) -> np.ndarray:
    step = np.zeros(len(g))
    if np.isfinite(H).all():
        step[free] = solve_indefinite(H[np.ix_(free, free)], g[free], radius)
    return step


def _softened(hessian: Hessian, s: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A z that BFGS can learn. Skipping concave pairs would keep the steps as short as ever."""
    return z if _curved(s, z) else hessian.times(s) / 4


def _first_alpha(g: np.ndarray, radius: float) -> float:
    """The curvature at which the steepest step just reaches the radius."""
    return float(np.linalg.norm(g)) / radius or 1.0


def _curved(s: np.ndarray, z: np.ndarray) -> bool:
    return bool(s @ z > _ANGLE * np.linalg.norm(s) * np.linalg.norm(z))

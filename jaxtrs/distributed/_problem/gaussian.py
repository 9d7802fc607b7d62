"""A covariance matrix, given in full or by its diagonal."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from jaxtrs.distributed._problem.checks import floats


class Covariance:
    """LLᵀ. `factor` is the lower triangular L, or only its diagonal if the rest is zero."""

    def __init__(self, name: str, given: ArrayLike, n: int) -> None:
        matrix = floats(name, given)
        if matrix.shape not in ((), (n,), (n, n)):
            raise ValueError(
                f"`{name}` must be a variance, {n} variances, or a {n} × {n} matrix; "
                f"got shape {matrix.shape}."
            )
        variances = np.diag(matrix) if matrix.ndim == 2 else np.broadcast_to(matrix, n)
        if (variances <= 0).any():
            raise ValueError(f"`{name}` must be positive definite, but has a variance ≤ 0.")
        self.deviations = self.factor = np.sqrt(variances)
        if matrix.ndim == 2 and np.count_nonzero(matrix) > n:
            if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(self.factor, self.factor)).any():
                raise ValueError(f"`{name}` must be symmetric.")
            try:
                self.factor = np.linalg.cholesky(matrix)
            except np.linalg.LinAlgError:
                raise ValueError(
                    f"`{name}` must be positive definite. If it is singular only by rounding, "
                    "add a little to its diagonal."
                ) from None

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Rows from the normal distribution with mean zero."""
        return self.colour(rng.standard_normal((count, len(self.factor))))

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Lv, for each row v."""
        return white @ self.factor.T if self.factor.ndim == 2 else white * self.factor

    def whiten(self, v: np.ndarray) -> np.ndarray:
        """L⁻¹v, for a vector or the columns of a matrix."""
        if self.factor.ndim == 1:
            return (v.T / self.factor).T
        return solve_triangular(self.factor, v, lower=True, check_finite=False)

    def solve(self, v: np.ndarray) -> np.ndarray:
        """(LLᵀ)⁻¹v."""
        if self.factor.ndim == 1:
            return v / self.factor**2
        return solve_triangular(self.factor.T, self.whiten(v), check_finite=False)

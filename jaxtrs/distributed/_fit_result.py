"""What `least_squares` returns: a `Result` with error bars."""

import functools
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np

from jaxtrs.distributed._result import Result
from jaxtrs.distributed._search.arithmetic import arithmetic
from jaxtrs.distributed._surrogate import kernels

# A direction is left open if it changes the residuals by less than the slopes' relative error.
# The fit's estimate of that is cautious, so it is believed only within these limits.
_SLOPE_ERRORS = 1e-7, 1e-4
_MOST_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Result):
    """The result of `least_squares`. Printing it shows each parameter ± its standard error."""

    _factor: np.ndarray | None = None  # R with RᵀR = JᵀJ, if the best thread converged
    _normals: np.ndarray | None = None  # the active constraints' gradients
    _slope_error: float = 0.0
    _is_fixed: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))

    @property
    def covariance(self) -> np.ndarray:
        """That of the parameters, (JᵀJ)⁻¹ · fun / (m − n), as in `jaxtrs.least_squares`.

        J is the search's last estimate, so this costs no simulation. It is NaN unless the best
        thread converged.
        """
        with arithmetic():
            return np.array(kernels.covariance(*map(jnp.asarray, self._errors_and_correlations)))

    @property
    def stderr(self) -> np.ndarray:
        """Infinite for an undetermined parameter, and 0 for one that equal bounds fix."""
        return self._errors_and_correlations[0].copy()

    @functools.cached_property
    def _errors_and_correlations(self) -> tuple[np.ndarray, np.ndarray]:
        n = len(self.x)
        if self._factor is None or self._normals is None:
            return np.where(self._is_fixed, 0, np.nan), np.eye(n)
        normals = self._normals if len(self._normals) else None
        factor = np.pad(self._factor, ((0, n - len(self._factor)), (0, 0)))
        eps = float(np.clip(np.nan_to_num(self._slope_error), *_SLOPE_ERRORS))
        with arithmetic():
            errors, correlations = kernels.errors_and_correlations(
                factor, normals, self._is_fixed, self.fun, self.y.size - n, eps
            )
        return np.asarray(errors), np.asarray(correlations)

    def __repr__(self) -> str:
        if np.isnan(self.stderr).any():
            return super().__repr__()
        pairs = list(zip(self.x, self.stderr, strict=True))[:_MOST_SHOWN]
        lines = [f"x[{i}] = {kernels.plus_minus(*pair)}" for i, pair in enumerate(pairs)]
        more = len(self.x) - len(lines)
        rest = [f"and {more:,} more: see result.stderr"] * (more > 0)
        return "\n".join([super().__repr__(), *lines, *rest])

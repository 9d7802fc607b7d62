"""What a fit returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._api.covariance import errors_and_correlations, held
from jaxtrs._api.error_bars import WithErrorBars
from jaxtrs._api.formats import has_jacobians, spared_jacobians
from jaxtrs._api.residuals import ENTRIES_LIMIT, SIDE_LIMIT
from jaxtrs._jax.trees import static_field
from jaxtrs._status import Status
from jaxtrs._step.points import Box

_MESSAGES = {
    Status.MAXITER: "Reached maxiter. Raise it, or resume with state=result.state.",
    Status.NONFINITE_VALUE: (
        "The residuals are not finite at x0, or their squares overflow. Look for NaN or inf in the "
        "data, which result.residuals will show, and start where the model is defined."
    ),
    Status.STALLED: (
        "Stalled at a point that does not seem to be a minimum. Start nearer to the answer, or use "
        "float64. Check that the residuals are smooth and finite near x. On a GPU or TPU, matrix "
        'products are noisy unless jax_default_matmul_precision is "highest".'
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LeastSquaresResult(WithErrorBars):
    """A `Result` with the residuals, and the errors of the parameters.

    `fun` is the sum of squares, with no factor ½, or the sum of the robust loss. `jac` is the
    gradient of `fun`, as in any `Result`, and not the Jacobian of the residuals.

    For m residuals, n real unknowns and the Jacobian J, `covariance` is (JᵀJ)⁻¹ · fun / (m − n), as
    in `scipy.optimize.curve_fit`. Each fixed variable or active constraint adds one to m − n. If
    that is still not positive, the errors are infinite.
    """

    _factor: Array | None  # R with RᵀR = JᵀJ; None if m ≤ n, or J was not formed
    _normals: Array | None  # the gradients of the active constraints, and zeros for the others
    _count: int = static_field()  # m

    @property
    def aux(self) -> Any:
        """The second output of `residuals` at `x`, if the call had `has_aux=True`."""
        return super().aux[0]

    @property
    def residuals(self) -> Any:
        """The residuals at `x`, in the form that the function returns them."""
        return super().aux[1]

    @property
    def njev(self) -> Array:
        """The number of Jacobians that the fit needed, which is zero if it used L-BFGS.

        A small fit forms one at each evaluation. A large one does without where f has risen.
        """
        spared = spared_jacobians(self.state.version, self.state._run)
        return (self.nfev - spared) * has_jacobians(self.state._run)

    def _errors_and_correlations(self) -> tuple[Array, Array | None]:
        (m, n), factor, run = (self._count, self.state._layout.size), self._factor, self.state._run
        if factor is None and m > n:
            raise ValueError(
                f"This fit has no covariance or stderr, because its Jacobian of {m:,} × {n:,} was "
                f"not formed. The limits are {ENTRIES_LIMIT:,} entries and {SIDE_LIMIT:,} unknowns."
            )
        is_held = run.box and held(Box(*run.box), n)
        if factor is None and is_held is not None and has_jacobians(run) and n <= SIDE_LIMIT:
            factor = self.state._model.factor / 2**0.5  # the others may be fewer than the residuals
        if factor is None:
            return jnp.full(n, jnp.inf, self.fun.dtype), None
        fun = jnp.where(self.status == Status.UNDERFLOW, jnp.nan, self.fun)
        return errors_and_correlations(factor, self._normals, is_held, fun, m - n, self.state._eps)

    def _shows_errors(self) -> bool:
        return self._factor is not None

    def _explain(self, status: Status) -> str:
        message, m, n = _MESSAGES.get(status, status.message), self._count, self.state._layout.size
        if has_jacobians(self.state._run) or self._constraints is not None:
            return message
        return (
            f"{message} The Jacobian of {m:,} × {n:,} is too large to form, so this fit went on by "
            "L-BFGS, which may take many more steps. If the Jacobian is sparse, "
            "scipy.optimize.least_squares with jac_sparsity can make use of that."
        )

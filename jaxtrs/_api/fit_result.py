"""What a fit returns."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._api.covariance import covariance, errors_and_correlations, plus_minus
from jaxtrs._api.formats import has_jacobians, spared_jacobians
from jaxtrs._api.residuals import ENTRIES_LIMIT, SIDE_LIMIT
from jaxtrs._api.result import Result
from jaxtrs._arrays.vectors import unflat
from jaxtrs._jax.debugging import debug_checks_off
from jaxtrs._jax.tangents import without_a_derivative
from jaxtrs._jax.trees import static_field
from jaxtrs._status import Status
from jaxtrs._subproblem.dense import check_size

_MOST_SHOWN = 30  # parameters
_NO_DERIVATIVE = (
    "The derivative of a fit's covariance or stderr is NaN: jaxtrs does not compute it."
)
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
class LeastSquaresResult(Result):
    """A `Result` with the residuals, and the errors of the parameters.

    `fun` is the sum of squares, with no factor ½, or the sum of the robust loss. `jac` is the
    gradient of `fun`, as in any `Result`, and not the Jacobian of the residuals.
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

    @property
    def covariance(self) -> Array:
        """The covariance of the parameters, as in `scipy.optimize.curve_fit`.

        For m residuals, n real unknowns and the Jacobian J, it is (JᵀJ)⁻¹ · fun / (m − n), in the
        order of `jax.tree.leaves`. If the data do not determine a parameter, its row and column
        are infinite. If m ≤ n, all are. An active constraint leaves no variance along its gradient,
        and adds one to m − n. Bounds are ignored.
        """
        layout = self.state._layout
        check_size("covariance", layout.size)

        def in_order_of_leaves(errors: Array, correlations: Array | None) -> Array:
            if correlations is None:
                return jnp.broadcast_to(errors, (layout.size, layout.size))
            order = layout.ravel(self._vector(jnp.arange(layout.size))).astype(int)
            return covariance(errors, correlations)[order][:, order]

        return self._from_errors(in_order_of_leaves)

    @property
    def stderr(self) -> Any:
        """The standard errors, as a pytree like `x`. An undetermined parameter has inf."""
        layout = self.state._layout
        return self._from_errors(
            lambda errors, _: layout.fill(layout.cut(self._vector(errors)), passengers=False)
        )

    def _from_errors(self, make: Callable[[Array, Array | None], Any]) -> Any:
        m, n = self._count, self.state._layout.size
        if self._factor is None and m > n:
            raise ValueError(
                f"This fit has no covariance or stderr, because its Jacobian of {m:,} × {n:,} was "
                f"not formed. The limits are {ENTRIES_LIMIT:,} entries and {SIDE_LIMIT:,} unknowns."
            )

        def one(factor: Array | None, normals: Array | None, fun: Array) -> Any:
            if factor is None:
                return make(jnp.full(n, jnp.inf, fun.dtype), None)
            return make(*errors_and_correlations(factor, normals, fun, m - n, self.state._eps))

        for _ in jnp.shape(self.fun):
            one = jax.vmap(one)
        with debug_checks_off():
            fun = jnp.where(self.status == Status.UNDERFLOW, jnp.nan, self.fun)
            found = one(self._factor, self._normals, jax.lax.stop_gradient(fun))
        return without_a_derivative(_NO_DERIVATIVE, found, self.fun)

    def _vector(self, flat: Array) -> Any:
        layout = self.state._layout
        return unflat(flat.astype(layout.dtype), layout.unravel(jnp.zeros(layout.size)))

    def _explain(self, status: Status) -> str:
        message, m, n = _MESSAGES.get(status, status.message), self._count, self.state._layout.size
        if has_jacobians(self.state._run) or self._constraints is not None:
            return message
        return (
            f"{message} The Jacobian of {m:,} × {n:,} is too large to form, so this fit went on by "
            "L-BFGS, which may take many more steps. If the Jacobian is sparse, "
            "scipy.optimize.least_squares with jac_sparsity can make use of that."
        )

    def _brief_x(self) -> str:
        if np.ndim(self.fun) or self._factor is None or not np.isfinite(self.fun):
            return super()._brief_x()
        rows = list(self._parameters())
        width = max(len(name) for name, _ in rows[:_MOST_SHOWN])
        lines = [f"{name:<{width}} = {text}" for name, text in rows[:_MOST_SHOWN]]
        more = len(rows) - len(lines)
        return "\n".join(lines + [f"and {more:,} more: see result.stderr"] * (more > 0))

    def _parameters(self) -> Iterator[tuple[str, str]]:
        values = dict(jax.tree.leaves_with_path(self.x))
        for path, errors in jax.tree.leaves_with_path(jax.device_get(self.stderr)):
            name, leaf = jax.tree_util.keystr(path, simple=True, separator="."), values[path]
            for index, value in np.ndenumerate(np.asarray(leaf)):
                place = str(list(index)) if index else ""
                yield (name or "x") + place, plus_minus(value, errors[index])

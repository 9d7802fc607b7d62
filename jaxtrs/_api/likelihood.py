"""`covariance=True`: error bars from the true Hessian at the answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._api.covariance import held, span
from jaxtrs._api.differentiation import without_derivatives
from jaxtrs._api.error_bars import WithErrorBars
from jaxtrs._api.hessians import check_twice_differentiable
from jaxtrs._api.lagrangian import Lagrangian
from jaxtrs._api.layout import Layout
from jaxtrs._api.objective import Objective
from jaxtrs._api.result import Result
from jaxtrs._arrays.vectors import Vector, flat, unflat
from jaxtrs._jax.caches import compiled
from jaxtrs._jax.debugging import debug_checks_off
from jaxtrs._jax.matrices import symmetric_jacobian
from jaxtrs._solve.derivatives import hessian
from jaxtrs._solve.linear.dense import equilibrated
from jaxtrs._solve.linear.spread import Minimum, Spread, spread
from jaxtrs._status import Status
from jaxtrs._step.points import Box, clip

SIZE_LIMIT = 2_000
_SETTLED = Status.CONVERGED, Status.PRECISION_LIMIT, Status.NOISE_FLOOR, Status.PLATEAU


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LikelihoodResult(WithErrorBars):
    """The result of `minimize` with `covariance=True`."""

    _errors: Array
    _correlations: Array

    def _errors_and_correlations(self) -> tuple[Array, Array]:
        return self._errors, self._correlations


def check_size(layout: Layout) -> None:
    if layout.size > SIZE_LIMIT:
        raise ValueError(
            f"covariance=True forms the n × n Hessian, and is limited to n = {SIZE_LIMIT:,}, but "
            f"n = {layout.size:,}. The errors of a few unknowns can be had from a derivative of "
            "result.x: see docs/how-to/likelihoods.md."
        )


def check_derivatives(objective: Objective, x0: list[Array]) -> None:
    remedy = "Leave covariance out, and take differences of the gradient."
    check_twice_differentiable(objective, x0, "covariance=True", remedy)


def with_error_bars(objective: Objective, eps: float, result: Result) -> LikelihoodResult:
    layout, box = objective.layout, result.state._run.box
    x, grad = layout.pack(result.x), layout.pack_gradient(result.jac)
    answer = x, result.fun, grad, result.multipliers, result.status, box and Box(*box)
    inputs = without_derivatives((objective, answer, _Eps(eps)))
    with debug_checks_off():
        found = compiled(_spread, (jax.tree.structure(inputs), objective.programs))(inputs)
    return LikelihoodResult(**vars(result), _errors=found.errors, _correlations=found.correlations)


@jax.tree_util.register_static
class _Eps(float):
    pass


def _spread(inputs: tuple[Objective, tuple[Any, ...], float]) -> Spread:
    objective, (x, value, grad, multipliers, status, box), eps = inputs
    n, eps = objective.layout.size, float(eps)
    if objective.constraints is None:
        (K, _), gradient = hessian(objective, None, x), objective.grad
        is_free = ~held(box, x, grad)
    else:
        y = -flat(multipliers)
        lagrangian = Lagrangian.at(objective, x, y)
        (K, _), grad = hessian(lagrangian, None, (x, y)), lagrangian.slope((x, y), grad)[0]
        is_free = jnp.concatenate([~held(box, x, grad), lagrangian.sides != 0])

        def gradient(x: Vector) -> Vector:
            return lagrangian.grad((x, y))[0]

    K = jnp.where(is_free[:, None] & is_free[None], K, 0)
    scale = jnp.where(is_free, equilibrated(K, jnp.any(K != 0, axis=1))[1], 0)[:n]
    normals = K[n:, :n] * scale[None]

    def hessian_at(shift: Array) -> Callable[[Array], Array]:
        times_H = symmetric_jacobian(gradient, clip(unflat(flat(x) + shift, x), box))
        return lambda v: jnp.where(is_free[:n], flat(times_H(unflat(v, x))), 0)

    fixed = span(normals, eps) if len(normals) else normals
    at = Minimum(hessian_at, flat(x), value, jnp.where(is_free[:n], flat(grad), 0), scale, fixed)
    errors, correlations = spread(at, K[:n, :n], eps)
    # Far from a minimum, a curvature that does not hold says nothing of the data.
    is_settled = jnp.isin(status, jnp.array(_SETTLED, status.dtype))
    return Spread(jnp.where(jnp.isinf(errors) & ~is_settled, jnp.nan, errors), correlations)

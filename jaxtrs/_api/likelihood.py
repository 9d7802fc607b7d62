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
from jaxtrs._jax.trees import static_field
from jaxtrs._solve.derivatives import hessian
from jaxtrs._solve.linear.dense import equilibrated
from jaxtrs._solve.linear.spread import Minimum, Spread, spread
from jaxtrs._step.points import Box, clip, projected

SIZE_LIMIT = 2_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LikelihoodResult(WithErrorBars):
    """The result of `minimize` with `covariance=True`."""

    _errors: Array
    _correlations: Array

    def _errors_and_correlations(self) -> tuple[Array, Array]:
        return self._errors, self._correlations


def check_request(covariance: Any, layout: Layout) -> None:
    if covariance not in (True, False):
        raise ValueError(f"covariance must be True or False, but is {covariance!r}.")
    if covariance and layout.size > SIZE_LIMIT:
        raise ValueError(
            f"covariance=True forms the n × n Hessian, and is limited to n = {SIZE_LIMIT:,}, but "
            f"n = {layout.size:,}. The errors of a few unknowns can be had from a derivative of "
            "result.x: see docs/how-to/likelihoods.md."
        )


def check_derivatives(objective: Objective, x0: list[Array]) -> None:
    remedy = 'Do without covariance=True, and without hessian="exact".'
    check_twice_differentiable(objective, x0, "covariance=True", remedy)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Answer:
    objective: Objective
    x: Vector
    value: Array
    grad: Vector
    multipliers: Any
    box: Box | None
    eps: float = static_field()


def with_error_bars(objective: Objective, eps: float, result: Result) -> LikelihoodResult:
    layout, box = objective.layout, result.state._run.box
    x, grad = layout.pack(result.x), layout.pack_gradient(result.jac)
    answer = _Answer(objective, x, result.fun, grad, result.multipliers, box and Box(*box), eps)
    answer = without_derivatives(answer)
    with debug_checks_off():
        found = compiled(_spread, (jax.tree.structure(answer), objective.programs))(answer)
    return LikelihoodResult(**vars(result), _errors=found.errors, _correlations=found.correlations)


def _spread(answer: _Answer) -> Spread:
    """K is the Hessian, bordered by the constraints' gradients if there are any."""
    objective, x, grad, box = answer.objective, answer.x, answer.grad, answer.box
    n, eps = objective.layout.size, answer.eps
    if objective.constraints is None:
        (K, _), gradient = hessian(objective, None, x), objective.grad
        is_free = ~held(box, n)
    else:
        y = -flat(answer.multipliers)
        lagrangian = Lagrangian.at(objective, x, y)
        (K, _), grad = hessian(lagrangian, None, (x, y)), lagrangian.slope((x, y), grad)[0]
        is_free = jnp.concatenate([~held(box, n), lagrangian.sides != 0])

        def gradient(x: Vector) -> Vector:
            return lagrangian.grad((x, y))[0]

    K = jnp.where(is_free[:, None] & is_free[None], K, 0)
    scale = jnp.where(is_free, equilibrated(K, jnp.any(K != 0, axis=1))[1], 0)[:n]
    normals = K[n:, :n] * scale[None]

    def hessian_at(shift: Array) -> Callable[[Array], Array]:
        times_H = symmetric_jacobian(gradient, clip(unflat(flat(x) + shift, x), box))
        return lambda v: jnp.where(is_free[:n], flat(times_H(unflat(v, x))), 0)

    fixed = span(normals, eps) if len(normals) else normals
    at = Minimum(hessian_at, flat(x), answer.value, flat(projected(x, grad, box)), scale, fixed)
    return spread(at, K[:n, :n], eps)

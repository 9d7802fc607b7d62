"""The objective's second derivatives, for `hessian="exact"` and `covariance=True`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._api.objective import Objective, Outputs
from jaxtrs._api.options import Options
from jaxtrs._jax.barriers import apart
from jaxtrs._jax.control import most
from jaxtrs._jax.matrices import symmetric_jacobian
from jaxtrs._jax.tracing import trace
from jaxtrs._jax.transformations import is_refusal_to_differentiate
from jaxtrs._solve.derivatives import hessian

_LARGEST_FORMED = 128  # unknowns. With more, a step needs fewer products than forming H does
_LARGEST_UNASKED = 8  # such a Hessian costs less at every trial than compiling a choice


def for_newton(
    objective: Objective, x0: list[Array], options: Options
) -> tuple[Objective, Options]:
    """A search's objective and options. If H is formed, it is each evaluation's Jacobian."""
    remedy = "Leave hessian out: the default needs only the gradient."
    check_twice_differentiable(objective, x0, 'hessian="exact"', remedy)
    layout = objective.layout
    if layout.size > _LARGEST_FORMED or any(leaf.sharded for leaf in layout.unknowns):
        return objective, options.for_newton(rows=None)
    traced = trace(_evaluate, objective.for_search(), (x0, np.array(np.inf, layout.dtype)))
    return Objective(traced, layout), options.for_newton(layout.size)


def check_twice_differentiable(
    objective: Objective, x0: list[Array], option: str, remedy: str
) -> None:
    def product(objective: Objective, x0: list[Array]) -> object:
        x = objective.layout.join(x0)
        return symmetric_jacobian(objective.grad, x)(x)

    try:
        jax.eval_shape(product, objective, x0)
    except Exception as error:
        if not is_refusal_to_differentiate(error):
            raise
        raise ValueError(
            f'{option} needs second derivatives of the objective, and JAX says: "{error}" {remedy} '
            "Or give that operation a jax.custom_jvp that can itself be differentiated, write a "
            "while_loop as a scan, or with diffrax, pass adjoint=diffrax.DirectAdjoint()."
        ) from error


def _evaluate(objective: Objective, at: tuple[list[Array], Array]) -> Outputs:
    (leaves, ceiling), layout = at, objective.layout
    outputs = objective.traced((leaves, None))

    def matrix(leaves: list[Array]) -> Array:
        H, _ = hessian(objective, None, layout.join(leaves))
        # Such an entry tells nothing, and the radius alone then limits the step.
        return jnp.where(jnp.isfinite(H + H.T), (H + H.T) / 2, 0)

    if layout.size <= _LARGEST_UNASKED:
        return outputs._replace(jacobian=matrix(leaves))
    is_spared = ~(outputs.value <= ceiling)
    return outputs._replace(jacobian=apart(most(~is_spared), matrix, leaves), is_spared=is_spared)

"""The entry point for fits."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrs._api.callback import Iterate
from jaxtrs._api.constraints import Constraint, as_sequence
from jaxtrs._api.differentiation import depends_on_tracers, with_derivatives, without_derivatives
from jaxtrs._api.fit_result import LeastSquaresResult
from jaxtrs._api.layout import layout_of
from jaxtrs._api.losses import LOSSES
from jaxtrs._api.objective import Objective, as_tuple
from jaxtrs._api.options import DEFAULT_MAXITER, make_options
from jaxtrs._api.program import search
from jaxtrs._api.residuals import SIDE_LIMIT, Residuals, can_hold_jacobian
from jaxtrs._api.result import Result
from jaxtrs._api.state import State
from jaxtrs._api.task import Task, make_task
from jaxtrs._arrays.vectors import flat
from jaxtrs._checks import check_choice, check_number
from jaxtrs._jax.caches import compiled
from jaxtrs._jax.trees import is_numeric, split


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    has_aux: bool = False,
    lower: Any = None,
    upper: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    memory: int = 10,
    scale: Any = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool = False,
    state: State | None = None,
) -> LeastSquaresResult:
    """Minimise a sum of squared residuals, by Gauss-Newton in a trust region.

    The steps do not depend on the units of the variables. As with `minimize`, the solve is one
    compiled loop that works under `jit` and `vmap`, and its result can be differentiated with
    respect to `args`, the values that `residuals` closes over, and the bounds.

    The Jacobian of m residuals by n unknowns is formed if m·n is at most 200 million, and m or n
    is at most 2,000. Larger problems are solved by L-BFGS, and have no `covariance`.

    Args:
        residuals: `residuals(x, *args)`, written in JAX, which returns an array or any pytree of
            arrays. The real and imaginary parts of a complex entry count as two residuals.
        x0: the start: an array, or any pytree, as in `minimize`.
        args: further arguments for `residuals`.
        loss: "linear" for the sum of squares. "huber", "soft_l1", "cauchy" and "arctan" give
            outliers less weight, and are defined as in SciPy.
        loss_scale: the size of residual at which those losses begin to give less weight.
        has_aux: whether `residuals` returns `(residuals, aux)`.
        lower: the lower bounds, as in `minimize`.
        upper: the upper bounds, as in `minimize`.
        constraints: as in `minimize`. With any, the search is by L-BFGS.
        memory: how many recent steps L-BFGS remembers, in the cases where it is used.
        scale: each variable's typical size. Gauss-Newton finds the sizes from the Jacobian.
        gtol: a tolerance on the gradient of the sum of squares, as in `minimize`. By default the
            run goes on until it cannot lower the sum by more than rounding error.
        ftol: if given, the run also succeeds once the sum can fall by no more than this fraction.
        maxiter: the most steps that this call may try, 10,000 by default. Each costs one
            evaluation of the residuals, and at most one of their Jacobian.
        radius: the first trust radius. For Gauss-Newton it is in the units of the residuals.
        callback: as in `minimize`.
        progress: as in `minimize`.
        history: as in `minimize`.
        state: `result.state` of an earlier call, to resume that run instead of starting at `x0`.

    Examples:
        >>> import jax.numpy as jnp, jaxtrs
        >>> t, y = jnp.arange(5.0), jnp.array([2.02, 1.19, 0.75, 0.44, 0.27])
        >>> fit = jaxtrs.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, jnp.ones(2))
        >>> print(f"{fit.x[1]:.3f} ± {fit.stderr[1]:.3f}")
        0.506 ± 0.008
    """
    check_choice("loss", loss, LOSSES)
    check_number("loss_scale", loss_scale, positive=True, finite=True)
    options = make_options(
        memory=memory,
        lower=lower,
        upper=upper,
        scale=scale,
        gtol=gtol,
        ftol=ftol,
        maxiter=DEFAULT_MAXITER if maxiter is None else maxiter,
        radius=radius,
    )
    layout = layout_of(x0)
    problem = Residuals(residuals, has_aux, loss, as_tuple(args), 1.0 * loss_scale)
    leaves = layout.select(x0, "x0")
    count = problem.size(layout, leaves)
    if can_hold_jacobian(count, layout.size) and not as_sequence(constraints):
        objective = problem.with_factor(layout, leaves)
        options = options.for_gauss_newton(min(count, layout.size))
    else:
        objective = problem.without_factor(layout, leaves).subject_to(constraints, leaves, args)
    task = make_task(objective, leaves, options, _own_aux(callback), progress, history, state)
    return _as_fit(problem, count, task, search(task))


def _as_fit(problem: Residuals, count: int, task: Task, result: Result) -> LeastSquaresResult:
    """The result with its derivatives, and with what the covariance needs."""
    objective, layout = task.objective, task.objective.layout
    (aux, tree, factor), normals = result.aux, None
    if (
        objective.constraints
        and can_hold_jacobian(count, layout.size)
        and layout.size <= SIDE_LIMIT
    ):
        linear = problem.with_factor(layout, task.x0, is_for_search=False)
        linear = dataclasses.replace(linear, constraints=objective.for_search().constraints)
        inputs = without_derivatives((linear, layout.pack(result.x), result.multipliers))
        factor, normals = compiled(_at_solution, (jax.tree.structure(inputs), linear.programs))(
            inputs
        )
    result = dataclasses.replace(result, _aux=split((aux, tree, None), is_numeric))
    if depends_on_tracers(objective, task.options, task.start):
        if task.options.rows is not None:
            objective = problem.without_factor(layout, task.x0)
        result = with_derivatives(objective, task.options, task.start, result)
    return LeastSquaresResult(**vars(result), _factor=factor, _normals=normals, _count=count)


def _at_solution(inputs: tuple[Objective, Any, Any]) -> tuple[Array, Array]:
    """The Jacobian's factor, and the gradients of the constraints that are active."""
    objective, x, multipliers = inputs
    _, _, aux, rows, *_ = objective(x)
    is_active = (flat(multipliers) != 0) | (rows.lower == rows.upper)
    return aux.merge()[2], jnp.where(is_active[:, None], rows.J, 0)


def _own_aux(callback: Any) -> Any:
    if not callable(callback):
        return callback
    return lambda iterate: callback(iterate._replace(aux=iterate.aux[0]))

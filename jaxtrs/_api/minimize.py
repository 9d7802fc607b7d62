"""The entry point."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxtrs._api.callback import Iterate
from jaxtrs._api.constraints import Constraint
from jaxtrs._api.differentiation import with_derivatives
from jaxtrs._api.layout import layout_of
from jaxtrs._api.objective import trace_objective
from jaxtrs._api.options import DEFAULT_MAXITER, make_options
from jaxtrs._api.program import make_task, search
from jaxtrs._api.result import Result
from jaxtrs._api.state import State


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    lower: Any = None,
    upper: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    subproblem: str = "mil",
    hessian: str = "lbfgs",
    memory: int = 10,
    scale: Any = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    rules: str = "default",
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool = False,
    state: State | None = None,
) -> Result:
    """Find a local minimum of a smooth function, by L-BFGS in a trust region.

    Each step minimises gᵀs + ½ sᵀHs over ‖s‖ ≤ Δ, where H is the limited-memory BFGS matrix,
    as in Gao et al. (2021), doi:10.3389/fams.2021.673412. The whole solve is one compiled loop.
    It works under `jit` and `vmap`, and its result can be differentiated in either mode with
    respect to `args`, the values that `fun` closes over, and the bounds.

    Wrong arguments raise. Numerical trouble does not: see `result.status` and `result.message`.

    Args:
        fun: `fun(x, *args)`, written in JAX, which returns a real scalar.
        x0: the start: an array, or any pytree. Its floating leaves, real or complex, are solved
            for in their own precision, and the rest are passed along. If it has only integers,
            they are solved for as floats.
        args: further arguments for `fun` and `jac`. Numbers and arrays in them are traced.
        jac: None for autodiff, True if `fun` returns `(value, gradient)`, or `jac(x, *args)`.
            Complex gradients follow `jax.grad`.
        has_aux: whether `fun` returns `(value, aux)`, or with `jac=True`, `((value, aux), grad)`.
        lower: lower bounds: a scalar, or a tree or tree prefix like `x0`. None or -inf is open.
        upper: upper bounds, likewise. No point outside the bounds is evaluated.
        constraints: a `Constraint`, or a sequence of them. The start and the trial points need not
            meet them. They may have 2,000 entries in all, and entries × n up to 100 million.
        subproblem: "mil", or the paper's dense rivals "dnr" and "diq", for n up to 16,384.
        hessian: the model of the curvature. "ss-lbfgs" is self-scaled L-BFGS: with `memory=100`,
            it needs far fewer evaluations on ill-conditioned fits and small networks. "ssbroyden"
            needs fewer still, but keeps an n × n matrix, for n up to 20,000, and ignores `memory`.
        memory: LM, how many pairs of a step and a change of gradient to keep; at most 1,000.
        scale: each variable's typical size: a scalar, or a tree or tree prefix like `x0`. The
            solver finds the sizes by itself, so this matters only for the first steps.
        gtol: if given, success means max |projected gradient| ≤ `gtol`; with constraints, that of
            the Lagrangian. By default the run goes on until no probe can lower `fun` by more than
            rounding error, in any units.
        ftol: if given, the run also succeeds once `fun` has less than `ftol`·|fun| left to gain,
            as judged from the trend of its values and then tested by probes.
        maxiter: the limit on this call's trial steps, 10,000 by default. Each costs one
            evaluation of the value and the gradient.
        radius: the first trust radius. It is measured in units of `scale`. By default it comes
            from the sizes of `x0`, `fun` and the gradient.
        noise: a bound on the error in the values of `fun`.
        rules: "default", or "paper" for the plain outer loop of the paper.
        callback: called with an `Iterate` after each trial step, and returns whether to stop.
            It is traced, so use `jax.debug.print` or `jax.debug.callback` for side effects.
        progress: whether to show a progress bar. Needs the `progress` extra.
        history: whether to keep a `History`. Then `maxiter` must not be traced, nor be over
            ten million.
        state: `result.state` of an earlier call, to carry on from there instead of from `x0`.

    Example:
        >>> import jax.numpy as jnp, jaxtrs
        >>> result = jaxtrs.minimize(jaxtrs.problems.rosenbrock, jnp.zeros(3))
        >>> print(result.success, result.x.round(3))
        True [1. 1. 1.]
    """
    maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
    options = make_options(
        hessian=hessian,
        memory=memory,
        lower=lower,
        upper=upper,
        subproblem=subproblem,
        gtol=gtol,
        maxiter=maxiter,
        radius=radius,
        noise=noise,
        rules=rules,
        scale=scale,
        ftol=ftol,
    )
    layout = layout_of(x0)
    leaves = layout.select(x0, "x0")
    objective = trace_objective(fun, jac, has_aux, layout, leaves, args)
    objective = objective.subject_to(constraints, leaves, args)
    task = make_task(objective, leaves, options, callback, progress, history, state)
    return with_derivatives(objective, options, task.start, search(task))

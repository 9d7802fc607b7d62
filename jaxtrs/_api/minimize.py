"""The entry point."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxtrs._api import hessians, likelihood
from jaxtrs._api.callback import Iterate
from jaxtrs._api.constraints import Constraint
from jaxtrs._api.differentiation import with_derivatives
from jaxtrs._api.layout import layout_of
from jaxtrs._api.objective import trace_objective
from jaxtrs._api.options import DEFAULT_MAXITER, make_options
from jaxtrs._api.program import search
from jaxtrs._api.result import Result
from jaxtrs._api.state import State
from jaxtrs._api.task import make_task
from jaxtrs._models.choice import EXACT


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
    covariance: bool = False,
) -> Result:
    """Find a local minimum of a smooth function, by L-BFGS in a trust region.

    Each step minimises the quadratic model gᵀs + ½ sᵀHs over ‖s‖ ≤ Δ, where g is the gradient, H
    is the limited-memory BFGS matrix and Δ is the trust radius. See Gao et al. (2021),
    doi:10.3389/fams.2021.673412.

    Under `jit` and `vmap` the whole solve is one compiled loop. Outside them Python drives it, so
    that a new objective compiles alone. The result can be differentiated, in either mode, with
    respect to `args`, the values that `fun` closes over, and the bounds. Wrong arguments raise an
    exception, but numerical trouble does not, so check `result.success`. docs/options.md explains
    how to choose the options.

    Args:
        fun: the objective, `fun(x, *args)`. It is written in JAX and returns a real scalar.
        x0: the start, as an array or any pytree. Its floating-point leaves, real or complex, are
            the unknowns, and keep their dtypes. Other leaves reach `fun` unchanged. If its only
            numbers are integers, they are converted to floats and solved for.
        args: further arguments for `fun` and `jac`. Numbers and arrays in them are traced.
        jac: None for autodiff, True if `fun` returns `(value, gradient)`, or a function
            `jac(x, *args)`. Complex gradients follow the convention of `jax.grad`.
        has_aux: whether `fun` returns `(value, aux)`, or with `jac=True`, `((value, aux), grad)`.
        lower: the lower bounds, as a scalar, or a pytree or pytree prefix like `x0`. None or -inf
            means no bound. `fun` is never evaluated outside the bounds.
        upper: the upper bounds, in the same form.
        constraints: a `Constraint`, or a sequence of them. The start need not meet them, and trial
            points may violate them. For n unknowns they may return m numbers in all, with m up to
            2,000 and m·n up to 100 million.
        subproblem: how the model is minimised within the radius. "mil" uses the matrix inversion
            lemma. "dnr" and "diq" are the slower, dense methods that the paper compares it with,
            for n up to 16,384.
        hessian: how the Hessian is estimated. "lbfgs" is ordinary L-BFGS. "ss-lbfgs" is self-scaled
            L-BFGS: with `memory=100`, it needs far fewer evaluations on ill-conditioned fits and
            small networks. "ssbroyden" needs fewer still, but keeps an n × n matrix, for n up to
            20,000, and ignores `memory`. "exact" is Newton's method, with second derivatives from
            autodiff. It forms the Hessian for n up to 128, and beyond that takes only products,
            with L-BFGS as the preconditioner. It takes bounds, but no constraints or noise.
        memory: how many recent steps L-BFGS remembers, each with its change of gradient. The most
            is 1,000.
        scale: each variable's typical size, as a scalar, or a pytree or pytree prefix like `x0`.
            The solver finds rough sizes by itself, but its first steps are safer if it is told.
        gtol: if given, the run succeeds once no component of the gradient is larger than this.
            Components that push against a bound are left out, and with constraints the gradient
            is that of the Lagrangian. By default the run goes on until it cannot lower `fun` by
            more than rounding error.
        ftol: if given, the run also succeeds once `fun` can fall by no more than `ftol`·|fun|. That
            is estimated from the recent values, and then checked with a few more evaluations.
        maxiter: the most steps that this call may try, 10,000 by default. Each costs one evaluation
            of the value and the gradient, whether it is accepted or not.
        radius: the first trust radius, which limits the length of the first step. It is measured
            in units of `scale`. By default it comes from the sizes of `x0`, `fun` and the gradient.
        noise: a bound on the absolute error in the values of `fun`, apart from rounding.
        rules: the rules for accepting a step and changing the radius: "default", or "paper" for the
            simpler ones of the paper.
        callback: a function that gets an `Iterate` after each step, and returns whether to stop.
            It is traced, so use `jax.debug.print` or `jax.debug.callback` for side effects.
        progress: whether to show a progress bar. This needs the `progress` extra.
        history: whether to record each step in `result.history`. If so, `maxiter` must not be
            traced, and may be at most ten million.
        state: `result.state` of an earlier call, to resume that run instead of starting at `x0`.
        covariance: whether to give `result.covariance`, the inverse of the true Hessian at x, and
            `result.stderr`. These are the errors of a fit if `fun` is a negative log-likelihood.
            It takes second derivatives by autodiff, and n may be up to 2,000.

    Examples:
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
    likelihood.check_request(covariance, layout)
    leaves = layout.select(x0, "x0")
    objective = trace_objective(fun, jac, has_aux, layout, leaves, args)
    objective = objective.subject_to(constraints, leaves, args)
    if covariance:
        likelihood.check_derivatives(objective, leaves)
    for_search = objective
    if hessian == EXACT and objective.constraints is None:
        for_search, options = hessians.for_newton(objective, leaves, options)
    task = make_task(for_search, leaves, options, callback, progress, history, state)
    result = search(task)
    if covariance:
        result = likelihood.with_error_bars(objective, task.eps, result)
    return with_derivatives(objective, options, task.start, result)

"""The solver one step at a time, for a caller who owns the loop."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrs._api import formats
from jaxtrs._api.layout import Layout, layout_of
from jaxtrs._api.options import (
    Options,
    check_value,
    coarsest_eps,
    make_options,
    refuse_invalid_bounds,
)
from jaxtrs._api.result import Result, make_result
from jaxtrs._api.state import State, check_state
from jaxtrs._arrays import vectors
from jaxtrs._jax.caches import Memo
from jaxtrs._jax.kernels import in_kernels
from jaxtrs._step import start, verdict
from jaxtrs._step.constraints.state import Rows
from jaxtrs._step.phases import conclude
from jaxtrs._step.points import Evaluation, make_point
from jaxtrs._step.propose import propose, redirect
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Trial

_asked: Memo[Trial] = Memo()  # for the `tell` that follows an `ask`


@jax.tree_util.register_pytree_node_class
class Solver:
    """The steps of `minimize`, for an objective that you evaluate yourself.

    Call `init` once. Then `ask` for a point, evaluate it, and `tell` the value and gradient, until
    `state.done`. Every method is a pure function, and works under `jit` and `vmap`.

    The arguments mean what they do for `minimize`, except that by default there is no limit on
    the number of steps.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxtrs
        >>> evaluate = jax.value_and_grad(lambda x: jnp.sum((x - 3) ** 2))
        >>> solver, x = jaxtrs.Solver(), jnp.zeros(2)
        >>> state = solver.init(x, *evaluate(x))
        >>> while not state.done:
        ...     state = solver.tell(state, *evaluate(solver.ask(state)))
        >>> print(solver.result(state).x.round(4))
        [3. 3.]
    """

    def __init__(
        self,
        memory: int = 10,
        *,
        lower: Any = None,
        upper: Any = None,
        subproblem: str = "mil",
        hessian: str = "lbfgs",
        scale: Any = None,
        gtol: ArrayLike | None = None,
        ftol: ArrayLike | None = None,
        maxiter: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        noise: ArrayLike = 0.0,
        rules: str = "default",
    ) -> None:
        self._options = make_options(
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

    def init(self, x0: Any, value: ArrayLike, grad: Any) -> State:
        """Begin at `x0`, where the objective has this value and gradient.

        If `x0` is outside the bounds, the value and gradient are ignored, and `ask` first returns
        the nearest point inside.
        """
        return self._begin(x0, value, grad, None)

    def _begin(self, x0: Any, value: ArrayLike, grad: Any, rows: Rows | None) -> State:
        layout = layout_of(x0)
        x, grad = layout.select(x0, "x0"), layout.select(grad, "grad")
        state = _init(self._options, layout, x, check_value(value, "value is"), grad, rows)
        refuse_invalid_bounds(self._options, layout, state._run.status)
        return state

    def ask(self, state: State) -> Any:
        """The next point to evaluate. Once the run has ended, that is the current point."""
        check_state(state, self._options.model_options)
        trial, leaves = _ask(self._options, state)
        _asked.leave(state, self._options, trial)
        return state._layout.fill(leaves)

    def tell(
        self, state: State, value: ArrayLike, grad: Any, *, x: Any = None, current_grad: Any = None
    ) -> State:
        """Report the evaluation at the point from `ask`, and return the new state.

        Once the run has ended, this changes nothing.

        Args:
            state: the state that was given to `ask`.
            value: the objective at that point. NaN or inf says that the evaluation failed.
            grad: the gradient there.
            x: the point that was really evaluated, if it is not the one asked for. It must be
                within the bounds.
            current_grad: a new estimate of the gradient at the point that the step started
                from. With `hessian="lbfgs"` it also corrects the stored change of gradient over
                the step before (Case 1 of the paper's Algorithm 4).
        """
        return self._conclude(state, value, grad, x, current_grad, None, None)

    def _conclude(
        self,
        state: State,
        value: ArrayLike,
        grad: Any,
        x: Any,
        current_grad: Any,
        rows: Rows | None,
        current_rows: Rows | None,
    ) -> State:
        """`tell`, with the constraints that go with each gradient, which only an adapter has."""
        check_state(state, self._options.model_options)

        def leaves(tree: Any, name: str) -> list[Array] | None:
            return None if tree is None else state._layout.select(tree, name)

        # Only a state that has left the trace of its `ask` needs the proposal made again.
        trial = _asked.take(state, self._options) or _ask(self._options, state)[0]
        return _tell(
            self._options,
            state,
            trial,
            check_value(value, "value is"),
            state._layout.select(grad, "grad"),
            leaves(x, "x"),
            leaves(current_grad, "current_grad"),
            (rows, current_rows),
        )

    def result(self, state: State) -> Result:
        """The `Result` for the best point so far. It can be asked for at any time."""
        check_state(state, self._options.model_options)
        return dataclasses.replace(_result(self._options, state), state=state)

    def tree_flatten(self) -> tuple[tuple[Options], None]:
        return (self._options,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Options]) -> "Solver":
        solver = object.__new__(cls)
        (solver._options,) = children
        return solver


@jax.jit
def _init(
    options: Options,
    layout: Layout,
    x0: list[Array],
    value: Array,
    grad: list[Array],
    rows: Rows | None,
) -> State:
    x, eps = layout.join(x0), coarsest_eps(layout, value.dtype)
    settings = options.settings(layout, eps)
    blank = options.blank_run(settings, layout, x, None)
    here = make_point(x, Evaluation(value, layout.join_gradient(grad)), blank.box)
    run = start.restart(settings, here, blank, rows)
    run = run._replace(status=verdict.status(settings, run))
    if blank.box is not None:
        run = vectors.select(blank.is_live & ~vectors.equal(x, blank.here.x), blank, run)
    return State(*formats.store(run), layout, eps)


@jax.jit
def _ask(options: Options, state: State) -> tuple[Trial, list[Array]]:
    trial = in_kernels(propose)(*_open(options, state))
    return trial, state._layout.cut(trial.x)


@jax.jit
def _tell(
    options: Options,
    state: State,
    trial: Trial,
    value: Array,
    grad: list[Array],
    x: list[Array] | None,
    current_grad: list[Array] | None,
    rows: tuple[Rows | None, Rows | None],
) -> State:
    (settings, run), layout = _open(options, state), state._layout
    if x is not None:
        trial = redirect(run, trial, layout.join(x))
    if current_grad is not None:
        run = start.amend(layout.join_gradient(current_grad), run, rows[1])
        trial = trial._replace(prediction=trial.prediction._replace(notes=None))
    # `init` was given one evaluation, so that of a start that it had to move counts as a step.
    run = run._replace(steps=run.steps + jnp.int32(~run.is_evaluated))
    seen = Evaluation(value, layout.join_gradient(grad), run.here.aux, rows[0])
    run, _ = in_kernels(conclude)(settings, run, trial, seen)
    return State(*formats.store(run), layout, state._eps)


@jax.jit
def _result(options: Options, state: State) -> Result:
    settings, run = _open(options, state)
    point, status = verdict.verdict(settings, run)
    # The caller has the state already, and returning it from here would copy it.
    return make_result(cast(State, None), state._layout, point, status, run.steps_this_call, None)


def _open(options: Options, state: State) -> tuple[Settings, Run]:
    return options.settings(state._layout, state._eps), options.load(state)

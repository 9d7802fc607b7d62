"""The solver one step at a time, for a caller who owns the loop."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrs import _vectors as vectors
from jaxtrs._control import when
from jaxtrs._layout import Layout, layout_of
from jaxtrs._options import Options, check_value, coarsest_eps, make_options, refuse_invalid_bounds
from jaxtrs._result import Result, make_result
from jaxtrs._state import FORMAT, State, check_state
from jaxtrs._status import Status
from jaxtrs._step import averaging, start, stopping
from jaxtrs._step.averaging import Trial
from jaxtrs._step.bounds import Box
from jaxtrs._step.state import Point, Run, Settings, make_point
from jaxtrs._vectors import Vector


@jax.tree_util.register_pytree_node_class
class Solver:
    """The steps of `minimize`, for an objective that you evaluate yourself.

    The arguments mean what they do for `minimize`, except that by default there is no limit on
    the number of steps. Every method is a pure function, and works under `jit` and `vmap`.

    Example:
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
        gtol: ArrayLike | None = None,
        maxiter: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        noise: ArrayLike = 0.0,
        rules: str = "default",
    ) -> None:
        self._options = make_options(
            memory, lower, upper, subproblem, gtol, maxiter, radius, noise, rules
        )

    def init(self, x0: Any, value: ArrayLike, grad: Any) -> State:
        """Begin at `x0`, where the objective has this value and gradient.

        If `x0` is outside the bounds, they are ignored, and the first point asked for is the
        nearest one inside.
        """
        layout = layout_of(x0)
        x, grad = layout.select(x0, "x0"), layout.select(grad, "grad")
        state = _init(self._options, layout, x, check_value(value, "value is"), grad)
        refuse_invalid_bounds(state._run.box, state._run.status)
        return state

    def ask(self, state: State) -> Any:
        """The next point to evaluate. Once the run has ended, that is the current point."""
        check_state(state, self._options.memory)
        return state._layout.fill(_ask(self._options, state)[1])

    def tell(
        self, state: State, value: ArrayLike, grad: Any, *, x: Any = None, current_grad: Any = None
    ) -> State:
        """The state after the evaluation that `ask` called for. An ended run stays as it is.

        Args:
            state: the state that was given to `ask`.
            value: the objective at that point. NaN or inf says that the evaluation failed.
            grad: the gradient there.
            x: the point really evaluated, if it is not the one asked for. Keep it in bounds.
            current_grad: a new estimate of the gradient at the point that the step started
                from. It amends the pair that ends there (Case 1 of Algorithm 4).
        """
        check_state(state, self._options.memory)

        def leaves(tree: Any, name: str) -> list[Array] | None:
            return None if tree is None else state._layout.select(tree, name)

        # The compiled function that `ask` ran gives the same point, to the last bit.
        return _tell(
            self._options,
            state,
            _ask(self._options, state)[0],
            check_value(value, "value is"),
            state._layout.select(grad, "grad"),
            leaves(x, "x"),
            leaves(current_grad, "current_grad"),
        )

    def result(self, state: State) -> Result:
        """The best point so far, and the status."""
        check_state(state, self._options.memory)
        return dataclasses.replace(_result(self._options, state), state=state)

    def _resume(self, state: State, x: Any, value: ArrayLike, grad: Any) -> State:
        """Go on from x, where the objective may have changed since the last `tell`."""
        layout = state._layout
        return _resume(self._options, state, layout.pack(x), value, layout.pack_gradient(grad))

    def tree_flatten(self) -> tuple[tuple[Options], None]:
        return (self._options,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Options]) -> "Solver":
        solver = object.__new__(cls)
        (solver._options,) = children
        return solver


@jax.jit
def _init(
    options: Options, layout: Layout, x0: list[Array], value: Array, grad: list[Array]
) -> State:
    x, g, box = layout.join(x0), layout.join_gradient(grad), options.box(layout)
    settings = options.settings(layout, coarsest_eps(layout, value.dtype))
    here = make_point(x, value, g, None, box)
    run = start.start(settings, here, box, options.memory, options.first_radius(layout))
    run = run if box is None else _wait_if_outside(run, box)
    return State(jnp.int32(FORMAT), run, layout, settings.eps)


def _wait_if_outside(run: Run, box: Box) -> Run:
    here, x = run.here, run.here.x
    # An infinite value with no gradient stands for a start that has yet to be evaluated.
    inside, flat = box.clip(x), vectors.each(jnp.zeros_like, x)
    waiting = make_point(inside, jnp.full_like(here.value, jnp.inf), flat, None, box)
    outside = box.valid & (vectors.max_abs(vectors.add(x, inside, -1)) > 0)
    here = vectors.select(outside, waiting, here)
    return run._replace(
        here=here,
        g_norm=jnp.where(outside, 0, run.g_norm),
        progress=stopping.fresh_progress(here),
        status=jnp.where(outside, jnp.int32(Status.RUNNING), run.status),
    )


@jax.jit
def _ask(options: Options, state: State) -> tuple[Trial, list[Array]]:
    trial = averaging.ask(_settings(options, state), state._run)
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
) -> State:
    settings, layout, run = _settings(options, state), state._layout, state._run
    g = layout.join_gradient(grad)
    if x is not None:
        trial = averaging.redirect(run, trial, layout.join(x))
    if current_grad is not None:
        run, trial = averaging.amend(run, trial, layout.join_gradient(current_grad))
    waiting = run.live & jnp.isposinf(run.here.value)
    run = averaging.tell(settings, run, trial, value, g, run.here.aux)[0]
    if run.box is not None:
        here = make_point(trial.x, value, g, run.here.aux, run.box)
        run = when(waiting, _start_inside, run, settings, here, options.first_radius(layout))
    return dataclasses.replace(state, _run=run)


def _start_inside(run: Run, settings: Settings, here: Point, radius: Array | None) -> Run:
    run = start.reopen(run, here, radius)
    return run._replace(status=stopping.opening_status(settings, run))


@jax.jit
def _resume(options: Options, state: State, x: Vector, value: Array, grad: Vector) -> State:
    run, layout = state._run, state._layout
    here = make_point(x, value, grad, run.here.aux, run.box)
    run = start.resume(_settings(options, state), run, here, run.box, options.first_radius(layout))
    return dataclasses.replace(state, _run=run)


@jax.jit
def _result(options: Options, state: State) -> Result:
    point, status = stopping.verdict(_settings(options, state), state._run)
    result = make_result(state, state._layout, point, status)
    # The caller has the state already, and returning it from here would copy it.
    return dataclasses.replace(result, state=cast(State, None))


def _settings(options: Options, state: State) -> Settings:
    return options.settings(state._layout, state._eps)

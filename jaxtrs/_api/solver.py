"""The solver one step at a time, for a caller who owns the loop."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrs._api import formats
from jaxtrs._api.ending import ending_of
from jaxtrs._api.layout import Layout, layout_of
from jaxtrs._api.options import (
    Options,
    check_value,
    coarsest_eps,
    make_options,
    refuse_exact,
    refuse_invalid_bounds,
)
from jaxtrs._api.result import Result, make_result
from jaxtrs._api.state import State, check_state
from jaxtrs._api.stepper import Stepper
from jaxtrs._api.told import Told, corrected, first_run
from jaxtrs._jax.caches import Memo
from jaxtrs._jax.kernels import in_kernels
from jaxtrs._jax.programs import is_plain
from jaxtrs._step import start
from jaxtrs._step.propose import propose
from jaxtrs._step.review import advance
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Trial

# Unknowns. A `Stepper` compiles sooner, but copies the pairs once more at each step.
_LARGEST_STEPPED = 1024

# What `ask` leaves for the `tell` that follows, in a `Stepper` or not, and one state for the next.
_proposed: Memo[tuple[Any, Any]] = Memo()
_asked: Memo[Trial] = Memo()
_steppers: Memo[Stepper] = Memo()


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
        refuse_exact(hessian)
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
        layout = layout_of(x0)
        x, value = layout.select(x0, "x0"), check_value(value, "value is")
        eps = coarsest_eps(layout, value.dtype)
        told = Told(value.astype(layout.dtype), layout.select(grad, "grad"))
        if _suits_stepper(layout, (self, x, told)):
            stepper = Stepper(self._options, layout, eps)
            state = self._kept(stepper, stepper.begin(x, told))
        else:
            state = _init(self._options, layout, x, told, eps)
        refuse_invalid_bounds(self._options, layout, state._run.status)
        return state

    def ask(self, state: State) -> Any:
        """The next point to evaluate. Once the run has ended, that is the current point."""
        check_state(state, self._options.model_options)
        if stepper := self._stepper(state):
            carry, proposal = _propose(stepper, state)
            _proposed.leave(state, self._options, (carry, proposal))
            return state._layout.fill(stepper.leaves(proposal))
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
        check_state(state, self._options.model_options)
        layout = state._layout
        told = Told(
            check_value(value, "value is").astype(layout.dtype),
            layout.select(grad, "grad"),
            None if x is None else layout.select(x, "x"),
            None if current_grad is None else layout.select(current_grad, "current_grad"),
        )
        # Only a state that has left the trace of its `ask` needs the proposal made again.
        if stepper := self._stepper(state, told):
            carry, proposal = _proposed.take(state, self._options) or _propose(stepper, state)
            return self._kept(stepper, stepper.advance(carry, proposal, told))
        trial = _asked.take(state, self._options) or _ask(self._options, state)[0]
        return _tell(self._options, state, trial, told)

    def result(self, state: State) -> Result:
        """The `Result` for the best point so far. It can be asked for at any time."""
        check_state(state, self._options.model_options)
        stepper = self._stepper(state)
        result = stepper.result(stepper.open(state)) if stepper else _result(self._options, state)
        return dataclasses.replace(result, state=state)

    def _stepper(self, state: State, told: Told | None = None) -> Stepper | None:
        if state._run.here.aux is not None or not _suits_stepper(
            state._layout, (self, state, told)
        ):
            return None
        stepper = _steppers.take(state, self._options)
        stepper = stepper or Stepper(self._options, state._layout, state._eps)
        _steppers.leave(state, self._options, stepper)
        return stepper

    def _kept(self, stepper: Stepper, carry: Any) -> State:
        state = stepper.close(carry)
        _steppers.leave(state, self._options, stepper)
        return state

    def tree_flatten(self) -> tuple[tuple[Options], None]:
        return (self._options,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Options]) -> "Solver":
        solver = object.__new__(cls)
        (solver._options,) = children
        return solver


def _propose(stepper: Stepper, state: State) -> tuple[Any, Any]:
    carry = stepper.open(state)
    return carry, stepper.propose(carry)


def _suits_stepper(layout: Layout, inputs: Any) -> bool:
    return layout.size <= _LARGEST_STEPPED and is_plain(inputs)


@partial(jax.jit, static_argnames="eps")
def _init(options: Options, layout: Layout, x0: list[Array], told: Told, eps: float) -> State:
    settings, seen = options.settings(layout, eps), told.joined(layout).seen
    run = first_run(settings, options, layout, layout.join(x0), seen)
    return State(*formats.store(run), layout, eps)


@jax.jit
def _ask(options: Options, state: State) -> tuple[Trial, list[Array]]:
    trial = in_kernels(propose)(*_open(options, state))
    return trial, state._layout.cut(trial.x)


@jax.jit
def _tell(options: Options, state: State, trial: Trial, told: Told) -> State:
    (settings, run), layout = _open(options, state), state._layout
    told = told.joined(layout)
    run, trial = corrected(run, trial, told)
    run = start.counted(run, is_first=jnp.bool_(False))  # `init` was given the first
    seen = told.seen._replace(aux=run.here.aux)
    run = in_kernels(advance)(settings, run, trial, seen)
    return State(*formats.store(run), layout, state._eps)


@jax.jit
def _result(options: Options, state: State) -> Result:
    # The caller has the state already, and returning it from here would copy it.
    return make_result(state._layout, ending_of(*_open(options, state)))


def _open(options: Options, state: State) -> tuple[Settings, Run]:
    return options.settings(state._layout, state._eps), options.load(state)

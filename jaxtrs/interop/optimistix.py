"""The solver as an optimistix minimiser. Needs the `optimistix` extra."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._api.options import refuse_exact
from jaxtrs._api.solver import Solver
from jaxtrs._api.state import State
from jaxtrs._arrays import vectors
from jaxtrs._checks import check_choice, check_number
from jaxtrs._jax.barriers import materialized
from jaxtrs._models.choice import HESSIANS
from jaxtrs._optional import require
from jaxtrs._status import Status
from jaxtrs.interop._current import Current, current, has_moved, with_check_wanted

if TYPE_CHECKING:
    import optimistix as optx
else:
    optx = require("optimistix", "optimistix")

__all__ = ["TrustLBFGS"]

_NONFINITE = (Status.NONFINITE_START, Status.NONFINITE_VALUE, Status.NONFINITE_GRADIENT)


class _State(NamedTuple):
    inner: State
    aux: Any  # at the current point


class TrustLBFGS(optx.AbstractMinimiser):
    """L-BFGS in a trust region, for `optimistix.minimise`.

    It stops, as optimistix's solvers do, when a step changes y by less than `atol + rtol·|y|`
    and f by less than `atol + rtol·|f|`. A small trust radius makes any step short, so the
    quasi-Newton step from there must be within the tolerance too. Before it reports success, it
    also checks with a few more evaluations that f cannot fall by more than its tolerance.

    A step is one evaluation, accepted or not. `solution.stats["status"]` is a `jaxtrs.Status`,
    which says more about a failure than `solution.result` can. The option `autodiff_mode` is
    honoured. Differentiate with the default `ImplicitAdjoint`.

    Attributes:
        rtol: the relative tolerance.
        atol: the absolute tolerance.
        norm: the norm in which a change in y, divided by its tolerance, must be less than one.
        history_length: how many recent steps L-BFGS remembers.
        hessian: how the Hessian is estimated, as in `jaxtrs.minimize`.

    Examples:
        >>> import jax.numpy as jnp, jaxtrs, optimistix
        >>> solver = jaxtrs.interop.optimistix.TrustLBFGS(rtol=1e-5, atol=1e-5)
        >>> solution = optimistix.minimise(lambda y, a: jnp.cosh(y - a), solver, 0.0, args=3.0)
        >>> print(f"{solution.value:.3f}")
        3.000
    """

    rtol: float
    atol: float
    norm: Callable[[Any], Array] = optx.max_norm
    history_length: int = 10
    hessian: str = dataclasses.field(default="lbfgs", kw_only=True, metadata={"static": True})

    def __check_init__(self) -> None:
        check_number("rtol", self.rtol)
        check_number("atol", self.atol)
        check_number("history_length", self.history_length, positive=True, integer=True)
        refuse_exact(self.hessian)
        check_choice("hessian", self.hessian, HESSIANS)

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        if "lower" in options or "upper" in options:
            # optimistix would differentiate the solution as if there were no bounds.
            raise ValueError("TrustLBFGS takes no bounds. Use jaxtrs.minimize, which does.")
        # The start may be a constant of the program.
        value, grad, aux = _evaluate(fn, materialized(y), args, options)
        return _State(self._solver.init(y, value, grad), aux)

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Any, _State, Any]:
        solver = self._solver
        slack = self.atol + self.rtol * jnp.abs(current(state.inner).value)
        solver._options = dataclasses.replace(solver._options, slack=slack)
        value, grad, aux = _evaluate(fn, solver.ask(state.inner), args, options)
        inner = solver.tell(state.inner, value, grad)
        accepted, here = has_moved(state.inner, inner), current(inner)
        settled = lax.cond(
            accepted & self._is_short(current(state.inner), here),
            lambda: self._is_small(self._solver.result(inner).hess_inv(here.grad), here.x),
            lambda: jnp.bool_(False),
        )
        aux = vectors.select(accepted, aux, state.aux)
        return here.x, _State(with_check_wanted(inner, settled), aux), aux

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Array, optx.RESULTS]:
        status, results = self._status(state), optx.RESULTS
        nonfinite = jnp.isin(status, jnp.array(_NONFINITE))
        failure = results.where(nonfinite, results.nonfinite, results.nonlinear_divergence)
        sound = (status == Status.CONVERGED) | (status == Status.RUNNING)
        return status != Status.RUNNING, results.where(sound, results.successful, failure)

    def postprocess(
        self,
        fn: Any,
        y: Any,
        aux: Any,
        args: Any,
        options: Any,
        state: _State,
        tags: Any,
        result: optx.RESULTS,
    ) -> tuple[Any, Any, dict[str, Any]]:
        status = self._status(state)
        status = jnp.where(status == Status.RUNNING, jnp.int32(Status.MAXITER), status)
        # If no step was taken, `aux` is only a placeholder.
        return y, state.aux, {"status": status}

    @property
    def _solver(self) -> Solver:
        return Solver(self.history_length, hessian=self.hessian)

    def _status(self, state: _State) -> Array:
        return self._solver.result(state.inner).status

    def _is_short(self, old: Current, new: Current) -> Array:
        dx = jax.tree.map(jnp.subtract, new.x, old.x)
        return self._is_small(dx, new.x) & self._is_small(new.value - old.value, new.value)

    def _is_small(self, change: Any, size: Any) -> Array:
        def relative(change: Array, size: Array) -> Array:
            return jnp.abs(change) / (self.atol + self.rtol * jnp.abs(size))

        return self.norm(jax.tree.map(relative, change, size)) < 1


def _evaluate(fn: Any, y: Any, args: Any, options: dict[str, Any]) -> tuple[Array, Any, Any]:
    mode = options.get("autodiff_mode", "bwd")
    check_choice("autodiff_mode", mode, ("bwd", "fwd"))

    def with_outputs(y: Any) -> tuple[Array, tuple[Array, Any]]:
        value, aux = fn(y, args)
        return value, (value, aux)

    differentiate: Any = jax.grad if mode == "bwd" else jax.jacfwd
    grad, (value, aux) = differentiate(with_outputs, has_aux=True)(y)
    return value, grad, aux

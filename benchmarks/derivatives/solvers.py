"""Each library's minimum, as a function of the start, the arguments and its two tolerances."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jaxopt
import lineax
import optimistix
from jax import Array

import jaxtrs

_MOST_STEPS = 2000
_LARGEST_DIRECT = 100  # up to here the peers factor H, which is their fastest way

Inner = Callable[[Array, Array, Any], Array]


def jaxtrs_default(inner: Inner, x0: Array, args: Any, *_: Array) -> Array:
    return jaxtrs.minimize(inner, x0, args).x


def jaxtrs_with_gtol(inner: Inner, x0: Array, args: Any, tol: Array, _: Array) -> Array:
    return jaxtrs.minimize(inner, x0, args, gtol=tol).x


def with_optimistix(inner: Inner, x0: Array, args: Any, tol: Any, linear_tol: Any) -> Array:
    is_direct = x0.size <= _LARGEST_DIRECT
    linear = lineax.Cholesky() if is_direct else lineax.CG(linear_tol, linear_tol)
    return optimistix.minimise(
        lambda x, args: inner(x, *args),
        optimistix.LBFGS(tol, tol),
        x0,
        args,
        max_steps=_MOST_STEPS,
        adjoint=optimistix.ImplicitAdjoint(linear),
        throw=False,
        tags=frozenset({lineax.positive_semidefinite_tag}),
    ).value


def with_jaxopt(inner: Inner, x0: Array, args: Any, tol: Any, linear_tol: Any) -> Array:
    is_direct = x0.size <= _LARGEST_DIRECT
    iterative = partial(jaxopt.linear_solve.solve_cg, tol=linear_tol)
    linear = jaxopt.linear_solve.solve_cholesky if is_direct else iterative
    solver = jaxopt.LBFGS(
        inner,
        tol=tol,
        maxiter=_MOST_STEPS,
        implicit_diff_solve=linear,
        stop_if_linesearch_fails=True,
    )
    return solver.run(x0, *args).params


DEFAULT, OWN = "jaxtrs, defaults", "jaxtrs"
PEERS = ["optimistix", "jaxopt"]
SOLVERS: dict[str, Callable[..., Array]] = {
    DEFAULT: jaxtrs_default,
    OWN: jaxtrs_with_gtol,
    "optimistix": with_optimistix,
    "jaxopt": with_jaxopt,
}

"""Each solver. An evaluation is f, the constraints and their derivatives, at one point."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import ipyopt
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize
import slsqp_jax

from benchmarks.constraints.problems import BUDGET, Problem
from jaxtrs.interop.scipy import trust_lbfgs

GTOL = 1e-6


class Answer(NamedTuple):
    x: Any
    evaluations: int | None
    success: bool


class _Counted:
    """The parts of an evaluation, one at a time. Asking at the same point again is free."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.seen: dict[bytes, tuple[np.ndarray, ...]] = {}

    def __call__(self, part: int, x: np.ndarray) -> np.ndarray:
        if x.tobytes() not in self.seen:
            self.seen[x.tobytes()] = self.problem.evaluate(x)
        return self.seen[x.tobytes()][part].copy()


def _scipy(method: Any, options: dict[str, Any], problem: Problem) -> Answer:
    at = _Counted(problem)

    def rows(kind: str, chosen: np.ndarray) -> dict[str, Any]:
        return {"type": kind, "fun": lambda x: at(2, x)[chosen], "jac": lambda x: at(3, x)[chosen]}

    kinds = {"eq": problem.most == 0, "ineq": problem.most > 0}
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.minimize(
            partial(at, 0),
            problem.x0,
            jac=partial(at, 1),
            method=method,
            bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
            constraints=[rows(kind, chosen) for kind, chosen in kinds.items() if chosen.any()],
            options={"maxiter": BUDGET, **options},
        )
    return Answer(result.x, len(at.seen), bool(result.success))


def _ipopt(problem: Problem) -> Answer:
    at, m, n = _Counted(problem), problem.most.size, problem.x0.size

    def fill(part: int, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        out[()] = at(part, x).ravel()
        return out

    options = {"hessian_approximation": "limited-memory", "max_iter": BUDGET, "print_level": 0}
    solver = ipyopt.Problem(
        *(n, problem.lower, problem.upper, m, np.zeros(m), problem.most),
        *(tuple(np.indices((m, n)).reshape(2, -1)), (np.array([], int), np.array([], int))),
        lambda x: float(at(0, x)),
        *(partial(fill, part) for part in (1, 2, 3)),
        ipopt_options={**options, "sb": "yes", "bound_relax_factor": 0.0},
    )
    x, _, status = solver.solve(problem.x0.copy())
    return Answer(x, len(at.seen), status in (0, 1))


def _slsqp_jax(problem: Problem) -> Answer:
    """It does not count its evaluations."""
    equal, unequal = np.flatnonzero(problem.most == 0), np.flatnonzero(problem.most)
    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=(lambda x, _: problem.c(x)[equal]) if equal.size else None,
        ineq_constraint_fn=(lambda x, _: problem.c(x)[unequal]) if unequal.size else None,
        n_eq_constraints=equal.size,
        n_ineq_constraints=unequal.size,
        bounds=jnp.column_stack([problem.lower, problem.upper]),
    )
    result = optx.minimise(
        lambda x, _: (problem.f(x), None),
        solver,
        problem.x0,
        has_aux=True,
        max_steps=BUDGET,
        throw=False,
    )
    return Answer(result.value, None, bool(result.result == optx.RESULTS.successful))


# The adapter takes the steps of `minimize`, whose ftol is zero, and compiles once for each size.
SOLVERS = {
    "jaxtrs": partial(_scipy, trust_lbfgs, {"ftol": 0, "gtol": GTOL}),
    "jaxtrs-default": partial(_scipy, trust_lbfgs, {"ftol": 0}),
    "SLSQP": partial(_scipy, "SLSQP", {"ftol": 1e-10}),
    "Ipopt": _ipopt,
    "slsqp-jax": _slsqp_jax,
}

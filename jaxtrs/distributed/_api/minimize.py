"""Several local minima: `minimize` and `least_squares`."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxtrs.distributed._fit_result import LeastSquaresResult
from jaxtrs.distributed._problem import checks
from jaxtrs.distributed._problem.box import read_starts
from jaxtrs.distributed._problem.constraints import Constraints, Rows
from jaxtrs.distributed._problem.objectives import (
    Differentiated,
    Function,
    Objective,
    Output,
    SumOfSquares,
)
from jaxtrs.distributed._problem.options import Options, Shared, show_shared
from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._result import Ending, Result
from jaxtrs.distributed._running import Simulator
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._search.restarts import Restarts
from jaxtrs.distributed._search.scale import Scale, first_scale
from jaxtrs.distributed._search.thread import Thread
from jaxtrs.distributed._surrogate.hessians import GaussNewton, quasi_newton


@show_shared
def minimize(
    simulate: Simulator,
    starts: ArrayLike,
    *,
    objective: Function | None = None,
    constraints: Constraints = (),
    scale: ArrayLike | None = None,
    log: ArrayLike | None = None,
    restarts: int | None = None,
    hessian: str = "lbfgs",
    memory: int = 20,
    radius: float = 0.1,
    xtol: float = 1e-6,
    **shared: Unpack[Shared],
) -> Result:
    """Find local minima of f(x) = F(x, y(x)), where a simulator gives y but no derivative.

    A local trust-region search, called a thread, runs from each start. The threads' simulations run
    in parallel, and each thread estimates dy/dx from the simulations of all. The default method is
    the limited-memory distributed BFGS of Gao et al. (2021, Front. Appl. Math. Stat. 7:673412).

    Args:
        simulate: Takes a NumPy vector x and returns y, a number or a vector. If it raises, or
            returns NaN or infinity, the search records a failure and avoids that point.
        starts: One point, or an array with a point in each row, or the number of points to spread
            between finite bounds. A start outside the bounds is moved to the nearest point inside.
        objective: The function F(x, y), written in JAX. By default y is the objective, and must be
            a number.
        constraints: A `jaxtrs.Constraint`, or a sequence of them, whose function c(x, y) is written
            in JAX. The starts need not meet them, but every minimum that is reported does.
        scale: Each variable's typical size. By default each thread finds it from the variable's
            magnitude and a few simulations, and follows it as the variable moves.
        log: The indices of positive variables to search by their logarithms, or a boolean mask.
            The simulator and the result have the variables themselves. Their `scale` is a change
            in the natural logarithm.
        restarts: How many more threads look for other minima, if the starts lead to more than one.
            They begin within the box that the starts span. The default is half the number of
            starts, or the whole number if there are constraints.
        hessian: How each thread estimates the Hessian: "lbfgs", or the dense "bfgs" or "sr1".
            It has no effect while a constraint is in the way.
        memory: How many steps "lbfgs" remembers, each with the change of gradient over it.
        radius: The first trust radius, which limits a step's length, as a fraction of `scale`.
        xtol: The trust radius at which a thread stops, as a fraction of `scale`.

    Other Parameters:
        lower (ArrayLike | None): The lower bounds: one number, or one for each variable. None or
            infinity means no bound. Nothing is simulated outside the bounds.
        upper (ArrayLike | None): The upper bounds, in the same forms.
        integers (ArrayLike | None): The indices of the integer variables, or a boolean mask.
        executor (Any): Where simulations run: a `concurrent.futures.Executor` or a Dask client.
            By default they run in local processes.
        workers (int | None): The number of local processes, by default one for each core. It cannot
            be combined with `executor`.
        asynchronous (bool): Whether a thread goes on as soon as its own simulations end. By
            default simulations run in batches, called rounds, and all threads wait for the slowest.
        store (str | PathLike | None): The path of an SQLite file that keeps every simulation.
            Repeat the call to resume from it.
        label (str | None): A name for the simulator's version. A store that was made with another
            label is refused.
        retry_failed (bool): Whether to simulate a point again if the store says that it failed.
        timeout (float | None): The seconds after which a running simulation counts as failed.
        max_simulations (int | None): The most simulations that the search may use, including those
            that fail and those that it reads from the store.
        seed (int): The seed for all random choices, by default 0. It fixes the result, unless the
            search is asynchronous.
        progress (bool): Whether to show a progress bar.

    Raises:
        RuntimeError: If the first simulations all fail. The message shows the first failure.

    Examples:
        >>> from jaxtrs import distributed
        >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - 0.5) ** 2
        >>> result = distributed.minimize(wells, 8, lower=[-2, -2], upper=[2, 2])
        >>> sorted(result.minima.round(3).tolist())
        [[-1.0, 0.5], [1.0, 0.5]]
    """
    options = Options.of("minimize", radius, xtol, log, shared)
    box, points = read_starts(starts, options)
    rows = Rows.of(constraints)
    restarts = _restart_count(restarts, points, rows)
    guess = first_scale(box, points, scale)
    space = Space(box, points[0], guess.lengths)
    F = Output() if objective is None else Differentiated("objective", objective)
    make_hessian = quasi_newton(hessian, memory, space.size)
    shape = () if objective is None else None
    with Engine(simulate, space, options, make_hessian, shape, rows=rows) as engine:
        return Result(**_describe(engine, _find_minima(engine, guess, points, restarts, F)))


@show_shared
def least_squares(
    residuals: Simulator,
    starts: ArrayLike,
    *,
    constraints: Constraints = (),
    scale: ArrayLike | None = None,
    log: ArrayLike | None = None,
    restarts: int | None = None,
    radius: float = 0.1,
    xtol: float = 1e-6,
    **shared: Unpack[Shared],
) -> LeastSquaresResult:
    """Find local minima of f(x) = Σ rᵢ(x)², by the distributed Gauss-Newton method.

    `residuals` is the simulator: it takes a NumPy vector x and returns the vector r. Because the
    search sees each residual, it needs far fewer simulations than `minimize` would on their sum of
    squares. A constraint's function gets x and r. The other arguments are as in `minimize`.

    Examples:
        >>> from jaxtrs import distributed
        >>> valley = lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]]
        >>> distributed.least_squares(valley, [-1.2, 1.0]).x.round(4)
        array([1., 1.])
    """
    options = Options.of("least_squares", radius, xtol, log, shared)
    box, points = read_starts(starts, options)
    rows = Rows.of(constraints)
    restarts = _restart_count(restarts, points, rows)
    guess = first_scale(box, points, scale)
    space = Space(box, points[0], guess.lengths)
    with Engine(residuals, space, options, GaussNewton, rows=rows) as engine:
        threads = _find_minima(engine, guess, points, restarts, SumOfSquares())
        found = threads[0].findings
        tangents: dict[str, Any] = (
            {
                "_factor": found.jacobian,
                "_normals": found.normals,
                "_slope_error": found.slope_error,
            }
            if found
            else {}
        )
        return LeastSquaresResult(**_describe(engine, threads), **tangents, _is_fixed=~box.is_free)


def _restart_count(restarts: int | None, starts: np.ndarray, rows: Rows) -> int:
    if restarts is None:
        # On their way to the constraints, more threads end up in the same basins.
        return len(starts) if rows else len(starts) // 2
    return checks.threads("restarts", restarts, starts.shape[1], least=0)


def _find_minima(
    engine: Engine, guess: Scale, starts: np.ndarray, restarts: int, objective: Objective
) -> list[Thread]:
    """The threads that have a point of their own, best first."""
    engine.measure_scale(guess, starts, [objective])
    first = engine.start(starts, [objective] * len(starts))
    engine.run(Restarts(engine, first, objective, restarts).recruit)
    ended = (t for t in engine.threads if t.center is not None and t.merged_into is None)
    return sorted(ended, key=lambda thread: thread.standing)


def _describe(engine: Engine, threads: list[Thread]) -> dict[str, Any]:
    """The fields of a `Result`."""
    report = engine.report(success=threads[0].ending is Ending.CONVERGED)
    outcomes = dict(zip(engine.threads, report["threads"], strict=True))
    best = outcomes[threads[0]]
    minima = [outcomes[t] for t in threads if t.ending is Ending.CONVERGED]
    found = threads[0].findings
    return dict(
        **report,
        x=best.x,
        y=best.y,
        fun=best.fun,
        minima=np.array([thread.x for thread in minima]).reshape(len(minima), len(best.x)),
        values=np.array([thread.fun for thread in minima]),
        violation=best.violation,
        multipliers=engine.rows.spread(found.multipliers if found else np.full((), np.nan)),
    )

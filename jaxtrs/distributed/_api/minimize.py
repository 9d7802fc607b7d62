"""Several local minima: `minimize` and `least_squares`."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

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
from jaxtrs.distributed._search.scaling import settle_scale
from jaxtrs.distributed._surrogate.hessians import GaussNewton, quasi_newton


@show_shared
def minimize(
    simulate: Simulator,
    starts: ArrayLike,
    *,
    objective: Function | None = None,
    constraints: Constraints = (),
    scale: ArrayLike | None = None,
    restarts: int | None = None,
    hessian: str = "lbfgs",
    memory: int = 20,
    radius: float = 0.1,
    xtol: float = 1e-6,
    **shared: Unpack[Shared],
) -> Result:
    """Find local minima of f(x) = F(x, y(x)), where a simulator gives y but no derivative.

    One trust-region search, a thread, runs from each start. The threads' simulations run in
    parallel, and each thread estimates dy/dx from those of all. The default method is L-DBFGS
    (Gao et al., 2021, Front. Appl. Math. Stat. 7:673412).

    Args:
        simulate: Maps a NumPy vector x to y, a number or a vector. It may fail.
        starts: One point, or one row a thread, or a count of threads to spread over the bounds.
            A start outside the bounds is moved to the nearest point inside.
        objective: F(x, y), written in JAX. By default y itself.
        constraints: A `jaxtrs.Constraint`, or a sequence of them, whose function c(x, y) is written
            in JAX. The starts need not meet them, and every minimum that is reported does.
        scale: The size of each variable. By default the width of its bounds; without them, or if
            they are far wider than the starts, its size among the starts. A few simulations check
            a size that may only stand for zero.
        restarts: If the starts lead to several minima, so many more threads then look for others,
            within the box that the starts span. By default as many as there are starts with
            constraints, and half as many without.
        hessian: "lbfgs", or the dense "bfgs" or "sr1". With constraints, the fitted curvature of
            the outputs takes its place.
        memory: How many pairs "lbfgs" keeps.
        radius: The first trust radius, as a fraction of `scale`.
        xtol: The last one.

    Other Parameters:
        lower (ArrayLike | None): A number, or one a variable. None or infinity leaves a side open.
        upper (ArrayLike | None): Likewise.
        integers (ArrayLike | None): The indices of the integer variables, or a boolean mask.
        executor (Any): A `concurrent.futures.Executor` or a Dask client. By default, local
            processes.
        workers (int | None): How many local processes. By default, one a core.
        asynchronous (bool): Whether a thread goes on as soon as its own simulations end. By
            default all wait for the slowest, in rounds, and the seed fixes the result.
        store (str | PathLike | None): An SQLite file that keeps every simulation. The same call
            again resumes from it.
        label (str | None): Names the simulator's version. A store under another label is refused.
        retry_failed (bool): Whether to run again the points that the store has as failed.
        timeout (float | None): Seconds that one simulation may run.
        max_simulations (int | None): A limit on `nsim`, which counts failed and reused
            simulations too.
        seed (int): For the starts and the sampling directions. By default 0.
        progress (bool): Whether to show a progress bar.

    Raises:
        RuntimeError: If every simulation fails. The message shows the first failure.

    Examples:
        >>> from jaxtrs import distributed
        >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - 0.5) ** 2
        >>> result = distributed.minimize(wells, 8, lower=[-2, -2], upper=[2, 2])
        >>> sorted(result.minima.round(3).tolist())
        [[-1.0, 0.5], [1.0, 0.5]]
    """
    options = Options.of("minimize", radius, xtol, shared)
    box, points = read_starts(starts, options)
    rows = Rows.of(constraints)
    restarts = _restart_count(restarts, points, rows)
    space = Space.around(box, points, scale)
    F = Output() if objective is None else Differentiated("objective", objective)
    make_hessian = quasi_newton(hessian, memory, space.size)
    shape = () if objective is None else None
    with Engine(simulate, space, options, make_hessian, shape, rows=rows) as engine:
        return _find_minima(engine, points, restarts, F)


@show_shared
def least_squares(
    residuals: Simulator,
    starts: ArrayLike,
    *,
    constraints: Constraints = (),
    scale: ArrayLike | None = None,
    restarts: int | None = None,
    radius: float = 0.1,
    xtol: float = 1e-6,
    **shared: Unpack[Shared],
) -> Result:
    """Find local minima of f(x) = Σ rᵢ(x)², by the distributed Gauss-Newton method.

    `residuals` is the simulator, and returns the vector r. Seeing each residual, this needs far
    fewer simulations than `minimize` on their sum. The other arguments are those of `minimize`.
    A constraint's function gets x and r.

    Examples:
        >>> from jaxtrs import distributed
        >>> valley = lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]]
        >>> distributed.least_squares(valley, [-1.2, 1.0]).x.round(4)
        array([1., 1.])
    """
    options = Options.of("least_squares", radius, xtol, shared)
    box, points = read_starts(starts, options)
    rows = Rows.of(constraints)
    restarts = _restart_count(restarts, points, rows)
    space = Space.around(box, points, scale)
    with Engine(residuals, space, options, GaussNewton, rows=rows) as engine:
        return _find_minima(engine, points, restarts, SumOfSquares())


def _restart_count(restarts: int | None, starts: np.ndarray, rows: Rows | None) -> int:
    if restarts is None:
        # On their way to the constraints, more threads end up in the same basins.
        return len(starts) // 2 if rows is None else len(starts)
    return checks.threads("restarts", restarts, starts.shape[1], least=0)


def _find_minima(engine: Engine, starts: np.ndarray, restarts: int, objective: Objective) -> Result:
    settle_scale(engine, starts)
    first = engine.start(starts, [objective] * len(starts))
    engine.run(Restarts(engine, first, objective, restarts).recruit)

    threads = [t for t in engine.threads if t.center is not None and t.merged_into is None]
    threads.sort(key=lambda t: (t.region.standing, t.ending is not Ending.CONVERGED))
    outcomes = dict(zip(engine.threads, engine.outcomes(), strict=True))
    best = outcomes[threads[0]]
    minima = [outcomes[t] for t in threads if t.ending is Ending.CONVERGED]
    return Result(
        **engine.report(success=best.status is Ending.CONVERGED),
        x=best.x,
        y=best.y,
        fun=best.fun,
        minima=np.array([thread.x for thread in minima]).reshape(len(minima), len(best.x)),
        values=np.array([thread.fun for thread in minima]),
        violation=best.violation,
        multipliers=threads[0].region.multipliers,
    )

"""Several local minima: `minimize` and `least_squares`."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtrs.distributed._problem import checks
from jaxtrs.distributed._problem.objectives import (
    Differentiated,
    Function,
    Objective,
    Output,
    SumOfSquares,
)
from jaxtrs.distributed._problem.options import Options
from jaxtrs.distributed._problem.space import Space, read_starts
from jaxtrs.distributed._result import Ending, Result
from jaxtrs.distributed._running import Simulator
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._search.restarts import restart_points
from jaxtrs.distributed._surrogate.hessians import GaussNewton, Hessian, quasi_newton


def minimize(
    simulate: Simulator,
    starts: ArrayLike,
    *,
    objective: Function | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    integers: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    restarts: int | None = None,
    hessian: str = "lbfgs",
    memory: int = 20,
    radius: float = 0.1,
    xtol: float = 1e-6,
    executor: Any = None,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    label: str | None = None,
    timeout: float | None = None,
    max_simulations: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Find local minima of f(x) = F(x, y(x)), where a simulator gives y but no derivative.

    One trust-region thread runs from each start. In a round all threads ask for simulations,
    which run in parallel, and each then estimates dy/dx from those of every thread. The default is
    L-DBFGS (Gao et al., 2021, Front. Appl. Math. Stat. 7:673412).

    Args:
        simulate: Maps a NumPy vector x to y, a number or a vector. It may fail.
        starts: One point, or one row a thread, or a count of threads to spread over the bounds.
            A start outside the bounds is moved to the nearest point inside.
        objective: F(x, y), written in JAX. By default y itself.
        lower: A number, or one a variable. None or infinity leaves a side open.
        upper: Likewise.
        integers: The indices of the integer variables, or a boolean mask.
        scale: The size of each variable. By default the width of its bounds; without them, its
            largest magnitude among the starts, or 1 if that is zero.
        restarts: If the starts lead to several minima, so many more threads then look for others,
            within the box that the starts span. By default half as many as there are starts.
        hessian: "lbfgs", or the dense "bfgs" or "sr1".
        memory: How many pairs "lbfgs" keeps.
        radius: The first trust radius, as a fraction of `scale`.
        xtol: The last one. Raise it for a noisy simulator.
        executor: A `concurrent.futures.Executor` or a Dask client. By default, local processes.
        workers: How many local processes. By default, one a core.
        store: An SQLite file that keeps every simulation. The same call again resumes from it.
        label: Names the simulator's version. A store under another label is refused.
        timeout: Seconds for one simulation.
        max_simulations: A limit on `nsim`, which counts failed and reused simulations too.
        seed: For the starts and the sampling directions.
        progress: Whether to show a progress bar.

    Raises:
        RuntimeError: If every simulation fails. The message shows the first failure.

    Example:
        >>> from jaxtrs import distributed
        >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - 0.5) ** 2
        >>> result = distributed.minimize(wells, 8, lower=[-2, -2], upper=[2, 2])
        >>> sorted(result.minima.round(3).tolist())
        [[-1.0, 0.5], [1.0, 0.5]]
    """
    box, points = read_starts(starts, lower, upper, integers, seed)
    restarts = _restart_count(restarts, points)
    space = Space.around(box, points, scale)
    F = Output() if objective is None else Differentiated("objective", objective)
    make_hessian = quasi_newton(hessian, memory, space.size)
    options = Options(radius, xtol, executor, workers, store, label, timeout, max_simulations, seed)
    with Engine(simulate, space, options, progress, () if objective is None else None) as engine:
        return _find_minima(engine, points, restarts, F, make_hessian)


def least_squares(
    residuals: Simulator,
    starts: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    integers: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    restarts: int | None = None,
    radius: float = 0.1,
    xtol: float = 1e-6,
    executor: Any = None,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    label: str | None = None,
    timeout: float | None = None,
    max_simulations: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Find local minima of f(x) = Σ rᵢ(x)², by the distributed Gauss-Newton method.

    `residuals` is the simulator, and returns the vector r. Seeing each residual, this needs far
    fewer simulations than `minimize` on their sum. The other arguments are those of `minimize`.

    Example:
        >>> from jaxtrs import distributed
        >>> valley = lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]]
        >>> distributed.least_squares(valley, [-1.2, 1.0]).x.round(4)
        array([1., 1.])
    """
    box, points = read_starts(starts, lower, upper, integers, seed)
    restarts = _restart_count(restarts, points)
    options = Options(radius, xtol, executor, workers, store, label, timeout, max_simulations, seed)
    with Engine(residuals, Space.around(box, points, scale), options, progress) as engine:
        return _find_minima(engine, points, restarts, SumOfSquares(), GaussNewton)


def _restart_count(restarts: int | None, starts: np.ndarray) -> int:
    if restarts is None:
        return len(starts) // 2
    return checks.threads("restarts", restarts, starts.shape[1], least=0)


def _find_minima(
    engine: Engine,
    starts: np.ndarray,
    restarts: int,
    objective: Objective,
    make_hessian: Callable[[], Hessian],
) -> Result:
    first = engine.search(starts, [objective] * len(starts), make_hessian)
    found = np.array([thread.u for thread in first if thread.ending is Ending.CONVERGED])
    if len(found) > 1 and restarts and not engine.stopped:
        space = engine.training.space
        origins = space.to_u(starts)
        ends = [
            t.destination() if t.center is not None else u
            for t, u in zip(first, origins, strict=True)
        ]
        points = restart_points(origins, np.array(ends), found, restarts, engine.rng())
        engine.search([space.to_x(u) for u in points], [objective] * restarts, make_hessian)

    threads = [thread for thread in engine.outcomes() if not np.isnan(thread.fun)]
    threads.sort(key=lambda thread: (thread.fun, thread.status is not Ending.CONVERGED))
    best, minima = threads[0], [t for t in threads if t.status is Ending.CONVERGED]
    return Result(
        **engine.report(success=best.status is Ending.CONVERGED),
        x=best.x,
        y=best.y,
        fun=best.fun,
        minima=np.array([thread.x for thread in minima]).reshape(len(minima), len(best.x)),
        values=np.array([thread.fun for thread in minima]),
    )

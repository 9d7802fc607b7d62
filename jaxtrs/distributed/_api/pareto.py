"""The Pareto front of two objectives: `pareto`."""

from collections.abc import Sequence
from typing import Unpack

from numpy.typing import ArrayLike

from jaxtrs.distributed._problem import checks
from jaxtrs.distributed._problem.box import read_starts
from jaxtrs.distributed._problem.constraints import Constraints, Rows
from jaxtrs.distributed._problem.objectives import Differentiated, Function
from jaxtrs.distributed._problem.options import Options, Shared, show_shared
from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._result import Front
from jaxtrs.distributed._running import Simulator
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._search.front import FrontSearch
from jaxtrs.distributed._search.scaling import settle_scale
from jaxtrs.distributed._surrogate.hessians import quasi_newton


@show_shared
def pareto(
    simulate: Simulator,
    starts: ArrayLike,
    *,
    objectives: Sequence[Function],
    constraints: Constraints = (),
    tradeoffs: int | None = None,
    scale: ArrayLike | None = None,
    hessian: str = "lbfgs",
    memory: int = 20,
    radius: float = 0.1,
    xtol: float = 1e-5,
    **shared: Unpack[Shared],
) -> Front:
    """Find points at which neither of two objectives can fall unless the other rises.

    Threads from the starts find the two ends of the front. Then one thread for each trade-off
    between them sets out from the simulation that suits it best. The front need not be convex.

    Args:
        objectives: Two functions F(x, y), written in JAX, both to be minimised.
        tradeoffs: How many points to seek, the ends included. By default one a start, and no
            fewer than 10.

    The other arguments are those of `minimize`.

    Examples:
        >>> from jaxtrs import distributed
        >>> costs = lambda x: [x[0] ** 2, (x[0] - 2) ** 2]
        >>> both = (lambda x, y: y[0], lambda x, y: y[1])
        >>> front = distributed.pareto(costs, [0.5], objectives=both, tradeoffs=3)
        >>> front.values.round(1).tolist()
        [[0.0, 4.0], [1.0, 1.0], [4.0, 0.0]]
    """
    if not isinstance(objectives, Sequence) or len(objectives) != 2:
        raise ValueError(f"`objectives` must be two functions F(x, y), got {objectives!r}.")
    pair = [Differentiated(f"objectives[{i}]", F) for i, F in enumerate(objectives)]
    options = Options.of("pareto", radius, xtol, shared)
    box, points = read_starts(starts, options)
    space = Space.around(box, points, scale)
    tradeoffs = max(len(points), 10) if tradeoffs is None else tradeoffs
    tradeoffs = checks.threads("tradeoffs", tradeoffs, len(box.lower), least=2)
    make_hessian = quasi_newton(hessian, memory, space.size)
    with Engine(simulate, space, options, make_hessian, rows=Rows.of(constraints)) as engine:
        settle_scale(engine, points)
        search = FrontSearch(engine, pair)
        ends = search.find_ends(points)
        return search.front([*ends, *search.fill_in(ends, tradeoffs)])

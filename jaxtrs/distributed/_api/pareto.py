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
from jaxtrs.distributed._search.scale import first_scale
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
    log: ArrayLike | None = None,
    hessian: str = "lbfgs",
    memory: int = 20,
    radius: float = 0.1,
    xtol: float = 1e-5,
    **shared: Unpack[Shared],
) -> Front:
    """Find points at which neither of two objectives can fall unless the other rises.

    These points form the Pareto front, which need not be convex. Local searches from the starts
    first find its two ends, by minimising each objective. One more search then finds each point
    between the ends.

    Args:
        objectives: Two functions F(x, y), written in JAX, both to be minimised.
        tradeoffs: How many points to look for, including the two ends. The default is the number
            of starts, or 10 if that is more.

    The other arguments are as in `minimize`.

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
    options = Options.of("pareto", radius, xtol, log, shared)
    box, points = read_starts(starts, options)
    guess = first_scale(box, points, scale)
    space = Space(box, points[0], guess.lengths)
    tradeoffs = max(len(points), 10) if tradeoffs is None else tradeoffs
    tradeoffs = checks.threads("tradeoffs", tradeoffs, len(box.lower), least=2)
    make_hessian = quasi_newton(hessian, memory, space.size)
    with Engine(simulate, space, options, make_hessian, rows=Rows.of(constraints)) as engine:
        engine.measure_scale(guess, points, pair)
        search = FrontSearch(engine, pair)
        ends = search.find_ends(points)
        return search.front([*ends, *search.fill_in(ends, tradeoffs)])

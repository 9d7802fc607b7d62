"""The first units and radius of a run with constraints.

In units that are far apart, different constraints look parallel, and the first subproblem would
be nonsense. A variable's unit should be no shorter than its start, and no longer than the change
that alters f or a constraint by its whole size. The user's units are kept unless they clearly
cannot all be so.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import flat, reciprocal
from jaxtrs._step import radius, rescaling
from jaxtrs._step.constraints import feasibility
from jaxtrs._step.constraints.state import Rows
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings

_CLEARLY = 100.0


def begin(settings: Settings, run: Run) -> Run:
    assert run.constraints is not None
    if settings.radius is not None:
        return run
    rows, scale = run.constraints.rows, flat(run.scale)
    sizes, longest = _sizes(run, rows)
    common = jnp.min(longest / scale)
    if settings.rules.rescaling:
        is_off = (jnp.max(sizes / scale) > _CLEARLY * common) & ~run.model.is_informed
        guess = jnp.where(sizes > 0, sizes, jnp.where(longest < jnp.inf, longest, common * scale))
        scale = jnp.where(is_off, rescaling.limited(guess), scale)
        run = run._replace(scale=vectors.unflat(scale, run.scale))

    first = radius.first(settings, vectors.divide(run.here.x, run.scale))
    for_f = radius.within_reason(settings, first, run.here, vectors.norm(run.g))
    distances = rows.violations * reciprocal(factors.norms(rows.J * scale[None], axis=1))
    farthest = jnp.maximum(vectors.norm(sizes / scale), 1)
    return run._replace(
        radius=jnp.maximum(for_f, jnp.minimum(2 * vectors.norm(distances), farthest))
    )


def _sizes(run: Run, rows: Rows) -> tuple[Array, Array]:
    """For each variable, its size or else zero, and the longest that its unit can be."""
    x, g = abs(flat(run.here.x)), abs(flat(run.here.grad))
    breadths = feasibility.breadths(rows, x) + rows.room
    by_constraints = jnp.max(abs(rows.J) * reciprocal(breadths)[:, None], axis=0)
    longest = 1 / jnp.maximum(by_constraints, g * reciprocal(abs(run.here.value) + jnp.sum(g * x)))
    if run.box is not None:
        widths = flat(run.box.upper) - flat(run.box.lower)
        longest = jnp.where(longest < jnp.inf, jnp.minimum(longest, widths), jnp.inf)
    # A slope of f alone is no guide to a size, since it is often zero but for rounding.
    sizes = jnp.where(x > 0, x, jnp.where(by_constraints > 0, longest, 0))
    return jnp.where(longest > 0, sizes, 0), jnp.where(longest > 0, longest, jnp.inf)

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
    rows, x = run.constraints.rows, run.here.x
    if settings.radius is not None:
        return run
    if settings.rules.rescaling:
        units = vectors.unflat(_units(run, rows), x)
        run = run._replace(scale=vectors.select(run.model.is_informed, run.scale, units))
    scaled = vectors.divide(x, run.scale)
    for_f = radius.within_reason(settings, radius.first(settings, scaled), run.here, vectors.norm(run.g))
    lengths = factors.norms(rows.J * flat(run.scale)[None], axis=1)
    distance = vectors.norm(rows.violations * reciprocal(lengths))
    for_constraints = jnp.minimum(2 * distance, jnp.maximum(vectors.norm(scaled), 1))
    return run._replace(radius=jnp.maximum(for_f, for_constraints))


def _units(run: Run, rows: Rows) -> Array:
    x, g, scale = abs(flat(run.here.x)), abs(flat(run.here.grad)), flat(run.scale)
    breadths = feasibility.breadths(rows, x) + rows.room
    by_constraints = jnp.max(abs(rows.J) * reciprocal(breadths)[:, None], axis=0)
    longest = 1 / jnp.maximum(by_constraints, g * reciprocal(abs(run.here.value) + jnp.sum(g * x)))
    if run.box is not None:
        widths = flat(run.box.upper) - flat(run.box.lower)
        x, longest = jnp.where(widths > 0, x, 0), jnp.where(widths > 0, jnp.minimum(longest, widths), jnp.inf)
    common = jnp.min(longest / scale)
    guess = jnp.where(x > 0, x, jnp.where(longest < jnp.inf, longest, common * scale))
    return jnp.where(jnp.max(x / scale) > _CLEARLY * common, rescaling.limited(guess), scale)

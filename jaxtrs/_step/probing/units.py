"""Finding each variable's unit, by a probe that moves all of them a little.

Steps along the gradient hardly move a variable whose unit is too short, so their pairs cannot
show that it is. A probe can. Let it move x by s and the gradient by z, with e = max |sᵢzᵢ|. Then
the distance uᵢ over which variable i alone raises f by one is, roughly, between

    |sᵢ| / √e    and    √e / |zᵢ|

The two meet if every variable has an equal part in e. Until they nearly do, each probe takes its
lengths from the upper figure of the last. The unit is their geometric mean, which is exact if the
Hessian is diagonal. Nothing here depends on the units that the variables came in, except that a
unit is only ever lengthened, relative to the stiffest variable's, and only on good evidence.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.sums import survey
from jaxtrs._step.points import Box, Point, projected
from jaxtrs._step.settings import Settings

_GAP = 30  # between the two figures, at which a unit counts as found
_BOLDEST = 1000  # times the estimate of a unit, as the length of the next probe
_SMALL_SLOPE = 0.1  # the gradient at a minimum, as a share of its change over a probe


class Reading(NamedTuple):
    """What one probe shows."""

    lengthening: Vector  # the factor for each variable's scale
    evidence: Array  # the largest factor that the lower figure proves
    unit: Array  # u of the stiffest variable, in scaled variables; NaN if f showed no curvature
    is_settled: Array  # whether every unit has been found
    lengths: Vector  # for the next probe
    reach: Array  # how far a probe should move a scaled variable, once the units are right
    error: Array  # the rounding error of f
    energy: Array  # Σ|sᵢzᵢ|
    slope: Array  # Σ|sᵢgᵢ|

    def is_stationary(self, tolerance: Array) -> Array:
        """Whether the minimum is far nearer than the probe, or within `tolerance` in f."""
        allowed = jnp.sqrt(self.energy) * jnp.sqrt(_SMALL_SLOPE**2 * self.energy + 2 * tolerance)
        return self.slope <= allowed


def sizes(settings: Settings, x: Vector, start: Vector) -> Vector:
    """The size of each variable. If all have vanished, they count as zeros that were rounded."""
    rounding = vectors.each(lambda start: settings.eps * abs(start), start)
    is_gone = vectors.every(
        vectors.each(lambda x, least: (abs(x) <= least) | (least == 0), x, rounding)
    )
    return vectors.add(vectors.each(jnp.abs, x), rounding, is_gone.astype(vectors.dtype(x)))


def offset(settings: Settings, here: Point, box: Box | None, size: Vector, least: Vector) -> Vector:
    """A probe that moves each variable by at least `least`, and by far more than its rounding."""

    def move(x: Array, grad: Array, size: Array, least: Array, *bounds: Array) -> Array:
        length = _uneven(x) * jnp.maximum(settings.probe_share * size, least)
        # Uphill, f is curved even at the edge of a flat. But many an f is undefined beyond zero.
        is_up = jnp.where((2 * length < abs(x)) & (grad != 0), grad > 0, x >= 0)
        if bounds:
            below, above = x - bounds[0], bounds[1] - x
            is_up = jnp.where(jnp.where(is_up, above, below) < length, above > below, is_up)
        return jnp.where(is_up, length, -length)

    return vectors.each(move, here.x, here.grad, size, least, *(box or ()))


def read(
    settings: Settings, here: Point, probe: Point, box: Box | None, size: Vector, scale: Vector
) -> Reading:
    def scaled(x: Array, grad: Array, new_x: Array, new_grad: Array, scale: Array) -> Array:
        return jnp.where(new_x == x, 0, scale * abs(new_grad - grad))

    s = vectors.each(lambda x, new_x, scale: abs(new_x - x) / scale, here.x, probe.x, scale)
    z = vectors.each(scaled, here.x, here.grad, probe.x, probe.grad, scale)
    g = vectors.each(lambda g, scale: scale * abs(g), projected(here.x, here.grad, box), scale)
    # hᵢxᵢ², where h is the curvature: how much f depends on the digits of each variable.
    weights = vectors.each(
        lambda s, z, x: jnp.where(s > 0, (z * x) * (x / s), 0), s, z, vectors.divide(size, scale)
    )
    parts = vectors.multiply(s, z)
    (energy, slope, weight), (e, z_max, g_max, heaviest) = survey(
        [parts, vectors.multiply(s, g), weights], [parts, z, g, weights]
    )
    value, unit = jnp.abs(here.value), jnp.sqrt(e) / z_max

    # From here on, lengths are in multiples of `unit`. A z may be small by chance, but a variable
    # is also unlikely to go so far down its slope that f would fall by more than it is worth.
    g_share = 1 / jnp.maximum(jnp.maximum(z_max, g_max), jnp.sqrt(value) / unit)
    response = vectors.each(lambda z, g: jnp.maximum(z / z_max, g * g_share), z, g)
    lower = vectors.each(lambda s, r: jnp.where(r > 0, s * (z_max / e), 1), s, response)
    upper = vectors.each(lambda r: jnp.where(r > 0, 1 / r, 1), response)
    estimate = vectors.each(lambda a, b: jnp.sqrt(a) * jnp.sqrt(b), lower, upper)
    _, (evidence, gap) = survey([], [lower, vectors.divide(upper, lower)])

    def trusted(estimate: Array, lower: Array) -> Array:
        return jnp.clip(estimate, 1, _GAP**0.5 * jnp.maximum(lower, 1))

    def bold(estimate: Array, upper: Array, scale: Array) -> Array:
        return reach * scale * jnp.minimum(upper, _BOLDEST * jnp.maximum(estimate, 1))

    typical = jnp.maximum(heaviest, value / vectors.size(s))
    reach = settings.probe_share * jnp.sqrt(typical) * unit
    return Reading(
        lengthening=vectors.each(trusted, estimate, lower),
        evidence=evidence,
        unit=jnp.where(e > 0, unit, jnp.nan),
        is_settled=gap <= _GAP,
        lengths=vectors.each(bold, estimate, upper, scale),
        reach=reach,
        error=_rounding_error(settings, value, weight),
        energy=energy,
        slope=slope,
    )


def _rounding_error(settings: Settings, value: Array, weight: Array) -> Array:
    """For a sum of squares whose terms err as if x had been rounded. `weight` is Σhᵢxᵢ²."""
    in_terms = settings.eps * jnp.sqrt(value) * jnp.sqrt(weight)
    return 4 * settings.eps * value + in_terms + settings.resolution**2 * weight


def _uneven(like: Array) -> Array:
    """Fixed factors from 1 to 2, with no pattern that an objective could share."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.uint32).reshape(like.shape)
    scrambled = index * (index * jnp.uint32(0x9E3779B1) + jnp.uint32(0x7F4A7C15))
    return 1 + scrambled.astype(like.dtype) * 2.0**-32

"""What a probe that moves every variable a little shows of their units.

Steps along the gradient hardly move a variable whose unit is too short, so their pairs cannot
show that it is. A probe can. Let it move x by s and the gradient by z, with e = max |sᵢzᵢ|. Then
the distance uᵢ over which variable i alone raises f by about one lies between

    |sᵢ| / √e    and    √e / |zᵢ|

The two meet if every variable has an equal part in e. Until they nearly do, each probe takes its
lengths from the upper figure of the last. The estimate is their geometric mean, which is exact if
the Hessian is diagonal. All this holds in any units. The present ones serve only as a floor: no
variable is stiffer than the stiffest, so a unit is only ever lengthened, relative to that one's.

A variable may be soft only for now, like a rate whose amplitude is near zero, and a long probe
would throw it out of the range where it matters. So one that began away from zero is kept near its
own size, except as far as its gradient has held steady, or if an audit finds that it still slopes.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.sums import survey
from jaxtrs._step import stopping
from jaxtrs._step.points import Point, projected
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings, resolution

_GAP = 30  # between the two figures, at which a unit counts as found
_BOLDEST = 1000  # times the estimate of a unit, as the length of the next probe
_OWN_SIZES = 3  # how many of its own sizes a variable may need to change f by its whole worth
_STEADY_SHARE = 0.3  # of the distance over which a variable's gradient would change by itself
_CLEAR_RISE = 10
_SMALL_SLOPE = 0.1  # the gradient at a minimum, as a share of its change over a probe


class Reading(NamedTuple):
    lengthening: Vector  # the factor for each variable's scale
    evidence: Array  # the largest factor that the lower figure proves
    unit: Array  # u of the stiffest variable, in scaled variables; NaN if f showed no curvature
    is_settled: Array  # whether another probe would be no longer
    lengths: Vector  # of the next probe, in the user's units
    reach: Array  # how far a probe should move a scaled variable, once the units are right
    error: Array  # the rounding error of f
    energy: Array  # Σ|sᵢzᵢ|
    tilt: Array  # Σ|sᵢgᵢ|

    def is_stationary(self, tolerance: Array) -> Array:
        """Whether the minimum is far nearer than the probe, or within `tolerance` in f."""
        allowed = jnp.sqrt(self.energy) * jnp.sqrt(_SMALL_SLOPE**2 * self.energy + 2 * tolerance)
        return self.tilt <= allowed


def sizes(settings: Settings, run: Run) -> Vector:
    """The size of each variable. If all have vanished, they count as zeros that were rounded."""
    x = vectors.each(jnp.abs, run.here.x)
    least = vectors.each(lambda start: settings.eps * abs(start), run.probing.start)
    is_gone = vectors.every(vectors.each(lambda x, least: (x <= least) | (least == 0), x, least))
    return vectors.add(x, least, is_gone.astype(run.radius.dtype))


def least_reach(settings: Settings, run: Run) -> Array:
    """In multiples of u. An audit's probe is to rise above whatever error the user puts up with."""
    rise = _CLEAR_RISE * settings.tolerance(run.here.value)
    return jnp.where(run.probing.is_audit, jnp.sqrt(rise), 0)


class _Survey(NamedTuple):
    """What a probe shows of all the variables together."""

    energy: Array  # Σ|sᵢzᵢ|
    tilt: Array  # Σ|sᵢgᵢ|
    weight: Array  # Σhᵢxᵢ²
    e: Array
    z_max: Array
    steepest: Array  # the slope that counts as that of the stiffest variable
    unit: Array  # u for the stiffest variable, as a scaled length
    natural: Array  # how far that variable goes to change f by its worth
    reach: Array


def read(settings: Settings, run: Run, probe: Point) -> Reading:
    # Sizes, in scaled variables.
    here, scale, each = run.here, run.scale, vectors.each
    s = each(lambda x, new, scale: abs(new - x) / scale, here.x, probe.x, scale)
    z = each(lambda g, new, scale: abs(new - g) * scale, here.grad, probe.grad, scale)
    z = vectors.mask(each(jnp.not_equal, here.x, probe.x), z)
    g = each(lambda g, scale: abs(g) * scale, projected(here.x, here.grad, run.box), scale)
    whole = _survey(settings, run, s, z, g)

    # In an audit, a gradient beyond this share of z is no rounding error, and must be followed.
    rounding_share = _CLEAR_RISE * settings.eps / settings.probe_share
    real_share = jnp.where(run.probing.is_at(Stage.OPENING), jnp.inf, rounding_share)
    blocks = map(partial(_figures, whole, real_share), s, z, g, here.x, run.probing.start, scale)
    lower, estimate, upper = zip(*blocks, strict=True)
    proven = each(jnp.minimum, lower, estimate)
    _, (evidence, gap) = survey([], [proven, vectors.divide(upper, lower)])
    return Reading(
        lengthening=each(_trusted, estimate, lower),
        evidence=evidence,
        unit=jnp.where(whole.e > 0, whole.unit, jnp.nan),
        is_settled=gap <= _GAP,
        lengths=vectors.multiply(vectors.times(whole.reach, scale), each(_bold, estimate, upper)),
        reach=whole.reach,
        error=_error(settings, run, whole.weight),
        energy=whole.energy,
        tilt=whole.tilt,
    )


def _survey(settings: Settings, run: Run, s: Vector, z: Vector, g: Vector) -> _Survey:
    parts = vectors.multiply(s, z)
    weights = vectors.each(_weight, s, z, sizes(settings, run), run.scale)
    (energy, tilt, weight), (e, z_max, g_max, heaviest) = survey(
        [parts, vectors.multiply(s, g), weights], [parts, z, g, weights]
    )
    value, unit = jnp.abs(run.here.value), jnp.sqrt(e) / z_max
    natural = jnp.sqrt(jnp.maximum(heaviest, value / vectors.size(s))) * unit
    reach = jnp.maximum(settings.probe_share * natural, least_reach(settings, run) * unit)
    steepest = jnp.maximum(jnp.maximum(z_max, g_max), jnp.sqrt(value) / unit)
    return _Survey(energy, tilt, weight, e, z_max, steepest, unit, natural, reach)


def _figures(
    whole: _Survey,
    real_share: Array,
    s: Array,
    z: Array,
    g: Array,
    x: Array,
    start: Array,
    scale: Array,
) -> tuple[Array, Array, Array]:
    """The lower figure, the estimate and the upper figure, in multiples of `whole.unit`."""
    # A z may be small by chance, but a slope also shows stiffness: f cannot fall for ever.
    stiffness = jnp.maximum(z / whole.z_max, g / whole.steepest)
    lower = jnp.where(stiffness > 0, s * (whole.z_max / whole.e), 1)
    upper = jnp.where(stiffness > 0, 1 / stiffness, 1)
    is_free = (start == 0) | (g > real_share * z)
    own_size = jnp.where(is_free, jnp.inf, jnp.maximum(abs(x), abs(start)) / scale)
    steady_for = jnp.where(g > 0, s * (g / z), 0)
    longest_unit = _OWN_SIZES * jnp.fmax(own_size, steady_for) / whole.natural
    longest_probe = jnp.fmax(
        _OWN_SIZES * own_size / whole.natural, _STEADY_SHARE * steady_for / whole.reach
    )
    estimate = jnp.minimum(jnp.sqrt(lower) * jnp.sqrt(upper), longest_unit)
    return lower, estimate, jnp.minimum(upper, longest_probe)


def _error(settings: Settings, run: Run, weight: Array) -> Array:
    """The rounding error of f, or most of f if it is only creeping towards zero."""
    value = jnp.abs(run.here.value)
    error = _rounding_error(settings, value, weight)
    steps = run.steps - run.probing.evaluations  # when the audit began
    is_creeping = stopping.is_next_to_zero(settings, value, weight, steps)
    is_creeping &= stopping.is_idle(run.progress, steps)
    return jnp.where(is_creeping, jnp.maximum(error, value - value / stopping.TENFOLD), error)


def _weight(s: Array, z: Array, size: Array, scale: Array) -> Array:
    """hx², where h is the curvature: how much f depends on the digits of a variable."""
    return jnp.where(s > 0, (s * z) * (size / (s * scale)) ** 2, 0)


def _trusted(estimate: Array, lower: Array) -> Array:
    return jnp.clip(estimate, 1, _GAP**0.5 * jnp.maximum(lower, 1))


def _bold(estimate: Array, upper: Array) -> Array:
    return jnp.minimum(upper, _BOLDEST * jnp.maximum(estimate, 1))


def _rounding_error(settings: Settings, value: Array, weight: Array) -> Array:
    """That of a sum of squares whose terms err as if x had been rounded. `weight` is Σhᵢxᵢ²."""
    at_zero = resolution(settings.eps) ** 2 * weight
    return settings.eps * (4 * value + jnp.sqrt(value) * jnp.sqrt(weight)) + at_zero

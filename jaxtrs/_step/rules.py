"""The decisions of the outer loop, each made from a few numbers about the step."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


@dataclasses.dataclass(frozen=True)
class Rules:
    """Which additions to the paper's outer loop are in force."""

    loose_boundary: bool = True
    fitted_radius: bool = True
    rounding: bool = True
    nonmonotone: bool = True
    rejected_pairs: bool = True
    damping: bool = True
    rescaling: bool = True
    leaps: bool = True


RULES = {
    "default": Rules(),
    "paper": Rules(**{field.name: False for field in dataclasses.fields(Rules)}),
}

WINDOW = 8


class Segment(NamedTuple):
    """The objective along one step s, in units of f."""

    drop: Array  # f − f₊, or −inf if the evaluation failed
    predicted: Array  # the drop in the model
    descent: Array  # −gᵀs, the drop along the tangent
    curvature: Array  # sᵀz

    @property
    def drop_from_gradients(self) -> Array:
        return self.descent - self.curvature / 2


def rounding_error(value: Array, eps: float) -> Array:
    """The largest change in f that may be rounding alone, allowing for some cancellation."""
    return eps**0.75 * jnp.abs(value)


def reduction(rules: Rules, step: Segment, error: Array) -> Array:
    """How far f fell. Where rounding hides that, the gradients at both ends still tell."""
    if not rules.rounding:
        return step.drop
    return jnp.where(jnp.abs(step.drop) <= error, step.drop_from_gradients, step.drop)


def ratio(step: Segment, noise: Array) -> Array:
    """ρ. With Sun and Nocedal's allowance, noise in f alone cannot shrink the radius."""
    expected = step.predicted + 4 * noise
    return jnp.where(expected > 0, (step.drop + 4 * noise) / expected, jnp.sign(step.drop))


def acceptable(rules: Rules, step: Segment, noise: Array, headroom: Array) -> Array:
    """A step may rise to the highest recent f: curved valleys are followed faster that way."""
    return step.drop + 4 * noise + (headroom if rules.nonmonotone else 0) > 0


def resize(
    rules: Rules, step: Segment, ratio: Array, length: Array, radius: Array, informed: Array
) -> Array:
    """The next radius.

    An inaccurate gradient overstates the descent, so the default is content with a small ρ.
    After a poor step, it goes to where a parabola along the step is lowest. An evaluation
    may fail by chance, so it counts for less if the step was `informed` by some curvature.
    """
    poor, good, shrink = 0.25, 0.75, jnp.asarray(0.25, radius.dtype)
    if rules.fitted_radius:
        lowest = step.descent / _curvature_from_values(step)
        lowest = jnp.where(informed & jnp.isneginf(step.drop), 0.5, lowest)
        poor, good, shrink = 0.05, 0.5, jnp.where(lowest > 0.1, jnp.minimum(lowest, 0.5), 0.1)
    larger = jnp.where(ratio > good, jnp.maximum(radius, 2 * length), radius)
    smaller = jnp.maximum(shrink * jnp.fmin(length, radius), jnp.finfo(radius.dtype).tiny)
    return jnp.where(ratio >= poor, larger, smaller)


def worth_learning(rules: Rules, step: Segment, accepted: Array) -> Array:
    """A rejected step still measured the curvature, unless it ran into a wall far from x."""
    if not rules.rejected_pairs:
        return accepted
    return accepted | (step.curvature < 3 * _curvature_from_values(step))


def damp(rules: Rules, step: Segment) -> tuple[Array, Array]:
    """The numbers a and b for which a·z − b·g stands in for z.

    Skipping a pair with too little curvature would repeat the short step that made it. So
    negative curvature is mirrored, and, as in Powell's damping, none may be less than a tenth
    of the model's. Adding a multiple of g, where Powell adds Hs, saves a pass over the memory.
    """
    one = jnp.ones_like(step.curvature)
    if not rules.damping:
        return one, 0 * one
    model = 2 * (step.descent - step.predicted)
    shortfall = (0.1 * model - jnp.abs(step.curvature)) / step.descent
    flip = jnp.where(step.curvature < 0, -one, one)
    return flip, jnp.where((shortfall > 0) & (step.descent > 0), shortfall, 0)


def _curvature_from_values(step: Segment) -> Array:
    """What sᵀz would be if f were a parabola along the step."""
    return 2 * (step.descent - step.drop)

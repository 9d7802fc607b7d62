"""What the step asks of a quadratic model, q(s) = gᵀs + ½ sᵀHs.

H is positive definite, unless it is the true Hessian.
A model is an immutable pytree. It works in scaled variables, and knows nothing of where the
bounds are, of the radius's history or of when to stop.
"""

from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

from jax import Array

from jaxtrs._arrays.vectors import Vector
from jaxtrs._subproblem.compact import Compact


class Prediction(NamedTuple):
    """A step, and what the model expects of it."""

    step: Vector
    length: Array
    reduction: Array  # −q(s)
    notes: Any = None  # whatever the model wants back in the `Lesson` of this step
    products: Array | None = None  # by the true Hessian, that it took to find


class Lesson(NamedTuple):
    """What one evaluation has to teach."""

    s: Vector  # the step
    z: Vector  # the change of gradient over it, perhaps damped
    g: Vector  # the gradient at the point that the next step starts from
    sizes: tuple[Array, Array, Array]  # rough sizes of s, z and a new g, to keep clear of overflow
    is_wanted: Array  # whether to learn from s and z at all
    has_moved: Array  # whether the next step starts from the point evaluated
    is_difference: Array  # whether z is exactly g less the last g
    notes: Any  # those of the `Prediction`, or None if it is known while tracing that s differs
    is_own_step: Array  # false if s is a probe, which the notes are not about
    share_gained: Array  # the drop in f, over |f|
    scale: Vector  # the unit of each variable
    jacobian: Any  # of the residuals at the point evaluated, if there are any


class Model(Protocol):
    @property
    def g_norm(self) -> Array:
        """The length of the current gradient, which `learn` and `with_gradient` set."""

    @property
    def alpha(self) -> Array:
        """The curvature that is assumed along directions of which nothing else is known."""

    @property
    def is_informed(self) -> Array:
        """Whether any curvature is known yet."""

    def minimize(
        self, g: Vector, radius: Array, free: Vector | None = None, is_current: Array | bool = True
    ) -> Prediction:
        """The lowest point within the radius, moving only the `free` variables.

        g is zero outside them. `is_current` says that it is the current gradient.
        """

    def predict(self, g: Vector, step: Vector) -> Prediction:
        """What the model expects of any step."""

    def times(self, v: Vector) -> Vector:
        """Hv."""

    def inverse_times(self, v: Vector) -> Vector:
        """H⁻¹v, or an estimate that is good enough to precondition with."""

    def learn(self, lesson: Lesson) -> tuple[Self, Array]:
        """The model after an evaluation, and whether rounding errors have built up in it."""

    def renewed(self) -> Self:
        """The same model, without those errors."""

    def with_gradient(self, g: Vector) -> Self:
        """The same H, at another point or for another objective."""

    def amend(self, change: Vector, g: Vector) -> Self:
        """Take g, the old estimate plus `change`, as the gradient at the same point."""

    def with_default_alpha(self, alpha: Array) -> Self:
        """The model, with H = αI unless it is informed."""

    def curvatures(self, size: Array | int) -> tuple[Vector, Array]:
        """Each variable's curvature relative to the others', and whether rescaling would pay."""

    def in_other_units(self, change: Vector) -> tuple[Array, Array]:
        """α if each unit were multiplied by `change`, and the factor on the last step's length."""

    def in_units(self, scale: Vector, g: Vector, alpha: Array | None = None) -> Self:
        """The model in these units. Given `alpha`, αI replaces what it has learnt from pairs."""


@runtime_checkable
class CompactModel(Protocol):
    """What a `Model` offers besides, if it can be used with constraints."""

    def compact(self) -> Compact:
        """H, over the blocks of a vector laid end to end."""

"""What stays the same throughout a run."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._jax.trees import static_field

if TYPE_CHECKING:
    from jaxtrs._step.methods.plain import Method

_PROBE_POWER = 0.4  # a little under a half, since rounding spoils more than nonlinearity does
_FINEST_RESOLUTION = 1e-12
_NOISE_ALLOWANCE = 4  # Sun and Nocedal's factor, for a ratio that tolerates noise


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


def for_jacobians(rules: Rules) -> Rules:
    """A model that is given its curvature has no pairs to mend, and finds the units itself."""
    return dataclasses.replace(
        rules, nonmonotone=False, damping=False, rescaling=False, leaps=False
    )


def for_constraints(rules: Rules) -> Rules:
    """The merit function changes at every step, and its pairs are damped in their own way."""
    return dataclasses.replace(rules, nonmonotone=False, damping=False, leaps=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    gtol: Array | None
    ftol: Array | None
    slack: Array | None  # a gain in f that the check may overlook, for a caller with its own test
    maxiter: Array | None
    radius: Array | None  # the first, if the user has chosen it
    noise: Array  # a bound on the error in f
    is_noisy: bool = static_field()  # false if `noise` is known to be zero
    eps: float = static_field()  # the relative rounding error of x and f, whichever is coarser
    rules: Rules = static_field()
    method: "Method" = static_field()
    # Whether the model is self-scaled. Then it errs on the soft side, and soon learns the units.
    is_self_scaled: bool = dataclasses.field(default=False, metadata={"static": True})
    objective: Any = None  # only for a method that takes products by its Hessian

    @property
    def noise_allowance(self) -> Array:
        """How much of a change in f is put down to noise."""
        return _NOISE_ALLOWANCE * self.noise

    @property
    def probe_share(self) -> float:
        """The length of a probe, relative to the size of x."""
        return self.eps**_PROBE_POWER

    def tolerance(self, value: Array) -> Array:
        """The gain that the user can do without."""
        slack = jnp.zeros_like(value) if self.slack is None else self.slack
        return slack if self.ftol is None else slack + self.ftol * jnp.abs(value)


def resolution(eps: float) -> float:
    """The least change in a variable that matters, relative to its size."""
    return max(2 * eps, _FINEST_RESOLUTION)

"""What stays the same throughout a run."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._jax.trees import static_field

_ROUNDING_POWER = 0.75  # less than one, to allow for some cancellation within f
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    gtol: Array | None
    maxiter: Array | None
    noise: Array  # a bound on the error in f
    eps: float = static_field()  # the relative rounding error of x and f, whichever is coarser
    rules: Rules = static_field()

    @property
    def noise_allowance(self) -> Array:
        """How much of a change in f is put down to noise."""
        return _NOISE_ALLOWANCE * self.noise

    def rounding_error(self, value: Array) -> Array:
        """The largest change in f that may be rounding alone."""
        return self.eps**_ROUNDING_POWER * jnp.abs(value)

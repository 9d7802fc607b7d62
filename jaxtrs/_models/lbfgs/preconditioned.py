"""What a run carries if its steps take products by the true Hessian: see `_models/products.py`."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._models.lbfgs.model import LBFGS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Preconditioned(LBFGS):
    products: Array  # by H, in this call
    forcing: Array  # the residual at which the next step may stop, over ‖g‖

    @classmethod
    def around(cls, model: LBFGS) -> Self:
        return cls(**vars(model), products=jnp.int32(0), forcing=jnp.ones_like(model.g_norm))

    @property
    def options(self) -> dict[str, Any]:
        limit = jnp.shape(self.memory.alphas)[-1:]  # a tree that was mapped over may hold anything
        return {"hessian": "exact", "memory": limit[0] if limit else "?"}

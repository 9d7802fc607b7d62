"""The inverse Hessian of the self-scaled Broyden method, as an n × n matrix M.

With y = Mz and v = s / sᵀz − y / zᵀy, the update is

    M₊ = (M − y yᵀ / zᵀy + φ · zᵀy · v vᵀ) / τ + s sᵀ / sᵀz

φ = 1 is BFGS and φ = 0 is DFP. The choice of φ and τ is that of Al-Baali and Khalfan, which Urbán,
Stefanou and Pons (2025) brought to physics-informed networks.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector, matmul
from jaxtrs._models.lbfgs.memory import Pair

SIZE_LIMIT = 20_000  # unknowns, at which M takes 3.2 GB in float64


class Matrix(NamedTuple):
    M: Array  # (n, n), over the blocks of a vector laid end to end
    is_identity: Array  # if so, the entries of M mean nothing: a reset need not touch them

    @classmethod
    def empty(cls, like: Vector) -> Self:
        n = vectors.size(like)
        return cls(jnp.zeros((n, n), vectors.dtype(like)), jnp.bool_(True))

    @property
    def capacity(self) -> int:
        return self.M.shape[-1]

    @property
    def options(self) -> dict[str, Any]:
        return {"hessian": "ssbroyden"}

    def times(self, v: Vector) -> Vector:
        flat, unflatten = ravel_pytree(v)
        return unflatten(jnp.where(self.is_identity, flat, matmul(self.M, flat)))

    def updated(self, pair: Pair, factor: Array, overestimate: Array, is_kept: Array) -> Self:
        s, z = ravel_pytree(pair.s)[0] / pair.cosine, ravel_pytree(pair.z)[0]
        y = self.times(z)
        zy = matmul(z, y)
        phi, tau = _parameters(overestimate, factor * zy, len(s))
        growth, v = factor / tau, s - y / zy
        is_kept &= zy > 0
        terms = [(-growth / zy, y), (growth * phi * zy, v), (1, s)]

        rows, columns = (lax.broadcasted_iota(jnp.int32, self.M.shape, axis) for axis in (0, 1))
        M = jnp.where(self.is_identity, rows == columns, self.M)
        new = growth * M + sum(jnp.outer(weight * term, term) for weight, term in terms)
        return self._replace(M=jnp.where(is_kept, new, M), is_identity=self.is_identity & ~is_kept)

    def reset(self, is_wanted: Array | bool = True) -> Self:
        return self._replace(is_identity=self.is_identity | is_wanted)


def _parameters(b: Array, h: Array, n: int) -> tuple[Array, Array]:
    """φ and τ, from b = sᵀHs / sᵀz and h = zᵀMz / sᵀz. For b = 1, both are one."""
    a = jnp.maximum(b * h - 1, jnp.finfo(b.dtype).eps)
    # This is h(1 − √(a / (a + 1))), in a form that does not cancel.
    rho = jnp.minimum(1, h / (a + 1 + jnp.sqrt(a) * jnp.sqrt(a + 1)))
    theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
    sigma = jnp.maximum(1 + theta * a, rho)
    kappa, plain = sigma ** (-1 / max(n - 1, 1)), jnp.minimum(1, 1 / b)
    tau = jnp.where(
        theta <= 0, jnp.minimum(kappa * plain, sigma), plain * jnp.minimum(kappa, 1 / theta)
    )
    return (1 - theta) / sigma, tau

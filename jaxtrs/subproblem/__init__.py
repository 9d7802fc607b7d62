"""Solvers for the trust-region subproblem: minimise gᵀs + ½ sᵀHs over ‖s‖ ≤ Δ.

Each takes its own form of a positive definite H, then g and Δ, and returns a `Solution`. All
are jitted, and work under `vmap`. The search for λ stops when ‖s‖ is within `tol` of Δ,
relatively (by default the square root of the dtype's epsilon), or after `maxiter` tries.

    >>> import jax.numpy as jnp
    >>> from jaxtrs import subproblem
    >>> S, Z = jnp.eye(3)[:, :2], jnp.array([[2.0, 0.0], [0.0, 5.0], [1.0, 0.0]])
    >>> pairs, g = subproblem.from_pairs(S, Z), jnp.ones(3)
    >>> small = subproblem.mil(pairs, g, 0.1)
    >>> dense = subproblem.dnr(subproblem.dense_hessian(pairs), g, 0.1)
    >>> bool(small.on_boundary), bool(jnp.allclose(small.step, dense.step, atol=1e-4))
    (True, True)
"""

from jaxtrs._api.subproblem import dense_hessian, diq, dnr, from_pairs, gauss_newton, mil
from jaxtrs._subproblem.secular import Solution

__all__ = ["Solution", "dense_hessian", "diq", "dnr", "from_pairs", "gauss_newton", "mil"]

"""Solvers for the trust-region subproblem: minimise gᵀs + ½ sᵀHs over ‖s‖ ≤ Δ.

Each solver takes a positive definite H in its own form, the gradient g and the radius Δ, and
returns a `Solution`. All are compiled, and work under `vmap`. The algorithm numbers are those of
Gao et al. (2021), doi:10.3389/fams.2021.673412.

The step is s = −(H + λI)⁻¹g. If it is too long with λ = 0, the solver searches for the λ at which
‖s‖ = Δ. It stops at a relative error of `tol`, by default the square root of the dtype's epsilon,
or after trying `maxiter` values.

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

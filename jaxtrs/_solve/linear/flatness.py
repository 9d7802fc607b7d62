"""Directions in which A has no curvature, and telling them from those with very little.

The difference matters. Along a flat direction any value solves the equations. Along a weak one
only one value does, and if the curvature is lost in the rounding of A, that value is unknown.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._solve.linear.accuracy import Operator, negligible_residual, rounding
from jaxtrs._solve.linear.leftover import Leftover, explains_curvature
from jaxtrs._solve.linear.minres import Outcome, minres
from jaxtrs._solve.linear.probes import probe

# A probe's part along a flat direction stays in the residual, and is under this only about once in
# 100,000. So a residual this small shows that there is no such direction.
_UNSEEN = 1e-5
PURIFICATIONS = 3  # of a flat direction u, each by u ← u − A⁺Au, which removes its curved parts

_SAMPLES = 6
# A curvature is real if it exceeds the samples' range this many times. The samples can share a
# bias of up to eps · ‖A‖, so a curvature under that needs the second, wider margin.
_MARGIN, _MARGIN_UNDER_ROUNDING = 4, 32


class Search(NamedTuple):
    u: Vector  # a random one of the directions that seem flat
    inverse_norm: Array  # an estimate of ‖A⁻¹‖, if none was found
    rounds: Array
    products_left: Array
    is_found: Array
    is_indefinite: Array


def search(times_A: Operator, start: Vector, products: int, may_be_indefinite: Array) -> Search:
    """Look for a flat direction by products alone.

    The right-hand side of the real system may have no part along it, so `start` is a random one.
    What is left of that when MINRES has removed all that it can is the direction. Unless
    `may_be_indefinite`, the search gives up at the first sign of negative curvature.
    """
    eps = rounding(vectors.dtype(start))

    def one_round(old: Search) -> Search:
        # The first round solves Av = start and keeps the residual. Any later ones purify that.
        is_first = old.rounds == 0
        side = lax.cond(is_first, lambda u: u, times_A, old.u)
        allowed = jnp.where(is_first, _UNSEEN, eps * vectors.norm(side))

        def goes_on(now: Outcome) -> Array:
            return (now.residual_norm > allowed) & (may_be_indefinite | ~now.is_indefinite)

        found = minres(times_A, side, goes_on, old.products_left, is_singular=old.is_found)
        u = vectors.select(is_first, found.residual, vectors.subtract(old.u, found.v))
        flags = old.is_found | found.is_flat, old.is_indefinite | found.is_indefinite
        return Search(u, found.inverse_norm, old.rounds + 1, found.products_left, *flags)

    def is_unfinished(now: Search) -> Array:
        return (now.rounds == 0) | (now.is_found & (now.rounds <= PURIFICATIONS))

    return lax.while_loop(is_unfinished, one_round, not_begun(start, products))


def not_begun(start: Vector, products: int) -> Search:
    unknown, no = jnp.array(jnp.inf, vectors.dtype(start)), jnp.bool_(False)
    return Search(start, unknown, jnp.int32(0), jnp.int32(products), no, no)


def is_flat(
    times_A: Operator,
    pseudoinverse: Operator,
    leftover: Leftover,
    u: Vector,
    norm_of_A: Array | float,
) -> Array:
    """Whether true products show no curvature along u, which must have been purified.

    They can resolve far less than the entries of A can. In a sum of squares, for example, the
    large terms cancel before the small ones are added. To see how much they resolve, uᵀAu is
    computed from several multiples of u, which round differently.
    """
    dtype, length = vectors.dtype(u), vectors.norm(u)
    eps = rounding(dtype)

    def sample(factor: Array) -> tuple[Array, Array]:
        Au = vectors.times(1 / (factor * length), times_A(vectors.times(factor, u)))
        return vectors.dot(u, Au) / length, vectors.norm(Au)

    curvatures, images = lax.map(sample, probe(jnp.zeros(_SAMPLES, dtype), 1))
    curvature, image = jnp.abs(jnp.mean(curvatures)), jnp.max(images)
    # Rounding u itself tilts it towards the curved directions, which adds up to eps · ‖Au‖.
    noise = jnp.ptp(curvatures) + eps * image
    limit = jnp.minimum(eps * norm_of_A + _MARGIN * noise, _MARGIN_UNDER_ROUNDING * noise)

    # Where the minima lie along a curve, the tangent is flat only at the exact minimum.
    is_explained = explains_curvature(leftover, pseudoinverse, vectors.times(1 / length, u), limit)
    has_no_curvature = (curvature <= limit) | is_explained
    return has_no_curvature & (image <= negligible_residual(dtype) * norm_of_A)

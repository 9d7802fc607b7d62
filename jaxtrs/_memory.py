"""The limited memory, and its update (Algorithm 4).

    s, z     a step, and the change of gradient over it
    S, Z     the last LM of each, oldest first; V = [S Z]
    A, B, C  SᵀS, SᵀZ and ZᵀZ, the blocks of P = VᵀV
    R        the upper triangle of B
    u        Vᵀg, for the current gradient g
    α        the scaling factor, zᵀz / sᵀz

Both vectors of a pair are stored with length one, and the pair's own α keeps their ratio. So P
is a matrix of cosines, which cannot overflow, whatever the sizes of f and x.

The small matrices are padded to LM in front, where empty pairs are zero vectors. The n-vectors
sit in a ring with one spare slot, which takes a new pair before it is known to stay.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtrs import _basis
from jaxtrs import _vectors as vectors
from jaxtrs._basis import Basis
from jaxtrs._control import when
from jaxtrs._vectors import Vector


class Memory(NamedTuple):
    """The last LM pairs, and the small matrices that define the L-BFGS Hessian."""

    V: Basis  # S then Z, each a ring of LM + 1 rows
    P: Array  # (2, LM, 2, LM)
    R_inverse: Array  # (LM, LM), with ones on the diagonal for empty pairs
    u: Array  # (2, LM)
    alphas: Array  # (LM,), α of each pair
    held: Array  # how many pairs are not empty
    oldest: Array  # the ring's slot for pair 0
    anchor: Array  # which pair ends at the current point; negative if none does
    anchor_z_norm: Array  # ‖z‖ of that pair

    @property
    def limit(self) -> int:
        return self.alphas.shape[-1]

    @property
    def alpha(self) -> Array:
        return self.alphas[..., -1]

    @property
    def filled(self) -> Array:
        return jnp.arange(self.limit, dtype=jnp.int32) >= self.limit - self.held

    def slot(self, pair: Array | int) -> Array:
        """Where in the ring a pair is. Pair LM is the spare."""
        place = self.oldest + pair
        return jnp.where(place > self.limit, place - self.limit - 1, place)


class Pair(NamedTuple):
    """A candidate for the memory."""

    s: Vector  # of length one
    z: Vector  # of length one
    cosine: Array
    alpha: Array
    s_norm: Array
    z_norm: Array

    @property
    def sound(self) -> Array:
        """Whether the Hessian would stay safely positive definite."""
        limits = jnp.finfo(self.cosine.dtype)
        curved = self.cosine > max(1e-8, 8 * float(limits.eps))
        return curved & (self.alpha > limits.tiny) & (self.alpha < 1 / limits.tiny)


class Shortcut(NamedTuple):
    """What a step already knows of its pair, which saves two passes over V."""

    Vs: Array  # Vᵀs / ‖s‖
    plain: Array  # whether z is just the new gradient less the old, so that Vᵀz = u₊ − u


def empty(like: Vector, limit: int) -> Memory:
    dtype = vectors.dtype(like)
    return Memory(
        V=_basis.empty(like, limit + 1),
        P=jnp.zeros((2, limit, 2, limit), dtype),
        R_inverse=jnp.eye(limit, dtype=dtype),
        u=jnp.zeros((2, limit), dtype),
        alphas=jnp.ones(limit, dtype),
        held=jnp.int32(0),
        oldest=jnp.int32(0),
        anchor=jnp.int32(-1),
        anchor_z_norm=jnp.zeros((), dtype),
    )


def make_pair(s: Vector, z: Vector) -> Pair:
    return measure_pair(s, z, vectors.max_abs(s), vectors.max_abs(z))[0]


def measure_pair(
    s: Vector, z: Vector, s_unit: Array, z_unit: Array, *others: Vector
) -> tuple[Pair, list[Array]]:
    """The pair, given rough sizes of s and z, and from the same pass the totals of `others`."""
    s = vectors.times(vectors.reciprocal(s_unit), s)
    z = vectors.times(vectors.reciprocal(z_unit), z)
    terms = vectors.squares(s), vectors.squares(z), vectors.multiply(s, z)
    (ss, zz, sz, *totals), _ = vectors.survey([*terms, *others])
    per_s, per_z = lax.rsqrt(ss), lax.rsqrt(zz)
    pair = Pair(
        s=vectors.times(per_s, s),
        z=vectors.times(per_z, z),
        cosine=sz * per_s * per_z,
        alpha=z_unit / s_unit * (zz / sz),
        s_norm=s_unit * jnp.sqrt(ss),
        z_norm=z_unit * jnp.sqrt(zz),
    )
    return pair, totals


def forget(memory: Memory, really: Array) -> Memory:
    """Drop every pair. The `update` that must follow clears the small matrices."""
    return memory._replace(
        held=jnp.where(really, 0, memory.held), anchor=jnp.where(really, -1, memory.anchor)
    )


def with_first_alpha(memory: Memory, alpha: Array | float) -> Memory:
    """The memory, with H = αI for this α if it holds no pair."""
    return memory._replace(alphas=jnp.where(memory.held == 0, alpha, memory.alphas))


def project(memory: Memory, v: Vector) -> Array:
    """Vᵀv."""
    return _products(memory, v)[:, :-1]


def combine(memory: Memory, weights: Array) -> Vector:
    """V · weights."""
    return _basis.combine(_by_slot(memory, weights), memory.V)


def _by_slot(memory: Memory, weights: Array) -> Array:
    """A weight for each column of V, in the ring's order, with zeros where there is none."""
    padded = jnp.pad(jnp.where(memory.filled[None], weights, 0), ((0, 0), (0, 1)))
    pairs = jnp.arange(memory.limit + 1, dtype=jnp.int32) - memory.oldest
    return _take(padded, jnp.where(pairs < 0, pairs + memory.limit + 1, pairs), 1)


def gram(memory: Memory, keep: Vector | None = None) -> Array:
    """VᵀV from the vectors themselves, over the variables in `keep`."""
    slots = memory.slot(jnp.arange(memory.limit, dtype=jnp.int32))
    P = _take(_take(_basis.gram(memory.V, keep), slots, 1), slots, 3)
    return jnp.where(jnp.outer(memory.filled, memory.filled)[None, :, None], P, 0)


def with_gram(memory: Memory, P: Array) -> Memory:
    """The memory with P replaced, and R⁻¹ to match."""
    identity = jnp.eye(memory.limit, dtype=P.dtype)
    R = jnp.where(memory.filled[None], P[0, :, 1], identity)
    return memory._replace(P=P, R_inverse=solve_triangular(R, identity))


def update(
    memory: Memory,
    pair: Pair,
    g: Vector,
    *,
    moved: Array | bool = True,
    wanted: Array | bool = True,
    shortcut: Shortcut | None = None,
) -> Memory:
    """Learn a pair, if it is `wanted` and sound, and bring u up to date for the gradient g.

    `moved` says that the pair's step was taken, so that it ends where g is the gradient.
    """
    keep = pair.sound & wanted
    case = jnp.where(keep, jnp.where(memory.held < memory.limit, _APPEND, _REPLACE), _SKIP)
    memory = _store(memory, memory.limit, pair, keep)
    memory = _apply(case, memory, memory.limit - 1, pair, g, shortcut)
    return memory._replace(
        anchor=jnp.where(
            moved, jnp.where(keep, memory.limit - 1, -1), memory.anchor - jnp.int32(keep)
        ),
        anchor_z_norm=jnp.where(moved & keep, pair.z_norm, memory.anchor_z_norm),
    )


def amend(memory: Memory, change: Vector, g: Vector) -> Memory:
    """Take g, which is the old estimate plus `change`, as the gradient at the same point."""
    anchor = jnp.maximum(memory.anchor, 0)
    s, z = _basis.read(memory.V, memory.slot(anchor))
    s_norm = memory.anchor_z_norm / (memory.alphas[anchor] * memory.P[0, anchor, 1, anchor])
    pair = make_pair(vectors.times(s_norm, s), vectors.add(change, z, memory.anchor_z_norm))
    keep = pair.sound & (memory.anchor >= 0)
    memory = _store(memory, jnp.where(keep, anchor, memory.limit), pair, keep)
    memory = _apply(jnp.where(keep, _AMEND, _SKIP), memory, anchor, pair, g, None)
    # A pair that missed one amendment would be wrong by it after the next.
    return memory._replace(
        anchor=jnp.where(keep, anchor, -1), anchor_z_norm=jnp.where(keep, pair.z_norm, 0)
    )


class _Entry(NamedTuple):
    """What a pair brings to the small matrices. Until a case is chosen, the spare slot is last."""

    place: Array | int  # which pair it is to be
    column: Array  # Vᵀs and Vᵀz
    u: Array
    alpha: Array

    def cut(self, pairs: slice) -> "_Entry":
        return self._replace(column=self.column[:, pairs], u=self.u[:, pairs])


def _skip(memory: Memory, entry: _Entry) -> tuple[Memory, _Entry]:
    """Only u changes: what is in the pair's place is entered again."""
    memory, place = _cleared(memory), entry.place
    return memory, _Entry(place, memory.P[..., place], entry.u[:, :-1], memory.alphas[place])


def _case_1(memory: Memory, entry: _Entry) -> tuple[Memory, _Entry]:
    """The gradient has a new estimate: amend the pair that ends at the current point."""
    return memory, entry.cut(slice(-1))


def _case_2(memory: Memory, entry: _Entry) -> tuple[Memory, _Entry]:
    """There is room: what the new pair pushes out is padding."""
    return _case_3(_cleared(memory)._replace(held=memory.held + 1), entry)


def _case_3(memory: Memory, entry: _Entry) -> tuple[Memory, _Entry]:
    """Drop the oldest pair, and append the new one."""
    # R is triangular, so cutting its inverse gives the inverse of what is left.
    identity = jnp.eye(memory.limit, dtype=memory.P.dtype)
    memory = memory._replace(
        P=jnp.pad(memory.P[:, 1:, :, 1:], ((0, 0), (0, 1), (0, 0), (0, 1))),
        R_inverse=lax.dynamic_update_slice(identity, memory.R_inverse[1:, 1:], (0, 0)),
        alphas=jnp.pad(memory.alphas[1:], (0, 1)),
        oldest=memory.slot(1),
    )
    return memory, entry.cut(slice(1, None))


_BRANCHES = (_skip, _case_1, _case_2, _case_3)
_SKIP, _AMEND, _APPEND, _REPLACE = range(4)


def _cleared(memory: Memory) -> Memory:
    blank = 0.0, jnp.eye(memory.limit, dtype=memory.P.dtype)
    P, R_inverse = vectors.select(memory.held == 0, blank, (memory.P, memory.R_inverse))
    return memory._replace(P=P, R_inverse=R_inverse)


def _enter(case: Array, memory: Memory, entry: _Entry) -> Memory:
    """Make room as the case says, and set one pair's rows and columns."""
    # V goes round the switch, because a branch would copy it.
    small, (_, column, u, alpha) = lax.switch(case, _BRANCHES, memory._replace(V=None), entry)
    place, pairs = entry.place, jnp.arange(memory.limit, dtype=jnp.int32)
    P = lax.dynamic_update_index_in_dim(small.P, column, place, 3)
    # One column of R changes: the Sherman-Morrison formula.
    w = vectors.matmul(small.R_inverse, jnp.where(pairs <= place, column[0, :, 1], 0))
    row = jnp.where(case == _SKIP, 0, small.R_inverse[place] / w[place])
    return small._replace(
        V=memory.V,
        P=lax.dynamic_update_index_in_dim(P, column.transpose(2, 0, 1), place, 1),
        R_inverse=small.R_inverse - jnp.outer(jnp.where(pairs == place, w - 1, w), row),
        u=u,
        alphas=jnp.where(pairs == place, alpha, small.alphas),
    )


def _store(memory: Memory, where: Array | int, pair: Pair, keep: Array) -> Memory:
    # Zero times NaN is NaN, so not even the spare slot may hold one.
    rows = vectors.each(lambda block: jnp.where(keep, block, 0), (pair.s, pair.z))
    return memory._replace(V=_basis.write(memory.V, memory.slot(where), *rows))


def _apply(
    case: Array, memory: Memory, place: Array | int, pair: Pair, g: Vector, known: Shortcut | None
) -> Memory:
    u = _products(memory, g)
    if known is None:
        column = jnp.stack([_products(memory, pair.s), _products(memory, pair.z)], axis=-1)
    else:
        Vz = (u[:, :-1] - memory.u) / pair.z_norm
        Vz = when((case != _SKIP) & ~known.plain, _project_spare, Vz, memory)
        column = jnp.concatenate(
            [
                jnp.where(memory.filled[None, :, None], jnp.stack([known.Vs, Vz], -1), 0),
                _own_products(pair),
            ],
            axis=1,
        )
    return _enter(case, memory, _Entry(place, column, u, pair.alpha))


def _own_products(pair: Pair) -> Array:
    return jnp.where(jnp.eye(2, dtype=bool), 1, pair.cosine)[:, None]


def _project_spare(_: Array, memory: Memory) -> Array:
    return project(memory, _basis.read(memory.V, memory.slot(memory.limit))[1])


def _products(memory: Memory, v: Vector) -> Array:
    pairs = jnp.arange(memory.limit + 1, dtype=jnp.int32)
    products = _take(_basis.project(memory.V, v), memory.slot(pairs), 1)
    return jnp.where(pairs[None] >= memory.limit - memory.held, products, 0)


def _take(array: Array, indices: Array, axis: int) -> Array:
    return jnp.take(array, indices, axis, mode="clip")

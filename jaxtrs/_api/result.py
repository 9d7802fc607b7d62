"""What a run returns."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._api.ending import Ending
from jaxtrs._api.formats import hessian_products
from jaxtrs._api.layout import Layout
from jaxtrs._api.state import State
from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._checks import is_traced
from jaxtrs._jax.trees import Split, is_array, split
from jaxtrs._solve.watching import History
from jaxtrs._status import Status
from jaxtrs._subproblem.dense import check_size

_NO_COVARIANCE = "For a covariance and standard errors, call minimize with covariance=True."
_NO_MULTIPLIERS = (
    "If the constraints are met, x may be a minimum at which no multipliers exist, because an "
    "active constraint has no gradient there. An equality that is written as a square is like that."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class InverseHessian:
    """The solver's estimate of the inverse Hessian. `hess_inv(v)` or `hess_inv @ v` applies it.

    It takes a pytree like `Result.jac` and returns one like x, with about as much work as one step
    of the solver. It is a good preconditioner, but too rough to use as a covariance: for that,
    pass `covariance=True`.
    """

    _state: State

    def __call__(self, v: Any) -> Any:
        layout = self._state._layout
        product = self._times(layout.pack_gradient(v, "hess_inv's argument"))
        return layout.fill(layout.cut(product), passengers=False)

    __matmul__ = __call__

    def todense(self) -> Array:
        """The n × n matrix, over the real unknowns in the order of `jax.tree.leaves`."""
        layout = self._state._layout
        check_size("todense", layout.size)
        return jax.vmap(lambda row: layout.ravel(self._times(layout.unravel(row))))(
            jnp.eye(layout.size, dtype=layout.dtype)
        )

    def __repr__(self) -> str:
        return f"InverseHessian(unknowns={self._state._layout.size})"

    def _times(self, v: Vector) -> Vector:
        scale = self._state._run.scale
        if self._state.radius.ndim:
            raise ValueError("This is a batch of inverse Hessians: use it under jax.vmap.")
        scaled = self._state._model.inverse_times(vectors.multiply(scale, v))
        return vectors.multiply(scale, scaled)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a run: a pytree, whose `x`, `fun`, `jac` and `aux` describe one point.

    Attributes:
        fun: the objective at `x`.
        jac: the gradient at `x`, as a pytree like it, with None for leaves that are not unknowns.
        status: a `Status`, as an integer array.
        nit: the number of steps that this call tried, accepted or not.
        history: a `History` if the call had `history=True`, and otherwise None.
        state: the solver's `State`. Pass it as `state=` to resume the run.
    """

    _x: Split
    fun: Array
    jac: Any
    _aux: Split | None
    status: Array
    nit: Array
    history: History | None
    state: State
    # The multipliers and the violation. With a default, so that older pickles open.
    _constraints: tuple[Any, Array] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def x(self) -> Any:
        """The solution, as a pytree like `x0`. After a failure, it is the best point found."""
        return self._x.merge()

    @property
    def aux(self) -> Any:
        """The objective's second output at `x`, if the call had `has_aux=True`."""
        return None if self._aux is None else self._aux.merge()

    @property
    def multipliers(self) -> tuple[Any, ...]:
        """The Lagrange multipliers: an entry for each `Constraint`, shaped like its output.

        Each is the derivative of the minimum with respect to the limit that the constraint has
        reached. It is positive at `lower`, negative at `upper`, and zero if neither is reached.
        """
        return () if self._constraints is None else self._constraints[0]

    @property
    def violation(self) -> Array:
        """The largest violation of a constraint at `x`, in its own units, or zero if none is."""
        return jnp.zeros_like(self.fun) if self._constraints is None else self._constraints[1]

    @property
    def success(self) -> Array:
        """Whether the run converged."""
        return self.status == Status.CONVERGED

    @property
    def nfev(self) -> Array:
        """The number of evaluations of the value and gradient, which is `nit` + 1."""
        return self.nit + 1

    @property
    def nhvp(self) -> Array:
        """The number of Hessian-vector products that the search took. A full Hessian counts n."""
        products = hessian_products(self.state._run)
        return jnp.zeros_like(self.nit) if products is None else products

    @property
    def covariance(self) -> Array:
        """With `covariance=True`, the inverse of the true Hessian, in the order of the leaves.

        If the data do not determine an unknown, its row and column are infinite. Equal bounds and
        active constraints leave no variance in their directions. Other bounds are ignored.
        """
        raise AttributeError(_NO_COVARIANCE)

    @property
    def stderr(self) -> Any:
        """The roots of the diagonal of `covariance`, as a pytree like `x`."""
        raise AttributeError(_NO_COVARIANCE)

    @property
    def hess_inv(self) -> InverseHessian:
        """The estimate of the inverse Hessian, as an operator."""
        return InverseHessian(self.state)

    @property
    def message(self) -> str:
        """Why the run ended, and what to try next. A batch has one line for each status."""
        if is_traced(self.status):
            return "The status is not known until the computation has run."
        codes, counts = np.unique(self.status, return_counts=True)
        lines = [self._explain(Status(code)) for code in codes]
        if np.ndim(self.status) == 0:
            return lines[0]
        total = counts.sum()
        return "\n".join(f"{n} of {total}: {line}" for n, line in zip(counts, lines, strict=True))

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray) or is_traced(self.status):
            return f"Result(status={self.status!r}, ...)"
        rows = {
            "message": self.message,
            "success": _brief(self.success),
            "fun": _brief(self.fun),
            "x": self._brief_x(),
            **({} if self._constraints is None else {"violation": _brief(self.violation)}),
            "nit": _brief(self.nit),
        }
        width = max(map(len, rows))
        indent = "\n" + " " * (width + 2)
        return "\n".join(
            f"{name:>{width}}: " + text.replace("\n", indent) for name, text in rows.items()
        )

    def _explain(self, status: Status) -> str:
        if status == Status.STALLED and self._constraints is not None:
            return f"{status.message} {_NO_MULTIPLIERS}"
        return status.message

    def _brief_x(self) -> str:
        return _brief(self.x)


def make_result(layout: Layout, ending: Ending) -> Result:
    """With no state or history yet, and with any multipliers in one array."""
    point = ending.point
    return Result(
        _x=split(layout.unpack(point.x)),
        fun=point.value,
        jac=layout.unpack_gradient(point.grad),
        _aux=point.aux,
        status=ending.status,
        nit=ending.nit,
        history=None,
        state=cast(State, None),
        _constraints=ending.constraints,
    )


class _Text(str):
    """A string that shows without quotes inside a container."""

    __repr__ = str.__str__


def _brief(tree: Any) -> str:
    arrays = split(tree).arrays
    size = sum(array.size for array in arrays)
    if len(arrays) == 1 and arrays[0] is tree:
        if tree.ndim > 1 and size > 8:
            return f"{tree.dtype}{list(tree.shape)}"
        return np.array2string(np.asarray(tree), threshold=8, precision=8, max_line_width=200)
    if size > 8:
        return f"{type(tree).__name__} of {size:,} numbers in {len(arrays)} arrays"
    return repr(jax.tree.map(lambda leaf: _Text(_brief(leaf)) if is_array(leaf) else leaf, tree))

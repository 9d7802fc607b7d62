"""The user's residuals as an objective, with or without the factor that Gauss-Newton needs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxtrs._api.layout import Layout
from jaxtrs._api.losses import LOSSES, Weights
from jaxtrs._api.objective import Objective, Outputs, pair_of, split_aux, trace_objective
from jaxtrs._arrays import factors
from jaxtrs._arrays.vectors import matmul
from jaxtrs._jax.barriers import apart
from jaxtrs._jax.control import most
from jaxtrs._jax.matrices import has_reverse_mode, linearize
from jaxtrs._jax.tracing import trace
from jaxtrs._jax.trees import Split, is_numeric, split

# Beyond either, J is not formed. Factoring it takes entries × side operations.
ENTRIES_LIMIT, SIDE_LIMIT = 200_000_000, 2_000
# A Jacobian with no more entries is formed at every trial: that costs less than compiling a choice.
_MOST_ENTRIES_UNASKED = 2**15
# An outlier's cost has no curvature, or less than none. Steps assume this share of its slope's.
_LEAST_CURVATURE = 0.1


class Residuals(NamedTuple):
    """The arguments of `least_squares` that define the objective.

    Its aux is a tuple: the user's aux, the residuals, and in a search, R with RᵀR = JᵀJ or None.
    """

    function: Callable[..., Any]
    has_aux: bool
    loss: str
    args: tuple[Any, ...]
    loss_scale: Any

    def size(self, layout: Layout, x0: list[Array]) -> int:
        """m, in which a complex residual counts twice."""
        if not callable(self.function):
            raise TypeError(f"residuals must be a function, but is {self.function!r}.")
        return jax.eval_shape(lambda x: self._call(layout.fill(x), self.args)[0], x0).size

    def with_factor(self, layout: Layout, x0: list[Array], is_for_search: bool = True) -> Objective:
        data = layout, split(self.args, is_numeric), self.loss_scale
        at = x0, np.array(np.inf, layout.dtype)
        return Objective(trace(partial(self._linearize, is_for_search), data, at), layout)

    def without_factor(self, layout: Layout, x0: list[Array]) -> Objective:
        def cost(x: Any, loss_scale: Any, *args: Any) -> tuple[Array, Any]:
            r, (aux, tree) = self._call(x, args)
            return self._cost(r, loss_scale)[0], (aux.merge(), tree, None)

        def forward_gradient(x: Any, *args: Any) -> Any:
            grad = jax.jacfwd(lambda x: cost(layout.unpack(x), *args)[0])(layout.pack(x))
            return layout.unpack_gradient(grad)

        args = self.loss_scale, *self.args
        is_reversible = has_reverse_mode(lambda x: cost(layout.fill(x), *args)[0], x0)
        jac = None if is_reversible else forward_gradient
        return trace_objective(cost, jac, True, layout, x0, args)

    def _linearize(
        self, is_for_search: bool, data: tuple[Layout, Split, Any], at: tuple[list[Array], Array]
    ) -> Outputs:
        (layout, args, loss_scale), (leaves, ceiling) = data, at
        flat, unflatten = ravel_pytree(layout.join(leaves))

        def call(flat: Array) -> tuple[Array, tuple[Split, Any]]:
            return self._call(layout.unpack(unflatten(flat)), args.merge())

        r, (aux, tree), form_jacobian, pull_back = linearize(call, flat)
        value, weights = self._cost(r, loss_scale)
        pull = r if weights is None else weights.slope * r

        def from_jacobian(J: Array) -> tuple[Array, list[Array]]:
            J = J.astype(flat.dtype)
            return matmul(pull.astype(flat.dtype), J), _factors(J, weights)

        is_large, is_spared = r.size * flat.size > _MOST_ENTRIES_UNASKED, None
        # Only reverse mode has a gradient for less than the whole Jacobian.
        if is_large and has_reverse_mode(lambda flat: call(flat)[0], flat):
            pulled = pull_back(pull)
            is_spared = _can_spare_jacobian(value.astype(flat.dtype), pulled, ceiling)
            grad, found = apart(most(~is_spared), lambda _: from_jacobian(form_jacobian()), None)
            grad = jnp.where(is_spared, pulled, grad)
        else:
            grad, found = from_jacobian(form_jacobian())
        for_steps, for_errors = found[0], found[-1]
        # A search would carry a wide factor from step to step, for errors that are all infinite.
        extras = aux.merge(), tree, None if is_for_search and r.size <= flat.size else for_errors
        grads = list(map(jnp.conj, layout.cut(unflatten(2 * grad))))
        # The model is H = 2JᵀJ, since f has no factor ½.
        return Outputs(value, grads, split_aux(extras), 2**0.5 * for_steps, is_spared)

    def _call(self, x: Any, args: tuple[Any, ...]) -> tuple[Array, tuple[Split, Any]]:
        """The residuals as one real vector, the user's aux, and the residuals as they came."""
        output = self.function(x, *args)
        form = "(residuals, aux)", "has_aux=True", "residuals"
        tree, aux = pair_of(output, *form) if self.has_aux else (output, None)
        return _real_vector(tree), (split(aux, is_numeric), tree)

    def _cost(self, r: Array, loss_scale: Any) -> tuple[Array, Weights | None]:
        loss, unit = LOSSES[self.loss], jnp.asarray(loss_scale, r.dtype)
        weights = loss and loss(jnp.square(r / unit))
        value = jnp.sum(r * r) if weights is None else unit * (unit * jnp.sum(weights.cost))
        largest = jnp.max(jnp.abs(jax.lax.stop_gradient(r)))
        # Zero must mean an exact fit, and not an underflow. Nor may a GPU's subnormals show.
        tiny = jnp.finfo(r.dtype).tiny
        value += jnp.where((value < tiny) & (largest > 0), tiny, 0)
        # A bounded loss must not hide an infinite residual.
        return jnp.where(largest < jnp.inf, value, jnp.nan), weights


def can_hold_jacobian(m: int, n: int) -> bool:
    return m * n <= ENTRIES_LIMIT and min(m, n) <= SIDE_LIMIT


def _can_spare_jacobian(value: Array, reverse_grad: Array, ceiling: Array) -> Array:
    """Whether the run will not move to this point, and has its gradient without J."""
    # Reverse mode may meet a NaN in the unused branch of a `where`, which forward mode does not.
    is_too_high = (value > ceiling) & jnp.all(jnp.isfinite(reverse_grad))
    return is_too_high | (~jnp.isfinite(value) & (ceiling < jnp.inf))


def _factors(J: Array, weights: Weights | None) -> list[Array]:
    """That for the steps, followed by that for the errors if it is another."""
    if weights is None:
        return [_factor(J)]
    floors = _LEAST_CURVATURE * weights.slope, jnp.finfo(weights.slope.dtype).eps ** 2
    return [_factor(J, jnp.maximum(weights.curvature, floor)) for floor in floors]


@jax.jit  # so that each trace of an objective holds the same program, and is found in the cache
def _factor(J: Array, weights: Array | None = None) -> Array:
    """A with AᵀA = JᵀWJ, and no more rows than columns."""
    J = J if weights is None else J * jnp.sqrt(weights).astype(J.dtype)[:, None]
    return J if J.shape[0] < J.shape[1] else factors.triangle(J.T)


def _real_vector(tree: Any) -> Array:
    parts = []
    for leaf in jax.tree.leaves(tree):
        if not is_numeric(leaf) or jnp.result_type(leaf).kind == "b":
            hint = "If that is meant as aux, set has_aux=True."
            raise TypeError(f"residuals must return numbers, but returned {leaf!r}. {hint}")
        array = jnp.ravel(leaf)
        parts += [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
    if not sum(part.size for part in parts):
        raise ValueError(f"residuals returned no residuals: {tree!r}. Is the data empty?")
    r = jnp.concatenate(parts)
    return r.astype(jnp.promote_types(r.dtype, jnp.float32))

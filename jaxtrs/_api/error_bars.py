"""What the results share that have error bars."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._api.covariance import covariance, plus_minus
from jaxtrs._api.result import Result
from jaxtrs._arrays.vectors import unflat
from jaxtrs._jax.debugging import debug_checks_off
from jaxtrs._jax.tangents import without_a_derivative
from jaxtrs._subproblem.dense import check_size

_MOST_SHOWN = 30  # parameters
_NO_DERIVATIVE = (
    "The derivative of a fit's covariance or stderr is NaN: jaxtrs does not compute it."
)


@dataclasses.dataclass(frozen=True, repr=False)
class WithErrorBars(Result):
    """Printing it shows each parameter ± its error."""

    @property
    def covariance(self) -> Array:
        layout = self.state._layout
        check_size("covariance", layout.size)

        def in_order_of_leaves(errors: Array, correlations: Array | None) -> Array:
            if correlations is None:
                return covariance(errors, jnp.ones((), errors.dtype))
            order = layout.ravel(self._vector(jnp.arange(layout.size))).astype(int)
            return covariance(errors, correlations)[order][:, order]

        return self._from_errors(in_order_of_leaves)

    @property
    def stderr(self) -> Any:
        layout = self.state._layout
        return self._from_errors(
            lambda errors, _: layout.fill(layout.cut(self._vector(errors)), passengers=False)
        )

    def _errors_and_correlations(self) -> tuple[Array, Array | None]:
        """Of one member of a batch, over the solver's vector."""
        raise NotImplementedError

    def _shows_errors(self) -> bool:
        return True

    def _from_errors(self, make: Callable[[Array, Array | None], Any]) -> Any:
        def one(result: WithErrorBars) -> Any:
            return make(*result._errors_and_correlations())

        for _ in jnp.shape(self.fun):
            one = jax.vmap(one)
        with debug_checks_off():
            found = one(dataclasses.replace(self, fun=jax.lax.stop_gradient(self.fun)))
        return without_a_derivative(_NO_DERIVATIVE, found, self.fun)

    def _vector(self, flat: Array) -> Any:
        layout = self.state._layout
        return unflat(flat.astype(layout.dtype), layout.unravel(jnp.zeros(layout.size)))

    def _brief_x(self) -> str:
        if np.ndim(self.fun) or not self._shows_errors() or not np.isfinite(self.fun):
            return super()._brief_x()
        rows = list(self._parameters())
        width = max(len(name) for name, _ in rows[:_MOST_SHOWN])
        lines = [f"{name:<{width}} = {text}" for name, text in rows[:_MOST_SHOWN]]
        more = len(rows) - len(lines)
        return "\n".join(lines + [f"and {more:,} more: see result.stderr"] * (more > 0))

    def _parameters(self) -> Iterator[tuple[str, str]]:
        values = dict(jax.tree.leaves_with_path(self.x))
        for path, errors in jax.tree.leaves_with_path(jax.device_get(self.stderr)):
            name, leaf = jax.tree_util.keystr(path, simple=True, separator="."), values[path]
            for index, value in np.ndenumerate(np.asarray(leaf)):
                place = str(list(index)) if index else ""
                yield (name or "x") + place, plus_minus(value, errors[index])

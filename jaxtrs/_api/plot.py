"""A picture of a run's history."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxtrs._api.result import Result
from jaxtrs._optional import require
from jaxtrs._solve.watching import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# ρ is unbounded, but the solver's decisions all turn on values between 0 and 1.
_RATIO_LIMITS = (-1, 2)


def plot_history(result: Result) -> "Figure":
    """Plot f, the gradient, the trust radius and ρ against the step. Needs the `plot` extra.

    ρ is the actual reduction in f over the one that the model predicted. Values outside [−1, 2] are
    drawn at the nearer end, and rejected steps are marked.

    Args:
        result: what `minimize(..., history=True)` returned, for one problem.

    Returns:
        A Matplotlib figure with four panels, to show, save or alter.

    Examples:
        >>> import jax.numpy as jnp, jaxtrs
        >>> result = jaxtrs.minimize(jaxtrs.problems.rosenbrock, jnp.zeros(3), history=True)
        >>> jaxtrs.plot_history(result).savefig("history.png")
    """
    history = _steps_taken(result)
    steps = np.arange(1, len(history.fun) + 1)
    figure, axes = require("matplotlib.pyplot", "plot").subplots(
        2, 2, figsize=(9, 5.5), sharex=True, layout="constrained"
    )
    value, gradient, radius, ratio = axes.flat
    _draw_curve(value, steps, history.fun, "objective f")
    _draw_curve(gradient, steps, history.grad_norm, "max |projected gradient|")
    _draw_curve(radius, steps, history.radius, "trust radius Δ")
    _draw_ratios(ratio, steps, history)
    for panel in axes[-1]:
        panel.set_xlabel("trial step")
        panel.locator_params(axis="x", integer=True)
    return figure


def _steps_taken(result: Result) -> History:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, but is a {type(result).__name__}.")
    if result.history is None:
        raise ValueError("result has no history. Pass history=True to minimize.")
    if np.ndim(result.nit):
        raise ValueError(
            "result is a batch. Choose a member with jax.tree.map(lambda leaf: leaf[i], result)."
        )
    return jax.tree.map(lambda column: np.asarray(column)[: int(result.nit)], result.history)


def _draw_curve(panel: "Axes", steps: np.ndarray, values: Array, title: str) -> None:
    panel.plot(steps, values, marker="." if len(steps) < 30 else None)
    panel.set_title(title)
    panel.grid(alpha=0.3)
    positive = values[values > 0]
    if positive.size and not np.any(values < 0) and positive.max() / 100 > positive.min():
        panel.set_yscale("log", nonpositive="mask")


def _draw_ratios(panel: "Axes", steps: np.ndarray, history: History) -> None:
    ratios, accepted = np.clip(history.ratio, *_RATIO_LIMITS), history.accepted
    panel.plot(steps[accepted], ratios[accepted], ".", label="accepted")
    panel.plot(steps[~accepted], ratios[~accepted], "x", color="tab:red", label="rejected")
    panel.set_title("ρ, actual over predicted reduction")
    panel.grid(alpha=0.3)
    panel.legend()

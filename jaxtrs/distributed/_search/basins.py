"""What the shared simulations say about any RML sample's objective, without running another.

Whitened, a simulation is a row w = (x, y), a sample's draws are a target t, and the sample's
objective is ‖w − t‖². So each simulation has a value for each sample, and each linear model of w
has a minimum.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxtrs.distributed._problem.gaussian import Covariance
from jaxtrs.distributed._search.crossing import Linear, crossings
from jaxtrs.distributed._surrogate.training import TrainingSet

_BLOCK = 2**20  # values that are computed at once
FALL_ERROR = 0.1  # of a predicted minimum, as a share of the fall to it
_NEAR = 0.5  # to a predicted minimum, as a share of the step to it
_ALIKE = 0.7  # the largest relative difference between two slopes in one basin
_SAME_PLACE = 0.2  # deviations of the prior, between a predicted minimum and a known point
_MOST_LEADS = 100  # that are examined at once


class Tangent(NamedTuple):
    """A linear model of the outputs."""

    number: int  # of the simulation at which it was fitted
    jacobian: np.ndarray


class _Factored(NamedTuple):
    """The model w + QRs, for a step s from u. Or many such, stacked."""

    u: np.ndarray
    w: np.ndarray
    slope: np.ndarray  # QR
    Q: np.ndarray
    R: np.ndarray


class Basins:
    """The best simulation for each sample, and a model from where each thread has settled.

    Args:
        means: Each sample's draw of the prior mean, as a row.
        data: Its draw of the data.
    """

    def __init__(
        self,
        training: TrainingSet,
        prior: Covariance,
        noise: Covariance,
        means: np.ndarray,
        data: np.ndarray,
    ) -> None:
        self._training, self._prior, self._noise = training, prior, noise
        self._targets = self._whiten(means, data)
        self._prior_slope = training.space.pull_back(prior.whiten(np.eye(means.shape[1])))
        self._lowest, self._best = np.full(len(means), np.inf), np.zeros(len(means), int)
        self._seen = 0  # simulations
        self._tangents: list[Tangent] = []
        self._models: list[_Factored] = []
        self._stack: _Factored | None = None

    def _whiten(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.hstack([self._prior.whiten(x.T).T, self._noise.whiten(y.T).T])

    def _rows(self, numbers: list[int]) -> np.ndarray:
        x = np.array([self._training.x[number] for number in numbers])
        return self._whiten(x, self._training.outputs(numbers))

    def best(self, sample: int) -> tuple[int, float]:
        """The simulation at which this sample's objective is lowest, and the value there."""
        training = self._training
        fresh = [n for n in range(self._seen, len(training)) if training.y[n] is not None]
        self._seen, width = len(training), max(1, _BLOCK // max(self._targets.shape))
        for start in range(0, len(fresh), width):
            numbers = fresh[start : start + width]
            values = cdist(self._targets, self._rows(numbers), "sqeuclidean")
            lowest = values.min(axis=1)
            is_lower = lowest < self._lowest
            self._lowest[is_lower] = lowest[is_lower]
            self._best[is_lower] = np.take(numbers, values.argmin(axis=1))[is_lower]
        return int(self._best[sample]), float(self._lowest[sample])

    def add(self, tangent: Tangent) -> None:
        slope = np.vstack([self._prior_slope, self._noise.whiten(tangent.jacobian)])
        u, w = self._training.u(tangent.number), self._rows([tangent.number])[0]
        self._tangents.append(tangent)
        self._models.append(_Factored(u, w, slope, *np.linalg.qr(slope)))
        self._stack = None

    def leads(self, sample: int, value: float, known: Sequence[np.ndarray]) -> Iterator[Tangent]:
        """The models whose minimum for this sample may be below `value`, the likeliest first.

        Those whose minimum is near one of the `known` points are left out. The caller may add to
        those between two leads.
        """
        if not self._models:
            return
        stack = self._stacked()
        offsets = self._targets[sample] - stack.w
        steps = np.einsum("jr,jrn->jn", offsets, stack.Q)  # Rs, to each model's minimum
        values, falls = np.sum(offsets**2, axis=1), np.sum(steps**2, axis=1)
        hopeful = np.flatnonzero(values - (1 + FALL_ERROR) * falls < value)
        for j in hopeful[np.argsort(values[hopeful], kind="stable")[:_MOST_LEADS]]:
            model = self._models[j]
            gaps = (np.reshape(known, (-1, len(model.u))) - model.u) @ model.R.T - steps[j]
            is_new = (np.sum(gaps**2, axis=1) > _NEAR**2 * falls[j]).all()
            if is_new and not self._is_superseded(model, np.linalg.solve(model.R, steps[j])):
                yield self._tangents[j]

    def crossing(
        self, sample: int, value: float, here: np.ndarray, known: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """A minimum below `value` that a combination of models predicts, and the Jacobian there.

        Those near the sample's point `here`, or near one of the `known` points, are left out.
        """
        if not self._models:
            return None
        stack = self._stacked()
        models = Linear(stack.u, stack.w - self._targets[sample], stack.slope)
        taken = [here, *known]
        for crossing in crossings(models, len(self._prior_slope), here):
            if crossing.value < value and cdist([crossing.u], taken).min() > _SAME_PLACE:
                a, b, c = (self._tangents[j].jacobian for j in crossing.parents)
                return crossing.u, a + b - c
        return None

    def _is_superseded(self, model: _Factored, step: np.ndarray) -> bool:
        """Whether a model of the same basin is much nearer to the step's end, and so knows better.

        Far from its point, a linear model promises minima that a curved basin does not have.
        """
        offsets = model.u + step - self._stacked().u
        nearest = int(np.argmin(np.sum(offsets**2, axis=1)))
        other, offset = self._models[nearest], offsets[nearest]
        mine, theirs = (m.Q @ (m.R @ offset) for m in (model, other))
        is_alike = np.linalg.norm(mine - theirs) <= _ALIKE * np.linalg.norm(mine)
        return bool(is_alike and np.linalg.norm(offset) < _NEAR * np.linalg.norm(step))

    def _stacked(self) -> _Factored:
        if self._stack is None:
            self._stack = _Factored(*map(np.array, zip(*self._models, strict=True)))
        return self._stack

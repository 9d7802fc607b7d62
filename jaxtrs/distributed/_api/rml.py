"""Posterior samples by randomized maximum likelihood."""

from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxtrs.distributed._problem import checks
from jaxtrs.distributed._problem.box import Box
from jaxtrs.distributed._problem.gaussian import Covariance
from jaxtrs.distributed._problem.objectives import Misfit
from jaxtrs.distributed._problem.options import Options, Shared, show_shared
from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._result import Ending, Posterior
from jaxtrs.distributed._running import Simulator
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._surrogate.hessians import GaussNewton


@show_shared
def rml(
    simulate: Simulator,
    prior_mean: ArrayLike,
    prior_cov: ArrayLike,
    data: ArrayLike,
    data_cov: ArrayLike,
    *,
    samples: int = 100,
    radius: float = 0.5,
    xtol: float = 1e-3,
    **shared: Unpack[Shared],
) -> Posterior:
    """Sample the posterior of x given data = y(x) + noise, for a Gaussian prior and noise.

    Each sample has its own draws m of the prior and d of the data, and a thread that minimises

        (x − m)ᵀ prior_cov⁻¹ (x − m) + (y(x) − d)ᵀ data_cov⁻¹ (y(x) − d)

    from x = m by Gauss-Newton. Threads share simulations and never merge. The samples are exact
    for a linear simulator without bounds, and otherwise approximate.

    Args:
        simulate: Maps x to y, a vector like `data`.
        prior_mean: A vector.
        prior_cov: A covariance matrix, or a vector of variances, or one variance for all.
        data: The observations.
        data_cov: The covariance of their noise, in the same forms.
        samples: How many to draw.
        radius: The first trust radius, in standard deviations of the prior.
        xtol: The last one.

    The other arguments are those of `minimize`.

    Example:
        >>> from jaxtrs import distributed
        >>> total = lambda x: [x.sum()]
        >>> posterior = distributed.rml(total, [0, 0], 1.0, [3.0], 1e-6, samples=5)
        >>> posterior.samples.sum(axis=1).round(1)
        array([3., 3., 3., 3., 3.])
    """
    options = Options.of("rml", radius, xtol, shared)
    mean, observed = checks.vector("prior_mean", prior_mean), checks.vector("data", data)
    box = Box(len(mean), options)
    samples = checks.threads("samples", samples, len(mean))
    prior = Covariance("prior_cov", prior_cov, len(mean))
    noise = Covariance("data_cov", data_cov, len(observed))
    # One stream each, so that asking for more samples leaves the first ones' draws as they were.
    prior_rng, noise_rng = (np.random.default_rng([options.seed, stream]) for stream in (1, 2))
    means = mean + prior.draw(prior_rng, samples)
    targets = observed + noise.draw(noise_rng, samples)
    objectives = [Misfit(m, prior, d, noise) for m, d in zip(means, targets, strict=True)]

    space, precision = _whitened(box, mean, prior)
    make_hessian = partial(GaussNewton, noise.whiten, precision)
    with Engine(simulate, space, options, make_hessian, observed.shape) as engine:
        engine.start(box.nearest(means), objectives)
        engine.run()
        threads = engine.outcomes()
        converged = np.array([thread.status is Ending.CONVERGED for thread in threads])
        return Posterior(
            **engine.report(success=bool(converged.all())),
            samples=np.array([thread.x for thread in threads]),
            outputs=np.array([thread.y for thread in threads]),
            values=np.array([thread.fun for thread in threads]),
            converged=converged,
        )


def _whitened(box: Box, mean: np.ndarray, prior: Covariance) -> tuple[Space, np.ndarray | int]:
    """Coordinates in units of the prior, and its precision in them: if possible, the identity."""
    constrained = box.integers.any() or np.isfinite([box.lower, box.upper]).any()
    if prior.factor.ndim == 1 or not constrained:
        return Space(box, mean, prior.factor), 1
    # Bounds and integers must stay along the axes, so the correlations stay in the Hessian.
    space = Space(box, mean, prior.deviations)
    root = space.pull_back(prior.whiten(np.eye(len(mean))))
    return space, root.T @ root

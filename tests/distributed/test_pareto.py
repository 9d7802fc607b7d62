import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtrs import distributed

OUTPUTS = (lambda x, y: y[0], lambda x, y: y[1])


def distances(x):
    return np.array([np.sum((x - 1) ** 2), 1e4 * np.sum((x + 1) ** 2)])


def test_convex_front_of_objectives_of_different_sizes(inline):
    front = distributed.pareto(
        distances, 8, objectives=OUTPUTS, lower=[-2, -2], upper=2, executor=inline
    )
    roots = np.sqrt(front.values / [8, 8e4])
    assert front.success and len(roots) == 10
    assert_allclose(roots.sum(axis=1), 1, atol=1e-5)
    assert_allclose(front.points[[0, -1]], [[1, 1], [-1, -1]], atol=5e-3)
    assert np.diff(roots[:, 0]).min() > 0.05
    assert_allclose(front.outputs, [distances(x) for x in front.points])


@pytest.mark.parametrize("hessian", ["lbfgs", "sr1"])
def test_concave_front(hessian, inline):
    """ZDT2 (Zitzler, Deb and Thiele, 2000), of which weighted sums find only the ends."""

    def second(x, y):
        return y * (1 - (x[0] / y) ** 2)

    front = distributed.pareto(
        lambda x: 1 + 9 * x[1:].mean(),
        6,
        objectives=(lambda x, y: x[0], second),
        tradeoffs=9,
        lower=np.zeros(4),
        upper=1,
        hessian=hessian,
        executor=inline,
    )
    f1, f2 = front.values.T
    assert_allclose(f2, 1 - f1**2, atol=1e-5)
    assert_allclose(f1[[0, -1]], [0, 1], atol=1e-3)
    assert len(f1) == 9 and np.diff(f1).max() < 0.25


def test_objectives_that_agree_give_one_point(inline):
    both = (lambda x, y: y[0], lambda x, y: 2 * y[0])
    front = distributed.pareto(distances, [0, 0], objectives=both, executor=inline)
    assert_allclose(front.points, [[1, 1]], atol=1e-4)


@pytest.mark.parametrize("limit", [1, 3, 70])
def test_a_front_cut_short_holds_no_dominated_point(limit, inline):
    front = distributed.pareto(
        distances, [[0, 2], [2, 0]], objectives=OUTPUTS, max_simulations=limit, executor=inline
    )
    assert not front.success and front.nsim == limit
    assert (np.diff(front.values, axis=0) * [1, -1] > 0).all()


def test_needs_two_objectives():
    with pytest.raises(ValueError, match="two functions"):
        distributed.pareto(distances, [0, 0], objectives=OUTPUTS[:1])


def test_an_offset_in_one_objective_does_not_shorten_the_front(inline):
    both = (lambda x, y: y[0], lambda x, y: y[1])
    front = distributed.pareto(
        lambda x: [x @ x + 1e5, (x - 1) @ (x - 1)],
        [0.3, 0.6],
        objectives=both,
        tradeoffs=3,
        executor=inline,
    )
    assert front.success
    np.testing.assert_allclose(front.points[[0, -1]], [[0, 0], [1, 1]], atol=1e-2)

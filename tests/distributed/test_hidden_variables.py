"""Unbounded variables that are so much larger than their starts that rounding hides a step."""

import numpy as np
import pytest

from jaxtrs import distributed

ANSWER = np.array([2, 1])
CASES = pytest.mark.parametrize("units", [(1, 1e9), (1e7, 1e7), (1e-6, 1e5)])


@CASES
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_least_squares(units, start, inline):
    result = distributed.least_squares(
        lambda x: np.float32([*(x / units - ANSWER), 1]), [start, start], executor=inline
    )
    assert result.success
    np.testing.assert_allclose(result.x / units, ANSWER, atol=1e-3)


@CASES
def test_minimize(units, inline):
    result = distributed.minimize(
        lambda x: np.float32(1 + np.sum((x / units - ANSWER) ** 2)), [0.0, 0.0], executor=inline
    )
    assert result.success
    np.testing.assert_allclose(result.x / units, ANSWER, atol=2e-3)


def test_a_large_constant_in_the_outputs_hides_nothing(inline):
    t = np.linspace(0, 4, 10)
    fit = distributed.least_squares(
        lambda x: [*(x[0] * np.exp(-x[1] * t) - 2 * np.exp(-t)), 1e4], [1, 0.5], executor=inline
    )
    well = distributed.minimize(
        lambda x: 1e4 - np.exp(-np.sum((x - ANSWER) ** 2)), [1.7, 0.7], executor=inline
    )
    for result in fit, well:
        assert result.success
        np.testing.assert_allclose(result.x, ANSWER, atol=1e-3)

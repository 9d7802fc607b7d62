import jax
import numpy as np
import pytest

from jaxtrs._jax.sums import survey

surveyed = jax.jit(lambda v: survey([v, v * v], [v, -v]))


@pytest.mark.parametrize("shape", [(5,), (1025,), (2000,), (128, 128), (10_007,)])
def test_a_survey_misses_no_entry(shape):
    v = np.random.default_rng(0).integers(1, 100, shape).astype(float)
    for place in (0, v.size // 2, -1):
        v.flat[place] = v.max() + 1
        assert surveyed(v) == ([v.sum(), np.sum(v * v)], [v.max(), -v.min()])
    v.flat[-1] = np.nan
    assert np.isnan(surveyed(v)[0]).all()

"""The global search, judged by a dense grid on each sample's own objective."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.distributed.modes import PROBLEMS, Elementwise
from jaxtrs import distributed
from jaxtrs.distributed._running import dispatcher
from tests.distributed.executors import Cluster, Inline

pytestmark = pytest.mark.slow


@pytest.fixture
def uneven(monkeypatch):
    """Simulations end out of order."""
    monkeypatch.setattr(dispatcher, "make_runner", lambda simulate, *_: Cluster(simulate, 8, 0))


def cubic(x):
    """Equals 2 only at 1.77, but most draws of the prior lead to its hump at −0.82."""
    return x**3 - 2 * x


@pytest.mark.parametrize(
    ("name", "asynchronous"),
    [
        ("cubic", False),
        ("rare basin", True),
        ("tilted wells, n = 4", True),
        ("skewed modes", False),
        ("skewed modes, n = 10", False),
    ],
)
def test_samples_reach_their_global_minima(name, asynchronous, uneven):
    problem, count = PROBLEMS[name], 24
    local, found = (
        problem.sample(count, 0, None, search=search, asynchronous=asynchronous)
        for search in ("local", "global")
    )
    minima = problem.minima(count, 0)
    assert np.mean(local.values < minima + 0.01) < 0.9
    assert found.success and len(found.threads) == count
    assert_allclose(found.values, minima, atol=0.01)
    assert found.nsim <= 1.5 * local.nsim


def test_both_modes_keep_their_shares_and_samples_stay_distinct(inline):
    # The last radius is as wide as a mode, so a sample could rest on another's simulation.
    problem, count = PROBLEMS["square"], 150
    result = problem.sample(count, 0, inline, search="global", xtol=0.05)
    share = np.mean(result.samples @ problem.rotation()[0] > problem.divide)
    assert abs(share - problem.share()) < 2.5 * 0.5 / np.sqrt(count)
    assert len(np.unique(result.samples)) == count


def test_a_basin_in_which_no_sample_starts_is_found(inline):
    def sample(search):
        problem = (lambda x: x**3 - 18 * x, [0.0], 1.0, [60.0], 1.0)
        return distributed.rml(*problem, samples=20, search=search, executor=inline)

    local, found = sample("local"), sample("global")
    assert (local.samples < 0).all() and (local.misfits > 500).all()
    assert_allclose(found.samples, 5.4, atol=0.1)
    assert_allclose(found.misfits, (found.outputs[:, 0] - 60) ** 2)
    assert np.median(found.misfits) < 3 and "misfits" in found.message
    assert "Warning" in local.message and "Warning" not in found.message


def test_a_basin_that_combines_the_parts_of_known_ones_is_found(inline):
    # Without combinations, 27 of these samples keep a variable on the hump.
    problem = Elementwise(PROBLEMS["cubic"], 3)
    found = problem.sample(30, 0, inline, search="global")
    assert found.success
    assert_allclose(found.values, problem.minima(30, 0), atol=0.25)


def test_bounds_integers_and_units(inline):
    # The lower basin's minimum is on the bound.
    unit, prior = np.array([1e-12, 1.0]), np.array([[1.0, 0.3], [0.3, 4.0]])
    result = distributed.rml(
        lambda x: np.float32(1e6 * cubic(x[:1] / unit[0])),
        [0, 0],
        prior * np.outer(unit, unit),
        [2e6],
        1e10,
        samples=12,
        search="global",
        upper=[1.74e-12, None],
        integers=[1],
        executor=inline,
    )
    assert result.success and (result.simulations.x[:, 0] <= 1.74e-12).all()
    assert_allclose(result.samples[:, 0] / unit[0], 1.74, atol=0.02)
    assert_array_equal(result.samples[:, 1] % 1, 0)


def test_samples_whose_starts_fail_move_too(inline):
    def simulate(x):
        return cubic(x) if x[0] > 0 else np.nan

    result = distributed.rml(
        simulate, [0], 1, [2], 0.04, samples=12, search="global", radius=0.05, executor=inline
    )
    assert result.success and result.nfailed
    assert_allclose(result.samples, 1.77, atol=0.1)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_resuming_is_a_replay(asynchronous, uneven, tmp_path):
    def sample(**options):
        options |= {"search": "global", "asynchronous": asynchronous, "store": tmp_path / "runs"}
        return distributed.rml(cubic, [0], 1, [2], 0.04, samples=10, **options)

    for budget in (5, 50, 75):
        cut = sample(max_simulations=budget)
        assert not cut.success and cut.nsim == budget and len(cut.samples) == 10
    resumed, again = sample(), sample()
    assert resumed.success and resumed.nreused == 75
    assert again.nreused == again.nsim == resumed.nsim
    assert_array_equal(again.samples, resumed.samples)


def test_an_unknown_search_is_refused():
    with pytest.raises(ValueError, match="`search` must be one of 'local', 'global'"):
        distributed.rml(cubic, [0], 1, [2], 1, search="best", executor=Inline())

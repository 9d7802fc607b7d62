import inspect
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from jaxtrs import distributed
from jaxtrs.distributed._surrogate import kernels
from tests.distributed.executors import Inline

SQUARE = {"lower": [-2, -2], "upper": [2, 2]}
# Himmelblau, Applied Nonlinear Programming (1972).
HIMMELBLAU = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]


def himmelblau(x):
    return np.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


def bowl(x):
    return np.sum((x - 1) ** 2)


def search(method, residuals, starts, **options):
    options.setdefault("executor", Inline())
    if method == "gauss-newton":
        return distributed.least_squares(residuals, starts, **options)
    return distributed.minimize(
        lambda x: np.sum(np.square(residuals(x))), starts, hessian=method, **options
    )


every_method = pytest.mark.parametrize("method", ["lbfgs", "bfgs", "sr1", "gauss-newton"])


@every_method
def test_finds_each_minimum_once(method, inline):
    result = search(method, himmelblau, 16, lower=[-5, -5], upper=5, executor=inline)
    assert result.success
    assert_allclose(sorted(result.minima.tolist()), HIMMELBLAU, atol=1e-4)
    assert list(result.values) == sorted(result.values)
    assert_array_equal(result.x, result.minima[0])
    assert result.fun == pytest.approx(np.sum(himmelblau(result.x) ** 2))
    assert len(np.unique(inline.points, axis=0)) == len(inline.points) == result.nsim
    assert np.abs(inline.points).max() <= 5
    merged = [thread for thread in result.threads if thread.status == "merged"]
    assert len(merged) == len(result.threads) - 4
    assert all(result.threads[thread.merged_into].fun <= thread.fun for thread in merged)


@every_method
def test_follows_a_curved_valley_without_bounds(method):
    result = search(method, lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)
    assert result.nsim < 400


@every_method
@pytest.mark.parametrize("seed", range(3))
def test_bounded_least_squares_agree_with_scipy(method, seed, inline):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(8, 5)), 3 * rng.normal(size=8)
    result = search(method, lambda x: A @ x - b, np.zeros(5), lower=-0.5, upper=1, executor=inline)
    expected = scipy.optimize.lsq_linear(A, b, (-0.5, 1), method="bvls")
    assert expected.active_mask.any()
    assert_allclose(result.x, expected.x, atol=1e-4)
    assert set(result.x[expected.active_mask != 0]) <= {-0.5, 1}
    assert np.min(inline.points) >= -0.5 and np.max(inline.points) <= 1


def test_sharing_costs_less_than_searching_alone():
    starts = np.random.default_rng(0).uniform(-5, 5, (12, 2))
    box = {"lower": -5, "upper": 5}
    alone = sum(search("lbfgs", himmelblau, start, **box).nsim for start in starts)
    assert search("lbfgs", himmelblau, starts, **box).nsim < 0.6 * alone


def test_restarts_find_a_minimum_that_no_start_leads_to():
    starts = [[1.4, 1.3], [-1.2, 1.4], [1.3, -1.4], [0.8, 0.9]]
    assert len(search("gauss-newton", lambda x: x**2 - 1, starts, restarts=0).minima) == 3
    result = search("gauss-newton", lambda x: x**2 - 1, starts)
    assert len(result.minima) == 4
    assert_allclose(np.abs(result.minima), 1, atol=1e-5)


def test_the_default_method_amends_the_memory_and_solves_by_mil(monkeypatch):
    amended, steps = [], []
    amend, mil = kernels.amend, kernels.mil

    def spy(memory, *args):
        after = amend(memory, *args)
        amended.append(not np.allclose(after.P, memory.P))
        return after

    monkeypatch.setattr(kernels, "amend", spy)
    monkeypatch.setattr(kernels, "mil", lambda *args: steps.append(1) or mil(*args))
    distributed.minimize(scipy.optimize.rosen, [-1.2, 1], executor=Inline())
    assert any(amended) and steps


def test_generalized_objective(inline):
    def simulate(x):
        return np.array([np.sin(x[0]) + x[1], x[0] * x[1], np.exp(x[1] / 2)])

    def objective(x, y):
        return jnp.logaddexp(y[0], -y[1]) + (y[2] - 2) ** 2 + 0.3 * jnp.sum(x**2)

    result = distributed.minimize(simulate, [0.5, 0.5], objective=objective, executor=inline)
    expected = scipy.optimize.minimize(lambda x: float(objective(x, simulate(x))), [0.5, 0.5])
    assert_allclose(result.x, expected.x, atol=1e-4)
    assert_array_equal(result.y, simulate(result.x))


def test_computes_in_float64_and_leaves_the_simulator_its_own_precision(inline):
    seen = set()

    def simulate(x):
        seen.add(jnp.zeros(()).dtype.name)
        return x - 1

    with jax.enable_x64(False):
        result = distributed.minimize(
            simulate, [0.0, 3.0], objective=lambda x, y: 1e3 + y @ y, executor=inline
        )
    assert seen == {"float32"}
    assert_allclose(result.x, 1, atol=1e-5)


def test_starting_at_the_optimum():
    result = search("gauss-newton", lambda x: x, np.zeros(3))
    assert result.success and result.fun == 0
    assert_array_equal(result.x, 0)


@pytest.mark.parametrize("method", ["lbfgs", "gauss-newton"])
def test_variables_of_very_different_sizes(method):
    size = np.array([1e-3, 1e4])
    plain = search(method, himmelblau, 12, lower=[-5, -5], upper=[5, 5])
    sized = search(method, lambda x: himmelblau(x / size), 12, lower=-5 * size, upper=5 * size)
    assert_allclose(
        sorted((sized.minima / size).tolist()), sorted(plain.minima.tolist()), atol=1e-4
    )
    assert sized.nsim == pytest.approx(plain.nsim, rel=0.2)


@every_method
@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_size_of_the_objective_does_not_matter(method, factor):
    result = search(method, lambda x: factor * himmelblau(x), [2.0, 3.0])
    assert_allclose(result.x, (3, 2), atol=1e-4)


@every_method
def test_integer_variables_agree_with_enumeration(method, inline):
    A = np.array([[2.0, 0.5, 1.0], [0.3, 1.5, -1.0], [0.0, 0.4, 1.0]])
    b = A @ [3.4, -6.7, 0.25]

    def best_at(i, j):
        return np.linalg.lstsq(A[:, 2:], b - A[:, :2] @ [i, j])[1][0]

    box = {"lower": [-10, -10, -5], "upper": [10, 10, 5]}
    result = search(method, lambda x: A @ x - b, 4, integers=[0, 1], executor=inline, **box)
    cells = [(i, j) for i in range(-10, 11) for j in range(-10, 11)]
    i, j = result.x[:2]
    if method != "gauss-newton":  # which alone has the exact Hessian, to show it diagonal moves
        cells = [cell for cell in cells if abs(cell[0] - i) + abs(cell[1] - j) <= 1]
    assert (i, j) == min(cells, key=lambda cell: best_at(*cell))
    assert result.fun == pytest.approx(best_at(*result.x[:2]), abs=1e-7)
    points = np.array(inline.points)
    assert_array_equal(points[:, :2], points[:, :2].round())
    assert len(np.unique(points, axis=0)) == len(points)


def test_only_integers_some_of_them_binary(inline):
    target = np.array([1, 0, 1, 730, -4])
    box = {"lower": [0, 0, 0, 0, -6.5], "upper": [1, 1, 1, 1000, 6.5]}
    result = search("lbfgs", lambda x: x - target - 0.2, [0, 1, 0, 5, 5], integers=True, **box)
    assert result.success
    assert_array_equal(result.x, target)


def test_fixed_variables():
    result = search("lbfgs", lambda x: x - 1, [0, 0, 0], lower=[-2, 5, None], upper=[2, 5, None])
    assert_allclose(result.x, [1, 5, 1], atol=1e-5)
    result = search("lbfgs", lambda x: x - 1, [0, 0], lower=5, upper=5)
    assert result.success and result.nsim == 1
    assert_array_equal(result.x, 5)


def test_a_distant_minimum_is_reached_and_none_is_not_success(inline):
    assert_allclose(search("lbfgs", lambda x: x - 1e5, [0, 0]).x, 1e5, atol=1e-3)
    result = distributed.minimize(lambda x: -x.sum(), [0, 0], executor=inline)
    assert not result.success and result.threads[0].status == "diverged"
    assert result.minima.shape == (0, 2) and np.isfinite(result.x).all()


@pytest.mark.parametrize("hessian", ["lbfgs", "bfgs", "sr1"])
def test_a_steep_slope_against_a_bound_does_not_hide_a_gentle_concave_one(hessian, inline):
    def slopes(x):
        return 1e5 * (x[0] + 1) ** 2 - x[1] ** 2

    result = distributed.minimize(
        slopes, [0.7, 0.1], lower=0, upper=1, hessian=hessian, executor=inline
    )
    assert_array_equal(result.x, [0, 1])
    assert result.nsim < 150


def test_leaves_a_maximum(inline):
    result = distributed.minimize(lambda x: np.sum((x**2 - 1) ** 2), [0, 0], executor=inline)
    assert_allclose(np.abs(result.x), 1, atol=1e-4)


def test_noise_limits_only_the_accuracy(inline):
    rng = np.random.default_rng(0)
    result = distributed.minimize(
        lambda x: bowl(x) + 1e-4 * rng.normal(), 4, xtol=1e-3, executor=inline, **SQUARE
    )
    assert_allclose(result.x, 1, atol=0.03)


def test_many_variables_and_outputs():
    """Too many for the curvature of every output to be kept."""
    A = np.random.default_rng(0).normal(size=(70, 50)) / 7
    target = np.linspace(-1, 1, 50)
    result = search("gauss-newton", lambda x: np.sinh(A @ x) - np.sinh(A @ target), np.zeros(50))
    assert_allclose(result.x, target, atol=1e-4)


@pytest.mark.parametrize("limit", [1, 5, 17, 30])
def test_max_simulations(limit, inline):
    result = search("lbfgs", himmelblau, 8, max_simulations=limit, executor=inline, **SQUARE)
    assert len(inline.points) == result.nsim == limit
    assert not result.success and "max_simulations" in result.message
    assert result.fun == result.simulations.y.min()


def test_progress_bar(capsys, inline):
    result = distributed.minimize(bowl, 3, progress=True, executor=inline, **SQUARE)
    last = capsys.readouterr().err.split("\r")[-1]
    for field in (f"{result.nsim} sims", f"round={result.rounds}", "live=0", "failed=0", "best="):
        assert field in last


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"starts": 4}, "count of `starts` needs finite"),
        ({"starts": [0, np.nan]}, "`starts` holds NaN"),
        ({"starts": np.zeros((2, 2, 2))}, "`starts` must be"),
        ({"starts": np.zeros(1001)}, "1 to 1000 variables"),
        ({"starts": np.zeros((101, 1000))}, "the limit is 100"),
        ({"lower": 1, "upper": 0}, "no value between"),
        ({"lower": 0.2, "upper": 0.8, "integers": [1]}, "Variable 1 has no integer"),
        ({"lower": [0, 0, 0]}, "`lower` must be a number or 2"),
        ({"upper": np.nan}, "`upper` holds NaN"),
        ({"integers": [2]}, "`integers` must be"),
        ({"scale": 0}, "`scale` must be positive"),
        ({"hessian": "newton"}, "`hessian` must be one of"),
        ({"memory": 0}, "`memory` must be"),
        ({"restarts": -1}, "`restarts` must be"),
        ({"xtol": 1}, "must not exceed `radius`"),
        ({"timeout": -1}, "`timeout` must be"),
        ({"max_simulations": 0}, "`max_simulations` must be"),
        ({"seed": 0.5}, "`seed` must be an integer"),
        ({"workers": 2}, "not both"),
        ({"executor": "dask"}, "`executor` must be"),
        ({"objective": 3}, "`objective` must be a function"),
        ({"store": 3}, "`store` must be"),
        ({"asynchronous": "no"}, "`asynchronous` must be True or False"),
        ({"retries": 2}, "unexpected keyword argument .retries."),
    ],
)
def test_bad_arguments_are_refused_before_any_simulation(arguments, message, inline):
    with pytest.raises((TypeError, ValueError), match=message):
        distributed.minimize(bowl, **{"starts": [0, 0], "executor": inline} | arguments)
    assert not inline.points


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (None, "use `least_squares`"),
        (lambda x, y: y, "one real number"),
        (lambda x, y: np.sin(y).sum(), "written in JAX"),
        (lambda x, y: jnp.nan * y[0], "not finite at any start"),
    ],
)
def test_unusable_objectives(objective, message, inline):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        distributed.minimize(himmelblau, [0, 0], objective=objective, executor=inline)


def test_an_objective_without_a_derivative_is_a_status(inline):
    result = distributed.minimize(
        lambda x: x, [0, 0], objective=lambda x, y: jnp.sqrt(y @ y), executor=inline
    )
    assert not result.success and result.threads[0].status == "no_gradient"


def test_importing_loads_no_optional_package():
    code = (
        "import sys; from jaxtrs import distributed;"
        "assert not {'loky', 'tqdm', 'dask', 'distributed'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["minimize", "least_squares", "rml", "pareto"])
def test_signatures_show_the_shared_options(name):
    parameters = inspect.signature(getattr(distributed, name)).parameters
    defaults = {"asynchronous": False, "retry_failed": False, "seed": 0, "store": None}
    assert {key: parameters[key].default for key in defaults} == defaults
    assert all(parameters[key].kind is inspect.Parameter.KEYWORD_ONLY for key in defaults)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, rosen, rosen_der
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from jaxtrs.interop.scipy import trust_lbfgs

START = np.array([-1.2, 1.0])


@pytest.fixture(autouse=True)
def float32_by_default():
    with jax.enable_x64(False):
        yield


def minimize(fun=rosen, x0=START, **arguments):
    return optimize.minimize(fun, x0, method=trust_lbfgs, **arguments)


class Recorded:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        assert type(x) is np.ndarray
        self.points.append(x.copy())
        value = self.function(x)
        x[:] = np.nan  # the array is the objective's to spoil
        return value


@pytest.mark.parametrize("jac", [rosen_der, True, None, "2-point"])
def test_gives_a_result_like_that_of_lbfgsb(jac):
    fun = Recorded((lambda x: (rosen(x), rosen_der(x))) if jac is True else rosen)
    result = minimize(fun, jac=jac)
    theirs = optimize.minimize(rosen, START, jac=rosen_der, method="L-BFGS-B")
    assert type(result) is OptimizeResult
    assert result.keys() == theirs.keys()
    assert (result.success, result.status) == (True, 0)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert result.fun == rosen(result.x)
    np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=1e-4)
    assert result.nfev == len(fun.points) == len({tuple(x) for x in fun.points})
    assert result.nit < result.njev <= result.nfev


def test_computes_in_float64_and_leaves_the_objective_in_float32():
    def fun(x, a):
        assert jnp.zeros(1).dtype == jnp.float32
        return np.sum(np.exp(x) - a * x), np.exp(x) - a

    result = minimize(fun, args=(3.0,), jac=True, options={"gtol": 1e-12, "ftol": 0})
    assert result.success
    np.testing.assert_allclose(result.x, np.log(3), rtol=1e-12)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.float32(1 + np.sum((x - [1, 3]) ** 2)),
        lambda x: float(np.sum((np.float32(x) - np.float32([1, 3])) ** 2)),
        lambda x: 1e9 + np.sum((x - [1, 3]) ** 2),
    ],
)
def test_differences_suit_an_objective_with_few_digits(fun):
    result = minimize(fun, [-1, 2])
    assert result.success
    np.testing.assert_allclose(result.x, [1, 3], atol=1e-3)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_regressions_in_any_units(has_gradient):
    rng = np.random.default_rng(0)
    for draw in range(20):
        t = np.arange(1990.0, 2020) if draw < 10 else rng.uniform(1, 2, 30)
        units = 10.0 ** rng.integers(-7, 8, 3) if draw >= 10 else np.ones(3)
        A, y = (
            np.column_stack([t, t**0]) * units[:2],
            (2 * t - 3000 + rng.normal(size=30)) * units[2],
        )
        result = minimize(
            lambda p, A, y: np.sum((A @ p - y) ** 2),
            [0, 0],
            args=(A, y),
            jac=(lambda p, A, y: 2 * A.T @ (A @ p - y)) if has_gradient else None,
        )
        assert result.success
        least = np.linalg.lstsq(A / units[:2], y)[1][0]
        assert result.fun == pytest.approx(least, rel=1e-6)


def test_differences_from_the_optimum_end_soon():
    t = np.linspace(0, 10, 60)
    X = np.column_stack([t**0, t + 100, np.sin(t), t * t])
    y = X @ [2, 0.03, 1, 0.02] + 0.1 * np.random.default_rng(2).normal(size=60)
    result = minimize(lambda x: np.sum((X @ x - y) ** 2), np.linalg.lstsq(X, y)[0])
    assert result.success and result.nfev < 500


def test_differences_at_zero_in_tiny_units():
    with np.errstate(over="ignore"):
        result = minimize(lambda x: np.sum(np.exp(x / 1e-12) - 2 * x / 1e-12), np.zeros(2))
    assert result.success
    np.testing.assert_allclose(result.x, np.log(2) * 1e-12, rtol=1e-4)


def test_differences_know_no_slope_for_a_fixed_variable():
    result = minimize(bounds=[(0.5, 0.5), (None, None)])
    assert np.isnan(result.jac[0]) and abs(result.jac[1]) < 1e-4


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (-1, None)],
        np.array([[-2, 0.5], [-1, np.inf]]),
        Bounds([-np.inf, -1], [0.5, np.inf]),
        Bounds(-1, 0.5),
        [(-2, np.array([0.5])), (None, 3)],
        [(0.5, 0.5), (None, None)],
        [(0.5 - 1e-10, 0.5), (None, None)],
    ],
)
def test_differences_keep_to_the_bounds(bounds):
    fun = Recorded(rosen)
    result = minimize(fun, [3, 3], bounds=bounds)
    assert result.success
    assert result.x[0] == 0.5
    np.testing.assert_allclose(result.x[1], 0.25, atol=1e-4)
    assert max(x[0] for x in fun.points) == 0.5


@pytest.mark.parametrize(
    ("options", "shift"), [({"eps": 1e-3}, 1e-3), ({"finite_diff_rel_step": 1e-3}, 1.2e-3)]
)
def test_the_difference_step_can_be_set(options, shift):
    fun = Recorded(rosen)
    minimize(fun, options={"maxiter": 0, **options})
    np.testing.assert_allclose(fun.points[1] - START, [shift, 0])


def test_tolerances_set_the_accuracy():
    loose, tight = minimize(jac=rosen_der, tol=1e-3), minimize(jac=rosen_der, tol=1e-14)
    assert loose.success and tight.success
    assert loose.nfev < tight.nfev
    np.testing.assert_allclose(tight.x, 1, atol=1e-6)
    by_ftol = minimize(
        lambda x: rosen(x) + np.sum(np.exp(x)) / 1e6, options={"gtol": 0, "ftol": 1e-6}
    )
    assert "ftol" in by_ftol.message and by_ftol.fun < 1e-5


def test_a_wrong_gradient_is_no_success():
    result = minimize(jac=lambda x: -rosen_der(x))
    assert (result.success, result.status) == (False, 2)
    assert "gradient" in result.message


@pytest.mark.parametrize(("limit", "count"), [("maxiter", "nit"), ("maxfun", "nfev")])
def test_limits(limit, count):
    result = minimize(jac=rosen_der, options={limit: 7, "maxls": 20, "iprint": -1})
    assert (result.success, result.status, result[count]) == (False, 1, 7)
    assert limit in result.message
    assert result.fun == rosen(result.x) < rosen(START)


def test_both_forms_of_callback():
    points, results = [], []

    def stop_at_five(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 5:
            raise StopIteration

    assert minimize(jac=rosen_der, callback=points.append).nit == len(points)
    stopped = minimize(jac=rosen_der, callback=stop_at_five)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 5)
    np.testing.assert_array_equal([result.x for result in results], points[:5])
    assert [result.fun for result in results] == [rosen(x) for x in points[:5]]


def test_hess_inv_estimates_the_inverse_hessian():
    result = minimize(jac=rosen_der, tol=1e-12)
    exact = np.linalg.inv(optimize.rosen_hess(np.ones(2)))
    np.testing.assert_allclose(result.hess_inv.todense(), exact, rtol=0.1)
    np.testing.assert_allclose(result.hess_inv.T @ [1, 0], result.hess_inv.todense()[0])
    assert isinstance(result.hess_inv, optimize.LbfgsInvHessProduct)
    rebuilt = optimize.LbfgsInvHessProduct(result.hess_inv.sk, result.hess_inv.yk)
    np.testing.assert_allclose(rebuilt.todense(), exact, rtol=0.1)


def test_many_calls_compile_once(compilations):
    minimize(bounds=[(-2, 2)] * 2, options={"gtol": 0})
    compilations.clear()
    for a in range(2, 5):
        minimize(lambda x, a=a: rosen(x / a), START + a, bounds=[(-a, 9)] * 2, tol=10.0**-a)
    assert not compilations


def test_basinhopping_finds_the_global_minimum():
    def egg_crate(x):
        return np.sum(x**2 + 25 * np.sin(x) ** 2)

    assert minimize(egg_crate, [3.0, 3.0], options={"radius": 0.1}).fun > 1
    local = {"method": trust_lbfgs, "options": {"radius": 0.1}}
    result = optimize.basinhopping(egg_crate, [3.0, 3.0], 30, 1, 3, local, rng=0)
    np.testing.assert_allclose(result.x, 0, atol=1e-4)
    assert result.minimization_failures == 0


def test_fits_a_gaussian_process():
    def optimizer(objective, theta, bounds):
        result = minimize(objective, theta, jac=True, bounds=bounds)
        return result.x, result.fun

    rng = np.random.default_rng(0)
    inputs = rng.uniform(0, 5, (30, 1))
    outputs = np.sin(inputs[:, 0]) + 0.1 * rng.normal(size=30)
    ours, theirs = (
        GaussianProcessRegressor(RBF() + WhiteKernel(), optimizer=choice).fit(inputs, outputs)
        for choice in (optimizer, "fmin_l_bfgs_b")
    )
    np.testing.assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-3)


def test_infinity_with_a_zero_gradient_is_no_minimum():
    def fun(x):
        return (np.inf, np.zeros(2)) if x[0] > 1.5 else (np.sum((x - 1) ** 2), 2 * (x - 1))

    watched = Recorded(fun)
    result = trust_lbfgs(watched, START, jac=True, radius=10.0)
    assert any(x[0] > 1.5 for x in watched.points)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    at_once = minimize(fun, [2.0, 0.0], jac=True)
    assert (at_once.success, at_once.fun, at_once.nfev) == (False, np.inf, 1)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"bounds": [(0, 1)] * 3}, ValueError, "each of the 2 variables"),
        ({"bounds": (0, 1)}, ValueError, "pair for each"),
        ({"bounds": [(0, 1), (2, 1)]}, ValueError, r"Found \(2.0, 1.0\)"),
        ({"options": {"maxcor": 0}}, ValueError, "maxcor must be a positive"),
        ({"options": {"eps": 0}}, ValueError, "eps must be a positive"),
        ({"tol": -1}, ValueError, "^tol must be"),
        ({"fun": np.square}, TypeError, "real scalar"),
        ({"fun": lambda x: (rosen(x), x)}, TypeError, "set jac=True"),
        ({"jac": lambda x: x[:1]}, ValueError, "gradient has shape"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        minimize(**arguments)


def test_what_is_not_used_draws_a_warning():
    with pytest.warns(OptimizeWarning, match="max_iter"):
        minimize(options={"max_iter": 3})
    with pytest.warns(RuntimeWarning, match="hess"):
        minimize(hess=optimize.rosen_hess)

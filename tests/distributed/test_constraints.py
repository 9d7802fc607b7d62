"""Constraints on simulated outputs, against known solutions and SLSQP."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxtrs import Constraint, distributed
from tests.distributed.executors import Inline

DISC = Constraint(lambda x, y: y[1], upper=2)
CIRCLE = Constraint(lambda x, y: y[1], 2, 2)


def plane(x):
    """Its first output is least on the disc at (-1, -1), where d(fun)/d(side) = -1/2."""
    return np.array([x.sum(), x @ x])


def minimize(simulate, starts, constraints, **options):
    options = {"objective": lambda x, y: y[0], "executor": Inline(), **options}
    return distributed.minimize(simulate, starts, constraints=constraints, **options)


@pytest.mark.parametrize("start", [[0.0, 0.0], [300.0, 100.0]])
def test_an_inequality_is_met_exactly_and_an_equality_closely(start):
    for constraint in DISC, CIRCLE:
        result = minimize(plane, start, constraint)
        assert result.success
        np.testing.assert_allclose(result.x, -1, atol=1e-4)
        np.testing.assert_allclose(result.multipliers, [-0.5], rtol=1e-3)
        assert result.fun == result.x.sum()
        assert result.violation <= (1e-6 if constraint is CIRCLE else 0)


def test_units_do_not_matter():
    units = np.array([1e-7, 1e6])
    result = minimize(
        lambda x: plane(x / units) * [1e-9, 1e12],
        units * [0.3, 0.1],
        Constraint(lambda x, y: y[1], upper=2e12),
    )
    assert result.success and result.violation == 0
    np.testing.assert_allclose(result.x / units, -1, atol=1e-5)


def test_matches_slsqp_with_bounds_and_a_tree_of_constraints():
    def simulate(x):
        return np.array([x[0] * x[3] * x[:3].sum() + x[2], x @ x, x.prod()])

    both = Constraint(
        lambda x, y: {"size": y[1], "product": y[2]},
        lower={"size": 40, "product": 25},
        upper={"size": 40, "product": None},
    )
    idle = Constraint(lambda x, y: x[:2], upper=10)
    result = minimize(simulate, [1.0, 5, 5, 1], [both, idle], lower=1, upper=5)
    peer = scipy.optimize.minimize(
        lambda x: simulate(x)[0],
        [1.0, 5, 5, 1],
        method="SLSQP",
        bounds=[(1, 5)] * 4,
        constraints=[
            {"type": "eq", "fun": lambda x: x @ x - 40},
            {"type": "ineq", "fun": lambda x: x.prod() - 25},
        ],
        options={"ftol": 1e-12},
    )
    np.testing.assert_allclose(result.x, peer.x, atol=1e-4)
    assert result.multipliers[0] == pytest.approx({"size": -0.1615, "product": 0.5523}, abs=1e-3)
    assert result.multipliers[1].tolist() == [0, 0]


@pytest.mark.parametrize("asynchronous", [False, True])
def test_finds_a_minimum_in_each_part_of_the_feasible_set(asynchronous):
    result = minimize(
        lambda x: [x @ x + x[0] / 2, x[0] ** 2],
        8,
        Constraint(lambda x, y: y[1], lower=1),
        lower=[-2, -2],
        upper=2,
        asynchronous=asynchronous,
    )
    np.testing.assert_allclose(result.minima, [[-1, 0], [1, 0]], atol=1e-5)
    assert np.all(result.minima[:, 0] ** 2 >= 1)


def test_least_squares(inline):
    result = distributed.least_squares(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]],
        [-1.2, 1.0],
        constraints=Constraint(lambda x, r: r[1], lower=0.5),
        executor=inline,
    )
    assert result.success and result.nsim < 60
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-5)


def test_a_front_that_lies_on_the_constraint(inline):
    options = {"objectives": (lambda x, y: x[0], lambda x, y: x[1]), "executor": inline}
    front = distributed.pareto(plane, [1.0, 2.0], constraints=DISC, tradeoffs=5, **options)
    assert front.success and len(front.points) == 5
    assert np.all(front.outputs[:, 1] <= 2)
    np.testing.assert_allclose(front.outputs[:, 1], 2, atol=1e-4)
    np.testing.assert_allclose(front.points[[0, -1]], -(2**0.5) * np.eye(2), atol=1e-3)

    never = Constraint(lambda x, y: y[1], upper=-1)
    front = distributed.pareto(plane, [1.0, 2.0], constraints=never, **options)
    assert not front.success and front.points.shape == front.values.shape == (0, 2)


@pytest.mark.parametrize("excess", [1.0, 1e-6])
def test_a_contradiction_is_no_success(excess):
    result = minimize(plane, [0.3, 0.1], [DISC, Constraint(lambda x, y: y[1], lower=2 + excess)])
    assert not result.success and result.threads[0].status == "infeasible"
    assert len(result.minima) == 0 and np.isnan(result.multipliers).all()
    assert result.violation == pytest.approx(excess / 2, rel=0.1)


def test_a_kink_is_no_success():
    result = minimize(
        lambda x: [np.sum((x - [2, 1.5, 0.2]) ** 2)],
        [0.5, 0.9, 0.1],
        Constraint(lambda x, y: jnp.sum(abs(x)), upper=1),
    )
    assert not result.success and "kink" in result.message


def test_nearly_opposite_constraints_hold_back_a_linear_objective():
    wedge = Constraint(lambda x, y: y[1:], upper=1e-3)
    result = minimize(lambda x: [-x[0], x[0] / 1e3 + x[1], x[0] / 1e3 - x[1]], [0.3, 0.1], wedge)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-5)


def test_noise():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: plane(x) + 1e-4 * rng.normal(size=2), [0.8, 0.5], DISC)
    assert result.success and result.y[1] <= 2
    assert result.x.sum() == pytest.approx(-2, abs=2e-3)


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda y: float(f"{y:.6g}"))])
@pytest.mark.parametrize("lower", [None, 2.1])
def test_rounded_outputs(rounded, lower):
    result = minimize(
        lambda x: rounded(plane(x)), [0.3, 0.2], Constraint(lambda x, y: y[1], lower, 2.1)
    )
    assert result.success and result.nsim < 200
    assert result.fun == pytest.approx(-(4.2**0.5), abs=1e-4)
    assert result.multipliers[0] == pytest.approx(-(4.2**-0.5), rel=0.03)


def test_a_bound_takes_its_share_of_the_gradient():
    result = minimize(
        lambda x: [-3 * x[0] - x[1], x @ x], [0.2, 0.2], DISC, upper=[1, 100], lower=0
    )
    assert result.multipliers[0] == pytest.approx(-0.5, rel=1e-3)


def test_an_integer_programme_does_not_cycle():
    limits = Constraint(lambda x, y: y[1:], upper=[24, 6])
    box = {"lower": 0, "upper": 10, "integers": [0, 1]}
    result = minimize(lambda x: [[-5, -4], [6, 4], [1, 2]] @ x, [0, 0], limits, **box)
    assert result.success and result.x.tolist() == [4, 0]


def test_a_simulator_that_fails_just_past_the_constraint():
    result = minimize(lambda x: plane(x) if x @ x < 2.0001 else np.nan, [0.8, 0.1], DISC)
    assert result.success and result.nfailed > 0
    np.testing.assert_allclose(result.x, -1, atol=1e-5)


@pytest.mark.parametrize(("integers", "answer"), [([0, 1], [5, 2]), ([0], [5, 5**0.5])])
def test_integers(integers, answer):
    limit = Constraint(lambda x, y: y[1], upper=30)
    box = {"lower": 0, "upper": 10, "integers": integers}
    result = minimize(lambda x: [-3 * x[0] - 2 * x[1], x @ x], [1, 1], limit, **box)
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=1e-5)


def test_a_search_that_is_cut_short_is_feasible_and_resumes(tmp_path):
    store = tmp_path / "runs.sqlite"
    short = minimize(plane, [0.3, 0.1], DISC, store=store, max_simulations=15)
    assert not short.success and short.y[1] <= 2
    assert short.fun == min(y[0] for y in short.simulations.y if y[1] <= 2)
    resumed = minimize(plane, [0.3, 0.1], DISC, store=store)
    assert resumed.nreused == 15
    np.testing.assert_array_equal(resumed.x, minimize(plane, [0.3, 0.1], DISC).x)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        ({"type": "ineq"}, TypeError, "must be a jaxtrs.Constraint"),
        (Constraint(lambda x, y: y[1]), ValueError, "needs lower, upper or both"),
        (Constraint(lambda x, y: y[1], 2, 1), ValueError, "can never be met"),
        (Constraint(lambda x, y: y, upper=[1, 2, 3]), ValueError, "does not fit"),
        (Constraint(lambda x, y: float(y[1]), upper=1), TypeError, "written in JAX"),
        (Constraint(lambda x: x[0], upper=1), TypeError, "two arguments"),
    ],
)
def test_bad_constraints(constraints, error, words):
    with pytest.raises(error, match=words):
        minimize(plane, [0.3, 0.1], constraints)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrs import Solver, Status, minimize
from tests.step.test_rules import H, inaccurate

pytestmark = pytest.mark.slow

NOISE = 0.01
# What the error in one gradient leaves of f, even given the exact Hessian.
FLOOR = NOISE**2 / 6 * np.trace(np.linalg.inv(H))


def measure(x):
    return inaccurate(x, 0.0, NOISE, 0.0)


def solve(x0=None, noise=NOISE, **options):
    return minimize(measure, jnp.ones(50) if x0 is None else x0, jac=True, noise=noise, **options)


def test_the_answer_is_an_evaluated_point_far_below_the_floor_of_one_gradient():
    result = solve()
    assert result.status == Status.NOISE_FLOOR and result.nit < 1000
    assert result.x @ H @ result.x / 2 < FLOOR / 150
    value, grad = measure(result.x)
    assert result.fun == pytest.approx(value) and result.jac == pytest.approx(grad)


def test_a_run_in_short_pieces_is_the_same_run():
    blank = solve(maxiter=0).state
    result = solve(maxiter=37, state=blank)
    while result.status == Status.MAXITER:
        assert result.jac == pytest.approx(measure(result.x)[1])
        result = solve(maxiter=37, state=result.state)
    assert (result.x == solve(maxiter=10_000, state=blank).x).all()


def test_a_run_at_the_floor_goes_on_once_the_noise_is_gone():
    def exact(x):
        return x @ H @ x / 2

    assert minimize(exact, jnp.ones(50), state=solve().state, gtol=1e-12).success


def test_exact_gradients_converge_however_noisy_the_values():
    weights = np.geomspace(1, 1e4, 50)
    Q = np.linalg.eigh(H)[1]

    def f(x):
        return measure(x)[0] - x @ H @ x / 2 + weights @ (Q @ x) ** 2, 2 * (weights * (Q @ x)) @ Q

    result = minimize(f, jnp.full(50, 1e-4), jac=True, noise=NOISE, gtol=1e-10)
    assert result.success and np.abs(result.x).max() < 1e-9


@pytest.mark.parametrize("rounded", [False, True])
def test_probes_stay_within_the_bounds(rounded):
    lower = jnp.where(jnp.arange(50) < 5, 0.1, -1e-2)
    exact = minimize(lambda x: x @ H @ x / 2, jnp.ones(50), lower=lower)
    solver, evaluate = Solver(lower=lower, noise=NOISE, maxiter=3000), jax.jit(measure)
    state = solver.init(jnp.ones(50), *evaluate(jnp.ones(50)))
    while not state.done:
        x = solver.ask(state)
        assert (x >= lower).all()
        x = x.round(8) if rounded else x
        state = solver.tell(state, *evaluate(x), x=x if rounded else None)
    result = solver.result(state)
    assert result.status == Status.NOISE_FLOOR
    assert result.x @ H @ result.x / 2 - exact.fun < FLOOR / 30


def test_members_of_a_batch_average_or_not_as_they_need():
    def one(noise):
        return minimize(inaccurate, jnp.ones(50), (0.0, noise, 0.0), jac=True, noise=noise)

    result = jax.vmap(one)(jnp.array([0.0, NOISE]))
    assert list(result.status) == [Status.CONVERGED, Status.NOISE_FLOOR]
    assert result.x[1] @ H @ result.x[1] / 2 < FLOOR / 150

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrs import minimize

pytestmark = pytest.mark.slow


def solve(a):
    return minimize(lambda x: (x - a) ** 2, 0.0, history=True, maxiter=50, lower=-1.0)


@pytest.mark.parametrize("flag", ["jax_debug_nans", "jax_debug_infs"])
def test_a_healthy_solve_and_its_derivatives_raise_nothing(flag):
    jax.config.update(flag, True)
    try:
        results = [solve(np.float64(1)) for _ in range(2)]  # the second call takes JAX's fast path
        slopes = [mode(lambda a: solve(a).x)(np.float64(1)) for mode in (jax.grad, jax.jacfwd)]
        assert getattr(jax.config, flag)
    finally:
        jax.config.update(flag, False)
    assert all(result.success and np.isnan(result.history.fun[-1]) for result in results)
    assert slopes == pytest.approx([1, 1])


def test_a_nan_in_the_objective_is_traced_to_its_source():
    with jax.debug_nans(), pytest.raises(FloatingPointError, match="log"):
        minimize(jnp.log, -1.0)


def test_no_tracer_leaks_and_no_key_is_reused():
    def fit(a):
        return minimize(lambda x: jax.nn.softplus(x) - a * x, 0.0).x

    with jax.checking_leaks(), jax.debug_key_reuse():
        assert jax.eval_shape(jax.grad(fit), 0.5).shape == ()

import gc
import re
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxtrs
from jaxtrs import Status, minimize
from jaxtrs._jax import caches
from jaxtrs.problems import rosenbrock, sphere, weighted_sphere


class Variants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_rosenbrock(self):
        result = self.variant(lambda x: minimize(rosenbrock, x))(jnp.zeros(10))
        assert result.success and result.nfev == result.nit + 1
        np.testing.assert_allclose(result.x, 1, atol=1e-10)


def test_the_test_functions_have_known_values():
    x = np.array([0.5, -2.0, 3.0])
    assert rosenbrock(x) == pytest.approx(scipy.optimize.rosen(x))
    assert (sphere(x), weighted_sphere(x)) == (13.25, 35.25)


@pytest.mark.slow
def test_the_largest_rosenbrock_problem_of_the_paper():
    result = minimize(rosenbrock, jnp.full(1024, 2.0), memory=5, radius=0.5, maxiter=150)
    assert result.fun < 1e-7


@pytest.mark.parametrize("maxiter", range(31))
def test_a_run_cut_short_returns_its_best_point(maxiter):
    result = minimize(rosenbrock, jnp.zeros(10), maxiter=maxiter)
    assert result.status == Status.MAXITER and not result.success and result.nit == maxiter
    assert result.fun == pytest.approx(scipy.optimize.rosen(np.asarray(result.x)), rel=1e-13)
    np.testing.assert_allclose(result.jac, scipy.optimize.rosen_der(result.x), atol=1e-11)
    assert result.fun <= minimize(rosenbrock, jnp.zeros(10), maxiter=max(maxiter - 1, 0)).fun


def test_some_of_those_runs_end_above_their_best_point():
    results = [minimize(rosenbrock, jnp.zeros(10), maxiter=k) for k in range(31)]
    assert any(result.fun < result.state._run.here.value for result in results)


def test_resuming_goes_on_as_if_there_was_no_pause():
    whole = minimize(rosenbrock, jnp.zeros(10), maxiter=40)
    first = minimize(rosenbrock, jnp.zeros(10), maxiter=25)
    second = minimize(rosenbrock, jnp.zeros(10), maxiter=15, state=first.state)
    assert second.nit == 15
    np.testing.assert_allclose(second.x, whole.x, rtol=1e-9)


def test_resuming_with_new_data_solves_the_new_problem():
    def f(x, centre):
        return weighted_sphere(x - centre) + centre

    first = minimize(f, jnp.zeros(10), (1.0,))
    second = minimize(f, jnp.zeros(10), (5.0,), state=first.state)
    assert second.success and second.fun == pytest.approx(5)
    np.testing.assert_allclose(second.x, 5, rtol=1e-9)


@pytest.mark.parametrize("form", ["autodiff", "jac=True", "callable"])
def test_gradient_conventions_with_aux(form):
    def f(x, target):
        return jnp.sum(jnp.abs(x - target) ** 2), {"twice": 2 * x, "label": "fit"}

    def both(x, target):
        return f(x, target), 2 * jnp.conj(x - target)

    fun, jac = {
        "autodiff": (f, None),
        "jac=True": (both, True),
        "callable": (f, lambda x, target: both(x, target)[1]),
    }[form]
    result = minimize(fun, 0j, (1 + 2j,), jac=jac, has_aux=True)
    assert result.success and result.x == pytest.approx(1 + 2j)
    assert result.aux["twice"] == 2 * result.x and result.aux["label"] == "fit"


def test_only_the_floating_leaves_are_solved_for():
    start = {
        "w": jnp.zeros((2, 2), jnp.float32),
        "b": 0.0,
        "activation": jnp.tanh,
        "count": 3,
        "index": jnp.arange(2),
        "nothing": None,
        "empty": jnp.zeros(0),
    }

    def f(p):
        return (
            jnp.sum((p["activation"](p["w"][p["index"]]) - 0.5) ** 2) + (p["b"] - p["count"]) ** 2
        )

    result = minimize(f, start)
    x = result.x
    assert result.success and x["w"].dtype == jnp.float32 and x["b"].dtype == jnp.float64
    np.testing.assert_allclose(x["w"], np.arctanh(0.5), rtol=1e-5)
    assert x["b"] == pytest.approx(3, rel=1e-5) and x["empty"].shape == (0,)
    assert x["activation"] is jnp.tanh and x["count"] == 3 and x["nothing"] is None
    assert x["index"].tolist() == [0, 1] and result.jac["index"] is None


def test_an_equinox_module_under_jit():
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 4)[:, None]

    def loss(model, targets):
        return jnp.sum((jax.vmap(model)(inputs) - targets) ** 2)

    with jax.numpy_rank_promotion("allow"):
        result = jax.jit(lambda targets: minimize(loss, model, (targets,), gtol=1e-8))(inputs**2)
    assert result.success and result.x.activation is jnp.tanh
    np.testing.assert_allclose(jax.vmap(result.x)(inputs), inputs**2, atol=1e-6)


def test_an_integer_that_was_typed_among_floats_gets_a_warning():
    with pytest.warns(UserWarning, match=r"^x0\['b'\]: an integer") as caught:
        result = minimize(lambda p: (p["a"] - 3) ** 2 + (p["b"] - 2) ** 2, {"a": 1.0, "b": 0})
    assert result.x["b"] == 0 and caught[0].filename == __file__


def test_an_integer_start_is_solved_in_floating_point():
    result = minimize(rosenbrock, jnp.zeros(10, int))
    assert result.success and result.x.dtype == jnp.float64


def test_the_shape_of_the_tree_does_not_change_the_iterates():
    tree = minimize(lambda p: rosenbrock(jnp.stack(p)), (0.0,) * 10, maxiter=30)
    np.testing.assert_allclose(tree.x, minimize(rosenbrock, jnp.zeros(10), maxiter=30).x, rtol=1e-8)


@pytest.mark.slow
def test_the_inverse_hessian_of_a_tree_with_a_large_leaf():
    def f(p):
        return sphere(p["large"] - 1) + 3 * (p["a"] - 2) ** 2 + p["a"] * p["large"][0, 0]

    result = minimize(f, {"a": 0.0, "large": jnp.zeros((128, 129))}, maxiter=3)
    state, layout = result.state, result.state._layout
    s, z = (layout.unpack((v[:-1], v[-1:])) for v in (state.S[:, -1], state.Z[:, -1]))
    chex.assert_trees_all_close(result.hess_inv @ z, s, atol=1e-12)
    with pytest.raises(ValueError, match="16,384"):
        result.hess_inv.todense()


def test_the_dense_inverse_hessian_is_the_operator():
    hess_inv = minimize(rosenbrock, jnp.zeros(10), maxiter=20).hess_inv
    dense, v = hess_inv.todense(), jnp.arange(10.0)
    np.testing.assert_allclose(dense @ v, hess_inv(v), rtol=1e-10)
    assert np.linalg.eigvalsh(dense).min() > 0


def test_one_failure_in_a_batch_does_not_touch_the_others(capfd):
    result = jax.vmap(lambda a: minimize(lambda x: a * x**2 + x, 0.0))(jnp.array([1.0, 0.0, 2.0]))
    assert result.status.tolist() == [Status.CONVERGED, Status.UNBOUNDED, Status.CONVERGED]
    np.testing.assert_allclose(result.x[::2], [-0.5, -0.25])
    assert "unbounded" in result.message and capfd.readouterr() == ("", "")


def test_each_member_of_a_large_batch_takes_its_own_steps():
    starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (40, 10)))
    limits = jnp.arange(40) % 25
    batch = jax.vmap(lambda x, k: minimize(rosenbrock, x, maxiter=k))(starts, limits)
    alone = [minimize(rosenbrock, x, maxiter=int(k)) for x, k in zip(starts, limits, strict=True)]
    np.testing.assert_allclose(batch.x, [result.x for result in alone], atol=1e-7)
    np.testing.assert_allclose(batch.state.B[7], alone[7].state.B, rtol=1e-6)
    np.testing.assert_allclose(batch.state.S[7], alone[7].state.S, atol=1e-7)
    assert batch.nit.tolist() == limits.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("subproblem", ["dnr", "diq"])
def test_dense_solvers_take_the_same_steps_as_mil(subproblem):
    def solve(subproblem):
        return minimize(rosenbrock, jnp.zeros(10), subproblem=subproblem, rules="paper", maxiter=25)

    np.testing.assert_allclose(solve(subproblem).x, solve("mil").x, atol=1e-4)


def test_new_numbers_compile_nothing(caplog):
    traces = []

    def solve(k):
        data = np.full(3, float(k))

        def f(x, shift):
            traces.append(None)
            return jnp.sum((x - data - shift - k / 2) ** 2)

        return minimize(f, np.zeros(3), (k,), gtol=1e-9 * (k + 1), maxiter=50 + k, radius=1 + k)

    with jax.log_compiles():
        solve(0)
        assert len(traces) == 1 and "Compiling jit(_evaluate)" in caplog.text
        caplog.clear()
        answers = [np.asarray(solve(k).x)[0] for k in range(200)]
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(answers, 2.5 * np.arange(200), atol=1e-6)


def test_nor_do_they_in_a_batch(caplog):
    def solve(k):
        def fit(shift):
            return minimize(lambda x: jnp.sum((x - shift - k) ** 2), np.zeros(3), maxiter=50 + k).x

        return jax.vmap(fit)(np.arange(2.0))

    with jax.log_compiles():
        solve(0)
        assert "Compiling jit(minimize)" in caplog.text
        caplog.clear()
        answers = [np.asarray(solve(k))[1, 0] for k in range(5)]
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(answers, np.arange(1, 6), atol=1e-6)


def test_objectives_that_differ_only_in_their_gradient_are_told_apart():
    def with_slope(sign):
        f = jax.custom_jvp(lambda x: (x - 1) ** 2)
        f.defjvps(lambda dx, _, x: (x - 1) * 2 * dx if sign else (1 + x) * 2 * dx)
        return f

    assert minimize(with_slope(True), 0.0).success
    wrong = minimize(with_slope(False), 0.0)
    assert wrong.status == Status.STALLED and wrong.fun <= 1 + 1e-9


def test_only_so_many_programs_are_kept():
    first = weakref.ref(caches.compiled(abs, "first"))
    for key in range(caches.PROGRAMS_KEPT):
        caches.compiled(abs, key)
    gc.collect()
    assert first() is None


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("bounds", [{}, {"lower": 0.0}])
def test_lowers_for_accelerators_at_full_precision(platform, bounds):
    solve = jax.jit(lambda x: minimize(rosenbrock, x, **bounds).x)
    with jax.enable_x64(False):
        text = jax.export.export(solve, platforms=[platform])(jnp.zeros(4096)).mlir_module()
    assert not re.search("callback|lapack", " ".join(re.findall(r"custom_call @\S+", text)))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("n", [5, 3000])
def test_strict_promotion_and_a_float32_answer(n):
    def solve(centre):
        return minimize(lambda x: rosenbrock(x - centre), centre, lower=0.0).x

    with jax.numpy_dtype_promotion("strict"):
        outputs = jax.eval_shape(lambda x: jax.jvp(solve, (x,), (x,)), jnp.ones(n, jnp.float32))
    assert [output.dtype for output in outputs] == [jnp.float32] * 2


@pytest.mark.parametrize("limit", [5, 20])
def test_a_step_copies_neither_the_history_nor_a_vector(limit):
    x0 = jax.ShapeDtypeStruct((100_000,), jnp.float64)
    compiled = jax.jit(lambda x: minimize(rosenbrock, x, memory=limit).x).lower(x0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes <= (2 * limit + 22) * 8 * x0.size
    # Only the inner loop's body has branches and loops on long vectors, and writes to the history.
    parts = compiled.as_text().split("\n}\n")
    (step,) = (
        part
        for part in parts
        if " conditional(" in part and "[100000]" in part and " while(" in part
        if re.search(r"dynamic.update.slice.*100000", part)
    )
    assert not re.search(r"100000\]\S* copy\(", step)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"fun": lambda x: x}, TypeError, r"fun returned float64 with shape \(2,\).*real scalar"),
        ({"fun": lambda x: 1j * x[0]}, TypeError, "complex128.*real scalar"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "has_aux=True or jac=True"),
        ({"fun": 3}, TypeError, "fun must be a function, but is 3"),
        ({"has_aux": True}, TypeError, r"must return \(value, aux\)"),
        ({"jac": True}, TypeError, r"must return \(value, gradient\)"),
        ({"jac": "2-point"}, TypeError, "jac must be None, True or a function"),
        ({"jac": lambda x: x[0]}, ValueError, r"jac has shape \(\) where x0 has shape \(2,\)"),
        ({"x0": {"a": None}}, ValueError, "x0 must hold at least one number"),
        ({"memory": 0}, ValueError, "memory must be a positive integer, but is 0"),
        ({"memory": 2.5}, TypeError, "memory must be a positive integer, but is 2.5"),
        ({"memory": 10**6}, ValueError, "memory must be at most 1000"),
        ({"gtol": -1}, ValueError, "gtol must be a non-negative number, but is -1"),
        ({"gtol": np.nan}, ValueError, "gtol must be"),
        ({"maxiter": -1}, ValueError, "maxiter must be a non-negative integer"),
        ({"radius": 0}, ValueError, "radius must be a finite positive number"),
        ({"noise": np.inf}, ValueError, "noise must be a finite non-negative number"),
        ({"subproblem": "cg"}, ValueError, "'mil', 'dnr', 'diq', but is 'cg'"),
        ({"subproblem": "dnr", "x0": np.zeros(10**5)}, ValueError, 'Use "mil"'),
        ({"rules": "best"}, ValueError, "'default', 'paper'"),
        ({"state": {}}, TypeError, "state must be a State"),
    ],
)
def test_wrong_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        minimize(**{"fun": sphere, "x0": jnp.ones(2), **arguments})


def test_a_state_of_another_problem_is_refused():
    state = minimize(rosenbrock, jnp.zeros(10)).state
    with pytest.raises(ValueError, match="memory=10, but memory is 5"):
        minimize(rosenbrock, jnp.zeros(10), state=state, memory=5)
    with pytest.raises(ValueError, match=r"float64\[10\].*float64\[3\]"):
        minimize(rosenbrock, jnp.zeros(3), state=state)


def test_every_status_has_a_message_of_its_own():
    assert len({status.message for status in jaxtrs.Status}) == len(jaxtrs.Status)

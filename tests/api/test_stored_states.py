"""What each release wrote must go on working. `stored_cases.py` made the files."""

import dataclasses
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxtrs import Solver, Status, subproblem
from jaxtrs._api import formats
from jaxtrs._step.probe import Stage
from jaxtrs.problems import rosenbrock
from tests.api import stored_cases as cases

pytestmark = pytest.mark.slow

FOLDERS = {1: Path(__file__).with_name("release_0_1_0"), 2: Path(__file__).with_name("format_2")}
READERS = [cases.read_npz, cases.read_equinox, cases.read_orbax, cases.read_pickle]
EVERY_FORMAT = pytest.mark.parametrize("version", FOLDERS)


def unpickle(path):
    return pickle.loads(path.read_bytes())


def assert_is_taken_up_whole(case, old):
    """A call that takes no step stores the run again, in the present format."""
    new = case(maxiter=0, state=old).state
    assert new.version == 4

    def kept(state):
        names = [name for name in ("S", "Z", "A", "B", "C", "u") if hasattr(state, name)]
        run, model = state._run, [getattr(state, name) for name in (*names, "alpha")]
        return (
            run.here[:3],
            run.best.value,
            model,
            run.radius,
            run.scale,
            run.box,
            run.progress.steps,
        )

    for found, expected in zip(*(jax.tree.leaves(kept(one)) for one in (new, old)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("case", cases.CASES)
def test_a_checkpoint_of_any_kind_and_format_resumes(case):
    blank = case(maxiter=0).state
    whole = case(maxiter=10_000, state=blank)
    for version, folder in FOLDERS.items():
        stem = folder / case.__name__
        for read in READERS:
            state = read(stem, blank)
            assert state.version == version
            assert_is_taken_up_whole(case, state)
            result = case(maxiter=10_000, state=state)
            assert result.status == whole.status in (Status.CONVERGED, Status.NOISE_FLOOR)
            chex.assert_trees_all_close(result._x.arrays, whole._x.arrays, atol=2e-3)


@pytest.mark.parametrize("case", cases.SELF_SCALED_CASES)
def test_a_checkpoint_of_a_self_scaled_model_resumes(case):
    stem = Path(__file__).with_name("format_3") / case.__name__
    shapes = jax.eval_shape(lambda: case(maxiter=0).state)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    minimum = scipy.optimize.minimize(
        scipy.optimize.rosen, np.zeros(6), method="SLSQP", bounds=[(-1, 0.8)] * 6, tol=1e-14
    )
    with np.load(f"{stem}.expected.npz") as stored:
        expected = dict(stored)
    for read in READERS:
        state = read(stem, blank)
        assert state.version == 3
        assert_is_taken_up_whole(case, state)
        result = case(maxiter=10_000, state=state)
        assert result.success and result.x["name"] == "passenger"
        np.testing.assert_allclose([*result.x["a"], result.x["b"]], minimum.x, atol=1e-5)
    for name, found in jax.jit(cases.shown)(unpickle(Path(f"{stem}.result.pickle"))).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-7, atol=1e-12, err_msg=name)

    stepped = state
    while (step := case(maxiter=1, state=stepped)).status == Status.MAXITER:
        stepped = step.state
    assert step.success and step.x["b"] == result.x["b"]


@pytest.mark.parametrize(
    "case, answer", [(cases.fit, [1, 1, 1]), (cases.constrained, [0.786415, 0.617698])]
)
def test_a_checkpoint_of_a_fit_or_with_constraints_resumes(case, answer):
    stem = Path(__file__).with_name("format_3") / case.__name__
    shapes = jax.eval_shape(lambda: case(maxiter=0).state)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    for read in READERS:
        state = read(stem, blank)
        assert_is_taken_up_whole(case, state)
        np.testing.assert_allclose(case(maxiter=100, state=state).x, answer, atol=1e-6)
    assert "maxiter" in str(unpickle(Path(f"{stem}.result.pickle")))


@pytest.mark.parametrize("case", cases.EXACT_CASES)
def test_a_checkpoint_of_newtons_method_resumes(case):
    stem = Path(__file__).with_name("format_4") / case.__name__
    old = unpickle(Path(f"{stem}.result.pickle"))
    assert old.status == Status.MAXITER and old.nhvp > 0
    result = case(maxiter=100, state=cases.read_npz(stem, old.state))
    assert result.success and result.fun < old.fun


@pytest.mark.parametrize("case", cases.CHECKING_CASES)
def test_a_checkpoint_from_the_middle_of_a_check_resumes(case):
    stem = Path(__file__).with_name("format_4") / case.__name__
    whole = case(maxiter=10_000, state=case(maxiter=0).state)
    for read in (cases.read_npz, cases.read_pickle):
        state = read(stem, whole.state)
        assert state.version == 4 and formats.stage(state.version, state._run) >= Stage.UNITS
        result = case(maxiter=10_000, state=state)
        assert result.success and result.nit < 20
        chex.assert_trees_all_close(result._x.arrays, whole._x.arrays, atol=1e-7)


@EVERY_FORMAT
@pytest.mark.parametrize("case", cases.CASES)
def test_a_pickled_result_opens_whole(case, version):
    stem = FOLDERS[version] / case.__name__
    result = unpickle(Path(f"{stem}.result.pickle"))
    assert result.nit == cases.CASES[case] and "maxiter" in str(result)
    with np.load(f"{stem}.expected.npz") as expected:
        for name, found in cases.shown(result).items():
            size = np.abs(expected[name]).max()
            np.testing.assert_allclose(found, expected[name], atol=1e-5 * size, err_msg=name)


@EVERY_FORMAT
def test_other_pickled_objects(version):
    stored = unpickle(FOLDERS[version] / "others.pickle")
    solver, asked = stored["solver"]
    for state, x in asked:
        np.testing.assert_allclose(solver.ask(state), x, rtol=1e-10)
        while not state.done:
            state = solver.tell(state, *jax.value_and_grad(rosenbrock)(solver.ask(state)))
        assert solver.result(state).success and solver.result(state).x[0] == 0.8
    np.testing.assert_allclose(cases.optax_updates(*stored["optax"], 80)[0], 1, atol=1e-8)
    fit, dense = stored["scipy"]
    np.testing.assert_allclose(fit.hess_inv.todense(), dense)
    pairs, solution = stored["subproblem"]
    np.testing.assert_allclose(subproblem.mil(pairs, jnp.ones(3), 0.5).step, solution.step)
    assert stored["history"].fun.shape == (5,)


def test_the_leaves_keep_their_key_paths_and_an_unknown_format_is_refused():
    solver = Solver()
    blank = next(cases.solver_states(solver, jnp.zeros(10)))
    paths, structure = jax.tree.flatten_with_path(blank)
    with np.load(FOLDERS[1] / "by_key_path.npz") as stored:
        assert len(stored) == len(paths)
        state = structure.unflatten(jnp.asarray(stored[jax.tree_util.keystr(p)]) for p, _ in paths)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, blank)
    assert solver.result(state).nit == 30
    with pytest.raises(ValueError, match="format 5, but this jaxtrs reads 1 to 4"):
        solver.ask(dataclasses.replace(state, version=jnp.int32(5)))
